"""The covariance of a spatial plot effect, in the few operations that the sweep needs of it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky

from lattraj.model.kernels import NUGGET, correlation
from lattraj.sampler.kernels import frontal
from lattraj.sampler.kernels.random import Stream, normals
from lattraj.sampler.kernels.simd import Floats, vector_exp
from lattraj.study.index import Ints


@dataclass(frozen=True)
class Rows:
    """Sums of a field over spans of years, in the order in which they are factored. See kernels/frontal.py."""

    order: Ints
    """Each row's position in the arrays that it was made from."""
    plot: Ints
    start: Floats
    end: Floats
    previous: Ints
    fronts: frontal.Fronts


class Factor(NamedTuple):
    panels: Floats
    log_det: float
    products: Floats


class Field:
    """No spatial effect: rows meet only through their noise. Subclasses add the covariance of a field."""

    def __init__(self, plot: Ints, start: Ints, end: Ints) -> None:
        self.plot, self.start, self.end = plot, start, end

    def rows(self, plot: Ints, start: Ints, end: Ints, previous: Ints) -> Rows:
        """Arrange rows, given plot by plot in order of time."""
        order, reach = self._arrange(plot, start, end, previous)
        previous = np.where(previous < 0, -1, np.argsort(order)[previous])[order]
        return Rows(order, plot[order], 1.0 * start[order], 1.0 * end[order], previous, frontal.plan_fronts(reach))

    def factor(self, rows: Rows, sd: float, phi: float, diagonal: Floats, coupling: Floats, columns: Floats) -> Factor:
        """Factor the rows' covariance plus their tridiagonal noise."""
        nearness = self._correlation(phi)
        plot = rows.plot if len(nearness) > 1 else np.zeros_like(rows.plot)
        spans = plot, rows.start, rows.end, rows.previous
        return Factor(*frontal.factor(*rows.fronts, *spans, nearness, sd * sd, diagonal, coupling, columns))

    def solve(self, rows: Rows, factor: Factor, x: Floats) -> None:
        frontal.solve(*rows.fronts, factor.panels, x)

    def draw(self, stream: Stream, phi: float) -> Floats:
        """A prior draw at unit scale."""
        return np.zeros(len(self.plot))

    def multiply(self, phi: float, x: Floats) -> Floats:
        """The covariance at unit scale times x."""
        return np.zeros(len(self.plot))

    def quadratic(self, value: Floats, phi: Floats) -> tuple[float, Floats]:
        """For the covariance C at unit scale: log det C summed over the sticks, and each stick's value' C⁻¹ value."""
        rows = (
            self.rows(self.plot, self.start, self.end, np.full(len(self.plot), -1)) if self._all is None else self._all
        )
        self._all, none = rows, np.zeros(len(self.plot))
        log_det, squares = 0.0, np.empty(len(value))
        for shared in np.unique(phi):
            sticks = phi == shared
            factor = self.factor(rows, 1.0, shared, none, none, np.ascontiguousarray(value[sticks].T[rows.order]))
            log_det += sticks.sum() * factor.log_det
            squares[sticks] = factor.products.diagonal()
        return log_det, squares

    _all: Rows | None = None

    def _arrange(self, plot: Ints, start: Ints, end: Ints, previous: Ints) -> tuple[Ints, Ints]:
        """The order of the rows, and the first row that each one meets in that order."""
        order = np.arange(len(plot))
        return order, np.where(previous < 0, order, previous)

    def _correlation(self, phi: float) -> Floats:
        return np.zeros((1, 1))


class ExactField(Field):
    """Independent yearly fields with a dense correlation between all plots."""

    def __init__(self, plot: Ints, start: Ints, end: Ints, distances: Floats, kernel: str, n_sticks: int) -> None:
        super().__init__(plot, start, end)
        self._distances, self._kernel, self._kept = distances, kernel, n_sticks + 1
        # Years between two consecutive visit years of the study always occur together, so they form one period.
        years = np.unique([start, end])
        self._lengths = np.diff(years, prepend=years[0]).astype(float)[:, None]
        self._opening, self._closing = (np.searchsorted(years, year) * len(distances) + plot for year in (start, end))
        self._cache: dict[float, list[Floats]] = {}

    def draw(self, stream: Stream, phi: float) -> Floats:
        self._correlation(phi)
        cached = self._cache[phi]
        if len(cached) == 1:
            cached.append(cholesky(cached[0].T, check_finite=False))
        return self._sums(np.sqrt(self._lengths) * normals(stream, len(self._lengths), len(self._distances)), cached[1])

    def multiply(self, phi: float, x: Floats) -> Floats:
        edges = np.zeros((len(self._lengths) + 1, len(self._distances)))
        edges[1:].flat[self._opening] = x
        edges[1:].flat[self._closing] -= x
        return self._sums(self._lengths * edges[:-1].cumsum(axis=0), self._correlation(phi))

    def _sums(self, periods: Floats, mixing: Floats) -> Floats:
        """Mix (period, plot) between plots, and sum it over each span."""
        levels = (periods.cumsum(axis=0) @ mixing).ravel()
        return levels[self._closing] - levels[self._opening]

    def _arrange(self, plot: Ints, start: Ints, end: Ints, previous: Ints) -> tuple[Ints, Ints]:
        order = np.lexsort((start, end))
        return order, np.searchsorted(end[order], start[order])

    def _correlation(self, phi: float) -> Floats:
        cached = self._cache.pop(phi, None)
        if cached is None:
            cached = [correlation(self._kernel, self._distances, phi, vector_exp)]
            cached[0].flat[:: len(self._distances) + 1] += NUGGET
        self._cache = dict(list(self._cache.items())[-self._kept :]) | {phi: cached}
        return cached[0]
