"""The two GeoTIFFs of a prediction, written a chunk at a time."""

import zlib
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lattraj.errors import InputError
from lattraj.raster.layers import Layer, Window, require_rasterio
from lattraj.study.writing import atomic_path

Chunk = tuple[Window, NDArray[np.float32]]
"""A window and its probabilities (state, row, column), NaN where there is no data."""


def write_maps(
    paths: tuple[Path, Path], grid: Layer, chunks: Iterable[Chunk], *, states: Sequence[str], year: int, side: int
) -> None:
    """Write the probabilities, a band for each state, and the most likely state, numbered from 1 with 0 for no data."""
    rasterio = require_rasterio()
    profile = {key: grid.file.profile[key] for key in ("width", "height", "transform")} | {"crs": grid.crs.to_wkt()}
    profile |= {"driver": "GTiff", "tiled": True, "blockxsize": side, "blockysize": side}
    profile |= {"compress": "deflate", "bigtiff": "if_safer"}
    try:
        with atomic_path(paths[0]) as first, atomic_path(paths[1]) as second:
            checksums = {}
            with (
                rasterio.open(first, "w", count=len(states), dtype="float32", nodata=np.nan, **profile) as bands,
                rasterio.open(second, "w", count=1, dtype="uint8", nodata=0, **profile) as classes,
            ):
                _describe(bands, classes, states, year)
                for window, block in chunks:
                    likeliest = np.where(np.isnan(block[:1]), 0, block.argmax(axis=0) + 1).astype(np.uint8)
                    bands.write(block, window=window)
                    classes.write(likeliest, window=window)
                    checksums[window] = (_checksum(block), _checksum(likeliest))
            _verify((first, second), checksums)
    except rasterio.errors.RasterioError as error:
        raise InputError(f"{paths[0]} cannot be written. Is the disk full, or the folder read-only? {error}") from error


def _describe(bands: Any, classes: Any, states: Sequence[str], year: int) -> None:
    from lattraj.report import state_colors

    bands.descriptions = tuple(states)
    bands.update_tags(year=year)
    classes.descriptions = ("Most likely state",)
    classes.update_tags(year=year, **{f"state_{code}": state for code, state in enumerate(states, 1)})
    colors = {code: (*bytes.fromhex(color[1:]), 255) for code, color in enumerate(state_colors(states).values(), 1)}
    classes.write_colormap(1, {0: (0, 0, 0, 0)} | colors)


def _verify(paths: Sequence[Path], checksums: Mapping[Window, tuple[int, int]]) -> None:
    """Read the files back, because GDAL does not raise an error for a write that fails as the file is closed."""
    for position, path in enumerate(paths):
        with require_rasterio().open(path) as file:
            if any(_checksum(file.read(window=window)) != sums[position] for window, sums in checksums.items()):
                raise require_rasterio().errors.RasterioIOError("The file differs from what was written.")


def _checksum(block: NDArray[Any]) -> int:
    return zlib.crc32(block.tobytes())
