"""The plot-level block of a tiled study without subplots, given the utilities of kernels/utilities.py.

With thousands of plots, omega pins the scale and the range some ten times more tightly than the data do, along a ridge
on which logistic noise stands in for a short range. Here they move with the utilities' quantiles held fixed instead.
"""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import cycle
from typing import NamedTuple

import numpy as np

from lattraj.sampler.climbing import climb
from lattraj.sampler.hyper import Walk
from lattraj.sampler.kernels import sites, utilities
from lattraj.sampler.kernels.polya_gamma import draw_polya_gamma
from lattraj.sampler.kernels.random import Stream, uniform
from lattraj.sampler.kernels.simd import Floats
from lattraj.sampler.moves.plot_level import PlotBlock
from lattraj.sampler.moves.scales import Rescale
from lattraj.sampler.reflecting import Reflections
from lattraj.sampler.scouting import scout
from lattraj.sampler.state import State
from lattraj.sampler.tiled_field import TiledField
from lattraj.study.index import Ints

_REDRAWS = 3
"""Proposals of new quantiles for each tile. Over half are accepted in Québec."""
_CLIMBS = 25
"""The first turns of warm-up take Newton steps: from a dispersed start, the walk would need many hundreds."""
_FURTHER_CLIMBS = 15
"""After a move to another mode."""
_SETTLED = 2000
"""The shape that they give the walk counts as this many of its own adaptations."""


class _Rows(NamedTuple):
    visit: Ints
    by_rank: Ints
    plot: Ints
    bounds: Ints
    member: Ints
    start: Floats
    end: Floats
    eras: Floats


class UtilityBlock(Rescale):
    """The walk's first direction is a change of scale, in which the other terms and the inducing values grow.

    In its second, the inducing values grow alone. That has no turn of its own, but the later axes take a share of it,
    so warm-up learns how closely those values should follow the field's sd.
    """

    def __init__(self, state: State, block: PlotBlock, walk: Walk) -> None:
        super().__init__(state, walk)
        assert block.spatial and isinstance(block.spatial.field, TiledField)
        self._block, self._spatial, self._field = block, block.spatial, block.spatial.field
        self._local = block.independent
        self._integrated = [effect for effect in (state.site, self._spatial, self._local) if effect]
        index = state.index
        self._first_year = index.visit_year[index.visit_bounds[index.visit_plot]]
        self._eras = self._field.tiling.eras(self._first_year, index.visit_year)
        self._sign: Floats | None = None
        self._climbs = state.hyper.tuned["utilities_climbs"] = np.zeros(1)
        self._reflections = Reflections(state.hyper, walk, "utilities_reflections")
        self._scouted = state.hyper.tuned["utilities_scouted"] = np.zeros(1)
        slopes = state.hyper.sensitivity()[self._spatial.range].sum(axis=0) @ walk.directions
        self._longer = np.append([0.0, 0.0], np.sign(slopes[2:].round(6)))
        """The step of the walk that lengthens the range."""

    def __call__(self, stream: Stream) -> None:
        self._turn(stream, partial(self._steps, stream))
        if self.state.hyper.tuning and self._climbs[0] == _CLIMBS and not self._scouted[0] and self._longer.any():
            self._scouted += 1
            # A Newton step costs more than the rest of a turn, and one in two turns keeps up as well.
            followers = cycle([Walk(self._walk.directions[:, self._longer == 0], size=0.05), None])
            if scout(lambda distance: self._drag(stream, distance, next(followers))):
                self._climbs -= _FURTHER_CLIMBS

    def _drag(self, stream: Stream, distance: float, followers: Walk | None) -> float:
        """A turn that changes the range whatever the log ratio, which it returns. Any followers then climb."""
        hyper, step, ratio = self.state.hyper, distance * self._longer, np.nan

        def steps() -> Iterator[None]:
            nonlocal ratio
            if np.isfinite(ratio := hyper.gain(self._walk, self._log_ratio, step)):
                hyper.move(self._walk, step)
                yield
            if followers:
                yield from climb(hyper, followers, self._log_ratio)

        self._turn(stream, steps)
        return ratio

    def _turn(self, stream: Stream, steps: Callable[[], Iterator[None]]) -> None:
        state, parameters, spatial = self.state, self.state.hyper.parameters, self._spatial
        if self._sign is not state.sign:
            self._sign, self._sticks = state.sign, [self._plan(sign) for sign in state.sign]
        # A logistic variable is a scale mixture of normals, and given it the precision is PG(2, itself).
        threshold, halves = sites.draw_thresholds(stream, state.sign, state.eta), np.zeros((2, *state.eta.shape))
        for half in halves:
            draw_polya_gamma(stream, threshold.ravel(), state.at_risk, half.ravel())
        self._stream, self._weight, self._utility = stream, halves.sum(axis=0), state.eta - threshold
        sd = parameters[spatial.sd, None]
        self._inducing = sd * self._field.draw_inducing(stream, spatial.value / sd, parameters[spatial.range])
        for effect in self._integrated:
            effect.value = np.zeros_like(effect.value)
        state.compose()

        self._quantiles = [np.empty(len(rows.visit)) for rows in self._sticks]
        self._fit = self._transform(parameters, state.eta, self._inducing, self._utility, _REDRAWS)
        if np.isfinite(self._fit):
            for _ in steps():
                self._accept()
        self._block.given(stream, self._weight, self._utility - state.eta)

    def _steps(self, stream: Stream) -> Iterator[None]:
        hyper = self.state.hyper
        if hyper.tuning and self._climbs[0] < _CLIMBS:
            self._climbs += 1
            self._walk.count = _SETTLED
            return climb(hyper, self._walk, self._log_ratio)
        return self._reflections.steps(stream, self._log_ratio, self._axes(stream))

    def _axes(self, stream: Stream) -> list[int]:
        """The last axis moves the range along the ridge, so it always has a turn. The others have half as many."""
        *others, last = 0, *range(2, len(self._walk.root))
        return [*others[int(2 * uniform(stream)) :: 2], last]

    def _log_ratio(self, proposed: Floats, step: Floats) -> float:
        self._inducing_growth = float(np.exp(step[0] + step[1]))
        return super()._log_ratio(proposed, step)

    def _likelihood_gain(self, proposed: Floats) -> float:
        utility, inducing = self._utility.copy(), self._inducing_growth * self._inducing
        fit = self._transform(proposed, self._common * self._eta, inducing, utility, 0)
        self._trial = fit, utility, inducing
        return fit - self._fit + inducing.size * np.log(self._inducing_growth)

    def _accept(self) -> None:
        super()._accept()
        self._fit, self._utility, self._inducing = self._trial

    def _transform(self, parameters: Floats, rest: Floats, inducing: Floats, utility: Floats, redraws: int) -> float:
        """The log density of the quantiles and the inducing values. ``rest`` is eta without the integrated effects."""
        state, spatial, total = self.state, self._spatial, 0.0
        local_sds = parameters[self._local.sd] if self._local else np.zeros(state.n_sticks)
        settings = state.site_sd(parameters), parameters[spatial.sd], local_sds, parameters[spatial.range]
        for k, (rows, site_sd, sd, local_sd, phi) in enumerate(zip(self._sticks, *settings, strict=True)):
            within, explained, by_era, log_density = self._field.given_inducing(sd, phi, inducing[k])
            mean = rest[k, rows.visit] + np.einsum("re,er->r", by_era.take(rows.plot, axis=0), rows.eras)
            sign, weight, x = state.sign[k, rows.visit], self._weight[k, rows.visit], utility[k, rows.visit] - mean
            years, variances = rows.end - rows.start, (site_sd**2, sd**2, local_sd**2)
            stand_ins = utilities.stand_ins(*rows[1:3], years, sign, mean, weight, site_sd**2, sd**2 + local_sd**2)
            data = *rows[3:], weight, np.array([sign, mean, *stand_ins]), within, explained, variances
            total += log_density + utilities.transform(self._stream, *data, x, self._quantiles[k], redraws)
            utility[k, rows.visit] = mean + x
        return total

    def _plan(self, sign: Floats) -> _Rows:
        index, visit = self.state.index, np.flatnonzero(sign)
        order, bounds, member = self._field.by_tile(index.visit_plot[visit])
        visit = visit[order]
        span = self._first_year[visit].astype(float), index.visit_year[visit].astype(float)
        by_rank = np.lexsort((index.visit_rank[visit], np.searchsorted(bounds, np.arange(len(visit)), "right")))
        return _Rows(
            visit, by_rank, index.visit_plot[visit], bounds, member, *span, np.ascontiguousarray(self._eras[visit].T)
        )
