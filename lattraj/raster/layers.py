"""One band of a raster file, read at points given in any projection."""

import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pyproj import CRS, Transformer
from pyproj.exceptions import ProjError

from lattraj.errors import InputError, LattrajWarning
from lattraj.raster.background import find_background, suspect
from lattraj.raster.formats import obstacle
from lattraj.study.messages import listing, quoted

Source = str | os.PathLike[str] | tuple[str | os.PathLike[str], int | str] | tuple[str | os.PathLike[str], str, int]
"""A file; with the number (from 1) or name of a band, or the name of a variable; or with a variable and its band."""

Window = tuple[tuple[int, int], tuple[int, int]]
"""The start and stop of the rows, then of the columns."""

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]

LONLAT = CRS.from_epsg(4326)
TILE = 512
NEEDS_EXTRA = 'Rasters and grids need the optional extra. In the lattraj folder, run: pip install ".[raster]"'
GDAL_CACHE_BYTES = 32 * 2**20
LARGEST = 1e30
"""Past this a value is a no-data marker, even where rounding keeps it from matching the declared one."""


def require_rasterio() -> Any:
    """The rasterio module, which comes with the optional extra."""
    try:
        import rasterio
    except ImportError as error:
        raise InputError(NEEDS_EXTRA) from error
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
    x, y = np.atleast_1d(x, y)
    # pyproj tries an array of one value as a scalar, of which older versions of NumPy warn.
    east, north = transformer.transform(x.item(), y.item()) if x.size == 1 else transformer.transform(x, y)
    return np.reshape(east, x.shape), np.reshape(north, x.shape)


def tiles(row: Ints, col: Ints) -> Iterator[tuple[Ints, slice, slice]]:
    """Group cells by tile, so that no read is large. Yields their positions and the rows and columns that hold them."""
    if not row.size:
        return
    key = row // TILE * (col.max() // TILE + 1) + col // TILE
    order = np.argsort(key, kind="stable")
    for group in np.split(order, np.flatnonzero(np.diff(key[order])) + 1):
        rows, cols = row[group], col[group]
        yield group, slice(int(rows.min()), int(rows.max()) + 1), slice(int(cols.min()), int(cols.max()) + 1)


def warn(message: str) -> None:
    """Warn from the caller's line."""
    warnings.warn(message, LattrajWarning, stacklevel=2, skip_file_prefixes=(str(Path(__file__).parents[1]),))


class Layer:
    """An open band. Use it as a context manager.

    It warns once when it gives out values of an undeclared background, unless ``quiet``.
    """

    def __init__(self, source: Source, *, any_band: bool = False, quiet: bool = False) -> None:
        path, *choice = source if isinstance(source, tuple) else (source,)
        self.path, self._quiet = Path(path), quiet
        if not self.path.exists():
            raise InputError(f"There is no raster {self.path}.")
        self.file = self._open(self.path)
        try:
            self.band = self._choose(choice, any_band)
            self.crs = self._projection()
        except InputError:
            self.file.close()
            raise
        self.height, self.width = self.file.shape
        self._scale, self._offset = self.file.scales[self.band - 1], self.file.offsets[self.band - 1]

    def _open(self, name: Path | str) -> Any:
        rasterio = require_rasterio()
        try:
            with warnings.catch_warnings(action="ignore", category=rasterio.errors.NotGeoreferencedWarning):
                return rasterio.open(name)
        except rasterio.errors.RasterioError as error:
            raise InputError(obstacle(self.path) or f"{self.path} cannot be read as a raster: {error}") from error

    def _choose(self, choice: list[Any], any_band: bool) -> int:
        """Open the chosen variable, where the file has several, and give the number of the band."""
        if not self.file.count:
            listed = (text for key, text in self.file.tags(ns="SUBDATASETS").items() if key.endswith("_NAME"))
            variables = {text.rpartition(":")[2].lstrip("/"): text for text in listed}
            if not choice or choice[0] not in variables:
                raise InputError(
                    f"{self.path} holds the variables {listing(variables, most=30)}. "
                    "Name one of them: FILE:VARIABLE, or (file, variable) in Python."
                )
            self.file.close()
            self.file, choice = self._open(variables[choice[0]]), choice[1:]
        elif choice and choice[0] == self.file.tags(1).get("NETCDF_VARNAME"):
            choice = choice[1:]
        names = self.file.descriptions
        if choice and isinstance(choice[0], str):
            if names.count(choice[0]) != 1:
                known = [name for name in (*names, self.file.tags(1).get("NETCDF_VARNAME")) if name]
                mend = f"It has {listing(known, most=30)}" if known else "Give the number of a band"
                raise InputError(f"{self.path} has no single band or variable {quoted(choice[0])}. {mend}.")
            return names.index(choice[0]) + 1
        bands = self.file.count - (self._alpha_band() is not None)
        if (choice and not 1 <= choice[0] <= self.file.count) or (not choice and bands > 1 and not any_band):
            form = "FILE:VARIABLE:BAND, or (file, variable, band)"
            form = form if self.file.driver == "netCDF" else "FILE:BAND, or (file, band)"
            raise InputError(f"{self.path} has {self.file.count} band(s). Name one of them: {form} in Python.")
        return choice[0] if choice else 1

    def _projection(self) -> CRS:
        if not self.file.transform.is_identity:
            if self.file.crs:
                return CRS.from_wkt(self.file.crs.to_wkt())
            # NetCDF needs no grid mapping where the axes are longitude and latitude.
            units = " ".join(text.lower() for key, text in self.file.tags().items() if key.endswith("#units"))
            if re.search("degrees?_?e", units) and re.search("degrees?_?n", units):
                return LONLAT
        raise InputError(
            f"{self.path} is not georeferenced. "
            "Give it a projection, for instance with: rio edit-info FILE --crs EPSG:CODE."
        )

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
        stored = np.full(len(x), np.nan)
        for group, rows, cols in tiles(row, col):
            block = self._stored(window=((rows.start, rows.stop), (cols.start, cols.stop)))
            stored[inside[group]] = block[row[group] - rows.start, col[group] - cols.start]
        return self._values(stored)

    def overview(self) -> Floats:
        """A regular sample of at most 256 x 256 of the layer's cells."""
        row, col = np.meshgrid(*(np.arange(0, n, -(-n // 256)) for n in (self.height, self.width)), indexing="ij")
        return self.at(*self.centres(row.ravel(), col.ravel()), self.crs)

    def read(self, window: Window) -> Floats:
        """(row, column): the values in a window, NaN where there is no data."""
        return self._values(self._stored(window=window))

    def read_band(self, band: int, window: Window) -> NDArray[Any]:
        """(row, column): any band of the file, as it is stored."""
        return self._read(band, window=window)

    @cached_property
    def background(self) -> float | None:
        """The stored value that seems to fill the raster outside its mapped area, though it is not declared."""
        return find_background(self._stored(out_shape=self._sample_shape))

    @property
    def _sample_shape(self) -> tuple[int, int]:
        return min(self.height, 256), min(self.width, 256)

    def _values(self, stored: Floats) -> Floats:
        if not self._quiet and suspect(stored) and (hits := stored == self.background).any():
            self._quiet = True
            warn(
                f"{hits.sum() / np.isfinite(stored).sum():.0%} of the cells read from {self.path} are exactly "
                f"{self.background:.0f}, which looks like the background outside the mapped area. If so, declare it as "
                f"no data: rio edit-info FILE --nodata {self.background:.0f}"
            )
        return stored * self._scale + self._offset

    def _stored(self, **part: Any) -> Floats:
        """Unscaled values, with NaN for the no-data value, the mask and transparency. GDAL applies only one of them."""
        flags = [flag.name for flag in self.file.mask_flag_enums[self.band - 1]]
        block = self._read(self.band, masked="alpha" not in flags, **part)
        values = np.ma.filled(block.astype(float), np.nan)
        absent = ~(np.abs(values) < LARGEST)
        if (nodata := self.file.nodatavals[self.band - 1]) is not None and abs(nodata) < LARGEST:
            absent |= values == (block.dtype.type(nodata) if block.dtype.kind == "f" else nodata)
        if self._transparency:
            absent |= self._read(self._transparency, **part) == 0
        return np.where(absent, np.nan, values)

    def _read(self, band: int, **options: Any) -> Any:
        rasterio = require_rasterio()
        try:
            with warnings.catch_warnings(action="ignore", category=rasterio.errors.NodataShadowWarning):
                return self.file.read(band, **options)
        except rasterio.errors.RasterioError as error:
            if "Numeric conversion" in str(error.__cause__) and self.file.dtypes[0] == "uint8":
                return self._read_unsigned(band, options.get("window"), options.get("out_shape"))
            raise InputError(f"{self.path} is damaged or cut short: {error.__cause__ or error}") from error

    def _read_unsigned(self, band: int, window: Window | None, shape: tuple[int, int] | None) -> NDArray[np.uint8]:
        """GDAL fails on the codes above 127 of a NetCDF 4 variable of bytes that is marked _Unsigned."""
        import h5py

        window = window or ((0, self.height), (0, self.width))
        rows, cols = (np.arange(*span) for span in window)
        if shape:
            rows, cols = (np.arange(n) * len(every) // n for every, n in zip((rows, cols), shape, strict=True))
        with h5py.File(self.path) as file:
            data = file[self.file.tags(band)["NETCDF_VARNAME"]]
            north = data.dims[data.ndim - 2][0]
            flipped = (north[-1] > north[0]) != (self.file.transform.e > 0)
            step = np.unravel_index(band - 1, data.shape[:-2])
            block = data[*step, self.height - 1 - rows[::-1] if flipped else rows, slice(*window[1])]
        return block[:: -1 if flipped else 1, cols - cols[0]].view(np.uint8)

    def _alpha_band(self) -> int | None:
        return self.file.count if self.file.count > 1 and self.file.colorinterp[-1].name == "alpha" else None

    @cached_property
    def _transparency(self) -> int | None:
        """The band in which 0 hides a cell.

        GDAL labels any four bands of bytes red, green, blue and alpha, so there the values must bear the label out.
        """
        alpha = self._alpha_band()
        if alpha == self.band:
            return None
        if alpha == 4 and self.file.dtypes[0] == "uint8":
            opacity, own = (self._read(band, out_shape=self._sample_shape) for band in (alpha, self.band))
            shown = own[opacity == 255]
            if np.isin(opacity, (0, 255)).mean() < 0.99 or np.isin(shown, (0, 255)).all():
                return None
        return alpha


def _apply(affine: Any, u: Any, v: Any) -> tuple[Floats, Floats]:
    return affine.a * u + affine.b * v + affine.c, affine.d * u + affine.e * v + affine.f
