"""The states of places in a later year, given their own earlier states and those around them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice

import numpy as np
import pandas as pd

from lattraj.derived.engine.conditioning import conditioned
from lattraj.derived.engine.fitted_model import FittedModel, cannot_be_carried
from lattraj.derived.engine.keyed import BatchAmongOthers, KeyedTargets, gaussian_paths
from lattraj.derived.engine.outcome import Outcome, outcome_of
from lattraj.derived.engine.paths import Start, batches, spread_draws, survey_years, uniforms_at
from lattraj.derived.engine.smoothing import Smoother
from lattraj.derived.inputs.known_states import Known
from lattraj.derived.inputs.places import NewPlaces
from lattraj.kernels import keyed
from lattraj.model.fitted.targets import PARTICLES, Targets
from lattraj.model.normal import Array
from lattraj.model.terms.base import BaseTerm
from lattraj.study.formulas.history import History
from lattraj.study.index import Ints
from lattraj.study.messages import listing

_ZERO = np.zeros(1, np.float32)
_NOT_CONDITIONED = (
    "a place's known states cannot be weighed for the noise in it. Add lt.plot_effect, lt.subplot_effect or "
    "lt.local_effect as it is, with any factor in its sigma, or predict without known states."
)


@dataclass(frozen=True, eq=False)
class _Paths:
    """Paths that are simulated together. Their draws have like ranges, and so share their kriging."""

    numbers: Ints
    draw: Ints
    """(path): a position among the ``draws``."""
    draws: Ints
    by_draw: list[BaseTerm]
    by_path: list[BaseTerm]


class PlaceForecaster:
    """A picklable function from what is `Known` to the `Outcome` in the year of ``places``.

    Each place's own level is conditioned on its states, given a posterior draw. The draws themselves are not
    reweighted. With a ``step``, surveys are simulated about so many years apart, and each path remembers its own.
    Each draw serves ``repeats`` of the paths, and about ``batch`` paths are held at a time.
    """

    def __init__(
        self, model: FittedModel, places: NewPlaces, *, step: int, paths: int, repeats: int, batch: int, seed: int
    ) -> None:
        self.model = model
        self.study = model.study
        self.places = places
        self.step = step
        self.paths = paths
        self._seed = seed
        self.designs = [design for design in model.designs if design.part == "visit"]
        self._uses_states = model.link.reads_previous or any(term.reads_states for term in model.terms)
        noise = [term for term in model.terms if term.lasts]
        for term in noise:
            if not term.has_moments and not term.takes_particles:
                raise cannot_be_carried(term.spec, _NOT_CONDITIONED, new_places=True)
        shared = self._uses_states and self.study.has_subplots and not any(term.unit == "site" for term in noise)
        self._keeps_particles = not shared
        self.conditions = bool(noise) and not shared and model.errors is None
        """False also where memory stands for a site's past, and all the noise is its whole plot's."""
        self.notes = _approximations(model, noise) if self.conditions else []

        draws = spread_draws(model, -(-paths // repeats))
        self.batches = []
        for some in batches(model.terms, draws, max(1, batch // repeats)):
            numbers = (some[:, None] + len(draws) * np.arange(repeats)).ravel()
            wanted = np.flatnonzero(numbers < paths)
            path_draw = wanted // repeats
            by_draw = [term.take(draws[some]) for term in model.terms]
            by_path = [term.take(draws[some][path_draw]) for term in model.terms]
            self.batches.append(_Paths(numbers[wanted], path_draw, draws[some], by_draw, by_path))

    def __call__(self, known: Known, *, chances: bool = False) -> Outcome:
        known = replace(known, years=np.broadcast_to(known.years, known.states.shape))
        smoother = self._smoother(known) if self.model.errors is not None else None
        if smoother:  # The true states go through every year, labelled or not.
            known = replace(known, states=np.zeros_like(known.states))
        whole = History.empty(known.states.shape[1], len(self.study.states), self.designs, known.layout)
        before = []
        for state, year in zip(known.states, known.years, strict=True):
            if self.conditions:
                before.append(whole.take(known.places))
            whole = whole.advance(state, year)
        targets, past, seen = self._targets(known, [*before, whole.take(known.places)])

        starts = (
            self._start(number, targets, whole, known, past, seen, smoother) for number in range(len(self.batches))
        )
        return outcome_of(self.model, targets, starts, self.paths, keep_every=int(chances))

    def smoothed(self, known: Known) -> Array:
        """(time, state, place): the probabilities of the true states in the years of the labels."""
        return self._smoother(known).smoothed(self._seed)

    def _smoother(self, known: Known) -> Smoother:
        years = np.broadcast_to(known.years, known.states.shape)[:, known.places]
        rows, first, row = self._distinct(known, years[0], years)
        return Smoother(self.model, rows, years[:, first], known.states[:, known.places], row)

    def _distinct(self, known: Known, earliest: Ints, facts: Iterable[Array]) -> tuple[Targets, Ints, Ints]:
        """A row for the places that are alike in their table and in the ``facts``; its first place; each one's row."""
        key = pd.util.hash_pandas_object(known.table.frame, index=False).to_numpy(copy=True)
        for each in facts:
            key = keyed.combined(key, each.astype(np.int64))
        first, row = np.unique(key, return_index=True, return_inverse=True)[1:]
        return self.places.all_targets(known.table.holding(known.table.frame.iloc[first]), earliest[first]), first, row

    def _rng(self, *purpose: int) -> np.random.Generator:
        return np.random.default_rng([self._seed, *purpose])

    def _targets(self, known: Known, before: list[History]) -> tuple[KeyedTargets, list[Targets], Array]:
        """The places at the surveys ahead; their rows at the known times; and the states (time, row) that count."""
        around = [shares for past in before for word, shares in past.shares.items() if word.kind != "history"]
        facts: list[Array] = [known.states[:, known.places], known.years[:, known.places]]
        rows, first, row = self._distinct(known, facts[1][0], chain(*facts, *(each.view(np.int32) for each in around)))
        states, years = (each[:, first] for each in facts)
        past = [
            replace(rows, years=year[None], history=each.take(first))
            for year, each in zip(years, before[:-1], strict=False)
        ]
        states = states[: len(past)]
        for state, target in zip(states, past, strict=True):
            # A state whose predecessor is unknown says nothing of the level, if the model makes it depend on that.
            state[(target.history.previous < 0) & (target.years[0] != rows.start) & self._uses_states] = -1
        ahead = survey_years(years[-1], rows.years[0], self.step) if self.step else rows.years
        targets = KeyedTargets(
            places=rows.places,
            plot=row,
            start=rows.start,
            years=ahead,
            forcings=rows.forcings,
            history=before[-1],
            distinct=replace(rows, history=before[-1].take(first)),
            keys=known.keys,
            position=known.position,
            side=known.side,
            middle=self.places.middle,
        )
        return targets, past, states

    def _start(
        self,
        number: int,
        targets: KeyedTargets,
        whole: History,
        known: Known,
        past: list[Targets],
        seen: Array,
        smoother: Smoother | None,
    ) -> Start:
        """Of one batch, with each place's own effects given the states that were ``seen`` at the ``past`` times."""
        some = self.batches[number]
        seed = self._seed, 1, number
        picks = np.zeros((len(some.draws), self.model.n_components, len(targets.plot)), np.float32)
        if self.conditions:
            picks = targets.uniforms(self._rng(0, number), *picks.shape)
        survey, levels, particle = conditioned(
            self.model, some.by_draw, [*past, targets.at_time(0)], seen, targets.row, picks, seed
        )

        history = targets.history
        if smoother:
            uniforms = targets.uniforms(self._rng(0, number), len(some.draws) + len(some.draw), len(targets.plot))
            particle, true = smoother.last_states(some.by_draw, some.draws, some.draw, uniforms, seed)
            history = replace(history, previous=true)
        if particle is not None:
            particle = particle[some.draw] if self._keeps_particles else None
        paths = np.arange(len(some.draw))
        batch = BatchAmongOthers(paths, np.zeros_like(paths), history, particle, whole=whole, places=known.places)

        rng = self._rng(2, number)
        addends = []
        if any(term.has_moments for term in some.by_path):
            gaussian = [term for term in some.by_path if term.has_moments and not term.reads_states]
            level = levels.centre[some.draw], levels.variance[some.draw]
            addends.append(gaussian_paths(gaussian, targets, survey.take(some.draw), *level, rng.spawn(1)[0]))
        for stream, term in zip(self.model.streams, some.by_path, strict=True):
            if term.reads_states or not term.has_moments:
                simulated = term.paths(targets, batch, self._rng(1, number, stream))
                # The first survey holds every term that has moments.
                addends.append(chain(_ZERO, islice(simulated, 1, None)) if term.has_moments else simulated)

        integrated = None
        if levels.probability is not None:
            integrated = np.tensordot(np.bincount(some.draw), levels.probability, 1)[:, targets.row]
        return Start(some.numbers, batch, addends, uniforms_at(targets, rng, len(paths)), integrated)


def _approximations(model: FittedModel, noise: Sequence[BaseTerm]) -> list[str]:
    notes = []
    own = [term.spec.name for term in model.terms if term.spec.is_own and not term.has_moments]
    if own and any(term.has_moments for term in noise):
        notes.append(
            f"Beside the noise in {listing(own)}, a place's known states are weighed at only {PARTICLES} values of its "
            "own effects. Where sites differ much, its chances are then rough. Score such a map before you use it."
        )
    rest = [term for term in noise if term.spec.part != "visit"]
    if len(rest) > 1 and any(term.spec.reverts for term in rest):
        notes.append(
            "The model mixes reverting noise with other noise. A place's known states are weighed as if the sum "
            "reverted at one rate, which understates how long its own level lasts."
        )
    covariances = [term.arrays["cov"] for term in noise if "cov" in term.arrays]
    if any((each * (1 - np.eye(each.shape[-1]))).any() for each in covariances):
        notes.append(
            "Given a place's known states, the correlation of its own noise between the components of eta is left out."
        )
    return notes
