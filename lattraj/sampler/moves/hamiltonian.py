"""A Hamiltonian trajectory (Neal 2011) through the hyperparameters, the coefficients and all effects at once.

Forces may be rough: the path stays reversible and keeps volume, and the Metropolis test at its end uses the exact
density. Warm-up learns the mass, and a step size that accepts 80%.
"""

import math

import numpy as np

from lattraj.kernels.compiling import Floats, Singles
from lattraj.sampler.kernels.leapfrog import leapfrog
from lattraj.sampler.moves.coordinates import Coordinates, Force
from lattraj.sampler.moves.likelihoods import LARGE_ZETA, Logistic, WithoutZeta
from lattraj.sampler.moves.mass import Mass
from lattraj.sampler.moves.move import Move
from lattraj.sampler.view.state import State

_LONGEST, _MOST_STEPS = 6.0, 100
"""A trajectory's mean length in time, in which a free standard normal goes round in 2 pi; and at most, in steps."""
_WARM_UP_LENGTH = 0.6
_REFRESHMENT = 0.4
"""How often in unit time the coefficients get a new momentum on the way (Riou-Durand and Vogrinc 2022). Without it
they keep their energy, so their tails, and R-hat, settle three times more slowly than their means."""
_ACCEPTANCE = 0.8
_FULL, _LATEST = 100, 300
"""Turns of warm-up. One that has reached the first goes on while the chain has not settled. Up to the second, zeta is
taken out of the way whenever its sd has grown large, or else put back."""
_TURNS_IN_A_FORM, _CLIMBING = 50, 2.0
"""A chain has settled so many turns after that, once every trend is within so many usual changes."""
_DIVERGENT = 100
"""A trajectory is given up at this many times the usual kinetic energy."""
_FURTHEST = 4.0
"""In warm-up it may move a hyperparameter no further. Far from the posterior, what the likelihood gains would pay for
throwing an sd to e^-30, where nothing can be learnt."""


class Hamiltonian(Move):
    name, leaves_stale = "hamiltonian", {"omega"}

    def __init__(self, state: State) -> None:
        super().__init__(state)
        self.coordinates, learnt = Coordinates(state), self.learnt
        self.step_size = learnt["step size"] = np.full(1, 0.05)
        self.without_zeta = learnt["without zeta"] = np.zeros(1)
        self._turns = learnt["turns"] = np.zeros(2)
        """Of warm-up, and since zeta was last taken out or put back."""
        self._trends = learnt["trends"] = np.zeros((4, 1 + len(state.effects)))
        """Of each of `_watched`: the latest, a quick and a slow running mean, and its mean change."""
        learnt |= self.coordinates.learnt
        self._mass, self._likelihood = Mass(self.coordinates, learnt), Logistic(state)

    @property
    def steps(self) -> float:
        """In a trajectory, on average."""
        return min(_MOST_STEPS, _LONGEST / self.step_size[0])

    @property
    def unsettled(self) -> bool:
        _, quick, slow, change = self._trends
        young = self._turns[1] < _TURNS_IN_A_FORM or (abs(slow - quick) > _CLIMBING * change).any()
        return bool(young and _FULL <= self._turns[0] < _LATEST + _TURNS_IN_A_FORM)

    def __call__(self, rng: np.random.Generator) -> None:
        state, coordinates, likelihood, mass = self.state, self.coordinates, self._prepare(), self._mass
        # At the very start, one force sets the coordinates, and a second, in those, the mass.
        for _ in range(2 if self.tuning and self._turns[1] == 0 else 0):
            self._learn([coordinates.force(*coordinates.enter(rng, likelihood)[:2])], 1.0)
        position, z, log_density = coordinates.enter(rng, likelihood)
        force = coordinates.force(position, z)
        mass.factor()
        momentum, filters = mass.momentum(rng), [mass.filter(e, self._turns[1]) for e in likelihood.effects]
        velocities = [rng.standard_normal(own.shape, dtype=np.float32) for own in z]

        def energy() -> float:
            return mass.energy(momentum) + sum(map(_squares, z + velocities)) / 2

        def push(force: Force, kick: float, size: float) -> None:
            momentum[:] += kick * force.position
            for weights, own, velocity, pull in zip(filters, z, velocities, force.z, strict=True):
                leapfrog(*weights, own, velocity, pull, kick, size)

        steps = min(_WARM_UP_LENGTH * self.steps, 10 + 2 * self._turns[0]) if self.tuning else self.steps
        size = self.step_size[0] * math.exp(rng.uniform(-0.6, 0.3))
        steps = math.ceil(steps * rng.uniform(0.2, 1.8))
        gain, seen, terms = energy() - log_density, [force], state.hyper.terms
        before = state.hyper.position, [term.value for term in terms]
        try:
            for step in range(steps):
                if fresh := step and rng.random() < _REFRESHMENT * size:
                    push(force, size / 2, 0.0)
                    gain -= mass.energy(momentum)
                    momentum[len(coordinates.moved) :] = mass.momentum(rng)[len(coordinates.moved) :]
                    gain += mass.energy(momentum)
                push(force, size if step and not fresh else size / 2, size)
                position = position + size * (velocity := mass.velocity(momentum))
                if not momentum @ velocity < _DIVERGENT * (10 + len(velocity)):
                    raise FloatingPointError
                force = coordinates.force(position, z)
                seen += [force] if self.tuning and step % 3 == 2 else []
            push(force, size / 2, 0.0)
            # What no observation reads has stood still. It changes places with its velocity, which keeps the energy.
            ends = [np.where(e.unread, v, own) for e, v, own in zip(likelihood.effects, velocities, z, strict=True)]
            rest, log_density = coordinates.move_to(position, ends)
            gain += log_density - energy()
            if self.tuning and abs(state.hyper.position - before[0]).max(initial=0) > _FURTHEST:
                raise FloatingPointError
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
            now = self._watched()
            latest = np.array([now, now, now, abs(now - self._trends[0]) * (self._turns[0] > 1)])
            rates = np.array([[1], [0.2], [0.04], [0.1]])
            self._trends += np.maximum(rates, 1 / self._turns[0]) * (latest - self._trends)
            rate = min(0.5, 6 / (self._turns[1] + 6))
            self._learn(seen if gain > -10 else seen[:1], rate)
            # Rejections grow as the square of the step size. This keeps a running mean of their ratio.
            excess = (1 - chance) / (1 - _ACCEPTANCE) - 1
            self.step_size[:] = min(self.step_size[0] / math.sqrt(1 + rate * excess), 0.8)

    def _prepare(self) -> Logistic:
        """Choose the likelihood's form."""
        state, parameters = self.state, self.state.hyper.parameters
        if state.site and self.tuning and self._turns[0] <= _LATEST:
            usual = state.hyper.evaluate(self.coordinates.scales.usual) if self._turns[0] else parameters
            large = usual[state.site.sd].mean() > LARGE_ZETA * (0.75 if self.without_zeta[0] else 1.0)
            if large != self.without_zeta[0]:
                self.without_zeta[0], self._turns[1] = large, 0
        kind = WithoutZeta if self.without_zeta[0] else Logistic
        if not self._likelihood.suits(kind):
            self._likelihood = kind(state)
        return self._likelihood

    def _watched(self) -> Floats:
        """The logs of minus the log likelihood, and of each effect's sd, which can creep on at a steady likelihood."""
        state = self.state
        sds = [state.hyper.parameters[effect.sd].mean() for effect in state.effects]
        return np.log([1 - state.log_likelihood(state.eta), *sds])

    def _learn(self, seen: list[Force], rate: float) -> None:
        if np.isfinite([force.position for force in seen]).all():
            self.coordinates.learn(seen, self._mass.newton(self._turns[1]), rate, int(self._turns[1]))
            self._mass.learn(seen, rate)


def _squares(values: Singles) -> float:
    return float(np.square(values, dtype=float).sum())
