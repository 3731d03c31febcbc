"""The level of noise that adds up over the years: at the visits, between them and after them.

Over an interval of T years, level[end] = decay(T) level[start] + innovation, from 0 at a plot's first visit. The level
is Markov in time, so between two known values it is an Ornstein-Uhlenbeck bridge, or a Brownian one at rate 0.
"""

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lattraj.model.fitted.targets import Targets
from lattraj.model.years import decay, effective_years
from lattraj.study.index import Index, Ints
from lattraj.study.timeline import cell_of, last_years, visit_before

Array = NDArray[Any]


def accumulate(index: Index, innovations: Array, rate: Any = 0.0, *, by_site: bool = True) -> Array:
    """Levels (..., cell) from innovations (..., step), or else (..., visit) from (..., interval)."""
    interval = index.step_interval if by_site else np.arange(len(index.interval_plot))
    end = index.step_cell if by_site else index.interval_visit
    start = end - (index.plot_size[index.interval_plot[interval]] if by_site else 1)
    rank = index.visit_rank[index.interval_visit[interval]]
    levels = np.zeros(
        (*innovations.shape[:-1], len(index.cell_visit if by_site else index.visit_plot)), innovations.dtype
    )
    for one in range(1, rank.max(initial=0) + 1):
        at = np.flatnonzero(rank == one)
        kept = decay(index.interval_years[interval[at]], rate)
        levels[..., end[at]] = kept * levels[..., start[at]] + innovations[..., at]
    return levels


class Levels:
    """The fitted levels of each site or of each plot, from a term's arrays. "Units" are those sites or plots."""

    def __init__(self, index: Index, arrays: Mapping[str, Array], *, by_site: bool) -> None:
        self._index = index
        self._arrays = arrays
        self._by_site = by_site

    @cached_property
    def values(self) -> Array:
        """(draw, component, cell or visit)"""
        return accumulate(self._index, self._arrays[""], self.rate(), by_site=self._by_site)

    def rate(self, draws: Ints | slice = slice(None)) -> Any:
        """(draw, component, 1), or 0."""
        return self._arrays["rate"][draws, :, None] if "rate" in self._arrays else 0.0

    def at(self, draws: Ints | slice, visit: Ints, units: Ints) -> Array:
        """(draw, component, unit) at a visit (plot) of each unit's plot."""
        return self.values[draws][..., self._position(visit, units)]

    def moments(self, targets: Targets, units: Ints) -> tuple[Any, Array]:
        """The mean change from the latest visit, and its variance in units of one year's noise."""
        elapsed = np.abs(targets.years[0] - targets.start)
        plot = targets.plot[units] if self._by_site else units
        if not targets.are_fitted:
            return 0.0, effective_years(elapsed[plot], self.rate())
        visit, following, left = self._around(targets.years[0])
        kept, gain, years = (each[..., plot] for each in _bridge(elapsed, left, self.rate()))
        return (kept - 1) * self.at(slice(None), visit, units) + gain * self.at(slice(None), following, units), years

    def paths(self, targets: Targets, draws: Ints, noise: Callable[[], Array], *, known: bool) -> Iterator[Array]:
        """The change (path, component, unit) since the start, given a source of one year's noise.

        If ``known``, the paths pass through the fitted levels.
        """
        plot = targets.plot if self._by_site else np.arange(len(targets.start))
        rate = self.rate(draws)
        units = np.arange(len(plot))
        level = np.zeros(1, np.float32)
        if known:
            fitted = self.values[draws].astype(np.float32, copy=False)
            level = fitted[..., self._position(visit_before(self._index, targets.start), units)]
        first = level
        for before, year in zip(targets.previous_years, targets.years, strict=True):
            left = np.zeros_like(year)
            if known:
                visit, following, left = self._around(year)
                if (passed := self._index.visit_year[visit] > before).any():
                    level = np.where(passed[plot], fitted[..., self._position(visit, units)], level)
                    before = np.maximum(before, self._index.visit_year[visit])
            kept, gain, years = _bridge(np.abs(year - before), left, rate)
            level = kept.astype(np.float32)[..., plot] * level + np.sqrt(years, dtype=np.float32)[..., plot] * noise()
            if left.any():
                level += gain.astype(np.float32)[..., plot] * fitted[..., self._position(following, units)]
            yield level - first

    def _position(self, visit: Ints, units: Ints) -> Ints:
        return cell_of(self._index, visit[self._index.site_plot[units]], units) if self._by_site else visit[units]

    def _around(self, year: Ints) -> tuple[Ints, Ints, Ints]:
        """Each plot's latest visit, its next and the years left until that: 0 outside the visits."""
        index = self._index
        visit = visit_before(self._index, year)
        following = visit + (inside := (index.visit_year[visit] <= year) & (year < last_years(index)))
        return visit, following, np.where(inside, index.visit_year[following] - year, 0)


def _bridge(elapsed: Ints, left: Ints, rate: Any) -> tuple[Array, Array, Array]:
    """The weights of the level ``elapsed`` years ago and of that ``left`` years on (if not 0), and the variance."""
    variance = effective_years(elapsed, rate)
    covariance = (left > 0) * decay(left, rate) * variance
    gain = covariance / effective_years(np.maximum(elapsed + left, 1), rate)
    return decay(elapsed, rate) - gain * decay(elapsed + left, rate), gain, np.maximum(variance - gain * covariance, 0)
