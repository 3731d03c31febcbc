"""The tables of a study checked against each other, and put in one order whatever the order of their rows."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from lattraj.errors import InputError
from lattraj.study import limits
from lattraj.study.index import Ints
from lattraj.study.messages import Notes, count, listing, nearest, quoted, suggestion
from lattraj.study.reading import cleaning, cuts, dates, layout, locations, map_tables
from lattraj.study.reading.states import merge_spellings
from lattraj.study.reading.table import STANDARD, Table
from lattraj.study.reading.values import column_name, natural_order

TABLES = (
    "observations",
    "plots",
    "subplots",
    "climate",
    "events",
    "surroundings",
    "map_counts",
    "map_context",
    "adjacency",
)


@dataclass(frozen=True, eq=False)
class Tables:
    """Clean tables. Every plot has an observation, and rows are sorted by plot, then year, then subplot."""

    observations: pd.DataFrame
    plots: pd.DataFrame
    sites: pd.DataFrame
    climate: pd.DataFrame | None
    events: pd.DataFrame | None
    edges: Ints
    """(2, edge), between rows of ``sites``."""
    surroundings: pd.DataFrame | None = None
    map_counts: pd.DataFrame | None = None
    map_context: pd.DataFrame | None = None

    def observing(self, observations: pd.DataFrame) -> "Tables":
        """With these clean observations, and only the plots that they cover. The maps' counts are not of those."""
        plots = pd.Index(observations["plot"].unique())

        def is_observed(frame: pd.DataFrame) -> NDArray[np.bool_]:
            return plots.get_indexer(frame["plot"]) >= 0  # Far quicker than isin, for many names.

        def rows(frame: Any) -> Any:
            if frame is None or "plot" not in frame:
                return frame
            return frame[is_observed(frame)].reset_index(drop=True)

        kept = is_observed(self.sites)
        edges = np.ascontiguousarray((np.cumsum(kept) - 1)[self.edges[:, kept[self.edges[0]]]])
        tables = map(rows, (self.plots, self.sites, self.climate, self.events))
        return Tables(in_order(observations), *tables, edges, rows(self.surroundings), None, rows(self.map_context))  # type: ignore[call-arg]


def column_maps(columns: Any, headers: Mapping[str, list[str]]) -> dict[str, dict[str, str]]:
    """For each table, our name -> theirs: the general entries of [columns], then those of [columns.TABLE]."""
    maps: dict[str, dict[str, str]] = {name: {} for name in TABLES}
    for scope, ours, theirs in column_entries(columns):
        present = [header for name in scope for header in headers.get(name, [])]
        if theirs not in present and ours not in present:
            raise InputError(
                f"[columns] names the column {quoted(theirs)}, which no table has.{suggestion(theirs, present)}"
            )
        if ours not in STANDARD and ours not in present and (near := nearest(ours, STANDARD, cutoff=0.85)):
            raise InputError(f"[columns] has an entry for {quoted(ours)}. Did you mean {quoted(near)}?")
        for name in scope:
            maps[name][ours] = theirs
    return maps


def column_entries(columns: Any) -> list[tuple[tuple[str, ...], str, str]]:
    """(tables, our name, their name), the general entries first."""
    form = '[columns] takes entries such as plot = "Site ID", for all tables or under [columns.plots] for one.'
    if not isinstance(columns, Mapping):
        raise InputError(form)
    general = {key: value for key, value in columns.items() if not isinstance(value, Mapping)}
    entries: list[tuple[tuple[str, ...], str, str]] = []
    for scope, pairs in [(TABLES, general), *(((key,), columns[key]) for key in columns if key not in general)]:
        if scope[0] not in TABLES:
            raise InputError(
                f"[columns] names the unknown table {quoted(scope[0])}.{suggestion(str(scope[0]), TABLES)}"
            )
        for key, value in pairs.items():
            if not isinstance(value, str):
                raise InputError(form)
            ours = column_name(key)
            theirs = column_name(value)
            backwards = theirs in STANDARD and ours not in STANDARD
            entries.append((scope, theirs, ours) if backwards else (scope, ours, theirs))
    return entries


def join(
    given: Mapping[str, Any], *, states: Any, recode: Any, columns: Any, crs: Any, same_year: Any, notes: Notes
) -> tuple[Tables, tuple[str, ...], pd.DataFrame]:
    """From the user's tables by name: clean tables, the states, and all the plots, observed or not."""
    raw = {"observations": Table.of(given["observations"], "observations")}
    raw |= {name: Table.of(given[name], name) for name in TABLES[1:-2] if given.get(name) is not None}
    headers = {name: list(map(column_name, table.frame.columns)) for name, table in raw.items()}
    maps = column_maps({} if columns is None else columns, headers)
    named = {name: table.named(maps[name]) for name, table in raw.items()}

    observations, states = cleaning.clean_observations(named["observations"], states, recode, notes, same_year)
    if "plots" not in named:
        observations, named["plots"] = _split_off_plots(observations, notes)
    plots = cleaning.clean_covariates(named["plots"], ["plot"], notes).distinct(["plot"], notes)
    cleaning.check_spellings(plots, "plot")
    observations = match_observations(observations, plots, notes)
    every_plot = plots.frame
    listed = every_plot["plot"]
    observed = listed.isin(observations.frame["plot"].unique())
    if not observed.all():
        idle = natural_order(listed[~observed])
        notes.warn(f"{plots.source}: left out {count(len(idle), 'plot')} without observations: {listing(idle)}.")
    plots = plots.holding(plots.frame[observed])
    plots = locations.with_degrees(plots, crs, notes)
    if not cleaning.coordinate_columns(plots.frame) and (astray := locations.coordinate_like(observations.frame)):
        raise InputError(
            f"{observations.source} has coordinates by visit ({listing(astray)}). Give one position for each plot, in "
            "plots.csv. To do without coordinates, rename these columns."
        )
    if locations.coordinate_like(plots.frame):
        cleaning.check_coordinates(plots, notes)

    def by_plot(name: str, keys: list[str]) -> Table | None:
        if name not in named:
            return None
        table = cleaning.clean_covariates(named[name], keys, notes)
        if "year" in keys:
            dates.check_centuries(table, notes, observations)
        if "plot" in table:
            table = match_plots(table, listed, plots.source, notes)
        return table.distinct(list(dict.fromkeys(["plot", *keys])) if "plot" in table else keys, notes)

    subplots = by_plot("subplots", ["subplot"])
    climate = by_plot("climate", ["year"])
    events = by_plot("events", ["plot", "year"])
    adjacency = given.get("adjacency")
    if isinstance(adjacency, Table) and "plot" in adjacency.named(maps["adjacency"]):
        adjacency = adjacency.named(maps["adjacency"])
    sites, edges = _sites(observations, plots, subplots, adjacency, len(states), notes)
    observations = match_subplots(observations, sites, notes)
    yearly = [None if table is None else in_order(table.frame) for table in (climate, events)]
    plot_rows = in_order(plots.frame)
    around = None
    if "surroundings" in named:
        counts = cuts.clean_surroundings(named["surroundings"], sites.frame, states, recode, notes)
        dates.check_centuries(counts, notes, observations)
        around = in_order(match_plots(counts, listed, plots.source, notes).frame)
    tables = Tables(observations.frame, plot_rows, sites.frame, yearly[0], yearly[1], edges, around)
    tables = tables.observing(observations.frame)
    if "map_counts" in named:
        years = observations.frame["year"].unique()
        tables = replace(tables, map_counts=map_tables.clean_counts(named["map_counts"], states, recode, years, notes))
    if given.get("map_context") is not None:
        tables = replace(
            tables, map_context=map_tables.clean_context(given["map_context"], tables.plots["plot"], states)
        )
    return replace(tables, sites=_with_plot_columns(tables.sites, plot_rows, notes)), states, every_plot


def _split_off_plots(observations: Table, notes: Notes) -> tuple[Table, Table]:
    """The observations, and a table of plots that takes from them the columns that never vary within a plot."""
    frame = _respelt(observations, "plot", pd.Series([], dtype=str), notes).frame
    further = frame.columns.drop(["plot", "subplot", "year", "state"], errors="ignore")
    fixed = [name for name in further if frame.groupby("plot")[name].nunique(dropna=False).max() == 1]
    if fixed:
        notes.add(f"{observations.source}: these columns are constant in each plot, and describe it: {listing(fixed)}.")
    plots = frame[["plot", *fixed]].drop_duplicates("plot")
    return observations.holding(frame.drop(columns=fixed)), observations.holding(plots)


def _respelt(table: Table, column: str, known: pd.Series, notes: Notes) -> Table:
    text = merge_spellings(table.frame[column], f"{table.source}, column '{column}'", notes, known.unique())
    return table.holding(table.frame.assign(**{column: text}))


def _hint(name: str, known: pd.Series) -> str:
    same_number = [other for other in known.unique() if other != name and other.lstrip("0") == name.lstrip("0")]
    if same_number:
        return f" Did {quoted(same_number[0])} lose or gain leading zeros in a spreadsheet? Names are text."
    return suggestion(name, set(known.unique()) - {name})


def match_observations(observations: Table, plots: Table, notes: Notes) -> Table:
    """The observations with plots spelt as in ``plots``, which must list them all."""
    known = plots.frame["plot"]
    observations = _respelt(observations, "plot", known, notes)
    if (unknown := ~observations.frame["plot"].isin(known)).any():
        names = natural_order(observations.frame["plot"][unknown])
        raise InputError(
            f"{observations.at(unknown)}: {plots.source} does not list the plot {listing(names)}."
            f"{_hint(names[0], known)} Add each plot there, or remove its observations."
        )
    return observations


def match_plots(table: Table, known: pd.Series, source: str, notes: Notes) -> Table:
    """The rows at known plots, with a warning that names any others."""
    table = _respelt(table, "plot", known, notes)
    if (unknown := ~table.frame["plot"].isin(known)).any():
        names = natural_order(table.frame["plot"][unknown])
        notes.warn(
            f"{table.at(unknown)}: not used, because {source} does not list the plot {listing(names)}."
            f"{_hint(names[0], known)}"
        )
    return table.holding(table.frame[~unknown])


def match_subplots(observations: Table, sites: Table, notes: Notes) -> Table:
    """The observations with one row for each site and year, all of them at known sites."""
    if "subplot" not in sites:
        if "subplot" in observations:
            raise InputError(f"{observations.source} has a subplot column, but the study has no subplots.")
        return _distinct_observations(observations, ["plot", "year"], notes)
    observations.require("subplot")
    observations = _respelt(observations, "subplot", sites.frame["subplot"], notes)
    keys = ["plot", "subplot"]
    if (unknown := site_positions(observations.frame, sites.frame) < 0).any():
        pairs = observations.frame[keys][unknown].drop_duplicates().to_numpy()
        names = listing((f"{quoted(subplot)} of plot {quoted(plot)}" for plot, subplot in pairs), most=5, quote=False)
        raise InputError(
            f"{observations.at(unknown)}: {sites.source} does not list the subplot {names}."
            f"{_hint(pairs[0][1], sites.frame['subplot'])} Add each subplot, or remove its observations."
        )
    return _distinct_observations(observations, [*keys, "year"], notes)


def _distinct_observations(observations: Table, keys: list[str], notes: Notes) -> Table:
    """Rows that agree on the state are one observation. A further column on which they differ is left empty."""
    frame = observations.frame
    core = [*keys, "state"]
    observations.holding(frame[core]).distinct(keys, notes)
    if (again := frame.duplicated(core).to_numpy()).any():
        further = frame.columns.drop(core)
        differs = frame.groupby(core)[further].transform("nunique", dropna=False) > 1
        if names := [name for name in further if differs[name].any()]:
            notes.add(f"{observations.source}: where merged rows differ in {listing(names)}, that value is left empty.")
            frame = frame.assign(**{name: frame[name].mask(differs[name].to_numpy()) for name in names})
    return observations.holding(frame[~again])


def site_positions(rows: pd.DataFrame, sites: pd.DataFrame) -> Ints:
    """The row of ``sites`` that each row lies at, or -1."""
    keys = [name for name in ("plot", "subplot") if name in sites]
    return pd.MultiIndex.from_frame(sites[keys]).get_indexer(pd.MultiIndex.from_frame(rows[keys])).astype(np.int64)


def _sites(
    observations: Table, plots: Table, subplots: Table | None, adjacency: Any, states: int, notes: Notes
) -> tuple[Table, Ints]:
    if subplots is not None or adjacency is not None:
        observations.require("subplot")
    if "subplot" not in observations:
        sites = plots.holding(in_order(plots.frame[["plot"]]))
        return sites, np.empty((2, 0), dtype=np.int64)
    if subplots is None:
        seen = in_order(observations.frame[["plot", "subplot"]].drop_duplicates())
        if adjacency is None and seen["plot"].duplicated().any():
            raise InputError(
                f"{observations.source} has subplots, but no subplots table says where they lie. Add subplots.csv "
                "with the columns subplot, row and col (squares) or subplot, q and r (hexagons)."
            )
        by_plot = isinstance(adjacency, Mapping) or adjacency is None
        subplots = Table(seen if by_plot else in_order(seen[["subplot"]].drop_duplicates()), "subplots")
    cleaning.check_spellings(subplots, "subplot")
    frame = subplots.frame
    visits = observations.frame.groupby("plot")["year"].nunique()
    sizes = frame["plot"].value_counts() if "plot" in frame else pd.Series(len(frame), visits.index)
    if sizes.max() > limits.SUBPLOTS:
        raise InputError(
            f"{subplots.source} gives plot {quoted(sizes.idxmax())} {sizes.max():,} subplots, and the limit is "
            f"{limits.SUBPLOTS:,}. Split large plots, or add a plot column if the table holds those of several."
        )
    limits.check_size(int((visits * sizes).sum()), states)
    if "plot" not in frame:
        names = plots.frame["plot"].to_numpy()
        frame = frame.iloc[np.tile(np.arange(len(frame)), len(names))].assign(plot=np.repeat(names, len(frame)))
    frame = frame[["plot", "subplot", *frame.columns.drop(["plot", "subplot"])]].astype({"plot": str})
    sites = subplots.holding(frame.iloc[_order(frame)])
    if adjacency is None:
        edges = layout.grid_edges(sites)
    else:
        edges = layout.listed_edges(layout.edge_list(adjacency, subplots.frame), sites.frame)
    return sites, edges


def _with_plot_columns(sites: pd.DataFrame, plots: pd.DataFrame, notes: Notes) -> pd.DataFrame:
    shared = {name: f"plot_{name}" for name in plots.columns if name != "plot" and name in (*sites.columns, "subplot")}
    if taken := [name for name in shared.values() if name in plots or name in sites]:
        raise InputError(
            f"Both plots and subplots have the column {quoted(taken[0].removeprefix('plot_'))}. Rename one."
        )
    if shared:
        notes.add(
            f"Both plots and subplots have {listing(shared)}. In formulas that is the subplot's value, and the "
            f"plot's is {listing(shared.values())}."
        )
    return sites.merge(plots.rename(columns=shared), on="plot", how="left")


def _order(frame: pd.DataFrame) -> Ints:
    ranks = [
        frame[name].to_numpy()
        if name == "year"
        else pd.Index(natural_order(frame[name].unique())).get_indexer(frame[name])
        for name in ("subplot", "year", "plot")
        if name in frame
    ]
    return np.lexsort(ranks)


def in_order(frame: pd.DataFrame) -> pd.DataFrame:
    """Rows by plot, year and subplot; the standard columns first."""
    first = [name for name in ("plot", "subplot", "year") if name in frame]
    return frame[[*first, *frame.columns.drop(first)]].iloc[_order(frame)].reset_index(drop=True)
