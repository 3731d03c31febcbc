"""Given the thresholds: Gibbs updates of one plot's path of levels at a time, for one stick.

``lower`` and ``upper`` (visit) say how far the level at each visit can move and cross no threshold. The kernels keep
them up to date, and add what each level has moved to ``moved`` (visit).
"""

import math

import numpy as np

from lattraj.sampler.kernels.cells import Visits
from lattraj.sampler.kernels.random import Stream, fill_normal, truncated_normal
from lattraj.sampler.kernels.simd import Floats, kernel, summing_kernel
from lattraj.study.index import Ints


@kernel
def visit_room(visits: Visits, sign: Floats, threshold: Floats, eta: Floats) -> tuple[Floats, Floats]:
    """lower and upper (stick, visit)."""
    lower, upper = np.full((len(eta), len(visits)), -np.inf), np.full((len(eta), len(visits)), np.inf)
    for k in range(len(eta)):
        for v in range(len(visits)):
            for cell in range(visits[v, 0], visits[v, 0] + visits[v, 2]):
                if sign[k, cell] > 0:
                    lower[k, v] = max(lower[k, v], threshold[k, cell] - eta[k, cell])
                elif sign[k, cell] < 0:
                    upper[k, v] = min(upper[k, v], threshold[k, cell] - eta[k, cell])
    return lower, upper


@kernel
def _update_path(
    stream: Stream,
    first: int,
    stop: int,
    residual: Floats,
    variance: Floats,
    lower: Floats,
    upper: Floats,
    moved: Floats,
) -> None:
    """The change into visit v is N(0, variance[v]) and stands at residual[v]. A first variance of 0 fixes the start.

    Each level moves alone, and then together with all later ones.
    """
    begin = first if variance[first] > 0 else first + 1
    for v in range(begin, stop - 1):
        precision = 1.0 / variance[v] + 1.0 / variance[v + 1]
        mean, sd = (residual[v + 1] / variance[v + 1] - residual[v] / variance[v]) / precision, 1 / math.sqrt(precision)
        step = mean + sd * truncated_normal(stream, (lower[v] - mean) / sd, (upper[v] - mean) / sd)
        residual[v] += step
        residual[v + 1] -= step
        lower[v] -= step
        upper[v] -= step
        moved[v] += step
    low, high = -np.inf, np.inf
    for v in range(stop - 1, begin - 1, -1):
        low, high, sd = max(low, lower[v]), min(high, upper[v]), math.sqrt(variance[v])
        step = sd * truncated_normal(stream, (low + residual[v]) / sd, (high + residual[v]) / sd) - residual[v]
        residual[v] += step
        low, high = low - step, high - step
        variance[v] = step  # Its variance has been used.
    total = 0.0
    for v in range(begin, stop):
        total += variance[v]
        lower[v] -= total
        upper[v] -= total
        moved[v] += total


@kernel
def update_independent(
    stream: Stream, bounds: Ints, residual: Floats, variance: Floats, lower: Floats, upper: Floats, moved: Floats
) -> None:
    """Changes that are independent between plots. Plot i has the visits bounds[i]:bounds[i + 1]. Uses variance up."""
    for i in range(len(bounds) - 1):
        _update_path(stream, bounds[i], bounds[i + 1], residual, variance, lower, upper, moved)


@summing_kernel
def update_field(
    stream: Stream,
    members: Ints,
    precision: Floats,
    field: Floats,
    period_variance: Floats,
    period: Ints,
    bounds: Ints,
    residual: Floats,
    variance: Floats,
    lower: Floats,
    upper: Floats,
    moved: Floats,
) -> None:
    """Changes that are sums of a field (tile, period, member), each plot given the others of its tile.

    In each period the field has the covariance period_variance · precision⁻¹ (tile, member, member). ``members``
    (tile, member) are plots, or -1. The visit v closes the period period[v]. residual and variance need only be filled
    at the first visits.
    """
    n_periods = field.shape[1]
    mean, noise = np.empty(n_periods), np.empty(n_periods)
    for tile in range(len(members)):
        for m, plot in enumerate(members[tile]):
            if plot < 0:
                continue
            row, values, first, stop = precision[tile, m], field[tile], bounds[plot], bounds[plot + 1]
            fill_normal(stream, noise)
            for t in range(n_periods):
                pull = 0.0
                for j in range(row.size):
                    pull += row[j] * values[t, j]
                mean[t] = values[t, m] - pull / row[m]
                noise[t] *= math.sqrt(period_variance[t] / row[m])
            for v in range(first + 1, stop):
                residual[v] = variance[v] = 0.0
                for t in range(period[v - 1] + 1, period[v] + 1):
                    residual[v] += values[t, m] - mean[t]
                    variance[v] += period_variance[t] / row[m]
            _update_path(stream, first, stop, residual, variance, lower, upper, moved)
            # Spread each new sum over its periods as a Brownian bridge.
            for v in range(first + 1, stop):
                missing, total = residual[v], 0.0
                for t in range(period[v - 1] + 1, period[v] + 1):
                    missing -= noise[t]
                    total += period_variance[t]
                for t in range(period[v - 1] + 1, period[v] + 1):
                    noise[t] += missing * period_variance[t] / total
            for t in range(n_periods):
                values[t, m] = mean[t] + noise[t]
