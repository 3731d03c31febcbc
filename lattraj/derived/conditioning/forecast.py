"""The states of places in a later year, given their own earlier states and those around them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from lattraj.derived.conditioning import drawing
from lattraj.derived.conditioning.drawing import Keys
from lattraj.derived.conditioning.filtering import PARTICLES, Filtered, filter_levels
from lattraj.derived.conditioning.levels import Survey, distinct_points, lasts, next_survey, reads_states
from lattraj.derived.forecasting.effects import Effects
from lattraj.derived.forecasting.paths import spread_draws, survey_years
from lattraj.derived.forecasting.places import NewPlaces
from lattraj.model.continuation.interface import Array, Continuation
from lattraj.model.continuation.targets import Batch, Targets
from lattraj.model.sticks import from_breaks, signs
from lattraj.study.formulas.history import History, Layout
from lattraj.study.formulas.visit import VisitDesign
from lattraj.study.index import Ints
from lattraj.study.reading.table import Table

_CACHED_ROWS = 200_000
"""The designs of later surveys are kept from one batch of paths to the next, up to this many rows in all."""


@dataclass(frozen=True, eq=False)
class Known:
    """What is known of some sites, of which the "places" are to be forecast. The others only lie around them."""

    states: NDArray[np.int8]
    """(time, site); -1 where unknown."""
    years: Ints
    """(time, site or 1), which never fall. A site with fewer times than others repeats a year, with no state."""
    layout: Layout | None
    places: Ints
    """(place): its site."""
    table: Table
    """A row for each place, as `NewPlaces` takes it."""
    keys: Keys
    """(place): what its random numbers are made from."""
    position: Ints
    """(2, place) on a grid, in which squares of ``side`` share a plot's noise."""
    side: int = 1


@dataclass(frozen=True, eq=False)
class Outcome:
    probability: Array
    """(state, place), over the posterior and the noise."""
    states: NDArray[np.int8]
    """(path, place): joint draws."""
    chances: Array | None
    """(path, state, place): the probabilities on each path, if they were asked for."""


@dataclass(frozen=True, eq=False)
class _Paths:
    """Paths that are simulated together. Their draws have like ranges, and so share their kriging."""

    numbers: Ints
    draw: Ints
    """(path): a position among the ``draws``."""
    draws: Ints
    by_draw: list[Continuation]
    by_path: list[Continuation]


def _at_draws(terms: Sequence[Continuation], draws: Ints) -> list[Continuation]:
    return [type(t)(t.term, t.study, {name: values[draws] for name, values in t.arrays.items()}) for t in terms]


class Forecaster:
    """A picklable function from what is `Known` to the `Outcome` in the year of ``places``.

    Each place's own level is conditioned on its states, given a posterior draw. The draws themselves are not
    reweighted. With a ``step``, surveys are simulated about so many years apart, and each path remembers its own.
    Each draw serves ``repeats`` of the paths, and about ``batch`` paths are held at a time.
    """

    def __init__(
        self, effects: Effects, places: NewPlaces, *, step: int, paths: int, repeats: int, batch: int, seed: int
    ) -> None:
        self.study, self.places, self.step, self.paths, self.seed = effects.study, places, step, paths, seed
        self.designs = [design for design in effects.designs if design.part == "visit"]
        self.uses_states = any(map(reads_states, effects.terms))
        noise = [term for term in effects.terms if lasts(term)]
        shared = self.uses_states and self.study.has_subplots and not any(term.unit == "site" for term in noise)
        self.conditions = bool(noise) and not shared
        """False also where memory stands for a site's past, and all the noise is its whole plot's."""
        self.notes = _approximations(noise) if self.conditions else []

        draws = spread_draws(effects, -(-paths // repeats))
        order = next((np.argsort(t.order[draws], kind="stable") for t in effects.terms if t.order is not None), None)
        self.batches, size = [], max(1, batch // repeats)
        for some in np.array_split(np.arange(len(draws)) if order is None else order, -(-len(draws) // size)):
            numbers = (some[:, None] + len(draws) * np.arange(repeats)).ravel()
            own = np.flatnonzero(numbers < paths)
            terms = (_at_draws(effects.terms, draws[each]) for each in (some, some[own // repeats]))
            self.batches.append(_Paths(numbers[own], own // repeats, some, *terms))

    def __call__(self, known: Known, *, chances: bool = False) -> Outcome:
        course, shape = _Course(self, known), (len(self.study.states), len(known.places))
        direct, simulated = np.zeros((shape[0], len(course.first))), np.zeros(shape)
        states = np.empty((self.paths, shape[1]), np.int8)
        kept = np.empty((self.paths, *shape), np.float32) if chances else None
        for batch in self.batches:
            paths, (survey, filtered) = batch.numbers, course.filtered(batch.draws, batch.by_draw)
            direct += np.tensordot(np.bincount(batch.draw), course.probabilities(filtered), 1)
            levels = filtered.centre[batch.draw], filtered.variance[batch.draw]
            states[paths], drawn = course.simulated(paths, batch.by_path, survey.take(batch.draw), *levels)
            if len(course.ahead) > 1:
                simulated += drawn.sum(axis=0)
            if kept is not None:
                kept[paths] = drawn
        at_once = course.ahead[0] == course.ahead[-1]
        return Outcome(np.where(at_once, direct[:, course.row], simulated) / self.paths, states, kept)

    def rng(self, *purpose: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, *purpose])


class _Course:
    """Some places on their way through the surveys. Places that are alike in all respects share a "row"."""

    def __init__(self, forecaster: Forecaster, known: Known) -> None:
        known = replace(known, years=np.broadcast_to(known.years, known.states.shape))
        self._of, self._known, study = forecaster, known, forecaster.study
        history, before = History.empty(known.states.shape[1], len(study.states), forecaster.designs, known.layout), []
        for state, year in zip(known.states, known.years, strict=True):
            before += [history.take(known.places)] * forecaster.conditions
            history = history.advance(state, year)
        self._history = history
        self._later: dict[int, Targets] = {}
        before.append(history.take(known.places))

        last, end = known.years[-1, known.places], np.full(len(known.places), forecaster.places.year)
        self.ahead = survey_years(last, end, forecaster.step) if forecaster.step else end[None]
        """(survey, place)"""
        self.first, self.row = self._rows(before)
        sites = known.places[self.first]
        years = [*known.years[:, sites][: len(before) - 1], self.ahead[0, self.first]]
        table = known.table.holding(known.table.frame.iloc[self.first])
        self._at = at = forecaster.places.all_targets(table, earliest=known.years[0, sites])
        self._targets = [
            replace(at, years=year[None], history=past.take(self.first))
            for year, past in zip(years, before, strict=True)
        ]
        self._signs = np.zeros((len(years) - 1, len(study.states) - 1, len(sites)), np.int8)
        for sign, state, target in zip(self._signs, known.states[:, sites], self._targets, strict=False):
            # A state whose predecessor is unknown says nothing of the level, if the model makes it depend on that.
            usable = (target.history.previous >= 0) | (target.years[0] == at.start) | (not forecaster.uses_states)
            free = study.forced_sticks[target.history.previous].T == 0
            sign[:] = signs(state, np.arange(len(sign))[:, None]) * (usable & free)

    def _rows(self, histories: list[History]) -> tuple[Ints, Ints]:
        """The first place of each row, and each place's row."""
        known, terms = self._known, self._of.batches[0].by_draw
        if len(self.ahead) > 1 and any(reads_states(term) and term.term.kind != "linear" for term in terms):
            return np.arange(len(known.places)), np.arange(len(known.places))
        key = pd.util.hash_pandas_object(known.table.frame, index=False).to_numpy(copy=True)
        around = [shares for past in histories for word, shares in past.shares.items() if word.kind != "history"]
        facts: list[Array] = [known.states[:, known.places], known.years[:, known.places]]
        for each in chain(*facts, *(shares.view(np.int32) for shares in around)):
            key = drawing.combined(key, each.astype(np.int64))
        return np.unique(key, return_index=True, return_inverse=True)[1:]

    def filtered(self, draws: Ints, terms: Sequence[Continuation]) -> tuple[Survey, Filtered]:
        """The first survey ahead, and what the known states say of the levels."""
        shape, survey = (len(draws), *self._signs.shape[1:]), None
        arrays = np.empty((4, len(self._targets), *shape), np.float32)
        for time, target in enumerate(self._targets):
            survey = next_survey(terms, target, survey, shape)
            arrays[:, time] = survey.mean, survey.kept, survey.noise, survey.passing
        assert survey is not None
        points = np.array([drawing.stratified(self._of.rng(0, draw), len(self._signs), PARTICLES) for draw in draws])
        picks = np.zeros((*shape[:2], len(self.row)), np.float32)
        for position, draw in enumerate(draws if self._of.conditions else ()):
            picks[position] = drawing.uniforms(_keys(self._of.rng(1, draw), shape[1]), self._known.keys)
        return survey, filter_levels(self._signs, arrays, points, self.row, picks)

    def probabilities(self, filtered: Filtered) -> Array:
        """(draw, state, row) at the first survey ahead."""
        forced = self._of.study.forced_sticks[self._targets[-1].history.previous].T
        breaks, holds = np.where(forced, forced > 0, filtered.breaks), np.where(forced, forced < 0, filtered.holds)
        return from_breaks(breaks, holds, axis=1)

    def simulated(
        self, paths: Ints, terms: Sequence[Continuation], survey: Survey, level: Array, doubt: Array
    ) -> tuple[NDArray[np.int8], Array]:
        """The states (path, place) and their probabilities (path, state, place) at each place's last survey."""
        known, study, history = self._known, self._of.study, self._history
        by_place = np.zeros_like(level)
        state = np.empty((len(paths), len(self.row)), np.int8)
        chances = np.empty((len(paths), len(study.states), len(self.row)), np.float32)
        last_state, last_chances, ongoing = state, chances, np.ones(len(self.row), dtype=bool)
        for time, year in enumerate(self.ahead):
            if time:
                history, ongoing = self._advanced(history, state, time, ongoing), year > self.ahead[time - 1]
                target, own = self._target(time), history.take(known.places)
                survey = next_survey([t for t in terms if not reads_states(t)], target, survey, survey.mean.shape)
                by_place = sum(self._remembered(paths, terms, target, own), np.zeros_like(level))
                state, chances = np.empty_like(state), np.empty_like(chances)
            previous = np.broadcast_to(history.previous[..., known.places], state.shape).astype(np.int8, order="C")
            by_row = self._shocks(paths, terms, survey, time)
            for at, path in enumerate(paths):
                streams, offset = _keys(self._of.rng(2, path, time), 2, len(study.states)), self._of.rng(3, path)
                drawing.draw_survey(
                    *(level[at], doubt[at], by_place[at], by_row[at], self.row, study.forced_sticks, previous[at]),
                    *(streams, known.keys, known.position + offset.integers(known.side, size=(2, 1)), known.side),
                    *(chances[at], state[at]),
                )
            if time:
                np.copyto(last_state, state, where=ongoing)
                np.copyto(last_chances, chances, where=ongoing)
        return last_state, last_chances

    def _advanced(self, history: History, state: Array, time: int, surveyed: NDArray[np.bool_]) -> History:
        places, seen = self._known.places, np.full((len(state), len(history.year)), -1, np.int8)
        seen[:, places], year = np.where(surveyed, state, np.int8(-1)), history.year.copy()
        year[places] = self.ahead[time - 1]
        return history.advance(seen, year)

    def _target(self, time: int) -> Targets:
        if time in self._later:
            return self._later[time]
        since = replace(self._targets[-1].history, year=self.ahead[time - 1, self.first])
        target = replace(self._at, years=self.ahead[time, self.first][None], history=since)
        if time * len(self.first) <= _CACHED_ROWS:
            self._later[time] = target
        return target

    def _remembered(self, paths: Ints, terms: Sequence[Continuation], at: Targets, own: History) -> Iterator[Array]:
        """(path, stick, place) of each term that reads the paths' own states."""
        for number, term in enumerate(terms):
            if not reads_states(term):
                continue
            if term.term.kind == "linear" and isinstance(term.design, VisitDesign):
                rows = at.survey(term.design, 0, 0, at.history).take(self.row)
                yield rows.times(term.arrays[""], own).swapaxes(1, 2)
            else:
                batch = Batch(np.arange(len(paths)), np.zeros_like(paths), own)
                yield next(term.paths(at, batch, self._of.rng(4, paths[0], number)))

    def _shocks(self, paths: Ints, terms: Sequence[Continuation], survey: Survey, time: int) -> Array:
        """(path, 5, stick, row), as `draw_survey` takes it: what many places share is drawn, and the rest is not."""
        rng, zeros = self._of.rng(5, time), np.zeros_like(survey.mean)
        normals = drawing.stratified_normals(rng, 1 + len(terms), zeros.shape[1], self._of.paths)[..., paths].mT
        mean = survey.mean + np.sqrt(survey.passing) * normals[-1, ..., None]
        shared, of_plot, of_site = zeros.copy(), zeros.copy(), survey.noise.copy()
        for number, term in enumerate(terms):
            if term.term.name not in survey.innovations or term.unit == "site":
                continue
            of_site -= (variance := survey.innovations[term.term.name])
            if term.term.kind == "spatial":
                shared += np.sqrt(variance) * self._fields(paths, term, number, time)
            elif term.term.kind == "local" or term.term.group == "plot":
                of_plot += variance
            else:
                shared += np.sqrt(variance) * normals[number, ..., None]
        of_site[of_site < 1e-6 * survey.noise] = 0
        return np.stack([mean, survey.kept, shared, of_site, of_plot], axis=1, dtype=np.float32)

    def _fields(self, paths: Ints, term: Continuation, number: int, time: int) -> Array:
        (points, which), kernel = self._points, term.term.kernel or "exponential"
        fields = [
            [
                drawing.unit_field(points, kernel, phi, self._of.rng(6, path, time, number, k))
                for k, phi in enumerate(own)
            ]
            for path, own in zip(paths, term.arrays["range"], strict=True)
        ]
        return np.array(fields)[..., which]

    @cached_property
    def _points(self) -> tuple[Array, Ints]:
        first, which = distinct_points(self._targets[-1])
        return self._at.places.points[first] - self._of.places.middle, which


def _keys(rng: np.random.Generator, *shape: int) -> Keys:
    return rng.integers(2**64, size=shape, dtype=np.uint64)


def _approximations(noise: Sequence[Continuation]) -> list[str]:
    notes, rest = [], [term for term in noise if term.term.part != "visit"]
    if len(rest) > 1 and any(term.term.reverts for term in rest):
        notes.append(
            "The model mixes reverting noise with other noise. A place's known states are weighed as if the sum "
            "reverted at one rate, which understates how long its own level lasts."
        )
    covariances = [term.arrays["cov"] for term in noise if "cov" in term.arrays]
    if any((each * (1 - np.eye(each.shape[-1]))).any() for each in covariances):
        notes.append("Given a place's known states, the correlation of its own noise between the sticks is left out.")
    return notes
