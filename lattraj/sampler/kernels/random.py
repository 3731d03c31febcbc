"""Random numbers inside kernels: SplitMix64 (Steele, Lea and Flood 2014), and Box-Muller normals.

The generator is a hash of a counter, so it vectorises; a sweep needs some 300,000 numbers, and NumPy's normals alone
would take a third of its time. The step seeds a new stream from its NumPy generator for every draw.
"""

import math

import numpy as np
from numpy.typing import NDArray

from lattraj.sampler.kernels.simd import Floats, from_bits, inline, kernel, log, polynomial

Stream = NDArray[np.uint64]
"""The counter, in an array of one element."""

_STRIDE = np.uint64(0x9E3779B97F4A7C15)
_SIN = tuple((-1) ** n / math.factorial(2 * n + 1) for n in range(12))
_COS = tuple((-1) ** n / math.factorial(2 * n) for n in range(12))


def new_stream(rng: np.random.Generator) -> Stream:
    return rng.integers(2**64, size=1, dtype=np.uint64)


@inline
def _unit(counter: np.uint64) -> float:
    """A number strictly between 0 and 1."""
    z = (counter ^ (counter >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    z ^= z >> np.uint64(31)
    return from_bits((z >> np.uint64(12)) | np.uint64(0x3FF0000000000000)) - (1.0 - 2.0**-53)


@inline
def _normal_pair(u: float, v: float) -> tuple[float, float]:
    radius, half_angle = math.sqrt(-2.0 * log(u)), math.pi * (v - 0.5)
    square = half_angle * half_angle
    sine, cosine = half_angle * polynomial(square, _SIN), polynomial(square, _COS)
    return radius * (cosine * cosine - sine * sine), radius * 2.0 * sine * cosine


@kernel
def uniform(stream: Stream) -> float:
    stream[0] += _STRIDE
    return _unit(stream[0])


@kernel
def normal(stream: Stream) -> float:
    return _normal_pair(uniform(stream), uniform(stream))[0]


@kernel
def fill_uniform(stream: Stream, out: Floats) -> None:
    counter = stream[0]
    for i in range(out.size):
        counter += _STRIDE
        out[i] = _unit(counter)
    stream[0] = counter


@kernel
def fill_normal(stream: Stream, out: Floats) -> None:
    fill_uniform(stream, out)
    half = out.size // 2
    first, second = out[:half], out[half : 2 * half]
    for i in range(half):
        first[i], second[i] = _normal_pair(first[i], second[i])
    if out.size % 2:
        out[-1] = normal(stream)


def normals(stream: Stream, *shape: int) -> Floats:
    out = np.empty(shape)
    fill_normal(stream, out.reshape(-1))
    return out


@kernel
def truncated_normal(stream: Stream, lower: float, upper: float) -> float:
    """A standard normal between two bounds, by rejection from a normal, uniform or exponential (Robert 1995)."""
    if not lower < upper:
        return lower
    sign = 1.0
    if lower + upper < 0:
        sign, lower, upper = -1.0, -upper, -lower
    nearest = max(lower, 0.0)
    narrow = upper * upper - nearest * nearest < 2.5
    rate = 0.5 * (lower + math.sqrt(lower * lower + 4.0))
    while True:
        if narrow:
            x = lower + (upper - lower) * uniform(stream)
            accepted = -2.0 * log(uniform(stream)) > x * x - nearest * nearest
        elif lower < -0.5:
            x = normal(stream)
            accepted = lower < x < upper
        else:
            x = lower - log(uniform(stream)) / rate
            accepted = x < upper and -2.0 * log(uniform(stream)) > (x - rate) ** 2
        if accepted:
            return sign * x
