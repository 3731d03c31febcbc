"""Joint draws of eta and of the states, time after time. With memory, each path feeds its own states back."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from lattraj.derived.forecasting.effects import Effects
from lattraj.derived.forecasting.yearly_tables import whole_number
from lattraj.errors import LattrajWarning
from lattraj.model.continuation.targets import Batch, Targets
from lattraj.model.sticks import force, from_breaks
from lattraj.study import Study, limits
from lattraj.study.index import Ints

Singles = NDArray[np.float32]

DRAWN = -2
"""Beside the states and -1 for no observation: the path's own draw is observed."""

_SITE_VALUES, _MEMORY_VALUES, _FIELD_VALUES = 400_000, 3_000_000, 20_000_000
"""The most values in a batch's eta, which should stay in the cache, or with memory have many paths to stratify; and in
its yearly spatial fields."""
_FAR_STEP = 1.5


@dataclass(frozen=True, eq=False)
class Step:
    """A batch of paths at one time."""

    paths: Ints
    time: int
    eta: Singles
    """(path, stick, site), with impossible transitions ruled out."""
    probability: Singles
    """(path, state, site)"""
    state: NDArray[np.int8]
    """(path, site): drawn from the probabilities."""


def draw_paths(
    effects: Effects,
    at: Targets,
    draws: Ints,
    rng: np.random.Generator,
    *,
    member: Ints | None = None,
    observed: Ints | None = None,
) -> Iterator[Step]:
    """The steps of the paths, batch by batch and in the order of time.

    Path p takes the posterior draw ``draws[p]`` and the forcing ``member[p]``; by default the forcings take turns.
    ``observed`` (time, site) is what the sites remember of each time: by default `DRAWN`, but for a repeated year.
    The random numbers do not depend on the forcing.
    """
    terms, forced = effects.asked(at), effects.study.forced_sticks
    member = np.arange(len(draws)) % len(at.forcings) if member is None else member
    observed = np.where(surveyed(at)[:, at.plot], DRAWN, -1) if observed is None else observed
    stratified = not at.fitted or (effects.has_memory and at.cells is None)
    order = next((np.argsort(t.order[draws], kind="stable") for t in terms if t.order is not None), None)
    size = _batch_size(effects, at, stratified) if at.fitted else len(draws)
    for paths in np.array_split(np.arange(len(draws)) if order is None else order, -(-len(draws) // size)):
        batch, shape = Batch(draws[paths], member[paths], at.history), (len(paths), effects.n_sticks, len(at.plot))
        chance, *noises = rng.spawn(1 + len(terms))
        remainder = effects.remainder(at, batch.draws, np.arange(len(at.plot)))
        values = [term.paths(at, batch, noise) for term, noise in zip(terms, noises, strict=True)]
        for time, year in enumerate(at.years):
            eta = np.broadcast_to(remainder[:, :, time % remainder.shape[2]], shape).astype(np.float32)
            for term in values:
                eta += next(term)
            if forced.any():
                eta = force(eta, forced[batch.history.previous].swapaxes(-1, -2))
            with np.errstate(over="ignore"):
                breaks, holds = 1 / (1 + np.exp(-eta)), 1 / (1 + np.exp(eta))
            uniform = at.uniforms(chance, *shape[::2]) if stratified else chance.random(shape[::2], np.float32)
            state, beyond = np.zeros(shape[::2], np.int8), np.float32(1)
            for stick in range(effects.n_sticks):
                state += uniform < (beyond := beyond * holds[:, stick])
            yield Step(paths, time, eta, from_breaks(breaks, holds, axis=1), state)
            if effects.has_memory:
                seen = np.where(observed[time] == DRAWN, state, observed[time].astype(np.int8))
                batch.history = batch.history.advance(seen, year[at.plot])


def spread_draws(effects: Effects, paths: int) -> Ints:
    """A posterior draw for each path, evenly spaced; a draw serves again if there are too few."""
    return np.arange(paths) * effects.n_draws // paths


def surveyed(at: Targets) -> NDArray[np.bool_]:
    """(time, plot): the first time, and those that do not repeat a year."""
    return np.diff(at.years, axis=0, prepend=at.years[:1] - 1) > 0


def survey_years(start: Ints, end: Ints, step: int) -> Ints:
    """(time, plot): surveys spread evenly after ``start`` up to ``end`` (plot), about ``step`` years apart."""
    count = np.maximum(np.floor((end - start) / step + 0.5), 1).astype(np.int64)
    return start + np.minimum(np.arange(1, count.max() + 1)[:, None], count) * (end - start) // count


def checked_step(effects: Effects, step: int | None) -> int:
    """The years between simulated surveys: by default the median gap between visits, and 0 without memory."""
    gaps = effects.study.index.interval_years
    if step is None:
        return effects.has_memory * (int(np.median(gaps) + 0.5) if len(gaps) else 1)
    step = whole_number("step", step, 1, limits.YEAR_SPAN)
    if not effects.has_memory:
        warnings.warn("The step has no effect, because the model has no memory.", LattrajWarning, stacklevel=3)
    return effects.has_memory * step


def step_notes(study: Study, steps: Ints) -> list[str]:
    """A warning if the years between simulated surveys lie far from those between the fitted ones."""
    steps, gaps = steps[steps > 0], study.index.interval_years
    if not len(steps):
        return []
    if not len(gaps):
        return ["No plot was visited twice, so what the model remembers from one survey to the next is its prior."]
    low, high = np.quantile(gaps, [0.025, 0.975], method="nearest")
    if not (far := (steps * _FAR_STEP < low) | (steps > _FAR_STEP * high)).any():
        return []
    return [
        f"{far.mean():.0%} of the steps take {_span(steps[far].min(), steps[far].max())}, far from the fitted gaps of "
        f"{_span(low, high)}. Memory is tied to the gap between surveys, so the amount of change may be far off. "
        "Choose the year and --step to fit those gaps."
    ]


def _span(low: int, high: int) -> str:
    return f"{f'{low} to ' * int(low < high)}{high} year{'s' * int(high > 1)}"


def _batch_size(effects: Effects, at: Targets, stratified: bool) -> int:
    visits = effects.study.index.visit_year
    n_years = int(max(at.years.max(), visits.max()) - visits.min()) + 1
    size = (_MEMORY_VALUES if stratified else _SITE_VALUES) // len(at.plot)
    return max(min(size, _FIELD_VALUES // (len(at.start) * n_years)) // effects.n_sticks, 1)
