"""One band of a raster file, read at points given in any projection."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pyproj import CRS, Transformer
from pyproj.exceptions import ProjError

from lattraj.errors import InputError

Source = str | os.PathLike[str] | tuple[str | os.PathLike[str], int]
"""A file, or a file and the number of one of its bands, counted from 1."""

Window = tuple[tuple[int, int], tuple[int, int]]
"""The start and stop of the rows, then of the columns."""

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]

LONLAT = CRS.from_epsg(4326)
TILE = 512
GDAL_CACHE_BYTES = 32 * 2**20


def require_rasterio() -> Any:
    """The rasterio module, which comes with the optional extra."""
    try:
        import rasterio
    except ImportError as error:
        raise InputError(
            'Rasters need the optional extra. In the lattraj folder, run: pip install ".[raster]"'
        ) from error
    return rasterio


@contextmanager
def bounded_cache() -> Iterator[None]:
    """Cap GDAL's block cache, which by default grows to a share of the machine's memory."""
    with require_rasterio().Env(GDAL_CACHEMAX=GDAL_CACHE_BYTES):
        yield


def project(x: Floats, y: Floats, source: CRS, target: CRS) -> tuple[Floats, Floats]:
    """Points in another projection, easting or longitude first. Those that it cannot hold are infinite."""
    if source == target:
        return x, y
    try:
        transformer = Transformer.from_crs(source, target, always_xy=True)
    except ProjError as error:
        raise InputError(f"Cannot convert coordinates from {source.name!r} to {target.name!r}: {error}") from error
    east, north = transformer.transform(x, y)
    return np.atleast_1d(east), np.atleast_1d(north)


def tiles(row: Ints, col: Ints) -> Iterator[tuple[Ints, slice, slice]]:
    """Group cells by tile, so that no read is large. Yields their positions and the rows and columns that hold them."""
    if not row.size:
        return
    key = row // TILE * (col.max() // TILE + 1) + col // TILE
    order = np.argsort(key, kind="stable")
    for group in np.split(order, np.flatnonzero(np.diff(key[order])) + 1):
        rows, cols = row[group], col[group]
        yield group, slice(int(rows.min()), int(rows.max()) + 1), slice(int(cols.min()), int(cols.max()) + 1)


class Layer:
    """An open band. Use it as a context manager."""

    def __init__(self, source: Source, *, any_band: bool = False) -> None:
        rasterio = require_rasterio()
        path, band = source if isinstance(source, tuple) else (source, None)
        self.path = Path(path)
        if not self.path.exists():
            raise InputError(f"There is no raster {self.path}.")
        try:
            with warnings.catch_warnings(action="ignore", category=rasterio.errors.NotGeoreferencedWarning):
                self.file = rasterio.open(self.path)
        except rasterio.errors.RasterioError as error:
            raise InputError(f"{self.path} cannot be read as a raster: {error}") from error
        self.band = 1 if band is None else band
        problem = None
        if not 1 <= self.band <= self.file.count or (band is None and self.file.count > 1 and not any_band):
            problem = f"has {self.file.count} band(s). Name one of them: FILE:BAND, or (file, band) in Python"
        elif not self.file.crs or self.file.transform.is_identity:
            problem = (
                "is not georeferenced. Give it a projection, for instance with: rio edit-info FILE --crs EPSG:CODE"
            )
        if problem:
            self.file.close()
            raise InputError(f"{self.path} {problem}.")
        self.crs = CRS.from_wkt(self.file.crs.to_wkt())
        self.height, self.width = self.file.shape
        self._scale, self._offset = self.file.scales[self.band - 1], self.file.offsets[self.band - 1]

    def __enter__(self) -> "Layer":
        return self

    def __exit__(self, *exception: object) -> None:
        self.file.close()

    def centres(self, row: NDArray[Any], col: NDArray[Any]) -> tuple[Floats, Floats]:
        """The x and y of cell centres in the layer's own projection."""
        return _apply(self.file.transform, col + 0.5, row + 0.5)

    def coordinates(self, x: Floats, y: Floats) -> dict[str, Floats]:
        """The coordinate columns of a study for the layer's own x and y: lon, lat and, if projected, x_km, y_km."""
        lon, lat = project(x, y, self.crs, LONLAT)
        columns = {"lon": np.where(lon > 180, lon - 360, lon), "lat": lat}
        if self.crs.is_projected:
            km = self.crs.axis_info[0].unit_conversion_factor / 1000
            columns |= {"x_km": x * km, "y_km": y * km}
        return columns

    def at(self, x: Floats, y: Floats, crs: CRS) -> Floats:
        """The value of the cell that holds each point, with the file's scale and offset. NaN is no data or outside."""
        x, y = project(x, y, crs, self.crs)
        with np.errstate(invalid="ignore"):
            if self.crs.is_geographic:
                west = min(self.file.bounds.left, self.file.bounds.right)
                x = west + (x - west) % 360
            # A point on a cell edge always goes to the later cell, whatever the rounding.
            col, row = np.floor(np.array(_apply(~self.file.transform, x, y)) + 1e-7)
        inside = np.flatnonzero((row >= 0) & (row < self.height) & (col >= 0) & (col < self.width))
        row, col = row[inside].astype(np.int64), col[inside].astype(np.int64)
        values = np.full(len(x), np.nan)
        for group, rows, cols in tiles(row, col):
            block = self.read(((rows.start, rows.stop), (cols.start, cols.stop)))
            values[inside[group]] = block[row[group] - rows.start, col[group] - cols.start]
        return values

    def overview(self) -> Floats:
        """A regular sample of at most 256 x 256 of the layer's cells."""
        row, col = np.meshgrid(*(np.arange(0, n, -(-n // 256)) for n in (self.height, self.width)), indexing="ij")
        return self.at(*self.centres(row.ravel(), col.ravel()), self.crs)

    def read(self, window: Window) -> Floats:
        """(row, column): the values in a window, NaN where there is no data."""
        try:
            block = self.file.read(self.band, masked=True, window=window)
        except require_rasterio().errors.RasterioError as error:
            raise InputError(f"{self.path} is damaged or cut short: {error.__cause__ or error}") from error
        values = block.astype(float).filled(np.nan) * self._scale + self._offset
        return np.where(np.isfinite(values), values, np.nan)


def _apply(affine: Any, u: Any, v: Any) -> tuple[Floats, Floats]:
    return affine.a * u + affine.b * v + affine.c, affine.d * u + affine.e * v + affine.f
