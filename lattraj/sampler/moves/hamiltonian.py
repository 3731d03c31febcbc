"""A Hamiltonian trajectory (Neal 2011) through the hyperparameters, the coefficients and all effects at once.

Forces may be rough: the path stays reversible and keeps volume, and the Metropolis test at its end uses the exact
density. Warm-up learns the mass from the forces, and a step size that accepts 75%.
"""

import math
from typing import Any

import numpy as np
from scipy.linalg import cho_solve

from lattraj.kernels.compiling import Floats, Singles
from lattraj.sampler.kernels.forces import leapfrog
from lattraj.sampler.moves.coordinates import Coordinates, Force
from lattraj.sampler.moves.likelihoods import LARGE_ZETA, Logistic, WithoutZeta
from lattraj.sampler.moves.move import Move
from lattraj.sampler.view.state import State

_LONGEST, _MOST_STEPS = 5.0, 48
"""A trajectory's mean length in time, in which a free standard normal goes round in 2 pi; and at most, in steps."""
_ACCEPTANCE = 0.75
_CURVATURE = {Logistic: 0.03, WithoutZeta: 0.1}
"""A mass is the prior's, one, plus the mean square force, which estimates the curvature. The position's takes only this
share of it, since the hyperparameters and coefficients have furthest to go, along ridges. Both are from trials."""
_SETTLED = 100
"""Up to this turn of warm-up, zeta is taken out of the way whenever its sd has grown large, or else put back."""
_MOST_DENSE = 700
_DIVERGENT = 100
"""A trajectory is given up at this many times the usual kinetic energy."""


class Hamiltonian(Move):
    name, leaves_stale = "hamiltonian", {"omega"}

    def __init__(self, state: State) -> None:
        super().__init__(state)
        self.coordinates, learnt = Coordinates(state), self.learnt
        n_hyper, coefficients = len(self.coordinates.moved), state.coefficients
        self._n_dense = min(n_hyper + state.n_sticks * coefficients.n_joint, _MOST_DENSE)
        self.step_size = learnt["step size"] = np.full(1, 0.05)
        self.without_zeta = learnt["without zeta"] = np.zeros(1)
        self._turns = learnt["turns"] = np.zeros(2)
        """Of warm-up, and since zeta was last taken out or put back."""
        # Running means of squared forces.
        self._dense = learnt["dense"] = np.zeros((self._n_dense,) * 2)
        self._others = learnt["others"] = np.zeros(n_hyper + coefficients.value.size - self._n_dense)
        self._information = learnt["information"] = np.zeros(coefficients.value.shape)
        self._z = {effect: np.zeros(effect.value.shape, dtype=np.float32) for effect in state.effects}
        learnt |= {f"z of {effect.label}": squares for effect, squares in self._z.items()}
        learnt["reference"] = self.coordinates.log_reference
        self._likelihood = Logistic(state)
        self._factored: Floats = np.zeros(0)

    def __call__(self, rng: np.random.Generator) -> None:
        state, coordinates, likelihood = self.state, self.coordinates, self._prepare()
        # At the very start, one force sets the centring, and a second, in those coordinates, the mass.
        for _ in range(2 if self.tuning and self._turns[1] == 0 else 0):
            self._learn([coordinates.force(*coordinates.enter(rng, likelihood)[:2])], 1.0)
            self._prepare()
        position, z, log_density = coordinates.enter(rng, likelihood)
        force = coordinates.force(position, z)
        n, (root, inverse), mass = self._n_dense, self._mass(), 1 + _CURVATURE[type(self._likelihood)] * self._others
        speeds = [(1 + self._z[effect]).ravel() ** np.float32(-0.5) for effect in likelihood.effects]
        momentum = np.append(root @ rng.standard_normal(n), np.sqrt(mass) * rng.standard_normal(len(mass)))
        velocities = [rng.standard_normal(own.size, dtype=np.float32) for own in z]

        def drift() -> Floats:
            return np.concatenate([inverse @ momentum[:n], momentum[n:] / mass])

        def energy() -> float:
            return 0.5 * float(momentum @ drift() + sum(map(_squares, z + velocities)))

        def push(force: Force, kick: float, size: float) -> None:
            momentum[:] += kick * force.position
            for own, velocity, pull, speed in zip(z, velocities, force.z, speeds, strict=True):
                leapfrog(own.ravel(), velocity, pull.ravel(), speed, kick, size)

        steps = min(_MOST_STEPS, _LONGEST / self.step_size[0], 10 + 2 * self._turns[0] if self.tuning else math.inf)
        steps, size = math.ceil(steps * rng.uniform(0.2, 1.8)), self.step_size[0] * math.exp(rng.uniform(-0.5, 0.3))
        gain, seen, terms = energy() - log_density, [force], state.hyper.terms
        before = state.hyper.position, [term.value for term in terms]
        try:
            for step in range(steps):
                push(force, size if step else size / 2, size)
                position = position + size * (velocity := drift())
                if not momentum @ velocity < _DIVERGENT * (10 + len(velocity)):
                    raise FloatingPointError
                force = coordinates.force(position, z)
                seen += [force] if self.tuning and step % 3 == 2 else []
            push(force, size / 2, 0.0)
            rest, log_density = coordinates.move_to(position, z)
            gain += log_density - energy()
        except (ArithmeticError, np.linalg.LinAlgError):
            gain = math.nan  # The path diverged or left the support, and so would the reverse path.
        accepted, chance = self.decide(rng, gain)
        if accepted:
            likelihood.leave(rng, rest)
        else:
            state.hyper.move_to(before[0])
            for term, value in zip(terms, before[1], strict=True):
                term.value = value
        if self.tuning:
            self._turns += 1
            self._learn(seen if gain > -10 else seen[:1], min(0.5, 6 / (self._turns[1] + 6)))
            self.step_size *= math.exp(1.5 * (chance - _ACCEPTANCE) * (self._turns[1] + 2) ** -0.6)
            self.step_size[:] = min(self.step_size[0], 0.8)

    def _prepare(self) -> Logistic:
        """Choose the likelihood's form and the coefficients' coordinates."""
        state, coordinates, parameters = self.state, self.coordinates, self.state.hyper.parameters
        if state.site and self.tuning and self._turns[0] <= _SETTLED:
            large = parameters[state.site.sd].mean() > LARGE_ZETA * (0.75 if self.without_zeta[0] else 1.0)
            if large != self.without_zeta[0]:
                self.without_zeta[0], self._turns[1] = large, 0
        kind = WithoutZeta if self.without_zeta[0] else Logistic
        if type(self._likelihood) is not kind or self._likelihood.sign is not state.sign:
            self._likelihood, self._factored = kind(state), np.zeros(0)
        if self.tuning:
            now = np.log(parameters[state.coefficients.sd]) - coordinates.log_unit(parameters, self._likelihood)
            coordinates.log_reference += (now - coordinates.log_reference) * 4 / (self._turns[1] + 4)
        coordinates.centring = self._information / (1 + self._information)
        return self._likelihood

    def _mass(self) -> tuple[Floats, Floats]:
        """The dense block's lower Cholesky factor and inverse.

        Few turns give few forces, so it is shrunk; but not among the hyperparameters, where the scale must stay light.
        """
        if not np.array_equal(self._dense, self._factored):
            n, self._factored = self._n_dense, self._dense.copy()
            share = 0.01 + 0.99 * n / (n + 30 * self._turns[1] + 1)
            hyper = np.arange(n) < len(self.coordinates.moved)
            squares = self._dense * np.where(np.outer(hyper, hyper) | np.eye(n, dtype=bool), 1, 1 - share)
            root = np.linalg.cholesky(
                np.diag(1 + 1e-9 * squares.diagonal()) + _CURVATURE[type(self._likelihood)] * squares
            )
            self._factors = root, cho_solve((root, True), np.eye(n), check_finite=False)
        return self._factors

    def _learn(self, seen: list[Force], rate: float) -> None:
        forces, n = np.array([force.position for force in seen]), self._n_dense
        if not np.isfinite(forces).all():
            return
        self._dense += rate * (forces[:, :n].T @ forces[:, :n] / len(seen) - self._dense)
        means: list[tuple[Any, Any]] = [
            (self._others, forces[:, n:]),
            (self._information, [force.coefficients for force in seen]),
        ]
        means += [
            (self._z[effect], [force.z[i] for force in seen]) for i, effect in enumerate(self._likelihood.effects)
        ]
        for mean, values in means:
            mean += rate * (sum(map(np.square, values)) / len(seen) - mean)


def _squares(values: Singles) -> float:
    return float(np.square(values, dtype=float).sum())
