"""Products with a sparse design, held as its distinct rows in SciPy's compressed form and the ``row`` of each entry.

Eight sticks go through a row at once, in the lanes of a vector register.
"""

import numpy as np

from lattraj.kernels.compiling import Floats, Singles, kernel
from lattraj.kernels.lanes import WIDTH, load, splat, store
from lattraj.study.index import Ints


@kernel
def add_product(bounds: Ints, column: Ints, data: Singles, row: Ints, coefficients: Floats, out: Singles) -> None:
    """out (stick, entry) += coefficients (stick, column) @ design'."""
    lanes, sums = np.zeros((coefficients.shape[1], WIDTH)), np.empty((len(bounds) - 1, WIDTH))
    for first in range(0, len(out), WIDTH):
        for k in range(first, min(first + WIDTH, len(out))):
            for c in range(len(lanes)):
                lanes[c, k - first] = coefficients[k, c]
        for r in range(len(sums)):
            total = splat(0.0)
            for j in range(np.uint64(bounds[r]), np.uint64(bounds[r + 1])):
                total += load(lanes, column[j]) * np.float64(data[j])
            store(sums, r, total)
        for k in range(first, min(first + WIDTH, len(out))):
            line = out[k]
            for i in range(len(row)):
                line[i] += np.float32(sums[row[i], np.uint64(k - first)])


@kernel
def add_pull(bounds: Ints, column: Ints, data: Singles, row: Ints, slope: Singles, out: Floats) -> None:
    """out (stick, column) += slope (stick, entry) @ design."""
    for first in range(0, len(out), WIDTH):
        lanes, sums = np.zeros((out.shape[1], WIDTH)), np.zeros((len(bounds) - 1, WIDTH))
        n = min(WIDTH, len(out) - first)
        for i in range(len(row)):
            for k in range(np.uint64(n)):
                sums[row[i], k] += slope[np.uint64(first) + k, i]
        for r in range(len(sums)):
            total = load(sums, r)
            for j in range(np.uint64(bounds[r]), np.uint64(bounds[r + 1])):
                store(lanes, column[j], load(lanes, column[j]) + total * np.float64(data[j]))
        for k in range(n):
            for c in range(len(lanes)):
                out[first + k, c] += lanes[c, k]


@kernel
def gram(bounds: Ints, column: Ints, data: Floats, n_columns: int, weight: Floats) -> Floats:
    """design' diag(weight) design, as (stick, column, column) for weight (stick, distinct row)."""
    out, own = np.empty((len(weight), n_columns, n_columns)), np.zeros((1, WIDTH))
    for first in range(0, len(out), WIDTH):
        lanes, n = np.zeros((n_columns * n_columns, WIDTH)), min(WIDTH, len(out) - first)
        for r in range(weight.shape[1]):
            for k in range(n):
                own[0, k] = weight[first + k, r]
            for i in range(bounds[r], bounds[r + 1]):
                weighted, line = load(own, 0) * data[i], column[i] * n_columns
                for j in range(np.uint64(bounds[r]), np.uint64(i + 1)):
                    store(lanes, line + column[j], load(lanes, line + column[j]) + weighted * data[j])
        for a in range(n_columns):
            for b in range(a + 1):
                for k in range(n):
                    out[first + k, a, b] = out[first + k, b, a] = lanes[a * n_columns + b, k]
    return out
