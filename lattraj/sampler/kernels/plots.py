"""The plot-level view of one stick: a noisy reading of a level at each visit.

    reading[v] = design[v] · d + u[plot] + (plot-level changes up to v) + N(0, 1 / weight[v]),   u ~ N(0, spread[plot])

d is a change in the coefficients. A *row* is the difference between the readings at a ``visit`` and at the one
``before`` it that has any weight. A plot's first row has no ``previous`` one, and is taken given the first visit's
reading. Rows are then free of u, and their noise is tridiagonal.
"""

import math

import numpy as np

from lattraj.sampler.kernels.cells import Visits
from lattraj.sampler.kernels.lapack import eliminate
from lattraj.sampler.kernels.simd import Floats, kernel
from lattraj.study.index import Ints


@kernel
def difference(
    visit: Ints,
    before: Ints,
    previous: Ints,
    plot: Ints,
    weight: Floats,
    reading: Floats,
    design: Floats,
    spread: Floats,
) -> tuple[Floats, Floats, Floats]:
    """Each row's noise variance, its covariance with the previous row, and its (design, reading) as columns."""
    n, p = len(visit), design.shape[1]
    diagonal, coupling, columns = np.empty(n), np.empty(n), np.empty((n, p + 1))
    for i in range(n):
        v, u = visit[i], before[i]
        earlier = 1.0 / weight[u] if previous[i] >= 0 else spread[plot[i]] / (1.0 + spread[plot[i]] * weight[u])
        share = earlier * weight[u]
        diagonal[i], coupling[i] = 1.0 / weight[v] + earlier, -earlier
        for c in range(p):
            columns[i, c] = design[v, c] - share * design[u, c]
        columns[i, p] = reading[v] - share * reading[u]
    return diagonal, coupling, columns


@kernel
def first_visits(first: Ints, weight: Floats, reading: Floats, design: Floats, spread: Floats) -> tuple[float, Floats]:
    """For the first visits' readings: their log variances (less a constant), and the weighted products of columns."""
    p = design.shape[1]
    log_det, columns = 0.0, np.empty((len(first), p + 1))
    for i, v in enumerate(first):
        inflation = 1.0 + spread[i] * weight[v]
        log_det += math.log(inflation)
        root = math.sqrt(weight[v] / inflation)
        for c in range(p):
            columns[i, c] = root * design[v, c]
        columns[i, p] = root * reading[v]
    return log_det, columns.T @ columns


@kernel
def coefficient_posterior(
    precision: Floats, slope: Floats, products: Floats, where: Ints
) -> tuple[Floats, Floats, float]:
    """The Gaussian posterior of a change d in the coefficients at the flat positions ``where`` (stick, column).

    precision, slope: of the log prior at the current coefficients. products (stick, column + 1, column + 1).
    Returns the upper Cholesky factor R of d's precision, R times its mean, and the log of its integral.
    """
    n_sticks, p = where.shape
    n, flat = where.size, where.ravel()
    joint = np.zeros((n + 1, n + 1))
    for a in range(n):
        joint[a, n] = slope[flat[a]]
        for b in range(a, n):
            joint[a, b] = precision[flat[a], flat[b]]
    for k in range(n_sticks):
        for a in range(p):
            joint[k * p + a, n] += products[k, a, p]
            for b in range(a, p):
                joint[k * p + a, k * p + b] += products[k, a, b]
    integral = 0.0
    if n and not eliminate(joint, n):
        integral = np.nan
    for a in range(n):
        integral -= math.log(joint[a, a])
    return joint[:n, :n].copy(), joint[:n, n].copy(), integral - 0.5 * joint[n, n]


@kernel
def back_substitute(root: Floats, x: Floats) -> Floats:
    """R⁻¹ x for an upper triangular R."""
    out = x.copy()
    for a in range(len(x) - 1, -1, -1):
        for b in range(a + 1, len(x)):
            out[a] -= root[a, b] * out[b]
        out[a] /= root[a, a]
    return out


@kernel
def smooth_sticks(
    visits: Visits, years: Floats, weight: Floats, reading: Floats, spread: Floats, covariance: Floats
) -> tuple[float, Floats]:
    """A Kalman filter and disturbance smoother (Durbin and Koopman 2012) across the sticks, plot by plot.

    Changes over years[v] are N(0, years · covariance); weight and reading are (stick, visit), spread (stick, visit).
    Returns the log likelihood less a constant, and r (stick, visit): the mean of the change into visit v is
    years · covariance r, and that of u is spread · r at a first visit.
    """
    n_sticks, n_visits = weight.shape
    mean, state = np.zeros(n_sticks), np.zeros((n_sticks, n_sticks))
    gains, scores, total = np.zeros((n_visits, n_sticks, n_sticks)), np.zeros((n_visits, n_sticks)), 0.0
    for v in range(n_visits):
        for a in range(n_sticks):
            if visits[v, 3] == 0:
                mean[a], state[a], state[a, a] = 0.0, 0.0, spread[a, v]
            else:
                for b in range(n_sticks):
                    state[a, b] += years[v] * covariance[a, b]
        for k in range(n_sticks):
            inflation = 1.0 + weight[k, v] * state[k, k]
            precision, surprise, gain = weight[k, v] / inflation, reading[k, v] - mean[k], gains[v, k]
            total -= 0.5 * (math.log(inflation) + precision * surprise * surprise)
            scores[v, k] = precision * surprise
            gain[:] = state[k]
            for a in range(n_sticks):
                mean[a] += gain[a] * scores[v, k]
                for b in range(n_sticks):
                    state[a, b] -= precision * gain[a] * gain[b]
            gain *= precision
    out, r = np.empty((n_sticks, n_visits)), np.zeros(n_sticks)
    for v in range(n_visits - 1, -1, -1):
        for k in range(n_sticks - 1, -1, -1):
            explained = 0.0
            for a in range(n_sticks):
                explained += gains[v, k, a] * r[a]
            r[k] += scores[v, k] - explained
        out[:, v] = r
        if visits[v, 3] == 0:
            r[:] = 0.0
    return total, out
