"""ICAR fields with a zero sum and independent Gaussian evidence, for many copies of one connected graph at once.

Each copy (a lane) has unit values u with log density -u'(Laplacian + diag(a))u / 2 + h'u on the plane sum(u) = 0.
Factor the banded matrix as L D L' and put w = L'u, y = L⁻¹h, g = L⁻¹1. The plane is g'w = 0, which fixes the last w.
The others have precision D + p g g' with p = D[last] / g[last]². This is conditioning by kriging, arranged so that it
holds when there is no evidence and the last pivot is zero.
"""

import math

import numpy as np

from lattraj.sampler.kernels.simd import Floats, kernel, log
from lattraj.study.index import Ints

_LANES = 64
"""Lanes worked on together. They are the innermost axis, so every loop is a vector operation."""


@kernel
def _factor(band: Floats, y: Floats, g: Floats, n: int) -> None:
    """L D L' in place: band[j, 0] becomes D[j] and band[j, b] becomes L[j + b, j]. y and g are solved through L."""
    nodes, width = band.shape[:2]
    inverse, column = np.empty(_LANES), np.empty(_LANES)
    for j in range(nodes - 1):
        pivot, y_here, g_here = band[j, 0], y[j], g[j]
        for i in range(n):
            inverse[i] = 1.0 / pivot[i]
        reach = min(width, nodes - j)
        for b in range(1, reach):
            entry, y_below, g_below = band[j, b], y[j + b], g[j + b]
            for i in range(n):
                column[i] = entry[i] * inverse[i]
            for i in range(n):
                y_below[i] -= column[i] * y_here[i]
            for i in range(n):
                g_below[i] -= column[i] * g_here[i]
            for c in range(b, reach):
                source, target = band[j, c], band[j + b, c - b]
                for i in range(n):
                    target[i] -= column[i] * source[i]
            for i in range(n):
                entry[i] = column[i]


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
    last = nodes - 1
    band = np.empty((nodes, width, _LANES))
    y, g, root = np.empty((nodes, _LANES)), np.empty((nodes, _LANES)), np.empty((nodes, _LANES))
    e, u = np.empty((nodes, _LANES)), np.empty((nodes, _LANES))
    sums = np.empty((6, _LANES))
    size, along_mean, along, gain, shrink, log_det = sums[0], sums[1], sums[2], sums[3], sums[4], sums[5]
    roughness, log_jacobian = np.zeros(len(where)), 0.0
    for first in range(0, len(where), _LANES):
        n = min(_LANES, len(where) - first)
        for j in range(nodes):
            for b in range(1, width):
                for i in range(n):
                    band[j, b, i] = laplacian[j, b]
            for i in range(n):
                g[j, i] = 1.0
        for i in range(n):
            s = scale[first + i]
            for j in range(nodes):
                at = np.uint64(where[first + i, j])
                band[j, 0, i], y[j, i] = laplacian[j, 0] + a[at] * s * s, h[at] * s
                if colour:
                    e[j, i] = white[at]
                else:
                    u[j, i] = value[at] / s
        _factor(band, y, g, n)

        # In units of sqrt(D) the free w have precision I + p g g'. y becomes their mean.
        sums[:] = 0.0
        for i in range(n):
            gain[i] = y[last, i] / g[last, i]
        for j in range(last):
            for i in range(n):
                root[j, i] = 1.0 / math.sqrt(band[j, 0, i])
            for i in range(n):
                log_det[i] += log(root[j, i])
            for i in range(n):
                y[j, i] = (y[j, i] - gain[i] * g[j, i]) * root[j, i]
            for i in range(n):
                g[j, i] *= root[j, i]
            for i in range(n):
                size[i] += g[j, i] * g[j, i]
                along_mean[i] += g[j, i] * y[j, i]
        for i in range(n):
            p = band[last, 0, i] / g[last, i] ** 2
            stretch = math.sqrt(1.0 + p * size[i])
            gain[i] = p * along_mean[i] / stretch**2
            shrink[i] = -p / (stretch * (1.0 + stretch)) if colour else p / (1.0 + stretch)
            log_jacobian += log_det[i] - math.log(stretch * g[last, i])
        for j in range(last):
            for i in range(n):
                y[j, i] -= gain[i] * g[j, i]

        if not colour:
            for j in range(last):
                for i in range(n):
                    e[j, i] = u[j, i]
                for b in range(1, min(width, nodes - j)):
                    for i in range(n):
                        e[j, i] += band[j, b, i] * u[j + b, i]
                for i in range(n):
                    e[j, i] = e[j, i] / root[j, i] - y[j, i]
        for j in range(last):
            for i in range(n):
                along[i] += g[j, i] * e[j, i]
        for i in range(n):
            along[i] *= shrink[i]
        for j in range(last):
            for i in range(n):
                e[j, i] += along[i] * g[j, i]
        if colour:
            u[last] = 0.0
            for j in range(last):
                for i in range(n):
                    u[j, i] = (y[j, i] + e[j, i]) * root[j, i]
                for i in range(n):
                    along_mean[i] = g[j, i] * (y[j, i] + e[j, i]) / g[last, i]
                for i in range(n):
                    u[last, i] -= along_mean[i]
            for j in range(last - 1, -1, -1):
                here = u[j]
                for b in range(1, min(width, nodes - j)):
                    entry, below = band[j, b], u[j + b]
                    for i in range(n):
                        here[i] -= entry[i] * below[i]

        rough = roughness[first : first + n]
        for j in range(last):
            for b in range(1, min(width, nodes - j)):
                if laplacian[j, b] != 0:
                    for i in range(n):
                        rough[i] += (u[j, i] - u[j + b, i]) ** 2
        for i in range(n):
            if colour:
                for j in range(nodes):
                    value[np.uint64(where[first + i, j])] = u[j, i] * scale[first + i]
            else:
                for j in range(last):
                    white[np.uint64(where[first + i, j])] = e[j, i]
    return roughness, log_jacobian
