"""The residuals of an own term's variable at the targets of a forecast: as fitted, or new."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from lattraj.model.fitted.targets import Batch, Targets, Unit
from lattraj.model.normal import Array
from lattraj.model.own.axes import LASTING, OF_PLOTS, row_of
from lattraj.model.own.expression import Residual
from lattraj.model.own.operations import Known
from lattraj.study.index import Index, Ints
from lattraj.study.timeline import cell_of, visit_before


class Residuals:
    """Gives the inputs of the expression, each with an entry for every path or one for all.

    ``fitted`` is (draw, ...), and ``number`` is that of the residual among the expression's variables.
    """

    def __init__(self, number: int, residual: Residual, fitted: Array | None, index: Index) -> None:
        self._number = number
        self._residual = residual
        self._fitted = fitted
        self._index = index
        self._row = row_of(index, residual.axis)
        self.name = residual.name
        self.axis = residual.axis
        self.unit: Unit = "plot" if residual.axis in OF_PLOTS else "site"
        self.can_be_drawn = residual.is_drawn is not None

    def at_cells(self, draws: Ints, cells: Ints) -> Known:
        return self._inputs(self._as_fitted(draws, cells), np.zeros(len(cells), bool))

    def paths(
        self, targets: Targets, batch: Batch, rng: Callable[..., np.random.Generator], years: Ints
    ) -> Iterator[Known]:
        """The fitted ones where they hold, and else standard normals: for good, or anew in each of the ``years``."""
        lasts = self.axis in LASTING
        is_kept = targets.knows(self.unit) or not self.can_be_drawn
        values = np.zeros(1)
        for time, year in enumerate(years):
            cells = self._cells(targets, year) if is_kept else np.full(len(targets.plot), -1)
            is_drawn = cells < 0
            if time == 0 or not lasts:
                new = np.zeros(1)
                if is_drawn.any() and lasts:
                    new = self._normals(targets, batch, rng(self.name))
                elif is_drawn.any():
                    new = self._normals(targets, replace(batch, particle=None), rng(self.name, time, int(year.max())))
                if not is_drawn.all():
                    new = np.where(is_drawn, new, self._as_fitted(batch.draws, cells.clip(0)))
                values = np.where((year != years[time - 1])[targets.plot], new, values) if time else new
            yield self._inputs(values, is_drawn)

    def _cells(self, targets: Targets, year: Ints) -> Ints:
        """(site): a cell of the study that has the fitted site's row in that year (plot), or -1."""
        index = self._index
        if self.axis in LASTING:
            return index.site_first_cell
        visit = visit_before(index, year)
        cells = cell_of(index, visit[targets.plot], np.arange(len(targets.plot)))
        is_visit = (index.visit_year[visit] == year)[targets.plot]
        return np.where(is_visit & (self._row[cells] >= 0), cells, -1)

    def _as_fitted(self, draws: Ints, cells: Ints) -> Array:
        """(path, other axes as one, cell)"""
        assert self._fitted is not None
        position = 1 + self._residual.position
        values = self._fitted[draws].take(self._row[cells], position)
        return np.moveaxis(values, position, -1).reshape(len(draws), -1, len(cells))

    def _normals(self, targets: Targets, batch: Batch, rng: np.random.Generator) -> Array:
        """(path or 1, other axes as one, site)"""
        size = int(np.prod(self._residual.shape))
        if not targets.are_fitted:
            normals, label = targets.own_normals(batch, rng, size, self.unit)
            return np.take_along_axis(normals, np.atleast_2d(label)[..., None], axis=1).mT
        if self.unit == "plot":
            return targets.normals(rng, len(batch.draws), size, len(targets.start))[..., targets.plot]
        return targets.normals(rng, len(batch.draws), size, len(targets.plot))

    def _inputs(self, values: Array, is_drawn: Array) -> Known:
        """From values (path or 1, other axes as one, row), and whether each row's are new."""
        residual = self._residual
        known: Known = {self._number: [residual.arranged(each.astype(float)) for each in values]}
        if residual.is_drawn is not None:
            known[residual.is_drawn] = [residual.arranged(np.broadcast_to(is_drawn, values.shape[1:]))]
        return known
