"""Cholesky factors of covariances between spans of years, at a cost linear in the number of visits.

Row i is a plot over the years start + 1 .. end, and

    M[i, j] = variance · (years shared by i and j) · correlation[plot[i], plot[j]] + noise[i, j],

where the noise has a diagonal and one entry between a row and the ``previous`` row of its plot. With rows in order of
their end, a block of rows meets only the later rows that have begun by then: at most about one for each plot. So each
block is eliminated in a small dense matrix, its front (Irons 1970).
"""

import math
from typing import NamedTuple

import numpy as np

from lattraj.sampler.kernels.lapack import eliminate
from lattraj.sampler.kernels.simd import Floats, kernel, summing_kernel
from lattraj.study.index import Ints


class Fronts(NamedTuple):
    """Front f eliminates the rows ``pivots[f]:pivots[f + 1]``, and holds ``members[bounds[f]:bounds[f + 1]]``."""

    pivots: Ints
    bounds: Ints
    members: Ints


def plan_fronts(reach: Ints) -> Fronts:
    """Fronts for a matrix whose row i is zero before the column reach[i]."""
    n = len(reach)
    typical_front = (np.arange(n) - reach).sum() / max(n, 1)
    block = n if n < min(2.5 * typical_front, 500) else int(np.clip(typical_front / 2, 16, 96))
    pivots = np.linspace(0, n, -(-n // max(block, 1)) + 1).astype(np.int64)
    members = [first + np.flatnonzero(reach[first:] < stop) for first, stop in zip(pivots, pivots[1:], strict=False)]
    bounds = np.cumsum([0, *map(len, members)])
    return Fronts(pivots, bounds, np.concatenate([np.zeros(0, dtype=np.int64), *members]))


@kernel
def factor(
    pivots: Ints,
    bounds: Ints,
    members: Ints,
    plot: Ints,
    start: Floats,
    end: Floats,
    previous: Ints,
    correlation: Floats,
    variance: float,
    diagonal: Floats,
    coupling: Floats,
    columns: Floats,
) -> tuple[Floats, float, Floats]:
    """Factor M. Returns the factor's rows, log det M (NaN unless M is positive definite) and columns' M⁻¹ columns.

    ``columns`` (row, column) ride along as the last members of each front, whose corner gathers their products.
    """
    extra = columns.shape[1]
    sizes = bounds[1:] - bounds[:-1]
    largest = (sizes.max() if sizes.size else 0) + extra
    panels = np.empty((sizes * (pivots[1:] - pivots[:-1])).sum())
    buffers = np.empty((2, largest * largest))
    position, carried = np.empty(len(plot), dtype=np.int64), np.empty(largest, dtype=np.uint64)
    old, old_rows, old_pivots = np.zeros((extra, extra)), members[:0], 0
    log_det, filled = 0.0, 0
    for f in range(len(sizes)):
        rows, n, size = members[bounds[f] : bounds[f + 1]], pivots[f + 1] - pivots[f], sizes[f]
        front = buffers[f % 2, : (size + extra) ** 2].reshape(size + extra, size + extra)
        plots, starts, ends = plot[rows].astype(np.uint64), start[rows], end[rows]
        for a in range(size + extra):
            front[a, a:] = 0.0
        for a in range(size):
            position[rows[a]] = a
        for a in range(n):
            nearness, line = correlation[plots[a]], front[a]
            for b in range(np.uint64(a), np.uint64(size)):
                line[b] = variance * max(min(ends[a], ends[b]) - max(starts[a], starts[b]), 0.0) * nearness[plots[b]]
            line[a] += diagonal[rows[a]]
            for c in range(extra):
                line[size + c] = columns[rows[a], c]
        for b in range(size):
            if pivots[f] <= previous[rows[b]] < pivots[f + 1]:
                front[previous[rows[b]] - pivots[f], b] += coupling[rows[b]]

        for a in range(old_pivots, len(old)):
            carried[a] = position[old_rows[a]] if a < len(old_rows) else size + a - len(old_rows)
        for a in range(old_pivots, len(old)):
            line, old_line = front[carried[a]], old[a]
            for b in range(np.uint64(a), np.uint64(len(old))):
                line[carried[b]] += old_line[b]

        if not eliminate(front, n):
            return panels, np.nan, np.eye(extra)
        for a in range(n):
            log_det += 2.0 * math.log(front[a, a])
            line, kept = front[a], panels[filled : filled + size]
            for b in range(np.uint64(a), np.uint64(size)):
                kept[b] = line[b]
            filled += size
        old, old_rows, old_pivots = front, rows, n

    products, corner = np.empty((extra, extra)), len(old) - extra
    for a in range(extra):
        for b in range(a, extra):
            products[a, b] = products[b, a] = -old[corner + a, corner + b]
    return panels, log_det, products


@summing_kernel
def solve(pivots: Ints, bounds: Ints, members: Ints, panels: Floats, x: Floats) -> None:
    """Replace x by M⁻¹ x."""
    at = 0
    for f in range(len(pivots) - 1):
        rows = members[bounds[f] : bounds[f + 1]]
        local, size = x[rows], len(rows)
        for a in range(pivots[f + 1] - pivots[f]):
            line = panels[at : at + size]
            local[a] = value = local[a] / line[a]
            for b in range(np.uint64(a + 1), np.uint64(size)):
                local[b] -= value * line[b]
            at += size
        for a in range(size):
            x[rows[a]] = local[a]
    for f in range(len(pivots) - 2, -1, -1):
        rows = members[bounds[f] : bounds[f + 1]]
        local, size = x[rows], len(rows)
        for a in range(pivots[f + 1] - pivots[f] - 1, -1, -1):
            at -= size
            line, value = panels[at : at + size], local[a]
            for b in range(np.uint64(a + 1), np.uint64(size)):
                value -= line[b] * local[b]
            x[rows[a]] = local[a] = value / line[a]


@kernel
def sum_spans(opening: Ints, closing: Ints, yearly: Floats) -> Floats:
    """Sum (tile, period, member) over the periods after each span's flat position ``opening``, up to ``closing``."""
    flat, stride, out = yearly.ravel(), yearly.shape[2], np.zeros(len(opening))
    for i in range(len(opening)):
        for at in range(opening[i] + stride, closing[i] + 1, stride):
            out[i] += flat[at]
    return out


@kernel
def spread_spans(opening: Ints, closing: Ints, x: Floats, shape: tuple[int, int, int]) -> Floats:
    """The transpose of `sum_spans`."""
    out = np.zeros(shape)
    flat, stride = out.ravel(), shape[2]
    for i in range(len(opening)):
        for at in range(opening[i] + stride, closing[i] + 1, stride):
            flat[at] = x[i]
    return out
