"""The inner loops of a Hamiltonian trajectory, in single precision. moves/likelihoods.py has the densities.

``eta`` and ``slope`` are flat views of arrays (stick, cell). The observations of a group, which is one stick at one
site, lie at the positions ``cell[bounds[g]:bounds[g + 1]]``, and stick k has the groups ``sticks[k]:sticks[k + 1]``.
"""

from typing import Any

import numpy as np

from lattraj.kernels.compiling import Floats, Singles, inline, kernel, summing_kernel
from lattraj.sampler.kernels.special import HALF, ONE, ZERO, exp, hazard, log, single
from lattraj.study.index import Ints


@kernel
def logistic(sign: Singles, eta: Singles, slope: Singles) -> None:
    """The slope of sum(log expit(sign · eta))."""
    for i in range(len(eta)):
        slope[i] = sign[i] / (ONE + exp(sign[i] * eta[i]))


@summing_kernel
def one_sided(
    sticks: Ints, bounds: Ints, cell: Ints, sign: Singles, threshold: Singles, sd: Floats, eta: Singles, slope: Singles
) -> Floats:
    """The slope of sum(log Phi(a group's least sign · (eta - threshold) / sd)), for ``sign`` (group).

    It is written at each group's tightest cell alone. Returns the slope in sd (stick).
    """
    by_sd, least, tightest = np.empty(len(sd)), np.empty(len(sign), single), np.empty(len(sign), np.uint32)
    j = np.uint64(0)
    for g in range(len(sign)):
        best, at, stop = single(1e30), cell[j], np.uint64(bounds[g + 1])
        while j < stop:
            margin = sign[g] * (eta[cell[j]] - threshold[j])
            at, best = (cell[j], margin) if margin < best else (at, best)
            j += np.uint64(1)
        least[g], tightest[g] = best, at
    for k in range(len(sd)):
        inverse, moment = single(1 / sd[k]), ZERO
        for g in range(np.uint64(sticks[k]), np.uint64(sticks[k + 1])):
            x = least[g] * inverse
            pull = hazard(x) * inverse
            least[g] = sign[g] * pull
            moment += pull * x
        by_sd[k] = -moment
    for g in range(len(sign)):
        slope[tightest[g]] = least[g]
    return by_sd


@inline
def _log_sinhc(x: Any) -> tuple[Any, Any]:
    """log(sinh(x) / x) and its slope."""
    y = max(abs(x), single(0.2))
    small = exp(single(-2) * y)
    value, slope = y + log((ONE - small) / (y + y)), ((ONE + small) / (ONE - small) - ONE / y) * y
    near = abs(x) < single(0.2)
    return x * x * single(1 / 6) if near else value, x * single(1 / 3) if near else slope / x


@kernel
def two_sided(
    sticks: Ints, bounds: Ints, cell: Ints, sign: Singles, logit: Singles, sd: Floats, eta: Singles, slope: Singles
) -> Floats:
    """The slope of the log density of the groups' observations and of zeta's quantile, whose ``logit`` is given.

    Returns the slope in sd (stick).
    """
    n, by_sd, share = len(logit), np.zeros(len(sd)), np.empty(len(cell), single)
    lows, highs, low_sums, high_sums = (
        np.empty(n, single),
        np.empty(n, single),
        np.empty(n, single),
        np.empty(n, single),
    )
    zetas, by_widths = np.empty(n, single), np.empty(n, single)
    for g in range(n):
        own = range(np.uint64(bounds[g]), np.uint64(bounds[g + 1]))
        low, high, low_sum, high_sum = single(-1e30), single(1e30), ZERO, ZERO
        for j in own:
            x = -eta[cell[j]]
            low, high = (max(low, x), high) if sign[j] > 0 else (low, min(high, x))
        for j in own:
            share[j] = x = exp(-abs(eta[cell[j]] + (low if sign[j] > 0 else high)))
            low_sum, high_sum = (low_sum + x, high_sum) if sign[j] > 0 else (low_sum, high_sum + x)
        lows[g], highs[g], low_sums[g], high_sums[g] = low, high, low_sum, high_sum
    for g in range(n):  # From here, lows and highs hold the slopes in them at a fixed zeta.
        low, high = lows[g] + log(low_sums[g]), highs[g] - log(high_sums[g])
        half, below, above = HALF * (high - low), ONE / (ONE + exp(-logit[g])), ONE / (ONE + exp(logit[g]))
        (left, by_left), (right, by_right) = _log_sinhc(below * half), _log_sinhc(above * half)
        zetas[g] = zeta = low + half + logit[g] + left - right
        by_widths[g], by_width = HALF * (below * by_left - above * by_right), HALF * (ONE - _log_sinhc(half)[1])
        lows[g], highs[g] = ONE / (ONE + exp(zeta - low)) - by_width, by_width - ONE / (ONE + exp(high - zeta))
    for k in range(len(sd)):
        precision = single(1 / sd[k] ** 2)
        for g in range(sticks[k], sticks[k + 1]):
            own, zeta = range(np.uint64(bounds[g]), np.uint64(bounds[g + 1])), zetas[g]
            by_sd[k] += (zeta * zeta * precision - ONE) / sd[k]
            by_zeta = -zeta * precision - lows[g] - highs[g]
            for j in own:
                slope[cell[j]] = x = sign[j] / (ONE + exp(sign[j] * (zeta + eta[cell[j]])))
                by_zeta += x
            by_low = (lows[g] + by_zeta * (HALF - by_widths[g])) / low_sums[g]
            by_high = (highs[g] + by_zeta * (HALF + by_widths[g])) / high_sums[g]
            for j in own:
                slope[cell[j]] -= share[j] * (by_low if sign[j] > 0 else by_high)
    return by_sd


@summing_kernel
def visit_sums(bounds: Ints, slope: Singles, out: Singles) -> None:
    """Sum (stick, cell) over the cells ``bounds[v]:bounds[v + 1]`` of each visit."""
    for k in range(len(out)):
        row = slope[k]
        for v in range(out.shape[1]):
            total = ZERO
            for i in range(np.uint64(bounds[v]), np.uint64(bounds[v + 1])):
                total += row[i]
            out[k, v] = total


@kernel
def spread_visits(bounds: Ints, levels: Singles, eta: Singles) -> None:
    """Set each cell (stick, cell) to its visit's level."""
    for k in range(len(eta)):
        row = eta[k]
        for v in range(levels.shape[1]):
            level = levels[k, v]
            for i in range(np.uint64(bounds[v]), np.uint64(bounds[v + 1])):
                row[i] = level


@kernel
def leapfrog(z: Singles, velocity: Singles, force: Singles, speed: Singles, kick: float, drift: float) -> None:
    """A kick and then a drift of standard normals z, whose mass is 1 / speed².

    The drift is shortened so that, without a force, the steps are a rotation and keep the energy exactly. Both are
    shears, so they keep volume however they round.
    """
    push, step = single(kick), single(drift)
    for i in range(len(z)):
        velocity[i] += push * speed[i] * (force[i] - z[i])
        angle = step * speed[i]
        z[i] += angle / (ONE + single(0.25) * angle * angle) * velocity[i]
