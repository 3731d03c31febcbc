"""The cells of a map as tables of places."""

from collections import Counter
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.spatial import KDTree

from lattraj.errors import InputError
from lattraj.fitting.fitted_eta import FittedEta
from lattraj.raster.base import Window, warn
from lattraj.raster.layers import Layer
from lattraj.raster.mapping.covariates import Covariate
from lattraj.study.geometry import cartesian
from lattraj.study.messages import listing, quoted, suggestion

if TYPE_CHECKING:
    from lattraj.fitting import Fit

Mask = NDArray[np.bool_]


class Cells:
    """Reads the cells' coordinates and covariates, and keeps count of what it finds.

    Squares of ``block`` cells share the coordinates of their middle. The layers should be those that were fitted,
    unless they change with the years.
    """

    def __init__(
        self,
        grid: Layer,
        layers: Mapping[str, Layer],
        fit: "Fit",
        variables: tuple[str, ...],
        block: int = 1,
        *,
        as_fitted: bool = True,
    ) -> None:
        study = fit.study
        if not study.geographic and not grid.crs.is_projected:
            raise InputError(
                f"The study's plots have x_km and y_km, but {grid.path} is in degrees. "
                "Give a raster in the plots' projection with --at (like= in Python)."
            )
        self._axes = ["lon", "lat"] if study.geographic else ["x_km", "y_km"]
        self.grid = grid
        self.study = study
        self._block = block
        layers = _needed(layers, [name for name in variables if name not in self._axes or name in layers])
        designs = [design for term in FittedEta(fit, draws=1, sites=False).terms for design in term.designs]
        self._covariates = {name: Covariate(name, layer, study, designs, as_fitted) for name, layer in layers.items()}
        self._plots = KDTree(cartesian(study.coordinates, study.geographic))
        self._nearest_km = np.inf
        self._mapped = 0
        self._predicted = 0
        self._lacking: Counter[str] = Counter()

    def read(self, window: Window, wanted: Mask, counted: Mask | None = None) -> tuple[Mask, pd.DataFrame]:
        """Which of the wanted cells (row, column) have all that a prediction needs, and a row for each of those."""
        row, col = np.nonzero(wanted)
        columns = self._coordinates(row + window[0][0], col + window[1][0])
        own = np.ones(len(row), dtype=bool) if counted is None else counted[wanted]
        if len(row):
            columns |= {name: each.read(self.grid, window, wanted, own) for name, each in self._covariates.items()}
        table = pd.DataFrame(columns)
        usable = wanted.copy()
        present = np.isfinite(table)
        usable[row, col] = complete = present.all(axis=1).to_numpy()
        table = table[complete].reset_index(drop=True)
        self._mapped += int(own.sum())
        self._predicted += int((own & complete).sum())
        self._lacking.update((~present[own]).sum().to_dict())
        if len(table) and self._nearest_km > self.study.max_distance:
            points = cartesian(table[self._axes].to_numpy(), self.study.geographic)
            self._nearest_km = min(self._nearest_km, self._plots.query(points)[0].min())
        return usable, table

    def _coordinates(self, row: np.ndarray, col: np.ndarray) -> dict[str, np.ndarray]:
        block = self._block
        grid = self.grid
        square, squares = pd.factorize(row // block * grid.width + col // block)
        middle = (each * block + (block - 1) / 2 for each in np.divmod(squares, grid.width))
        row, col = (each.clip(max=size - 1) for each, size in zip(middle, (grid.height, grid.width), strict=True))
        columns = grid.coordinates(*grid.centres(row, col))
        if self.study.geographic and self.study.coordinates[:, 0].max() > 180:
            columns["lon"] = columns["lon"] % 360
        return {name: columns[name][square] for name in self._axes}

    def review(self) -> None:
        """Once every window is read: refuse an empty map, and warn of gaps and of a map that is somewhere else."""
        for covariate in self._covariates.values():
            covariate.review()
        lacking = ", ".join(f"{count:,} lack {name}" for name, count in self._lacking.items() if count)
        summary = f"Of {self._mapped:,} cells with data in {self.grid.path}, {lacking or 'none can be used'}"
        if not self._predicted:
            raise InputError(f"{summary}, so the map would be empty. Check the rasters' extents and projections.")
        if lacking:
            warn(f"{summary}. They are no data in the maps.")
        if self._nearest_km > max(self.study.max_distance, 1):
            warn(
                f"The map lies {self._nearest_km:,.0f} km from the nearest plot. "
                f"Check that {self.grid.path} and the plots' coordinates are in the projections you expect."
            )


def _needed(layers: Mapping[str, Layer], variables: list[str]) -> dict[str, Layer]:
    """The layers that the formulas use."""
    spare = [name for name in layers if name not in variables]
    if absent := [name for name in variables if name not in layers]:
        hint = "".join(f" {quoted(name)} is not used.{suggestion(name, absent)}" for name in spare)
        raise InputError(f"The fit needs a raster for {listing(absent)}: give each with --covariate NAME=FILE.{hint}")
    if spare:
        warn(f"The fit's formulas do not use {listing(spare)}.")
    return {name: layers[name] for name in variables}
