"""A spatial effect as one quantile for each row, given the thresholds (the GHK simulator's map; Keane 1994).

Take the rows of frontal.py in their order. Given the earlier ones a row is Gaussian, and the thresholds at its visit
bound it. Its quantile is its place between those bounds. The quantiles are uniform a priori, and their likelihood is
the product of the masses between the bounds, which is close to the likelihood with the effect integrated out.

``panels`` hold the upper Cholesky rows of the covariance at unit scale. ``lower`` and ``upper`` (stick, visit) bound
the sum of a plot's rows up to a visit. ``shares`` (stick, row, 2) hold a quantile and its complement, each to full
precision.
"""

import math

import numpy as np

from lattraj.sampler.kernels.normal import inverse_tail, tail
from lattraj.sampler.kernels.simd import Floats, kernel
from lattraj.study.index import Ints


@kernel
def _tail(x: float) -> float:
    """The mass of a standard normal beyond x, on the side away from zero."""
    return tail(abs(x)) if abs(x) < 38.0 else 0.0


@kernel
def _mass(low: float, high: float, low_tail: float, high_tail: float) -> float:
    if low > 0:
        return low_tail - high_tail
    return high_tail - low_tail if high < 0 else 1.0 - low_tail - high_tail


@kernel
def transform(
    pivots: Ints,
    bounds: Ints,
    members: Ints,
    panels: Floats,
    visit: Ints,
    sd: Floats,
    lower: Floats,
    upper: Floats,
    values: Floats,
    shares: Floats,
    forward: bool,
) -> float:
    """Fill shares from values (stick, row) if ``forward``, or else values from shares. Returns the log likelihood.

    It is not finite if a mass has underflowed.
    """
    mean, level, total, at = np.zeros(values.shape), np.zeros(lower.shape), 0.0, 0
    for f in range(len(pivots) - 1):
        rows = members[bounds[f] : bounds[f + 1]]
        local, size = np.empty((len(values), len(rows))), len(rows)
        for k in range(len(values)):
            for b in range(size):
                local[k, b] = mean[k, rows[b]]
        for a in range(pivots[f + 1] - pivots[f]):
            line, row = panels[at : at + size], rows[a]
            v = visit[row]
            for k in range(len(values)):
                spread, centre = sd[k] * line[a], sd[k] * local[k, a]
                low = (lower[k, v] - level[k, v - 1] - centre) / spread
                high = (upper[k, v] - level[k, v - 1] - centre) / spread
                low_tail, high_tail = _tail(low), _tail(high)
                mass = _mass(low, high, low_tail, high_tail)
                if not mass > 1e-250:
                    return -np.inf
                if forward:
                    z = (values[k, row] - centre) / spread
                    z_tail = _tail(z)
                    shares[k, row, 0] = _mass(low, z, low_tail, z_tail) / mass
                    shares[k, row, 1] = _mass(z, high, z_tail, high_tail) / mass
                    if not min(shares[k, row, 0], shares[k, row, 1]) > 1e-50:
                        return -np.inf
                else:
                    below = (low_tail if low < 0 else 1.0 - low_tail) + shares[k, row, 0] * mass
                    above = (high_tail if high > 0 else 1.0 - high_tail) + shares[k, row, 1] * mass
                    z = -inverse_tail(below) if below < above else inverse_tail(above)
                    values[k, row] = centre + spread * z
                total += math.log(mass)
                level[k, v] = level[k, v - 1] + values[k, row]
                later = local[k]
                for b in range(np.uint64(a + 1), np.uint64(size)):
                    later[b] += z * line[b]
            at += size
        for k in range(len(values)):
            for b in range(size):
                mean[k, rows[b]] = local[k, b]
    return total
