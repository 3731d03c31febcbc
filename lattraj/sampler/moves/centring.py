"""A trajectory shifts the z of the plots' effects as it moves their hyperparameters.

With z fixed, a new sd, range or rate would pull the levels that the data pin off their observations. The trajectory
would have to drag all those z along, as if the hyperparameter had their mass. So z follows at once, along
*directions* that would keep an effect's posterior mean in place. The shift is linear, so it keeps volume.
"""

import numpy as np

from lattraj.kernels.compiling import Floats, Singles
from lattraj.model.terms.effect import Effect
from lattraj.sampler.view.state import State
from lattraj.study.index import Ints

_NUDGE = 1e-3


class Centring:
    """There is one direction for each effect and each ``moved`` hyperparameter that sets it.

    How far z goes along each is a regression, which leaves the least force on the hyperparameters.
    """

    def __init__(self, state: State, moved: Ints) -> None:
        self._state = state
        self._setting = {e: moved[state.hyper.setting(e)[moved]] for e in state.effects if e.per_plot}
        self._directions = {e: np.zeros((len(own), e.unread.size), np.float32) for e, own in self._setting.items()}
        bounds = np.cumsum([0, *map(len, self._setting.values())])
        self._places = dict(zip(self._setting, map(slice, bounds, bounds[1:]), strict=False))
        self._moments, self._shares = (np.zeros((bounds[-1], n + len(moved))) for n in (bounds[-1], 0))
        self.learnt = {"forces along directions": self._moments, "shares of directions": self._shares}
        self.learnt |= {f"directions of {effect.label}": rows for effect, rows in self._directions.items()}

    def forces(self, effects: list[Effect], z: list[Singles], pulls: list[Singles]) -> tuple[Floats, Floats]:
        """The force along each direction, and what these add to that on the moved hyperparameters."""
        along = np.zeros(len(self._shares))
        for effect, own, pull in zip(effects, z, pulls, strict=True):
            if effect.per_plot:
                along[self._places[effect]] = self._directions[effect] @ (pull - own).ravel()
        return along, along @ self._shares

    def follow(self, effects: list[Effect], z: list[Singles], step: Floats) -> None:
        """Shift z for this step of the position."""
        distances = (self._shares @ step[: self._shares.shape[1]]).astype(np.float32)
        for effect, own in zip(effects, z, strict=True):
            if effect.per_plot:
                own += (distances[self._places[effect]] @ self._directions[effect]).reshape(own.shape)

    def learn(self, along: Floats, position: Floats, rate: float) -> None:
        """Move this share of the way to what the present state says, and these forces (force, direction or place)."""
        hyper, n_directions = self._state.hyper, len(self._shares)
        unshifted = position[:, : self._shares.shape[1]] - along @ self._shares
        self._moments += rate * (along.T @ np.hstack([along, unshifted]) / len(along) - self._moments)
        squares, products = np.hsplit(self._moments, [n_directions])
        self._shares[:] = -np.linalg.solve(squares + np.diag(1 + 0.01 * squares.diagonal()), products)
        for effect, own in self._setting.items():
            places = [hyper.position, *(hyper.position + _NUDGE * (np.arange(hyper.size) == c) for c in own)]
            now, *nudged = (effect.normals(hyper.evaluate(place), np.random.default_rng(0)) for place in places)
            for direction, z in zip(self._directions[effect], nudged, strict=True):
                if np.isfinite(latest := (z - now).ravel() / _NUDGE).all():
                    direction += rate / 2 * (latest - direction)
