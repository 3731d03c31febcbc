"""From an effect's innovations to its levels, and the adjoint of that map.

    level[v] = decay · level[v - 1] + scale · unit[v]

``unit`` is (stick, row), and ``out`` is (stick, visit or cell); see `Strips`. ``scale`` and ``decay`` are flat views of
arrays (gap, stick), and ``gap`` is the class of each visit's or interval's length.
"""

import numpy as np

from lattraj.kernels.compiling import Floats, Reals, kernel
from lattraj.kernels.lanes import filled, read, total, write
from lattraj.kernels.strips import Strips, size
from lattraj.study.index import Ints


@kernel
def accumulate(strips: Strips, gap: Ints, unit: Reals, scale: Floats, decay: Floats, out: Reals, before: Reals) -> None:
    """Add the levels to ``out``. Unless it is empty, ``before`` (stick, row) is filled with each previous level."""
    real = out.dtype.type
    for strip in strips:
        n = size(strip)
        level = filled(out, n, 0)
        for v in range(strip["count"]):
            row, at = strip["row"] + v * strip["width"], strip["target"] + v * strip["width"]
            if v < strip["own"]:
                if before.size:
                    write(before, row, n, level)
                kind = gap[strip["first"] + v] * len(out) + strip["stick"]
                level = real(decay[kind]) * level + real(scale[kind]) * read(unit, row, n)
            write(out, at, n, read(out, at, n) + level)


@kernel
def pull_back(
    strips: Strips,
    gap: Ints,
    unit: Reals,
    scale: Floats,
    decay: Floats,
    slope: Reals,
    before: Reals,
    by_scale: Floats,
    by_decay: Floats,
) -> Reals:
    """Turn a slope in ``out`` into that in unit, which is set at the strips alone.

    The slope in scale is added to ``by_scale``, and with ``before`` that in decay to ``by_decay``.
    """
    real, by_unit = slope.dtype.type, np.empty_like(unit)
    for strip in strips:
        n = size(strip)
        later = filled(slope, n, 0)
        for v in range(strip["count"] - 1, -1, -1):
            row = strip["row"] + v * strip["width"]
            later += read(slope, strip["target"] + v * strip["width"], n)
            if v < strip["own"]:
                kind = gap[strip["first"] + v] * len(slope) + strip["stick"]
                write(by_unit, row, n, real(scale[kind]) * later)
                by_scale[kind] += total(later * read(unit, row, n))
                if before.size:
                    by_decay[kind] += total(later * read(before, row, n))
                later *= real(decay[kind])
    return by_unit
