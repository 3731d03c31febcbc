"""Filters along each site's visits, which integrate zeta out of the evidence on a subplot effect.

The effect's ``increment`` (stick, cell) enters a site's eta at one visit and stays. Given omega, the level x = zeta +
the increments so far has the log likelihood shift · x - omega · x² / 2 at each cell. See cells.py for the axes.
"""

import numpy as np

from lattraj.sampler.kernels.cells import Visits
from lattraj.sampler.kernels.simd import Floats, kernel, summing_kernel
from lattraj.study.index import Ints


@kernel
def level_evidence(
    visits: Visits, sign: Floats, omega: Floats, eta: Floats, zeta: Floats, increment: Floats, shift: Floats
) -> None:
    """Fill ``shift`` = kappa - omega · (eta - level)."""
    for k in range(len(eta)):
        level = zeta[k].copy()
        for v in range(len(visits)):
            cell, site = np.uint64(visits[v, 0]), np.uint64(visits[v, 1])
            for s in range(np.uint64(visits[v, 2])):
                level[site + s] += increment[k, cell + s]
                shift[k, cell + s] = 0.5 * sign[k, cell + s] - omega[k, cell + s] * (eta[k, cell + s] - level[site + s])


@kernel
def look_ahead(
    visits: Visits, lowest: int, omega: Floats, shift: Floats, mean: Floats, variance: Floats, a: Floats, h: Floats
) -> None:
    """Fill (a, h) with the evidence of each cell and its site's later cells on the level there, from rank ``lowest``.

    Later increments count as independent, with the given mean (stick, cell) and variance (stick, visit).
    """
    for k in range(len(omega)):
        for v in range(len(visits) - 1, -1, -1):
            if visits[v, 3] < lowest:
                continue
            cell, n = np.uint64(visits[v, 0]), np.uint64(visits[v, 2])
            for s in range(n):
                a[k, cell + s], h[k, cell + s] = omega[k, cell + s], shift[k, cell + s]
            if v + 1 < len(visits) and visits[v + 1, 3] > 0:
                for s in range(n):
                    later = cell + n + s
                    kept = 1.0 / (1.0 + variance[k, v + 1] * a[k, later])
                    a[k, cell + s] += kept * a[k, later]
                    h[k, cell + s] += kept * (h[k, later] - a[k, later] * mean[k, later])


@kernel
def increment_evidence(visits: Visits, chosen: Ints, mean: Floats, variance: Floats, a: Floats, h: Floats) -> None:
    """Turn (a, h) at the chosen visits into evidence on the increment, given the moments of the level before."""
    for k in range(len(a)):
        for v in chosen:
            cell, site = np.uint64(visits[v, 0]), np.uint64(visits[v, 1])
            for s in range(np.uint64(visits[v, 2])):
                kept = 1.0 / (1.0 + variance[k, site + s] * a[k, cell + s])
                h[k, cell + s] = kept * (h[k, cell + s] - a[k, cell + s] * mean[k, site + s])
                a[k, cell + s] *= kept


@summing_kernel
def absorb(
    visits: Visits, chosen: Ints, omega: Floats, shift: Floats, increment: Floats, mean: Floats, variance: Floats
) -> float:
    """Advance the level's mean and variance (stick, site) through the chosen visits.

    Returns their log likelihood, without the terms that are free of the increments.
    """
    total = 0.0
    for k in range(len(omega)):
        for v in chosen:
            cell, site = np.uint64(visits[v, 0]), np.uint64(visits[v, 1])
            for s in range(np.uint64(visits[v, 2])):
                level, weight, pull = mean[k, site + s] + increment[k, cell + s], omega[k, cell + s], shift[k, cell + s]
                narrowed = variance[k, site + s] / (1.0 + variance[k, site + s] * weight)
                surprise = pull - weight * level
                total += level * (pull - 0.5 * weight * level) + 0.5 * narrowed * surprise * surprise
                mean[k, site + s], variance[k, site + s] = level + narrowed * surprise, narrowed
    return total
