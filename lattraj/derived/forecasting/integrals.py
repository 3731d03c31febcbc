"""State probabilities averaged over Gaussian noise in eta, by quadrature."""

from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import eigh_tridiagonal
from scipy.special import ndtr, ndtri

from lattraj.model.continuation.interface import Normal
from lattraj.model.sticks import from_breaks

Floats = NDArray[np.float64]
Shifts = list[tuple[float, Floats]]

_NODES, _FEW_NODES, _WIDE = 8, 2, 50
"""Where every variance is wider than the last, the shape of the logistic hardly counts, and two nodes give 1e-4."""
_POINTS = 2048
"""Quasi-random points, shared out among the draws, for the part of the noise that ties the sticks together."""


@cache
def logistic_mixture(size: int) -> tuple[Floats, Floats]:
    """Weights and variances of a normal mixture that equals the logistic distribution to about 1e-7 with 8 nodes.

    A logistic variable is N(0, (2 K)²) with K from the Kolmogorov distribution. This is the Gauss rule in log K.
    """
    from scipy.stats import kstwobign

    x = np.linspace(np.log(0.15), np.log(6.0), 2000)
    weight = kstwobign.pdf(np.exp(x)) * np.exp(x)
    weight /= weight.sum()
    previous, current = np.zeros_like(x), np.ones_like(x)
    centres, norms = [], [0.0]
    for _ in range(size):
        centres.append(weight @ (x * current**2))
        following = (x - centres[-1]) * current - norms[-1] * previous
        norms.append(np.sqrt(weight @ following**2))
        previous, current = current, following / norms[-1]
    nodes, vectors = eigh_tridiagonal(centres, norms[1:-1])
    return vectors[0] ** 2, 4 * np.exp(2 * nodes)


def _lower_tail(mean: Floats, variance: Floats, nodes: int) -> Floats:
    """E[expit(x)] for x ~ N(-|mean|, variance), which keeps its relative precision where 1 - p would not."""
    total, below = np.zeros(mean.shape), -np.abs(mean)
    for weight, spread in zip(*logistic_mixture(nodes), strict=True):
        total += weight * ndtr(below / np.sqrt(variance + spread))
    return total


def expected_probabilities(mean: Floats, variance: Floats, shifts: Shifts | None = None) -> Floats:
    """Mean probabilities (draw, state, place) for independent eta ~ N(mean, variance) (draw, stick, place).

    With ``shifts``, each stick's eta is a weighted mixture of shifted copies.
    """
    breaks, holds = np.zeros(mean.shape), np.zeros(mean.shape)
    for weight, shift in shifts or [(1.0, np.zeros(1))]:
        centre = mean + shift
        tail = _lower_tail(centre, variance, _FEW_NODES if shifts and variance.min() > _WIDE else _NODES)
        breaks += weight * np.where(centre > 0, 1 - tail, tail)
        holds += weight * np.where(centre > 0, tail, 1 - tail)
    return from_breaks(breaks, holds, axis=1)


def mean_probabilities(eta: Normal, shifts: Shifts | None = None) -> Floats:
    """The same where factors tie the sticks together: they are averaged over fixed quasi-random points."""
    if not eta.factors:
        return expected_probabilities(eta.mean, eta.variance, shifts)
    from scipy.stats import qmc

    n_draws, n_sticks, n_places = eta.mean.shape
    pairs = max(2, _POINTS // 2 // n_draws)
    points = ndtri(qmc.Halton(n_sticks * len(eta.factors), rng=0).random(n_draws * pairs))
    total = np.zeros((n_draws, n_sticks + 1, n_places))
    for point in points.reshape(n_draws, pairs, -1, n_sticks, 1).transpose(1, 2, 0, 3, 4):
        noise = sum(scale * (root @ z) for (root, scale), z in zip(eta.factors, point, strict=True))
        for centre in (eta.mean + noise, eta.mean - noise):
            total += expected_probabilities(centre, eta.variance, shifts)
    return total / (2 * pairs)
