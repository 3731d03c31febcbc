"""The places and years to which terms are carried, and the rows of their designs there."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import ndtri

from lattraj.model.normal import stratified_normals
from lattraj.model.spatial.plot_correlation import Places
from lattraj.study import Design, Study
from lattraj.study.formulas.history import History
from lattraj.study.formulas.rows import VisitRows
from lattraj.study.formulas.variables import Memo
from lattraj.study.formulas.visit import VisitDesign
from lattraj.study.index import Ints

Unit = Literal["site", "plot"]

PARTICLES = 64
"""The values among which known states choose a new place's own effects."""


@dataclass(frozen=True, eq=False)
class Forcing:
    """The tables that the formulas read. ``sites`` has a ``plot`` column. In place of None, the study's is read."""

    sites: pd.DataFrame
    climate: pd.DataFrame | None = None
    events: pd.DataFrame | None = None
    observations: pd.DataFrame | None = None
    changed: frozenset[str] = frozenset()
    """At the study's own visits: the columns that have other values than the fitted ones."""

    def observations_in(self, year: Ints) -> pd.DataFrame | None:
        """A row for each site in its year (site): its latest by then, or else its first, or else its plot's."""
        if self.observations is None:
            return None
        keys = [name for name in ("plot", "subplot") if name in self.sites]
        wanted = self.sites[keys].reset_index(drop=True).assign(year=year).sort_values("year", kind="stable")
        known = self.observations.astype(wanted.dtypes.to_dict()).sort_values("year", kind="stable")
        table = pd.merge_asof(wanted, known, on="year", by=keys)
        for by in (keys, ["plot"]):
            table = table.fillna(pd.merge_asof(wanted[["year", *by]], known, on="year", by=by, direction="nearest"))
        return table


@dataclass(eq=False)
class Batch:
    """Paths that are simulated together."""

    draws: Ints
    """(path): the posterior draw."""
    member: Ints
    """(path): the forcing."""
    history: History
    """Before the time that is being drawn."""
    particle: Ints | None = None
    """(path or 1, site): for places with known states, which of `PARTICLES` values their own effects take."""

    def advance(self, state: NDArray[np.int8], year: Ints) -> None:
        """Remember a survey, whose state is -1 at the sites that it missed."""
        self.history = self.history.advance(state, year)

    def history_of(self, paths: Ints | slice | int) -> History:
        history = self.history
        if history.previous.ndim == 1:
            return history
        shares = {word: values[:, paths] for word, values in history.shares.items()}
        return replace(history, previous=history.previous[paths], shares=shares)


@dataclass(frozen=True, eq=False)
class Targets:
    """All the sites of the fitted plots, or new places, each of which is one site of a plot of its own."""

    places: Places
    """Of the plots."""
    plot: Ints
    """(site)"""
    start: Ints
    """(plot): the year of a fitted plot's visit, or that which a new place's initial state describes."""
    years: Ints
    """(time, plot). A plot with fewer times than others repeats a year. Only a single time may precede the start."""
    forcings: Sequence[Forcing]
    """The members of an ensemble. For moments, the posterior draws take them in turn."""
    history: History
    """Before the first time."""
    cells: Ints | None = None
    """(time, site), where the times are the study's own visits."""
    fresh: tuple[Unit, ...] = ()
    """In a replicate, the units whose effects are drawn from their prior."""
    _cache: dict[Hashable, Any] = field(default_factory=dict, init=False)

    @property
    def are_fitted(self) -> bool:
        """Whether these are the fitted sites, and not new places."""
        return self.places.fitted

    def knows(self, unit: Unit | None) -> bool:
        """Whether the fitted values of such effects hold here."""
        return unit is None or (self.are_fitted and unit not in self.fresh)

    @cached_property
    def previous_years(self) -> Ints:
        """(time, plot): the year of the time before, or the start."""
        return np.concatenate([self.start[None], self.years[:-1]])

    @cached_property
    def row(self) -> Ints:
        """(site): its row of a `survey`."""
        return np.arange(len(self.plot))

    @cached_property
    def distinct_points(self) -> tuple[Ints, Ints]:
        """The first plot at each distinct place and span of years, and which of those each plot is."""
        keys = np.column_stack([self.places.points, self.start, self.years[0]])
        return np.unique(keys, axis=0, return_index=True, return_inverse=True)[1:]

    def every_draw(self, n_draws: int) -> Batch:
        """A path for each posterior draw, as moments have them."""
        draws = np.arange(n_draws)
        return Batch(draws, draws % len(self.forcings), self.history)

    def cached[Value](self, key: Hashable, compute: Callable[[], Value]) -> Value:
        """What every chunk of sites and batch of paths needs is computed once."""
        if key not in self._cache:
            self._cache[key] = compute()
        return self._cache[key]

    def uniforms(self, rng: np.random.Generator, *shape: int) -> NDArray[np.float32]:
        """A Latin hypercube (path, ..., site). New places all share one, so that none depends on the others."""
        shape = shape if self.are_fitted else (*shape[:-1], 1)
        strata = np.broadcast_to(np.arange(shape[0], dtype=np.float32), (*shape[1:], shape[0]))
        values = np.moveaxis(rng.permuted(strata, axis=-1), -1, 0) + rng.random(shape, dtype=np.float32)
        return (values / shape[0]).clip(1e-7, 1 - 1e-7)

    def normals(self, rng: np.random.Generator, *shape: int) -> NDArray[np.float32]:
        """Standard normals (path, ..., site or plot), shared by new places as the uniforms are."""
        return rng.standard_normal(shape, dtype=np.float32) if self.are_fitted else ndtri(self.uniforms(rng, *shape))

    def members(self, design: Design, member: Ints) -> list[tuple[int, Ints | slice]]:
        """The forcings that differ for a design, each with its positions in ``member``."""
        first = self.forcings[0]
        tables = {"climate", "events"} & set(design.homes.values())
        if all(getattr(forcing, name) is getattr(first, name) for forcing in self.forcings for name in tables):
            return [(0, slice(None))]
        return [(int(one), np.flatnonzero(member == one)) for one in np.unique(member)]

    def rows(self, design: Design, member: int, time: int, history: History) -> tuple[NDArray[Any], Ints]:
        """The design's rows (row, column) after a history that all paths share, and the row of each site."""
        if isinstance(design, VisitDesign):
            survey = self.survey(design, member, time, history)
            if len(self.forcings) == 1:
                return self.cached(("matrix", design, time), lambda: survey.matrix(history)), self.row
            return survey.matrix(history), self.row
        if design.part == "change":
            sums, row = self.sums(design, member)
            return sums[time], row
        if self.are_fitted and self.forcings[0].changed.isdisjoint(design.homes):
            return design.matrix, self.row
        return self.cached(design, lambda: design.at(self._start_table())), self.row

    def sums(self, design: Design, member: int) -> tuple[NDArray[Any], Ints]:
        """A drift design's rows (time, row, column) summed from the start, and the row of each site."""
        return self.cached((design, member), lambda: self._sums(design, self.forcings[member]))

    def in_years(self, years: Ints) -> "Targets":
        """The same sites at other times, for terms of the change."""
        return self.cached(("years", years.tobytes()), lambda: replace(self, years=years, cells=None))

    def survey(self, design: VisitDesign, member: int, time: int, history: History) -> VisitRows:
        """The rows of a visit design, still to be given the states."""
        forcing = self.forcings[member]
        year = self.years[time, self.plot]

        def compute() -> VisitRows:
            if self.cells is not None and forcing.changed.isdisjoint(design.homes):
                return design.at_cells(self.cells[time])
            return design.survey(
                np.arange(len(year)),
                year,
                np.minimum(history.year, year - 1),  # A repeated year is no survey, but must have a row.
                covariates=forcing.sites,
                climate=forcing.climate,
                events=forcing.events,
                observations=self.observations(time) if "observations" in design.homes.values() else None,
                first_year=None if self.are_fitted else self.start,
                memo=self.cached("memo", Memo),
            )

        return self.cached((design, member, time), compute)

    def groups(self, study: Study, column: str, time: int) -> tuple[Ints, NDArray[Any]]:
        """Each site's position among the names of the groups here, and those names."""
        visits = None if column == "year" or column in study.site_columns else self.observations(time)
        tables = {"covariates": self.forcings[0].sites, "observations": visits}
        return pd.factorize(study.group_labels(column, self.row, self.years[time, self.plot], **tables))

    def own_normals(
        self, batch: Batch, rng: np.random.Generator, size: int, unit: Unit = "plot"
    ) -> tuple[NDArray[Any], Ints]:
        """For new places' own effects: standard normals (path or 1, value, size), and each place's value."""
        if batch.particle is not None:
            return stratified_normals(rng, size, PARTICLES).T[None], batch.particle
        if unit == "plot":
            return self.plot_normals(rng, len(batch.draws), size)
        shape = len(batch.draws), size, len(self.plot)
        return np.broadcast_to(self.normals(rng, *shape), shape).mT, np.arange(len(self.plot))

    def plot_normals(self, rng: np.random.Generator, paths: int, size: int) -> tuple[NDArray[np.float32], Ints]:
        """For the effects of new plots: standard normals (path, plot, size), and each site's plot."""
        return self.normals(rng, paths, size, 1).mT, np.zeros_like(self.plot)

    def _start_table(self) -> pd.DataFrame:
        """The sites, with the year of each one's start and the climate then."""
        sites = self.forcings[0].sites
        climate = self.forcings[0].climate
        if not self.are_fitted or climate is None:
            return sites if "year" in sites else sites.assign(year=self.start[self.plot])
        table = sites.assign(year=self.start[self.plot])
        return table.merge(climate.astype({"plot": table["plot"].dtype}), how="left", on=["plot", "year"])

    def observations(self, time: int) -> pd.DataFrame | None:
        """The visits' own columns."""
        return self.cached(time, lambda: self.forcings[0].observations_in(self.years[time, self.plot]))

    def _sums(self, design: Design, forcing: Forcing) -> tuple[NDArray[Any], Ints]:
        """Drift rows summed from the start, with a minus sign back in time. Sites that are alike share a row."""
        own = [forcing.sites[name].to_numpy() for name, home in design.homes.items() if home == "sites"]
        row = forcing.sites.groupby([self.plot, *own], dropna=False, sort=False).ngroup().to_numpy()
        site = np.unique(row, return_index=True)[1]
        start, end = self.previous_years[:, self.plot[site]], self.years[:, self.plot[site]]
        tables = {"covariates": forcing.sites, "climate": forcing.climate, "events": forcing.events}
        rows = design.over(site, np.minimum(start, end), np.maximum(start, end), **tables)
        sums = (rows.reshape(*start.shape, rows.shape[1]) * np.sign(end - start)[..., None]).cumsum(axis=0)
        return sums if len(sums) == 1 else sums.astype(np.float32), row
