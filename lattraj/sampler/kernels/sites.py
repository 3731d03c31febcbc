"""The site effect zeta (stick, site), given omega and given the logistic noise. See cells.py for the axes."""

import math

import numpy as np

from lattraj.sampler.kernels.cells import Visits
from lattraj.sampler.kernels.random import Stream, fill_normal, fill_uniform, truncated_normal
from lattraj.sampler.kernels.simd import Floats, exp, kernel, log, summing_kernel


@kernel
def draw_given_omega(
    stream: Stream, visits: Visits, sign: Floats, omega: Floats, sd: Floats, zeta: Floats, eta: Floats
) -> None:
    """Redraw zeta from its Gaussian conditional, and move eta with it."""
    n_sites = zeta.shape[1]
    weight, pull, noise = np.empty(n_sites), np.empty(n_sites), np.empty(n_sites)
    for k in range(len(zeta)):
        precision = 1.0 / sd[k] ** 2
        for i in range(n_sites):
            weight[i], pull[i] = precision, -precision * zeta[k, i]
        for v in range(len(visits)):
            cell, site = np.uint64(visits[v, 0]), np.uint64(visits[v, 1])
            for s in range(np.uint64(visits[v, 2])):
                weight[site + s] += omega[k, cell + s]
                pull[site + s] += 0.5 * sign[k, cell + s] - omega[k, cell + s] * eta[k, cell + s]
        fill_normal(stream, noise)
        for i in range(n_sites):
            noise[i] = (pull[i] + math.sqrt(weight[i]) * noise[i]) / weight[i]
            zeta[k, i] += noise[i]
        for v in range(len(visits)):
            cell, site = np.uint64(visits[v, 0]), np.uint64(visits[v, 1])
            for s in range(np.uint64(visits[v, 2])):
                eta[k, cell + s] += noise[site + s]


@kernel
def draw_thresholds(stream: Stream, sign: Floats, eta: Floats) -> Floats:
    """The logistic variable that eta exceeds where a stick breaks and falls short of where it does not.

    Given the outcome, with margin m = sign · eta and a uniform u, it lies log((1 + exp(m) (1 - u)) / u) from eta.
    """
    out = np.empty(eta.shape)
    for k in range(len(eta)):
        row = out[k]
        fill_uniform(stream, row)
        for i in range(row.size):
            margin, u = sign[k, i] * eta[k, i], row[i]
            small = exp(-abs(margin))
            odds = small + (1.0 - u) if margin > 0 else 1.0 + small * (1.0 - u)
            row[i] = eta[k, i] - sign[k, i] * ((margin if margin > 0 else 0.0) + log(odds / u))
    return out


@kernel
def site_room(visits: Visits, sign: Floats, threshold: Floats, eta: Floats, factor: float) -> tuple[Floats, Floats]:
    """How far (stick, site) factor · eta can move down and up at all of a site's visits and cross no threshold."""
    shape = len(eta), visits[-1, 1] + visits[-1, 2]
    lower, upper = np.full(shape, -np.inf), np.full(shape, np.inf)
    for k in range(len(eta)):
        for v in range(len(visits)):
            cell, site = np.uint64(visits[v, 0]), np.uint64(visits[v, 1])
            for s in range(np.uint64(visits[v, 2])):
                side, low, high = sign[k, cell + s], lower[k, site + s], upper[k, site + s]
                gap = threshold[k, cell + s] - factor * eta[k, cell + s]
                lower[k, site + s] = gap if (side > 0) & (gap > low) else low
                upper[k, site + s] = gap if (side < 0) & (gap < high) else high
    return lower, upper


@summing_kernel
def carry(
    zeta: Floats, sd: Floats, factor: Floats, lower: Floats, upper: Floats, new_lower: Floats, new_upper: Floats
) -> float:
    """Multiply zeta and its sd by a factor (stick), and shift zeta to its old place in its new room.

    Between two bounds that is the same share of the way, and beside one it is the same distance in units of the sd.
    Returns the log ratio of its prior, with the Jacobian: minus infinity if a site has no room left.
    """
    shift, total = np.empty(zeta.shape[1]), 0.0
    for k in range(len(zeta)):
        squares = 0.0
        for i in range(zeta.shape[1]):
            below = new_lower[k, i] - factor[k] * lower[k, i] if lower[k, i] > -np.inf else 0.0
            above = new_upper[k, i] - factor[k] * upper[k, i] if upper[k, i] < np.inf else 0.0
            shift[i] = below + above
        for i in range(zeta.shape[1]):
            if upper[k, i] - lower[k, i] < np.inf:
                stretch = (new_upper[k, i] - new_lower[k, i]) / (upper[k, i] - lower[k, i])
                if not stretch > 0:
                    return -np.inf
                shift[i] = new_lower[k, i] - stretch * lower[k, i]
                total += math.log(stretch / factor[k])
        for i in range(zeta.shape[1]):
            squares += shift[i] * (2.0 * factor[k] * zeta[k, i] + shift[i])
        total -= 0.5 * squares / (factor[k] * sd[k]) ** 2
    return total


@kernel
def draw_shift(stream: Stream, zeta: Floats, sd: Floats, lower: Floats, upper: Floats) -> Floats:
    """The shift to a draw of zeta from N(0, sd²) within its room. Most are wide, so a free draw is tried first."""
    out = np.empty(zeta.shape)
    for k in range(len(out)):
        fill_normal(stream, out[k])
        for i in range(out.shape[1]):
            x, old = sd[k] * out[k, i] - zeta[k, i], zeta[k, i]
            if not (lower[k, i] < x) & (x < upper[k, i]):
                x = sd[k] * truncated_normal(stream, (old + lower[k, i]) / sd[k], (old + upper[k, i]) / sd[k]) - old
            out[k, i] = x
    return out
