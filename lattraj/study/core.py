"""The checked study that models are built from."""

import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, overload

import numpy as np
import pandas as pd

from lattraj.errors import InputError
from lattraj.study import describing, gaps, limits, remarks
from lattraj.study.accuracy import Assessment, read_accuracy
from lattraj.study.data import StudyData
from lattraj.study.formulas.design import Design, Part
from lattraj.study.formulas.visit import VisitDesign
from lattraj.study.impossible import allowed, impossible_pairs
from lattraj.study.land.flows import label_shares
from lattraj.study.messages import Notes, count, listing, quoted, suggestion
from lattraj.study.reading import cleaning, cuts, dates, joining
from lattraj.study.reading.joining import Tables
from lattraj.study.reading.states import declared_states, recoding_of
from lattraj.study.reading.table import Table
from lattraj.study.reading.values import as_text, column_name, labels
from lattraj.study.reversals import undone_notes
from lattraj.study.sampling import with_all_the_land

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True, eq=False, repr=False)
class Study(StudyData):
    """Observed states of plots or subplots over the years, with their covariates and formulas.

    Make one with ``read_study`` or ``Study.from_tables``. It never changes: ``subset`` and the ``with_`` methods give
    new studies, and the tables that it hands out are copies.

    Attributes
    ----------
    states
        In the order of the sticks.
    index
        The positions that tie its plots, sites, visits and cells together.

    Examples
    --------
    >>> len(study.subset(["P01", "P02"]).plots)
    2
    """

    @classmethod
    def from_tables(
        cls,
        observations: pd.DataFrame,
        plots: pd.DataFrame | None = None,
        subplots: pd.DataFrame | None = None,
        climate: pd.DataFrame | None = None,
        events: pd.DataFrame | None = None,
        *,
        adjacency: Any = None,
        initial: str | None = None,
        drift: str | None = None,
        visit: str | None = None,
        impossible: Any = None,
        states: Sequence[str] | None = None,
        recode: Mapping[Any, Any] | None = None,
        columns: Mapping[str, Any] | None = None,
        nearest_year: bool = False,
        priors: Mapping[str, Any] | None = None,
        surroundings: pd.DataFrame | None = None,
        cut: Mapping[str, Any] | None = None,
        crs: Any = None,
        missing_covariates: str | None = None,
        same_year: str | None = None,
        accuracy: Assessment | None = None,
        label_errors: bool = False,
        accuracy_year: int | str | None = None,
        area: str | None = None,
        strata: str | None = None,
    ) -> "Study":
        """Check and join DataFrames that have the columns of a study folder's files.

        Parameters
        ----------
        observations, plots, subplots, climate, events
            As the files of those names. Only the observations are needed.
        adjacency
            In place of the subplots' grid positions: a square 0/1 matrix (dense, sparse or a labelled DataFrame), a
            list or table of pairs of subplots, or a mapping from plots to either.
        initial, drift, visit, impossible, states, recode, columns, nearest_year, crs, missing_covariates, same_year
            As for `read_study`.
        accuracy, label_errors, accuracy_year, area, strata
            The same.
        priors, cut
            Those tables of study.toml.
        surroundings
            As the file of that name, which `cut_study` writes.

        Returns
        -------
        Study

        Notes
        -----
        Messages count a DataFrame's rows from 0, and an ordered categorical ``state`` gives the order of the states. An
        adjacency matrix without labels has a row for each subplot name, or for each row of ``subplots``, in that
        table's order. A pair may be given in either direction.

        Examples
        --------
        >>> seen = pd.DataFrame({"plot": list("aabb"), "year": [2000, 2010] * 2, "state": list("xyxx")})
        >>> places = pd.DataFrame({"plot": ["a", "b"], "x_km": [0, 3], "y_km": [0, 4]})
        >>> lt.Study.from_tables(seen, places).states
        ('x', 'y')
        """
        tables = observations, plots, subplots, climate, events, surroundings, None, None, adjacency
        given = dict(zip(joining.TABLES, tables, strict=True))
        return study_from_tables(
            given,
            Notes(),
            initial=initial,
            drift=drift,
            visit=visit,
            impossible=impossible,
            states=states,
            recode=recode,
            columns=columns,
            nearest_year=nearest_year,
            priors=priors,
            cut=cut,
            crs=crs,
            missing_covariates=missing_covariates,
            same_year=same_year,
            accuracy=accuracy,
            label_errors=label_errors,
            accuracy_year=accuracy_year,
            area=area,
            strata=strata,
        )

    @overload
    def design(self, part: Literal["visit"], formula: str) -> VisitDesign: ...
    @overload
    def design(self, part: Part, formula: str) -> Design: ...
    def design(self, part: Part, formula: str) -> Design:
        """The design of any formula, for the initial state ("start"), the drift ("change") or one visit ("visit").

        A constant or collinear column is only a warning here, since a model's priors may be meant to settle it.

        Parameters
        ----------
        part
            "start", "change" or "visit".
        formula
            A right-hand side.

        Returns
        -------
        Design

        Examples
        --------
        >>> study.design("change", "diff(temp)").columns
        ('Intercept', 'diff(temp)')
        """
        if part not in ("start", "change", "visit"):
            raise InputError(f"The part of a design is 'start', 'change' or 'visit', not {quoted(part)}.")
        known = (part, formula) in self._cache
        design = self._design(part, formula)
        if not known and not design.uses_memory and (problem := remarks.redundancy(design)):
            notes = Notes()
            notes.warn(problem)
            notes.announce()
        return design

    @cached_property
    def notes(self) -> tuple[str, ...]:
        """What was done to the input, and where the data say little. The weightier ones start with "Warning: "."""
        return (*self.reading_notes, *remarks.review(self).lines)

    def subset(self, plots: Iterable[Any]) -> "Study":
        """The study of the named plots alone. Covariates keep all their classes, and are standardised afresh.

        Parameters
        ----------
        plots
            Their names.

        Returns
        -------
        Study
        """
        names = {as_text(plots)} if isinstance(plots, str) else set(map(as_text, plots))
        known = set(self._tables.plots["plot"])
        if unknown := sorted(names - known):
            raise InputError(f"The study has no plot {listing(unknown)}.{suggestion(unknown[0], known)}")
        if not names:
            raise InputError("A subset needs at least one plot.")
        rows = self._tables.observations
        return self._relative(self._tables.observing(rows[rows["plot"].isin(names)]), ())

    def with_observations(self, table: pd.DataFrame) -> "Study":
        """The study with other observations of its sites, in its states. Plots left without any are left out.

        Parameters
        ----------
        table
            With the columns of observations.csv.

        Returns
        -------
        Study
        """
        notes = Notes()
        rows = Table.of(table, "observations").named({})
        rows, _ = cleaning.clean_observations(rows, self.states, None, notes, self.same_year)
        rows = joining.match_observations(rows, Table(self._tables.plots, "the study"), notes)
        rows = joining.match_subplots(rows, Table(self._tables.sites, "the study"), notes)
        names = self._tables.plots["plot"]
        if len(idle := names[~names.isin(rows.frame["plot"])]):
            notes.add(f"Left out {count(len(idle), 'plot')} without observations: {listing(idle)}.")
        return self._relative(self._tables.observing(rows.frame), tuple(notes.lines))._possible()

    def with_events(self, table: pd.DataFrame) -> "Study":
        """The study with other events at its plots. The table may have no rows.

        Parameters
        ----------
        table
            With the columns of events.csv.

        Returns
        -------
        Study
        """
        notes = Notes()
        rows = cleaning.clean_covariates(Table.of(table, "events").named({}), ["plot", "year"], notes)
        dates.check_centuries(rows, notes, Table(self._tables.observations, "the study"))
        rows = joining.match_plots(rows, self._tables.plots["plot"], "the study", notes)
        events = joining.in_order(rows.distinct(["plot", "year"], notes).frame)
        if events.empty:  # Without rows, a column of text could not be told from one of numbers.
            events = events.astype(table.rename(columns=column_name).dtypes.filter(events.columns[2:]).to_dict())
        notes.announce()
        return self._relative(replace(self._tables, events=events), (*self.reading_notes, *notes.lines))

    def _relative(self, tables: Tables, notes: tuple[str, ...]) -> "Study":
        """A study of other tables, whose formulas allow for every class of this one."""
        classes = {}
        others = [table for table in (self.sites, self.climate, self.events) if table is not None]
        visits = self.observations.drop(columns="state")
        for table in (visits[visits.columns.difference([name for other in others for name in other])], *others):
            for name in table.columns.difference(["plot", "subplot", "year"]):
                distinct = table[name].dropna().drop_duplicates()
                whole = not pd.api.types.is_numeric_dtype(distinct) or (distinct == distinct.round()).all()
                if whole and len(distinct) <= limits.DESIGN_COLUMNS:
                    classes[name] = sorted(labels(distinct))
        return replace(self, _tables=tables, classes=classes | self.classes, reading_notes=notes)

    def with_states(self, order: Sequence[str]) -> "Study":
        """The study with its states in another order.

        Parameters
        ----------
        order
            All the states, each once.

        Returns
        -------
        Study
        """
        states = declared_states(order)
        if unknown := [name for name in states if name not in self.states]:
            raise InputError(f"The study has no state {listing(unknown)}.{suggestion(unknown[0], self.states)}")
        if absent := [name for name in self.states if name not in states]:
            raise InputError(f"The order must name every state, and leaves out {listing(absent)}.")
        return replace(self, states=states)

    def with_formulas(
        self, *, initial: str | None = None, drift: str | None = None, visit: str | None = None
    ) -> "Study":
        """The study with other formulas; one that is not given stays, and an empty visit formula is none.

        Parameters
        ----------
        initial, drift, visit
            Right-hand sides, as for `read_study`.

        Returns
        -------
        Study
        """
        formulas = (self.formulas[0] if initial is None else initial, self.formulas[1] if drift is None else drift)
        study = replace(
            self, formulas=formulas, visit_formula=self.visit_formula if visit is None else visit or None
        )._checked()
        Notes([note for note in study.notes if note not in self.notes]).announce()
        return study

    def with_sampling(self, area: str, strata: str) -> "Study":
        """:meta private: The study with another sampling design."""
        study = replace(self, area=area, strata=strata or None)
        return study if self.accuracy_year is None else _assessed_in(study, self.accuracy_year)

    def _checked(self) -> "Study":
        for design in self.designs:
            if not design.uses_memory and (problem := remarks.redundancy(design)):
                raise InputError(f"{problem} Leave it out of the formula.")
            for slopes, column in design.groups:
                self._design(design.part, slopes)
                self.groups(column, design.part)
        return self

    def _possible(self) -> "Study":
        if not self.label_errors:
            self.check_transitions()
        return self

    def check_transitions(self) -> None:
        """:meta private: Refuse an observed transition that is declared impossible."""
        possible = allowed(self.impossible, self.states)[self.cell_previous, self.cell_state]
        if len(cells := np.flatnonzero(~possible & (self.cell_state >= 0))):
            cell = cells[0]
            site = self._tables.sites.iloc[self.index.cell_site[cells[0]]]
            subplot = f", subplot {quoted(site['subplot'])}," if self.has_subplots else ""
            before, after = self.states[self.cell_previous[cell]], self.states[self.cell_state[cell]]
            raise InputError(
                f"Plot {quoted(site['plot'])}{subplot} goes from {quoted(before)} in {self.past.cell_since[cell]} to "
                f"{quoted(after)} in {self.index.cell_year[cell]}, which is declared impossible"
                + (f" ({len(cells):,} impossible transitions are observed in all)" if len(cells) > 1 else "")
                + ". Correct the state or leave it empty, or take the transition out of `impossible`. If labels may "
                "be wrong, fit with --model hidden; label_errors = true, in study.toml or read_study, lets them in."
            )

    def describe(self) -> str:
        """What was read, the observed transitions and the notes, as plain text."""
        undone = [] if self.label_errors else undone_notes(self.cell_state, self.past.cell_before)
        return describing.describe(self, (*self.notes, *undone))

    def fingerprint(self) -> str:
        """A digest of the tables, states, formulas and priors, whatever the form of the files they came from."""
        from lattraj.study import storage

        return storage.fingerprint(self)

    def to_datatree(self) -> "xr.DataTree":
        """The whole study, as arrays and text that NetCDF can hold."""
        from lattraj.study import storage

        return storage.to_datatree(self)

    @classmethod
    def from_datatree(cls, tree: "xr.DataTree") -> "Study":
        """The study that ``to_datatree`` saved. Every design comes out as it was."""
        from lattraj.study import storage

        return storage.from_datatree(cls, tree)

    def __repr__(self) -> str:
        sizes = count(self.index.n_plots, "plot"), count(len(self._tables.observations), "observation")
        return f"<Study of {sizes[0]}, {sizes[1]}; states {listing(self.states)}>"


def study_from_tables(given: Mapping[str, Any], notes: Notes, **options: Any) -> Study:
    """Check and join the tables, by name, under the options of ``Study.from_tables``, and issue the warnings."""
    try:
        priors = json.loads(json.dumps(dict(options.get("priors") or {}), default=lambda value: value.tolist()))
    except (TypeError, ValueError, AttributeError):
        raise InputError("priors must be a table of numbers, text and lists.") from None
    tables, states, every_plot = joining.join(
        given, notes=notes, **{key: options.get(key) for key in ("states", "recode", "columns", "crs", "same_year")}
    )
    initial, drift = ("1" if options.get(key) in (None, "") else options[key] for key in ("initial", "drift"))
    nearest_year = bool(options.get("nearest_year"))
    visit = options.get("visit") or None
    if (missing_covariates := options.get("missing_covariates")) is not None:
        complete = gaps.without_gaps(tables, (initial, drift), visit, missing_covariates, notes)
        tables = replace(complete, map_counts=tables.map_counts)
    area, strata = (_column_option(options, name) for name in ("area", "strata"))
    if area:
        tables = with_all_the_land(tables, every_plot, area, strata or "", notes)
    cut = cuts.clean_cut(options.get("cut"), states, options.get("recode"))
    assessment = []
    if (accuracy := options.get("accuracy")) is not None:
        spelt = recoding_of(options.get("recode") or {}) | cut.get("labels", {})
        counts = read_accuracy(accuracy, states, labels=spelt, ignore=cut.get("ignore", ()), notes=notes)
        assessment = sorted((mapped, true, int(n)) for (mapped, true), n in counts.stack().items())
    study = Study(
        tables,
        states,
        (initial, drift),
        nearest_year,
        priors,
        reading_notes=tuple(notes.lines),
        visit_formula=visit,
        impossible=impossible_pairs(options.get("impossible"), states),
        cut=cut,
        missing_covariates=missing_covariates,
        same_year=options.get("same_year"),
        label_errors=bool(options.get("label_errors") or assessment),
        assessment=tuple(assessment),
        area=area,
        strata=strata or None,
    )
    if (year := options.get("accuracy_year")) is not None:
        study = _assessed_in(study, year)
    study._possible()._checked()
    Notes(list(study.notes)).announce()
    return study


def _column_option(options: Mapping[str, Any], name: str) -> str | None:
    value = options.get(name)
    if value is not None and not isinstance(value, str):
        raise InputError(f"{name} is the name of a column of the plots, not a {type(value).__name__}.")
    return value and column_name(value)


def _assessed_in(study: Study, year: Any) -> Study:
    if not study.assessment:
        raise InputError("--accuracy-year is the year of the labels that were assessed. Give --accuracy FILE too.")
    if year == "all":
        return replace(study, accuracy_year=year)
    visits = study.index.visit_year
    year = limits.whole_number("--accuracy-year, unless it is 'all',", year, int(visits.min()), int(visits.max()))
    shares = label_shares(study, np.array([year]))[0].round(9).tolist()
    return replace(study, accuracy_year=year, assessed_cover=tuple(sorted(zip(study.states, shares, strict=True))))
