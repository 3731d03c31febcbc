"""A map carried on from the user's class maps, chunk by chunk."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lattraj.derived.engine.paths import step_notes, survey_years
from lattraj.derived.inputs.known_states import Known
from lattraj.derived.products.place_forecaster import PlaceForecaster
from lattraj.model.terms.base import BaseTerm
from lattraj.raster import context
from lattraj.raster.base import Floats, Window, warn
from lattraj.raster.layers import Layer
from lattraj.raster.mapping.areas import cell_hectares, cell_km
from lattraj.raster.mapping.cells import Cells, Mask
from lattraj.raster.mapping.from_context import ContextForecaster, ContextTask
from lattraj.raster.series import Series, carried_on
from lattraj.raster.windows import GridLayout
from lattraj.study import Study
from lattraj.study.messages import count
from lattraj.study.reading.table import Table

_LARGEST_BLOCK = 16
_OTHER_SIZE = 1.25


@dataclass(frozen=True, eq=False)
class Task:
    """A chunk with the margin that its neighbours can reach it from."""

    known: Known
    inside: Mask
    """(place): whether it is the chunk's own."""
    usable: Mask
    """(row, column) of the chunk: its places."""
    hectares: Floats
    """Of each of those."""

    def block(self, values: NDArray[Any], blank: Any) -> NDArray[Any]:
        """(band, row, column) from values (band, place)."""
        result = np.full((len(values), *self.usable.shape), blank)
        result[:, self.usable] = values
        return result


class Result(NamedTuple):
    """The arguments of `Store.write`, and the hectares (path, from, to) of each path."""

    usable: Mask
    probability: Floats
    change: Floats
    start: NDArray[np.int8]
    flows: Floats


def forecast_chunk(forecaster: PlaceForecaster, task: Task) -> Result:
    """The work of a worker."""
    outcome = forecaster(task.known)
    size = len(forecaster.study.states)
    starts = outcome.starts[:, task.inside].astype(np.int64)
    moves = starts * size + outcome.states[:, task.inside]
    flows = np.array([np.bincount(move, task.hectares, size**2) for move in moves]).reshape(-1, size, size)
    likeliest = np.argmax([(starts == state).sum(axis=0) for state in range(size)], axis=0).astype(np.int8)
    return Result(task.usable, outcome.probability[:, task.inside], outcome.change[task.inside], likeliest, flows)


def block_size(study: Study, terms: Iterable[BaseTerm], grid: Layer) -> int:
    """The side of the squares of cells that may share their coordinates, since nothing in the model varies so fast."""
    ranges = [term.arrays["range"].ravel() for term in terms if "range" in term.arrays]
    km = min(study.max_distance / 200, np.quantile(np.concatenate(ranges), 0.1) / 12 if ranges else np.inf)
    return int(np.clip(km / cell_km(grid), 1, _LARGEST_BLOCK))


def cell_size_notes(study: Study, grid: Layer) -> list[str]:
    fitted = study.cut.get("cell_km")
    own = cell_km(grid)
    if not fitted or 1 / _OTHER_SIZE < own / fitted < _OTHER_SIZE:
        return []
    return [
        f"The map's cells are {1000 * own:,.0f} m wide, and the study's were {1000 * fitted:,.0f} m. Rates of change "
        "and the pull of neighbours depend on that."
    ]


class Tasks:
    """Reads the tasks of a forecast by simulated paths."""

    def __init__(self, cells: Cells, past: Series, forecaster: PlaceForecaster, *, masked: bool) -> None:
        self._cells = cells
        self._past = past
        self._masked = masked
        study = cells.study
        year = forecaster.places.year
        maps = past.years
        self._side = max(1, round(float(np.median(study.index.plot_size)) ** 0.5))
        recorded = study.cut if study.past.records("surroundings") else {}
        self._radius: int = recorded.get("radius", max(1, self._side // 2))
        ahead = survey_years(np.array([max(maps)]), np.array([year]), forecaster.step or year).ravel()
        kinds = {word.kind for design in forecaster.designs for word in design.shares}
        self._margin = len(ahead) * (self._radius if "surroundings" in kinds else int("neighbours" in kinds))

        notes = step_notes(study, np.diff(ahead, prepend=max(maps))) if forecaster.step else []
        if len(ahead) > 1:
            notes.append(f"The model has memory, so {count(len(ahead), 'survey')} are simulated up to {year} (--step).")
        if self._margin and not all(map(study.past.records, kinds - {"history"})):
            notes.append(
                "The study knows only the neighbours within each plot, whereas a map's cells have them all round. "
                "For the same neighbours in both, cut the study again with `lattraj cut`."
            )
        if "history" in kinds and len(maps) == 1 and study.index.site_visits.max() > 2:
            notes.append("The model remembers more than the last state. Give it the earlier maps too (--from).")
        notes += cell_size_notes(study, cells.grid)
        for note in notes + forecaster.notes:
            warn(note)

    def read(self, window: Window) -> Task | None:
        """None for a chunk with nothing to forecast."""
        grid = self._cells.grid
        margin = self._margin
        rows, cols = (
            (max(low - margin, 0), min(high + margin, size))
            for (low, high), size in zip(window, (grid.height, grid.width), strict=True)
        )
        states = self._past.read((rows, cols))
        own = tuple(
            slice(low - wide[0], high - wide[0]) for (low, high), wide in zip(window, (rows, cols), strict=True)
        )
        wanted = (states >= 0).any(axis=0)
        inside = np.zeros(states.shape[1:], dtype=bool)
        inside[own] = True
        if self._masked:
            wanted &= np.isfinite(grid.read((rows, cols)))
        usable, table = self._cells.read((rows, cols), wanted, inside)
        if not usable[own].any():
            return None
        position: Any = np.array(np.nonzero(usable)) + [[rows[0]], [cols[0]]]
        known = Known(
            states.reshape(len(states), -1),
            np.array(self._past.years)[:, None],
            GridLayout(len(usable), usable.shape[1], self._radius),
            np.flatnonzero(usable),
            Table(table, "the map's cells"),
            (position[0] * grid.width + position[1]).astype(np.uint64),
            position,
            self._side,
        )
        return Task(known, inside[usable], usable[own], cell_hectares(grid, window)[usable[own]])

    def review(self) -> None:
        self._cells.review()


class ContextTasks:
    """The same for a chain that reads the map around each cell. ``cells`` are by the year from which they hold."""

    def __init__(self, cells: Mapping[int, Cells], past: Series, *, masked: bool) -> None:
        self._cells = cells
        self._past = past
        self._masked = masked

    def read(self, window: Window) -> ContextTask | None:
        states = carried_on(self._past.read(window, context.MARGIN))
        usable = states[-1, context.MARGIN : -context.MARGIN, context.MARGIN : -context.MARGIN] >= 0
        if self._masked:
            usable &= np.isfinite(self._past.grid.read(window))
        read = {year: cells.read(window, usable) for year, cells in self._cells.items()}
        usable = np.all([own for own, _ in read.values()], axis=0)
        if not usable.any():
            return None
        return ContextTask(states, usable, {year: table[usable[own]] for year, (own, table) in read.items()})

    def review(self) -> None:
        for cells in self._cells.values():
            cells.review()


def context_chunk(forecaster: ContextForecaster, task: ContextTask) -> Result:
    probability = forecaster(task)
    start = task.states[-1, context.MARGIN : -context.MARGIN, context.MARGIN : -context.MARGIN][task.usable]
    moves = probability * (np.arange(len(probability))[:, None] != start)
    return Result(task.usable, probability, moves.sum(axis=0), start, np.zeros(1))
