"""The distribution of eta in one year, which is Gaussian given a posterior draw and the earlier states."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from lattraj.derived.forecasting.effects import Effects
from lattraj.model.continuation.interface import Normal
from lattraj.model.continuation.targets import Targets
from lattraj.model.sticks import force, state_probabilities
from lattraj.study.index import Ints

CHUNK_VALUES = 2_000_000
"""The most values (draw, stick, site) to hold at once."""


def site_moments(effects: Effects, at: Targets, wanted: Ints) -> Iterator[tuple[Ints, Normal]]:
    """eta in the targets' one year, for chunks of the ``wanted`` sites."""
    for sites in chunks(wanted, effects.n_draws * effects.n_sticks):
        zeros = np.zeros((effects.n_draws, effects.n_sticks, len(sites)))
        eta = Normal(zeros + effects.remainder(at, slice(None), sites)[:, :, 0], zeros)
        eta = sum((term.moments(at, sites) for term in effects.asked(at)), eta)
        yield sites, replace(eta, mean=force(eta.mean, effects.study.forced_sticks[at.history.previous[sites]].T))


def draw_probabilities(eta: Normal, rng: np.random.Generator) -> NDArray[np.float64]:
    """The probabilities (draw, site, state) at one draw of the noise for each posterior draw."""
    drawn = eta.mean + np.sqrt(eta.variance) * rng.standard_normal(eta.mean.shape)
    for root, scale in eta.factors:
        drawn += scale * (root @ rng.standard_normal(drawn.shape))
    return state_probabilities(drawn.swapaxes(1, 2))


def chunks(places: Ints, values_each: int) -> list[Ints]:
    size = max(CHUNK_VALUES // values_each, 1)
    return [places[first : first + size] for first in range(0, len(places), size)]
