"""The sampling design: the hectares that each plot stands for, and the strata within which plots were drawn."""

import re
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from lattraj.errors import InputError
from lattraj.study.formulas.bar_terms import levels
from lattraj.study.geometry import Floats
from lattraj.study.index import Ints
from lattraj.study.messages import Notes, count, listing, quoted, suggestion
from lattraj.study.reading.joining import Tables
from lattraj.study.reading.values import column_name, labels

_UNITS = {
    "acres": (r"ac|acres?", 0.40468564224),
    "square kilometres": (r"km_?[2²]|sq_?km|square_(km|kilomet(re|er)s?)", 100.0),
    "square miles": (r"mi_?[2²]|sq_?mi(les?)?|square_miles?", 258.9988110336),
    "square metres": (r"m_?[2²]|sq_?m|square_(m|met(re|er)s?)", 1e-4),
    "thousands of hectares": (r"kha|1000_?ha", 1000.0),
}
"""The words by which a column's name may give its unit, and the hectares in that unit."""
_EQUAL = 1.05
"""Weights count as equal if the largest is at most this many times the least."""


@dataclass(frozen=True, eq=False)
class Sampling:
    """What the sites count for. Without an ``area`` each counts one, and all plots are in one stratum."""

    site_plot: Ints
    site_weight: Floats
    """(site): its hectares. A plot's are shared equally among those of its subplots that were ever observed."""
    plot_stratum: Ints
    """(plot). Every stratum has two plots or more, unless the study has only one."""
    area: str = ""
    strata: str = ""
    """The names of the two columns."""
    notes: tuple[str, ...] = ()
    is_by_change: bool = False
    """Whether the plots are a cut's cells, which were drawn by their change."""

    @classmethod
    def of(
        cls, plots: pd.DataFrame, site_plot: Ints, observed: NDArray[np.bool_], area: str, strata: str
    ) -> "Sampling":
        """From two columns of the plots, whose names may be empty. ``observed`` (site) says which were ever seen."""
        stratum = np.zeros(len(plots), np.int64)
        if not area:
            if strata:
                raise InputError(
                    "--strata needs --area, the column of plots.csv with the hectares that each plot stands for: its "
                    "stratum's hectares over that stratum's number of plots."
                )
            return cls(site_plot, np.ones(len(site_plot)), stratum)

        notes = Notes()
        hectares = _hectares(plots, area, notes)
        if strata:
            names, stratum = levels(labels(filled_column(plots, strata, "strata")).to_numpy(object))
            stratum = _without_single_plots(stratum, names, hectares, notes)
        subplots = np.bincount(site_plot, observed)
        site_weight = (hectares / subplots)[site_plot] * observed
        return cls(site_plot, site_weight, stratum, column_name(area), column_name(strata), tuple(notes.lines))

    @cached_property
    def plot_weight(self) -> Floats:
        return np.bincount(self.site_plot, self.site_weight)

    @cached_property
    def total(self) -> float:
        """The hectares of the land, or the number of sites."""
        return float(self.site_weight.sum())

    @cached_property
    def effective_weights(self) -> Floats:
        """(site): the weights, scaled to add up to their effective sample size."""
        return self.site_weight * (effective_size(self.site_weight) / self.total) if self.area else self.site_weight

    @cached_property
    def stratum_plots(self) -> Ints:
        """(stratum): its number of plots."""
        return np.bincount(self.plot_stratum)

    @cached_property
    def spread(self) -> float:
        """The largest weight of a site over the least that is not zero."""
        return float(self.site_weight.max() / self.site_weight[self.site_weight > 0].min())

    @cached_property
    def is_unequal(self) -> bool:
        """Whether some sites count for more than others."""
        return self.spread > _EQUAL or not self.plot_weight.all()

    @property
    def description(self) -> str:
        """A sentence on the land and how it was sampled."""
        words = f"Each plot counts for its {quoted(self.area)}, {self.total:,.0f} hectares in all"
        if self.is_by_change:
            return f"{words}, which allows for the denser sampling of the cells that changed."
        if self.strata:
            return f"{words}, and the plots are taken as a random sample of each {quoted(self.strata)}."
        words += ", and the plots are taken as one random sample."
        if self.is_unequal:
            words += " If they were drawn within strata, name those with --strata."
        return words


def effective_size(weights: Floats) -> float:
    """Kish's: the size of a simple random sample whose mean is as precise as the weighted one."""
    return float(weights.sum() ** 2 / np.square(weights).sum())


def filled_column(table: pd.DataFrame, name: str, option: str) -> pd.Series:
    """The column of the plots or the sites that an option names."""
    if not isinstance(name, str) or column_name(name) not in table:
        raise InputError(
            f"--{option}: plots.csv has no column {quoted(name)}.{suggestion(str(name), table.columns)} Its columns "
            f"are {listing(table.columns, most=20)}. A fit knows only those that plots.csv had when it was made."
        )
    column = table[column_name(name)]
    if column.isna().any():
        lacking = table["plot"][column.isna()].unique()
        raise InputError(
            f"--{option}: {quoted(name)} is missing for {count(len(lacking), 'plot')} ({listing(lacking, most=5)}). "
            "Fill it in in plots.csv, and make any fit again."
        )
    return column


def with_all_the_land(tables: Tables, listed: pd.DataFrame, area: str, strata: str, notes: Notes) -> Tables:
    """The tables with the area of any ``listed`` plots that were left out shared among the rest of their stratum."""
    left_out = ~listed["plot"].isin(tables.plots["plot"])
    if not left_out.any():
        return tables
    areas = pd.Series(_checked_areas(listed, area), listed.index)
    stratum = labels(filled_column(listed, strata, "strata")) if strata else pd.Series("", listed.index)
    whole = areas.groupby(stratum).transform("sum")
    kept = areas.mask(left_out, 0).groupby(stratum).transform("sum")
    if (lost := (kept == 0) & (whole > 0)).any():
        notes.warn(
            f"No plot is left of the stratum {listing(stratum[lost].unique())}, so all results leave out its "
            f"{areas[lost].sum() / areas.sum():.1%} of the land."
        )
    if (shared := left_out & ~lost).any():
        notes.warn(
            f"The plots that were left out stand for {areas[shared].sum() / areas.sum():.1%} of the land. The other "
            f"plots{' of their strata' if strata else ''} now stand for it too, with a larger {quoted(area)}."
        )
    raised = (areas * whole / kept).fillna(0).set_axis(listed["plot"])
    name = column_name(area)
    name_in_sites = f"plot_{name}" if f"plot_{name}" in tables.sites.columns.difference(listed.columns) else name
    plots = tables.plots.assign(**{name: tables.plots["plot"].map(raised)})
    sites = tables.sites.assign(**{name_in_sites: tables.sites["plot"].map(raised)})
    return replace(tables, plots=plots, sites=sites)


def _hectares(plots: pd.DataFrame, area: str, notes: Notes) -> Floats:
    values = _checked_areas(plots, area)
    for unit, (words, hectares) in _UNITS.items():
        if re.search(rf"(?<![^\W_])({words})(?![^\W_])", column_name(area)):
            notes.add(
                f"By its name, {quoted(area)} is in {unit}: {values.sum():,.0f} of them are "
                f"{values.sum() * hectares:,.0f} hectares. If it holds hectares, rename it."
            )
            return values * hectares
    return values


def _checked_areas(plots: pd.DataFrame, area: str) -> Floats:
    given = filled_column(plots, area, "area")
    values = pd.to_numeric(given.astype(object), errors="coerce").to_numpy(float)
    bad = ~np.isfinite(values) | (values < 0)
    if bad.any() or not values.any():
        first = int(bad.argmax())
        raise InputError(
            f"--area: {quoted(area)} must hold the hectares that each plot stands for, but plot "
            f"{quoted(plots['plot'].iloc[first])} has {quoted(given.iloc[first])}. Give numbers in plots.csv that are "
            "not negative and not all zero, and make any fit again."
        )
    return values


def _without_single_plots(stratum: Ints, names: tuple[str, ...], hectares: Floats, notes: Notes) -> Ints:
    """One plot shows no variance. Such strata are collapsed into one, and a lone one into the most like in weight."""
    sizes = np.bincount(stratum)
    single = np.flatnonzero(sizes == 1)
    if not len(single) or len(sizes) == 1:
        return stratum
    if len(single) > 1:
        target = single[0]
        subject = f"The strata {listing(np.array(names)[single])} have one plot each"
        remedy = "they are taken as one stratum"
    else:
        usual = np.bincount(stratum, hectares) / sizes
        target = np.argmin(np.where(sizes > 1, np.abs(usual - usual[single]), np.inf))
        subject = f"The stratum {quoted(names[single[0]])} has one plot"
        remedy = f"it is joined with {quoted(names[target])}, whose plots have the nearest weight"
    notes.warn(
        f"{subject}, and one plot shows no sampling error. For the intervals, {remedy}. To choose otherwise, merge "
        "strata in plots.csv."
    )
    return np.unique(np.where(sizes[stratum] == 1, target, stratum), return_inverse=True)[1]
