"""Yearly climate at the plots, from gridded NetCDF files."""

import os
import re
import warnings
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from lattraj.errors import InputError, LattrajWarning
from lattraj.raster.grids import Series, find_series, open_grid
from lattraj.raster.layers import Floats
from lattraj.study.messages import listing

COMPLETE = 0.9
"""The share of each month's time steps that a year needs."""

STATISTICS = {"mean": (np.add, 0.0), "sum": (np.add, 0.0), "min": (np.minimum, np.inf), "max": (np.maximum, -np.inf)}
KELVIN = {"k", "kelvin", "degk", "degreesk"}
PER_SECOND = {"kgm-2s-1", "kg/m2/s", "kg/m2s", "mm/s", "mms-1"}
PER_DAY = {"mm/day", "mm/d", "mmday-1", "mmd-1", "kgm-2d-1", "kgm-2day-1", "kg/m2/day"}


@dataclass(frozen=True)
class Recipe:
    """VARIABLE[:STATISTIC[:MONTHS]]. Where the months cross New Year, the earlier ones count towards the next year."""

    variable: str
    statistic: str
    first: int
    last: int

    @classmethod
    def parse(cls, text: str) -> "Recipe":
        month = "(0?[1-9]|1[0-2])"
        match = re.fullmatch(f"([^:]+)(?::({'|'.join(STATISTICS)})(?::{month}(?:-{month})?)?)?", text.strip())
        if match is None:
            raise InputError(
                f"Cannot read {text!r}. Write VARIABLE[:STATISTIC[:MONTHS]], such as tas:mean:7 or pr:sum:6-8. "
                f"The statistics are {', '.join(STATISTICS)}."
            )
        variable, statistic, first, last = match.groups()
        return cls(variable, statistic or "mean", int(first or 1), int(last or first or 12))

    @property
    def months(self) -> list[int]:
        return [(self.first + step - 1) % 12 + 1 for step in range((self.last - self.first) % 12 + 1)]


def extract_climate(
    files: str | os.PathLike[str] | Iterable[str | os.PathLike[str]],
    plots: pd.DataFrame,
    variables: Mapping[str, str],
    *,
    years: tuple[int, int] | None = None,
) -> pd.DataFrame:
    """A climate table (plot, year, variables) from the grid cell that holds each plot.

    Kelvin becomes degrees Celsius and a water flux becomes mm/day; ``attrs["units"]`` gives each column's unit.

    Args:
        files: NetCDF files of sub-daily, daily, monthly or yearly values. They may divide the variables and the years.
        plots: A table with plot, lon and lat, such as ``study.plots``.
        variables: A recipe VARIABLE[:STATISTIC[:MONTHS]] for each column, such as {"temp": "tas:mean:7"}.
        years: The first and last year to read. Default: all.
    """
    recipes = {name: Recipe.parse(text) for name, text in variables.items()}
    if not recipes or not all(name.isidentifier() and name.lower() not in ("plot", "year") for name in recipes):
        raise InputError("Name at least one variable, in letters, digits and underscores, and not plot or year.")
    names, lon, lat = _places(plots)
    paths = [Path(files)] if isinstance(files, str | os.PathLike) else [Path(file) for file in files]
    columns, units = {}, {}
    with ExitStack() as stack:
        opened = {path: stack.enter_context(open_grid(path)) for path in paths}
        for name, recipe in recipes.items():
            parts = find_series(opened, recipe.variable, lon, lat)
            for part in parts:
                if (part.row < 0).any():
                    raise InputError(
                        f"The grid of {part.path} does not reach the plots {listing(names[part.row < 0])}."
                    )
            yearly, units[name] = _yearly(parts, recipe, years)
            if (empty := yearly.isna().any(axis=0).to_numpy()).any():
                _warn(f"{name} is left blank where the grid has no data, at the plots {listing(names[empty])}.")
            columns[name] = yearly
    all_years = sorted({year for column in columns.values() for year in column.index})
    table = pd.DataFrame({"plot": np.repeat(names, len(all_years)), "year": np.tile(all_years, len(names))})
    for name, column in columns.items():
        if absent := [year for year in all_years if year not in column.index]:
            _warn(f"{name} is left blank in {listing(absent, quote=False)}, which only other variables cover.")
        table[name] = column.reindex(all_years).to_numpy().T.ravel()
    table.attrs["units"] = units
    return table


def _places(plots: pd.DataFrame) -> tuple[np.ndarray, Floats, Floats]:
    if absent := [name for name in ("plot", "lon", "lat") if name not in plots]:
        raise InputError(f"To find the plots on a climate grid, their table needs the columns {', '.join(absent)}.")
    names = plots["plot"].astype(str).to_numpy()
    lon, lat = (pd.to_numeric(plots[name], errors="coerce").to_numpy(dtype=float) for name in ("lon", "lat"))
    if not len(names):
        raise InputError("The table of plots is empty.")
    if (wrong := ~((np.abs(lon) <= 360) & (np.abs(lat) <= 90))).any():
        raise InputError(f"The plots {listing(names[wrong])} need a lon and a lat in degrees.")
    if (twice := pd.Index(names).duplicated()).any():
        raise InputError(f"The plots {listing(names[twice])} are listed more than once. Keep one row for each.")
    return names, lon, lat


def _yearly(parts: list[Series], recipe: Recipe, years: tuple[int, int] | None) -> tuple[pd.DataFrame, str]:
    """The statistic (year, plot), and its unit."""
    conversions = [_conversion(part.data) for part in parts]
    if len(units := {unit for *_, unit in conversions}) > 1:
        raise InputError(f"The files give {recipe.variable} in different units: {listing(sorted(units))}.")
    unit = units.pop()
    steps = _usable_steps(_time_steps(parts, recipe), recipe, years)
    kept, position = np.unique(steps["year"].to_numpy(), return_inverse=True)
    weight = np.ones(len(steps))
    if recipe.statistic == "mean":
        weight = (steps["days"] / steps.groupby("year")["days"].transform("sum")).to_numpy()
    elif recipe.statistic == "sum" and unit == "mm/day":
        weight, unit = steps["days"].to_numpy(), "mm"

    combine, start = STATISTICS[recipe.statistic]
    result = np.full((len(kept), len(parts[0].row)), start)
    for number, (part, (factor, shift, _)) in enumerate(zip(parts, conversions, strict=True)):
        own = np.flatnonzero(steps["part"] == number)
        for which, plots, values in part.blocks(steps["step"].to_numpy()[own]):
            with np.errstate(invalid="ignore"):
                weighted = (values * factor + shift) * weight[own[which], None]
                combine.at(result, (position[own[which], None], plots), weighted)
    return pd.DataFrame(result, index=kept), unit


def _conversion(data: xr.DataArray) -> tuple[float, float, str]:
    """The factor and shift that give degrees Celsius or mm/day, and the resulting unit. Other units are kept."""
    unit = str(data.attrs.get("units", "no stated unit"))
    plain = re.sub(r"[\s*^_.]", "", unit.lower())
    if plain in KELVIN:
        return 1, -273.15, "degC"
    if plain in PER_SECOND | PER_DAY:
        return 86400 if plain in PER_SECOND else 1, 0, "mm/day"
    return 1, 0, unit


def _time_steps(parts: list[Series], recipe: Recipe) -> pd.DataFrame:
    """For each time step: its file and place in it, year, month (0: a whole year), days, and share of that period."""
    steps = pd.concat([_stamps(part).assign(part=number) for number, part in enumerate(parts)], ignore_index=True)
    if (twice := steps.duplicated(["year", "month", "day"], keep=False)).any():
        where = listing(sorted({parts[number].path for number in steps["part"][twice]}), quote=False)
        raise InputError(f"{recipe.variable} has some times of {steps['year'][twice].min()} twice, in {where}.")
    ordered = steps.sort_values(["year", "month", "day"])
    gaps = ordered.groupby(["year", "month"])["day"].diff().dropna()
    if len(gaps):
        if gaps.median() > 1.001:
            raise InputError(
                f"{parts[0].path}: {recipe.variable} has steps of {gaps.median():g} days. "
                "They must be a day or less, a month or a year."
            )
        return steps.assign(days=gaps.median(), share=gaps.median() / steps["month_days"])
    if steps["year"].duplicated().any():
        return steps.assign(days=steps["month_days"], share=1.0)
    if len(recipe.months) == 1 and (steps["month"] == recipe.first).all():
        _warn(f"{recipe.variable} has one value a year, dated in month {recipe.first}. It is taken as that month's.")
        return steps.assign(days=steps["month_days"], share=1.0)
    if (recipe.first, recipe.last) != (1, 12):
        raise InputError(f"{parts[0].path}: {recipe.variable} has one value a year, so months cannot be chosen.")
    return steps.assign(month=0, days=365.25, share=1.0)


def _stamps(part: Series) -> pd.DataFrame:
    time = part.data[part.data.dims[0]]
    if time.isnull().any():
        raise InputError(f"{part.path}: some values of {time.name} are missing.")
    if not hasattr(time, "dt"):
        stamps = {"year": time.astype(int), "month": 0, "day": 0, "month_days": 0}
    else:
        day = time.dt.day + (time.dt.hour + time.dt.minute / 60) / 24
        stamps = {"year": time.dt.year, "month": time.dt.month, "day": day, "month_days": time.dt.days_in_month}
    return pd.DataFrame({"step": np.arange(len(time))} | stamps)


def _usable_steps(steps: pd.DataFrame, recipe: Recipe, years: tuple[int, int] | None) -> pd.DataFrame:
    """The steps in the recipe's months, labelled by the year they count towards, in the years that are complete."""
    months = [0] if (steps["month"] == 0).all() else recipe.months
    steps = steps.assign(year=steps["year"] + ((recipe.first > recipe.last) & (steps["month"] >= recipe.first)))
    steps = steps[steps["month"].isin(months) & steps["year"].between(*(years or (-np.inf, np.inf)))]
    shares = steps.groupby(["year", "month"])["share"].sum().unstack().reindex(columns=months).fillna(0).min(axis=1)
    kept = shares[shares >= COMPLETE]
    if kept.empty:
        within = f" from {years[0]} to {years[1]}" if years else ""
        raise InputError(f"{recipe.variable} has no year{within} with all of the months {recipe.first}-{recipe.last}.")
    wanted = range(int(shares.index.min()), int(shares.index.max()) + 1)
    if short := [year for year in wanted if year not in kept.index]:
        _warn(f"{recipe.variable} is incomplete in {listing(short, quote=False)}, so those years are left out.")
    if gappy := list(kept.index[kept < 1 - 1e-6]):
        _warn(f"{recipe.variable} lacks a few time steps in {listing(gappy, quote=False)}. The others are used.")
    return steps[steps["year"].isin(kept.index)]


def _warn(message: str) -> None:
    warnings.warn(message, LattrajWarning, skip_file_prefixes=(str(Path(__file__).parent),))
