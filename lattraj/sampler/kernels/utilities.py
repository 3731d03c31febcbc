"""One stick's utilities in a study without subplots, as quantiles that hardly depend on the hyperparameters.

A row is an observation at risk. Its utility, eta minus its threshold, is positive exactly where the stick breaks. Given
each threshold's Pólya-Gamma ``weight`` and the inducing values, the utilities of a tile are Gaussian:

    utility = mean + zeta + the plot's changes so far + N(0, 1 / weight)

As in quantiles.py, each row in turn is mapped to its place in its Gaussian given the earlier rows, truncated by its
sign. Here that Gaussian also looks ahead, through a stand-in exp(pull · x - precision · x² / 2) for each later row's
sign (twisting; Guarniero, Johansen and Lee 2017). Any stand-ins give an exact map. Good ones make the likelihood of the
quantiles nearly constant, and so nearly the likelihood with all of zeta and the changes integrated out.

Rows come tile by tile, plot by plot, in order of time. ``x`` is the utility minus its mean.
"""

import math

import numpy as np

from lattraj.sampler.kernels import small
from lattraj.sampler.kernels.normal import inverse_tail, tail
from lattraj.sampler.kernels.probit import below
from lattraj.sampler.kernels.random import Stream, fill_uniform, uniform
from lattraj.sampler.kernels.simd import Floats, kernel, summing_kernel
from lattraj.study.index import Ints


@kernel
def stand_ins(
    by_rank: Ints, plot: Ints, years: Floats, sign: Floats, mean: Floats, weight: Floats, at_start: float, yearly: float
) -> tuple[Floats, Floats]:
    """Each row's precision and pull, by two rounds of expectation propagation (Minka 2001) along its plot alone.

    The level has the variance ``at_start`` + ``yearly`` · years. ``by_rank`` lists every plot's first row, then the
    second ones, and so on, so that the processor can work on several at once.
    """
    n = len(plot)
    precision, pull, centres, variances = np.empty(n), np.empty(n), np.empty(n), np.empty(n)
    later_precision, later_pull = np.zeros(n), np.zeros(n)
    for first_round in (True, False):
        for i in by_rank:
            centre, variance, noise = 0.0, at_start + yearly * years[i], 1.0 / weight[i]
            if i > 0 and plot[i] == plot[i - 1]:
                centre, variance = centres[i - 1], variances[i - 1] + yearly * (years[i] - years[i - 1])
            kept = 1.0 / (1.0 + variance * later_precision[i])
            cavity, inverse = kept * (centre + variance * later_pull[i]), 1.0 / math.sqrt(kept * variance + noise)
            margin = min(sign[i] * (cavity + mean[i]) * inverse, 40.0)
            hazard = below(margin)[1]
            shrinkage = min(max(hazard * (hazard + margin), 0.0), 0.999)
            widened = inverse / (1.0 - shrinkage)
            precision[i] = shrinkage * inverse * widened
            pull[i] = sign[i] * hazard * widened + precision[i] * cavity
            gain = variance / (1.0 + precision[i] * (variance + noise))
            centres[i] = centre + gain * (pull[i] - precision[i] * centre)
            variances[i] = variance * (1.0 - gain * precision[i])
        for i in by_rank[::-1] if first_round else by_rank[:0]:
            if i > 0 and plot[i] == plot[i - 1]:
                through_noise = weight[i] / (weight[i] + precision[i])
                total = later_precision[i] + through_noise * precision[i]
                kept = 1.0 / (1.0 + total * yearly * (years[i] - years[i - 1]))
                later_precision[i - 1] = kept * total
                later_pull[i - 1] = kept * (later_pull[i] + through_noise * pull[i])
    return precision, pull


@summing_kernel
def _covariance(
    member: Ints,
    start: Floats,
    end: Floats,
    eras: Floats,
    weight: Floats,
    within: Floats,
    explained: Floats,
    variances: tuple[float, float, float],
    out: Floats,
) -> None:
    """Of a tile's utilities. The variances are zeta's, and those of a year of the field and of the local effect."""
    n, (at_start, field, local) = len(member), variances
    exact, part, smooth = np.empty(n), np.empty(n), np.empty(n)
    out[:] = 0.0
    for a in range(n):
        if a == 0 or member[a] != member[a - 1]:
            for b in range(a, n):
                exact[b], part[b] = field * within[member[a], member[b]], field * explained[member[a], member[b]]
        line = out[a]
        if end[a] > start[a]:
            smooth[a:] = 0.0
            for era in range(len(eras)):
                if eras[era, a] > 0:
                    share, shares = eras[era, a], eras[era]
                    for b in range(np.uint64(a), np.uint64(n)):
                        smooth[b] += share * shares[b]
            for b in range(np.uint64(a), np.uint64(n)):
                line[b] = max(min(end[a], end[b]) - max(start[a], start[b]), 0.0) * exact[b] - smooth[b] * part[b]
        for b in range(a, n):
            if member[b] != member[a]:
                break
            line[b] += at_start + local * (end[a] - start[a])
        line[a] += 1.0 / weight[a]


@summing_kernel
def _look_ahead(root: Floats, precision: Floats, pull: Floats, scratch: Floats, twist: Floats) -> bool:
    """For x = root' e, factor the precision of e under the stand-ins, with the rows reversed.

    Column n of the factor is left holding its transposed inverse times the linear term.
    """
    n = len(precision)
    scratch[:] = 0.0
    sds = np.sqrt(precision)
    for i in range(n):
        for k in range(i, n):
            scratch[np.uint64(n - 1 - k), np.uint64(n - 1 - i)] = sds[k] * root[i, k]
    small.gram(scratch, twist)
    for i in range(n):
        line, total = root[i], 0.0
        for k in range(np.uint64(i), np.uint64(n)):
            total += line[k] * pull[k]
        twist[n - 1 - i, n] = total
        twist[i, i] += 1.0
    return small.eliminate(twist, n)


@summing_kernel
def _pass(root: Floats, twist: Floats, rows: Floats, x: Floats, quantile: Floats, forward: bool) -> float:
    """Fill the quantiles from x if ``forward``, or else x from the quantiles. Returns their log likelihood."""
    sign, mean, precision, pull = rows[0], rows[1], rows[2], rows[3]
    n, total, product = len(x), 0.0, 1.0
    centre, reversed_innovation = np.zeros(n), np.zeros(n)
    for i in range(n):
        line, ahead, diagonal = twist[n - 1 - i], 0.0, twist[n - 1 - i, n - 1 - i]
        for j in range(np.uint64(n - i), np.uint64(n)):
            ahead += line[j] * reversed_innovation[j]
        # The innovation's Gaussian, without the row's own stand-in.
        line, sd = root[i], root[i, i]
        variance = 1.0 / (diagonal * diagonal - precision[i] * sd * sd)
        middle = variance * (diagonal * (twist[n - 1 - i, n] - ahead) - sd * (pull[i] - precision[i] * centre[i]))
        spread = math.sqrt(variance)
        mass = tail(-sign[i] * (mean[i] + centre[i] + sd * middle) / (sd * spread))
        if not mass > 1e-100:
            return -np.inf
        if forward:
            innovation = (x[i] - centre[i]) / sd
            standard = sign[i] * (innovation - middle) / spread
            quantile[i] = min(max(tail(standard) / mass, 1e-100), 1.0 - 2.0**-52)
        else:
            standard = inverse_tail(quantile[i] * mass)
            innovation = middle + sign[i] * spread * standard
            x[i] = centre[i] + sd * innovation
        total += 0.5 * (standard * standard - innovation * innovation)
        product *= mass * spread
        if product < 1e-100:
            total, product = total + math.log(product), 1.0
        reversed_innovation[n - 1 - i] = innovation
        for j in range(np.uint64(i + 1), np.uint64(n)):
            centre[j] += innovation * line[j]
    return total + math.log(product)


@kernel
def transform(
    stream: Stream,
    bounds: Ints,
    member: Ints,
    start: Floats,
    end: Floats,
    eras: Floats,
    weight: Floats,
    rows: Floats,
    within: Floats,
    explained: Floats,
    variances: tuple[float, float, float],
    x: Floats,
    quantile: Floats,
    redraws: int,
) -> float:
    """Fill x from the quantiles, and return their log likelihood. Tile t has the rows bounds[t]:bounds[t + 1].

    ``rows`` (4, row) holds the sign, mean, precision and pull. With ``redraws``, the quantiles are filled from x
    instead. Then each tile makes that many Metropolis steps, each of which proposes a whole new set of its quantiles.
    """
    buffers, total = np.zeros((3, small.padded((bounds[1:] - bounds[:-1]).max() + 1) ** 2)), 0.0
    for t in range(len(bounds) - 1):
        first, stop = bounds[t], bounds[t + 1]
        n, size = stop - first, small.padded(stop - first + 1)
        root, twist = buffers[0, : size * size].reshape(size, size), buffers[1, : size * size].reshape(size, size)
        own, own_x, own_quantile = rows[:, first:stop].copy(), x[first:stop], quantile[first:stop]
        spans = member[first:stop], start[first:stop], end[first:stop], eras[:, first:stop].copy(), weight[first:stop]
        _covariance(*spans, within[t], explained[t], variances, root)
        scratch = buffers[2, : size * size].reshape(size, size)
        if not (small.eliminate(root, n) and _look_ahead(root, own[2], own[3], scratch, twist)):
            return -np.inf
        fit = _pass(root, twist, own, own_x, own_quantile, redraws > 0)
        total += fit
        if not fit > -np.inf:
            continue
        trial_x, trial = np.empty(n), np.empty(n)
        for _ in range(redraws):
            fill_uniform(stream, trial)
            gain = _pass(root, twist, own, trial_x, trial, False) - fit
            if math.log(uniform(stream)) < gain:
                for i in range(n):
                    own_x[i], own_quantile[i] = trial_x[i], trial[i]
                fit, total = fit + gain, total + gain
    return total
