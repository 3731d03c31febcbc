"""A trajectory moves each effect's sd on a softplus scale: as its log near zero, and as itself from there on.

With z fixed, the data's force on a log sd grows with that sd. Where the data leave the sd free to be small, no one
mass suits both its tails, and a chain sticks in the upper one. The force on the sd itself is about the same throughout.
"""

import numpy as np
from scipy.special import expit

from lattraj.kernels.compiling import Floats
from lattraj.sampler.view.state import State
from lattraj.study.index import Ints

_KNEE = 0.25
"""The share of its usual value at which an sd passes from the one scale to the other."""


class Scales:
    """Maps the ``moved`` hyperparameters to their coordinates, which are themselves unless they are a log sd.

    ``usual`` is warm-up's running mean of all hyperparameters.
    """

    def __init__(self, state: State, moved: Ints) -> None:
        self._hyper, self._moved, self.usual = state.hyper, moved, state.hyper.position.copy()
        logs = {e: np.isclose(state.hyper.slopes[e.sd][:, moved], 1).any(axis=0) for e in state.effects}
        none = np.zeros(len(moved), dtype=bool)
        self._of_any, self._of_site = np.any([none, *logs.values()], axis=0), logs[state.site] if state.site else none

    def enter(self, *, relative: bool) -> Floats:
        """The present coordinates. If ``relative``, the other sds are in units of sigma_zeta, which stays a log."""
        site = self._of_site & relative
        self._sds, self._unit = np.flatnonzero(self._of_any & ~site), site / max(int(site.sum()), 1)
        out = (self._hyper.position - self.usual)[self._moved]
        size = np.exp(out[self._sds] - out @ self._unit) / _KNEE
        out[self._sds] = _KNEE * (size + np.log(-np.expm1(-size)))
        return out

    def hyperparameters(self, coordinates: Floats) -> Floats:
        """All of them. ``slopes`` and `pull_back` are then of this place."""
        own, out = coordinates[self._sds] / _KNEE, self._hyper.position.copy()
        size, self._share, logs = _KNEE * np.logaddexp(0, own), expit(own), coordinates.copy()
        logs[self._sds], self.slopes = np.log(size) + coordinates @ self._unit, self._share / size
        out[self._moved] = self.usual[self._moved] + logs
        return out

    def pull_back(self, by_hyper: Floats) -> Floats:
        """The force on the coordinates from that on the hyperparameters, with the Jacobian's."""
        out = by_hyper[self._moved]
        own = out[self._sds]
        out += self._unit * own.sum()
        out[self._sds] = (own - 1) * self.slopes + (1 - self._share) / _KNEE
        return out

    def stretch(self) -> Floats:
        """The slope of each hyperparameter in its coordinate, in the present state."""
        self.hyperparameters(self.enter(relative=self._unit.any()))
        out = np.ones(self._hyper.size)
        out[self._moved[self._sds]] = self.slopes
        return out
