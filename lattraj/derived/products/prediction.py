"""State probabilities in any year, at the fitted subplots or at new places."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from lattraj.derived.analysis.differences import unknown_differences
from lattraj.derived.analysis.true_states import true_states
from lattraj.derived.engine.fitted_model import FittedModel
from lattraj.derived.engine.groups import Groups
from lattraj.derived.engine.moments import site_moments
from lattraj.derived.engine.outcome import outcome_of
from lattraj.derived.engine.paths import checked_step, posterior_starts, spread_draws, step_notes, survey_years
from lattraj.derived.inputs.forcing import (
    climate_gap_note,
    completed_climate,
    events_beyond,
    visit_columns,
    visit_columns_note,
)
from lattraj.derived.inputs.known_states import KnownStates
from lattraj.derived.inputs.places import NewPlaces, place_names
from lattraj.derived.inputs.yearly_tables import Source, read_source, read_yearly
from lattraj.derived.products.forecast_cautions import cautions, years_past
from lattraj.derived.products.place_forecaster import PlaceForecaster
from lattraj.errors import InputError, warn_of
from lattraj.fitting import Fit
from lattraj.fitting.result import require_eta
from lattraj.model.fitted.targets import Forcing, Targets
from lattraj.model.normal import Array
from lattraj.study import limits
from lattraj.study.index import Ints
from lattraj.study.limits import check_mass, whole_number
from lattraj.study.messages import Notes, count, listing
from lattraj.study.reading.table import Table
from lattraj.study.reading.values import labels
from lattraj.study.timeline import first_years, last_years, visit_before

PATHS = 1000
_KNOWN_PATHS = 200
"""For places with known states, where no survey is simulated on the way."""
_REPEATS = 4
"""The paths of a map that share a posterior draw, and with it the costly conditioning of each cell."""
_BAND_VALUES = 50_000_000


def predict(
    fit: Fit,
    *,
    year: int,
    at: Source | None = None,
    past: Source | None = None,
    climate: Source | None = None,
    change: Mapping[str, float] | None = None,
    events: Source | None = None,
    step: int | None = None,
    prob: float = 0.95,
    seed: int = 0,
) -> xr.Dataset:
    """The posterior probability of each state in a calendar year, before, between or after the visits.

    Parameters
    ----------
    fit, year
        The fitted model, and the calendar year.
    at
        A table or file of new places, with the study's coordinates and the covariates of its formulas. By default,
        the fitted subplots.
    past
        The places' known states in earlier years, as a table or file in the form of a study's observations.
    change
        At new places, the change in climate variables from each plot's last visit to ``year``.
    climate, events
        Tables or files by ``year`` and ``plot``. At fitted plots they add to the study's, outside the visits; at new
        places they are the places' own.
    step
        With memory, the years between simulated surveys: by default, the median gap between the visits.
    prob, seed
        The mass of the interval, and the seed of the interval and of any simulated surveys.

    Returns
    -------
    xarray.Dataset
        ``probability`` (site, state), which is the mean of the probabilities over the posterior and the
        noise, and their central interval ``lower`` to ``upper``. With the model hidden they are of the true states; a
        fitted site that was labelled in that year has those of `true_states`, with no interval.

    Examples
    --------
    >>> lt.predict(fit, year=2000)["probability"].dims
    ('site', 'state')
    """
    require_eta(fit, "Predictions")
    year = _checked_year(fit, year)
    seed = whole_number("seed", seed, 0, 2**63 - 1)
    check_mass(prob)
    if at is None and (past is not None or change):
        raise InputError(
            "Known states and a change in the climate are for new places (--at). The fitted subplots have their own "
            "states, and `lattraj project` changes their climate."
        )
    model = FittedModel(fit, new_places=at is not None)
    step = checked_step(model, step)
    if at is None:
        names = fit.study.sites.filter(["plot", "subplot"])
        values = np.zeros((3, len(names), len(fit.study.states)))
        chunks, notes = _at_sites(model, year, climate, events)
    else:
        table = read_source(at, "the table of places")
        places = NewPlaces(model, year, climate, events, change, among=table)
        names = table.frame.filter(places.coordinate_columns)
        names.insert(0, "plot", place_names(table.frame))
        if "subplot" in table:
            names.insert(1, "subplot", labels(table.frame["subplot"]))
        values = np.zeros((3, len(names), len(fit.study.states)))
        left = np.arange(len(names))
        notes = list(places.notes)
        if past is not None:
            left = _given_states(model, places, table, past, step, seed, prob, values, notes)
        each = model.n_components * (PATHS if step else model.n_draws)
        rest = places.targets(table.holding(table.frame.iloc[left]), each) if len(left) or past is None else ()
        chunks = ((left[rows], targets) for rows, targets in rest)
    gaps = []
    for rows, targets in chunks:
        values[:, rows] = probabilities_at(model, targets, step, PATHS, seed, prob)
        gaps.append(np.diff(_surveys(targets, step or 1), axis=0, prepend=targets.start[None]).ravel())
    if at is None and fit.has_errors:
        cells = np.flatnonzero((fit.study.cell_state >= 0) & (fit.study.index.cell_year == year))
        known = true_states(fit).sel(observation=cells).to_numpy()
        values[:, fit.study.index.cell_site[cells]] = known, known * np.nan, known * np.nan
    if step and gaps:
        notes = [*notes, *_memory_notes(model, year, step, np.concatenate(gaps), fitted=at is None)]
    warn_of(notes := [*notes, *site_cautions(fit, year)])
    return xr.Dataset(
        {name: (("site", "state"), values[n]) for n, name in enumerate(("probability", "lower", "upper"))},
        {name: ("site", names[name].to_numpy()) for name in names} | {"year": year, "state": list(fit.study.states)},
        {"prob": prob, "step": step, "notes": "\n".join(notes)},
    )


class PlacePredictor:
    """A picklable function from a DataFrame of places to their mean state probabilities (place, state) in one year.

    A place's result does not depend on the other rows, so a map may be cut into chunks in any way. It uses `draws`
    evenly spaced posterior draws. The frame needs the columns ``coordinate_columns`` and ``variables``.
    """

    def __init__(
        self,
        fit: Fit,
        year: int,
        *,
        climate: Source | None = None,
        change: Mapping[str, float] | None = None,
        draws: int = 100,
        step: int | None = None,
    ) -> None:
        self._model = model = FittedModel(fit, new_places=True, draws=whole_number("draws", draws, 1, 100_000))
        self._step = checked_step(model, step)
        self._paths = max(draws, model.n_draws)
        self._places = portable_places(fit, model, year, climate, change)
        self.states = fit.study.states
        self.notes = (*self._places.notes, *site_cautions(fit, year))
        self.coordinate_columns = self._places.coordinate_columns
        self.variables = self._places.variables
        warn_of(self.notes)

    def __call__(self, places: pd.DataFrame) -> NDArray[np.float64]:
        probabilities = np.zeros((len(places), len(self.states)))
        if len(places):
            table = read_source(places, "the table of places")
            if len(table.frame) < len(places):
                raise InputError("The table of places has empty rows. Leave them out.")
            for rows, targets in self._places.targets(table, self._paths * self._model.n_components):
                probabilities[rows] = probabilities_at(self._model, targets, self._step, self._paths, 0)[0]
        return probabilities


def forecaster_of(
    fit: Fit,
    year: int,
    *,
    climate: Source | None,
    change: Mapping[str, float] | None,
    step: int | None,
    paths: int,
    seed: int,
) -> PlaceForecaster:
    """What carries the cells of a map on from their known states. Its assumptions are issued as warnings."""

    model = FittedModel(fit, new_places=True, draws=-(-paths // _REPEATS))
    seed = whole_number("seed", seed, 0, 2**63 - 1)
    places = portable_places(fit, model, year, climate, change)
    warn_of([*places.notes, *site_cautions(fit, year)])
    return PlaceForecaster(
        model, places, step=checked_step(model, step), paths=paths, repeats=_REPEATS, batch=12, seed=seed
    )


def portable_places(
    fit: Fit, model: FittedModel, year: int, climate: Source | None, change: Mapping[str, float] | None
) -> NewPlaces:
    """Places that need no file, so that they can go to other machines."""
    table = None if climate is None else read_source(climate, "the table of climate").frame
    return NewPlaces(model, _checked_year(fit, year), table, None, change)


def _given_states(
    model: FittedModel,
    places: NewPlaces,
    table: Table,
    past: Source,
    step: int,
    seed: int,
    prob: float,
    values: Array,
    notes: list[str],
) -> Ints:
    """Fill in ``values`` (3, place, state) where a state is known, add to the notes, and give the other places."""

    reading = Notes()
    known = KnownStates(model.study, table, past, places.year, reading)
    paths = PATHS if step and places.year - known.last_seen >= 1.5 * step else _KNOWN_PATHS
    forecaster = PlaceForecaster(model, places, step=step, paths=paths, repeats=1, batch=100, seed=seed)
    gaps = []
    for rows, some in known.chunks():
        outcome = forecaster(some, chances=True)
        values[0, rows] = outcome.probability.T
        values[1:, rows] = outcome.band(prob).mT
        last = some.years[-1:]
        surveys = survey_years(last[0], np.full_like(last[0], places.year), step or 1)
        gaps.append(np.diff(surveys, axis=0, prepend=last).ravel())
    notes += reading.warnings + forecaster.notes
    notes += step_notes(model.study, np.concatenate(gaps)) if step else []
    if known.alone and any(word.kind == "neighbours" for design in forecaster.designs for word in design.shares):
        notes.append(
            f"For {count(known.alone, 'place')} no neighbour is known, and they are taken to lie among their like. "
            "To say which lie side by side, give the places the columns plot, subplot, row and col."
        )
    return known.unknown


def probabilities_at(
    model: FittedModel, targets: Targets, step: int, paths: int, seed: int, prob: float | None = None
) -> Array:
    """(3, site, state) in the targets' one year: the mean probabilities, and with ``prob`` their central interval.

    Where no survey is to be simulated on the way, the noise is integrated out. Elsewhere the paths draw the states of
    those surveys, and the probabilities of the last step are averaged.
    """
    values = np.zeros((3, len(targets.plot), len(model.study.states)))
    rng = np.random.default_rng(seed)
    simulation = rng.spawn(1)[0]
    ahead = replace(targets, years=_surveys(targets, step)) if step else targets
    simulated = (ahead.years[0] < targets.years[0])[targets.plot] | (not model.has_moments)
    for sites, eta in site_moments(model, targets, np.flatnonzero(~simulated)):
        past = targets.history.previous[sites], model.study.allowed
        values[0, sites] = model.link.mean_probabilities(eta, *past).mean(axis=0).T
        if prob is not None:
            chances = model.link.probabilities(eta.draw(rng), *past)
            values[1:, sites] = np.quantile(chances, [(1 - prob) / 2, (1 + prob) / 2], axis=0).mT
    if simulated.any():
        keep_every = 0 if prob is None else -(-paths * values[0].size // _BAND_VALUES)
        starts = posterior_starts(model, ahead, spread_draws(model, paths), simulation)
        outcome = outcome_of(model, ahead, starts, paths, keep_every)
        values[0, simulated] = outcome.probability.T[simulated]
        if prob is not None:
            values[1:, simulated] = outcome.band(prob).mT[:, simulated]
    return values


def _surveys(targets: Targets, step: int) -> Ints:
    """The years (time, plot) of the surveys up to the targets' year. Sites with no past have one at their start."""
    years = np.minimum(survey_years(targets.start, np.maximum(targets.start, targets.years[0]), step), targets.years)
    if targets.are_fitted or (targets.history.previous >= 0).any():
        return years
    return np.concatenate([np.minimum(targets.start, targets.years), years])


def _memory_notes(model: FittedModel, year: int, step: int, gaps: Ints, *, fitted: bool) -> list[str]:
    index = model.study.index
    notes = step_notes(model.study, gaps)
    latest = index.visit_year[visit_before(index, np.full(index.n_plots, year))]
    if not fitted or (year - latest >= 1.5 * step).any():
        notes.append(f"The model has memory, so states are simulated about every {count(step, 'year')} (--step).")
    if fitted and ((latest != year) & (year < last_years(index))).any():
        notes.append("Before or between a plot's visits, memory is of the earlier states alone, not of later ones.")
    return notes


def _at_sites(
    model: FittedModel, year: int, climate: Source | None, events: Source | None
) -> tuple[Iterable[tuple[Ints, Targets]], list[str]]:
    study = model.study
    index = model.study.index
    years = np.full(index.n_plots, year)
    names = model.columns_from("climate")
    anchor = index.visit_year[visit_before(index, years)]
    extra = None if climate is None else read_yearly(climate, "climate", study, study.plots["plot"], names)
    notes = climate_gap_note(model, anchor, years) if extra is None else []
    happenings = model.columns_from("events")
    all_events, left_out = events_beyond(model, events, scenario=False)
    if events is None and happenings and ((year > last_years(index)) | (year < first_years(index))).any():
        notes.append(f"Outside a plot's visits there are no events ({listing(happenings)}) but those the study lists.")
    notes += left_out + (visit_columns_note(model) if (anchor != year).any() else [])
    weather = completed_climate(study, names, extra, index.visit_year, years)
    targets = model.at_sites(
        anchor, years[None], [Forcing(study.sites, weather, all_events, visit_columns(model, study))]
    )
    return [(np.arange(len(index.site_plot)), targets)], notes


def _checked_year(fit: Fit, year: int) -> int:
    visits = fit.study.index.visit_year.tolist()
    return whole_number("year", year, max(min(visits) - limits.YEAR_SPAN, 0), max(visits) + limits.YEAR_SPAN)


def site_cautions(fit: Fit, year: int) -> list[str]:
    notes = unknown_differences(fit, Groups.of(fit.study), forecast=True)
    return notes + cautions(fit, years_past(fit, year), of_sites=True)
