"""A Hamiltonian trajectory (Neal 2011) through the hyperparameters, the coefficients and all effects at once.

Forces may be rough: the path stays reversible and keeps volume, and the Metropolis test at its end uses the exact
density.
"""

import math

import numpy as np

from lattraj.kernels.compiling import Singles
from lattraj.sampler.kernels.leapfrog import leapfrog
from lattraj.sampler.moves.coordinates import Coordinates, Force
from lattraj.sampler.moves.likelihoods import Logistic, WithoutZeta
from lattraj.sampler.moves.mass import Mass
from lattraj.sampler.moves.move import Move
from lattraj.sampler.view.state import State

_LONGEST, _MOST_STEPS = 6.0, 100
"""A trajectory's mean length in time, in which a free standard normal goes round in 2 pi; and at most, in steps."""
_REFRESHMENT = 0.4
"""How often in unit time the coefficients get a new momentum on the way (Riou-Durand and Vogrinc 2022). Without it
they keep their energy, so their tails, and R-hat, settle three times more slowly than their means."""
_DIVERGENT = 100
"""A trajectory is given up at this many times the usual kinetic energy."""


class Hamiltonian(Move):
    """It uses the logistic likelihood itself, without omega."""

    name = "hamiltonian"
    leaves_stale = {"omega"}

    def __init__(self, state: State) -> None:
        super().__init__(state)
        self.coordinates = Coordinates(state)
        self._likelihood = Logistic(state)
        self.mass = Mass(self.coordinates)
        self.step_size = self.learnt["step size"] = np.full(1, 0.05)
        self.without_zeta = self.learnt["without zeta"] = np.zeros(1)
        self.learnt |= self.coordinates.learnt | self.mass.learnt

    @property
    def steps(self) -> float:
        """In a trajectory, on average."""
        return min(_MOST_STEPS, _LONGEST / self.step_size[0])

    def likelihood(self) -> Logistic:
        """In the form that warm-up chose."""
        kind = WithoutZeta if self.without_zeta[0] else Logistic
        if not self._likelihood.suits(kind):
            self._likelihood = kind(self.state)
        return self._likelihood

    def __call__(self, rng: np.random.Generator) -> None:
        self.trajectory(rng, self.steps)

    def trajectory(
        self, rng: np.random.Generator, usual_steps: float, furthest: float = math.inf, seen: list[Force] | None = None
    ) -> float:
        """Propose one, and return its chance of acceptance.

        It fails if it moves a hyperparameter beyond ``furthest``. Every third force is added to ``seen``.
        """
        hyper = self.state.hyper
        coordinates = self.coordinates
        likelihood = self.likelihood()
        mass = self.mass
        position, z, log_density = coordinates.enter(rng, likelihood)
        force = coordinates.force(position, z)
        mass.factor()
        momentum = mass.momentum(rng)
        filters = [mass.filter(effect) for effect in likelihood.effects]
        velocities = [rng.standard_normal(own.shape, dtype=np.float32) for own in z]

        def energy() -> float:
            return mass.energy(momentum) + sum(map(_squares, z + velocities)) / 2

        def push(force: Force, kick: float, size: float) -> None:
            momentum[:] += kick * force.position
            for weights, own, velocity, pull in zip(filters, z, velocities, force.z, strict=True):
                leapfrog(*weights, own, velocity, pull, kick, size)

        size = self.step_size[0] * math.exp(rng.uniform(-0.6, 0.3))
        gain = energy() - log_density
        start = hyper.position
        values = [term.value for term in hyper.terms]
        try:
            for step in range(math.ceil(usual_steps * rng.uniform(0.2, 1.8))):
                if seen is not None and step % 3 == 0:
                    seen.append(force)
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
            push(force, size / 2, 0.0)
            # What no observation reads has stood still. It changes places with its velocity, which keeps the energy.
            ends = [np.where(e.unread, v, own) for e, v, own in zip(likelihood.effects, velocities, z, strict=True)]
            rest, log_density = coordinates.move_to(position, ends)
            gain += log_density - energy()
            if abs(hyper.position - start).max(initial=0) > furthest:
                raise FloatingPointError
        except (ArithmeticError, np.linalg.LinAlgError):
            gain = math.nan  # The path diverged or left the support, and so would the reverse path.
        accepted, chance = self.decide(rng, gain)
        if accepted:
            likelihood.leave(rng, rest)
        else:
            hyper.move_to(start)
            for term, value in zip(hyper.terms, values, strict=True):
                term.value = value
        return chance


def _squares(values: Singles) -> float:
    return float(np.square(values, dtype=float).sum())
