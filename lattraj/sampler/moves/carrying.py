"""Given the thresholds: the sd and range of the spatial effect, which keeps its quantiles (kernels/quantiles.py).

Where plots have few sites, each observation says only on which side of a threshold a plot's path lies. Given omega the
path is all but known, and pins its sd and range far more tightly than the data do. Here the path moves with them.
"""

import math

import numpy as np

from lattraj.sampler.effects import SpatialEffect
from lattraj.sampler.fields import Factor
from lattraj.sampler.hyper import Walk
from lattraj.sampler.kernels import paths, quantiles
from lattraj.sampler.kernels.random import Stream, uniform
from lattraj.sampler.kernels.simd import Floats
from lattraj.sampler.state import State

_LEAPS = 0.4
"""The chance of a long step too. Below the spacing of the plots, the range's posterior has a long, flat tail."""


class CarryField:
    def __init__(self, state: State, effect: SpatialEffect, walks: list[Walk]) -> None:
        self.state, self._effect, self.walks = state, effect, walks
        self._roots: dict[float, Factor] = {}

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_roots": {}}

    def __call__(self, stream: Stream) -> None:
        state, hyper, effect = self.state, self.state.hyper, self._effect
        order = effect.field.all_rows.order
        self._visit, levels = state.index.interval_visit[order], effect.levels(effect.value)
        self._room = [levels + side for side in paths.visit_room(state.visits, state.sign, state.threshold, state.eta)]
        values = effect.value.take(order, axis=1)
        self._shares = np.empty((*values.shape, 2))
        fit = self._transform(hyper.parameters, values, forward=True)
        if not np.isfinite(fit):
            return
        trial = fit, values

        def log_ratio(proposed: Floats, step: Floats) -> float:
            nonlocal trial
            moved = np.empty_like(values)
            trial = self._transform(proposed, moved, forward=False), moved
            return hyper.prior_gain(proposed, (effect,)) + trial[0] - fit

        entered = values
        leaps = [] if hyper.tuning else [walk.leap(stream) for walk in self.walks if uniform(stream) < _LEAPS]
        for walk in self.walks + leaps:
            for _ in hyper.metropolis(stream, walk, log_ratio):
                fit, values = trial
        if values is not entered:
            change = np.empty_like(values)
            change[:, order] = values - entered
            effect.add_to(state.eta, change)
            effect.value = effect.value + change

    def outdoes(self, others: list[Walk]) -> bool:
        """Whether its walks cover the same coordinates as some others, and have learnt longer steps."""
        mine, theirs = (sum(walk.directions.sum(axis=1) for walk in walks) for walks in (self.walks, others))
        volumes = [math.prod(abs(np.linalg.det(walk.root)) for walk in walks) for walks in (self.walks, others)]
        return np.array_equal(mine, theirs) and volumes[0] > volumes[1]

    def _transform(self, parameters: Floats, values: Floats, *, forward: bool) -> float:
        """The log likelihood of the quantiles."""
        sds, ranges, total = parameters[self._effect.sd], parameters[self._effect.range].tolist(), 0.0
        for sticks in [slice(None)] if len(set(ranges)) == 1 else [slice(k, k + 1) for k in range(len(ranges))]:
            sd, root = sds[sticks], self._root(ranges[sticks][0])
            if not np.isfinite(root.log_det):
                return -np.inf
            factor = *self._effect.field.all_rows.fronts, root.panels
            room = (side[sticks] for side in self._room)
            total += quantiles.transform(*factor, self._visit, sd, *room, values[sticks], self._shares[sticks], forward)
        return total

    def _root(self, phi: float) -> Factor:
        """Those of the current ranges are kept, and the latest other one."""
        if phi not in self._roots:
            current = self.state.hyper.parameters[self._effect.range]
            self._roots = {key: root for key, root in self._roots.items() if key in current}
            self._roots[phi] = self._effect.field.unit_factor(phi)
        return self._roots[phi]
