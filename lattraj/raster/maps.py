"""State probabilities for every cell of a map, in memory that does not grow with the map."""

import os
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from functools import partial
from itertools import batched
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from rich.console import Console
from rich.progress import Progress
from scipy.spatial import KDTree

from lattraj.errors import InputError, LattrajWarning
from lattraj.raster.geotiff import Chunk, write_maps
from lattraj.raster.layers import Layer, Source, Window, bounded_cache
from lattraj.study import Study
from lattraj.study.geometry import cartesian
from lattraj.study.messages import listing, quoted, suggestion
from lattraj.study.reading.values import column_name

if TYPE_CHECKING:
    from lattraj.fitting import Fit

SIDE = 256
"""Of a chunk, and of the tiles of the files, in cells."""

BATCH = 16
"""The fewest chunks in a batch. Only one batch is in memory at a time."""

SUFFIXES = (".tif", ".tiff")


def predict_map(
    fit: "Fit",
    year: int,
    out: str | os.PathLike[str],
    *,
    covariates: Mapping[str, Source] | None = None,
    like: Source | None = None,
    climate: pd.DataFrame | str | os.PathLike[str] | None = None,
    draws: int = 100,
    client: Any = None,
    cores: int | None = None,
    overwrite: bool = False,
    progressbar: bool = False,
) -> tuple[Path, Path]:
    """Predict each cell as a new place, and write two GeoTIFFs: the probabilities and the most likely state.

    Args:
        fit: The fitted model.
        year: The year to map.
        out: NAME.tif, with a band for each state. The most likely state goes to NAME_state.tif.
        covariates: A raster for each variable of the fit's formulas, on any grid: a file, or (file, band).
        like: The raster whose grid and no-data cells the maps take. Default: the first covariate.
        climate: Climate for further years, by year or by fitted plot and year. A cell takes its nearest plot's.
        draws: The most posterior draws to average over.
        client: A Dask client to run the chunks on. Its workers need no access to the files.
        cores: Local processes, where there is no client. Default: one for each core.
        overwrite: Replace the two files if they exist.
        progressbar: Show progress on a terminal.

    Returns:
        The paths of the two files.
    """
    from lattraj.derived.forecasting.prediction import PlacePredictor

    sources = {column_name(name): source for name, source in (covariates or {}).items()}
    if len(sources) < len(covariates or {}):
        raise InputError("Two covariates have names that differ only in case or spacing. Keep one.")
    template = like or next(iter(sources.values()), None)
    if template is None:
        raise InputError(
            "A map needs a grid. Give a covariate raster, or any raster of the area with --at (like= in Python)."
        )
    with bounded_cache(), ExitStack() as stack:
        grid = stack.enter_context(Layer(template, any_band=True))
        layers = {name: stack.enter_context(Layer(source)) for name, source in sources.items()}
        paths = _output_paths(Path(out), [grid, *layers.values()], overwrite)
        predictor = PlacePredictor(fit, year, climate=climate, draws=draws)
        places = _Places(grid, _needed(layers, tuple(predictor.variables)), fit.study)
        console = Console(stderr=True)
        with Progress(console=console, transient=True, disable=not (progressbar and console.is_terminal)) as progress:
            task = progress.add_task("Mapping", total=grid.height * grid.width)
            chunks = _predicted(places, predictor, client, cores, partial(progress.advance, task))
            write_maps(paths, grid, chunks, states=fit.study.states, year=year, side=SIDE)
    return paths


class _Places:
    """Reads the cells of a map as tables of places, and keeps count of what it finds."""

    def __init__(self, grid: Layer, layers: Mapping[str, Layer], study: Study) -> None:
        if not study.geographic and not grid.crs.is_projected:
            raise InputError(
                f"The study's plots have x_km and y_km, but {grid.path} is in degrees. "
                "Give a raster in the plots' projection with --at (like= in Python)."
            )
        self.grid, self.layers, self.study = grid, layers, study
        self._plots = KDTree(cartesian(study.coordinates, study.geographic))
        self._nearest_km = np.inf
        self._mapped, self._predicted = 0, 0
        self._lacking: Counter[str] = Counter()

    def windows(self) -> Iterator[Window]:
        for top in range(0, self.grid.height, SIDE):
            for left in range(0, self.grid.width, SIDE):
                yield (top, min(top + SIDE, self.grid.height)), (left, min(left + SIDE, self.grid.width))

    def read(self, window: Window) -> tuple[NDArray[np.bool_], pd.DataFrame]:
        """Which cells (row, column) have all that a prediction needs, and a row for each of those."""
        usable = np.isfinite(self.grid.read(window))
        row, col = np.nonzero(usable)
        x, y = self.grid.centres(row + window[0][0], col + window[1][0])
        coordinates = self.grid.coordinates(x, y)
        columns = {name: coordinates[name] for name in (("lon", "lat") if self.study.geographic else ("x_km", "y_km"))}
        table = pd.DataFrame(columns | {name: layer.at(x, y, self.grid.crs) for name, layer in self.layers.items()})
        present = np.isfinite(table)
        usable[row, col] = complete = present.all(axis=1).to_numpy()
        table = table[complete].reset_index(drop=True)
        self._mapped += len(row)
        self._predicted += len(table)
        self._lacking.update((~present).sum().to_dict())
        if len(table) and self._nearest_km > self.study.max_distance:
            points = cartesian(table[list(columns)].to_numpy(), self.study.geographic)
            self._nearest_km = min(self._nearest_km, self._plots.query(points)[0].min())
        return usable, table

    def review(self) -> None:
        """Once every window is read: refuse an empty map, and warn of gaps and of a map that is somewhere else."""
        lacking = ", ".join(f"{count:,} lack {name}" for name, count in self._lacking.items() if count)
        summary = f"Of {self._mapped:,} cells with data in {self.grid.path}, {lacking or 'none can be used'}"
        if not self._predicted:
            raise InputError(f"{summary}, so the map would be empty. Check the rasters' extents and projections.")
        if lacking:
            warnings.warn(f"{summary}. They are no data in the maps.", LattrajWarning, stacklevel=5)
        if self._nearest_km > max(self.study.max_distance, 1):
            warnings.warn(
                f"The map lies {self._nearest_km:,.0f} km from the nearest plot. "
                f"Check that {self.grid.path} and the plots' coordinates are in the projections you expect.",
                LattrajWarning,
                stacklevel=5,
            )


def _predicted(
    places: _Places,
    predictor: Callable[[pd.DataFrame], Any],
    client: Any,
    cores: int | None,
    advance: Callable[[int], None],
) -> Iterator[Chunk]:
    """Every chunk in order. The files are read and written here; workers get tables and return arrays."""
    from lattraj.fitting.parallel import count_cores, run_tasks

    workers = count_cores(cores) if client is None else sum(client.nthreads().values())
    for windows in batched(places.windows(), max(BATCH, 2 * workers)):
        batch = [places.read(window) for window in windows]
        tables = [table for _, table in batch if len(table)]
        results = iter(run_tasks(partial(_predict, predictor), tables, client=client, cores=cores) if tables else [])
        for window, (usable, _) in zip(windows, batch, strict=True):
            block = np.full((len(places.study.states), *usable.shape), np.nan, dtype=np.float32)
            if usable.any():
                block[:, usable] = next(results).T
            yield window, block
            advance(usable.size)
    places.review()


def _predict(predictor: Callable[[pd.DataFrame], Any], table: pd.DataFrame) -> NDArray[np.float32]:
    return np.asarray(predictor(table), dtype=np.float32)


def _needed(layers: Mapping[str, Layer], variables: tuple[str, ...]) -> dict[str, Layer]:
    """The layers that the formulas use."""
    spare = [name for name in layers if name not in variables]
    if absent := [name for name in variables if name not in layers]:
        hint = "".join(f" {quoted(name)} is not used.{suggestion(name, absent)}" for name in spare)
        raise InputError(f"The fit needs a raster for {listing(absent)}: give each with --covariate NAME=FILE.{hint}")
    if spare:
        warnings.warn(f"The fit's formulas do not use {listing(spare)}.", LattrajWarning, stacklevel=3)
    return {name: layers[name] for name in variables}


def _output_paths(out: Path, inputs: list[Layer], overwrite: bool) -> tuple[Path, Path]:
    if out.suffix.lower() not in SUFFIXES:
        raise InputError(f"A map is a GeoTIFF, so its name must end in .tif, and {out} does not.")
    paths = out, out.with_stem(f"{out.stem}_state")
    for path in filter(Path.exists, paths):
        if path.is_dir() or any(path.samefile(layer.path) for layer in inputs):
            raise InputError(f"{path} is a folder or one of the input rasters. Choose another name for the map.")
        if not overwrite:
            raise InputError(f"{path} already exists. Choose another name, or replace it with --overwrite.")
    out.parent.mkdir(parents=True, exist_ok=True)
    return paths
