"""The covariance of a spatial plot effect, in the few operations that the sweep needs of it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import cholesky
from scipy.linalg.lapack import dpotri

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
    derived: dict[str, Floats] = field(default_factory=dict)
    """For a field to keep what it computes from the rows alone."""


class Factor(NamedTuple):
    panels: Floats
    log_det: float
    products: Floats


class Solver:
    """Factors rows that meet only through their noise. A `Field` adds its covariance."""

    def rows(self, plot: Ints, start: Ints, end: Ints, previous: Ints) -> Rows:
        """Arrange rows, given plot by plot in order of time."""
        order, fronts = self._arrange(plot, start, end, previous)
        previous = np.where(previous < 0, -1, np.argsort(order)[previous])[order]
        return Rows(order, plot[order], start[order].astype(float), end[order].astype(float), previous, fronts)

    def factor(self, rows: Rows, sd: float, phi: float, diagonal: Floats, coupling: Floats, columns: Floats) -> Factor:
        """Factor the rows' covariance plus their tridiagonal noise."""
        nearness = self._correlation(phi)
        plot = rows.plot if len(nearness) > 1 else np.zeros_like(rows.plot)
        spans = plot, rows.start, rows.end, rows.previous
        return Factor(*frontal.factor(*rows.fronts, *spans, nearness, sd * sd, diagonal, coupling, columns))

    def solve(self, rows: Rows, factor: Factor, x: Floats) -> None:
        frontal.solve(*rows.fronts, factor.panels, x)

    def _arrange(self, plot: Ints, start: Ints, end: Ints, previous: Ints) -> tuple[Ints, frontal.Fronts]:
        """The order of the rows, and the fronts for that order."""
        order = np.arange(len(plot))
        return order, frontal.plan_fronts(np.where(previous < 0, order, previous))

    def _correlation(self, phi: float) -> Floats:
        return np.zeros((1, 1))


class Field(Solver, ABC):
    """Independent yearly fields over the plots, summed over spans of years.

    The years between two consecutive visit years of a study always occur together, so they form one period. A draw
    comes as its sums (span) and as its ``yearly`` part (tile, period, member), which has a `precision` within tiles.
    """

    members: Ints
    """(tile, member): plots, or -1."""

    def __init__(self, plot: Ints, start: Ints, end: Ints, members: Ints, n_sticks: int) -> None:
        self.members, self._kept = members, n_sticks + 1
        self.years = np.unique([start, end])
        self.lengths = np.diff(self.years, prepend=self.years[0]).astype(float)
        """(period): the period t ends with years[t], so the first is empty."""
        tile, member = np.divmod(np.argsort(members, axis=None)[(members < 0).sum() :][plot], members.shape[1])
        self._shape = len(members), len(self.years), members.shape[1]
        self._opening, self._closing = (
            np.ravel_multi_index((tile, np.searchsorted(self.years, year), member), self._shape)
            for year in (start, end)
        )
        self._spans = plot, start, end
        self._cache: dict[float, dict[str, Any]] = {}

    @abstractmethod
    def draw(self, stream: Stream, phi: float) -> tuple[Floats, Floats]:
        """A prior draw at unit scale."""

    @abstractmethod
    def multiply(self, phi: float, x: Floats) -> tuple[Floats, Floats]:
        """The covariance with the sums, at unit scale, times x (span)."""

    @abstractmethod
    def precision(self, phi: float) -> Floats:
        """(tile, member, member), for one year at unit scale."""

    def quadratic(self, value: Floats, phi: Floats) -> tuple[float, Floats]:
        """For the covariance C at unit scale: log det C summed over the sticks, and each stick's value' C⁻¹ value."""
        log_det, squares = 0.0, np.empty(len(value))
        for shared in np.unique(phi):
            sticks = phi == shared
            factor = self.unit_factor(shared, value[sticks])
            log_det += sticks.sum() * factor.log_det
            squares[sticks] = factor.products.diagonal()
        return log_det, squares

    @cached_property
    def all_rows(self) -> Rows:
        return self.rows(*self._spans, np.full(len(self._spans[0]), -1))

    def unit_factor(self, phi: float, values: Floats | None = None) -> Factor:
        """Of all the sums at unit scale, with no noise. Any values (stick, span) are its columns."""
        rows, none = self.all_rows, np.zeros(len(self._spans[0]))
        columns = np.zeros((len(none), 0)) if values is None else np.ascontiguousarray(values.T[rows.order])
        return self.factor(rows, 1.0, phi, none, none, columns)

    def _noise(self, stream: Stream) -> Floats:
        return np.sqrt(self.lengths)[:, None] * normals(stream, *self._shape)

    def _spread(self, x: Floats) -> Floats:
        """The transpose of `_sums`, times the periods' lengths."""
        return frontal.spread_spans(self._opening, self._closing, x, self._shape) * self.lengths[:, None]

    def _sums(self, yearly: Floats) -> Floats:
        return frontal.sum_spans(self._opening, self._closing, yearly)

    def _remember(self, phi: float, name: str, compute: Callable[[], Any]) -> Any:
        """What depends on the range alone is kept for the latest few ranges."""
        known = self._cache.pop(phi, {})
        self._cache = dict(list(self._cache.items())[-self._kept :]) | {phi: known}
        if name not in known:
            known[name] = compute()
        return known[name]


class ExactField(Field):
    """A dense correlation between all plots, which form one tile."""

    def __init__(self, plot: Ints, start: Ints, end: Ints, distances: Floats, kernel: str, n_sticks: int) -> None:
        super().__init__(plot, start, end, np.arange(len(distances))[None], n_sticks)
        self._distances, self._kernel, self.n_spans = distances, kernel, len(plot)

    def covariance(self, phi: float) -> Floats:
        """Of the sums (span, span) at unit scale, as a dense matrix."""
        plot, start, end = self._spans
        shared_years = np.maximum(np.minimum.outer(end, end) - np.maximum.outer(start, start), 0)
        return self._correlation(phi).take(plot, axis=0).take(plot, axis=1) * shared_years

    def draw(self, stream: Stream, phi: float) -> tuple[Floats, Floats]:
        yearly = self._noise(stream) @ self._root(phi).T
        return self._sums(yearly), yearly

    def multiply(self, phi: float, x: Floats) -> tuple[Floats, Floats]:
        yearly = self._spread(x) @ self._correlation(phi)
        return self._sums(yearly), yearly

    def precision(self, phi: float) -> Floats:
        def invert() -> Floats:
            lower = dpotri(self._root(phi), lower=True)[0]
            return np.ascontiguousarray(lower + np.tril(lower, -1).T)[None]

        return self._remember(phi, "precision", invert)

    def _root(self, phi: float) -> Floats:
        return self._remember(phi, "root", lambda: cholesky(self._correlation(phi).T, lower=True, check_finite=False))

    def _arrange(self, plot: Ints, start: Ints, end: Ints, previous: Ints) -> tuple[Ints, frontal.Fronts]:
        order = np.lexsort((start, end))
        return order, frontal.plan_fronts(np.searchsorted(end[order], start[order]))

    def _correlation(self, phi: float) -> Floats:
        def compute() -> Floats:
            matrix = correlation(self._kernel, self._distances, phi, vector_exp)
            matrix.flat[:: len(matrix) + 1] += NUGGET
            return matrix

        return self._remember(phi, "correlation", compute)
