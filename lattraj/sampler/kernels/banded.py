"""ICAR fields with a zero sum and independent Gaussian evidence, for many copies of one connected graph at once.

Each copy (a lane) has unit values u with log density -u'(Laplacian + diag(a))u / 2 + h'u on the plane sum(u) = 0.
Factor the banded matrix as L D L', where D is the identity but for its last entry and L ends in a 1. Put w = L'u,
y = L⁻¹h and g = L⁻¹1. The plane is g'w = 0, which fixes the last w; the others have precision I + p g g' with
p = D[last] / g[last]². This is conditioning by kriging, arranged to hold when there is no evidence and D[last] is 0.
"""

import math

import numpy as np

from lattraj.sampler.kernels.lanes import WIDTH, load, splat, sqrt, store
from lattraj.sampler.kernels.simd import Floats, kernel
from lattraj.study.index import Ints


@kernel
def _factor(laplacian: Floats, a: Floats, band: Floats, y: Floats, g: Floats) -> None:
    """Fill g, solve y in place, and set band[j · width + b] = L[j + b, j]; for b = 0, 1 / L[j, j] or D[last]."""
    nodes, width = laplacian.shape
    for j in range(nodes):
        pivot, y_left, g_left = laplacian[j, 0] + load(a, j), load(y, j), splat(1.0)
        for b in range(min(width - 1, j), 0, -1):
            entry = load(band, (j - b) * width + b)
            pivot -= entry * entry
            y_left -= entry * load(y, j - b)
            g_left -= entry * load(g, j - b)
        inverse = 1.0 / sqrt(pivot) if j < nodes - 1 else splat(1.0)
        store(band, j * width, inverse if j < nodes - 1 else pivot)
        store(y, j, y_left * inverse)
        store(g, j, g_left * inverse)
        for c in range(1, min(width, nodes - j)):
            entry = splat(laplacian[j, c])
            for b in range(1, min(width - c, j + 1)):
                entry -= load(band, (j - b) * width + b) * load(band, (j - b) * width + b + c)
            store(band, j * width + c, entry * inverse)


@kernel
def _map(
    laplacian: Floats, band: Floats, y: Floats, g: Floats, e: Floats, u: Floats, out: Floats, colour: bool
) -> None:
    """From the white e to u or back. out[0] becomes u' Laplacian u, and the later rows factors of the determinant."""
    nodes, width = laplacian.shape
    last = nodes - 1
    g_last = load(g, last)
    tilt, p = load(y, last) / g_last, load(band, last * width) / (g_last * g_last)
    size = along_y = along_e = roughness = splat(0.0)
    out[1:] = 1.0
    for j in range(last):
        size += load(g, j) * load(g, j)
        along_y += load(g, j) * load(y, j)
        store(out, 2 + j // 32, load(out, 2 + j // 32) * load(band, j * width))
    stretch = sqrt(1.0 + p * size)
    store(out, 1, 1.0 / (stretch * g_last))
    pull = (tilt + p * along_y) / (stretch * stretch)  # The mean of w is y - pull · g.

    for j in range(last):
        if not colour:
            w = load(u, j) / load(band, j * width)
            for b in range(1, min(width, nodes - j)):
                w += load(band, j * width + b) * load(u, j + b)
            store(e, j, w - load(y, j) + pull * load(g, j))
        along_e += load(g, j) * load(e, j)
    if colour:
        pull += along_e * p / (stretch * (1.0 + stretch))
        store(u, last, (pull * size - along_y - along_e) / g_last)
        for j in range(last - 1, -1, -1):
            w = load(y, j) + load(e, j) - pull * load(g, j)
            for b in range(min(width, nodes - j) - 1, 0, -1):
                w -= load(band, j * width + b) * load(u, j + b)
            store(u, j, w * load(band, j * width))
    else:
        along_e *= p / (1.0 + stretch)
        for j in range(last):
            store(e, j, load(e, j) + along_e * load(g, j))

    for j in range(last):
        for b in range(1, min(width, nodes - j)):
            if laplacian[j, b] != 0:
                step = load(u, j) - load(u, j + b)
                roughness += step * step
    store(out, 0, roughness)


@kernel
def transform(
    laplacian: Floats, where: Ints, scale: Floats, a: Floats, h: Floats, white: Floats, value: Floats, colour: bool
) -> tuple[Floats, float]:
    """Map standard normals ``white`` to draws ``value`` = scale · u of the fields, or back if ``colour`` is false.

    laplacian (node, offset): the lower band. where (lane, node): positions in the flat arrays a, h, white and value;
    a and h are the evidence on the scaled values, and the last node's white is not used. scale (lane).
    Returns each lane's u' Laplacian u, and the summed log determinant of the map from white to u.
    """
    nodes, width = laplacian.shape
    band, work, out = np.zeros((nodes * width, WIDTH)), np.zeros((5, nodes, WIDTH)), np.empty((3 + nodes // 32, WIDTH))
    weight, y, g, e, u = work[0], work[1], work[2], work[3], work[4]
    roughness, log_jacobian = np.empty(len(where)), 0.0
    for first in range(0, len(where), WIDTH):
        n = min(WIDTH, len(where) - first)
        for i in range(n):
            s = scale[first + i]
            given, source, unit = (e, white, 1.0) if colour else (u, value, 1.0 / s)
            for j in range(nodes):
                at = np.uint64(where[first + i, j])
                weight[j, i], y[j, i], given[j, i] = a[at] * s * s, h[at] * s, source[at] * unit
        _factor(laplacian, weight, band, y, g)
        _map(laplacian, band, y, g, e, u, out, colour)
        for i in range(n):
            roughness[first + i] = out[0, i]
            for row in range(1, len(out)):
                log_jacobian += math.log(out[row, i])
            if colour:
                for j in range(nodes):
                    value[np.uint64(where[first + i, j])] = u[j, i] * scale[first + i]
            else:
                for j in range(nodes - 1):
                    white[np.uint64(where[first + i, j])] = e[j, i]
    return roughness, log_jacobian
