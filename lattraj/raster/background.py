"""The value that fills a raster outside its mapped area, where the file does not declare it as no data."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

AMBIGUOUS = (0, -1, 99, -99, 127, -128, 254, 255, 999, 9999)
"""Common backgrounds that can also be real values."""

IMPLAUSIBLE = (-999, -9999, -99999, 99999, -32767, -32768, 32767, 65535, -(2**31), 2**31 - 1, 2**32 - 1)


def suspect(values: NDArray[np.float64]) -> bool:
    """Whether enough of these stored values look like background to make a search of the raster worthwhile."""
    return bool(np.isin(values, IMPLAUSIBLE).any() or np.isin(values, AMBIGUOUS).sum() > 0.01 * values.size)


def find_background(sample: NDArray[np.float64]) -> float | None:
    """The background among a regular sample (row, column) of stored values, in which NaN is no data.

    A real 0, such as a class or a distance, is scattered over the map. A background lies in solid areas that reach the
    edge. A raster of two values, such as forest and non-forest, has none.
    """
    distinct = np.unique(sample[np.isfinite(sample)])
    if len(distinct) <= 2:
        return None
    for value in distinct[[0, -1]]:
        if value in IMPLAUSIBLE:
            return float(value)
    for value in distinct[np.isin(distinct, AMBIGUOUS)]:
        if value not in (0, distinct[0], distinct[-1]):
            continue
        cells = sample == value
        blank = np.pad(cells | np.isnan(sample), 1, constant_values=True)
        areas = ndimage.label(blank)[0]
        reach_edge = (areas == areas[0, 0])[1:-1, 1:-1][cells].mean()
        solid = ndimage.binary_erosion(blank)[1:-1, 1:-1][cells].mean()
        if cells.mean() >= 0.01 and reach_edge >= 0.8 and solid >= 0.5:
            return float(value)
    return None
