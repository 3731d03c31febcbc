"""Spatial correlation functions, for NumPy arrays and PyTensor variables alike."""

from typing import Any

import numpy as np

from lattraj.errors import InputError

KERNELS = ("exponential", "matern32", "matern52")

NUGGET = 1e-6
"""Added to a plot's correlation with itself, so that two plots at one place leave the matrix positive definite."""


def correlation(kernel: str, distance: Any, phi: Any, exp: Any = np.exp) -> Any:
    """The Matérn correlation at a distance, for the range phi in the same unit. The nugget is not included."""
    if kernel == "exponential":
        return exp(distance * (-1 / phi))
    if kernel == "matern32":
        r = distance * (3**0.5 / phi)
        return (1 + r) * exp(-r)
    if kernel == "matern52":
        r = distance * (5**0.5 / phi)
        return (1 + r + r * r / 3) * exp(-r)
    raise InputError(f"There is no kernel {kernel!r}. Choose one of {', '.join(KERNELS)}.")
