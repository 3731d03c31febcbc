"""A gridded NetCDF variable: where its cells are, and its values at the cells that hold the plots."""

import difflib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from pyproj import CRS
from scipy.spatial import KDTree

from lattraj.errors import InputError
from lattraj.raster.layers import LONLAT, Floats, Ints, project, require_rasterio, tiles

BLOCK_VALUES = 4_000_000
NAMES = {
    "longitude": ("lon", "long", "longitude", "xlong", "nav_lon"),
    "latitude": ("lat", "latitude", "xlat", "nav_lat"),
}
UNITS = {"longitude": ("degrees_east", "degree_east"), "latitude": ("degrees_north", "degree_north")}


@dataclass(frozen=True)
class Series:
    """A variable with the axes (time, row, column), still on disk, and each plot's cell. -1 is outside the grid."""

    path: Path
    data: xr.DataArray
    row: Ints
    col: Ints

    def blocks(self, steps: Ints) -> Iterator[tuple[Ints, Ints, Floats]]:
        """Read some time steps in pieces. Yields positions in `steps`, plots, and the values (step, plot)."""
        for plots, rows, cols in tiles(self.row, self.col):
            length = max(1, BLOCK_VALUES // max((rows.stop - rows.start) * (cols.stop - cols.start), len(plots)))
            for start in range(0, len(steps), length):
                part = np.arange(start, min(start + length, len(steps)))
                block = self.data[steps[part], rows, cols].to_numpy()
                yield part, plots, block[:, self.row[plots] - rows.start, self.col[plots] - cols.start].astype(float)


def open_grid(path: Path) -> xr.Dataset:
    """Open a NetCDF file lazily."""
    if not path.is_file():
        raise InputError(f"There is no file {path}.")
    with path.open("rb") as file:
        engine = "scipy" if file.read(3) == b"CDF" else "h5netcdf"
    try:
        return xr.open_dataset(path, engine=engine, decode_coords="all", decode_timedelta=False, cache=False)
    except (OSError, ValueError, TypeError, IndexError) as error:
        raise InputError(f"{path} cannot be read as NetCDF: {error}") from error


def find_series(files: dict[Path, xr.Dataset], name: str, lon: Floats, lat: Floats) -> list[Series]:
    """The variable in every file that has it."""
    found = [_series(path, file, name, lon, lat) for path, file in files.items() if name in file.data_vars]
    if not found:
        known = sorted({str(variable) for file in files.values() for variable in file.data_vars})
        nearest = "".join(f" Did you mean {near!r}?" for near in difflib.get_close_matches(name, known, n=1, cutoff=0))
        raise InputError(f"No file has a variable {name!r}.{nearest} They have: {', '.join(known) or 'none'}.")
    return found


def _series(path: Path, file: xr.Dataset, name: str, lon: Floats, lat: Floats) -> Series:
    data = file[name]
    times = [dim for dim in data.dims if dim in data.coords and (hasattr(data[dim], "dt") or dim == "year")]
    if len(times) != 1:
        raise InputError(f"{path}: {name} needs one axis of dates, or one called year. Its axes are {data.dims}.")
    east, north = _coordinate(file, data, "longitude"), _coordinate(file, data, "latitude")
    if east is not None and north is not None and east.ndim == north.ndim == 1 and east.dims != north.dims:
        axes = (north.dims[0], east.dims[0])
        centres = np.unwrap(east.to_numpy().astype(float), period=360)
        middle = (centres.min() + centres.max()) / 2
        row, col = _on_axis(north.to_numpy(), lat), _on_axis(centres, (lon - middle + 180) % 360 + middle - 180)
    elif east is not None and north is not None and east.ndim == 2 and set(east.dims) == set(north.dims):
        axes = (east.dims[0], east.dims[1])
        row, col = _on_mesh(east.to_numpy(), north.transpose(*axes).to_numpy(), lon, lat)
    else:
        axes, row, col = _on_projection(path, data, lon, lat)
    others = [dim for dim in data.dims if dim not in (times[0], *axes)]
    if several := [dim for dim in others if data.sizes[dim] > 1]:
        raise InputError(
            f"{path}: {name} also varies along {several[0]!r}. Save a file with one level or member of it."
        )
    outside = (row < 0) | (col < 0)
    data = data.isel(dict.fromkeys(others, 0)).transpose(times[0], *axes)
    return Series(path, data, np.where(outside, -1, row), np.where(outside, -1, col))


def _coordinate(file: xr.Dataset, data: xr.DataArray, kind: str) -> xr.Variable | None:
    for name, variable in file.variables.items():
        standard_name, units = variable.attrs.get("standard_name"), variable.attrs.get("units")
        if standard_name == f"grid_{kind}" or not variable.ndim or not set(variable.dims) < set(data.dims):
            continue
        if str(name).lower() in NAMES[kind] or standard_name == kind or units in UNITS[kind]:
            return variable
    return None


def _on_projection(path: Path, data: xr.DataArray, lon: Floats, lat: Floats) -> tuple[tuple[Any, Any], Ints, Ints]:
    """Find the plots on a grid that has only x, y and a grid mapping."""
    require_rasterio()
    from rioxarray.exceptions import RioXarrayError

    advice = f"{path}: {data.name} needs longitude and latitude, or x and y with a grid_mapping."
    try:
        axes, declared = (data.rio.y_dim, data.rio.x_dim), data.rio.crs
    except RioXarrayError as error:
        raise InputError(advice) from error
    if declared is None or not all(axis in data.coords for axis in axes):
        raise InputError(advice)
    crs = CRS.from_wkt(declared.to_wkt())
    x, y = project(lon, lat, LONLAT, crs)
    in_km = str(data[axes[1]].attrs.get("units")).lower().startswith(("km", "kilomet"))
    unit = 1000 / crs.axis_info[0].unit_conversion_factor if in_km else 1
    return axes, _on_axis(data[axes[0]].to_numpy() * unit, y), _on_axis(data[axes[1]].to_numpy() * unit, x)


def _on_axis(centres: Floats, points: Floats) -> Ints:
    """The nearest centre on one axis, or -1 beyond the end cells. A lone cell has no known width, and holds all."""
    if len(centres) == 1:
        return np.zeros(len(points), dtype=np.int64)
    order = np.argsort(centres)
    ordered = centres[order].astype(float)
    low, high = 1.5 * ordered[0] - 0.5 * ordered[1], 1.5 * ordered[-1] - 0.5 * ordered[-2]
    nearest = order[np.searchsorted((ordered[:-1] + ordered[1:]) / 2, points)]
    return np.where((points >= low) & (points <= high), nearest, -1)


def _on_mesh(east: Floats, north: Floats, lon: Floats, lat: Floats) -> tuple[Ints, Ints]:
    """The nearest centre on a curvilinear grid, or -1 where it is further than half a cell's diagonal, and a margin."""
    centres = _unit_vectors(east, north)
    known = np.flatnonzero(np.isfinite(centres).all(axis=-1))
    distance, nearest = KDTree(centres.reshape(-1, 3)[known]).query(_unit_vectors(lon, lat))
    row, col = np.divmod(known[nearest], east.shape[1])
    here = centres[row, col]
    diagonal = np.hypot(
        np.linalg.norm(here - centres[np.abs(row - 1) % east.shape[0], col], axis=-1),
        np.linalg.norm(here - centres[row, np.abs(col - 1) % east.shape[1]], axis=-1),
    )
    return np.where(distance > 0.55 * diagonal, -1, row), col


def _unit_vectors(lon: Floats, lat: Floats) -> Floats:
    lon, lat = np.radians(lon, dtype=float), np.radians(lat, dtype=float)
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)
