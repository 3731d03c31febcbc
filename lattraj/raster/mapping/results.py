"""The files of one result, which replace those of an earlier one together."""

import json
import os
import secrets
import shutil
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from lattraj.errors import InputError
from lattraj.protection import check_replaceable
from lattraj.raster.base import require_rasterio
from lattraj.raster.layers import Layer
from lattraj.study.partials import remove_partials

_SIDECARS = ("", ".aux.xml", ".aux", ".ovr", ".ovr.aux.xml", ".msk", ".msk.ovr", ".vat.dbf", ".vat.cpg")
"""What GDAL and a GIS keep beside a file, and would apply to a new file of its name."""

_COMPANIONS = {
    "_change": ("Probability of change", "_areas.csv", ".png"),
    "_simulated": ("Simulation 1",),
    "_cleaned": ("Cleaned", "_cleaned.csv"),
    "_score": ("Outcome", "_score.csv", "_score.png"),
}
"""The maps that only some forecasts have: how the first band's name begins, and the files that come with the map."""


def companions(out: Path) -> list[Path]:
    """The further files of an earlier forecast of this name, and its scores. A user's own files are not among them."""
    found: list[Path] = []
    for end, (band, *others) in _COMPANIONS.items():
        remove_partials([path := out.with_stem(out.stem + end)])
        with suppress(InputError), Layer(path, any_band=True) as layer:
            if (layer.file.descriptions[0] or "").startswith(band):
                found += [*(out.with_name(out.stem + other) for other in others), path]
    return found


def notes_of(forecast: Path) -> list[str]:
    """What a forecast says of its amounts, zones and demand."""
    with Layer(forecast, any_band=True, quiet=True) as layer:
        return json.loads(layer.file.tags().get("notes", "[]"))


@contextmanager
def replacing(paths: Sequence[Path], inputs: Iterable[Layer], overwrite: bool) -> Iterator[Path]:
    """Yield a folder to write in. If all goes well, the ``paths`` are removed and its files put beside them.

    The first path goes first and comes last, so it stands only beside a whole result.
    """
    main = paths[0]
    sources = [tile.path for layer in inputs for tile in layer.tiles]
    for path in filter(Path.exists, paths):
        if path.is_dir() or any(map(path.samefile, sources)):
            raise InputError(f"{path} is a folder or one of the input rasters. Choose another name for the map.")
        check_replaceable(path)
        if not overwrite:
            raise InputError(f"{path} already exists. Choose another name, or replace it with --overwrite.")
    folder = main.with_name(f".{main.stem}.{secrets.token_hex(4)}.partial{main.suffix}")
    try:
        remove_partials(paths)
        folder.mkdir(parents=True)
        yield folder
        for old in (Path(f"{path}{end}") for path in paths for end in _SIDECARS):
            old.unlink(missing_ok=True)
        for new in sorted(folder.iterdir(), key=lambda path: path.name == main.name):
            with new.open("rb+") as written:
                os.fsync(written.fileno())
            new.replace(main.with_name(new.name))
    except (OSError, require_rasterio().errors.RasterioError) as error:
        raise InputError(f"{main} cannot be written. Is the disk full, or the folder read-only? {error}") from error
    finally:
        shutil.rmtree(folder, ignore_errors=True)
