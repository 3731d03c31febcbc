"""The counterpart of frontal.py for the tiled field of lattraj/model/tiles.py: M = local + F knots F'.

Tile t has the rows bounds[t]:bounds[t + 1], and F has columns only at its inducing values ``where`` (tile, column).
Each tile is eliminated alone, and what is left gathers in one matrix over the inducing values (Woodbury's identity).
"""

import math

import numpy as np

from lattraj.sampler.kernels import small
from lattraj.sampler.kernels.lapack import eliminate
from lattraj.sampler.kernels.simd import Floats, summing_kernel
from lattraj.study.index import Ints


@summing_kernel
def factor(
    bounds: Ints,
    where: Ints,
    member: Ints,
    start: Floats,
    end: Floats,
    eras: Floats,
    previous: Ints,
    within: Floats,
    explained: Floats,
    weights: Floats,
    precision: Floats,
    sd: float,
    diagonal: Floats,
    coupling: Floats,
    columns: Floats,
) -> tuple[Floats, float, Floats]:
    """As `frontal.factor`, for eras (era, row) and the inducing values' precision, without its log determinant."""
    counts, n_eras, n_loadings, extra = bounds[1:] - bounds[:-1], len(eras), where.shape[1], columns.shape[1]
    n_inducing = len(precision)
    panels = np.empty((counts * (counts + n_loadings)).sum() + (n_inducing + extra) ** 2)
    inner = panels[len(panels) - (n_inducing + extra) ** 2 :].reshape(n_inducing + extra, n_inducing + extra)
    inner[:] = 0.0
    for a in range(n_inducing):
        for b in range(a, n_inducing):
            inner[a, b] = precision[a, b]
    buffer, smooth = np.empty(small.padded(counts.max() + n_loadings + extra) ** 2), np.empty(counts.max())
    exact, part = np.empty(counts.max()), np.empty(counts.max())
    target = np.concatenate((where[0], n_inducing + np.arange(extra)))
    log_det, filled = 0.0, 0
    for t in range(len(counts)):
        first, n = bounds[t], counts[t]
        size = small.padded(n + n_loadings + extra)
        front = buffer[: size * size].reshape(size, size)
        front[:] = 0.0
        members, starts, ends = (
            member[first : first + n].astype(np.uint64),
            start[first : first + n],
            end[first : first + n],
        )
        for a in range(n):
            line = front[a]
            if a == 0 or members[a] != members[a - 1]:
                for b in range(np.uint64(a), np.uint64(n)):
                    exact[b], part[b] = (
                        sd * sd * within[t, members[a], members[b]],
                        sd * sd * explained[t, members[a], members[b]],
                    )
            smooth[a:n] = 0.0
            for era in range(n_eras):
                share, shares = eras[era, first + a], eras[era, first : first + n]
                if share > 0:
                    for b in range(np.uint64(a), np.uint64(n)):
                        smooth[b] += share * shares[b]
                for j in range(weights.shape[2]):
                    line[n + j * n_eras + era] = sd * share * weights[t, members[a], j]
            for b in range(np.uint64(a), np.uint64(n)):
                shared = max(min(ends[a], ends[b]) - max(starts[a], starts[b]), 0.0)
                line[b] = shared * exact[b] - smooth[b] * part[b]
            line[a] += diagonal[first + a]
            if previous[first + a] >= 0:
                front[previous[first + a] - first, a] += coupling[first + a]
            for c in range(extra):
                line[n + n_loadings + c] = columns[first + a, c]
        if not small.eliminate(front, n):
            return panels, np.nan, np.eye(extra)
        for a in range(n):
            log_det += 2.0 * math.log(front[a, a])
            line, kept = front[a], panels[filled : filled + n + n_loadings]
            for b in range(np.uint64(a), np.uint64(n + n_loadings)):
                kept[b] = line[b]
            filled += n + n_loadings
        target[:n_loadings] = where[t]
        for a in range(len(target)):
            for b in range(a, len(target)):
                inner[target[a], target[b]] -= front[n + a, n + b]

    if not eliminate(inner, n_inducing):
        return panels, np.nan, np.eye(extra)
    for a in range(n_inducing):
        log_det += 2.0 * math.log(inner[a, a])
    products = np.empty((extra, extra))
    for a in range(extra):
        for b in range(a, extra):
            products[a, b] = products[b, a] = inner[n_inducing + a, n_inducing + b]
    return panels, log_det, products


@summing_kernel
def draw_inducing(bounds: Ints, where: Ints, panels: Floats, x: Floats, noise: Floats) -> None:
    """Replace noise by its draw of the inducing values given rows x, and x by its innovations within the tiles."""
    inducing, at, n_inducing = np.zeros(len(noise)), 0, len(noise)
    for t in range(len(where)):
        local, n = x[bounds[t] : bounds[t + 1]], bounds[t + 1] - bounds[t]
        for a in range(n):
            line = panels[at : at + n + where.shape[1]]
            local[a] = value = local[a] / line[a]
            for b in range(np.uint64(a + 1), np.uint64(n)):
                local[b] -= value * line[b]
            for c in range(where.shape[1]):
                inducing[where[t, c]] += value * line[n + c]
            at += len(line)
    size = round(math.sqrt(len(panels) - at))
    inner = panels[at:].reshape(size, size)
    for a in range(n_inducing):
        inducing[a] = value = inducing[a] / inner[a, a]
        for b in range(np.uint64(a + 1), np.uint64(n_inducing)):
            inducing[b] -= value * inner[a, b]
    for a in range(n_inducing - 1, -1, -1):
        value = inducing[a] + noise[a]
        for b in range(np.uint64(a + 1), np.uint64(n_inducing)):
            value -= inner[a, b] * noise[b]
        noise[a] = value / inner[a, a]


@summing_kernel
def solve(bounds: Ints, where: Ints, n_inducing: int, panels: Floats, x: Floats) -> None:
    """Replace x by M⁻¹ x."""
    inducing, counts = np.zeros(n_inducing), bounds[1:] - bounds[:-1]
    draw_inducing(bounds, where, panels, x, inducing)
    at = (counts * (counts + where.shape[1])).sum()
    for t in range(len(where) - 1, -1, -1):
        local, n, near = x[bounds[t] : bounds[t + 1]], bounds[t + 1] - bounds[t], inducing[where[t]]
        for a in range(n - 1, -1, -1):
            at -= n + len(near)
            line, value = panels[at : at + n + len(near)], local[a]
            for c in range(len(near)):
                value -= line[n + c] * near[c]
            for b in range(np.uint64(a + 1), np.uint64(n)):
                value -= line[b] * local[b]
            local[a] = value / line[a]
