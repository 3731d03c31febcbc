"""What the drift reads in other years: the sites' covariates, the climate and the events."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from lattraj.derived.forecasting.effects import Linear
from lattraj.derived.forecasting.yearly_tables import Source, fill_years, read_yearly, to_grid, to_table, years_spanning
from lattraj.errors import InputError
from lattraj.study import Design, Study
from lattraj.study.index import Ints
from lattraj.study.messages import listing
from lattraj.study.reading.values import NO_EVENT


@dataclass(frozen=True, eq=False)
class Drift:
    """A linear term's summed design ``rows`` (..., row, column). Sites that are alike share a row."""

    linear: Linear
    rows: NDArray[np.floating]
    row: Ints
    """(site)"""
    plot: Ints
    """(row)"""


@dataclass(frozen=True, eq=False)
class Forcing:
    """``sites`` has a ``plot`` column, which ``plot`` numbers. Without a table of its own, the study's is read."""

    sites: pd.DataFrame
    plot: Ints
    climate: pd.DataFrame | None = None
    events: pd.DataFrame | None = None

    def drift(self, linear: Linear, start: Ints, end: Ints) -> Drift:
        """The rows summed from ``start`` to ``end`` (..., site), with a minus sign where that leads back in time."""
        alike = self.sites[variables_from([linear.design], "sites")].reset_index(drop=True)
        keys = [self.plot, start.reshape(-1, len(self.plot))[0], *(alike[name] for name in alike)]
        row = alike.groupby(keys, dropna=False, sort=False).ngroup().to_numpy()
        site = np.unique(row, return_index=True)[1]
        start, end = start[..., site], end[..., site]
        tables = {"covariates": self.sites, "climate": self.climate, "events": self.events}
        rows = linear.design.over(site, np.minimum(start, end), np.maximum(start, end), **tables)
        return Drift(linear, rows.reshape(*start.shape, -1) * np.sign(end - start)[..., None], row, self.plot[site])


def variables_from(designs: Iterable[Design], home: str) -> list[str]:
    """The variables that the designs read from "sites", "climate" or "events"."""
    return list(dict.fromkeys(name for design in designs for name, place in design.homes.items() if place == home))


def completed_climate(
    study: Study, names: Sequence[str], plots: Sequence[str], extra: pd.DataFrame | None, *spans: Ints
) -> pd.DataFrame | None:
    """The study's climate in every year of the spans. ``extra`` fills its gaps first, and `fill_years` the rest."""
    own = study.climate
    if not names or own is None:
        return None
    years = years_spanning([own] if extra is None else [own, extra], *spans)
    grids = {}
    for name in names:
        grid = to_grid(own, name, plots, years)
        if extra is not None and name in extra:
            grid = np.where(pd.isna(grid), to_grid(extra, name, plots, years), grid)
        grids[name] = fill_years(grid, nearest=study.nearest_year)
    return to_table(grids, plots, years)


def climate_gap_note(study: Study, designs: Sequence[Design], start: Ints, end: Ints) -> list[str]:
    """A note if the study's climate does not reach from ``start`` to ``end`` (plot)."""
    if not (names := variables_from(designs, "climate")):
        return []
    site = study.index.site_bounds[:-1]
    try:
        for design in designs:
            design.over(site, np.minimum(start, end), np.maximum(start, end))
    except InputError:
        return [
            f"The study's climate ({listing(names)}) lacks years that this needs. They are filled in from the years "
            "on either side, and the first and last values are held beyond them. Give a climate table (--climate) "
            "or use `lattraj project` for another climate."
        ]
    return []


def read_events(study: Study, source: Source | None, plots: Iterable[str]) -> pd.DataFrame | None:
    """A user's table of events, with every column of the study's: one that is left out has no events."""
    known = study.events
    if source is None:
        return None
    table = read_yearly(source, "events", known, plots)
    table.require("plot")
    if "member" in table:
        raise InputError(f"{table.source} has a column 'member', but only climate tables form an ensemble. Remove it.")
    assert known is not None
    blank = {name: 0.0 if pd.api.types.is_numeric_dtype(known[name]) else NO_EVENT for name in known.columns[2:]}
    return table.frame.reindex(columns=known.columns).astype({name: known[name].dtype for name in blank}).fillna(blank)
