"""The chance that a zero-mean Gaussian lies between two bounds, with its derivatives as both bounds move."""

import math
from typing import Any

import numpy as np
from scipy.special import erfcx

from lattraj.sampler.kernels.simd import Floats, exp, inline, kernel, log, polynomial

_PIVOT = 3.75


def _smooth_erfcx(s: Floats) -> Floats:
    """(1 + 2t) erfcx(t) for t = 3.75 (1 + s) / (1 - s), nearly a polynomial (Shepherd and Laframboise 1981)."""
    t = _PIVOT * (1 + s) / (1 - s)
    return (1 + 2 * t) * erfcx(t)


_SERIES: Any = np.polynomial.chebyshev.chebinterpolate(_smooth_erfcx, 23)  # type: ignore[arg-type, type-var]
_POWERS = np.polynomial.chebyshev.cheb2poly(_SERIES).tolist()
_LOW, _HIGH = tuple(_POWERS[:12]), tuple((_POWERS + 12 * [0.0])[12:24])  # NumPy drops trailing zeros.
_PEAK = 1 / math.sqrt(2 * math.pi)


@inline
def below(x: float) -> tuple[float, float]:
    """log Phi(x), and phi(x) / Phi(x)."""
    t = abs(x) * math.sqrt(0.5)
    s = (t - _PIVOT) / (t + _PIVOT)
    fourth = (s * s) * (s * s)
    scaled_tail = (polynomial(s, _LOW) + polynomial(s, _HIGH) * (fourth * fourth * fourth)) / (2.0 + 4.0 * t)
    bell = exp(-t * t)
    mass = scaled_tail if x < 0 else 1.0 - scaled_tail * bell
    return log(mass) - (t * t if x < 0 else 0.0), _PEAK * (1.0 if x < 0 else bell) / mass


@kernel
def interval_terms(lower: Floats, upper: Floats, sd: float) -> tuple[float, Floats, Floats]:
    """sum(log P(lower < x < upper)) for x ~ N(0, sd²), and each term's slope and minus its curvature in x's mean."""
    value, slope, curvature = np.empty(len(lower)), np.empty(len(lower)), np.empty(len(lower))
    for i in range(len(lower)):
        side = 1.0 if upper[i] > -lower[i] else -1.0
        x = (-lower[i] if side > 0 else upper[i]) / sd
        x = x if x < 40.0 else 40.0
        value[i], hazard = below(x)
        slope[i], curvature[i] = side * hazard / sd, hazard * (hazard + x) / (sd * sd)
    for i in range(len(lower)):
        if upper[i] - lower[i] < np.inf:
            side = 1.0 if upper[i] > -lower[i] else -1.0
            near, far = min(-lower[i], upper[i]) / sd, -max(-lower[i], upper[i]) / sd
            (log_near, near_hazard), (log_far, far_hazard) = below(near), below(far)
            kept = -math.expm1(log_far - log_near)
            near_density, far_density = near_hazard / kept, far_hazard * (1.0 - kept) / kept
            value[i], slope[i] = log_near + math.log(kept), side * (near_density - far_density) / sd
            curvature[i] = max((near * near_density - far * far_density) / (sd * sd) + slope[i] ** 2, 0.0)
    return value.sum(), slope, curvature
