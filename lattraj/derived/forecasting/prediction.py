"""State probabilities in any year, at the fitted subplots or at new places."""

import warnings
from collections.abc import Iterable

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from lattraj.derived.forecasting.effects import Effects
from lattraj.derived.forecasting.forcing import (
    Forcing,
    climate_gap_note,
    completed_climate,
    read_events,
    variables_from,
)
from lattraj.derived.forecasting.moments import Moments, site_moments
from lattraj.derived.forecasting.places import NewPlaces, place_names
from lattraj.derived.forecasting.yearly_tables import Source, check_mass, read_source, read_yearly, whole_number
from lattraj.errors import InputError, LattrajWarning
from lattraj.fitting import Fit
from lattraj.model.continuation.timeline import first_years, last_years, visit_before
from lattraj.study import limits
from lattraj.study.index import Ints
from lattraj.study.messages import listing
from lattraj.study.reading.values import labels


def predict(
    fit: Fit,
    *,
    year: int,
    at: Source | None = None,
    climate: Source | None = None,
    events: Source | None = None,
    prob: float = 0.95,
    seed: int = 0,
) -> xr.Dataset:
    """The posterior probability of each state in a calendar year, before, between or after the visits.

    Parameters
    ----------
    at
        A table or file of new places, with the study's coordinates and the covariates of its formulas. By default,
        the fitted subplots.
    climate, events
        Tables or files by ``year`` and ``plot``. At fitted plots they add to the study's; at new places they are the
        places' own.

    Returns
    -------
    ``probability`` (site, state), which is the mean of the stick-breaking probabilities over the posterior and the
    noise, and their central interval ``lower`` to ``upper`` of mass `prob`. Only the interval depends on `seed`.
    """
    year, rng = _checked_year(fit, year), np.random.default_rng(whole_number("seed", seed, 0, 2**63 - 1))
    check_mass(prob)
    effects = Effects(fit, new_places=at is not None)
    if at is None:
        names = fit.study.sites.filter(["plot", "subplot"])
        chunks, notes = _at_sites(effects, year, climate, events)
    else:
        table, places = read_source(at, "the table of places"), NewPlaces(effects, year, climate, events)
        names = table.frame.filter(places.coordinate_columns)
        names.insert(0, "plot", place_names(table.frame))
        if "subplot" in table:
            names.insert(1, "subplot", labels(table.frame["subplot"]))
        chunks, notes = places.moments(table), places.notes
    values = np.zeros((3, len(names), len(fit.study.states)))
    for rows, moments in chunks:
        values[0, rows], values[1:, rows] = moments.probabilities().mean(axis=0).T, moments.band(prob, rng)
    _warn(notes)
    return xr.Dataset(
        {name: (("site", "state"), values[n]) for n, name in enumerate(("probability", "lower", "upper"))},
        {name: ("site", names[name].to_numpy()) for name in names} | {"year": year, "state": list(fit.study.states)},
        {"prob": prob, "notes": "\n".join(notes)},
    )


class PlacePredictor:
    """A picklable function from a DataFrame of places to their mean state probabilities (place, state) in one year.

    A place's result does not depend on the other rows, so a map may be cut into chunks in any way. It uses `draws`
    evenly spaced posterior draws. The frame needs the columns ``coordinate_columns`` and ``variables``.
    """

    def __init__(self, fit: Fit, year: int, *, climate: Source | None = None, draws: int = 100) -> None:
        effects = Effects(fit, new_places=True, draws=whole_number("draws", draws, 1, 100_000))
        if climate is not None:
            climate = read_source(climate, "the table of climate").frame
        self._places = NewPlaces(effects, _checked_year(fit, year), climate, None)
        self.states, self.notes = fit.study.states, tuple(self._places.notes)
        self.coordinate_columns, self.variables = self._places.coordinate_columns, self._places.variables
        _warn(self.notes)

    def __call__(self, places: pd.DataFrame) -> NDArray[np.float64]:
        probabilities = np.zeros((len(places), len(self.states)))
        if len(places):
            table = read_source(places, "the table of places")
            if len(table.frame) < len(places):
                raise InputError("The table of places has empty rows. Leave them out.")
            for rows, moments in self._places.moments(table):
                probabilities[rows] = moments.probabilities().mean(axis=0).T
        return probabilities


def _at_sites(
    effects: Effects, year: int, climate: Source | None, events: Source | None
) -> tuple[Iterable[tuple[Ints, Moments]], list[str]]:
    study, index = effects.study, effects.study.index
    plots, years = list(study.plots["plot"]), np.full(index.n_plots, year)
    designs, anchor = (
        [linear.design for linear in effects.linear("change")],
        index.visit_year[visit_before(index, years)],
    )
    weather, happenings = variables_from(designs, "climate"), variables_from(designs, "events")
    extra, notes = None, []
    if climate is None:
        notes = climate_gap_note(study, designs, anchor, years)
    else:
        table = read_yearly(climate, "climate", study.climate, plots)
        if "member" in table:
            raise InputError(f"{table.source} has a column 'member'. An ensemble of climates is for `lattraj project`.")
        extra = table.frame
    all_events = read_events(study, events, plots)
    if all_events is not None:
        all_events = pd.concat([study.events, all_events]).drop_duplicates(["plot", "year"])
    elif happenings and ((year > last_years(index)) | (year < first_years(index))).any():
        notes.append(f"Outside a plot's visits there are no events ({listing(happenings)}) but those the study lists.")
    forcing = Forcing(
        study.sites, index.site_plot, completed_climate(study, weather, plots, extra, anchor, years), all_events
    )
    return site_moments(effects, years, [forcing], np.arange(len(index.site_plot))), notes


def _checked_year(fit: Fit, year: int) -> int:
    visits = fit.study.index.visit_year.tolist()
    return whole_number("year", year, max(min(visits) - limits.YEAR_SPAN, 0), max(visits) + limits.YEAR_SPAN)


def _warn(notes: Iterable[str]) -> None:
    for note in notes:
        warnings.warn(note, LattrajWarning, stacklevel=3)
