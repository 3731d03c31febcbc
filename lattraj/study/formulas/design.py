"""Design matrices: a formula applied to a study, and then to other places and years in the same way."""

import itertools
from collections.abc import Mapping
from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lattraj.errors import InputError
from lattraj.study import limits
from lattraj.study.formulas.bar_terms import group_home
from lattraj.study.formulas.evaluation import Evaluator
from lattraj.study.formulas.parsing import Factor, parse
from lattraj.study.formulas.transforms import OF_EVENTS
from lattraj.study.formulas.variables import Memo, Variables, find_homes, standard_names
from lattraj.study.formulas.words import Word
from lattraj.study.geometry import Floats
from lattraj.study.index import Index, Ints
from lattraj.study.messages import listing, quoted
from lattraj.study.reading.joining import Tables

Part = Literal["start", "change", "visit"]
_YEARLY_ROWS = 500_000
"""How many yearly rows are held at a time."""


class Design:
    """The covariates of the initial state (part "start") or of the drift (part "change").

    Attributes
    ----------
    formula, columns
        The right-hand side, and the label of each column. "Intercept" comes first if there is one.
    terms
        The term that each column belongs to.
    fixed, groups
        The formula without its bar terms, and the left side and the column of each of those. They are not in
        ``matrix``, which may have no columns.
    matrix
        Start: (site, column), h[i,s] in the plot's first year, as (value - centre) / scale.
        Change: (step, column), X[i,s,v], the sum of the yearly rows over the years start+1..end, in their own units.
    centre, scale
        (column,); 0 and 1 for the intercept and for the drift. Without an intercept, nothing is centred.
    variables, homes
        The columns that the formula reads, and where each is from: "sites", "climate", "events" or "year".
    borrowed
        The (variable, year) pairs for which the nearest year of climate stood in.

    Notes
    -----
    Splines have their knots at quantiles of the distinct values. The nearest year of climate is the earlier one in a
    tie. A constant or collinear column is an error in the study's formulas, and a warning in `Study.design`.

    In a visit formula, whose ``matrix`` is (cell, column):

    - Each numeric factor is standardised before any interaction is formed. Classes, comparisons, ``after()`` and shares
      keep their values, and functions of ``gap`` are only centred.
    - A column of the observations whose name another table has too is ``visit_NAME``. A column named like a word of
      memory goes in backticks.
    - After a missing observation, ``previous`` is the last observed state and ``gap`` the true time since. ``history``
      alone has a half-life of 2 visits.
    - Shares add up to one, so a state is left out: the site's own in an interaction with ``previous``, and otherwise
      the first. Arithmetic applies state by state, as in ``previous:sqrt(neighbours)``.
    - A site with no observed neighbour is taken to lie among its like. Simulated surveys count neighbours within the
      plot alone, even where a cut counted them on the map.
    - A transition that is never observed can leave a column at zero. That is a warning, and its effect follows the
      prior.

    Examples
    --------
    >>> study.design("start", "1").columns
    ('Intercept',)
    """

    uses_memory = uses_states = False
    shares: tuple[Word, ...] = ()

    def __init__(
        self,
        part: Part,
        formula: str,
        tables: Tables,
        index: Index,
        *,
        nearest_year: bool = False,
        classes: Mapping[str, list[str]] | None = None,
    ) -> None:
        self.part = part
        self.formula = formula
        self._tables = tables
        parsed = parse(formula, visit=part == "visit")
        self._terms = parsed.terms
        self.fixed = parsed.fixed
        self.groups = parsed.groups
        self._factors = tuple(dict.fromkeys(factor for term in self._terms for factor in term))
        names = dict.fromkeys(name for factor in self._factors for name in factor.expression.variables)
        self.variables: tuple[str, ...] = tuple(name for name in names if not isinstance(name, Word))
        self._nearest_until = int(index.visit_year.max()) if nearest_year else None
        self._evaluator = Evaluator(classes or {})
        try:
            visits = tables.observations if part == "visit" else None
            self.homes = find_homes(self.variables, tables.sites, tables.climate, tables.events, visits)
            for _, column in self.groups:
                group_home(column, tables, visit=part == "visit")
            self._check_time_terms()
            with np.errstate(all="ignore"):
                self._fit(index)
                if not np.isfinite([np.vdot(self.matrix, self.matrix), self.scale.sum()]).all():
                    raise InputError("Its values are too large or too small to compute with. Change their units.")
        except InputError as error:
            raise InputError(f"In the {self.name} formula {quoted(formula)}: {error}") from None

    @property
    def name(self) -> str:
        return {"start": "initial", "change": "drift", "visit": "visit"}[self.part]

    def __repr__(self) -> str:
        return f"<Design of the {self.name} formula {self.formula!r}: {', '.join(self.columns)}>"

    def at(self, table: pd.DataFrame) -> Floats:
        """(row, column) of the initial state at other places. The table has a column for each of ``variables``."""
        if self.part != "start":
            raise ValueError("at() is for the initial state; the drift has over().")
        data = Variables(dict.fromkeys(self.variables, "sites"), standard_names(table))
        rows = np.arange(len(table))
        return self._at(data, rows, np.zeros_like(rows))

    def _at(self, data: Variables, site: Ints, year: Ints) -> Floats:
        return (self._rows(data, site, year) - self.centre) / self.scale

    def over(
        self,
        site: ArrayLike,
        start: ArrayLike,
        end: ArrayLike,
        *,
        covariates: pd.DataFrame | None = None,
        climate: pd.DataFrame | None = None,
        events: pd.DataFrame | None = None,
    ) -> Floats:
        """(row, column): the yearly drift rows of each ``site``, summed over the years ``start + 1`` to ``end``.

        ``covariates`` replaces the study's sites (``site`` then counts its rows, and it has a ``plot`` column), and
        ``climate`` and ``events`` replace the study's tables. A row with ``start == end`` is zero and needs no data.
        """
        if self.part != "change":
            raise ValueError("over() is for the drift; the initial state has at().")
        site, start, end = (each.astype(np.int64).ravel() for each in np.broadcast_arrays(site, start, end))
        if (end < start).any():
            raise ValueError("An interval cannot end before it starts.")
        return self._over(self._data(covariates, climate, events), site, start, end)

    def _over(self, data: Variables, site: Ints, start: Ints, end: Ints) -> Floats:
        result = np.zeros((len(site), len(self.columns)))
        if (some := end > start).any():
            result[some] = self._sums(data, site[some], start[some], end[some])
        return result

    def _data(self, *replacements: pd.DataFrame | None, memo: Memo | None = None) -> Variables:
        memo = memo or Memo()
        own = (self._tables.sites, self._tables.climate, self._tables.events, self._tables.observations)
        sites, climate, events, visits = (
            old if new is None else memo.of(standard_names, new)
            for old, new in itertools.zip_longest(own, replacements)
        )
        return Variables(self.homes, sites, climate, events, self._nearest_until, observations=visits, memo=memo)

    def _reads(self, factor: Factor, *homes: str) -> bool:
        return any(self.homes[name] in homes for name in factor.expression.variables)

    @property
    def interactions(self) -> set[frozenset[str]]:
        """:meta private: The pairs of variables whose factors some term multiplies."""
        factors = [pair for term in self._terms for pair in itertools.combinations(term, 2)]
        pairs = (pair for both in factors for pair in itertools.product(*map(self._columns_read, both)))
        return {frozenset(pair) for pair in pairs if pair[0] != pair[1]}

    @property
    def numeric(self) -> list[str]:
        """:meta private: The covariates that enter as one plain column of numbers, each as a formula would name it."""
        main_effects = [term[0] for term in self._terms if len(term) == 1]
        of_covariates = [factor for factor in main_effects if self._columns_read(factor) - {"year"}]
        return [factor.text for factor in of_covariates if factor.label in self.columns]

    def _columns_read(self, factor: Factor) -> set[str]:
        return {name for name in factor.expression.variables if not isinstance(name, Word)}

    def _check_time_terms(self) -> None:
        for node in (node for factor in self._factors for node in factor.expression.walk() if node.name in OF_EVENTS):
            if others := [str(name) for name in node.variables if self.homes.get(name) != "events"]:
                raise InputError(
                    f"{node.name}() takes a column of the events table, and {listing(others)} is not one. List each "
                    "event in events.csv, with its plot and year."
                )
        for node in (node for factor in self._factors for node in factor.expression.walk() if node.name == "diff"):
            if self.part == "start":
                raise InputError("diff() is a change between years, and belongs in the drift.")
            if all(self.homes[name] == "sites" for name in node.variables):
                raise InputError(f"diff() needs a yearly variable, and {listing(node.variables)} is constant in time.")
            if sum(inner.name == "diff" for inner in node.walk()) > 2:
                raise InputError("diff() can be nested only once.")
        if self.part == "start" and (events := [name for name, home in self.homes.items() if home == "events"]):
            raise InputError(f"{listing(events)} is in the events table, which only the drift or a visit can use.")

    def _fit(self, index: Index) -> None:
        """Let every transform learn from the whole study, then name and fill the columns."""
        data = self._data(None, None, None)
        sites = np.arange(len(index.site_plot))
        first = index.visit_year[index.visit_bounds[:-1]][index.site_plot]
        steps = index.step_site, index.interval_start[index.step_interval], index.interval_end[index.step_interval]
        for factor in self._factors:
            if self.part == "start" or not self._reads(factor, "climate", "events", "year"):
                self._evaluator.columns(factor, data, sites, first)
                continue
            site, start, end, _ = self._distinct((factor,), data, *steps)
            if factor.expression.name == "diff":
                self._evaluator.change(factor.expression.arguments[0], data, site, start, end)
                self._evaluator.classes[factor] = None
            elif (end - start).sum() > limits.DESIGN_VALUES // 5:
                raise InputError(f"{quoted(factor.label)} needs too many yearly values for a study of this size.")
            else:
                self._evaluator.columns(factor, data, *_yearly(site, start, end))
        self._name_columns(len(sites) if self.part == "start" else len(steps[0]))
        self.centre = np.zeros(len(self.columns))
        self.scale = np.ones(len(self.columns))
        if self.part == "start":
            raw = self._rows(data, sites, first)
            varies = np.ptp(raw, axis=0) > 1e-12 * np.abs(raw).max(axis=0)
            if () in self._terms:
                self.centre[1:] = np.where(varies, raw.mean(axis=0), raw[0])[1:]
            self.scale[varies] = np.sqrt(np.mean((raw - self.centre) ** 2, axis=0))[varies]
            self.matrix = (raw - self.centre) / self.scale
        else:
            self.matrix = self._sums(data, *steps)
        self.borrowed = tuple(sorted(data.borrowed))

    def _name_columns(self, rows: int) -> None:
        """As in R, a categorical factor drops its reference class where the rest of its term is in the formula."""
        spanned = {frozenset(term) for term in self._terms}
        self._dropped: dict[tuple[Factor, ...], dict[Factor, int]] = {}
        columns: list[str] = []
        terms: list[str] = []
        for term in self._terms:
            self._dropped[term] = {
                factor: int(bool(self._evaluator.classes[factor]) and frozenset(term) - {factor} in spanned)
                for factor in term
            }
            if len(term) == 1 and self._evaluator.classes[term[0]]:
                spanned.add(frozenset())
            parts = [[f.label + end for end in self._evaluator.suffixes(f)[self._dropped[term][f] :]] for f in term]
            names = itertools.islice(itertools.product(*parts), limits.DESIGN_COLUMNS + 1)
            columns += [":".join(name) or "Intercept" for name in names]
            terms += [":".join(factor.label for factor in term) or "Intercept"] * (len(columns) - len(terms))
            self._check_size(len(columns), rows)
        self.columns = tuple(columns)
        self.terms = tuple(terms)

    @staticmethod
    def _check_size(columns: int, rows: int) -> None:
        if columns > limits.DESIGN_COLUMNS or rows * columns > limits.DESIGN_VALUES:
            raise InputError(
                f"It gives {columns:,} columns or more for {rows:,} rows. The limits are "
                f"{limits.DESIGN_COLUMNS} columns and {limits.DESIGN_VALUES:,} values."
            )

    def _product(
        self, term: tuple[Factor, ...], factors: tuple[Factor, ...], data: Variables, site: Ints, year: Ints
    ) -> Floats:
        """(row, one axis for each factor of the term): the product of some of its factors."""
        product = np.ones((len(site),) + (1,) * len(term))
        for factor in factors:
            block = self._evaluator.columns(factor, data, site, year)[:, self._dropped[term][factor] :]
            product = product * block.reshape(len(site), *(block.shape[1] if f == factor else 1 for f in term))
        return product

    def _rows(self, data: Variables, site: Ints, year: Ints) -> Floats:
        return _side_by_side([self._product(term, term, data, site, year) for term in self._terms], len(site))

    def _sums(self, data: Variables, site: Ints, start: Ints, end: Ints) -> Floats:
        """Factors that are constant in time come out of the sum, and a lone diff() telescopes."""
        if not len(site):
            return np.zeros((0, len(self.columns)))
        used, row_site = np.unique(site, return_inverse=True)
        blocks = []
        for term in self._terms:
            moving = tuple(factor for factor in term if self._reads(factor, "climate", "events", "year"))
            fixed = tuple(factor for factor in term if factor not in moving)
            if not moving:
                total = (end - start).astype(float).reshape(-1, *(1,) * len(term))
            else:
                *spans, row_span = self._distinct(moving, data, site, start, end)
                total = self._moving_sums(term, moving, data, *spans)[row_span]
            blocks.append(self._product(term, fixed, data, used, np.zeros_like(used))[row_site] * total)
        return _side_by_side(blocks, len(site))

    def _moving_sums(
        self, term: tuple[Factor, ...], moving: tuple[Factor, ...], data: Variables, site: Ints, start: Ints, end: Ints
    ) -> Floats:
        if len(moving) == 1 and moving[0].expression.name == "diff":
            change = self._evaluator.change(moving[0].expression.arguments[0], data, site, start, end)
            return change.reshape(-1, *(1,) * len(term))
        length = end - start
        cuts = np.flatnonzero(np.diff(np.cumsum(length) // _YEARLY_ROWS)) + 1
        sums = []
        for rows in np.split(np.arange(len(site)), cuts):
            yearly = self._product(term, moving, data, *_yearly(site[rows], start[rows], end[rows]))
            sums.append(np.add.reduceat(yearly, np.cumsum(length[rows]) - length[rows], axis=0))
        return np.concatenate(sums)

    def _distinct(
        self, factors: tuple[Factor, ...], data: Variables, site: Ints, start: Ints, end: Ints
    ) -> tuple[Ints, Ints, Ints, Ints]:
        """The spans that differ for these factors, and each row's span: subplots share their plot's climate."""
        owner = site if any(self._reads(factor, "sites") for factor in factors) else data.site_plot[site]
        low = start.min(initial=0)
        size = end.max(initial=0) - start.min(initial=0) + 1
        key = (owner * size + start - low) * size + end - low
        _, first, row_span = np.unique(key, return_index=True, return_inverse=True)
        return site[first], start[first], end[first], row_span


def _yearly(site: Ints, start: Ints, end: Ints) -> tuple[Ints, Ints]:
    """The site and year of each yearly row."""
    length = end - start
    return np.repeat(site, length), np.arange(length.sum()) + np.repeat(end + 1 - np.cumsum(length), length)


def _side_by_side(blocks: list[Floats], rows: int) -> Floats:
    matrix = np.hstack([np.empty((rows, 0)), *(each.reshape(rows, int(np.prod(each.shape[1:]))) for each in blocks)])
    if not np.isfinite(matrix).all():
        raise InputError("Some of the formula's values are too large to hold. Rescale its columns.")
    return matrix
