"""The climate of a scenario: as observed up to each plot's last visit, and as the user says after it."""

import os
from collections.abc import Iterator, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from lattraj.derived.inputs.yearly_tables import (
    Source,
    fill_years,
    overruled,
    read_yearly,
    to_grid,
    to_table,
    years_spanning,
)
from lattraj.errors import InputError
from lattraj.study import Study
from lattraj.study.index import Ints
from lattraj.study.messages import count, listing, quoted, suggestion
from lattraj.study.reading.table import Table
from lattraj.study.reading.values import as_text, column_name
from lattraj.study.timeline import first_years, last_years

_FAR_CHANGE, _FAR_LEVEL = 1.5, 0.5
"""A scenario is far out if it moves a plot this many times as far as any moved, or this share of the range past it."""


class ScenarioClimate:
    """The climate tables of an ensemble's members, for the variables ``names`` that the formulas read.

    Plot i runs from ``start[i]`` for ``years``, and nothing changes before ``from_year``.
    ``notes`` is complete once `tables` has been read to its end.
    """

    def __init__(
        self,
        study: Study,
        names: Sequence[str],
        start: Ints,
        years: int | Ints,
        change: Mapping[str, float] | None,
        climate: Source | Sequence[Source] | None,
        from_year: int = 0,
    ) -> None:
        self._from_year = from_year
        self._study = study
        self.names = names
        self._start = start
        self._end = start + years
        self._plots = list(study.plots["plot"])
        self._last = last_years(study.index)
        self.change = self._checked_change(change or {})
        self._members = self._read_members(climate)
        self.n_members = max(len(self._members), 1)
        self.notes: list[str] = []

    def tables(self) -> Iterator[pd.DataFrame | None]:
        own = self._study.climate
        if not self.names or own is None:
            yield None
            return
        years = years_spanning([own, *(member.frame for member in self._members)], self._start, self._end)
        observed = {
            name: fill_years(to_grid(own, name, self._plots, years), nearest=self._study.nearest_year)
            for name in self.names
        }
        far: dict[str, str] = {}
        members: Sequence[Table | None] = self._members or [None]
        for member in members:
            grids = {name: self._course(name, grid, years, member) for name, grid in observed.items()}
            for name, grid in grids.items():
                if name not in far and grid.dtype != object and (note := self._far(name, observed[name], grid, years)):
                    far[name] = note
            yield to_table(grids, self._plots, years)
        self.notes = list(dict.fromkeys([*far.values(), *self.notes]))

    def _course(self, name: str, observed: NDArray[Any], years: Ints, member: Table | None) -> NDArray[Any]:
        """(plot, year) of one variable."""
        future = years > self._last[:, None]
        grid = np.where(future, np.nan, observed)
        if member is not None and name in member:
            given = self._given(name, years, member)
            self.notes += overruled(member, name, given, grid)
            is_held = future & (years < self._from_year)
            return fill_years(np.where(is_held, fill_years(grid), np.where(future, given, grid)))
        grid = fill_years(grid)
        if name not in self.change:
            return grid
        plots = np.arange(len(grid))
        ends_early = self._end <= self._last
        if ends_early.any():
            self.notes.append(
                f"For {count(int(ends_early.sum()), 'plot')} the scenario ends by the last visit, so the change "
                "replaces the observed course of the climate there."
            )
        begins = np.maximum(np.where(ends_early, self._start, self._last), self._from_year - 1)

        # A straight ramp after the last visit, such that the value at the end less that at the start is the change.
        observed_change = grid[plots, self._end - years[0]] - grid[plots, self._start - years[0]]
        still_to_add = self.change[name] - observed_change
        ramp = np.clip((years - begins[:, None]) / (self._end - begins)[:, None], 0, 1)
        return grid + still_to_add[:, None] * ramp

    def _given(self, name: str, years: Ints, member: Table) -> NDArray[Any]:
        grid = to_grid(member.frame, name, self._plots, years)
        known = ~pd.isna(grid)
        needed = self._end > self._last
        short = needed & ~(known & (years >= self._end[:, None])).any(axis=1)
        if short.any():
            raise InputError(
                f"{member.source} gives no {quoted(name)} as late as the scenario's end for plot "
                f"{listing(np.array(self._plots)[short], most=5)}. It must reach {self._end[short].max()}: "
                "add the rows, or project fewer years."
            )
        if not needed.any():
            raise InputError(
                f"{member.source} would have no effect: it applies after each plot's last visit, and the scenario "
                "ends by then. Project more years, or start from the last visit."
            )
        if "plot" not in member and "plot" in self._study.climate:  # type: ignore[operator]
            self.notes.append(
                f"{member.source} has no plot column, so every plot jumps from its own climate to the same one. "
                "For a common change from each plot's own climate, use --change."
            )
        return grid

    def _far(self, name: str, observed: NDArray[Any], grid: NDArray[Any], years: Ints) -> str | None:
        fitted = (years >= first_years(self._study.index)[:, None]) & (years <= self._last[:, None])
        seen = np.ma.masked_invalid(np.where(fitted, observed, np.nan))
        projected = (years >= self._start[:, None]) & (years <= self._end[:, None])
        run = np.ma.masked_invalid(np.where(projected, grid, np.nan))
        low, high = seen.min(), seen.max()
        moved = np.ma.ptp(seen, axis=1).max()
        moves = np.ma.ptp(run, axis=1).max()
        beyond = max(run.max() - high, low - run.min())
        if moves <= _FAR_CHANGE * moved and beyond <= _FAR_LEVEL * (high - low):
            return None
        return (
            f"The scenario lies far outside the fitted climate: {quoted(name)} runs from {run.min():.3g} to "
            f"{run.max():.3g} and moves by up to {moves:.3g} at a plot, where the fit saw {low:.3g} to {high:.3g} "
            f"and moves of up to {moved:.3g}. The result extrapolates the fitted response."
        )

    def _checked_change(self, change: Mapping[str, float]) -> dict[str, float]:
        own = self._study.climate
        checked: dict[str, float] = {}
        offered = [] if own is None else list(own.columns.difference(["plot", "year"]))
        if not isinstance(change, Mapping):
            raise InputError(f'change maps climate variables to numbers, such as {{"temp": 4}}, not {change!r}.')
        for typed, value in change.items():
            name = column_name(typed)
            if own is None or name not in offered:
                known = f"Its climate variables are {listing(offered)}." if offered else "It has no climate table."
                raise InputError(
                    f"The study has no climate variable {quoted(typed)}.{suggestion(name, offered)} {known}"
                )
            if name not in self.names:
                asked = any(name in design.variables for design in self._study.designs[1:])
                mend = "choose another model, such as chain" if asked else f"fit again with diff({name}) in the drift"
                raise InputError(
                    f"A change in {quoted(name)} would have no effect, because the fitted model does not use it. "
                    f"Leave it out, or {mend}."
                )
            if not isinstance(value, Real) or not np.isfinite(value) or not pd.api.types.is_numeric_dtype(own[name]):
                raise InputError(f"The change in {quoted(name)} must be a finite number, in a numeric variable.")
            if name in checked:
                raise InputError(f"The change in {quoted(name)} is given twice. Keep one.")
            checked[name] = float(value)
        return checked

    def _read_members(self, climate: Source | Sequence[Source] | None) -> list[Table]:
        if climate is None:
            return []
        sources = [climate] if isinstance(climate, pd.DataFrame | str | os.PathLike) else list(climate)
        members = []
        for source in sources:
            table = read_yearly(source, "climate", self._study, self._plots, self.names, members=True)
            if not any(name in table for name in self.names):
                raise InputError(f"{table.source} would have no effect: the fitted model uses none of its variables.")
            if both := [name for name in self.change if name in table]:
                raise InputError(f"{listing(both)} has both a change and a column in {table.source}. Keep one.")
            if "member" not in table:
                members.append(table)
                continue
            for label, rows in table.frame.groupby("member"):
                members.append(Table(rows, f"{table.source} (member {quoted(as_text(label))})"))
        return members
