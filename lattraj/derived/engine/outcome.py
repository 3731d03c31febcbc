"""Where the paths of a prediction end, for a table of sites or for the cells of a map."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from lattraj.derived.engine.fitted_model import FittedModel
from lattraj.derived.engine.paths import Start, carry, is_last_survey
from lattraj.model.fitted.targets import Targets
from lattraj.model.normal import Array


@dataclass(frozen=True, eq=False)
class Outcome:
    probability: Array
    """(state, site), over the posterior and the noise."""
    states: NDArray[np.int8]
    """(path, site): joint draws."""
    chances: Array
    """(kept path, state, site): the probabilities on the paths that were asked for."""
    starts: NDArray[np.int8]
    """(path or 1, site): the last known states, or the true ones behind them."""
    change: Array
    """(site): the chance of another state than that."""

    def band(self, prob: float) -> Array:
        """(2, state, site): the central interval of the ``chances``."""
        return np.quantile(self.chances, [(1 - prob) / 2, (1 + prob) / 2], axis=0)


def outcome_of(
    model: FittedModel, targets: Targets, starts: Iterable[Start], n_paths: int, keep_every: int = 0
) -> Outcome:
    """At each site's last survey. The chances are kept of one path in ``keep_every``, or of none."""
    shape = len(model.study.states), len(targets.plot)
    is_last = is_last_survey(targets)
    states = np.empty((n_paths, len(targets.plot)), np.int8)
    begun = targets.history.previous[None] if model.errors is None else np.empty_like(states)
    kept = np.empty((-(-n_paths // keep_every) if keep_every else 0, *shape), np.float32)
    total = np.zeros(shape)
    stays = np.zeros(len(targets.plot))
    for start in starts:
        if model.errors is not None:
            begun[start.paths] = start.batch.history.previous
        state = np.empty_like(states[start.paths])
        chance = np.empty((len(start.paths), *shape), np.float32)
        for survey in carry(model, targets, start):
            np.copyto(state, survey.state, where=is_last[survey.time])
            np.copyto(chance, survey.probability, where=is_last[survey.time])
        sums = chance.sum(axis=0, dtype=float)
        if start.integrated is not None:
            sums = np.where(is_last[0], start.integrated, sums)

        states[start.paths] = state
        total += sums
        if model.errors is None:
            stays += np.take_along_axis(sums, begun, axis=0)[0]
        else:
            stays += np.take_along_axis(chance, begun[start.paths, None], axis=1).sum(axis=(0, 1))
        if keep_every:
            is_kept = start.paths % keep_every == 0
            kept[start.paths[is_kept] // keep_every] = chance[is_kept]
    return Outcome(total / n_paths, states, kept, begun, (1 - stays / n_paths).clip(0))
