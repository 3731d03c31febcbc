"""The standard normal's tail and its inverse, both to full relative precision."""

import math

import llvmlite.binding
from numba import types
from numba.extending import get_cython_function_address

from lattraj.sampler.kernels.simd import inline

llvmlite.binding.add_symbol("lattraj_ndtri", get_cython_function_address("scipy.special.cython_special", "ndtri"))
_ndtri = types.ExternalFunction("lattraj_ndtri", types.float64(types.float64, types.intc))


@inline
def tail(x: float) -> float:
    """P(X > x)."""
    return 0.5 * math.erfc(x * 0.7071067811865476)


@inline
def inverse_tail(mass: float) -> float:
    return -_ndtri(mass, 0)
