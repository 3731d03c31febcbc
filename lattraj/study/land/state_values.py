"""A value a hectare for each state, such as its carbon."""

import hashlib
import os
from dataclasses import dataclass

import numpy as np
import pandas as pd

from lattraj.errors import InputError
from lattraj.study.data import StudyData
from lattraj.study.geometry import Floats
from lattraj.study.index import Ints
from lattraj.study.messages import Notes, listing, quoted, suggestion
from lattraj.study.reading import loading
from lattraj.study.reading.table import Table
from lattraj.study.reading.values import fill_values, label_key, labels
from lattraj.study.sampling import filled_column

_COLUMNS = ("state", "value", "sd")


@dataclass(frozen=True, eq=False)
class StateValues:
    """The rows of a table of values. Their errors are normal, and independent of each other and of the hectares."""

    value: Floats
    sd: Floats
    """Both are (row)."""
    row: Ints
    """(state, site): the row that holds there."""

    @property
    def digest(self) -> str:
        """Tells one table from another, whatever the order of its rows."""
        return hashlib.sha256(np.array([self.value, self.sd])[:, self.row].tobytes()).hexdigest()[:16]


def read_values(source: pd.DataFrame | str | os.PathLike[str], study: StudyData, area: str) -> StateValues:
    """From a table with ``state``, ``value``, any ``sd``, and any one column of the plots or the subplots."""
    if not area:
        raise InputError(
            "--values are for a hectare, so they need --area: the column of plots.csv with the hectares that each plot "
            "stands for."
        )
    table = _checked_table(source)
    frame = table.frame
    state = frame["state"].map(label_key).map({label_key(name): name for name in study.states})
    if state.isna().any():
        unknown = frame["state"][state.isna()].unique()
        raise InputError(
            f"{table.at(state.isna())}: {listing(unknown)} is not among the states ({listing(study.states, most=20)})."
            f"{suggestion(unknown[0], study.states)} Rename it, or remove its row."
        )

    by = _group_column(table, study)
    site_group = labels(filled_column(study.sites, by, "values") if by else pd.Series("", study.sites.index))
    row_group = labels(frame[by] if by else pd.Series("", frame.index))
    rows = pd.DataFrame({"group": row_group.map(label_key), "state": state, "value": frame["value"], "sd": frame["sd"]})
    rows = rows.drop_duplicates().sort_values(["group", "state"])
    if (twice := rows.duplicated(["group", "state"], keep=False)).any():
        raise InputError(
            f"{table.holding(rows).at(twice)}: {quoted(rows['state'][twice].iloc[0])} has several values. Keep one row "
            f"for each state{f' and {by}' if by else ''}. Values may differ by one column, named as in plots.csv."
        )

    keys = pd.MultiIndex.from_frame(rows[["group", "state"]])
    wanted = pd.MultiIndex.from_product([site_group.map(label_key), study.states])
    row = keys.get_indexer(wanted).reshape(len(site_group), -1).T
    if (row < 0).any():
        lacking = [quoted(study.states[state]) for state in np.nonzero(row < 0)[0]]
        if by:
            places = site_group.to_numpy()[np.nonzero(row < 0)[1]]
            lacking = [f"{name} in {quoted(group)}" for name, group in zip(lacking, places, strict=True)]
        raise InputError(
            f"{table.source} has no value for {listing(dict.fromkeys(lacking), quote=False)}. Add a row for every "
            f"state{f' in every {by}' if by else ''}, with 0 where it holds nothing."
        )
    return StateValues(rows["value"].to_numpy(float), rows["sd"].to_numpy(float), row)


def _checked_table(source: pd.DataFrame | str | os.PathLike[str]) -> Table:
    notes = Notes()
    table = loading.load_source(source, "values", _COLUMNS, notes)
    for name in _COLUMNS[:2]:
        if name not in table:
            raise InputError(
                f"{table.source} has no column '{name}'. Its columns are {listing(table.frame.columns, most=12)}. "
                "Name them state, value (for a hectare) and, if you have it, sd."
            )
    table = table.typed(notes)
    table.filled("state")
    if "sd" not in table:
        table = table.holding(table.frame.assign(sd=0.0))
    for name, kind in ("value", "a number"), ("sd", "a number that is not negative, or 0 for an exact value"):
        numbers = table.numeric(name).to_numpy(float)
        bad = ~np.isfinite(numbers) | (numbers < 0 if name == "sd" else fill_values(numbers) & (numbers < 0))
        if bad.any():
            raise InputError(f"{table.at(bad)}: '{name}' must be {kind}.")
    notes.announce()
    return table


def _group_column(table: Table, study: StudyData) -> str:
    """The column by which the values differ, if any. Others, such as a source or a unit, are named and passed over."""
    further = [name for name in table.frame.columns if name not in _COLUMNS]
    groups = [name for name in further if name in study.site_columns]
    if len(groups) > 1:
        raise InputError(f"{table.source} has {listing(groups)}, but values can differ by one column only. Keep one.")
    if unread := [name for name in further if name not in groups]:
        notes = Notes()
        notes.warn(
            f"{table.source}: {listing(unread)} is not read. The columns are state, value, sd (the standard error of "
            "the value), and one of plots.csv."
        )
        notes.announce()
    return groups[0] if groups else ""
