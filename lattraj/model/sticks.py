"""The stick-breaking link (Linderman, Johnson and Adams 2015): K - 1 conditional log odds give K probabilities.

Stick k breaks with the probability expit(eta[k]), and the state is the first stick that breaks, or else the last state.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import expit

CERTAIN = 1e4
"""Log odds whose probability is exactly one in floating point."""


def state_probabilities(eta: ArrayLike) -> NDArray[np.float64]:
    """Turn conditional log odds into the probabilities of the states.

    Parameters
    ----------
    eta
        (..., stick): the log odds of state k among state k and the later ones.

    Returns
    -------
    numpy.ndarray
        (..., state): ``p[k] = expit(eta[k]) * prod(expit(-eta[:k]))``.

    Examples
    --------
    >>> import lattraj as lt
    >>> lt.state_probabilities([0.0, 0.0]).tolist()
    [0.5, 0.25, 0.25]
    """
    eta = np.asarray(eta, dtype=float)
    return from_breaks(expit(eta), expit(-eta))


def from_breaks(breaks: NDArray[Any], holds: NDArray[Any] | None = None, axis: int = -1) -> NDArray[Any]:
    """State probabilities from each stick's chance of breaking, along an axis of independent sticks.

    ``holds`` is 1 - breaks; pass it where that difference would lose a small probability.
    """
    holds = np.moveaxis(1 - breaks if holds is None else holds, axis, 0)
    shape = list(breaks.shape)
    shape[axis] += 1
    result = np.empty(shape, dtype=breaks.dtype)
    states = np.moveaxis(result, axis, 0)
    states[-1] = 1
    for k, chance in enumerate(np.moveaxis(breaks, axis, 0)):
        states[k] = states[-1] * chance
        states[-1] *= holds[k]
    return result


def draw_states(eta: ArrayLike, rng: np.random.Generator) -> NDArray[np.int64]:
    """Draw a state for each row of eta (..., stick)."""
    eta = np.asarray(eta)
    broken = rng.random(eta.shape) < expit(eta)
    return np.where(broken.any(axis=-1), broken.argmax(axis=-1), eta.shape[-1])


def signs(state: Any, stick: Any) -> Any:
    """+1 where the stick broke, -1 where it held, and 0 where the state is earlier or missing (-1).

    The log likelihood sums log expit(sign · eta) over the signs that are not zero. Takes PyTensor variables too.
    """
    return 1.0 * (state >= stick) - 2.0 * (state > stick)


def force(eta: Any, forced: NDArray[Any]) -> Any:
    """eta with the sticks made certain to break (+1) or to hold (-1), where a transition is impossible."""
    return eta * (forced == 0) + np.float32(CERTAIN) * forced
