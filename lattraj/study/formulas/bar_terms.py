"""The groups of a bar term such as ``(1 | region)``."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from lattraj.errors import InputError
from lattraj.study.formulas.variables import Variables, find_homes, standard_names
from lattraj.study.index import Ints
from lattraj.study.messages import quoted
from lattraj.study.reading.joining import Tables
from lattraj.study.reading.values import labels, natural_order


def group_home(column: str, tables: Tables, *, visit: bool) -> str:
    """Where a column that names groups is from: "sites", or for a visit also "year" or "observations"."""
    home = find_homes((column,), tables.sites, tables.climate, tables.events, tables.observations)[column]
    if home in ("climate", "events"):
        raise InputError(
            f"{quoted(column)} is in the {home} table. Groups are named by a column of the plots, the subplots or the "
            "observations, or by the year."
        )
    if home != "sites" and not visit:
        raise InputError(f"{quoted(column)} changes from visit to visit, so its groups belong in the visit formula.")
    return home


def group_labels(
    column: str,
    tables: Tables,
    site: Ints,
    year: Ints,
    covariates: pd.DataFrame | None = None,
    observations: pd.DataFrame | None = None,
) -> NDArray[Any]:
    """(row,): the group of each site in each year, as text."""
    data = Variables(
        {column: group_home(column, tables, visit=True)},
        tables.sites if covariates is None else standard_names(covariates),
        observations=tables.observations if observations is None else standard_names(observations),
    )
    return labels(pd.Series(data.get(column, site, year, fills=True))).to_numpy(dtype=object)


def levels(names: NDArray[Any]) -> tuple[tuple[str, ...], Ints]:
    """The distinct labels in order, and the position of each row's."""
    order = natural_order(pd.unique(names))
    return tuple(order), pd.Index(order).get_indexer(names).astype(np.int64)
