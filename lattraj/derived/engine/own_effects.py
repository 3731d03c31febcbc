"""Integration over a site's own starting effect, given the rest of a posterior draw.

Where cover is persistent, a site changes only in the few draws that put its eta near zero, so a mean over a few hundred
draws is a noisy probability and its log is biased. The own effect u = zeta + ICAR has a full conditional in one
dimension, N(u; m, v) times the likelihood of the site's visits. Given a slice variable under each likelihood term that
is a truncated normal, which is averaged over in strata that are narrow at both ends.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri

from lattraj.derived.engine.fitted_model import FittedModel
from lattraj.model.links.base import Shifts
from lattraj.model.spatial.subplots import SubplotNoise
from lattraj.study.index import Ints

Floats = NDArray[np.float64]

_EDGES = np.array([0, 0.003, 0.015, 0.05, 0.17, 0.5, 0.83, 0.95, 0.985, 0.997, 1])


def own_shifts(model: FittedModel, sites: Ints, rng: np.random.Generator) -> Shifts | None:
    """Weighted shifts (draw, component, site) of the sites' whole trajectories, if the model and its link allow them.

    They leave the posterior of one site at a time unchanged, and are not a joint draw.
    """
    priors = {term: prior for term in model.terms if (prior := term.site_prior()) is not None}
    zeros = np.zeros((model.n_draws, model.n_components))
    index = model.study.index
    independent, icar = (sum((prior[n] for prior in priors.values()), zeros) for n in range(2))
    if not (independent > 0).all() or (bounds := _slice_bounds(model, sites, rng)) is None:
        return None
    values = np.sum([term.fitted(slice(None), index.site_first_cell) for term in priors], axis=0)
    centre, variance = SubplotNoise(index).full_conditionals(values, independent, icar, sites)
    sd = np.sqrt(variance)
    lower, upper = ((bound - centre) / sd for bound in bounds)
    # The normal distribution function is precise only in its lower tail, so mirror intervals above the centre.
    sign = np.where(lower > 0, -1, 1)
    lower, upper = np.minimum(sign * lower, sign * upper), np.maximum(sign * lower, sign * upper)
    below = ndtr(lower)
    mass = ndtr(upper) - below
    within = rng.random(centre.shape)
    shifts = []
    for edge, weight in zip(_EDGES[:-1], np.diff(_EDGES), strict=True):
        z = ndtri(below + (edge + weight * within) * mass).clip(-40, 40).clip(lower, upper)
        shifts.append((float(weight), centre + sign * sd * z))
    return shifts


def _slice_bounds(model: FittedModel, sites: Ints, rng: np.random.Generator) -> tuple[Floats, Floats] | None:
    """The shifts (draw, component, site) that keep each visit's likelihood above a uniform share of its value."""
    study = model.study
    index = model.study.index
    visits = index.site_visits[sites]
    lower, upper = (np.full((model.n_draws, model.n_components, len(sites)), end) for end in (-np.inf, np.inf))
    for rank in range(visits.max()):
        cell = index.rank_cell[rank, sites]
        state = np.where(rank < visits, study.cell_state[cell], -1)
        bounds = model.link.slice_bounds(
            model.eta_at(slice(None), cell), state, study.cell_previous[cell], study.allowed, rng
        )
        if bounds is None:
            return None
        lower, upper = np.maximum(lower, bounds[0]), np.minimum(upper, bounds[1])
    return lower, upper
