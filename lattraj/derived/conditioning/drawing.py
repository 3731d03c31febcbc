"""Random numbers that belong to a place, and the states drawn from them.

Each number is a hash of what it is for, so a place gets the same ones in whichever chunk or process it is met.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from lattraj.kernels.compiling import inline, kernel
from lattraj.model.spatial.plot_correlation import Floats
from lattraj.sampler.kernels.special import inverse_tail

Array = NDArray[Any]
Keys = NDArray[np.uint64]

_WAVES = 32
_FREEDOM = {"exponential": 1, "matern32": 3, "matern52": 5}
"""A Matérn kernel's spectrum is Student's t, with twice its smoothness as the degrees of freedom."""


@inline
def _mixed(key: Any, other: Any) -> Any:
    """The output function of SplitMix64 (Steele, Lea and Flood 2014)."""
    x = np.uint64(key) + np.uint64(other) * np.uint64(0x9E3779B97F4A7C15)
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


@inline
def _uniform(key: Any, other: Any) -> float:
    return ((_mixed(key, other) >> np.uint64(12)) + 0.5) * 2.0**-52


@kernel
def combined(keys: Keys, others: Array) -> Keys:
    """(site): a hash of each key with a whole number."""
    result = np.empty_like(keys)
    for site in range(len(keys)):
        result[site] = _mixed(keys[site], others[site])
    return result


@kernel
def uniforms(streams: Keys, sites: Keys) -> Array:
    """(stream, site)"""
    result = np.empty((len(streams), len(sites)), np.float32)
    for stream in range(len(streams)):
        for site in range(len(sites)):
            result[stream, site] = _uniform(streams[stream], sites[site])
    return result


def stratified(rng: np.random.Generator, *shape: int) -> Floats:
    """Uniforms that form a Latin hypercube along the last axis."""
    strata = rng.permuted(np.broadcast_to(np.arange(shape[-1]), shape), axis=-1)
    return ((strata + rng.random(shape)) / shape[-1]).clip(1e-9, 1 - 1e-9)


def stratified_normals(rng: np.random.Generator, *shape: int) -> Floats:
    return ndtri(stratified(rng, *shape))


def unit_field(points: Floats, kernel_name: str, phi: float, rng: np.random.Generator) -> Array:
    """(place): a field with variance one and the kernel's correlation, as a sum of random plane waves."""
    freedom = _FREEDOM[kernel_name]
    frequency = rng.standard_normal((points.shape[1], _WAVES)) / np.sqrt(rng.chisquare(freedom, _WAVES) / freedom)
    phase = (points @ frequency / phi + rng.uniform(0, 2 * np.pi, _WAVES)).astype(np.float32)
    return np.cos(phase) @ (rng.standard_normal(_WAVES) * math.sqrt(2 / _WAVES)).astype(np.float32)


@kernel
def draw_survey(
    level: Array,
    doubt: Array,
    by_site: Array,
    by_row: Array,
    row: Array,
    forced: Array,
    previous: Array,
    streams: Keys,
    sites: Keys,
    position: Array,
    side: int,
    chances: Array,
    state: Array,
) -> None:
    """Move one path's levels on to the next survey, and draw its states.

    Parameters
    ----------
    level, doubt, by_site
        (stick, site): the levels, which are updated; any variance left in them; and a part of eta.
    by_row, row
        (5, stick, row): the rest of eta; the share of a level that is kept; its shared innovation; and the variances of
        those of the site and of its plot. ``row`` is each site's.
    forced, previous
        The study's forced sticks, and each site's previous state.
    streams, sites
        (2, stick + 1) keys for the sites' and the plots' numbers, and the key of each site.
    position, side
        (2, site) on a grid, whose squares of this side stand for plots.
    chances, state
        Receive the probabilities (state, site) and the drawn states.
    """
    sticks, shared, last = len(level), np.zeros(len(level)), np.uint64(0)
    for site in range(len(row)):
        at, left = row[site], 1.0
        plot = _mixed(_mixed(streams[1, sticks], position[0, site] // side), position[1, site] // side)
        if site == 0 or plot != last:
            for stick in range(sticks):
                shared[stick] = inverse_tail(_uniform(streams[1, stick], plot))
            last = plot
        uniform, state[site] = _uniform(streams[0, sticks], sites[site]), 0
        for stick in range(sticks):
            kept = by_row[1, stick, at]
            value = kept * level[stick, site] + by_row[2, stick, at] + math.sqrt(by_row[4, stick, at]) * shared[stick]
            own = kept * kept * doubt[stick, site] + by_row[3, stick, at]
            if own > 0:
                value += math.sqrt(own) * inverse_tail(_uniform(streams[0, stick], sites[site]))
            level[stick, site], doubt[stick, site] = value, 0
            odds = math.exp(min(value + by_row[0, stick, at] + by_site[stick, site], 80.0))
            if forced[previous[site], stick]:
                odds = 1e300 if forced[previous[site], stick] > 0 else 0.0
            holds = 1 / (1 + odds)
            chances[stick, site] = left * odds * holds
            left *= holds
            state[site] += uniform < left
        chances[sticks, site] = left
