"""Class maps cleaned of their errors by a hidden-state model, chunk by chunk."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from lattraj.derived.products.place_forecaster import PlaceForecaster
from lattraj.raster.base import Floats
from lattraj.raster.mapping.forecast import Task


@dataclass(frozen=True, eq=False)
class Cleaned:
    states: NDArray[np.uint8]
    """(year, row, column), numbered from 1."""
    probability: NDArray[np.float32]
    """(state, row, column) in one of the years."""
    hectares: Floats
    """(year, state, 3): as mapped, as cleaned, and the expected true ones."""


def clean_chunk(forecaster: PlaceForecaster, time: int, task: Task) -> Cleaned:
    probability = forecaster.smoothed(task.known)[..., task.inside]
    codes = np.arange(len(forecaster.study.states))
    states = likeliest_course(probability, forecaster.study.allowed[:-1])
    mapped = task.known.states[:, task.known.places[task.inside]]
    shares = mapped[:, None] == codes[:, None], states[:, None] == codes[:, None], probability
    hectares = np.stack([each @ task.hectares for each in shares], axis=-1)
    return Cleaned(task.block(states + 1, np.uint8(0)), task.block(probability[time], np.float32("nan")), hectares)


def likeliest_course(probability: Floats, allowed: NDArray[np.bool_]) -> NDArray[np.int64]:
    """(year, place): of the courses that can happen, that with the most years expected to be right."""
    if allowed.all():
        return probability.argmax(axis=1)
    best = probability.copy()
    barred = np.where(allowed, 0, -np.inf).astype(np.float32)
    for year in range(len(best) - 2, -1, -1):
        best[year] += (barred[..., None] + best[year + 1]).max(axis=1)
    states = [best[0].argmax(axis=0)]
    for later in best[1:]:
        states.append((barred[states[-1]].T + later).argmax(axis=0))
    return np.array(states)


def cleaned_areas(hectares: Floats, years: Sequence[int], states: Sequence[str]) -> pd.DataFrame:
    rows = pd.MultiIndex.from_product([years, states], names=["year", "state"])
    return pd.DataFrame(hectares.reshape(-1, 3).round(2), rows, ["mapped_ha", "cleaned_ha", "true_ha"]).reset_index()
