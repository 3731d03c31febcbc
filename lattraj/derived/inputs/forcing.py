"""The tables of a `Forcing`, which the formulas read in other years: climate, events and the visits' own columns."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from lattraj.derived.engine.fitted_model import FittedModel
from lattraj.derived.inputs.events import no_events
from lattraj.derived.inputs.yearly_tables import (
    Source,
    fill_years,
    overruled,
    read_yearly,
    to_grid,
    to_table,
    years_spanning,
)
from lattraj.errors import InputError, warn_of
from lattraj.study import Study
from lattraj.study.index import Ints
from lattraj.study.messages import count, listing
from lattraj.study.reading.table import Table
from lattraj.study.timeline import first_years, last_years


def completed_climate(study: Study, names: Sequence[str], extra: Table | None, *spans: Ints) -> pd.DataFrame | None:
    """The study's climate in every year of the spans. ``extra`` fills its gaps first, and `fill_years` the rest."""
    own = study.climate
    plots = list(study.plots["plot"])
    if not names or own is None:
        return None
    years = years_spanning([own] if extra is None else [own, extra.frame], *spans)
    grids = {name: fill_years(plot_climate(study, name, years, extra), nearest=study.nearest_year) for name in names}
    return to_table(grids, plots, years)


def plot_climate(study: Study, name: str, years: Ints, extra: Table | None) -> NDArray[Any]:
    """(plot, year): a variable of the study's climate, with the values of ``extra`` in its gaps."""
    assert study.climate is not None
    grid = to_grid(study.climate, name, plots := list(study.plots["plot"]), years)
    if extra is None or name not in extra:
        return grid
    given = to_grid(extra.frame, name, plots, years)
    warn_of(overruled(extra, name, given, grid))
    return np.where(pd.isna(grid), given, grid)


def climate_gap_note(model: FittedModel, start: Ints, end: Ints) -> list[str]:
    """A note if the study's climate does not reach from ``start`` to ``end`` (plot)."""
    study = model.study
    plots = list(model.study.plots["plot"])
    own = study.climate
    years = np.arange(end.min(), end.max() + 1)
    lacking = []
    for design in model.designs:
        names = [name for name, home in design.homes.items() if home == "climate"]
        if design.part == "visit" and own is not None:
            grids = {name: to_grid(own, name, plots, years)[np.arange(len(end)), end - years[0]] for name in names}
            lacking += [name for name, values in grids.items() if pd.isna(values).any()]
        elif design.part == "change" and names:
            try:
                design.over(study.index.site_bounds[:-1], np.minimum(start, end), np.maximum(start, end))
            except InputError:
                lacking += names
    if not lacking:
        return []
    return [
        f"The study's climate ({listing(dict.fromkeys(lacking))}) lacks years that this needs. They are filled in from "
        "the years on either side, and the first and last values are held beyond them. Give a climate table "
        "(--climate) or use `lattraj project` for another climate."
    ]


def read_by_visits(model: FittedModel, names: Iterable[str], but_in: str) -> list[str]:
    """The names that a visit's terms read outside the functions ``but_in``."""
    terms = [term for design in model.designs if design.part == "visit" for term in design.terms]
    return [name for name in names if any(stands_outside(but_in, name, term) for term in terms)]


def idle_change_note(model: FittedModel, change: Iterable[str]) -> list[str]:
    """A warning of climate variables that the model reads only in the year of a site's first visit."""
    acting = set(read_by_visits(model, change, "initial"))
    acting.update(*(design.homes for design in model.designs if design.part == "change"))
    acting.update(*(term.homes for term in model.terms if term.spec.is_own))
    idle = [name for name in change if name not in acting]
    if not idle:
        return []
    return [
        f"The change in {listing(idle)} has no effect, because the model reads only its value at the first visit. For "
        f"a response to later years, fit again with diff({idle[0]}) in the drift."
    ]


def stands_outside(functions: str, name: str, term: str) -> bool:
    """Whether a term's label has the variable anywhere but within the brackets of functions such as "diff|total"."""
    head, *tail = re.split(rf"\b(?:{functions})\(", term, maxsplit=1)
    if re.search(rf"(?<!\w){re.escape(name)}(?!\w)", head):
        return True
    if not tail:
        return False
    depth = 1 + np.cumsum([(character == "(") - (character == ")") for character in tail[0]])
    after_brackets = tail[0][int(np.argmax(depth == 0)) + 1 :]
    return stands_outside(functions, name, after_brackets)


def visit_columns(model: FittedModel, study: Study) -> pd.DataFrame | None:
    """The columns of a study's observations that a forecast reads, without the states."""
    table = study.observations
    names = model.columns_from("observations")
    own = [name if name in table else name.removeprefix("visit_") for name in names]
    return table.filter(["plot", "subplot", "year", *own]) if own else None


def visit_columns_note(model: FittedModel) -> list[str]:
    names = model.columns_from("observations")
    if not names:
        return []
    return [f"Between and after the visits, each site keeps the {listing(names)} of its latest visit."]


def events_beyond(
    model: FittedModel, source: Source | None, *, scenario: bool, from_year: int = 0
) -> tuple[pd.DataFrame | None, list[str]]:
    """The study's events, with the user's in their place outside each plot's visits.

    A ``scenario`` has only the user's after the last visit, and only the study's before it.
    """
    study = model.study
    own = model.study.events
    names = model.study.plots["plot"]
    if source is not None and not model.columns_from("events"):
        raise InputError("The table of events would have no effect, because the fitted model uses no events.")
    first, last = (pd.Series(ends(study.index), names) for ends in (first_years, last_years))
    if scenario and own is not None:
        own = own[own["year"] <= own["plot"].map(last)]
    if (given := read_events(model, source, names)) is None or given.empty:
        return own, []
    notes = []
    if early := int((given["year"] < from_year).sum()):
        notes.append(f"Left out {count(early, 'row')} of events before {from_year}, in which the scenario starts.")
        given = given[given["year"] >= from_year]
    beyond = given["year"] > given["plot"].map(last)
    if not scenario:
        beyond |= given["year"] < given["plot"].map(first)
    if within := int((~beyond).sum()):
        notes.append(f"Left out {count(within, 'row')} of events: up to a plot's last visit the observed ones count.")
    return pd.concat([given[beyond], own]).drop_duplicates(["plot", "year"]), notes


def read_events(model: FittedModel, source: Source | None, plots: Iterable[str]) -> pd.DataFrame | None:
    """A user's table of events, with every column of the study's: one that is left out has no events."""
    known = model.study.events
    if source is None:
        return None
    table = read_yearly(source, "events", model.study, plots, model.columns_from("events"))
    table.require("plot")
    assert known is not None
    blank = no_events(known)
    return table.frame.reindex(columns=known.columns).astype({name: known[name].dtype for name in blank}).fillna(blank)
