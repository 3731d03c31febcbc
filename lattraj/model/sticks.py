"""Stick-breaking on NumPy arrays: K - 1 conditional log odds give K probabilities."""

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import expit


def state_probabilities(eta: ArrayLike) -> NDArray[np.float64]:
    """Map eta (..., stick) to probabilities (..., state): p[k] = expit(eta[k]) * prod(expit(-eta[:k]))."""
    eta = np.asarray(eta, dtype=float)
    one = np.ones((*eta.shape[:-1], 1))
    remaining = np.concatenate([one, np.cumprod(expit(-eta), axis=-1)], axis=-1)
    return remaining * np.concatenate([expit(eta), one], axis=-1)


def draw_states(eta: ArrayLike, rng: np.random.Generator) -> NDArray[np.int64]:
    """Draw a state for each row of eta (..., stick): the first stick that breaks, or the last state."""
    eta = np.asarray(eta)
    broken = rng.random(eta.shape) < expit(eta)
    return np.where(broken.any(axis=-1), broken.argmax(axis=-1), eta.shape[-1])
