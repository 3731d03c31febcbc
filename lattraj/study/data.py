"""What a study holds: its tables, and the arrays and designs that follow from them."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from lattraj.errors import InputError
from lattraj.study import geometry, limits
from lattraj.study.formulas import bar_terms
from lattraj.study.formulas.design import Design, Part
from lattraj.study.formulas.history import History
from lattraj.study.formulas.past import Past
from lattraj.study.formulas.variables import further_columns
from lattraj.study.formulas.visit import VisitDesign
from lattraj.study.geometry import Floats
from lattraj.study.impossible import allowed, forced_sticks
from lattraj.study.index import Index, Ints
from lattraj.study.map_counts import MapCounts
from lattraj.study.reading import cleaning, joining
from lattraj.study.reading.joining import Tables
from lattraj.study.reading.values import column_name
from lattraj.study.sampling import Sampling

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True, eq=False, repr=False)
class StudyData:
    """The part of ``Study`` that describing, reviewing and storing it need."""

    _tables: Tables
    states: tuple[str, ...]
    """In the order of the sticks; the last is the reference."""
    formulas: tuple[str, str] = ("1", "1")
    """Of the initial state and of the drift."""
    nearest_year: bool = False
    priors: dict[str, Any] = field(default_factory=dict)
    classes: dict[str, list[str]] = field(default_factory=dict)
    """The classes that variables had in the study that this one was cut from."""
    reading_notes: tuple[str, ...] = ()
    visit_formula: str | None = None
    impossible: tuple[tuple[str, str], ...] = ()
    """The transitions (from, to) that cannot happen between two observations of a site."""
    cut: dict[str, Any] = field(default_factory=dict)
    """Of a study cut from maps: the ``labels`` of the class codes, those to ``ignore``, ``radius`` and ``cell_km``."""
    missing_covariates: str | None = None
    same_year: str | None = None
    """These two are as they were given to `read_study`. Their work is already done in the tables."""
    label_errors: bool = False
    """Whether the labels may be wrong, so that an impossible pair of them is no fault of the study."""
    assessment: tuple[tuple[str, str, int], ...] = ()
    """The counts of an accuracy assessment, each after its mapped and its reference class."""
    accuracy_year: int | str | None = None
    """The year of the labels that were assessed, or "all", if that is known."""
    assessed_cover: tuple[tuple[str, float], ...] = ()
    """The land's share of each label in that year. A part of the study keeps those of the whole."""
    area: str | None = None
    """The column of the plots with the hectares that each stands for. See `sampling`."""
    strata: str | None = None
    """The column of the plots with the strata within which they were drawn."""

    @cached_property
    def sampling(self) -> Sampling:
        """:meta private: The sampling design. A cut that declares none has its areas in the column hectares."""
        area = self.area
        if area is None and self.cut and "hectares" in self._tables.plots:
            area = "hectares"
        return self._sampling(area or "", self.strata or "")

    def sampling_with(self, area: str | None, strata: str | None) -> Sampling:
        """:meta private: The same with other columns, where they are given. An empty name is none."""
        if area is None and strata is None:
            return self.sampling
        area = self.sampling.area if area is None else area
        return self._sampling(area, (area and self.sampling.strata) if strata is None else strata)

    def _sampling(self, area: str, strata: str) -> Sampling:
        observed = np.bincount(self.index.cell_site, self.cell_state >= 0) > 0
        sampling = Sampling.of(self._tables.plots, self.index.site_plot, observed, area, strata)
        return replace(sampling, is_by_change=self.is_of_cells)

    @property
    def accuracy(self) -> pd.DataFrame | None:
        """The counts (mapped, reference) of the accuracy assessment, if the study has one."""
        if not self.assessment:
            return None
        counts = pd.DataFrame(self.assessment, columns=["mapped", "reference", "count"]).set_index(
            ["mapped", "reference"]
        )
        return counts["count"].unstack().loc[list(self.states), list(self.states)]

    @property
    def observations(self) -> pd.DataFrame:
        """plot, subplot (if any), year, state and any further columns, for each observed cell in index order."""
        return self._tables.observations.copy()

    @property
    def plots(self) -> pd.DataFrame:
        """A row for each plot, with its coordinates and covariates."""
        return self._tables.plots.copy()

    @property
    def sites(self) -> pd.DataFrame:
        """One row a site in index order: plot, subplot (if any), position, and the covariates of both."""
        return self._tables.sites.copy()

    @cached_property
    def site_columns(self) -> frozenset[str]:
        return frozenset(self._tables.sites.columns)

    @property
    def climate(self) -> pd.DataFrame | None:
        """plot (unless one series serves all), year and the variables."""
        return None if self._tables.climate is None else self._tables.climate.copy()

    @property
    def events(self) -> pd.DataFrame | None:
        """A row for each event, if the study has that table."""
        return None if self._tables.events is None else self._tables.events.copy()

    @property
    def surroundings(self) -> pd.DataFrame | None:
        """plot, subplot (if any), year, and counts of the states around the site, outside its plot too."""
        return None if self._tables.surroundings is None else self._tables.surroundings.copy()

    @property
    def map_counts(self) -> pd.DataFrame | None:
        """Of a cut: the hectares and the cells of each transition between any two maps, by region."""
        return None if self._tables.map_counts is None else self._tables.map_counts.copy()

    @cached_property
    def counted(self) -> MapCounts | None:
        """:meta private: Those counts, unless the study declares another area than the cut's."""
        if self._tables.map_counts is None or self.sampling.area != "hectares":
            return None
        return MapCounts(self._tables.map_counts, self.states)

    @property
    def map_context(self) -> pd.DataFrame | None:
        """Of a cut of single cells: what the maps show around each plot at the start of its interval."""
        return None if self._tables.map_context is None else self._tables.map_context.copy()

    @property
    def is_of_cells(self) -> bool:
        """:meta private: Whether each plot is one cell over one interval, and was drawn by its change."""
        return self._tables.map_context is not None

    def kept[Value](self, function: Callable[[Any], Value]) -> Value:
        """:meta private: A function of the study, found once."""
        if function not in self._cache:
            self._cache[function] = function(self)
        return self._cache[function]

    @property
    def n_changes(self) -> int:
        """The observations whose state differs from the site's previous one."""
        return int(((self.cell_state != self.cell_previous) & (self.cell_state >= 0) & (self.cell_previous >= 0)).sum())

    @property
    def has_subplots(self) -> bool:
        """Whether the plots are divided."""
        return "subplot" in self._tables.sites

    @cached_property
    def index(self) -> Index:
        names = pd.Index(self._tables.plots["plot"])
        visits = self._tables.observations[["plot", "year"]].drop_duplicates()
        site_plot = names.get_indexer(self._tables.sites["plot"]).astype(np.int64)
        visit_plot = names.get_indexer(visits["plot"]).astype(np.int64)
        limits.check_size(int(np.bincount(site_plot)[visit_plot].sum()), len(self.states))
        return Index(site_plot, visit_plot, visits["year"].to_numpy(np.int64, copy=True), self._tables.edges)

    @cached_property
    def past(self) -> Past:
        """The observed states as memory terms see them."""
        index = self.index
        rows = self._tables.observations
        visit = np.cumsum(~rows.duplicated(["plot", "year"]).to_numpy()) - 1
        within = joining.site_positions(rows, self._tables.sites) - index.site_bounds[index.visit_plot[visit]]
        state = np.full(index.cell_bounds[-1], -1, dtype=np.int64)
        cells = index.cell_bounds[visit] + within
        state[cells] = pd.Index(self.states).get_indexer(rows["state"])
        return Past(index, self.states, state, self._tables)

    @cached_property
    def cell_state(self) -> Ints:
        """(cell,): the position of the observed state in ``states``, or -1."""
        return self.past.cell_state

    @cached_property
    def cell_previous(self) -> Ints:
        """(cell,): the last state that was observed at the site before, or -1."""
        return np.append(self.cell_state, -1)[self.past.cell_before]

    @cached_property
    def allowed(self) -> NDArray[np.bool_]:
        """(previous state, state): which states may follow each. The last row is for no state."""
        return allowed(self.impossible, self.states)

    @cached_property
    def forced_sticks(self) -> NDArray[np.int8]:
        """(previous state, stick): -1 where the stick cannot break, +1 where it must. The last row is for no state."""
        return forced_sticks(self.allowed)

    def history(self, designs: Iterable[Design], visits: int | None = None) -> History:
        """What these designs read of the sites' past, after each plot's first so many visits (by default, all)."""
        ranks = len(self.index.rank_cell)
        return next(islice(self.past.histories(designs), ranks if visits is None else min(visits, ranks), None))

    def groups(self, column: str, part: Part) -> tuple[tuple[str, ...], Ints]:
        """The levels of a column, and that of each site ("start"), step ("change") or cell ("visit")."""
        index = self.index
        column = column_name(column)
        bar_terms.group_home(column, self._tables, visit=part == "visit")
        if part == "visit":
            return bar_terms.levels(self.group_labels(column, index.cell_site, index.cell_year))
        levels, level = bar_terms.levels(self.group_labels(column, np.arange(len(index.site_plot)), 0))
        return levels, level if part == "start" else level[index.step_site]

    def group_labels(
        self,
        column: str,
        site: ArrayLike,
        year: ArrayLike,
        *,
        covariates: pd.DataFrame | None = None,
        observations: pd.DataFrame | None = None,
    ) -> NDArray[Any]:
        """(row,): the group of each site in each year, as text. The tables replace the study's."""
        site, year = (each.astype(np.int64).ravel() for each in np.broadcast_arrays(site, year))
        return bar_terms.group_labels(column_name(column), self._tables, site, year, covariates, observations)

    @cached_property
    def has_coordinates(self) -> bool:
        """Whether the plots are placed. If not, ``coordinates`` and the distances raise an `InputError`."""
        return cleaning.coordinate_columns(self._tables.plots) is not None

    @cached_property
    def geographic(self) -> bool:
        """Whether the coordinates are lon, lat rather than x_km, y_km."""
        return cleaning.coordinate_columns(self._tables.plots) == cleaning.LON_LAT

    @cached_property
    def coordinates(self) -> Floats:
        """(plot, 2)."""
        if not self.has_coordinates:
            raise InputError(f"This needs the plots' coordinates, and the study has none. {cleaning.GIVE_COORDINATES}")
        pair = cleaning.LON_LAT if self.geographic else cleaning.KILOMETRES
        return np.array(self._tables.plots[pair], dtype=float, order="C")

    @cached_property
    def max_distance(self) -> float:
        """In km; 0 for a single plot."""
        return geometry.max_distance(self.coordinates, self.geographic)

    def distances(self) -> Floats:
        """(plot, plot), in km."""
        if "distances" not in self._cache:
            if (size := len(self.coordinates)) > limits.DENSE_PLOTS:
                raise InputError(
                    f"The distances between all {size:,} plots would take {8 * size**2 / 1e9:.0f} GB; the limit is "
                    f"{limits.DENSE_PLOTS:,} plots. Use the scalable plot effect."
                )
            upper = np.triu(geometry.distances(self.coordinates, self.coordinates, self.geographic), 1)
            self._cache["distances"] = upper + upper.T
        return self._cache["distances"]

    @property
    def coords(self) -> dict[str, Any]:
        """The labels of each dimension, for ``pm.Model``."""
        index = self.index
        return {
            "state": list(self.states),
            "stick": list(self.states[:-1]),
            "plot": list(self._tables.plots["plot"]),
            "initial_term": list(self.initial.columns),
            "drift_term": list(self.drift.columns),
            **({} if self.visit is None else {"visit_term": list(self.visit.columns)}),
            "site": range(len(index.site_plot)),
            "interval": range(len(index.interval_plot)),
            "step": range(len(index.step_cell)),
            "cell": range(len(index.cell_visit)),
        }

    @property
    def initial(self) -> Design:
        """The design of the initial formula."""
        return self._design("start", self.formulas[0])

    @property
    def drift(self) -> Design:
        """The design of the drift formula."""
        return self._design("change", self.formulas[1])

    @property
    def visit(self) -> VisitDesign | None:
        """The design of the visit formula, if there is one."""
        return None if self.visit_formula is None else self._design("visit", self.visit_formula)

    @property
    def designs(self) -> tuple[Design, ...]:
        """Those of the study's own formulas: initial, drift and any visit formula."""
        return tuple(design for design in (self.initial, self.drift, self.visit) if design is not None)

    @property
    def visit_columns(self) -> list[str]:
        """The further columns of the observations that the visit formula reads."""
        if (visit := self.visit) is None:
            return []
        designs = [visit, *(self._design("visit", slopes) for slopes, _ in visit.groups)]
        names = {column for _, column in visit.groups}.union(*(design.variables for design in designs))
        return [name for name in further_columns(self._tables.observations) if {name, f"visit_{name}"} & names]

    def _design(self, part: Part, formula: str) -> Any:
        if not isinstance(formula, str) or (part, formula) not in self._cache:
            options: dict[str, Any] = {"nearest_year": self.nearest_year, "classes": self.classes}
            self._cache[part, formula] = (
                VisitDesign(formula, self._tables, self.past, self._design, **options)
                if part == "visit"
                else Design(part, formula, self._tables, self.index, **options)
            )
        return self._cache[part, formula]

    @cached_property
    def _cache(self) -> dict[Any, Any]:
        return {}

    def observed_transitions(self) -> "xr.DataArray":
        """(from, to): counts of the sites seen at both the first and the last visit of a plot with two or more."""
        import xarray as xr

        index = self.index
        size = len(self.states)
        first, last = self.cell_state[index.site_first_cell], self.cell_state[index.site_last_cell]
        both = (first >= 0) & (last >= 0) & (index.site_first_cell != index.site_last_cell)
        counts = np.bincount(first[both] * size + last[both], minlength=size**2).reshape(size, size)
        return xr.DataArray(counts, [("from", list(self.states)), ("to", list(self.states))], name="count")

    def __getstate__(self) -> dict[str, Any]:
        """Leave the distances out of what is sent to other processes."""
        designs = {key: value for key, value in self._cache.items() if key != "distances"}
        return self.__dict__ | {"_cache": designs}
