"""Newton steps for early warm-up, where a random walk's steps are far shorter than its way to the posterior.

They leave no distribution invariant, so they are never taken after warm-up.
"""

import itertools
from collections.abc import Callable, Iterator

import numpy as np
from scipy.linalg import rq

from lattraj.sampler.hyper import Hyper, Walk
from lattraj.sampler.kernels.simd import Floats

_LONGEST = 0.7
"""The most that one step changes an unconstrained hyperparameter."""
_OVERSHOOT = 1.7
"""What the move holds fixed holds its mode back too, so the step goes further."""
CURVATURE = 2.4**2
"""Along each axis of a well-tuned walk."""
_LEARNING = 0.35


def climb(hyper: Hyper, walk: Walk, log_ratio: Callable[[Floats, Floats], float]) -> Iterator[None]:
    """Step towards the mode, and shape the walk by the curvature. Takes and yields as `Hyper.metropolis` does."""

    def gain(axes: Floats) -> float:
        return hyper.gain(walk, log_ratio, walk.root @ axes)

    unit = np.eye(len(walk.root))
    up, down = np.array([(gain(axis), gain(-axis)) for axis in unit]).T
    curvature = np.diag(-up - down)
    for i, j in itertools.combinations(range(len(unit)), 2):
        curvature[i, j] = curvature[j, i] = up[i] + up[j] - gain(unit[i] + unit[j])
    if not np.isfinite(curvature).all():
        walk.root = walk.root / 2
        return
    spectrum, vectors = np.linalg.eigh(curvature)
    spectrum = np.maximum(abs(spectrum), 1e-3)
    newton = _OVERSHOOT * vectors @ ((up - down) / 2 @ vectors / spectrum)
    newton *= _LONGEST / max(abs(walk.directions @ walk.root @ newton).max(), _LONGEST)
    for axes in (newton, newton / 2, newton / 8):
        if gain(axes) > 0:
            hyper.move(walk, walk.root @ axes)
            yield
            break
    walk.root = rq(walk.root @ (vectors / np.sqrt(1 + _LEARNING * (spectrum / CURVATURE - 1))), mode="r")
