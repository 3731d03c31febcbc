"""The likelihood of eta without zeta, in a form smooth enough for Hamiltonian dynamics. See cells.py for the axes.

With ``rest`` = eta - zeta, a site whose observations of a stick all fall on one side is given its thresholds, and zeta
is integrated out to a normal probability. A site with both sides has a narrow room, whose walls would stop a
trajectory. It keeps its exact likelihood, a bump in zeta, and zeta = centre + spread · place moves with the bump.
``torn`` lists those sites: a row has the stick, the site, its first cell, the stride to its next and its visits.
"""

import math

import numpy as np

from lattraj.sampler.kernels.cells import Visits
from lattraj.sampler.kernels.probit import below
from lattraj.sampler.kernels.simd import Floats, exp, kernel, summing_kernel
from lattraj.study.index import Ints


@kernel
def _bump(sign: Floats, rest: Floats, first: int, stride: int, n: int) -> tuple[float, float, float]:
    """Smooth versions of the least and the greatest zeta that suit a site, and the spread of its likelihood."""
    low, high = -np.inf, -np.inf
    for cell in range(first, first + n * stride, stride):
        if sign[cell] > 0:
            low = np.logaddexp(low, -rest[cell])
        elif sign[cell] < 0:
            high = np.logaddexp(high, rest[cell])
    return low, -high, math.sqrt(math.pi**2 / 3 + (low + high) ** 2 / 12)


@kernel
def frames(torn: Ints, sign: Floats, rest: Floats) -> tuple[Floats, Floats]:
    """The centre and spread of each torn site."""
    centre, spread = np.empty(len(torn)), np.empty(len(torn))
    for i in range(len(torn)):
        k = torn[i, 0]
        low, high, spread[i] = _bump(sign[k], rest[k], torn[i, 2], torn[i, 3], torn[i, 4])
        centre[i] = 0.5 * (low + high)
    return centre, spread


@summing_kernel
def steady_sites(
    visits: Visits, side: Floats, threshold: Floats, rest: Floats, sd: Floats, slope: Floats, by_log_sd: Floats
) -> float:
    """The log likelihood of the sites on one side. Fills its slopes in rest and in log sd (stick).

    ``side`` is the sign, with zeros at the torn sites.
    """
    n_sites = visits[-1, 1] + visits[-1, 2]
    least, hazard, total = np.empty(n_sites), np.empty(n_sites), 0.0
    for k in range(len(rest)):
        least[:], margin, inverse, moment = 1e30, slope[k], 1.0 / sd[k], 0.0
        for v in range(len(visits)):
            cell, site = np.uint64(visits[v, 0]), np.uint64(visits[v, 1])
            for s in range(np.uint64(visits[v, 2])):
                gap = side[k, cell + s] * (rest[k, cell + s] - threshold[k, cell + s])
                margin[cell + s] = gap = gap if side[k, cell + s] != 0 else 1e30
                least[site + s] = gap if gap < least[site + s] else least[site + s]
        for i in range(n_sites):
            x = least[i] * inverse
            x = x if x < 40.0 else 40.0
            value, ratio = below(x)
            total += value
            moment += ratio * x
            hazard[i] = ratio * inverse
        by_log_sd[k] = -moment
        for v in range(len(visits)):
            cell, site = np.uint64(visits[v, 0]), np.uint64(visits[v, 1])
            for s in range(np.uint64(visits[v, 2])):
                pull = side[k, cell + s] * hazard[site + s]
                margin[cell + s] = pull if margin[cell + s] == least[site + s] else 0.0
    return total


@kernel
def torn_sites(
    torn: Ints, place: Floats, sign: Floats, rest: Floats, sd: Floats, slope: Floats, by_log_sd: Floats
) -> float:
    """The log density of the torn sites' places and observations. Adds to the slopes."""
    total = 0.0
    for i in range(len(torn)):
        k, first, stride, n = torn[i, 0], torn[i, 2], torn[i, 3], torn[i, 4]
        low, high, spread = _bump(sign[k], rest[k], first, stride, n)
        zeta = 0.5 * (low + high) + spread * place[i]
        total += math.log(spread / sd[k]) - 0.5 * (zeta / sd[k]) ** 2
        by_log_sd[k] += (zeta / sd[k]) ** 2 - 1.0
        by_zeta = -zeta / sd[k] ** 2
        for cell in range(first, first + n * stride, stride):
            if sign[k, cell] != 0:
                margin = sign[k, cell] * (zeta + rest[k, cell])
                small = exp(-abs(margin))
                total += min(margin, 0.0) - math.log1p(small)
                slope[k, cell] = sign[k, cell] * (small if margin > 0 else 1.0) / (1.0 + small)
                by_zeta += slope[k, cell]
        by_width = (by_zeta * place[i] + 1.0 / spread) * (high - low) / (12.0 * spread)
        for cell in range(first, first + n * stride, stride):
            if sign[k, cell] > 0:
                slope[k, cell] -= (0.5 * by_zeta - by_width) * exp(-rest[k, cell] - low)
            elif sign[k, cell] < 0:
                slope[k, cell] -= (0.5 * by_zeta + by_width) * exp(rest[k, cell] + high)
    return total


@kernel
def sum_later(visits: Visits, values: Floats) -> Floats:
    """Add each site's later values to (stick, cell) in place. Returns the result summed over each visit's sites."""
    out = np.empty((len(values), len(visits)))
    for k in range(len(values)):
        row = values[k]
        for v in range(len(visits) - 1, -1, -1):
            first, n = visits[v, 0], visits[v, 2]
            here = row[first : first + n]
            if v + 1 < len(visits) and visits[v + 1, 3] > 0:
                later = row[first + n : first + 2 * n]
                for s in range(n):
                    here[s] += later[s]
            out[k, v] = _total(here)
    return out


@summing_kernel
def _total(values: Floats) -> float:
    total = 0.0
    for i in range(len(values)):
        total += values[i]
    return total


@kernel
def scatter(where: Ints, scale: Floats, values: Floats, out: Floats) -> None:
    """out[where] = scale · values, for where and values (lane, node) and scale (lane)."""
    for i in range(len(where)):
        for j in range(where.shape[1]):
            out[np.uint64(where[i, j])] = scale[i] * values[i, j]


@kernel
def gather(where: Ints, scale: Floats, values: Floats) -> Floats:
    """The transpose of `scatter`."""
    out = np.empty(where.shape)
    for i in range(len(where)):
        for j in range(where.shape[1]):
            out[i, j] = scale[i] * values[np.uint64(where[i, j])]
    return out


@kernel
def kick_and_turn(position: Floats, velocity: Floats, force: Floats, kick: float, angle: float) -> None:
    """Push the velocity, then follow the exact dynamics of a standard normal."""
    cosine, sine = math.cos(angle), math.sin(angle)
    for i in range(len(position)):
        pushed = velocity[i] + kick * force[i]
        position[i], velocity[i] = cosine * position[i] + sine * pushed, cosine * pushed - sine * position[i]
