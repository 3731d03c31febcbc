"""A forecast from class maps: the model's chances go to disk, are brought to their amounts, and are then written."""

import json
import tempfile
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from lattraj.derived.engine.amounts import Amounts
from lattraj.derived.engine.fitted_model import FittedModel
from lattraj.derived.engine.paths import step_notes, survey_years
from lattraj.derived.products.forecast_cautions import follows_counts
from lattraj.derived.products.prediction import forecaster_of, portable_places, site_cautions
from lattraj.errors import LattrajWarning
from lattraj.fitting import Fit
from lattraj.fitting.draws import fit_digest
from lattraj.raster.base import Floats, Window, warn
from lattraj.raster.dated import Dated
from lattraj.raster.mapping import quicklook, store
from lattraj.raster.mapping.adjusting import Zone
from lattraj.raster.mapping.cells import Cells
from lattraj.raster.mapping.cleaning import clean_chunk, cleaned_areas
from lattraj.raster.mapping.forecast import (
    ContextTasks,
    Tasks,
    block_size,
    cell_size_notes,
    context_chunk,
    forecast_chunk,
)
from lattraj.raster.mapping.from_context import ContextForecaster
from lattraj.raster.mapping.geotiff import Chunk, MapFile, likeliest, write_maps
from lattraj.raster.mapping.outlook import Outlook, Source
from lattraj.raster.series import Series
from lattraj.study import limits
from lattraj.study.timeline import usual_gap
from lattraj.study.writing import write_table

_AMOUNT_PATHS = 400
_OWN_TERM_DRAWS = 8
_MEAN_DRAWS = 200


@dataclass(frozen=True, eq=False)
class Onward:
    fit: Fit
    year: int
    past: Series
    covariates: Mapping[str, Dated]
    run: Callable[[int, Callable[[Window], Any], Any], Iterator[tuple[Window, Any]]]
    """Given the side of a chunk, what reads a window's task and what does it, it gives each window with its result."""
    side: int
    masked: bool
    """Whether the grid's own cells of no data are left out."""
    draws: int
    seed: int
    options: Mapping[str, Any]
    """The climate, its change and the step."""

    def write(
        self, folder: Path, files: list[MapFile], simulations: int, zones: Sequence[Zone], demand: Mapping[int, float]
    ) -> None:
        """The ``files`` in a folder, with the tables and the picture that go with the first."""
        stem = files[0].path.stem
        states = self.past.states
        if self.fit.has_errors:
            self._write_cleaned(folder, files if self.year in self.past.years else files[-1:], f"{stem}_cleaned.csv")
            if self.year in self.past.years:
                return
            files = files[:-1]

        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            source = self._source(store.Store(Path(scratch), self.past.grid, len(states)))
            outlook = Outlook(source, self.past, self.year, zones, demand, self.seed)
            patches = outlook.patches() if simulations else None
            thumbnail = quicklook.Thumbnail(self.past.grid, len(states) + 1)

            def chunks() -> Iterator[Chunk]:
                for chances in outlook.chances:
                    probability = chances.block(chances.probability, np.nan)
                    change = chances.block(chances.change[None], np.nan)
                    thumbnail.add(chances.window, np.concatenate([probability, change]), chances.usable)
                    blocks = [probability, likeliest(probability), change]
                    if patches:
                        drawn = np.array([patches.states(chances, number) + 1 for number in range(simulations)])
                        blocks.append(chances.block(drawn.astype(np.uint8), 0))
                    yield chances.window, blocks

            # Comparisons take their intervals from these paths.
            tags = {"notes": json.dumps(outlook.notes), "paths": json.dumps(outlook.paths.round(6).tolist())}
            files[0] = replace(files[0], tags={**files[0].tags, **tags, "seed": self.seed, "fit": fit_digest(self.fit)})
            write_maps(folder, files, self.past.grid, chunks(), side=store.SIDE)
            write_table(outlook.areas(), folder / f"{stem}_areas.csv")
        quicklook.draw_forecast(thumbnail, folder / f"{stem}.png", states, max(self.past.years), self.year)

    def _source(self, chances: store.Store) -> Source:
        amounts = self._amounts()
        if self.fit.study.is_of_cells:
            tasks, work = self._by_context(amounts)
            side = 2 * self.side  # Its margin is wide.
        else:
            tasks, forecaster = self._by_paths()
            work = partial(forecast_chunk, forecaster)
            side = self.side
        flows: Any = 0.0
        for window, result in self.run(side, tasks.read, work):
            if result is not None:
                chances.write(window, *result[:-1])
                flows = flows + result.flows
        tasks.review()

        is_forced = self.options["climate"] is not None or bool(self.options["change"])
        if amounts is None:
            return Source(chances, flows, is_counted=False, follows_counts=False)
        counted = amounts.flows(amounts.years[0], amounts.years[-1]).sum(axis=1)
        return Source(chances, counted, is_counted=True, follows_counts=not is_forced)

    def _amounts(self) -> Amounts | None:
        """For as many years after the cut's last map as the forecast lies after its own."""
        study = self.fit.study
        if study.counted is None or not follows_counts(self.fit):
            return None
        end = int(study.counted.years[-1]) + self.year - max(self.past.years)
        return Amounts(study.counted, study.allowed[:-1], end, self._step, _AMOUNT_PATHS, self.seed)

    @property
    def _step(self) -> int:
        if self.options["step"] is None:
            return usual_gap(self.fit.study.index)
        return limits.whole_number("step", self.options["step"], 1, limits.YEAR_SPAN)

    def _by_paths(self) -> tuple[Any, Any]:
        forecaster = forecaster_of(
            self.fit, max(self.year, *self.past.years), paths=self.draws, seed=self.seed, **self.options
        )
        layers = {name: rasters.of(self.year) for name, rasters in self.covariates.items()}
        block = block_size(self.fit.study, forecaster.model.terms, self.past.grid)
        cells = Cells(self.past.grid, layers, self.fit, forecaster.places.variables, block)
        return Tasks(cells, self.past, forecaster, masked=self.masked), forecaster

    def _by_context(self, amounts: Amounts | None) -> tuple[Any, Any]:
        study = self.fit.study
        has_own_terms = any(term.is_own for term in self.fit.terms)
        model = FittedModel(self.fit, new_places=True, draws=_OWN_TERM_DRAWS if has_own_terms else _MEAN_DRAWS)
        places = portable_places(self.fit, model, self.year, self.options["climate"], self.options["change"])
        last = np.array([max(self.past.years)])
        years = np.append(last, survey_years(last, np.array([self.year]), self._step))
        usual: Floats = amounts.usual_matrix if amounts else np.eye(len(study.states))

        notes = [*places.notes, *site_cautions(self.fit, self.year), *cell_size_notes(study, self.past.grid)]
        notes += step_notes(study, np.diff(years))
        if len(self.past.years) == 1 and len(set(study.index.visit_year)) > 2:
            notes.append("The model reads recent change around each cell. Give it the earlier maps too (--from).")
        for note in notes:
            warn(note)

        block = block_size(study, model.terms, self.past.grid)
        cells: dict[int, Cells] = {}
        before = None
        for start in years[:-1].tolist():
            if (layers := {name: rasters.of(start) for name, rasters in self.covariates.items()}) != before:
                is_fitted = not any(rasters.changes for rasters in self.covariates.values())
                cells[start] = Cells(self.past.grid, layers, self.fit, places.variables, block, as_fitted=is_fitted)
                before = layers
        tasks = ContextTasks(cells, self.past, masked=self.masked)
        return tasks, partial(context_chunk, ContextForecaster(model, places, years, usual))

    def _write_cleaned(self, folder: Path, files: list[MapFile], table: str) -> None:
        """The last of the files has the cleaned maps. Any before it are the true states in the year of a map."""
        with warnings.catch_warnings():
            if len(files) == 1:  # The forecast gives the same warnings.
                warnings.simplefilter("ignore", LattrajWarning)
            tasks, forecaster = self._by_paths()
        time = self.past.years.index(self.year) if self.year in self.past.years else 0
        hectares = []

        def chunks() -> Iterator[Chunk]:
            for window, cleaned in self.run(self.side, tasks.read, partial(clean_chunk, forecaster, time)):
                if cleaned is None:
                    yield window, [file.blank(window) for file in files]
                    continue
                hectares.append(cleaned.hectares)
                yield window, [cleaned.probability, likeliest(cleaned.probability), cleaned.states][-len(files) :]
            if len(files) > 1:
                tasks.review()

        write_maps(folder, files, self.past.grid, chunks(), side=self.side)
        if hectares:
            write_table(cleaned_areas(np.sum(hectares, axis=0), self.past.years, self.past.states), folder / table)
