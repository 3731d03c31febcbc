"""Integration over a site's own starting effect, given the rest of a posterior draw.

Where cover is persistent, a site changes only in the few draws that put its eta near zero, so a mean over a few hundred
draws is a noisy probability and its log is biased. The own effect u = zeta + ICAR has a full conditional in one
dimension, N(u; m, v) times the likelihood of the site's visits. Given a slice variable under each likelihood term that
is a truncated normal, which is averaged over in strata that are narrow at both ends.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.special import log_expit, ndtr, ndtri

from lattraj.derived.forecasting.effects import Effects
from lattraj.derived.forecasting.integrals import Shifts
from lattraj.model.continuation.subplot_noise import SubplotNoise
from lattraj.model.sticks import signs
from lattraj.study.index import Ints

Floats = NDArray[np.float64]

_EDGES = np.array([0, 0.003, 0.015, 0.05, 0.17, 0.5, 0.83, 0.95, 0.985, 0.997, 1])


def own_shifts(effects: Effects, sites: Ints, rng: np.random.Generator) -> Shifts | None:
    """Weighted shifts (draw, stick, site) of the sites' whole trajectories, or None without an independent effect.

    They leave the posterior of one site at a time unchanged, and are not a joint draw.
    """
    priors = {term: prior for term in effects.terms if (prior := term.site_prior()) is not None}
    zeros, index = np.zeros((effects.n_draws, effects.n_sticks)), effects.study.index
    independent, icar = (sum((prior[n] for prior in priors.values()), zeros) for n in range(2))
    if not (independent > 0).all():
        return None
    values = np.sum([term.fitted(slice(None), index.site_first_cell) for term in priors], axis=0)
    centre, variance = SubplotNoise(index).full_conditionals(values, independent, icar, sites)
    sd = np.sqrt(variance)
    lower, upper = ((bound - centre) / sd for bound in _slice_bounds(effects, sites, rng))
    # The normal distribution function is precise only in its lower tail, so mirror intervals above the centre.
    sign = np.where(lower > 0, -1, 1)
    lower, upper = np.minimum(sign * lower, sign * upper), np.maximum(sign * lower, sign * upper)
    below = ndtr(lower)
    mass, within = ndtr(upper) - below, rng.random(centre.shape)
    shifts = []
    for edge, weight in zip(_EDGES[:-1], np.diff(_EDGES), strict=True):
        z = ndtri(below + (edge + weight * within) * mass).clip(-40, 40).clip(lower, upper)
        shifts.append((float(weight), centre + sign * sd * z))
    return shifts


def _slice_bounds(effects: Effects, sites: Ints, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """The shifts (draw, stick, site) within which each visit's likelihood stays above a uniform share of its value."""
    study, index, sticks = effects.study, effects.study.index, np.arange(effects.n_sticks)[:, None]
    visits = index.site_visits[sites]
    lower, upper = (np.full((effects.n_draws, effects.n_sticks, len(sites)), end) for end in (-np.inf, np.inf))
    for rank in range(visits.max()):
        cell = index.rank_cell[rank, sites]
        state = np.where(rank < visits, study.cell_state[cell], -1)
        sign = signs(state, sticks) * (study.forced_sticks[study.cell_previous[cell]].T == 0)
        logit = sign * effects.eta[..., cell]
        level = log_expit(logit) - rng.standard_exponential(logit.shape)
        slack = logit - level + np.log(-np.expm1(level))
        lower = np.where(sign > 0, np.maximum(lower, -slack), lower)
        upper = np.where(sign < 0, np.minimum(upper, slack), upper)
    return lower, upper
