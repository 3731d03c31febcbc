"""The inner loops of a Hamiltonian trajectory, in single precision. lattraj/sampler/likelihoods.py has the densities.

``eta`` and ``slope`` are flat views of arrays (stick, cell). The observations of a group, which is one stick at one
site, lie at the positions ``cell[bounds[g]:bounds[g + 1]]``, and stick k has the groups ``sticks[k]:sticks[k + 1]``.
"""

import math

import numpy as np

from lattraj.kernels.compiling import Floats, Singles, kernel, summing_kernel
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


@kernel
def two_sided(
    sticks: Ints, bounds: Ints, cell: Ints, sign: Singles, position: Singles, sd: Floats, eta: Singles, slope: Singles
) -> Floats:
    """The slope of the log density of the groups' observations and of zeta's ``position`` in their likelihood.

    Returns the slope in sd (stick).
    """
    by_sd, share = np.zeros(len(sd)), np.empty(len(cell), single)
    for k in range(len(sd)):
        precision = single(1 / sd[k] ** 2)
        for g in range(sticks[k], sticks[k + 1]):
            own = range(np.uint64(bounds[g]), np.uint64(bounds[g + 1]))
            low, high, low_sum, high_sum = single(-1e30), single(1e30), ZERO, ZERO
            for j in own:
                x = -eta[cell[j]]
                low, high = (max(low, x), high) if sign[j] > 0 else (low, min(high, x))
            for j in own:
                share[j] = x = exp(-abs(eta[cell[j]] + (low if sign[j] > 0 else high)))
                low_sum, high_sum = (low_sum + x, high_sum) if sign[j] > 0 else (low_sum, high_sum + x)
            low, high = low + log(low_sum), high - log(high_sum)
            spread = np.sqrt(single(math.pi**2 / 3) + (high - low) * (high - low) * single(1 / 12))
            zeta = HALF * (low + high) + spread * position[g]
            by_sd[k] += (zeta * zeta * precision - ONE) / sd[k]
            by_zeta = -zeta * precision
            for j in own:
                slope[cell[j]] = x = sign[j] / (ONE + exp(sign[j] * (zeta + eta[cell[j]])))
                by_zeta += x
            by_width = (by_zeta * position[g] + ONE / spread) * (high - low) / (single(12) * spread)
            by_low, by_high = (HALF * by_zeta - by_width) / low_sum, (HALF * by_zeta + by_width) / high_sum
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
