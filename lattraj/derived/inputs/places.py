"""Places that were never visited, as targets of a forecast."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from lattraj.derived.engine.fitted_model import FittedModel
from lattraj.derived.engine.moments import chunks
from lattraj.derived.inputs.forcing import climate_gap_note, idle_change_note, plot_climate, read_events
from lattraj.derived.inputs.scenario_climate import ScenarioClimate
from lattraj.derived.inputs.yearly_tables import (
    Source,
    fill_years,
    read_source,
    read_yearly,
    to_grid,
    to_table,
    years_spanning,
)
from lattraj.errors import InputError, warn_of
from lattraj.model.fitted.targets import Forcing, Targets
from lattraj.model.spatial.plot_correlation import Places, split_plots
from lattraj.study import limits
from lattraj.study.formulas.history import History
from lattraj.study.index import Ints
from lattraj.study.messages import Notes, listing, quoted, suggestion
from lattraj.study.reading import cleaning
from lattraj.study.reading.table import Table
from lattraj.study.reading.values import labels
from lattraj.study.timeline import first_years, last_years


class NewPlaces:
    """Subplots of unvisited plots, in one year.

    Its clock starts in its ``first_year``, by default the median year of the study's first visits. Spatial effects
    are kriged; its own effects are unknown, and its ICAR variance is the mean of the study's subplots. Where the places
    come a few at a time, ``among`` has all that the tables of climate and events may name.
    """

    def __init__(
        self,
        model: FittedModel,
        year: int,
        climate: Source | None,
        events: Source | None,
        change: Mapping[str, float] | None = None,
        among: Table | None = None,
    ) -> None:
        self._model = model
        self._study = model.study
        self.year = year
        self.middle = model.geometry.plots.points.mean(axis=0)
        self._first_year = int(np.median(first_years(self._study.index)))
        self._climate = climate
        self._events = events
        self._among = among
        self._climate_by_plot = climate is not None and "plot" in read_source(climate, "the table of climate")

        self.coordinate_columns = tuple(cleaning.LON_LAT if self._study.geographic else cleaning.KILOMETRES)
        self._of_visits = model.columns_from("observations")
        self._weather = model.columns_from("climate")
        self.variables = (*model.columns_from("sites"), *self._of_visits)
        self.notes = self._assumptions() if not change else self._change_climate(change)

    def targets(self, table: Table, values_each: int) -> Iterator[tuple[Ints, Targets]]:
        """Chunks of the table's rows, small enough to hold so many values for each, with no past."""
        places, forcing, first = self._located(table)
        # Neighbours go together, so that a chunk needs few of the kriging neighbourhoods.
        position = np.argsort(np.concatenate(split_plots(self._model.geometry.plots.points, 16)))
        for rows in chunks(np.argsort(position[places.nearest], kind="stable"), values_each):
            here = replace(forcing, sites=forcing.sites.iloc[rows].reset_index(drop=True))
            yield rows, self._targets(places[rows], here, first[rows])

    def all_targets(self, table: Table, earliest: Ints) -> Targets:
        """All the table's rows, with clocks that start no later than the years ``earliest``."""
        return self._targets(*self._located(table, earliest))

    def _located(self, table: Table, earliest: Ints | None = None) -> tuple[Places, Forcing, Ints]:
        named = "plot" in table or "place" in table
        if self._events is not None and not named:
            raise InputError(f"{table.source} needs a column 'plot', by which the events name the places.")
        frame, first = self._checked(table)
        first = first if earliest is None else np.minimum(first, earliest)
        places = self._model.geometry.locate(frame[list(self.coordinate_columns)].to_numpy(float))
        forcing = self._forcing(frame, places.nearest, first, named)
        sites = self._start_table(forcing, first)
        if self._of_visits:
            sites = sites.assign(subplot=np.arange(len(sites)).astype(str))
        return places, replace(forcing, sites=sites), first

    def _targets(self, places: Places, forcing: Forcing, first: Ints) -> Targets:
        visits = forcing.sites[["plot", "subplot", "year", *self._of_visits]] if self._of_visits else None
        history = History.empty(len(first), len(self._study.states), self._model.designs)
        years = np.full((1, len(first)), self.year)
        forcings = [replace(forcing, observations=visits)]
        return Targets(places, np.arange(len(first)), first, years, forcings, history)

    def _change_climate(self, change: Mapping[str, float]) -> list[str]:
        """Give the plots the climate of a scenario, which runs from each one's last visit. Returns the notes."""
        study = self._study
        last = last_years(self._study.index)
        if self._climate is not None:
            raise InputError("Give either a change in the climate or a table of it, not both.")
        if self.year <= last.max():
            raise InputError(
                f"A change in the climate runs from the last visit, so the year must be after {last.max()}."
            )
        scenario = ScenarioClimate(study, self._weather, last, self.year - last, change, None)
        (table,) = scenario.tables()
        assert table is not None
        self._study = replace(study, _tables=replace(study._tables, climate=table.astype({"plot": str})))
        return [*self._assumptions(gaps=False), *scenario.notes, *idle_change_note(self._model, scenario.change)]

    def _checked(self, table: Table) -> tuple[pd.DataFrame, Ints]:
        for name in (*self.coordinate_columns, *self.variables):
            if name not in table:
                raise InputError(
                    f"{table.source} has no column {quoted(name)}.{suggestion(name, table.frame.columns)} For this "
                    f"fit, places need {listing(dict.fromkeys([*self.coordinate_columns, *self.variables]), most=25)}."
                )
        if not len(table.frame):
            raise InputError(f"{table.source} has no rows. Give one for each place.")
        names = place_names(table.frame)
        wanted = dict.fromkeys([*self.coordinate_columns, *self.variables, *self._weather, "first_year"])
        table = table.holding(table.frame[[name for name in wanted if name in table]]).typed()
        table = table.holding(table.frame.assign(plot=names))
        cleaning.check_coordinates(table.holding(table.frame[["plot", *self.coordinate_columns]]), Notes())
        for name in self.variables:
            if (gaps := table.frame[name].isna()).any():
                raise InputError(
                    f"{table.at(gaps)}: {quoted(name)} is missing for place {listing(names[gaps])}. "
                    "Fill it in, or leave those places out."
                )
        first = np.full(len(names), self._first_year)
        if "first_year" in table:
            first = table.numeric("first_year").to_numpy()
            if (bad := ~(np.abs(first - self.year) <= limits.YEAR_SPAN) | (first != first.round())).any():
                raise InputError(f"{table.at(bad)}: first_year must be a whole year near {self.year}.")
        return table.frame.reset_index(drop=True), first.astype(np.int64)

    def _forcing(self, frame: pd.DataFrame, nearest: Ints, first: Ints, named: bool) -> Forcing:
        """Places that have tables of their own go by their names, and the others by that of their nearest plot."""
        study = self._study
        last = np.array([self.year])
        plots = study.plots["plot"].to_numpy()
        keys = (frame["plot"] if self._among is None else place_names(self._among.frame)) if named else plots
        given = None
        own = named and self._climate_by_plot
        if self._climate is not None:
            given = read_yearly(self._climate, "climate", study, keys, self._weather)
        if given is not None and own and len(lacking := keys[~keys.isin(given.frame["plot"])].unique()):
            warn_of([f"{given.source} has no rows for {listing(lacking)}, so there the nearest plot's climate counts."])
        events = read_events(self._model, self._events, keys)
        if events is None and study.events is not None:
            events = study.events[:0]
        if self._events is not None or own:
            plot, names = pd.factorize(frame["plot"])
            names = list(names)
            source = nearest[np.unique(plot, return_index=True)[1]]
        else:
            names = list(plots[source := np.unique(nearest)])
            frame = frame.assign(plot=plots[nearest])
        if not self._weather or study.climate is None:
            return Forcing(frame, None, events)
        years = years_spanning([study.climate, *([] if given is None else [given.frame])], first, last)
        grids = {}
        ends = last_years(study.index)[source]
        for name in self._weather:
            grid = plot_climate(study, name, years, None if own else given)[source]
            if given is not None and own and name in given:
                grid = _continued(grid, to_grid(given.frame, name, names, years), years > ends[:, None])
            grids[name] = fill_years(grid, nearest=study.nearest_year)
        return Forcing(frame, to_table(grids, names, years), events)

    def _start_table(self, forcing: Forcing, first: Ints) -> pd.DataFrame:
        """The places with the climate of their first year, unless they have it as a column."""
        table = forcing.sites.assign(year=first)
        lacking = [name for name in self._weather if name not in table]
        if forcing.climate is None or not lacking:
            return table
        return table.merge(forcing.climate[["plot", "year", *lacking]], how="left", on=["plot", "year"])

    def _assumptions(self, *, gaps: bool = True) -> list[str]:
        study = self._study
        notes = []
        if self._weather and self._climate is None and "plot" in study.climate:  # type: ignore[operator]
            notes.append(f"New places take the climate ({listing(self._weather)}) of their nearest plot.")
        spans = (np.full(study.index.n_plots, year) for year in (self._first_year, self.year))
        if gaps and self._climate is None:
            notes += climate_gap_note(self._model, *spans)
        if self._events is None and (names := self._model.columns_from("events")):
            notes.append(f"New places are taken to have had no events ({listing(names)}).")
        return notes


def _continued(observed: NDArray[Any], own: NDArray[Any], future: NDArray[np.bool_]) -> NDArray[Any]:
    """(place, year): a place's own climate. If that lies wholly in the future, it continues the observed one."""
    begun = np.logical_or.accumulate(~pd.isna(own), axis=1)
    return np.where(begun | (begun & ~future).any(axis=1, keepdims=True), own, observed)


def place_names(frame: pd.DataFrame) -> pd.Series:
    """The column ``plot`` or ``place`` as text, or else the numbers from 1."""
    column = next((name for name in ("plot", "place") if name in frame), None)
    return labels(frame[column]) if column else pd.Series(np.arange(1, len(frame) + 1), frame.index).astype(str)
