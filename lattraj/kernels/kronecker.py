"""A spatial effect's innovations from standard normals for every plot in every period between two survey years.

    innovation[row] = sum over the row's periods e of sqrt(years[e]) · (z[e] R)[the row's plot]

R is the upper Cholesky factor of the plots' correlation. ``row_of`` (period, plot) is -1 where no row covers a period.
"""

import numpy as np

from lattraj.kernels.compiling import Floats, Reals, kernel
from lattraj.study.index import Ints


@kernel
def multiply(
    row_of: Ints, root_years: Floats, n_rows: int, low: Reals, high: Reals, share: float, x: Reals, transposed: bool
) -> tuple[Reals, Reals]:
    """That map of x (stick, period · plot) if ``transposed``. Or else its adjoint at x (stick, row), and the slope of
    that in the share, where R = low + share · (high - low). With an empty ``high``, R is ``low``."""
    real, (n_periods, n_plots) = x.dtype.type, row_of.shape
    root = low + real(share) * (high - low) if len(high) else low
    if transposed:
        field, out = x.reshape(-1, n_plots) @ root, np.zeros((len(x), n_rows), x.dtype)
    else:
        field, out = np.zeros((len(x) * n_periods, n_plots), x.dtype), x
    for k in range(len(x)):
        for e in range(n_periods):
            weight, line = real(root_years[e]), field[k * n_periods + e]
            for plot in range(n_plots):
                row = row_of[e, plot]
                if row < 0:
                    continue
                if transposed:
                    out[k, row] += weight * line[plot]
                else:
                    line[plot] = weight * x[k, row]
    if transposed:
        return out, out[:0]
    pulled = (field @ root.T).reshape(len(x), -1)
    return pulled, (field @ (high - low).T).reshape(len(x), -1) if len(high) else np.zeros_like(pulled)
