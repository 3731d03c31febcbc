"""The likelihood along a Hamiltonian trajectory: as it stands, or with zeta out of the way.

`log_density` is exact. `slopes` only guides the trajectory, and works in single precision.
"""

from typing import Any

import numpy as np
from scipy.special import log_ndtr

from lattraj.kernels.compiling import Floats, Singles
from lattraj.sampler.kernels import forces
from lattraj.sampler.moves.gibbs import redraw_zeta
from lattraj.sampler.observations import Observations, log_expit_sum
from lattraj.sampler.state import State


class Logistic:
    """``effects`` are those that the trajectory moves, and ``rest`` is eta with them alone."""

    def __init__(self, state: State) -> None:
        self.state, self.sign, self.effects = state, state.sign, state.effects
        self._sign = state.sign.astype(np.float32).ravel()

    def enter(self, rng: np.random.Generator) -> Floats:
        """Prepare a trajectory from the current state, and return its rest."""
        return self.state.eta

    def log_density(self, rest: Floats) -> float:
        return self.state.log_likelihood(rest)

    def slopes(self, rest: Singles, parameters: Floats, slope: Singles, by_parameter: Floats) -> None:
        forces.logistic(self._sign, rest.ravel(), slope.ravel())

    def leave(self, rng: np.random.Generator, rest: Floats) -> None:
        """Complete the state at the end of an accepted trajectory."""
        self.state.eta = rest


class WithoutZeta(Logistic):
    """Where sigma_zeta is large, the few sites near a threshold would force tiny steps.

    A site whose observations of a stick all fall on one side is given its thresholds, and zeta is integrated out to a
    normal probability. With both sides the likelihood is a bump in zeta, between smooth versions of the least and the
    greatest zeta that suit the site. There zeta = centre + spread · position moves with the bump, at a fixed position.
    """

    def __init__(self, state: State) -> None:
        assert state.site is not None
        self.state, self.sign, self._site, seen = state, state.sign, state.site, state.observations
        self.effects = [effect for effect in state.effects if effect is not state.site]
        both = abs(seen.reduce(np.add, seen.sign)) < seen.sizes
        self._one, self._two = seen.subset(~both), seen.subset(both)
        self._side = self._one.sign[self._one.bounds[:-1]]
        self._one_sided, self._two_sided = self._packed(self._one, self._side), self._packed(self._two, self._two.sign)

    def enter(self, rng: np.random.Generator) -> Floats:
        state = self.state
        rest = state.eta - state.share(self._site)
        centre, spread = self._bumps(rest)
        self._threshold = self._one.thresholds(rng, state.eta)
        self._position = (self._site.value.take(self._two.site) - centre) / spread
        self._singles = self._threshold.astype(np.float32), self._position.astype(np.float32)
        return rest

    def log_density(self, rest: Floats) -> float:
        one, two, sd = self._one, self._two, self.state.hyper.parameters[self._site.sd]
        least = one.reduce(np.minimum, one.sign * (rest.take(one.cell) - self._threshold))
        centre, spread = self._bumps(rest)
        zeta = centre + spread * self._position
        total = (
            log_ndtr(least / sd[one.stick]).sum()
            + (np.log(spread / sd[two.stick]) - (zeta / sd[two.stick]) ** 2 / 2).sum()
        )
        return total + log_expit_sum(two.sign * (rest.take(two.cell) + np.repeat(zeta, two.sizes)))

    def slopes(self, rest: Singles, parameters: Floats, slope: Singles, by_parameter: Floats) -> None:
        slope.fill(0.0)
        common = parameters[self._site.sd], rest.ravel(), slope.ravel()
        by_parameter[self._site.sd] += forces.one_sided(*self._one_sided, self._singles[0], *common)
        by_parameter[self._site.sd] += forces.two_sided(*self._two_sided, self._singles[1], *common)

    def leave(self, rng: np.random.Generator, rest: Floats) -> None:
        centre, spread = self._bumps(rest)
        self._site.value = self._site.value.copy()
        self._site.value.ravel()[self._two.site] = centre + spread * self._position
        redraw_zeta(self.state, rng, self._one, self._threshold, rest)

    def _bumps(self, rest: Floats) -> tuple[Floats, Floats]:
        """The centre and spread of each two-sided group."""
        two = self._two
        needed = -two.sign * rest.take(two.cell)
        low, high = (side * two.reduce(np.logaddexp, np.where(two.sign == side, needed, -np.inf)) for side in (1, -1))
        return (low + high) / 2, np.sqrt(np.pi**2 / 3 + (high - low) ** 2 / 12)

    def _packed(self, seen: Observations, sign: Floats) -> tuple[Any, ...]:
        sticks = np.searchsorted(seen.stick, np.arange(self.state.n_sticks + 1))
        return sticks, seen.bounds.astype(np.uint32), seen.cell.astype(np.uint32), sign.astype(np.float32)
