"""The chances of a map's cells under a chain that reads the map around them.

So many cells are fitted that the coefficients' own doubt hardly moves a chance, and their posterior means serve. The
context is held as it was on the last map. A cell that leaves its state goes on at the whole land's rates.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from lattraj.derived.engine.fitted_model import FittedModel
from lattraj.derived.inputs.places import NewPlaces
from lattraj.model.fitted.targets import Batch
from lattraj.model.links.base import softmax
from lattraj.model.normal import Array
from lattraj.model.terms.base import BaseTerm
from lattraj.model.terms.context import ContextTerm
from lattraj.model.terms.risk import RiskTerm
from lattraj.raster import context
from lattraj.raster.classes import States
from lattraj.raster.mapping.cells import Mask
from lattraj.study.index import Ints
from lattraj.study.reading.table import Table


@dataclass(frozen=True, eq=False)
class ContextTask:
    states: States
    """(map, row, column), `carried_on`, with the margin."""
    usable: Mask
    """(row, column)"""
    tables: Mapping[int, pd.DataFrame]
    """The usable cells' coordinates and covariates, by the year from which they hold."""


class ContextForecaster:
    """A picklable function from a task to its cells' probabilities (state, cell) in the last of the ``years``.

    The first of those is the last map's. ``usual`` (from, to) has the land's chances for one step.
    """

    def __init__(self, model: FittedModel, places: NewPlaces, years: Ints, usual: Array) -> None:
        self._places = places
        self._years = years
        self._usual = usual.astype(np.float32)
        self._allowed = model.study.allowed
        self._n_draws = model.n_draws
        self._terms = [_at_mean(term) for term in model.terms if _acts_on_cells(term)]
        self._context = [term for term in self._terms if isinstance(term, ContextTerm)]

    def __call__(self, task: ContextTask) -> Array:
        size = len(self._usual)
        rows, columns = np.nonzero(task.usable)
        origin = task.states[-1, rows + context.MARGIN, columns + context.MARGIN]
        # Cells of one origin lie together, so that each origin's slopes are applied to a slice.
        order = np.argsort(origin, kind="stable")
        origin = origin[order]
        of_context = self._of_context(task.states, rows[order], columns[order], origin)

        is_origin = np.arange(size)[:, None] == origin
        probability = is_origin.astype(np.float32)
        known: dict[tuple[int, int], Array] = {}
        for start, end in zip(self._years, self._years[1:], strict=False):
            since = max(year for year in task.tables if year <= start)
            key = since, end - start
            if key not in known:
                eta = of_context + self._of_other_terms(task.tables[since].iloc[order], origin, start, end)
                known[key] = softmax(eta * ~is_origin, origin, self._allowed)
            still = (probability * is_origin).sum(axis=0)
            probability = still * known[key] + self._usual.T @ (probability * ~is_origin)
        result = np.empty_like(probability)
        result[:, order] = probability
        return result

    def _of_context(self, states: States, rows: Ints, columns: Ints, origin: States) -> Array:
        size = len(self._usual)
        eta = np.zeros((size, len(origin)), np.float32)
        measures = context.measure(states, size, rows, columns)
        bounds = np.searchsorted(origin, np.arange(size + 1))
        for term in self._context:
            slopes = term.table(term.values(slice(None)))[0, 0]
            for state in np.flatnonzero(np.diff(bounds)).tolist():
                some = slice(bounds[state], bounds[state + 1])
                eta[:, some] += term.at_cells(slopes, measures[..., some], state)
        return eta

    def _of_other_terms(self, table: pd.DataFrame, origin: States, start: int, end: int) -> Array:
        """Cells that are alike in their table and their state are worked out once."""
        row = table.groupby([origin, *table.columns], sort=False).ngroup().to_numpy()
        first = np.unique(row, return_index=True)[1]
        last_seen = np.full(len(first), start)
        targets = self._places.all_targets(Table(table.iloc[first], "the map's cells"), last_seen)
        history = targets.history.advance(origin[first], last_seen)
        targets = replace(targets, years=np.full((1, len(first)), end), history=history)

        eta = np.zeros((len(self._usual), len(first)), np.float32)
        for term in self._terms:
            if term not in self._context:
                draws = np.arange(1 if isinstance(term, RiskTerm) else self._n_draws)
                eta += next(
                    term.paths(targets, Batch(draws, np.zeros_like(draws), history), np.random.default_rng(0))
                ).mean(axis=0)
        return eta[:, row]


def _acts_on_cells(term: BaseTerm) -> bool:
    """The counted amounts stand for the effects of the years."""
    return not term.spec.is_of_first_state and term.spec.kind != "walk" and term.spec.group not in ("year", "plot")


def _at_mean(term: BaseTerm) -> BaseTerm:
    """A term of the user's own need not be linear, and keeps its draws."""
    if not isinstance(term, RiskTerm):
        return term
    arrays = {
        name: values.mean(axis=0, keepdims=True, dtype=float).astype(np.float32) for name, values in term.arrays.items()
    }
    return type(term)(term.spec, term.study, arrays)
