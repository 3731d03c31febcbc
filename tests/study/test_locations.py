"""Plots placed by map coordinates and GIS files, and plots that are misplaced."""

import struct

import numpy as np
import pandas as pd
import pytest
from pyproj import Transformer

from lattraj.errors import InputError


def projected(plots, crs):
    return Transformer.from_crs(4326, crs, always_xy=True).transform(list(plots["lon"]), list(plots["lat"]))


@pytest.mark.parametrize(
    ("names", "crs", "unit"),
    [(["X", "Y"], 32619, 1), (["easting", "northing"], 2249, 1), (["x_km", "y_km"], 32619, 1e3)],
)
def test_map_coordinates_with_a_projection(tables, folder, read, make, names, crs, unit):
    plots = tables["plots"].drop(columns=["lon", "lat"])
    plots[names] = np.transpose(projected(tables["plots"], crs)) / unit
    plots.to_csv(folder / "plots.csv", index=False)
    if unit == 1:
        with pytest.raises(InputError, match='crs = "EPSG'):
            read(folder)
    (folder / "study.toml").write_text(f'crs = "EPSG:{crs}"')
    np.testing.assert_allclose(read(folder).coordinates, make().coordinates, atol=1e-7, rtol=0)


def test_wrong_map_coordinates_are_named(tables, make):
    x, y = projected(tables["plots"], 32619)
    plots = tables["plots"][["plot"]]
    assert "not swapped" in " ".join(make(plots=plots.assign(x=y, y=x), crs=32619).notes)
    assert "look like degrees" in " ".join(make(plots=plots.assign(x=range(5), y=40), crs=32619).notes)
    with pytest.raises(InputError, match="row 4: a coordinate is missing"):
        make(plots=plots.assign(x=x, y=[*y[:4], None]), crs=32619)
    with pytest.raises(InputError, match="'UTM19' is unknown"):
        make(plots=plots.assign(x=x, y=y), crs="UTM19")


def write_gis(path, plots, crs, *, squares=False, stated=True, **options):
    pyogrio = pytest.importorskip("pyogrio")
    corners = 10 * np.array([(-1, -1), (1, -1), (1, 1), (-1, 1), (-1, -1)])
    shapes = [
        struct.pack("<BIII10d", 1, 3, 1, 5, *(corners + point).ravel())
        if squares
        else struct.pack("<BI2d", 1, 1, *point)
        for point in np.transpose(projected(plots, crs))
    ]
    fields = plots.drop(columns=["lon", "lat"])
    options |= {"geometry_type": "Polygon" if squares else "Point", "crs": f"EPSG:{crs}" if stated else None}
    pyogrio.raw.write(
        path, np.array(shapes, object), [fields[name].to_numpy() for name in fields], fields.columns, **options
    )


@pytest.mark.parametrize(
    ("suffix", "crs", "squares"), [("gpkg", 32619, True), ("shp", 32619, False), ("geojson", 4326, False)]
)
def test_plots_from_a_gis_file(tables, folder, read, suffix, crs, squares):
    write_gis(folder / f"plots.{suffix}", tables["plots"], crs, squares=squares)
    expected = read(folder)
    assert f"plots.{suffix} is not read" in " ".join(expected.notes)
    (folder / "plots.csv").unlink()
    pd.testing.assert_frame_equal(read(folder).plots, expected.plots, check_like=True, rtol=1e-9)


@pytest.mark.filterwarnings("ignore:'crs' was not provided")
@pytest.mark.parametrize("suffix", ["gpkg", "shp", "geojson"])
def test_a_gis_file_without_a_projection_needs_one(tables, folder, read, make, suffix):
    (folder / "plots.csv").unlink()
    write_gis(folder / f"plots.{suffix}", tables["plots"], 32619, stated=False)
    with pytest.raises(InputError, match="does not say what its coordinates are"):
        read(folder)
    np.testing.assert_allclose(read(folder, crs=32619).coordinates, make().coordinates, atol=1e-7, rtol=0)
    content = (folder / f"plots.{suffix}").read_bytes()
    (folder / f"plots.{suffix}").write_bytes(content[:60])
    with pytest.raises(InputError, match="Export it again"):
        read(folder)


def test_the_layer_of_plots_is_chosen_by_name(tables, folder, read):
    (folder / "plots.csv").unlink()
    for layer in ("roads", "camps"):
        write_gis(folder / "plots.gpkg", tables["plots"][:1], 4326, layer=layer)
    with pytest.raises(InputError, match="'roads', 'camps'"):
        read(folder)
    write_gis(folder / "plots.gpkg", tables["plots"], 4326, layer="Plots")
    assert len(read(folder).plots) == 5


@pytest.mark.parametrize(
    ("place", "cause"),
    [
        ((70.5, 42.1), "minus sign in lon"),
        ((-70.5, -42.1), "minus sign in lat"),
        ((42.1, -70.5), "swapped"),
        ((-7.05, 42.1), ""),
    ],
)
def test_a_stray_plot_is_named(tables, make, place, cause):
    assert "from the others" not in " ".join(make().notes)
    tables["plots"].loc[1, ["lon", "lat"]] = place
    (note,) = (note for note in make().notes if "from the others" in note)
    assert note.startswith("Warning: 1 plot ('A2')") and cause in note and "phi" in note
