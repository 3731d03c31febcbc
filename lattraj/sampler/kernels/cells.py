"""Moving values between the axes of a study, and the likelihood of all cells.

Arrays are (stick, cell), (stick, site) or (stick, visit). ``sign`` (stick, cell) is +1 where the observed state is the
stick's own, -1 where it is a later one, and 0 where the cell says nothing about the stick. ``kappa`` is sign / 2.
"""

import math

import numpy as np

from lattraj.sampler.kernels.simd import Floats, exp, kernel, summing_kernel
from lattraj.study.index import Index, Ints

Visits = Ints
"""A row for each visit: its first cell, its plot's first site, its number of sites, and its rank in the plot."""


def visit_table(index: Index) -> Visits:
    plot = index.visit_plot
    return np.column_stack([index.cell_bounds[:-1], index.site_bounds[plot], index.plot_size[plot], index.visit_rank])


@kernel
def add_visit_values(visits: Visits, values: Floats, out: Floats) -> None:
    for k in range(len(out)):
        row = out[k]
        for v in range(len(visits)):
            cell, value = np.uint64(visits[v, 0]), values[k, v]
            for s in range(np.uint64(visits[v, 2])):
                row[cell + s] += value


@kernel
def add_site_values(visits: Visits, values: Floats, out: Floats) -> None:
    for k in range(len(out)):
        row, by_site = out[k], values[k]
        for v in range(len(visits)):
            cell, site = np.uint64(visits[v, 0]), np.uint64(visits[v, 1])
            for s in range(np.uint64(visits[v, 2])):
                row[cell + s] += by_site[site + s]


@kernel
def site_sums(visits: Visits, values: Floats) -> Floats:
    """Sum (any, cell) over each site's visits."""
    out = np.zeros((len(values), visits[-1, 1] + visits[-1, 2]))
    for k in range(len(out)):
        row, by_cell = out[k], values[k]
        for v in range(len(visits)):
            cell, site = np.uint64(visits[v, 0]), np.uint64(visits[v, 1])
            for s in range(np.uint64(visits[v, 2])):
                row[site + s] += by_cell[cell + s]
    return out


@kernel
def add_running_sums(visits: Visits, values: Floats, out: Floats) -> None:
    """Add to (any, cell) the running sum of the values over each site's visits."""
    for k in range(len(out)):
        level = np.zeros(visits[-1, 1] + visits[-1, 2])
        for v in range(len(visits)):
            cell, site = np.uint64(visits[v, 0]), np.uint64(visits[v, 1])
            for s in range(np.uint64(visits[v, 2])):
                level[site + s] += values[k, cell + s]
                out[k, cell + s] += level[site + s]


@kernel
def visit_levels(visits: Visits, changes: Floats) -> Floats:
    """The running sum (stick, visit) of changes (stick, interval), from zero at each plot's first visit."""
    out = np.zeros((len(changes), len(visits)))
    for k in range(len(out)):
        interval = 0
        for v in range(len(visits)):
            if visits[v, 3] > 0:
                out[k, v] = out[k, v - 1] + changes[k, interval]
                interval += 1
    return out


@summing_kernel
def visit_evidence(visits: Visits, sign: Floats, omega: Floats, eta: Floats) -> tuple[Floats, Floats]:
    """Given omega, adding d to all cells of a visit has the log likelihood pull · d - weight · d² / 2."""
    weight, pull = np.empty((len(eta), len(visits))), np.empty((len(eta), len(visits)))
    for k in range(len(eta)):
        for v in range(len(visits)):
            cell, total, slope = np.uint64(visits[v, 0]), 0.0, 0.0
            for s in range(np.uint64(visits[v, 2])):
                total += omega[k, cell + s]
                slope += 0.5 * sign[k, cell + s] - omega[k, cell + s] * eta[k, cell + s]
            weight[k, v], pull[k, v] = total, slope
    return weight, pull


@kernel
def margins(sign: Floats, eta: Floats, where: Ints, limit: float) -> Floats:
    """sign · eta at the flat positions ``where``, without the values above the limit."""
    out, n = np.empty(where.size), 0
    for i in where:
        out[n] = sign[np.uint64(i)] * eta[np.uint64(i)]
        n += not out[n] > limit
    return out[:n]


@summing_kernel
def log_likelihood(margin: Floats, factor: float) -> float:
    """sum(log expit(factor · margin)), with one logarithm for every 512 terms."""
    total = 0.0
    for first in range(0, margin.size, 512):
        chunk, product = margin[first : first + 512], 1.0
        for i in range(chunk.size):
            x = factor * chunk[i]
            product *= 1.0 + exp(-abs(x))
            total += 0.5 * (x - abs(x))
        total -= math.log(product)
    return total
