"""exp and log without branches or library calls, so that LLVM turns loops over them into vector instructions.

Both are within a few units in the last place of the C library's.
"""

import math
from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic
from numpy.typing import NDArray

Floats = NDArray[np.float64]

kernel = numba.njit(cache=True, error_model="numpy", fastmath={"contract"})
summing_kernel = numba.njit(cache=True, error_model="numpy", fastmath={"contract", "reassoc", "nsz"})
"""May reorder a sum, which vectorising it needs."""
inline = numba.njit(forceinline=True, error_model="numpy", fastmath={"contract"})

_EXP = tuple(1 / math.factorial(n) for n in range(1, 13))
_ATANH = tuple(2 / n for n in range(1, 24, 2))
_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10


def _bitcast(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.bitcast(arguments[0], context.get_value_type(signature.return_type))


@intrinsic
def from_bits(context: Any, bits: Any) -> Any:
    return numba.float64(bits), _bitcast


@intrinsic
def to_bits(context: Any, number: Any) -> Any:
    return numba.int64(numba.float64), _bitcast


@inline
def polynomial(x: float, coefficients: tuple[float, ...]) -> float:
    """Of twelve coefficients, the lowest power first. Estrin's scheme has a shorter chain of waits than Horner's."""
    c, square = coefficients, x * x
    low = (c[0] + c[1] * x) + (c[2] + c[3] * x) * square
    middle = (c[4] + c[5] * x) + (c[6] + c[7] * x) * square
    high = (c[8] + c[9] * x) + (c[10] + c[11] * x) * square
    return low + (middle + high * (square * square)) * (square * square)


@inline
def exp(x: float) -> float:
    """For x < 709. Arguments below -300 count as -300, which keeps products of the result clear of slow subnormals."""
    x = x if x > -300.0 else -300.0
    n = np.floor(x * 1.4426950408889634 + 0.5)
    rest = x - n * _LN2_HIGH - n * _LN2_LOW
    return (1.0 + rest * polynomial(rest, _EXP)) * from_bits((np.int64(np.int32(n)) + 1023) << 52)


@inline
def log(x: float) -> float:
    """For positive normal x, written as 2^n m with m near 1: log m = 2 atanh((m - 1) / (m + 1))."""
    bits = to_bits(x)
    n = np.int32((bits - 0x3FE6A09E667F3BCD) >> 32) >> np.int32(20)
    m = from_bits(bits - (np.int64(n) << 52))
    ratio = (m - 1.0) / (m + 1.0)
    return np.float64(np.int32(n)) * 0.6931471805599453 + ratio * polynomial(ratio * ratio, _ATANH)


@kernel
def vector_exp(x: Floats) -> Floats:
    """exp in place, for arguments up to zero. Results under 1e-17 become zero, since subnormals slow LAPACK down."""
    flat = x.reshape(-1)
    for i in range(flat.size):
        flat[i] = exp(flat[i]) if flat[i] > -40.0 else 0.0
    return x
