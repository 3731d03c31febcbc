"""Replicates of a study's observations in which the random effects are drawn anew.

A site's fitted effect is chosen to reproduce its own states, so data drawn from the fitted eta agree with the
observations under nearly any model. Here, for each posterior draw,

    eta_rep = eta - (fitted effects) + (fresh effects with the same variances and ranges),

which leaves the coefficients, and any term of the user's own, as they were fitted.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from lattraj.derived.forecasting.effects import Effects
from lattraj.derived.forecasting.integrals import covariance_root
from lattraj.errors import UnsupportedModelError
from lattraj.fitting import Fit
from lattraj.model.continuation.kriging import RANGE_STEP, SpatialField
from lattraj.model.continuation.plot_correlation import Sampler
from lattraj.model.sticks import draw_states
from lattraj.study.index import Index, Ints

Floats = NDArray[np.float64]

_SEVERAL_SITES = 4
"""With fewer sites than this in a typical plot, a plot's effect can reproduce its observations as a site's does."""


@dataclass(frozen=True, eq=False)
class Replicate:
    """States (cell), -1 where the study has no observation."""

    new_sites: Ints
    """With fresh effects within plots. The plots keep their fitted effects, if they have several sites."""
    new_plots: Ints
    """With fresh effects at both levels."""


class Replicator:
    """Draws replicates from a fit. ``held`` names the user's own terms, which keep their fitted values."""

    def __init__(self, fit: Fit) -> None:
        if fit.limitation:
            raise UnsupportedModelError(f"This model's observations cannot be replicated: {fit.limitation}.")
        random = tuple(term for term in fit.terms if term.kind not in ("linear", "other"))
        self.held = tuple(term.name for term in fit.terms if term.kind == "other")
        effects = Effects(Fit(fit.tree, fit.study, random))
        self._effects, self._index, self._missing = effects, fit.study.index, fit.study.cell_state < 0
        self._start_fields = [_Field(field) for field in effects.spatial("start")]
        self._change_fields = [_Field(field) for field in effects.spatial("change")]
        self._icar_walks, self._local_walks = effects.icar_walks(), effects.local_walks()
        self._site_terms = [
            (
                term.kind,
                fit.latent[term.name].transpose("sample", "stick", "site").to_numpy(),
                fit.latent[f"{term.name}_sd"].transpose("sample", "stick").to_numpy(),
            )
            for term in random
            if term.part == "start" and term.kind in ("site", "icar")
        ]
        self._paths = Paths(self._index)

    def replicates(self, count: int, rng: np.random.Generator) -> Iterator[Replicate]:
        """Replicates from draws spread evenly over the posterior; a draw serves again if there are too few."""
        keeps_plots = np.median(self._index.plot_size) >= _SEVERAL_SITES
        for draw in np.arange(count) * self._effects.n_draws // count:
            within, between = self.etas(int(draw), rng)
            new_plots = self._observe(between, rng)
            yield Replicate(self._observe(within, rng) if keeps_plots else new_plots, new_plots)

    def etas(self, draw: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """eta (stick, cell) with fresh effects within plots, and the same with fresh plot effects as well."""
        within = self._effects.eta[draw] + self._paths.accumulate(*self._site_shifts(draw, rng))
        return within, within + self._paths.accumulate(*self._plot_shifts(draw, rng))

    def _site_shifts(self, draw: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Fresh minus fitted effects, (stick, site) and (stick, step)."""
        index, sticks = self._index, self._effects.n_sticks
        start, change = np.zeros((sticks, len(index.site_plot))), np.zeros((sticks, len(index.step_cell)))
        for kind, values, sd in self._site_terms:
            unit = self._effects.subplot_noise.draw((sticks,), rng) if kind == "icar" else rng.normal(size=start.shape)
            start += sd[draw, :, None] * unit - values[draw]
        for walk in self._icar_walks:
            rank = index.visit_rank[index.interval_visit][index.step_interval] - 1
            unit = self._effects.subplot_noise.draw((sticks, int(rank.max()) + 1), rng)[:, rank, index.step_site]
            root_years = np.sqrt(index.interval_years)[index.step_interval]
            change += walk.spread[draw, :, None] * root_years * unit - walk.values[draw]
        return start, change

    def _plot_shifts(self, draw: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        index, sticks = self._index, self._effects.n_sticks
        start, change = np.zeros((sticks, index.n_plots)), np.zeros((sticks, len(index.interval_plot)))
        for field in self._start_fields:
            start += field.shift(draw, rng)
        for field in self._change_fields:
            change += field.shift(draw, rng)
        for walk in self._local_walks:
            yearly = covariance_root(walk.spread[draw]) @ rng.normal(size=change.shape)
            change += yearly * np.sqrt(index.interval_years) - walk.values[draw]
        return start[:, index.site_plot], change[:, index.step_interval]

    def _observe(self, eta: Floats, rng: np.random.Generator) -> Ints:
        return np.where(self._missing, -1, draw_states(eta.T, rng))


class Paths:
    """The cells of a study in order of site and then of time."""

    def __init__(self, index: Index) -> None:
        self._index = index
        self.order = np.argsort(index.cell_site, kind="stable")
        self._position = np.argsort(self.order)
        self._origin = self._position[index.site_first_cell][index.cell_site]

    def accumulate(self, start: Floats, change: Floats) -> Floats:
        """(stick, cell): each site's ``start`` (stick, site) plus its ``change`` (stick, step) up to each visit."""
        steps = np.zeros((len(start), len(self.order)))
        steps[:, self._position[self._index.step_cell]] = change
        total = steps.cumsum(axis=1)
        return start[:, self._index.cell_site] + total[:, self._position] - total[:, self._origin]


class _Field:
    """Fresh draws of a spatial effect: one field for each run of years in which no interval starts or ends."""

    def __init__(self, fitted: SpatialField) -> None:
        self._fitted = fitted
        years, position = np.unique([fitted.start, fitted.end], return_inverse=True)
        self._start, self._end = position.reshape(2, -1)
        self._root_years = np.sqrt(np.diff(years, prepend=years[0])).astype(np.float32)
        self._samplers: dict[int, Sampler] = {}

    def shift(self, draw: int, rng: np.random.Generator) -> Floats:
        """Fresh minus fitted values (stick, interval)."""
        fitted, fresh = self._fitted, []
        for sd, phi in zip(fitted.sd[draw], fitted.ranges[draw], strict=True):
            total = (self._sampler(phi)(len(self._root_years), rng) * self._root_years).cumsum(axis=1)
            fresh.append(sd * (total[fitted.plot, self._end] - total[fitted.plot, self._start]))
        return np.array(fresh) - fitted.values[draw]

    def _sampler(self, phi: float) -> Sampler:
        """Ranges are rounded, by 8% at most, so that draws share their Cholesky factors."""
        step = round(np.log(phi) / RANGE_STEP)
        if step not in self._samplers:
            self._samplers[step] = self._fitted.correlation.sampler(np.exp(step * RANGE_STEP))
        return self._samplers[step]
