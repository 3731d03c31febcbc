"""The site effect zeta (stick, site), given omega and given the logistic noise. See cells.py for the axes."""

import math

import numpy as np

from lattraj.sampler.kernels.cells import Visits
from lattraj.sampler.kernels.random import Stream, fill_normal, fill_uniform, truncated_normal
from lattraj.sampler.kernels.simd import Floats, exp, kernel, log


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
def draw_bounds(stream: Stream, visits: Visits, sign: Floats, eta: Floats, zeta: Floats) -> tuple[Floats, Floats]:
    """Draw each observation's logistic noise, and return the range of zeta that keeps all of a site's observations.

    A stick breaks when eta exceeds a logistic variable. Given the outcome, with margin m = sign · eta and a uniform u,
    that variable lies at the distance log((1 + exp(m) (1 - u)) / u) from eta.
    """
    lower, upper = np.full(zeta.shape, -np.inf), np.full(zeta.shape, np.inf)
    slack = np.empty(eta.shape[1])
    for k in range(len(eta)):
        fill_uniform(stream, slack)
        for i in range(slack.size):
            margin, u = sign[k, i] * eta[k, i], slack[i]
            small = exp(-abs(margin))
            odds = small + (1.0 - u) if margin > 0 else 1.0 + small * (1.0 - u)
            slack[i] = (margin if margin > 0 else 0.0) + log(odds / u)
        for v in range(len(visits)):
            cell, site = np.uint64(visits[v, 0]), np.uint64(visits[v, 1])
            for s in range(np.uint64(visits[v, 2])):
                side, low, high = sign[k, cell + s], lower[k, site + s], upper[k, site + s]
                bound = zeta[k, site + s] - side * slack[cell + s]
                lower[k, site + s] = bound if (side > 0) & (bound > low) else low
                upper[k, site + s] = bound if (side < 0) & (bound < high) else high
    return lower, upper


@kernel
def draw_between(stream: Stream, lower: Floats, upper: Floats, sd: Floats) -> Floats:
    """N(0, sd²) between the bounds. Most bounds are wide, so an unbounded draw is tried first."""
    out = np.empty(lower.shape)
    for k in range(len(out)):
        fill_normal(stream, out[k])
        for i in range(out.shape[1]):
            x = sd[k] * out[k, i]
            if not (lower[k, i] < x) & (x < upper[k, i]):
                x = sd[k] * truncated_normal(stream, lower[k, i] / sd[k], upper[k, i] / sd[k])
            out[k, i] = x
    return out
