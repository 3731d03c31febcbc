"""Exact PG(1, eta) draws for any eta.

With z = |eta| / 2, the density of x = 4 omega is (1 + exp(-2z)) · InverseGaussian(x; 1/z, 1) · r(x), where
r(x) = sum_n (-1)^n (2n + 1) exp(-2n(n + 1) / x) lies in (0, 1] (the series of Polson, Scott and Windle 2013). So an
inverse Gaussian draw kept with probability r(x) is exact. Half are kept at eta = 0 and all but exp(-|eta|) elsewhere,
which suits a model whose eta is mostly far from zero. The code works with t = 1/x, which is finite at z = 0.
"""

import math

import numpy as np

from lattraj.sampler.kernels.random import Stream, fill_normal, fill_uniform, normal, uniform
from lattraj.sampler.kernels.simd import Floats, exp, inline, kernel
from lattraj.study.index import Ints

_CHUNK = 512


@inline
def _propose(z: float, gaussian: float, coin: float) -> float:
    """1/x for an inverse Gaussian x, by the method of Michael, Schucany and Haas (1976)."""
    y = gaussian * gaussian
    t = z + 0.5 * y + math.sqrt(y * (z + 0.25 * y))
    return t if coin * (t + z) <= t else z * z / t


@kernel
def _keep_probability(t: float) -> float:
    """r(1/t), from whichever of its two theta series reaches double precision in three terms."""
    if t > math.pi / 2:
        q, front = math.exp(-4.0 * t), 1.0
    else:
        q = math.exp(-(math.pi**2) / t)
        front = (0.5 * math.pi / t) ** 1.5 * math.exp(0.5 * t - math.pi**2 / (8.0 * t))
    return front * (1.0 - 3.0 * q + 5.0 * q**3 - 7.0 * q**6)


@kernel
def draw_polya_gamma(stream: Stream, eta: Floats, where: Ints, omega: Floats) -> None:
    """Set omega[i] ~ PG(1, eta[i]) for each i in ``where``. An eta that is not finite raises."""
    z, t, coin, test, doubt = np.empty(_CHUNK), np.empty(_CHUNK), np.empty(_CHUNK), np.empty(_CHUNK), np.empty(_CHUNK)
    for first in range(0, where.size, _CHUNK):
        chunk = where[first : first + _CHUNK]
        n = chunk.size
        for i in range(n):
            z[i] = 0.5 * abs(eta[np.uint64(chunk[i])])
        fill_normal(stream, t[:n])
        fill_uniform(stream, coin[:n])
        fill_uniform(stream, test[:n])
        for i in range(n):
            t[i] = _propose(z[i], t[i], coin[i])
            doubt[i] = test[i] - 1.0 + 3.0 * exp(-4.0 * t[i])
        for i in range(n):
            if doubt[i] > 0 or not z[i] < 1e150:
                if not z[i] < 1e150:
                    raise FloatingPointError("eta is not finite")
                while not test[i] < _keep_probability(t[i]):
                    t[i] = _propose(z[i], normal(stream), uniform(stream))
                    test[i] = uniform(stream)
            omega[np.uint64(chunk[i])] = 0.25 / t[i]
