"""Moves of the hyperparameters that need no omega."""

import numpy as np

from lattraj.sampler.effects import Effect
from lattraj.sampler.hyper import Walk
from lattraj.sampler.kernels import cells, sites
from lattraj.sampler.kernels.random import Stream
from lattraj.sampler.kernels.simd import Floats
from lattraj.sampler.moves.site_level import free_zeta, move_start_coefficients
from lattraj.sampler.state import State


def move_centred(state: State, stream: Stream, walks: list[Walk]) -> None:
    """With every coefficient and effect held fixed."""
    for walk in walks:
        list(state.hyper.metropolis(stream, walk, lambda proposed, step: state.hyper.prior_gain(proposed)))


class Rescale:
    """A step t along one direction of the hyperparameters, on the exact likelihood.

    The coefficients are multiplied by exp(t), and each effect by the ratio of its new sd to its old one.
    """

    def __init__(self, state: State, walk: Walk) -> None:
        self.state, self._walk = state, walk
        self._integrated: list[Effect] = []

    def __call__(self, stream: Stream) -> None:
        for _ in self.state.hyper.metropolis(stream, self._walk, self._log_ratio):
            self._accept()

    def _log_ratio(self, proposed: Floats, step: Floats) -> float:
        state, hyper, coefficients = self.state, self.state.hyper, self.state.coefficients
        self._growth = float(np.exp(step[0]))
        gain = coefficients.log_prior(proposed, self._growth * coefficients.value) + self._log_jacobian(step[0])
        gain -= coefficients.log_prior(hyper.parameters)
        # An effect's density and Jacobian cancel when it grows with its sd, so only its other parameters count.
        unscaled = proposed.copy()
        self._factors: dict[Effect, Floats] = {}
        for effect in state.effects:
            self._factors[effect] = proposed[effect.sd] / hyper.parameters[effect.sd]
            unscaled[effect.sd] = hyper.parameters[effect.sd]
        gain += hyper.prior_gain(unscaled, (coefficients, *self._integrated))

        # The proposed eta is self._common * self._eta. Where all terms grow alike, it need not be formed.
        self._common, self._eta = self._growth, state.eta
        if state.offset is not None or any(abs(f / self._growth - 1).max() > 1e-13 for f in self._factors.values()):
            self._common, self._eta = 1.0, state.eta.copy()
            coefficients.add_to(self._eta, (self._growth - 1) * coefficients.value)
            for effect, factor in self._factors.items():
                effect.add_to(self._eta, effect.value * (factor - 1)[:, None])
        return gain + self._likelihood_gain(proposed)

    def _log_jacobian(self, step: float) -> float:
        return step * self.state.coefficients.value.size

    def _likelihood_gain(self, proposed: Floats) -> float:
        state = self.state
        old = state.margins(state.eta)
        new = old if self._eta is state.eta else state.margins(self._eta)
        return cells.log_likelihood(new, self._common) - cells.log_likelihood(old, 1.0)

    def _accept(self) -> None:
        self.state.coefficients.value *= self._growth
        for effect, factor in self._factors.items():
            effect.rescale(factor)
        np.multiply(self._eta, self._common, out=self.state.eta)


class RescaleWithinThresholds(Rescale):
    """The same step given the thresholds, with each zeta carried along so that its site crosses none of them.

    The sites that lie near a threshold pin the scale in `Rescale`. Here they move out of the way. Carrying keeps each
    zeta's place in its room, and the move ends by drawing that place anew, so the carried values are never stored.
    """

    def __init__(self, state: State, walk: Walk, *, with_coefficients: bool) -> None:
        super().__init__(state, walk)
        self._with_coefficients = with_coefficients

    def __call__(self, stream: Stream) -> None:
        state = self.state
        self._room = sites.site_room(state.visits, state.sign, state.threshold, state.eta, 1.0)
        super().__call__(stream)
        if self._with_coefficients:
            move_start_coefficients(state, stream, self._room)
        free_zeta(state, stream, self._room)

    def _likelihood_gain(self, proposed: Floats) -> float:
        state, site = self.state, self.state.site
        assert site is not None
        self._new_room = sites.site_room(state.visits, state.sign, state.threshold, self._eta, self._common)
        sd = state.site_sd(state.hyper.parameters)
        return sites.carry(site.value, sd, self._factors[site], *self._room, *self._new_room)

    def _accept(self) -> None:
        super()._accept()
        self._room = self._new_room
