"""A study of plots and subplots, cut from class rasters and covariate rasters."""

import os
from collections.abc import Collection, Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from lattraj.errors import InputError
from lattraj.raster.background import suspect
from lattraj.raster.base import TILE, Floats, Ints, warn
from lattraj.raster.cell_sample import sample_cells
from lattraj.raster.classes import Legend, UnknownCodesError, count_around, state_codes
from lattraj.raster.counting import count_maps
from lattraj.raster.dated import Dated, DatedSource
from lattraj.raster.layers import Layer, Source, bounded_cache
from lattraj.raster.legends import reconcile, review_changes, review_no_data
from lattraj.raster.mapping.areas import cell_km, plot_hectares
from lattraj.raster.mapping.geotiff import windows
from lattraj.raster.regions import Regions
from lattraj.raster.series import Series
from lattraj.raster.windows import RADIUS
from lattraj.study import Study, limits
from lattraj.study.core import study_from_tables
from lattraj.study.exporting import check_folder, write_folder
from lattraj.study.map_counts import MapCounts
from lattraj.study.messages import Notes, listing
from lattraj.study.partials import remove_partials

TARGET_CHANGES = 2_000
FEWEST_PLOTS, MOST_PLOTS, MOST_OBSERVATIONS = 200, 500, 200_000
"""The bounds of a default cut, which keep its fit to minutes and its plot effect exact."""
MAX_SAMPLES = 20_000_000
RESERVED = {"plot", "subplot", "year", "state", "row", "col", "q", "r", "lon", "lat", "x_km", "y_km"}


def cut_study(
    classes: Mapping[int, Source],
    *,
    covariates: Mapping[str, DatedSource] | None = None,
    labels: Mapping[int, str] | None = None,
    ignore: Collection[int] = (),
    size: int = 6,
    spacing: int | None = None,
    coverage: float = 0.5,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    sample: Literal["blocks", "cells"] = "blocks",
    regions: Source | None = None,
) -> Study:
    """Cut a study from a series of class maps, and count every transition on the whole of them.

    The earliest map sets the grid. Every other raster may have its own, and is read at the cells' centres.

    Parameters
    ----------
    classes
        The class raster of each year: a file, (file, band), (file, variable) for NetCDF, or a list of tiles.
    covariates
        A raster for each covariate, by name. Blocks also get its mean, as ``mean_NAME``. With cells, it may be a
        mapping from years to rasters, and an interval takes the latest by its start.
    labels
        The state of each class code, in the order of the states. Codes may share a state. Default: the codes.
    ignore
        Class codes that mean no data, beside the one that each file declares.
    size
        The side of a plot in cells. 1 gives plots without subplots.
    spacing
        Cells from the start of one plot to the start of the next. Default: 200 to 500 plots, more where change is rare.
    coverage
        The least share of a plot's observations that must be present for it to be kept.
    out, overwrite
        A folder to write the study to, and whether to replace a study that is already there.
    sample
        "blocks" are square plots whose cells are the subplots. "cells" draws single cells, many of them changed, with
        the map around each: the better choice for forecast maps. It takes no ``size``, ``spacing`` or ``coverage``.
    regions
        A raster of codes, or a file of polygons or (file, field), by which to count. Plots get the column ``region``.

    Returns
    -------
    Study
        It remembers the class codes, the hectares that each plot stands for, and the states around each subplot.

    Notes
    -----
    Scale and offset are applied. A cell has no data if it holds the no-data value or one beyond ±1e30, or if a mask or
    alpha band hides it. The last of four byte bands counts as alpha only where it holds 0 and 255 and the band that is
    read holds other values, so a stack of four yearly maps is read whole. A labelled code is a class even if it is the
    no-data value. Tiles must agree where they overlap, and a warning names a tile of an Earth Engine export that is
    left out. Names of codes, where files have them, come from GDAL's categories, an attribute table or CF's
    ``flag_meanings``.

    Plots start at the top left. The default spacing passes 200 plots only while there are under 200,000 observations. A
    cell with no class in one year is a missing observation. One with none in any year, or that lacks a covariate, is a
    hole in its plot. Plots get ``lon`` and ``lat``, and ``x_km`` and ``y_km`` too on a projected grid.

    ``hectares`` shares the mapped area, measured on the ellipsoid, among the plots by the area of their own cells. Past
    about 4 million cells, that area comes from a regular sample. ``[cut]`` in study.toml keeps ``labels``, ``ignore``,
    ``cell_km`` and the ``radius`` of the surroundings. surroundings.csv counts cells as ``neighbours_STATE`` and
    ``surroundings_STATE``, and ``[recode]`` merges those with the states.

    Examples
    --------
    >>> from lattraj.raster import cut_study
    >>> cut_study({1985: "1985.tif", 1991: "1991.tif"}, labels={1: "Forest", 2: "Built"})  # doctest: +SKIP
    """
    covariates = covariates or {}
    _check_options(classes, covariates, labels or {}, ignore, size, spacing, coverage)
    if sample not in ("blocks", "cells"):
        raise InputError(f"The sample is 'blocks' or 'cells', not {sample!r}.")
    if sample == "cells" and (len(classes) < 2 or (size, spacing, coverage) != (6, None, 0.5)):
        raise InputError("--sample cells needs two maps or more, and takes no --size, --spacing or --coverage.")
    if regions is not None and "region" in map(str.lower, covariates):
        raise InputError("With --regions, no covariate can be called region. Rename it.")
    if out is not None:
        check_folder(Path(out), overwrite)
    with bounded_cache(), ExitStack() as stack:
        maps = {int(year): stack.enter_context(Layer(classes[year], quiet=True)) for year in sorted(classes)}
        dated = {name: Dated(stack, name, source) for name, source in covariates.items()}
        grid = next(iter(maps.values()))
        parts = None if regions is None else Regions(stack, regions, grid)
        reconcile(list(maps.values()), labels or {})
        if sample == "cells":
            tables, settings = _cut_cells(stack, maps, dated, labels, ignore, parts)
        else:
            tables, settings = _cut_blocks(stack, maps, dated, labels, ignore, parts, size, spacing, coverage)
    study = study_from_tables(tables, Notes(), **settings)
    if out is not None:
        remove_partials(write_folder(out, tables, settings, overwrite=overwrite).iterdir())
    return study


def _cut_cells(
    stack: ExitStack,
    maps: dict[int, Layer],
    covariates: dict[str, Dated],
    labels: Mapping[int, str] | None,
    ignore: Collection[int],
    regions: Regions | None,
) -> tuple[dict[str, Any], dict[str, Any]]:
    layers = list(maps.values())
    grid = layers[0]
    if "hectares" in map(str.lower, covariates):
        raise InputError("With --sample cells, no covariate can be called hectares. Rename it.")
    codes = np.stack([_class_codes(layer.at(*grid.sample_points(), grid.crs), layer, ignore) for layer in layers], -1)
    _review_background(codes[:, None], labels or {}, layers)
    _states(codes, np.isfinite(codes), labels, ignore, layers)
    legend = _legend(labels or _named_by_codes(layers, ignore), ignore)

    series = Series(stack, maps, grid, legend)
    table = count_maps(series, regions)
    counts = MapCounts(table if regions else table.assign(region=""), legend.states)
    tables, design_effect = sample_cells(series, covariates, regions, counts)
    settings = _settings(legend, grid, "hectares")
    settings["cut"]["design_effect"] = design_effect
    if varied := [name for name in covariates if tables["plots"][name].nunique() > 1]:
        settings["initial"] = " + ".join(varied)
    return tables | {"map_counts": table}, settings


def _cut_blocks(
    stack: ExitStack,
    dated_maps: dict[int, Layer],
    covariates: dict[str, Dated],
    labels: Mapping[int, str] | None,
    ignore: Collection[int],
    regions: Regions | None,
    size: int,
    spacing: int | None,
    coverage: float,
) -> tuple[dict[str, Any], dict[str, Any]]:
    if changing := [name for name, rasters in covariates.items() if rasters.changes]:
        raise InputError(f"A covariate with a raster for each year, as {listing(changing)} has, needs --sample cells.")
    years = np.array(list(dated_maps))
    maps = list(dated_maps.values())
    layers = {name: rasters.of(years[0]) for name, rasters in covariates.items()}
    grid = maps[0]
    top, left = _corners(maps, size, spacing, labels or {}, ignore, len(layers))
    row, col = np.divmod(np.arange(size**2), size)
    row = top[:, None] + row
    col = left[:, None] + col
    x, y = grid.centres(row.ravel(), col.ravel())

    def read(layer: Layer) -> Floats:
        return layer.at(x, y, grid.crs).reshape(len(top), size**2)

    codes = np.stack([_class_codes(read(layer), layer, ignore) for layer in maps], axis=-1)
    values = {name: _covariate(read(layer), layer) for name, layer in layers.items()}
    seen = _usable(codes, values, coverage)
    kept = seen.any(axis=(1, 2))
    exists = seen[kept].any(axis=2)
    _review_background(np.where(seen, codes, np.nan)[kept], labels or {}, maps)
    states, in_plots = _states(codes, seen, labels, ignore, maps)

    middle = (size - 1) / 2
    plots = pd.DataFrame(grid.coordinates(*grid.centres(top[kept] + middle, left[kept] + middle))).round(7)
    plots.insert(0, "plot", [f"B{number:0{len(str(len(plots)))}d}" for number in range(1, len(plots) + 1)])
    if "hectares" in map(str.lower, covariates):
        warn("A covariate is called hectares, so the plots do not get their areas in that column. Rename it.")
    elif grid.crs.axis_info[0].unit_name.lower() != "unknown":
        plots["hectares"] = plot_hectares(maps, layers.values(), ignore, row[kept], col[kept], exists)
    if regions:
        cells = zip((top[kept] + size // 2).tolist(), (left[kept] + size // 2).tolist(), strict=True)
        plots["region"] = [regions.names[regions.read(((r, r + 1), (c, c + 1))).item()] for r, c in cells]

    legend = _legend(in_plots, ignore)
    tables = _tables(plots, size, years, states, seen[kept], {name: value[kept] for name, value in values.items()})
    around = count_around(maps, top[kept], left[kept], size, legend.labels, legend.states)
    sites = tables.get("subplots", plots).filter(["plot", "subplot"]).merge(pd.DataFrame({"year": years}), how="cross")
    tables["surroundings"] = sites.assign(**{name: counts[exists].ravel() for name, counts in around.items()})
    if "hectares" in plots and len(maps) > 1:
        try:
            series = Series(stack, dated_maps, grid, legend)
        except UnknownCodesError:
            series = Series(stack, dated_maps, grid, _without_other_codes(legend, maps))
        tables["map_counts"] = count_maps(series, regions)
    return tables, _settings(legend, grid, "hectares" if "hectares" in plots else "")


def _legend(labels: Mapping[int, str], ignore: Collection[int]) -> Legend:
    return Legend(tuple(dict.fromkeys(labels.values())), labels, ignore)


def _settings(legend: Legend, grid: Layer, area: str) -> dict[str, Any]:
    cut = {
        "labels": {str(code): name for code, name in legend.labels.items()},
        "ignore": sorted(map(int, legend.ignore)),
        "radius": RADIUS,
        "cell_km": round(cell_km(grid), 7),
    }
    return {"states": list(legend.states), "area": area, "cut": cut}


def _all_codes(maps: list[Layer]) -> set[float]:
    found: set[float] = set()
    for layer in maps:
        for window in windows(layer, TILE):
            values = pd.unique(layer.read(window).ravel())
            found.update(values[np.isfinite(values)].tolist())
    return found


def _named_by_codes(maps: list[Layer], ignore: Collection[int]) -> dict[int, str]:
    return {int(code): str(int(code)) for code in sorted(_all_codes(maps) - set(ignore))}


def _without_other_codes(legend: Legend, maps: list[Layer]) -> Legend:
    """Blocks may miss a rare code, which then has no state."""
    others = sorted(_all_codes(maps) - {*legend.labels, *legend.ignore})
    codes = listing((f"{code:g}" for code in others), quote=False)
    warn(f"No plot has the class code {codes}, so the maps' counts take it for no data. To count it, use --label.")
    return replace(legend, ignore=[*legend.ignore, *others])  # type: ignore[list-item]


def _corners(
    maps: list[Layer], size: int, spacing: int | None, labels: Mapping[int, str], ignore: Collection[int], others: int
) -> tuple[Ints, Ints]:
    """The top row and left column of every candidate plot, in reading order."""
    grid = maps[0]
    layers = len(maps) + others
    if size > min(grid.height, grid.width):
        raise InputError(f"{grid.path} has {grid.height} x {grid.width} cells, too few for plots of size {size}.")
    if spacing is None:
        sample = _class_codes(grid.at(*grid.sample_points(), grid.crs), grid, ignore)
        mapped = np.isfinite(sample).mean() * grid.height * grid.width
        most = max(FEWEST_PLOTS, min(MOST_PLOTS, MOST_OBSERVATIONS / size**2 / len(maps)))
        wanted = TARGET_CHANGES / max(_changes_a_cell(maps, labels, ignore) * size**2, 1e-9)
        plots = np.clip(wanted if len(maps) > 1 else 0, FEWEST_PLOTS, most)
        spacing = max(size, round((mapped / plots) ** 0.5))
    rows, cols = (np.arange(0, cells - size + 1, spacing) for cells in (grid.height, grid.width))
    samples = len(rows) * len(cols) * size**2 * layers
    if samples > MAX_SAMPLES:
        raise InputError(
            f"A spacing of {spacing} gives {len(rows) * len(cols):,} plots and {samples:,} values to read; "
            f"the limit is {MAX_SAMPLES:,} values. Choose a wider spacing or a smaller size."
        )
    return np.repeat(rows, len(cols)), np.tile(cols, len(rows))


def _changes_a_cell(maps: list[Layer], labels: Mapping[int, str], ignore: Collection[int]) -> float:
    """The mean number of changes of state in a mapped cell, from a regular sample.

    It sets only the number of plots. Where they lie has nothing to do with change, so rates stay unbiased.
    """
    grid = maps[0]
    codes = np.stack([layer.at(*grid.sample_points(), grid.crs) for layer in maps])
    codes[np.isin(codes, list(ignore))] = np.nan
    if labels:
        state = state_codes(codes, labels, list(dict.fromkeys(labels.values())))
        codes = np.where(state < 0, np.nan, state)
    return float((np.abs(np.diff(codes, axis=0)) > 0).sum() / max(np.isfinite(codes[0]).sum(), 1))


def _class_codes(values: Floats, layer: Layer, ignore: Collection[int]) -> Floats:
    values[np.isin(values, list(ignore))] = np.nan
    present = _present(values, layer)
    if (fractions := present[present % 1 != 0]).size:
        raise InputError(
            f"{layer.path} holds values such as {fractions[0]:g}, and class codes are whole numbers. "
            "If it was resampled, do that again by nearest neighbour."
        )
    return values


def _covariate(values: Floats, layer: Layer) -> Floats:
    """The values, with float32 ones as the decimals that they stand for: 2.43, not 2.430000066757202."""
    present = _present(values, layer)
    if layer.file.dtypes[layer.tiles[0].band - 1] == "float32" and (present.astype(np.float32) == present).all():
        values[np.isfinite(values)] = present.astype(np.float32).astype(str).astype(float)
    return values


def _present(values: Floats, layer: Layer) -> Floats:
    present = values[np.isfinite(values)]
    if not present.size:
        raise InputError(
            f"{layer.path} has no data at any plot. Check that it covers the earliest class map, "
            "and that its projection and no-data value are right."
        )
    return present


def _usable(codes: Floats, values: Mapping[str, Floats], coverage: float) -> NDArray[np.bool_]:
    """(plot, subplot, year): the observations that have a class and every covariate, in plots with enough of them."""
    seen = np.isfinite(codes)
    wanted = seen.any(axis=2) & (seen.mean(axis=(1, 2)) >= coverage)[:, None]
    for name, value in values.items():
        seen &= np.isfinite(value)[:, :, None]
        if lost := np.count_nonzero(wanted & np.isnan(value)):
            warn(f"{lost:,} of {wanted.sum():,} mapped cells in the plots have no {name} and are left out.")
    share = seen.mean(axis=(1, 2))
    if share.max() < coverage:
        raise InputError(
            f"No plot has {coverage:.0%} of its observations; the best has {share.max():.0%}. "
            "Lower the coverage, the size or the spacing."
        )
    return seen & (share >= coverage)[:, None, None]


def _review_background(codes: Floats, labels: Mapping[int, str], maps: list[Layer]) -> None:
    """Warn of an unlabelled code that a map's outline or the codes (plot, subplot, year) show to be background."""
    seen = np.isfinite(codes)
    found, counts = np.unique(codes[seen], return_counts=True)
    if labels or len(found) > limits.DESIGN_COLUMNS:  # A code without a label is then an error.
        return
    for code, share in zip(found, counts / seen.sum(), strict=True):
        here = codes == code
        other = seen & (codes != code)
        fixed = len(maps) > 1 and not (here.any(axis=2) & other.any(axis=2)).any()
        if fixed and share >= 0.05 and not other.any(axis=(1, 2)).all() and len(found) > 1:
            evidence = "never changes and fills whole plots"
        elif suspect(code[None]) and any(tile.background == code for layer in maps for tile in layer.tiles):
            evidence = "lies in solid areas along the edge of the map"
        else:
            continue
        warn(
            f"The class code {code:.0f} {evidence}, and makes up {share:.0%} of the observations. If it is the "
            f"background outside the mapped area, leave it out with --ignore {code:.0f} (ignore= in Python). "
            "If it is a class, name the classes with --label."
        )


def _states(
    codes: Floats, seen: NDArray[np.bool_], labels: Mapping[int, str] | None, ignore: Collection[int], maps: list[Layer]
) -> tuple[NDArray[Any], Mapping[int, str]]:
    """The state of each usable observation, and that of each code."""
    found, position = np.unique(codes[seen], return_inverse=True)
    by_map = codes.reshape(-1, len(maps)).T
    if not labels and len(found) > 1:
        review_no_data(maps, by_map, ignore)
    labels = labels or {int(code): str(int(code)) for code in found}
    if unknown := [int(code) for code in found if code not in labels]:
        where = maps[np.argmax((np.isin(codes, unknown) & seen).any(axis=(0, 1)))].path
        listed = listing(unknown, most=20, quote=False)
        raise InputError(
            f"Class codes without a label, first met in {where}: {listed}. Label them, or ignore them as no data."
        )
    if len(order := list(dict.fromkeys(labels.values()))) < 2:
        value = maps[0].tiles[0].nodata
        hidden = (
            f" Or if its no-data value, {value:.0f}, is a class, name both: --label {value:.0f}=STATE --label "
            f"{found[0]:.0f}=OTHER."
            if value is not None and value % 1 == 0
            else ""
        )
        raise InputError(
            f"The plots of {maps[0].path} have one state, {listing(order)}, and a study needs two. Label the classes "
            f"apart, or catch more of them with a smaller --spacing.{hidden}"
        )
    if len(order) <= limits.STATES:
        states = state_codes(by_map, labels, order)
        review_changes(maps, np.where(states < 0, np.nan, states), dict(enumerate(order)))
    return np.array([labels[int(code)] for code in found], dtype=object)[position], labels


def _tables(
    plots: pd.DataFrame,
    size: int,
    years: Ints,
    states: NDArray[Any],
    seen: NDArray[np.bool_],
    values: dict[str, Floats],
) -> dict[str, Any]:
    """The study's tables. A cell that is never seen is a hole in its plot."""
    names = plots["plot"].to_numpy()
    plot, cell, visit = np.nonzero(seen)
    observations = pd.DataFrame({"plot": names[plot], "year": years[visit], "state": states})
    exists = seen.any(axis=2)
    columns = {name: _whole_if_possible(value[exists]) for name, value in values.items()}
    if size == 1:
        return {"observations": observations, "plots": plots.assign(**columns)}
    observations.insert(1, "subplot", (cell + 1).astype(str))
    plot, cell = np.nonzero(exists)
    layout = {"plot": names[plot], "subplot": (cell + 1).astype(str), "row": cell // size, "col": cell % size}
    means = {f"mean_{name}": value.mean(axis=1, where=exists) for name, value in values.items()}
    return {"observations": observations, "plots": plots.assign(**means), "subplots": pd.DataFrame(layout | columns)}


def _whole_if_possible(values: Floats) -> NDArray[Any]:
    return values.astype(np.int64) if ((values % 1 == 0) & (np.abs(values) < 2**53)).all() else values


def _check_options(
    classes: Mapping[int, Source],
    covariates: Collection[str],
    labels: Mapping[int, str],
    ignore: Collection[int],
    size: int,
    spacing: int | None,
    coverage: float,
) -> None:
    if not classes:
        raise InputError("Give at least one class raster, with its year.")
    for kind, numbers in (("year", classes), ("class code", [*labels, *ignore]), ("size", [size, spacing or 0])):
        if wrong := [number for number in numbers if not isinstance(number, int | np.integer)]:
            raise InputError(f"A {kind} must be a whole number, not {wrong[0]!r}.")
    if size < 1 or (spacing is not None and spacing < size):
        raise InputError("The size must be at least 1, and the spacing at least the size, so that no plots overlap.")
    if not 0 < coverage <= 1:
        raise InputError(f"The coverage is a share above 0 and at most 1, not {coverage!r}.")
    if both := sorted(set(labels) & set(ignore)):
        raise InputError(f"The class code {both[0]} is both labelled and ignored. Choose one.")
    taken = RESERVED | {f"mean_{name}".lower() for name in covariates}
    for name in covariates:
        if not name.isidentifier() or name.lower() in taken:
            raise InputError(
                f"A covariate cannot be called {name!r}. Use letters, digits and underscores, "
                f"and none of {', '.join(sorted(taken))}."
            )
        taken.add(name.lower())
