"""The two sets of tables whose comparison is a covariate's effect."""

import copy
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from lattraj.derived.inputs.events import no_events
from lattraj.derived.inputs.forcing import completed_climate, stands_outside
from lattraj.model.fitted.targets import Forcing
from lattraj.model.terms.base import BaseTerm
from lattraj.study import Study
from lattraj.study.index import Index, Ints
from lattraj.study.reading.cleaning import KILOMETRES, LON_LAT
from lattraj.study.reading.values import NO_EVENT, labels
from lattraj.study.timeline import first_years, last_years

CURVE_POINTS = 7
MOST_CLASSES = 12


@dataclass(frozen=True, eq=False)
class Contrast:
    name: str
    words: str
    before: Forcing
    after: Forcing


class Covariate:
    """A variable that some terms read, and the study's tables with other values of it."""

    def __init__(self, name: str, study: Study, terms: Sequence[BaseTerm], tables: Forcing) -> None:
        self.name = name
        self.study = study
        self.tables = tables
        readers = [design for term in terms for design in term.designs if name in design.homes]
        grouped = [term.spec for term in terms if name in term.groups]
        self.home = next(term.homes[name] for term in terms if name in term.homes)
        self.table: pd.DataFrame = getattr(tables, self.home)
        self.column = name if name in self.table else name.removeprefix("visit_")
        values = self.table[self.column]
        if self.home == "climate":
            values = values[self.table["year"].between(study.index.visit_year.min(), study.index.visit_year.max())]
        self.values = values.dropna()

        def stands_in(function: str) -> bool:
            pattern = re.compile(rf"\b{function}\(`?{re.escape(name)}`?[,)]")
            return any(pattern.search(term) for design in readers for term in design.terms)

        self.is_aspect = stands_in("beers")
        self.has_classes = (
            not pd.api.types.is_numeric_dtype(values) or set(self.values.unique()) <= {0, 1} or stands_in("C")
        ) or bool(grouped)
        later = [(design.part, term) for design in readers if design.part != "start" for term in design.terms]
        own = [term.spec for term in terms if term.spec.is_own and name in term.homes]
        self.of_change = bool(later) or any(term.shown_part != "start" for term in grouped + own)
        """Whether it acts after the first visit too."""
        self.ramps = self.home == "climate" and any(stands_outside("initial", name, term) for _, term in later)
        """Whether it is raised gradually over the study, rather than in all years alike."""
        self.adds_up = self.ramps and any(
            stands_outside("diff", name, term) for part, term in later if part == "change"
        )
        """Whether its level, and not only its change, acts in every year."""

    @property
    def has_size(self) -> bool:
        return not self.has_classes and self.home != "events"

    def within(self, tables: Forcing) -> "Covariate":
        """The same, in tables where other covariates have been changed."""
        other = copy.copy(self)
        other.tables = tables
        other.table = getattr(tables, self.home)
        return other

    def contrasts(self, step: float | None, *, in_one_interval: bool = False) -> Iterator[Contrast]:
        """A climate rises over all of a plot's visits, or else at the start of its middle interval."""
        if self.home == "events":
            yield from self._events(step)
        elif self.is_aspect:
            yield Contrast(self.name, f"{self.name} northeast in place of southwest", self._with(225), self._with(45))
        elif self.has_classes:
            classes = self.values.value_counts(sort=False).sort_values(ascending=False, kind="stable")
            reference, *others = classes.index[classes > 0][:MOST_CLASSES]
            before = self._with(reference)
            for level in others:
                words = f"{self.name} {_label(level)} in place of {_label(reference)}"
                yield Contrast(f"{self.name}[{_label(level)}]", words, before, self._with(level))
        else:
            step = step or _round_number(self.values.std(ddof=0))
            if self.ramps:
                words = f"{self.name} {'rises' if step > 0 else 'falls'} by {abs(step):g} more"
            else:
                words = f"{self.name} {abs(step):g} {'higher' if step > 0 else 'lower'}"
            yield Contrast(self.name, words, self.tables, self._raised(step, in_one_interval))

    def curve(self, step: float | None) -> list[tuple[float, Forcing]]:
        """Further rises, or else values across the middle 90% of the observed ones, each with its tables."""
        if self.ramps:
            rises = np.linspace(-1.5, 1.5, CURVE_POINTS) * abs(step or _round_number(self.values.std(ddof=0)))
            return [(rise, self._raised(rise)) for rise in rises]
        low, high = self.values.quantile([0.05, 0.95])
        return [(value, self._with(value)) for value in np.linspace(low, high, CURVE_POINTS)]

    def _with(self, values: Any) -> Forcing:
        return self._holding(self.table.assign(**{self.column: values}))

    def _holding(self, table: pd.DataFrame) -> Forcing:
        return replace(self.tables, changed=self.tables.changed | {self.name}, **{self.home: table})

    def _raised(self, step: float, in_one_interval: bool = False) -> Forcing:
        share: Any = 1.0
        if self.ramps:
            plot = pd.Index(self.study.plots["plot"]).get_indexer(self.table["plot"])
            first, last = (ends(self.study.index)[plot] for ends in (first_years, last_years))
            if in_one_interval:
                first = self.study.index.visit_year[middle_visits(self.study.index) - 1][plot]
                last = first + 1
            share = ((self.table["year"].to_numpy() - first) / np.maximum(last - first, 1)).clip(0, 1)
        return self._with(self.table[self.column] + step * share)

    def _events(self, size: float | None) -> Iterator[Contrast]:
        """One event at every plot, in the year of its middle visit, against none."""
        index = self.study.index
        quiet = no_events(self.table)
        middle = index.visit_year[middle_visits(index)]
        added = pd.DataFrame({"plot": self.study.plots["plot"], "year": middle, "_added": True})
        table = self.table.astype({name: object for name in quiet if quiet[name] == NO_EVENT})
        table = table.merge(added, how="outer", on=["plot", "year"]).fillna(quiet)
        at = table.pop("_added").notna()
        none = quiet[self.name]
        before = self._holding(table.assign(**{self.name: none}))
        happened = self.values[self.values != none]
        if happened.empty:
            return
        kinds = sorted(happened.unique()) if self.has_classes else [size or float(f"{happened.median():.2g}")]
        for kind in kinds:
            after = self._holding(table.assign(**{self.name: np.where(at, kind, none)}))
            name = self.name if len(kinds) == 1 else f"{self.name}[{_label(kind)}]"
            yield Contrast(name, f"one event with {self.name} {_label(kind)} in place of none", before, after)


def middle_visits(index: Index) -> Ints:
    """(plot): never the first of several."""
    return (index.visit_bounds[:-1] + index.visit_bounds[1:]) // 2


def covariates(study: Study, terms: Sequence[BaseTerm]) -> list[Covariate]:
    """The covariates and the groups that the terms read from the study's tables."""
    homes = {name: home for term in terms for name, home in term.homes.items() if home != "year"}
    # A model may use position of its own accord, and a plot cannot be moved.
    asked = {name for design in study.designs for name in design.variables}
    moved = [name for name in homes if name in asked or name not in (*LON_LAT, *KILOMETRES)]
    names = [name for name, home in homes.items() if home == "climate"]
    climate = completed_climate(study, names, None, study.index.visit_year)
    tables = Forcing(study.sites, climate, study.events, study.observations)
    return [Covariate(name, study, terms, tables) for name in moved]


def _round_number(size: float) -> float:
    """The nearest of 1, 2, 5, 10, 20 and so on, or of their tenths."""
    if not size > 0:
        return 1.0
    choices = np.array([1, 2, 5, 10]) * 10 ** np.floor(np.log10(size))
    return float(f"{choices[np.argmin(abs(np.log(choices / size)))]:.1g}")


def _label(value: Any) -> str:
    return str(labels(pd.Series([value])).iloc[0])
