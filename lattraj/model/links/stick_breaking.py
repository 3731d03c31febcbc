"""Stick-breaking as a link. Its likelihood is a product over the sticks, which allows quadrature and a good filter."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import log_expit

from lattraj.model.links.base import POINTS, Filtered, Link, Shifts
from lattraj.model.links.quadrature import expected_probabilities
from lattraj.model.normal import Array, Normal
from lattraj.model.sticks import force, from_breaks, signs
from lattraj.study.impossible import forced_sticks


class StickBreaking(Link):
    """The default link: eta[k] is the log odds of state k among state k and the later ones.

    Examples
    --------
    >>> import lattraj as lt
    >>> lt.StickBreaking().components(["Forest", "Shrub", "Barren"])
    ['Forest', 'Shrub']
    """

    dim = "stick"
    reads_previous = False

    @property
    def description(self) -> str:
        return "a stick-breaking link over the states in that order (Linderman et al. 2015)"

    def log_probabilities(self, eta: Any, previous: Any) -> Any:
        import pytensor.tensor as pt

        zero = eta[:1].zeros_like()
        return pt.concatenate([-pt.softplus(-eta), zero]) - pt.concatenate([zero, pt.softplus(eta).cumsum(axis=0)])

    @staticmethod
    def even_means(n_states: int, sd: float, stay: float | None = None) -> Array:
        """Give the means of Gaussian priors on eta under which no state is favoured for its place in the order.

        Parameters
        ----------
        n_states, sd
            The number of states, and the sd of the priors.
        stay
            The expected chance of staying in the previous state. Without it, all states are as likely.

        Returns
        -------
        numpy.ndarray
            (stick, previous), or (stick, 1) without ``stay``.
        """
        chances = np.ones((n_states, 1))
        if stay is not None:
            chances = np.where(np.eye(n_states), stay, (1 - stay) / (n_states - 1))
        breaks = chances[:-1] / chances[::-1].cumsum(axis=0)[:0:-1]
        grid = np.linspace(-12, 12, 401) * max(sd, 1)
        return np.interp(breaks, expected_probabilities(grid[None, None], np.array(sd**2))[0, 0], grid)

    def axis_label(self, states: Sequence[str], component: int | None = None) -> str:
        if component is None:
            return "Log odds of the state against all later states"
        return (
            f"Log odds of {states[component]} against {'later states' if component < len(states) - 2 else states[-1]}"
        )

    def explanation(self, states: Sequence[str]) -> str:
        later = f" Those of {states[1]} weigh it against the states after it, given that a site is not {states[0]}."
        return (
            "Coefficients are conditional log odds. The model goes through the states in order, and asks of each "
            f"whether a site is in it or in a later one. A positive coefficient of {states[0]} favours it over all "
            f"others.{later * (len(states) > 2)} {states[-1]} is what remains, and has no coefficients. A state's "
            "cover also depends on the coefficients of the states before it, so read its gains and losses from the "
            "transitions."
        )

    def likelihood(self, eta: Any, previous: Array, allowed: Array) -> tuple[Any, Any]:
        from lattraj.model import distributions

        return distributions.StickBreaking, _possible(eta, previous, allowed).T

    def probabilities(self, eta: Array, previous: Array, allowed: Array) -> Array:
        with np.errstate(over="ignore", divide="ignore"):
            odds = np.exp(_possible(eta, previous, allowed))
            return from_breaks(1 / (1 + 1 / odds), 1 / (1 + odds), axis=-2)

    def mean_probabilities(self, eta: Normal, previous: Array, allowed: Array, shifts: Shifts | None = None) -> Array:
        mean = _possible(eta.mean, previous, allowed)
        total: Any = 0.0
        for number, noise in enumerate(eta.shifts(POINTS) if eta.factors else [0.0], 1):
            total += (expected_probabilities(mean + noise, eta.variance, shifts) - total) / number
        return total

    def slice_bounds(
        self, eta: Array, state: Array, previous: Array, allowed: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        sign = _free_signs(state, previous, allowed)
        logit = sign * eta
        level = log_expit(logit) - rng.standard_exponential(logit.shape)
        slack = logit - level + np.log(-np.expm1(level))
        return np.where(sign > 0, -slack, -np.inf), np.where(sign < 0, slack, np.inf)

    def filter_levels(
        self, states: Array, previous: Array, allowed: Array, moments: Array, points: Array, row: Array, picks: Array
    ) -> Filtered:
        from lattraj.model.links.filtering import filter_levels

        sign = _free_signs(states, previous[:-1], allowed).astype(np.int8, order="C")
        found = filter_levels(sign, moments, points, row, picks)
        forced = forced_sticks(allowed)[previous[-1]].T
        breaks = np.where(forced, forced > 0, found.breaks)
        holds = np.where(forced, forced < 0, found.holds)
        return Filtered(from_breaks(breaks, holds, axis=1), found.centre, found.variance)


def _possible(eta: Any, previous: Array, allowed: Array) -> Any:
    return eta if allowed.all() else force(eta, forced_sticks(allowed)[previous].mT)


def _free_signs(state: Array, previous: Array, allowed: Array) -> Array:
    """(..., stick, site): the `signs` of the sticks whose outcome was not forced."""
    forced = forced_sticks(allowed)[previous].mT
    return signs(state[..., None, :], np.arange(forced.shape[-2])[:, None]) * (forced == 0)
