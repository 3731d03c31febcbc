"""A modeller's own term: the model's graph, given the rows of other places and years.

A term of the change is a function of each interval's rows. Past a plot's visits it goes on in intervals of the study's
usual length, as it was fitted, and a year within one has the term of the interval so far.
"""

import zlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import repeat
from typing import Self

import numpy as np

from lattraj.errors import InputError
from lattraj.model.fitted.group_levels import GroupLevels
from lattraj.model.fitted.summed_noise import accumulate
from lattraj.model.fitted.targets import Batch, Targets
from lattraj.model.normal import Array, Normal
from lattraj.model.own.axes import AXES, LASTING, row_of
from lattraj.model.own.drawing import Residuals
from lattraj.model.own.expression import Codes, OwnExpression
from lattraj.model.own.operations import Known
from lattraj.model.term import Term
from lattraj.model.terms.base import BaseTerm, Source, class_of
from lattraj.study import Design, Study
from lattraj.study.formulas.visit import VisitDesign
from lattraj.study.index import Ints
from lattraj.study.messages import listing, quoted
from lattraj.study.timeline import next_survey_year


@dataclass(frozen=True, eq=False)
class _Span:
    """The years (plot) over which a term of the change is asked for, as one of its targets' times."""

    time: int
    since: Ints
    """The time at which the interval began, or -1 for the start."""
    sign: Ints
    """0 if no year has passed, and -1 back in time."""


class OwnTerm(BaseTerm, kind="other"):
    """``arrays`` are those of the expression's ``by_draw``, and under "" one with an entry for each draw."""

    def __init__(self, term: Term, study: Study, arrays: Mapping[str, Array], expression: OwnExpression) -> None:
        super().__init__(replace(term, part="visit") if term.part == "eta" else term, study, arrays)
        self.expression = expression
        self._n_draws = len(arrays[""])
        self._inputs = inputs = expression.inputs
        self._components = {number: self._component(each) for number, each in inputs.components.items()}
        self._levels = {codes.column: GroupLevels(study, codes.column, "visit") for codes in inputs.codes.values()}
        self._rows = {axis: row_of(self.index, axis) for axis in AXES[self.spec.part]}

        self._residuals = [
            Residuals(number, each, arrays.get(each.name), self.index) for number, each in inputs.residuals.items()
        ]

        components = self._components.values()
        drawn = [each for each in self._residuals if each.can_be_drawn]
        self.designs = [*inputs.designs.values(), *(design for each in components for design in each.designs)]
        self.has_moments = not components and not inputs.residuals
        units = {each.unit for each in components} | {each.unit for each in drawn}
        self.unit = "site" if "site" in units else "plot" if "plot" in units else None
        adds_up = any(each.axis in ("step", "interval") for each in drawn)
        self.lasts = adds_up or any(each.lasts for each in components) or any(each.axis in LASTING for each in drawn)
        self.takes_particles = not adds_up and all(each.takes_particles or not each.lasts for each in components)

    def take(self, draws: Ints) -> Self:
        arrays = {name: values[draws] for name, values in self.arrays.items()}
        return type(self)(self.spec, self.study, arrays, self.expression)

    @property
    def reads_states(self) -> bool:
        return super().reads_states or any(each.reads_states for each in self._components.values())

    @property
    def groups(self) -> list[str]:
        return [*self._levels, *(group for each in self._components.values() for group in each.groups)]

    @property
    def ignores(self) -> frozenset[str] | None:
        return self.expression.ignores

    @property
    def obstacle_at_new_places(self) -> str | None:
        if fixed := [each.name for each in self._residuals if not each.can_be_drawn]:
            return (
                f"{listing(fixed)} is known only at the fitted plots. To have a value at a new place, it must be a "
                "pm.Normal, with at most one measurement of each value: a pm.Normal whose mean is linear in it. Their "
                'data must come from lt.design_matrix(name, study.design("start", "0 + COLUMN")).'
            )
        return None

    # At the study's own cells

    def fitted(self, draws: Ints | slice, cells: Ints) -> Array:
        return self.after(draws, cells, self.study.cell_previous[cells])

    def after(self, draws: Ints | slice, cells: Ints, previous: Array) -> Array:
        if self.spec.part != "change":
            return self._at_cells(draws, cells, previous)
        ends = self.index.step_cell
        return accumulate(self.index, self._at_cells(draws, ends, self.study.cell_previous[ends]))[..., cells]

    @property
    def source(self) -> Source | None:
        if self.spec.part == "start":
            return None
        if sources := [each.source for each in self._components.values() if each.source]:
            return sources[0]
        if self.unit is not None and not self.designs:
            return "local noise"
        return "drift" if self.spec.part == "change" or self.homes else None

    def owed_to_source(self, draws: Ints | slice, cells: Ints, previous: Array) -> Array:
        """Less what a visit's term would be with its covariates at their means."""
        values = self.after(draws, cells, previous)
        if self.spec.part == "change" or self.source != "drift" or self.groups:
            return values
        return values - self._at_cells(draws, cells, previous, at_means=True)

    def _at_cells(self, draws: Ints | slice, cells: Ints, previous: Array, *, at_means: bool = False) -> Array:
        """(draw, component, cell). Of a term of the change, in the steps that end there."""
        draws = np.arange(self._n_draws)[draws]
        shared = self._inputs.for_rows(len(cells))
        for number, design in self._inputs.designs.items():
            shared[number] = design.matrix[self._rows[AXES[design.part][0]][cells]]
            if at_means:
                shared[number] = shared[number] * ~_of_covariates(design)
        for number, codes in self._inputs.codes.items():
            shared[number] = codes.by_level[self._levels[codes.column].level[cells]]

        by_path: Known = {}
        for number, component in self._components.items():
            values = component.after(draws, cells, previous)
            if component.spec.part == "change":
                values = values - component.fitted(draws, cells - self.index.plot_size[self._rows["plot"][cells]])
            if at_means and component.source:
                values = values - component.owed_to_source(draws, cells, previous)
            by_path[number] = values.astype(float)
        for residuals in self._residuals:
            by_path |= residuals.at_cells(draws, cells)

        shared = self.expression.run(shared)
        result = np.empty((len(draws), self.expression.n_components, len(cells)), np.float32)
        for path, draw in enumerate(draws):
            result[path] = self.expression.value(shared | _of_path(by_path, path), self.arrays, draw)
        return result

    # In other years and at other places

    def moments(self, targets: Targets, sites: Ints) -> Normal:
        return Normal(next(self._paths(targets, targets.every_draw(self._n_draws), 0, sites)))

    def paths(self, targets: Targets, batch: Batch, rng: np.random.Generator) -> Iterator[Array]:
        return self._paths(targets, batch, int(rng.integers(2**63)), slice(None))

    def _paths(self, targets: Targets, batch: Batch, seed: int, sites: Ints | slice) -> Iterator[Array]:
        """Only a term with moments can be asked for some of the ``sites``."""
        if self.spec.part == "change":
            yield from self._changes(targets, batch, seed, sites)
            return
        random = self._random_inputs(targets, batch, seed, targets.years)
        if self.spec.part == "start":
            yield from repeat(self._values(targets, batch, 0, next(random), sites))
        for time, by_path in enumerate(random):
            yield self._values(targets, batch, time, by_path, sites)

    def _changes(self, targets: Targets, batch: Batch, seed: int, sites: Ints | slice) -> Iterator[Array]:
        """The term of the intervals that have ended since the start, and of the one under way."""
        years, ends, wanted = targets.cached("intervals", lambda: _intervals(targets, self.study))
        ahead = targets.in_years(years)
        since = np.full(len(targets.start), -1)
        began = targets.start
        completed = np.zeros(1, np.float32)
        levels: Known = {number: 0.0 for number, each in self._components.items() if each.spec.part == "change"}
        for time, by_path in enumerate(self._random_inputs(ahead, batch, seed, ends)):
            sign = np.sign(years[time] - began)
            has_ended = (years[time] == ends[time]) & (sign > 0)
            for number, level in levels.items():
                levels[number] = np.where(has_ended[targets.plot], by_path[number], level)
                by_path[number] = (by_path[number] - level) * sign[targets.plot]
            so_far = self._values(ahead, batch, time, by_path, sites, _Span(time, since, sign))
            site_sign = sign[targets.plot][sites].astype(np.float32)
            total = completed + np.where(site_sign != 0, so_far, 0) * site_sign
            completed = np.where(has_ended[targets.plot][sites], total, completed)
            since = np.where(has_ended, time, since)
            began = np.where(has_ended, years[time], began)
            if time in wanted:
                yield total

    def _values(
        self, targets: Targets, batch: Batch, time: int, by_path: Known, sites: Ints | slice, span: _Span | None = None
    ) -> Array:
        """(path, component, site). What no path has of its own, such as a basis of a covariate, is computed once."""
        designs = self._inputs.designs
        has_own_past = batch.history.previous.ndim > 1
        of_states = [number for number, design in designs.items() if design.uses_states and has_own_past]
        n_rows = len(targets.plot[sites])
        result = np.empty((len(batch.draws), self.expression.n_components, n_rows), np.float32)

        def rows(number: int, member: int, path: int) -> Array:
            design = designs[number]
            if isinstance(design, VisitDesign):
                history = batch.history_of(path)
                return targets.survey(design, member, time, history).take(targets.row).matrix(history)[sites]
            if span is None or design.part == "start":
                matrix, row = targets.rows(design, member, 0, targets.history)
                return matrix[row[sites]]
            sums, row = targets.sums(design, member)
            since = span.since[targets.plot]
            before = np.where(since[:, None] >= 0, sums[since, row], 0)
            return ((sums[span.time, row].astype(float) - before) * span.sign[targets.plot, None])[sites]

        members = [targets.members(design, batch.member) for design in designs.values()]
        for member, own in max(members, key=_is_split, default=[(0, slice(None))]):
            paths = np.arange(len(batch.draws))[own]
            shared = self._inputs.for_rows(n_rows)
            shared |= {number: rows(number, member, paths[0]) for number in designs if number not in of_states}
            shared |= {number: self._codes(targets, time, codes)[sites] for number, codes in self._inputs.codes.items()}
            shared = self.expression.run(shared)
            done: dict[int, int] = {}
            for path in paths:
                draw = batch.draws[path]
                if draw in done and not by_path and not of_states:
                    result[path] = result[done[draw]]
                    continue
                known = shared | _of_path(by_path, path) | {number: rows(number, member, path) for number in of_states}
                result[path] = self.expression.value(known, self.arrays, draw)
                done[draw] = path
        if not np.isfinite(result if span is None else result[..., span.sign[targets.plot][sites] != 0]).all():
            raise InputError(f"The term {self.spec.name!r} has no finite value at some of these places or years.")
        return result

    def _codes(self, targets: Targets, time: int, codes: Codes) -> Ints:
        label, names, level = self._levels[codes.column].at(targets, time)
        found = np.where(level >= 0, codes.by_level[level], -1)
        if (found < 0).any():
            raise InputError(
                f"The term {self.spec.name!r} has no coefficient for {listing(names[found < 0])} of "
                f"{quoted(codes.column)}. To draw those of new classes from their prior, write it with "
                "lt.group_effect, or in a chain with risks.term(..., by=COLUMN)."
            )
        return found[label]

    def _random_inputs(self, targets: Targets, batch: Batch, seed: int, years: Ints) -> Iterator[Known]:
        """For each time, the inputs (path or 1, ...) that each path has of its own.

        Each has random numbers by its name, so it is the same in every term that reads it.
        """

        def rng(name: str, *more: int) -> np.random.Generator:
            return np.random.default_rng([seed, zlib.crc32(name.encode()), *more])

        components = {
            number: self._component_paths(component, targets, batch, rng(component.spec.name))
            for number, component in self._components.items()
        }
        residuals = [each.paths(targets, batch, rng, years) for each in self._residuals]
        shape = len(batch.draws), self.expression.n_components, len(targets.plot)
        for _ in years:
            known: Known = {}
            for number, paths in components.items():
                values = next(paths)
                size = values.shape[1] if values.size > 1 else shape[1]
                known[number] = np.broadcast_to(values, (shape[0], size, shape[2])).astype(float)
            for each in residuals:
                known |= next(each)
            yield known

    def _component_paths(
        self, component: BaseTerm, targets: Targets, batch: Batch, rng: np.random.Generator
    ) -> Iterator[Array]:
        is_unchanged = targets.forcings[0].changed.isdisjoint(component.homes)
        if component.spec.part == "start" and targets.are_fitted and targets.knows(component.unit) and is_unchanged:
            return repeat(component.fitted(batch.draws, self.index.site_first_cell))
        return component.paths(targets, batch, rng)

    def _component(self, term: Term) -> BaseTerm:
        kind = class_of(term)
        assert kind is not None
        prefix = f"{term.name}/"
        arrays = {name.removeprefix(prefix): x for name, x in self.arrays.items() if name.startswith(prefix)}
        return kind(term, self.study, arrays)


def _intervals(targets: Targets, study: Study) -> tuple[Ints, Ints, set[int]]:
    """The targets' years (time, plot) with the ends of the intervals between; the end of each one's interval; and the
    times that are the targets' own."""
    years: list[Ints] = []
    ends: list[Ints] = []
    wanted = set()
    now = targets.start
    for year in targets.years:
        while True:
            end = next_survey_year(study.index, now, None if targets.are_fitted else targets.start)
            now = np.minimum(end, year)
            ends.append(np.where(now == years[-1], ends[-1], end) if years else end)
            years.append(now)
            if (now == year).all():
                break
        wanted.add(len(years) - 1)
    return np.array(years), np.array(ends), wanted


def _of_path(by_path: Known, path: int) -> Known:
    return {number: values[min(path, len(values) - 1)] for number, values in by_path.items()}


def _of_covariates(design: Design) -> Array:
    if isinstance(design, VisitDesign):
        return design.of_covariates
    return np.array([column != "Intercept" for column in design.columns])


def _is_split(members: list[tuple[int, Ints | slice]]) -> bool:
    return not isinstance(members[0][1], slice)
