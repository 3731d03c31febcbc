"""A spatial effect in other years and at other places, given its fitted sums over the intervals.

The effect is a sum of independent yearly fields F[y] ~ N(0, sd² C). With K the covariance of the fitted sums xi at unit
sd and k that of a wanted sum with them, the wanted sum has mean k' inv(K) xi and variance sd² (years - k' inv(K) k).
Joint draws follow Matheron's rule: draw free fields, then add the kriged residual of their own interval sums.
A spatial effect on the start is the case of one notional year, with one interval a plot.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cho_solve, cho_solve_banded, cholesky, cholesky_banded, solve_triangular
from scipy.spatial import KDTree

from lattraj.model.continuation.plot_correlation import Places, PlotCorrelation, split_plots
from lattraj.model.kernels import NUGGET
from lattraj.model.years import shared_years
from lattraj.study.index import Ints

Floats = NDArray[np.float64]

EXACT_WORK = 5e9
"""Multiplications allowed for one exact factor of K: about 2,400 dense intervals, or far more spread over time."""
NEIGHBOURS = 1000
"""Past that, a patch of plots is conditioned on this many of the nearest intervals, or on 25 plots if that is more."""
RANGE_STEP = 0.15
"""Draws whose log ranges lie within this distance share one factor of K, at their geometric mean range."""


class _Factor:
    """The Cholesky factor of K for intervals in order of their starts, in which K is banded."""

    def __init__(self, correlation: Floats, patch: "_Patch") -> None:
        covariance = patch.shared_years * correlation.ravel()[patch.pairs]
        self._banded = patch.banded
        factor = cholesky_banded if patch.banded else cholesky
        self._lower = factor(covariance, lower=True, check_finite=False)

    def solve(self, values: Floats) -> Floats:
        solve = cho_solve_banded if self._banded else cho_solve
        return solve((self._lower, True), values, check_finite=False)

    def quadratic(self, values: Floats) -> Floats:
        """The diagonal of values' inv(K) values."""
        if self._banded:
            return (values * self.solve(values)).sum(axis=0)
        return np.square(solve_triangular(self._lower, values, lower=True, check_finite=False)).sum(axis=0)


class _Patch:
    """The intervals that a group of places is conditioned on, with what every range shares."""

    def __init__(self, units: Ints, plot: Ints, start: Ints, end: Ints) -> None:
        self.units = units[np.argsort(start[units], kind="stable")]
        self.start, self.end = start[self.units], end[self.units]
        self.plots, self.member = np.unique(plot[self.units], return_inverse=True)
        n, width = len(units), _band_width(self.start, self.end)
        self.banded = 3 * width**2 < n**2
        rows, columns = np.arange(n)[:, None], np.arange(n)
        if self.banded:
            rows = np.minimum(columns + np.arange(width)[:, None], n - 1)
        self.shared_years = shared_years(self.start[rows], self.end[rows], self.start, self.end)
        self.pairs = self.member[rows] * len(self.plots) + self.member

    def by_plot(self, values: Floats) -> Floats:
        """Sum (interval, ...) within each plot."""
        order = np.argsort(self.member, kind="stable")
        return np.add.reduceat(values[order], np.searchsorted(self.member[order], np.arange(len(self.plots))))


@dataclass(frozen=True, eq=False)
class SpatialField:
    """A fitted spatial effect: ``values`` (draw, stick, interval) are sums over start+1..end at each ``plot``."""

    correlation: PlotCorrelation
    plot: Ints
    start: Ints
    end: Ints
    values: NDArray[np.floating]
    sd: Floats
    """(draw, stick), for one year."""
    ranges: Floats
    """(draw, stick)"""

    def moments(self, places: Places, start: Ints, end: Ints) -> tuple[Floats, Floats]:
        """Mean and variance (draw, stick, place) of the sum over start+1..end at each place."""
        mean = np.zeros((self.sd.size, len(start)))
        variance = np.tile((end - start) * (1 + NUGGET), (self.sd.size, 1))
        informed = (end > start) & (start < self.end.max()) & (end > self.start.min())
        for patch, here in self._patches(places, informed):
            sources = self.correlation.plots[patch.plots]
            among, across = self.correlation.between(sources, sources), self.correlation.between(places[here], sources)
            spans, span = np.unique(np.stack([start[here], end[here]]), axis=1, return_inverse=True)
            overlaps = shared_years(patch.start[:, None], patch.end[:, None], *spans)
            # Where many places share a span, the sum over each plot's intervals is taken once for all of them.
            common = np.flatnonzero(np.bincount(span) > len(patch.plots))
            rare = np.flatnonzero(~np.isin(span, common))
            values = self.values[..., patch.units].reshape(self.sd.size, -1)
            for phi, rows in self._by_range(np.arange(len(self.sd))):
                factor, correlations = _Factor(among(phi), patch), across(phi)
                weights = factor.solve(values[rows].T.astype(float))
                if rare.size:
                    k = correlations[rare].T[patch.member] * overlaps[:, span[rare]]
                    mean[np.ix_(rows, here[rare])] = weights.T @ k
                    variance[np.ix_(rows, here[rare])] -= factor.quadratic(k)
                for one in common:
                    k = (patch.member[:, None] == np.arange(len(patch.plots))) * overlaps[:, [one]].astype(float)
                    near, cells = correlations[span == one], np.ix_(rows, here[span == one])
                    mean[cells] = (near @ (k.T @ weights)).T
                    explained = patch.by_plot(overlaps[:, [one]] * factor.solve(k))
                    variance[cells] -= np.einsum("ij,ij->i", near @ explained, near)
        shape = (*self.sd.shape, -1)
        return mean.reshape(shape), np.maximum(variance, 0).reshape(shape) * self.sd[..., None] ** 2

    def yearly(self, draws: Ints, last_year: int, rng: np.random.Generator) -> NDArray[np.float32]:
        """Joint draws (draw, stick, plot, year) of the field summed from the earliest start up to each year.

        Position 0 of the last axis is the year ``start.min()``, and the axis reaches at least ``last_year``.
        """
        origin, observed = int(self.start.min()), int(self.end.max() - self.start.min())
        plots, sd = self.correlation.plots, self.sd[draws].ravel()
        fields = np.zeros((len(sd), len(plots), max(observed, last_year - origin) + 1), dtype=np.float32)
        groups = list(self._by_range(draws))
        residual = self.values[draws].reshape(len(sd), -1).astype(float)
        for phi, rows in groups:
            draw = self.correlation.sampler(phi)
            for row in rows:
                fields[row, :, 1:] = (sd[row] * draw(fields.shape[2] - 1, rng)).cumsum(axis=1)
                residual[row] -= fields[row, self.plot, self.end - origin] - fields[row, self.plot, self.start - origin]

        for patch, here in self._patches(plots, np.ones(len(plots), dtype=bool)):
            sources = plots[patch.plots]
            among, across = self.correlation.between(sources, sources), self.correlation.between(plots[here], sources)
            for phi, rows in groups:
                weights = _Factor(among(phi), patch).solve(residual[np.ix_(rows, patch.units)].T)
                # A weight acts in each year of its interval: mark where it begins and ends, then sum over the years.
                yearly = np.zeros((len(patch.plots), observed + 1, len(rows)))
                yearly[patch.member, patch.start - origin] = weights
                yearly[patch.member, patch.end - origin] -= weights
                yearly = yearly[:, :-1].cumsum(axis=1).cumsum(axis=1)
                shift = np.tensordot(across(phi), yearly, axes=1).transpose(2, 0, 1)
                fields[rows[:, None], here, 1 : observed + 1] += shift
                fields[rows[:, None], here, observed + 1 :] += shift[..., -1:]
        return fields.reshape(len(draws), -1, *fields.shape[1:])

    @property
    def is_exact(self) -> bool:
        """Whether every place is conditioned on every interval."""
        order = np.argsort(self.start, kind="stable")
        n, width = len(order), _band_width(self.start[order], self.end[order])
        return min(n**3 / 3, n * width**2) <= EXACT_WORK

    @property
    def core(self) -> Ints:
        """The neighbourhood of each plot."""
        return self._neighbourhoods[0]

    def _by_range(self, draws: Ints) -> Iterator[tuple[float, Ints]]:
        """Each shared range, with its positions in the flattened (draws, stick)."""
        shared = self._shared_ranges[draws].ravel()
        for phi in np.unique(shared):
            yield float(phi), np.flatnonzero(shared == phi)

    @cached_property
    def _shared_ranges(self) -> Floats:
        logs, shared = np.log(self.ranges), np.zeros(self.ranges.shape)
        while (left := shared == 0).any():
            group = left & (logs <= logs[left].min() + RANGE_STEP)
            shared[group] = np.exp(logs[group].mean())
        return shared

    def _patches(self, places: Places, wanted: NDArray[np.bool_]) -> Iterator[tuple[_Patch, Ints]]:
        """Each patch with the wanted places that it serves: those whose nearest plot lies in its core."""
        core, units = self._neighbourhoods
        label = np.where(wanted, core[places.nearest], -1)
        for one in np.unique(label[wanted]):
            yield _Patch(units[one], self.plot, self.start, self.end), np.flatnonzero(label == one)

    @cached_property
    def _neighbourhoods(self) -> tuple[Ints, list[Ints]]:
        """The core that each plot lies in, and each core's intervals: its own and the nearest others."""
        points = self.correlation.plots.points
        core = np.zeros(len(points), dtype=np.int64)
        if self.is_exact:
            return core, [np.arange(len(self.plot))]
        counts = np.bincount(self.plot, minlength=len(points))
        size = max(NEIGHBOURS, int(25 * counts.mean()))
        units = []
        for number, members in enumerate(split_plots(points, max(1, int(size / 4 / counts.mean())))):
            core[members] = number
            distance = KDTree(points[members]).query(points)[0]
            distance[members] = -1
            order = np.argsort(distance, kind="stable")
            taken = max(len(members), int(np.searchsorted(counts[order].cumsum(), size)) + 1)
            units.append(np.flatnonzero(np.isin(self.plot, order[:taken])))
        return core, units


def _band_width(start: Ints, end: Ints) -> int:
    """The diagonals of K that can hold a value, for intervals in order of their starts."""
    return int((np.searchsorted(start, end) - np.arange(len(start))).max())
