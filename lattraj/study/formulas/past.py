"""The observed past of a study's sites, survey by survey."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from lattraj.errors import InputError
from lattraj.study.formulas.history import NEVER, History, PlotLayout, Shares
from lattraj.study.formulas.words import Word
from lattraj.study.index import Index, Ints
from lattraj.study.messages import listing
from lattraj.study.reading.values import column_name

if TYPE_CHECKING:
    from lattraj.study.formulas.design import Design


def share_columns(kind: str, states: Iterable[str]) -> list[str]:
    """The columns of the observations that record the share of each state in the "neighbours" or "surroundings"."""
    return [column_name(f"{kind}_{state}") for state in states]


@dataclass(frozen=True, eq=False)
class Past:
    """The states of a study as its memory terms see them."""

    index: Index
    states: tuple[str, ...]
    cell_state: Ints
    observations: pd.DataFrame
    observation_cell: Ints

    @cached_property
    def cell_before(self) -> Ints:
        """(cell,): the site's last observed earlier cell, or -1."""
        cells = self.index.rank_cell
        latest = np.maximum.accumulate(np.where(self.cell_state[cells] >= 0, cells, -1), axis=0)
        real = np.arange(1, len(cells))[:, None] < self.index.site_visits
        before = np.full(len(self.cell_state), -1)
        before[cells[1:][real]] = latest[:-1][real]
        return before

    @cached_property
    def cell_since(self) -> Ints:
        """(cell,): the year of that observation, or ``NEVER``."""
        return np.where(self.cell_before < 0, NEVER, self.index.cell_year[self.cell_before])

    def records(self, kind: str) -> bool:
        """Whether the observations give the shares of the states among each site's "neighbours" or "surroundings"."""
        return all(name in self.observations for name in share_columns(kind, self.states))

    def histories(self, designs: Iterable["Design"]) -> Iterator[History]:
        """The history before every plot's first visit, after it, after the second, and so on."""
        index = self.index
        history = History.empty(
            len(index.site_plot), len(self.states), designs, PlotLayout(index.site_plot, index.edges)
        )
        recorded = {word: self._recorded(word) for word in history.shares if self.records(word.kind)}
        yield history
        for rank, cells in enumerate(index.rank_cell):
            state = np.where(rank < index.site_visits, self.cell_state[cells], -1)
            history = history.advance(
                state, index.cell_year[cells], {word: shares[:, cells] for word, shares in recorded.items()}
            )
            yield history

    def _recorded(self, word: Word) -> Shares:
        names = share_columns(word.kind, self.states)
        given = self.observations[names]
        if not all(map(pd.api.types.is_numeric_dtype, given.dtypes)) or (given < 0).any(axis=None):
            raise InputError(f"The columns {listing(names)} of the observations must hold counts or shares.")
        counts = np.full((len(names), len(self.cell_state)), np.nan, dtype=np.float32)
        counts[:, self.observation_cell] = given.to_numpy().T
        with np.errstate(invalid="ignore"):
            return counts / counts.sum(axis=0)
