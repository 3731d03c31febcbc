"""The fitted sites on their way from a visit to a later year, under a scenario's climate and events."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from lattraj.derived.engine.fitted_model import FittedModel
from lattraj.derived.engine.paths import (
    DRAWN,
    UNSEEN,
    SimulatedSurvey,
    draw_paths,
    spread_draws,
    step_notes,
    survey_years,
)
from lattraj.derived.inputs.events import checked_rates, overlaid, usual_events
from lattraj.derived.inputs.forcing import (
    events_beyond,
    idle_change_note,
    read_by_visits,
    visit_columns,
    visit_columns_note,
)
from lattraj.derived.inputs.scenario_climate import ScenarioClimate
from lattraj.derived.inputs.yearly_tables import Source, read_source
from lattraj.errors import InputError
from lattraj.model.fitted.targets import Forcing
from lattraj.model.normal import Array
from lattraj.study import Study, limits
from lattraj.study.index import Ints
from lattraj.study.limits import whole_number
from lattraj.study.messages import count, listing
from lattraj.study.sampling import Sampling
from lattraj.study.timeline import cell_of, first_years, last_years, visit_before

_EVENT_ROWS = 2_000_000
_EVENT_SURVEYS = 1_000
"""Each path has events of its own, unless their designs would have more rows or surveys: then paths share them."""
_FEWEST_FUTURES = 20


@dataclass(frozen=True, eq=False)
class Span:
    """Each plot's starting visit and final year (plot). With ``to`` they all end in that calendar year."""

    begins: Ints
    ends: Ints
    start: str
    to: int = 0
    through: bool = False
    """Whether a plot passes through its known states even if it ends within its visits."""

    @classmethod
    def of(cls, study: Study, years: int | None, to: int | None, start: str | None) -> "Span":
        if (years is None) == (to is None):
            raise InputError("Say how far to go with one of --to, a calendar year, and --years.")
        if start not in (None, "first", "last"):
            raise InputError(f"start must be 'first' or 'last', not {start!r}.")
        last = last_years(study.index)
        if to is None:
            begins = last if start == "last" else first_years(study.index)
            return cls(begins, begins + whole_number("years", years, 1, limits.YEAR_SPAN), start or "first")
        if start == "first":
            raise InputError("--to starts from each plot's last visit. Leave out --start, or use --years.")
        if (to := whole_number("to", to, -limits.LAST_YEAR, int(last.max()) + limits.YEAR_SPAN)) <= last.max():
            raise InputError(
                f"--to {to} is not after the last visit, which was in {last.max()}. Give a later calendar year. For "
                "years within the study, use `lattraj transitions --between`."
            )
        return cls(last, np.full_like(last, to), "last", to)

    def axis(self, every: int = 1) -> tuple[Ints, Ints]:
        """The years to report, and what they are for each plot (year, plot).

        They count from the starting visit, or with ``to`` are calendar years from the latest plot's last visit on.
        """
        first, last = (self.begins.max(), self.to) if self.to else (0, (self.ends - self.begins).max())
        years = np.union1d(np.arange(first, last, every), [last])
        origins = np.zeros_like(self.begins) if self.to else self.begins
        return years, years[:, None] + origins

    def __str__(self) -> str:
        if self.to:
            return f"From each plot's last visit to {self.to}"
        first, last = (int(np.median(years)) for years in (self.begins, self.ends))
        calendar = f"about {first} to {last}" if np.ptp(self.begins) else f"{first} to {last}"
        return f"{count(int(self.ends[0] - self.begins[0]), 'year')} from each plot's {self.start} visit ({calendar})"


class Projection:
    """The paths of a scenario, from the arguments of `project`. Events are drawn given a ``to`` or ``event_rate``.

    A ``step`` of 0 takes the model straight to the ``years`` (year, plot). The ``sampling`` weighs the plots whose
    events are drawn. The climate and the events are the usual ones before ``from_year``.
    """

    def __init__(
        self,
        model: FittedModel,
        span: Span,
        step: int,
        years: Ints | None = None,
        *,
        change: Mapping[str, float] | None = None,
        climate: Source | Sequence[Source] | None = None,
        events: Source | None = None,
        event_rate: Mapping[str, float] | None = None,
        draws: int = 200,
        seed: int = 0,
        sampling: Sampling | None = None,
        from_year: int = 0,
    ) -> None:
        self._sampling = sampling
        self.from_year = from_year
        self.model = model
        self.span = span
        self.step = step
        study = model.study
        self.draws = whole_number("draws", draws, 1, 100_000)
        self.seed = whole_number("seed", seed, 0, 2**63 - 1)
        _check_has_change(model)
        names = model.columns_from("climate")
        weather = ScenarioClimate(study, names, span.begins, span.ends - span.begins, change, climate, from_year)
        if weather.n_members > self.draws:
            raise InputError(f"The ensemble has {weather.n_members} members, so it needs at least as many draws.")

        # The years (time, plot) to simulate, and with memory what each site remembers of them.
        self._given: Ints | None = None
        if step:
            schedule, self._given = _schedule(study, span, step)
        elif years is None:
            schedule = np.vstack([span.begins, span.ends])
        else:
            schedule = np.vstack([span.begins, years[(years > span.begins).any(axis=1)]])

        # The tables of climate and of events.
        climates = list(weather.tables())
        self.notes = [*weather.notes, *idle_change_note(model, weather.change)]
        self._words = _climate_words(weather, has_table=climate is not None)
        self.has_usual_events = False
        futures = self._events(events, {} if span.to and event_rate is None else event_rate, len(schedule))

        # Each path takes one of each, and paths with the same pair share a forcing.
        order = np.random.default_rng(self.seed).spawn(2)[1].permutation(self.draws)
        self.member = order % len(climates)
        """(path): its climate."""
        pairs, self._forcing = np.unique(np.c_[self.member, order % len(futures)], axis=0, return_inverse=True)
        visits = visit_columns(model, study)
        forcings = [Forcing(study.sites, climates[member], futures[future], visits) for member, future in pairs]
        self.targets = model.at_sites(span.begins, schedule, forcings)

        self.notes += visit_columns_note(model)
        unchanged = read_by_visits(model, (name for name in names if name not in weather.change), "diff|initial")
        if climate is None and unchanged:
            self.notes.append(
                f"Every later year has the {listing(unchanged)} of each plot's last visit. If that year was unusual, "
                "give other years' values to `lattraj project --climate`."
            )
        if step and model.has_memory:
            self.notes += step_notes(study, (schedule - self.targets.previous_years)[~_is_visit(study, schedule)])

    @property
    def description(self) -> str:
        words = f"{self.span}, with {', and '.join(self._words)}." if self._words else f"{self.span}."
        if self.from_year:
            words += f" Its changes start in {self.from_year}."
        if self.step:
            words += f" A survey is simulated about every {count(self.step, 'year')}."
        return words

    def surveys(self) -> Iterator[SimulatedSurvey]:
        rng = np.random.default_rng(self.seed).spawn(2)[0]
        draws = spread_draws(self.model, self.draws)
        surveys = draw_paths(self.model, self.targets, draws, rng, member=self._forcing, given=self._given)
        if self._given is None or not self.model.has_memory:
            return surveys
        return self._with_missed_starts(surveys, self._given, draws)

    def _with_missed_starts(
        self, surveys: Iterator[SimulatedSurvey], given: Ints, draws: Ints
    ) -> Iterator[SimulatedSurvey]:
        """A site that was missed at the start goes on from its last observation, as it does in the likelihood.

        So its state at the start is that one or its next, with a change in any year between them equally likely.
        """
        targets = self.targets
        is_observed = (given >= 0) & (self.model.study.cell_state[given.clip(0)] >= 0)
        is_remembered = is_observed | (given == DRAWN)
        missed = np.flatnonzero(~is_remembered[0])
        if not len(missed):
            yield from surveys
            return
        next_time = is_remembered[:, missed].argmax(axis=0)
        years = targets.years[:, targets.plot[missed]]
        last_seen = targets.history.year[missed]
        elapsed = (years[0] - last_seen) / (years[next_time, np.arange(len(missed))] - last_seen)

        rng = np.random.default_rng([self.seed, 2])
        n_held = next_time.max() + 1
        while held := list(islice(surveys, n_held)):
            before = self.model.history_at(targets, draws[held[0].paths]).previous[..., missed]
            after = np.array([each.states[:, missed] for each in held])[next_time, :, np.arange(len(missed))].T
            has_changed = (rng.random(after.shape) < elapsed) | (before < 0)
            yield held[0].fixed(missed, np.where(has_changed, after, before))
            for survey in held[1:]:
                # The start now tells of the next state, so its chances can no longer stand in for it.
                is_next = next_time == survey.time
                yield survey.fixed(missed[is_next], after[:, is_next])
            yield from islice(surveys, len(targets.years) - n_held)

    def states_in(self, years: Ints) -> Iterator[tuple[Ints, NDArray[np.int8]]]:
        """For each batch, its paths and their states (path, year, site) in ``years`` (year, plot).

        A change between two surveys falls in any of the years between with equal chance.
        """
        return ((paths, states) for paths, states, _ in self.chances_in(years, expected=False))

    def chances_in(self, years: Ints, *, expected: bool) -> Iterator[tuple[Ints, NDArray[np.int8], Array | None]]:
        """The same, and if ``expected`` the probabilities (path, year, state, site) from which the states were drawn.

        Those are NaN unless the state is that of a survey whose change fell after the year before.
        """
        targets = self.targets
        rng = np.random.default_rng([self.seed, 1])
        wanted = years[:, self.targets.plot]
        for survey in self.surveys():
            state = survey.states
            year = targets.years[survey.time, targets.plot]
            before = targets.previous_years[survey.time, targets.plot]
            if survey.time == 0:
                states = np.repeat(state[:, None], len(years), axis=1)
                previous = state
                shape = len(state), len(years), *survey.probability.shape[1:]
                chances = np.full(shape, np.nan, np.float32) if expected else None
            within = (wanted > before) & (wanted <= year)
            switch = before + (year - before) * rng.random(state.shape, np.float32).astype(float)
            for row in np.flatnonzero(within.any(axis=1)):
                np.copyto(states[:, row], np.where(wanted[row] > switch, state, previous), where=within[row])
                if chances is not None and row:
                    is_drawn = within[row] & (wanted[row] > switch) & (wanted[row - 1] <= switch)
                    np.copyto(chances[:, row], survey.shares(expected=True), where=is_drawn[:, None])
            previous = np.where(year > before, state, previous)
            if survey.time + 1 == len(targets.years):
                yield survey.paths, states, chances

    def _events(
        self, source: Source | None, rates: Mapping[str, float] | None, times: int
    ) -> list[pd.DataFrame | None]:
        """The study's up to each plot's last visit, and after it the user's, and any other kinds as usual."""
        study = self.model.study
        used = self.model.columns_from("events")
        known, notes = events_beyond(self.model, source, scenario=True, from_year=self.from_year)
        self.notes += notes
        if source is not None:
            self._words.append("a table of events")
        factors = checked_rates(study, used, {} if rates is None else rates)
        if rates is None and source is None and used:
            self.notes.append(
                f"The scenario has no events ({listing(used)}) after the last visit. For the study's own rates, give "
                f"--event-rate {used[0]}=1 or use --to. For events of your own, give --events."
            )
        tabled = [] if source is None else read_source(source, "the table of events").frame.columns
        factors = {(name, None): 0.0 for name in used if name in tabled} | factors
        if rates is None or known is None or not used or (self.span.ends <= last_years(study.index)).all():
            return [known]
        scaled = ", ".join(f"{kind or name} × {factor:g}" for (name, kind), factor in factors.items() if factor != 1)
        self.has_usual_events = True
        self._words.append("events at the study's own rates" + (f" ({scaled})" if scaled else ""))
        if not self.from_year and not any(factors.values()) and all((name, None) in factors for name in used):
            return [known]
        if self.step > 1 and (yearly := read_by_visits(self.model, used, "total|initial|after|since")):
            self.notes.append(
                f"The visit formula reads {listing(yearly)} in a survey's own year alone, but the usual events fall in "
                f"any year, so surveys miss most of them. To count them all, fit again with total({yearly[0]})."
            )
        most = min(_EVENT_ROWS // len(study.index.site_plot), _EVENT_SURVEYS if self.step else _EVENT_ROWS) // times
        n_futures = min(self.draws, max(most, _FEWEST_FUTURES))
        futures = usual_events(study, self.span.ends, n_futures, factors, self.seed, self._sampling, self.from_year)
        return [overlaid([known, *layers]) for layers in futures]


def _check_has_change(model: FittedModel) -> None:
    refusal = "This fit says nothing about change, so it cannot be projected."
    if not len(model.study.index.interval_plot):
        raise InputError(f"{refusal} Plots need a second visit.")
    if all(term.spec.part == "start" for term in model.terms):
        raise InputError(f"{refusal} The model needs a term after the start.")


def _climate_words(weather: ScenarioClimate, *, has_table: bool) -> list[str]:
    words = [f"{name} {value:+g}" for name, value in weather.change.items()]
    if has_table:
        words.append(f"an ensemble of {weather.n_members} climates" if weather.n_members > 1 else "a climate table")
    if weather.names and not words:
        return ["no further change in climate"]
    return words


def _schedule(study: Study, span: Span, step: int) -> tuple[Ints, Ints]:
    """The years (time, plot) of the visits and then of simulated surveys, and the ``given`` of `carry`.

    A plot that is followed past its last visit passes through its observed states. Any other starts from them only.
    """
    index = study.index
    start = span.begins
    end = span.ends
    first, last = visit_before(index, start), visit_before(index, end)
    visits = np.minimum(first + np.arange((last - first).max() + 1)[:, None], last)
    schedule = np.concatenate([index.visit_year[visits], survey_years(index.visit_year[last], end, step)])

    cells = cell_of(index, visits[:, index.site_plot], np.arange(len(index.site_plot)))
    passes_through = (end > last_years(index))[index.site_plot] | span.through
    is_repeat = (np.diff(schedule, axis=0) == 0)[:, index.site_plot]
    given = np.full((len(schedule), len(index.site_plot)), DRAWN)
    given[: len(visits)] = np.where(passes_through, cells, DRAWN)
    given[0] = cells[0]
    given[1:][is_repeat] = UNSEEN
    return schedule, given


def _is_visit(study: Study, years: Ints) -> NDArray[np.bool_]:
    return np.array([study.index.visit_year[visit_before(study.index, year)] == year for year in years])
