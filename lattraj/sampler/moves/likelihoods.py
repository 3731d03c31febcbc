"""The likelihood along a Hamiltonian trajectory: as it stands, or with zeta out of the way.

`log_density` is exact. `slopes` only guides the trajectory, and works in single precision.
"""

from typing import Any

import numpy as np
from scipy.special import expit, exprel, log_expit, log_ndtr

from lattraj.kernels.compiling import Floats, Singles
from lattraj.sampler.kernels import forces
from lattraj.sampler.moves.gibbs import redraw_zeta
from lattraj.sampler.view.observations import Observations, log_expit_sum
from lattraj.sampler.view.state import State

LARGE_ZETA = 4.0
"""From about this sigma_zeta on, it pays to take zeta out of the way."""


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
    normal probability. With both sides, the likelihood is close to expit(zeta - low) · expit(high - zeta), where low
    and high are smooth versions of the least and the greatest zeta that suit the site. That is the density of a uniform
    on (low, high) plus a logistic variable, and zeta keeps its quantile F in it. With h = (high - low) / 2,

        zeta = low + h + log(sinh(F h) / sinh((1 - F) h)),    d zeta / d F = e^h h / sinh(h) / those two expits.
    """

    def __init__(self, state: State) -> None:
        assert state.site is not None
        self.state, self.sign, self._site, seen = state, state.sign, state.site, state.observations
        self.effects = [effect for effect in state.effects if effect is not state.site]
        both = seen.two_sided()
        self._one, self._two = seen.subset(~both), seen.subset(both)
        self._side = self._one.sign[self._one.bounds[:-1]]
        self._one_sided, self._two_sided = self._packed(self._one, self._side), self._packed(self._two, self._two.sign)

    def enter(self, rng: np.random.Generator) -> Floats:
        state = self.state
        rest = state.eta - state.share(self._site)
        low, high = self._bounds(rest)
        width, x = np.maximum(abs(high - low), 1e-8), self._site.value.take(self._two.site) - (low + high) / 2
        below, above = (np.logaddexp(0, width + np.log(-np.expm1(-width)) + log_expit(y - width / 2)) for y in (x, -x))
        self._threshold, self._logit = self._one.thresholds(rng, state.eta), np.log(below / above)
        self._singles = self._threshold.astype(np.float32), self._logit.astype(np.float32)
        return rest

    def log_density(self, rest: Floats) -> float:
        one, two, sd = self._one, self._two, self.state.hyper.parameters[self._site.sd]
        least = one.reduce(np.minimum, one.sign * (rest.take(one.cell) - self._threshold))
        low, high = self._bounds(rest)
        zeta, half = self._zeta(low, high), (high - low) / 2
        log_jacobian = half - _log_sinhc(half) - log_expit(zeta - low) - log_expit(high - zeta)
        total = (log_jacobian - np.log(sd[two.stick]) - (zeta / sd[two.stick]) ** 2 / 2).sum()
        total += log_expit_sum(two.sign * (rest.take(two.cell) + np.repeat(zeta, two.sizes)))
        return total + log_ndtr(least / sd[one.stick]).sum()

    def slopes(self, rest: Singles, parameters: Floats, slope: Singles, by_parameter: Floats) -> None:
        slope.fill(0.0)
        common = parameters[self._site.sd], rest.ravel(), slope.ravel()
        by_parameter[self._site.sd] += forces.one_sided(*self._one_sided, self._singles[0], *common)
        by_parameter[self._site.sd] += forces.two_sided(*self._two_sided, self._singles[1], *common)

    def leave(self, rng: np.random.Generator, rest: Floats) -> None:
        self._site.value = self._site.value.copy()
        self._site.value.ravel()[self._two.site] = self._zeta(*self._bounds(rest))
        redraw_zeta(self.state, rng, self._one, self._threshold, rest)

    def _bounds(self, rest: Floats) -> tuple[Floats, Floats]:
        """low and high, of each two-sided group."""
        two = self._two
        needed = -two.sign * rest.take(two.cell)
        low, high = (side * two.reduce(np.logaddexp, np.where(two.sign == side, needed, -np.inf)) for side in (1, -1))
        return low, high

    def _zeta(self, low: Floats, high: Floats) -> Floats:
        half, logit = (high - low) / 2, self._logit
        return low + half + logit + _log_sinhc(expit(logit) * half) - _log_sinhc(expit(-logit) * half)

    def _packed(self, seen: Observations, sign: Floats) -> tuple[Any, ...]:
        sticks = np.searchsorted(seen.stick, np.arange(self.state.n_sticks + 1))
        return sticks, seen.bounds.astype(np.uint32), seen.cell.astype(np.uint32), sign.astype(np.float32)


def _log_sinhc(x: Floats) -> Floats:
    """log(sinh(x) / x)"""
    return abs(x) + np.log(exprel(-2 * abs(x)))
