"""From an effect's innovations to its levels, and the adjoint of that map.

    level[v] = decay · level[v - 1] + scale · unit[v]

``table`` has a row for each visit that the effect reaches, plot by plot in order of time: where the visit's values
begin in ``unit`` (stick, row) and in ``out`` (stick, visit or cell), how many there are, the class of its gap, and
whether it continues the row before. ``scale`` and ``decay`` are (gap, stick).
"""

import numpy as np

from lattraj.kernels.compiling import Floats, Reals, kernel, summing_kernel
from lattraj.study.index import Ints


@kernel
def accumulate(table: Ints, widest: int, unit: Reals, scale: Floats, decay: Floats, out: Reals, before: Reals) -> None:
    """Add the levels to ``out``. Unless it is empty, ``before`` (stick, row) is filled with each previous level."""
    real, level = out.dtype.type, np.zeros(widest, out.dtype)
    for k in range(len(out)):
        source, target = unit[k], out[k]
        for v in range(len(table)):
            row, at, width = np.uint64(table[v, 0]), np.uint64(table[v, 1]), np.uint64(table[v, 2])
            a, kept = real(scale[table[v, 3], k]), real(decay[table[v, 3], k] * table[v, 4])
            for s in range(width if before.size else np.uint64(0)):
                before[k, row + s] = level[s]
            if width == 1:
                level[0] = x = kept * level[0] + a * source[row]
                target[at] += x
                continue
            for s in range(width):
                level[s] = x = kept * level[s] + a * source[row + s]
                target[at + s] += x


@summing_kernel
def pull_back(
    table: Ints, widest: int, unit: Reals, scale: Floats, decay: Floats, slope: Reals, before: Reals
) -> tuple[Reals, Floats, Floats]:
    """Turn a slope in ``out`` into the slopes in unit, scale and decay; the last is zero without ``before``."""
    real, later = slope.dtype.type, np.zeros(widest, slope.dtype)
    by_unit, by_scale, by_decay = np.zeros(unit.shape, unit.dtype), np.zeros(scale.shape), np.zeros(scale.shape)
    for k in range(len(slope)):
        source, target, pulled, kept = unit[k], slope[k], by_unit[k], real(0)
        for v in range(len(table) - 1, -1, -1):
            row, at, width, gap = np.uint64(table[v, 0]), np.uint64(table[v, 1]), np.uint64(table[v, 2]), table[v, 3]
            a, total = real(scale[gap, k]), real(0)
            if width == 1:
                later[0] = x = kept * later[0] + target[at]
                pulled[row] += a * x
                total = x * source[row]
            else:
                for s in range(width):
                    later[s] = x = kept * later[s] + target[at + s]
                    pulled[row + s] += a * x
                    total += x * source[row + s]
            by_scale[gap, k] += total
            if before.size and table[v, 4]:
                total = real(0)
                for s in range(width):
                    total += later[s] * before[k, row + s]
                by_decay[gap, k] += total
            kept = real(decay[gap, k] * table[v, 4])
    return by_unit, by_scale, by_decay
