"""Steps across the mode along the axes of a walk, where the density is nearly Gaussian and costly to evaluate.

A probe is drawn about the current point. With the curvature that warm-up learnt, the density there and here places the
mode, and the proposal lies on its far side (Adler 1981). The probe is an auxiliary variable, so it serves the reverse
proposal too, and an exact step takes two evaluations.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from lattraj.sampler.climbing import CURVATURE
from lattraj.sampler.hyper import Hyper, Walk
from lattraj.sampler.kernels.random import Stream, normals
from lattraj.sampler.kernels.simd import Floats

_REACH = 4.0
"""The sd of the probe, in sds of the density. A near probe holds the step back, and a far one misplaces the mode."""
_MEMORY = -0.85
"""The overrelaxation. What it leaves to chance absorbs the error in the mode."""
_WORTHWHILE = 0.5
"""With less acceptance than this, two steps of the walk go as far."""
_SLOWEST_LEARNING = 0.05


class Reflections:
    def __init__(self, hyper: Hyper, walk: Walk, name: str) -> None:
        self._hyper, self._walk = hyper, walk
        self._learnt = hyper.tuned[name] = np.zeros((len(walk.root), 3))
        """For each axis: the number of steps in warm-up, the curvature, and the mean acceptance."""

    def steps(self, stream: Stream, log_ratio: Callable[[Floats, Floats], float], axes: list[int]) -> Iterator[None]:
        """Takes and yields as `Hyper.metropolis` does, and falls back on it along an axis where reflections fail."""
        for j in axes:
            worthwhile = self._learnt[j, 2] >= _WORTHWHILE
            if worthwhile or self._hyper.tuning:
                yield from self._reflect(stream, log_ratio, j)
            if not worthwhile:
                yield from self._hyper.metropolis(stream, self._walk, log_ratio, [j])

    def _reflect(self, stream: Stream, log_ratio: Callable[[Floats, Floats], float], j: int) -> Iterator[None]:
        hyper, walk = self._hyper, self._walk
        curvature = self._learnt[j, 1] or CURVATURE / walk.root[j, j] ** 2
        unit = walk.root[:, j] / (walk.root[j, j] * math.sqrt(curvature))
        gain = partial(hyper.gain, walk, log_ratio)
        probe, noise = normals(stream, 2) * (_REACH, 1.0)
        at_probe, pull = gain(probe * unit), _REACH**-2
        sd = math.sqrt((1 - _MEMORY**2) / (1 + pull))

        def aim(x: float, at_x: float) -> float:
            """The mean of a proposal from x, for the density times that of the probe."""
            mode = ((at_probe - at_x) / (probe - x) + (probe + x) / 2 + pull * probe) / (1 + pull)
            return mode + _MEMORY * (x - mode)

        to = aim(0.0, 0.0) + sd * noise
        at_end = gain(to * unit) if math.isfinite(to) else math.nan
        ratio = at_end + pull * to * (probe - to / 2) + (noise**2 - (aim(to, at_end) / sd) ** 2) / 2
        acceptance = math.exp(min(ratio, 0.0)) if math.isfinite(ratio) else 0.0
        if hyper.tuning:
            self._learn(j, curvature, 2 * (at_end / to - at_probe / probe) / (probe - to), acceptance)
        if hyper.accepts(stream, acceptance):
            hyper.move(walk, to * unit)
            yield

    def _learn(self, j: int, curvature: float, measured: float, acceptance: float) -> None:
        """``measured`` is the curvature through the step's three points, as a multiple of the one that was used."""
        count, _, mean = self._learnt[j]
        rate = max(1 / (count + 1), _SLOWEST_LEARNING)
        multiple = min(max(measured, 1 / 3), 3.0) if math.isfinite(measured) else 3.0
        self._learnt[j] = count + 1, curvature * (1 + rate * (multiple - 1)), mean + rate * (acceptance - mean)
