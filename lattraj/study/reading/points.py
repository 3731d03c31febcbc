"""Lists of interpreted sample points, and the sizes of their strata."""

import os

import numpy as np
import pandas as pd

from lattraj.errors import InputError
from lattraj.study.messages import Notes, count, listing, quoted
from lattraj.study.reading import loading
from lattraj.study.reading.matrix import is_total
from lattraj.study.reading.states import merge_spellings
from lattraj.study.reading.table import Table
from lattraj.study.reading.values import MISSING, label_key, labels

type Source = str | os.PathLike[str] | pd.DataFrame

CLASS_COLUMNS = ("stratum", "map", "reference")
_OTHER_NAMES = {"strata": "stratum", "mapped": "map", "ha": "hectares", "area_ha": "hectares"}


def read_table_of(source: Source, what: str, columns: tuple[str, ...], notes: Notes) -> Table:
    table = loading.load_source(source, what, columns, notes)
    renamed = {old: new for old, new in _OTHER_NAMES.items() if new not in table}
    return table.holding(table.frame.rename(columns=renamed))


def read_points(source: Source, notes: Notes) -> pd.DataFrame:
    """The ``count`` by ``stratum``, ``reference`` and any ``map``. Mapped classes stand in for missing strata."""
    table = read_table_of(source, "samples", CLASS_COLUMNS, notes)
    if "reference" not in table or not ("stratum" in table or "map" in table):
        raise InputError(
            f"{table.source} needs a row for each point, with the columns 'stratum', 'reference' and, for accuracies, "
            f"'map'. Its columns are {listing(table.frame.columns, most=12)}."
        )
    if weights := [name for name in ("count", "n", "weight", "freq", "frequency") if name in table]:
        notes.warn(f"{table.source}: each row counts as one point, and the column {listing(weights)} is not used.")
    frame = pd.DataFrame({name: labels(table.frame[name]) for name in CLASS_COLUMNS if name in table})
    is_blank = frame.map(str.casefold).isin({"", *MISSING})
    for name in frame.columns.drop("reference"):
        if (lacking := is_blank[name] & ~is_blank["reference"]).any():
            raise InputError(f"{table.at(lacking)}: the {name} is missing. Fill it in, or remove the point.")
    if (unread := is_blank["reference"]).any():
        notes.warn(
            f"{table.at(unread)}: {count(unread.sum(), 'point')} without a reference class, left out. The other points "
            "of a stratum stand for them."
        )
    if unread.all():
        raise InputError(f"{table.source} has no point with a reference class.")
    spelt = merge_spellings(frame[~unread].stack(), table.source, notes).unstack()
    spelt["stratum"] = spelt["stratum" if "stratum" in spelt else "map"]
    return spelt.value_counts(sort=False).reset_index()


def read_strata(source: Source, notes: Notes) -> pd.Series:
    """The hectares of each stratum."""
    table = read_table_of(source, "strata", ("stratum", "hectares"), notes)
    if "stratum" not in table or "hectares" not in table:
        raise InputError(
            f"{table.source} needs the columns 'stratum' and 'hectares'. Its columns are "
            f"{listing(table.frame.columns, most=12)}. Convert any counts of pixels to hectares."
        )
    names = labels(table.frame["stratum"])
    hectares = table.holding(table.frame[["hectares"]]).typed(notes).numeric("hectares")
    if len(names) > 1 and is_total(names.iloc[-1]):
        if not np.isclose(hectares.iloc[:-1].sum(), hectares.iloc[-1], rtol=1e-3):
            raise InputError(f"{table.source}: the strata do not add up to {quoted(names.iloc[-1])}. Mend one of them.")
        table = table.holding(table.frame.iloc[:-1])
        names = names.iloc[:-1]
        hectares = hectares.iloc[:-1]
    if (bad := ~hectares.between(0, np.inf, inclusive="left") | (names == "")).any() or not hectares.any():
        raise InputError(f"{table.at(bad) if bad.any() else table.source}: give each stratum a name and its hectares.")
    if (twice := names.map(label_key).duplicated(keep=False)).any():
        raise InputError(f"{table.at(twice)}: the stratum {listing(names[twice].unique())} is listed twice. Keep one.")
    return hectares.set_axis(names)
