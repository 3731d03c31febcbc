"""Products with a sparse design, held as its distinct rows and the ``row`` of each entry.

In single precision the rows come in slices of STRIP, one in each lane of a vector register. Slice s has the columns
``column[bounds[s]:bounds[s + 1]]``, and ``data`` holds STRIP values for each of those, zeros included.
"""

import numpy as np

from lattraj.kernels.compiling import Floats, Singles, kernel
from lattraj.kernels.lanes import STRIP, WIDTH, filled, load, read, store, total, write
from lattraj.study.index import Ints


@kernel
def add_product(bounds: Ints, column: Ints, data: Singles, row: Ints, coefficients: Floats, out: Singles) -> None:
    """out (stick, entry) += coefficients (stick, column) @ design'."""
    sums = np.empty((len(out), STRIP * (len(bounds) - 1)), np.float32)
    for s in range(len(bounds) - 1):
        for k in range(len(out)):
            lanes = filled(data, STRIP, 0)
            for j in range(np.uint64(bounds[s]), np.uint64(bounds[s + 1])):
                lanes += read(data, np.int64(j) * STRIP, STRIP) * coefficients[k, column[j]]
            write(sums, k * sums.shape[1] + s * STRIP, STRIP, lanes)
    for k in range(len(out)):
        line, own = out[k], sums[k]
        for i in range(len(row)):
            line[i] += own[row[i]]


@kernel
def add_pull(bounds: Ints, column: Ints, data: Singles, row: Ints, slope: Singles, out: Floats) -> None:
    """out (stick, column) += slope (stick, entry) @ design."""
    n_sticks, n_columns = out.shape
    sums, lanes = np.zeros((n_sticks, STRIP * (len(bounds) - 1)), np.float32), np.zeros(out.size * STRIP, np.float32)
    for k in range(n_sticks):
        line, own = slope[k], sums[k]
        for i in range(len(row)):
            own[row[i]] += line[i]
    for s in range(len(bounds) - 1):
        for k in range(n_sticks):
            pull = read(sums, k * sums.shape[1] + s * STRIP, STRIP)
            for j in range(np.uint64(bounds[s]), np.uint64(bounds[s + 1])):
                at = (k * n_columns + column[j]) * STRIP
                write(lanes, at, STRIP, read(lanes, at, STRIP) + read(data, np.int64(j) * STRIP, STRIP) * pull)
    for k in range(n_sticks):
        for c in range(n_columns):
            out[k, c] += total(read(lanes, (k * n_columns + c) * STRIP, STRIP))


@kernel
def gram(bounds: Ints, column: Ints, data: Floats, n_columns: int, weight: Floats) -> Floats:
    """design' diag(weight) design, as (stick, column, column) for weight (stick, distinct row).

    The design is in SciPy's compressed form, and eight sticks go through a row at once.
    """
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
