"""A slow Ornstein-Uhlenbeck process in a chain's transitions, over the calendar years and alike at every place."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from lattraj.model.fitted.targets import Batch, Targets
from lattraj.model.normal import Array, path_normals
from lattraj.model.terms.base import Source
from lattraj.model.terms.risk import RiskTerm
from lattraj.study.index import Ints

_MOST_KNOTS = 12


class WalkTerm(RiskTerm, kind="walk"):
    """Its levels are a few of the study's years, and every other takes the nearest. Later it goes on year by year."""

    @property
    def source(self) -> Source:
        return "shared noise"

    @property
    def rate(self) -> float:
        return float(self.arrays["rate"][0])

    @cached_property
    def knots(self) -> Ints:
        ends = np.unique(self.index.interval_end)
        if len(ends) <= _MOST_KNOTS:
            return ends
        evenly = np.linspace(ends[0], ends[-1], _MOST_KNOTS)
        return np.unique(ends[np.abs(ends - evenly[:, None]).argmin(axis=1)])

    @cached_property
    def levels(self) -> tuple[list[Any], Ints]:
        return list(self.knots), self._nearest(self.index.cell_year)

    @cached_property
    def root(self) -> Array:
        return np.linalg.cholesky(np.exp(-self.rate * np.abs(self.knots - self.knots[:, None])))

    def constants(self) -> dict[str, tuple[Any, tuple[str, ...]]]:
        return {"rate": (self.rate, ())}

    def ahead(self, targets: Targets, batch: Batch, rng: np.random.Generator) -> Iterator[tuple[Array, Ints]]:
        last = self.knots[-1]
        decay = float(np.exp(-self.rate))
        sd = self.arrays["sd"][batch.draws, None] * (1 - decay**2) ** 0.5
        levels = list(self.values(batch.draws).swapaxes(0, 1))
        for _ in range(last, targets.years.max()):
            levels.append(decay * levels[-1] + sd * path_normals(rng, sd.shape))
        for year in targets.years:
            used, level = np.unique(self._nearest(year) + (year - last).clip(0), return_inverse=True)
            yield np.stack([levels[n] for n in used], axis=1), level[targets.plot]

    def _nearest(self, year: Ints) -> Ints:
        return np.searchsorted((self.knots[1:] + self.knots[:-1]) / 2, year)
