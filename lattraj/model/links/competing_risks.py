"""Competing risks as a link, and the parts in which an effect acts on them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from lattraj.model.links.base import Link, softmax
from lattraj.model.normal import Array

PARTS = ("pace", "pull", "own")


class CompetingRisks(Link):
    """eta[k] is the log odds of moving to state k against staying. A site with no past has the softmax of eta.

    No result depends on the order of the states.

    Examples
    --------
    >>> import lattraj as lt
    >>> lt.CompetingRisks().components(["Forest", "Shrub", "Barren"])
    ['Forest', 'Shrub', 'Barren']
    """

    @property
    def description(self) -> str:
        return "a chain of competing risks, in which each move has its own log odds against staying"

    def log_probabilities(self, eta: Any, previous: Any) -> Any:
        import pytensor.tensor as pt

        return pt.special.log_softmax(eta * pt.neq(pt.arange(eta.shape[0])[:, None], previous), axis=0)

    def axis_label(self, states: Sequence[str], component: int | None = None) -> str:
        return f"Log odds of {'the move' if component is None else f'moving to {states[component]}'} against staying"

    def explanation(self, states: Sequence[str]) -> str:
        return (
            "A coefficient acts on the log odds of one transition against staying. A positive one makes that move "
            "more likely. Numeric covariates are standardised."
        )

    def probabilities(self, eta: Array, previous: Array, allowed: Array) -> Array:
        return softmax(eta * _moves(eta, previous), previous, allowed)

    def score(self, eta: Array, previous: Array, allowed: Array, counts: Array) -> tuple[Array, Array]:
        probability = self.probabilities(eta, previous, allowed)
        gradient = (counts - probability * counts.sum(axis=-2, keepdims=True)) * _moves(eta, previous)
        logs = np.log(np.maximum(probability, np.finfo(eta.dtype).tiny, out=probability), out=probability)
        return (counts * logs).sum(axis=(-2, -1), dtype=float), gradient

    def slopes(self, eta: Array, previous: Array, allowed: Array) -> Array:
        probability = self.probabilities(eta, previous, allowed)
        moves = _moves(eta, previous)
        identity = np.eye(eta.shape[-2])[..., None]
        return np.array([(own - probability[..., [k], :]) * moves[..., [k], :] for k, own in enumerate(identity)])

    def curvature(self, eta: Array, previous: Array, allowed: Array) -> Array:
        leaving = (self.probabilities(eta, previous, allowed) * _moves(eta, previous)).T
        return leaving[:, :, None] * (np.eye(len(eta)) - leaving[:, None])


def _moves(eta: Array, previous: Array) -> Array:
    return np.arange(eta.shape[-2], dtype=np.int8)[:, None] != previous[..., None, :]


def basis(parts: Sequence[str], states: Sequence[str]) -> tuple[Array, list[str], list[int]]:
    """How the values of an effect's parts act on eta.

    From state j to k, the "pace" adds its one value u, the "pull" u[k] - u[j], and the transition's "own" u[j, k].
    The part "first" adds u[k] where there is no previous state, which comes last.

    Returns
    -------
    The weights (value, previous, state), the label of each value, and the position of its part.
    """
    size = len(states)
    unit = np.eye(len(states) + 1)
    origin, target = unit[:, :, None], unit[:size, None, :size]
    moves = (1 - unit[:, :size]) * (1 - origin[size])
    pairs = [(j, k) for j in range(size) for k in range(size) if j != k]
    values = {
        "pace": {"pace": moves},
        "pull": {f"pull of {state}": (target[k] - origin[k]) * moves for k, state in enumerate(states)},
        "own": {f"{states[j]} → {states[k]}": origin[j] * target[k] for j, k in pairs if "own" in parts},
        "first": {state: origin[size] * target[k] for k, state in enumerate(states)},
    }
    rows = [(weights, label, n) for n, part in enumerate(parts) for label, weights in values[part].items()]
    return np.array([row[0] for row in rows]), [row[1] for row in rows], [row[2] for row in rows]
