"""State probabilities averaged over Gaussian noise in eta, by quadrature."""

from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import eigh_tridiagonal
from scipy.special import ndtr, ndtri

from lattraj.model.sticks import from_breaks

Floats = NDArray[np.float64]
Shifts = list[tuple[float, Floats]]

_NODES = 8
_POINTS = 2048
"""Quasi-random points, shared out among the draws, for the part of the noise that ties the sticks together."""


@cache
def _logistic_mixture() -> tuple[Floats, Floats]:
    """Weights and variances of a normal mixture that equals the logistic distribution to about 1e-7.

    A logistic variable is N(0, (2 K)²) with K from the Kolmogorov distribution. This is the Gauss rule in log K.
    """
    from scipy.stats import kstwobign

    x = np.linspace(np.log(0.15), np.log(6.0), 2000)
    weight = kstwobign.pdf(np.exp(x)) * np.exp(x)
    weight /= weight.sum()
    previous, current = np.zeros_like(x), np.ones_like(x)
    centres, norms = [], [0.0]
    for _ in range(_NODES):
        centres.append(weight @ (x * current**2))
        following = (x - centres[-1]) * current - norms[-1] * previous
        norms.append(np.sqrt(weight @ following**2))
        previous, current = current, following / norms[-1]
    nodes, vectors = eigh_tridiagonal(centres, norms[1:-1])
    return vectors[0] ** 2, 4 * np.exp(2 * nodes)


def _lower_tail(mean: Floats, variance: Floats) -> Floats:
    """E[expit(x)] for x ~ N(-|mean|, variance), which keeps its relative precision where 1 - p would not."""
    total, below = np.zeros(mean.shape), -np.abs(mean)
    for weight, spread in zip(*_logistic_mixture(), strict=True):
        total += weight * ndtr(below / np.sqrt(variance + spread))
    return total


def expected_probabilities(mean: Floats, variance: Floats, shifts: Shifts | None = None) -> Floats:
    """Mean probabilities (draw, state, place) for independent eta ~ N(mean, variance) (draw, stick, place).

    With ``shifts``, each stick's eta is a weighted mixture of shifted copies.
    """
    breaks, holds = np.zeros(mean.shape), np.zeros(mean.shape)
    for weight, shift in shifts or [(1.0, np.zeros(1))]:
        centre = mean + shift
        tail = _lower_tail(centre, variance)
        breaks += weight * np.where(centre > 0, 1 - tail, tail)
        holds += weight * np.where(centre > 0, tail, 1 - tail)
    return from_breaks(breaks, holds, axis=1)


def correlated_probabilities(
    mean: Floats, variance: Floats, covariance: Floats, years: Floats, shifts: Shifts | None = None
) -> Floats:
    """The same with further noise N(0, years · covariance), for years (place) and covariance (draw, stick, stick).

    The largest multiple of the diagonal that leaves a covariance behind joins the independent noise. The rest is
    averaged over fixed quasi-random points, the same for every place.
    """
    n_draws, n_sticks, _ = mean.shape
    diagonal = np.einsum("dkk->dk", covariance)
    if not (covariance * (1 - np.eye(n_sticks))).any():
        return expected_probabilities(mean, variance + diagonal[..., None] * years, shifts)
    from scipy.stats import qmc

    sd = np.sqrt(np.maximum(diagonal, np.finfo(float).tiny))
    values, vectors = np.linalg.eigh(covariance / sd[:, :, None] / sd[:, None, :])
    values = np.maximum(values, 0)
    variance = variance + (values[:, :1] * diagonal)[..., None] * years
    root = sd[:, :, None] * vectors * np.sqrt(values - values[:, :1])[:, None, :]
    pairs = max(2, _POINTS // 2 // n_draws)
    points = ndtri(qmc.Halton(n_sticks, rng=0).random(n_draws * pairs)).reshape(n_draws, pairs, n_sticks)
    total = np.zeros((n_draws, n_sticks + 1, mean.shape[2]))
    for point in points.swapaxes(0, 1):
        noise = (root @ point[..., None]) * np.sqrt(years)
        for centre in (mean + noise, mean - noise):
            total += expected_probabilities(centre, variance, shifts)
    return total / (2 * pairs)


def covariance_root(covariance: Floats) -> Floats:
    """L with L L' = covariance (..., stick, stick), also where that is singular."""
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(np.maximum(values, 0))[..., None, :]
