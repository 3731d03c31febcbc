"""The study's own visits again, under other values of its covariates. Every fitted effect keeps its value."""

from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lattraj.derived.forecasting.effects import Effects
from lattraj.model.continuation.interface import Array, Continuation
from lattraj.model.continuation.targets import Forcing
from lattraj.model.continuation.timeline import first_years
from lattraj.model.sticks import force, from_breaks
from lattraj.study import Study
from lattraj.study.formulas.history import History, PlotLayout
from lattraj.study.formulas.rows import VisitRows

_FEWEST_SITES = 400
"""Where states are simulated, a smaller study is repeated to this size, so that chance adds little to the intervals."""
_BATCH_VALUES = 1_000_000


class Replay:
    """Gives the expected cover at the last visit, and the transitions to it from the first, in each posterior draw.

    Where a state depends on earlier ones, the states are simulated visit by visit, always from the same random numbers.
    """

    def __init__(self, effects: Effects, own: Forcing, seed: int) -> None:
        self.effects, self.study, self._own, self._seed = effects, effects.study, own, seed
        index, terms = effects.study.index, [term for term in effects.terms if term.design is not None]
        self._remembering = [term for term in terms if term.design and term.design.uses_states]
        self._others = [term for term in terms if term not in self._remembering]
        self._simulated = bool(self._remembering or self.study.impossible)
        self._cells = index.rank_cell if self._simulated else index.rank_cell[[0, -1]]
        self._rest = effects.eta[..., self._cells.ravel()]
        for term in self._remembering:
            self._rest -= term.fitted(slice(None), self._cells.ravel())
        self._results: dict[Forcing, tuple[Array, Array]] = {}

    def __call__(self, tables: Forcing) -> tuple[Array, Array]:
        """The cover (draw, state) and the transitions (draw, from, to); NaN where no site starts in a state."""
        if tables not in self._results:
            self._results[tables] = self._outcome(tables)
        return self._results[tables]

    def _outcome(self, tables: Forcing) -> tuple[Array, Array]:
        moved = [self._difference(term, tables) for term in self._others if self._differs(term, tables)]
        rows = [self._visit_rows(term, tables) for term in self._remembering]
        batches = min(self.effects.n_draws, -(-self._rest[..., : self._cells.shape[1]].size // _BATCH_VALUES))
        rng, covers, flows = np.random.default_rng(self._seed), [], []
        for draws in np.array_split(np.arange(self.effects.n_draws), batches):
            eta = sum((term.fitted(draws, self._cells.ravel()) for term in moved), self._rest[draws])
            eta = eta.astype(np.float32, copy=False).reshape(len(draws), -1, *self._cells.shape)
            if self._simulated:
                first, last = self._simulate(eta, draws, rows, rng)
            else:
                first, last = _probabilities(eta[:, :, 0]), _probabilities(eta[:, :, 1])
            revisited = np.resize(self.study.index.site_visits > 1, last.shape[-1])
            covers.append(last.mean(axis=-1, dtype=float))
            flows.append((first * revisited).astype(float) @ last.swapaxes(1, 2))
        joint = np.concatenate(flows)
        with np.errstate(invalid="ignore"):
            return np.concatenate(covers), joint / joint.sum(axis=-1, keepdims=True)

    def _simulate(self, eta: Array, draws: Array, rows: list[VisitRows], rng: np.random.Generator) -> tuple[Array, ...]:
        """The first states as indicators, and the probabilities of the last, both (draw, state, site)."""
        study, index = self.study, self.study.index
        site, history = _repeated(study, [term.design for term in self._remembering])
        visits, states = index.site_visits[site], np.arange(len(study.states))[:, None]
        first = last = np.zeros((len(draws), len(states), len(site)), np.float32)
        pairs = list(zip(self._remembering, rows, strict=True))
        if linear := [(term.arrays[""][draws], own) for term, own in pairs if term.term.group is None]:
            coefficients, joined = np.concatenate([c for c, _ in linear], axis=-1), _joined([own for _, own in linear])
        for rank, cells in enumerate(self._cells[:, site]):
            now = eta[:, :, rank, site]
            if linear:
                now += joined.take(cells).times(coefficients, history).swapaxes(1, 2)
            for term, own in pairs:
                if term.term.group is not None:
                    slopes = term.arrays[""][draws][:, :, study.groups(term.term.group, "visit")[1][cells]]
                    now += (slopes * own.take(cells).matrix(history)[..., None, :, :]).sum(axis=-1)
            if study.impossible:
                now = force(now, study.forced_sticks[history.previous].swapaxes(-1, -2))
            probability = _probabilities(now)
            uniform = rng.random((len(draws), 1, len(site)), np.float32)
            state = (probability[:, :-1].cumsum(axis=1) < uniform).sum(axis=1)
            first = first if rank else state[:, None] == states
            last = np.where(rank == visits - 1, probability, last)
            seen = (rank < visits) & (study.cell_state[cells] >= 0)
            history = history.advance(np.where(seen, state, -1), index.cell_year[cells])
        return first, last

    def _differs(self, term: Any, tables: Forcing) -> bool:
        homes = set(term.design.homes.values()) - {"year"}
        return any(getattr(tables, home) is not getattr(self._own, home) for home in homes)

    def _difference(self, term: Any, tables: Forcing) -> Continuation:
        """The term with the change in its design's matrix in place of that matrix."""
        design, index = copy(term.design), self.study.index
        if design.part == "start":
            matrix = design.at(_in_first_year(self.study, tables))
        elif design.part == "change":
            spans = index.interval_start[index.step_interval], index.interval_end[index.step_interval]
            others = {"covariates": tables.sites, "climate": tables.climate, "events": tables.events}
            matrix = design.over(index.step_site, *spans, **others)
        else:
            matrix = self._visit_rows(term, tables).matrix()
        design.matrix, term = (matrix - design.matrix).astype(np.float32), copy(term)
        term.design = design
        return term

    def _visit_rows(self, term: Any, tables: Forcing) -> VisitRows:
        if not self._differs(term, tables):
            return term.design.at_cells(slice(None))
        index, others = self.study.index, vars(tables).copy()
        others["covariates"] = others.pop("sites")
        return term.design.survey(index.cell_site, index.cell_year, self.study.past.cell_since, **others)


def _probabilities(eta: Array) -> Array:
    """(draw, state, site) from (draw, stick, site)."""
    with np.errstate(over="ignore"):
        return from_breaks(1 / (1 + np.exp(-eta)), axis=1)


def _joined(parts: list[Any]) -> VisitRows:
    """The columns of several designs that read the states, side by side: one product is quicker than many."""
    starts = np.cumsum([0, *(len(rows.known) for rows in parts)])
    shares = [(start + at, *rest) for start, rows in zip(starts, parts, strict=False) for at, *rest in rows.shares]
    known, by_previous = (np.vstack([getattr(rows, name) for rows in parts]) for name in ("known", "by_previous"))
    return VisitRows(known, by_previous, tuple(shares))


def _repeated(study: Study, designs: list[Any]) -> tuple[Array, History]:
    """The sites of as many copies of the study as are needed, and their empty history."""
    index, n_sites = study.index, len(study.index.site_plot)
    copies = np.arange(-(-_FEWEST_SITES // n_sites))
    site = np.tile(np.arange(n_sites), len(copies))
    plots = (index.site_plot + index.n_plots * copies[:, None]).ravel()
    layout = PlotLayout(plots, np.hstack([index.edges + n_sites * number for number in copies]))
    return site, replace(History.empty(len(site), len(study.states), designs), layout=layout)


def _in_first_year(study: Study, tables: Forcing) -> pd.DataFrame:
    """The sites' table, with the year of each one's first visit and the climate then."""
    table = tables.sites.assign(year=first_years(study.index)[study.index.site_plot])
    if tables.climate is None:
        return table
    return table.merge(tables.climate.astype({"plot": table["plot"].dtype}), how="left", on=["plot", "year"])
