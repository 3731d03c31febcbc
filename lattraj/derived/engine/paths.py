"""The driver of the forecasts of sites: `carry` takes batches of paths through time, from wherever they `Start`.

With memory, each path feeds its own states back.
"""

import copy
import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import cycle

import numpy as np
from numpy.typing import NDArray

from lattraj.derived.engine.fitted_model import FittedModel
from lattraj.errors import LattrajWarning
from lattraj.model.fitted.targets import Batch, Targets
from lattraj.model.links.base import pick_states
from lattraj.model.normal import Array
from lattraj.model.terms.base import BaseTerm
from lattraj.study import Study, limits
from lattraj.study.index import Ints
from lattraj.study.limits import whole_number
from lattraj.study.messages import count
from lattraj.study.timeline import usual_gap

Singles = NDArray[np.float32]

DRAWN = -2
"""In place of a cell of the study: the site remembers its path's own draw."""
UNSEEN = -1
"""The site remembers nothing of this time."""

_SITE_VALUES = 400_000
"""The most values in a batch's eta, so that it stays in the processor's cache."""
_MEMORY_VALUES = 3_000_000
"""The same with memory, where a batch needs many paths to stratify."""
_FIELD_VALUES = 20_000_000
"""The most in a batch's yearly spatial fields."""
FAR_STEP = 1.5


@dataclass(frozen=True, eq=False)
class Start:
    """A batch of paths before the first time, and where its values come from at each."""

    paths: Ints
    batch: Batch
    addends: Sequence[Iterator[Array]]
    """Of eta. A term reads the batch's history when it is asked for its next value."""
    uniforms: Iterator[Array]
    integrated: Array | None = None
    """(state, site): the sum of the paths' probabilities at the first time, if the noise could be integrated out."""


@dataclass(frozen=True, eq=False)
class SimulatedSurvey:
    """A batch of paths at one time."""

    paths: Ints
    time: int
    eta: Singles
    """(path, component, site)"""
    probability: Singles
    """(path, state, site)"""
    state: NDArray[np.int8]
    """(path, site): drawn from the probabilities."""
    known: NDArray[np.int8]
    """(site) or (path, site): the state of a given cell, or -1."""

    @property
    def states(self) -> NDArray[np.int8]:
        """(path, site): the known states, and elsewhere the drawn ones."""
        return np.where(self.known >= 0, self.known, self.state)

    def fixed(self, sites: Ints, states: Array) -> "SimulatedSurvey":
        """With these states (path, site) at some sites, each with a probability of one."""
        if not len(sites):
            return self
        state = self.state.copy()
        state[:, sites] = states
        probability = self.probability.copy()
        probability[..., sites] = states[:, None] == np.arange(probability.shape[1])[:, None]
        return replace(self, state=state, probability=probability)

    def shares(self, expected: bool = False) -> Singles:
        """(path, state, site): indicators of the known states, and elsewhere of the drawn ones or their chances."""
        states = np.arange(self.probability.shape[1], dtype=np.int8)[:, None]
        shares = self.probability if expected else (self.state[:, None] == states).astype(np.float32)
        known = self.known[..., None, :]
        return np.where(known >= 0, known == states, shares) if (known >= 0).any() else shares


def carry(model: FittedModel, targets: Targets, start: Start, given: Ints | None = None) -> Iterator[SimulatedSurvey]:
    """The surveys of a batch, in the order of time.

    ``given`` (time, site) is the cell whose state a site remembers, `DRAWN` or `UNSEEN`. By default it remembers its
    own draws, but at the study's visits only where it was observed.
    """
    batch = start.batch
    if given is None:
        given = np.where(observable(model, targets), DRAWN, UNSEEN)
    for time, year in enumerate(targets.years):
        eta = np.zeros((len(start.paths), model.n_components, len(targets.plot)), np.float32)
        for addend in start.addends:
            eta += next(addend)
        probability = model.link.probabilities(eta, batch.history.previous, model.study.allowed)
        state = pick_states(probability, next(start.uniforms))
        known = model.states_at(batch.draws, given[time])
        yield SimulatedSurvey(start.paths, time, eta, probability, state, known)
        if model.has_memory and time + 1 < len(targets.years):
            drawn = given[time] == DRAWN
            batch.advance(np.where(drawn, state, known) if drawn.any() else known, year[targets.plot])


def posterior_starts(
    model: FittedModel, targets: Targets, draws: Ints, rng: np.random.Generator, member: Ints | None = None
) -> Iterator[Start]:
    """For the fitted sites, and for new places of which no state is known.

    Path p takes the posterior draw ``draws[p]`` and the forcing ``member[p]``; by default the forcings take turns. The
    random numbers do not depend on the forcing.
    """
    terms = model.asked(targets)
    sites = np.arange(len(targets.plot))
    if member is None:
        member = np.arange(len(draws)) % len(targets.forcings)
    stratified = not targets.are_fitted or (model.has_memory and targets.cells is None)
    size = _batch_size(model, targets, stratified) if targets.are_fitted else len(draws)
    for paths in batches(terms, draws, size):
        batch = Batch(draws[paths], member[paths], model.history_at(targets, draws[paths]))
        # Each term has its own stream, whichever others are asked.
        chance, *noises = rng.spawn(1 + len(model.terms))
        streams = dict(zip(model.terms, model.streams, strict=True))
        addends = [term.paths(targets, batch, copy.deepcopy(noises[streams[term]])) for term in terms]
        addends.append(cycle(np.moveaxis(model.remainder(targets, batch.draws, sites), 2, 0)))
        yield Start(paths, batch, addends, uniforms_at(targets, chance, len(paths), stratified=stratified))


def draw_paths(
    model: FittedModel,
    targets: Targets,
    draws: Ints,
    rng: np.random.Generator,
    *,
    member: Ints | None = None,
    given: Ints | None = None,
) -> Iterator[SimulatedSurvey]:
    """`carry` each of the `posterior_starts` in turn."""
    for start in posterior_starts(model, targets, draws, rng, member):
        yield from carry(model, targets, start, given)


def drawn_labels(
    model: FittedModel, draws: Ints, survey: SimulatedSurvey, source: Ints, rng: np.random.Generator
) -> NDArray[np.int8]:
    """(path, site): what the survey's drawn states would be seen as, by these sources (site)."""
    if model.errors is None:
        return survey.state
    return pick_states(
        model.errors[draws[:, None], source, survey.state].mT, rng.random(survey.state.shape, np.float32)
    )


def uniforms_at(
    targets: Targets, rng: np.random.Generator, n_paths: int, *, stratified: bool = True
) -> Iterator[Array]:
    """(path, site), for one time after another."""
    shape = n_paths, len(targets.plot)
    while True:
        yield targets.uniforms(rng, *shape) if stratified else rng.random(shape, np.float32)


def batches(terms: Sequence[BaseTerm], draws: Ints, size: int) -> list[Ints]:
    """Positions among the draws, in batches of at most ``size`` that share as much work as they can."""
    orders = (np.argsort(term.order[draws], kind="stable") for term in terms if term.order is not None)
    return np.array_split(next(orders, np.arange(len(draws))), math.ceil(len(draws) / size))


def observable(model: FittedModel, targets: Targets) -> NDArray[np.bool_]:
    """(time, site): whether it is surveyed, and at the study's own visits whether it was observed."""
    is_surveyed = surveyed(targets)[:, targets.plot]
    if targets.cells is None:
        return is_surveyed
    return is_surveyed & (model.study.cell_state[targets.cells] >= 0)


def spread_draws(model: FittedModel, paths: int) -> Ints:
    """A posterior draw for each path, evenly spaced; a draw serves again if there are too few."""
    return np.arange(paths) * model.n_draws // paths


def surveyed(targets: Targets) -> NDArray[np.bool_]:
    """(time, plot): the first time, and those that do not repeat a year."""
    return np.diff(targets.years, axis=0, prepend=targets.years[:1] - 1) > 0


def is_last_survey(targets: Targets) -> NDArray[np.bool_]:
    """(time, site)"""
    return (surveyed(targets) & (targets.years == targets.years[-1]))[:, targets.plot]


def survey_years(start: Ints, end: Ints, step: int) -> Ints:
    """(time, plot): surveys spread evenly after ``start`` up to ``end`` (plot), about ``step`` years apart."""
    n_surveys = np.maximum(np.floor((end - start) / step + 0.5), 1).astype(np.int64)
    number = np.minimum(np.arange(1, n_surveys.max() + 1)[:, None], n_surveys)
    return start + number * (end - start) // n_surveys


def checked_step(model: FittedModel, step: int | None) -> int:
    """The years between simulated surveys: by default the `usual_gap`, and 0 without memory."""
    if step is None:
        return usual_gap(model.study.index) if model.has_memory else 0
    step = whole_number("step", step, 1, limits.YEAR_SPAN)
    if not model.has_memory:
        warnings.warn("The step has no effect, because the model has no memory.", LattrajWarning, stacklevel=3)
        return 0
    return step


def step_notes(study: Study, steps: Ints) -> list[str]:
    """A warning if the years between simulated surveys lie far from those between the fitted ones."""
    steps = steps[steps > 0]
    gaps = study.index.interval_years
    if not len(steps):
        return []
    if not len(gaps):
        return ["No plot was visited twice, so what the model remembers from one survey to the next is its prior."]
    low, high = np.quantile(gaps, [0.025, 0.975], method="nearest")
    if not (far := (steps * FAR_STEP < low) | (steps > FAR_STEP * high)).any():
        return []
    return [
        f"{far.mean():.0%} of the steps take {_span(steps[far].min(), steps[far].max())}, far from the fitted gaps of "
        f"{_span(low, high)}. Memory is tied to the gap between surveys, so the amount of change may be far off. "
        "Choose the years, and any step, to fit those gaps."
    ]


def _span(low: int, high: int) -> str:
    return f"{low} to {high} years" if low < high else count(high, "year")


def _batch_size(model: FittedModel, targets: Targets, stratified: bool) -> int:
    visits = model.study.index.visit_year
    n_years = int(max(targets.years.max(), visits.max()) - visits.min()) + 1
    size = (_MEMORY_VALUES if stratified else _SITE_VALUES) // len(targets.plot)
    return max(min(size, _FIELD_VALUES // (len(targets.start) * n_years)) // model.n_components, 1)
