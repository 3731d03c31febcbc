"""Moves of the hyperparameters that need no omega."""

import numpy as np

from lattraj.sampler.effects import Effect
from lattraj.sampler.hyper import Walk
from lattraj.sampler.kernels import cells
from lattraj.sampler.kernels.random import Stream
from lattraj.sampler.kernels.simd import Floats
from lattraj.sampler.state import State


def move_centred(state: State, stream: Stream, walks: list[Walk]) -> None:
    """With every coefficient and effect held fixed."""
    for walk in walks:
        state.hyper.metropolis(stream, walk, lambda proposed, step: state.hyper.prior_gain(proposed))


class Rescale:
    """A step t along a direction of the hyperparameters, on the exact likelihood.

    Each effect is multiplied as its sd is, and the chosen coefficient columns by exp(t).
    """

    def __init__(self, state: State, walk: Walk, columns: np.ndarray, tries: int) -> None:
        self.state, self._walk, self._columns, self._tries = state, walk, columns, tries

    def __call__(self, stream: Stream) -> None:
        state = self.state
        self._margins = state.margins(state.eta)
        self._common, self._likelihood = 1.0, cells.log_likelihood(self._margins, 1.0)
        for _ in range(self._tries):
            if state.hyper.metropolis(stream, self._walk, self._log_ratio):
                state.coefficients.value, factors, eta, self._margins, self._common, self._likelihood = self._trial
                for effect, factor in factors.items():
                    effect.rescale(factor)
                if isinstance(eta, float):
                    state.eta *= eta
                else:
                    state.eta[:] = eta

    def _log_ratio(self, proposed: Floats, step: Floats) -> float:
        state, hyper, coefficients = self.state, self.state.hyper, self.state.coefficients
        growth = float(np.exp(step[0]))
        value = coefficients.value * np.where(self._columns, growth, 1.0)
        gain = coefficients.log_prior(proposed, value) - coefficients.log_prior(hyper.parameters)
        gain += self._log_jacobian(step[0])
        # An effect's density and Jacobian cancel when it grows with its sd, so only its other parameters count.
        unscaled, factors = proposed.copy(), {}
        for effect in state.effects:
            factors[effect] = proposed[effect.sd] / hyper.parameters[effect.sd]
            unscaled[effect.sd] = hyper.parameters[effect.sd]
        gain += hyper.prior_gain(unscaled, (coefficients,))

        eta: Floats | float
        if (
            state.offset is None
            and self._columns.all()
            and all(abs(f / growth - 1).max() < 1e-13 for f in factors.values())
        ):
            eta, margins, common = growth, self._margins, self._common * growth
        else:
            eta = self._moved_eta(value, factors)
            margins, common = state.margins(eta), 1.0
        likelihood = cells.log_likelihood(margins, common)
        self._trial = value, factors, eta, margins, common, likelihood
        return gain + likelihood - self._likelihood

    def _log_jacobian(self, step: float) -> float:
        return step * self.state.n_sticks * self._columns.sum()

    def _moved_eta(self, value: Floats, factors: dict[Effect, Floats]) -> Floats:
        eta = self.state.eta.copy()
        self.state.coefficients.add_to(eta, value - self.state.coefficients.value)
        for effect, factor in factors.items():
            if (factor != 1).any():
                effect.add_to(eta, effect.value * (factor - 1)[:, None])
        return eta
