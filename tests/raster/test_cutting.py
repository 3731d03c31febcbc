"""Studies cut from rasters."""

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from pyproj import Transformer

from lattraj.cli import main
from lattraj.errors import InputError, LattrajWarning
from lattraj.raster import cut_study
from lattraj.study import read_study

LABELS = {1: "Forest", 2: "Built", 3: "Other"}
CODES = np.random.default_rng(0).integers(1, 4, (2, 20, 30), dtype=np.uint8)
NUMBERS = np.arange(600, dtype=np.int16).reshape(20, 30)


@pytest.fixture
def classes(raster):
    return {2000: raster("first", CODES[0]), 2010: raster("second", CODES[1])}


def with_cells(study):
    """Each observation, with the row and column in the map that the covariate `number` gives it."""
    table = study.observations.merge(study.sites, on=["plot", "subplot"] if study.has_subplots else "plot")
    return table, *np.divmod(table["number"].to_numpy(dtype=int), 30)


@pytest.mark.parametrize(("size", "spacing", "plots"), [(4, 8, 12), (5, 5, 24), (1, 3, 70)])
def test_each_subplot_is_its_cell(classes, raster, size, spacing, plots):
    covariates = {"number": raster("number", NUMBERS)}
    study = cut_study(classes, covariates=covariates, labels=LABELS, size=size, spacing=spacing)
    table, row, col = with_cells(study)
    assert (len(study.plots), len(table), study.has_subplots) == (plots, 2 * plots * size**2, size > 1)
    assert study.states == ("Forest", "Built", "Other")
    assert table["state"].tolist() == [LABELS[code] for code in CODES[(table["year"] == 2010) * 1, row, col]]
    assert study.index.edges.shape[1] == plots * 2 * size * (size - 1)
    x, y = Transformer.from_crs(4326, 32619, always_xy=True).transform(table["lon"], table["lat"])
    np.testing.assert_allclose(x, 300_000 + 100 * (col - col % spacing + size / 2), atol=0.05, rtol=0)
    np.testing.assert_allclose(y, 4_700_000 - 100 * (row - row % spacing + size / 2), atol=0.05, rtol=0)


@pytest.mark.parametrize("turns", [0, 1])
def test_other_grids_and_projections(raster, turns):
    """A later map at twice the resolution and shifted, and a covariate in degrees that holds each cell's easting."""
    finer = np.pad(np.kron(CODES[1], np.ones((2, 2), dtype=np.uint8)), ((3, 0), (5, 0)), constant_values=9)
    classes = {2000: raster("a", CODES[0]), 2010: raster("b", finer, corner=(299_750, 4_700_150), cell=50)}
    lon, lat = np.meshgrid(-71.44 + 1e-4 * (np.arange(600) + 0.5), 42.43 - 1e-4 * (np.arange(300) + 0.5))
    easting = Transformer.from_crs(4326, 32619, always_xy=True).transform(lon, lat)[0]
    covariates = {
        "number": raster("number", NUMBERS),
        "easting": raster("easting", easting, corner=(-71.44 + 360 * turns, 42.43), cell=1e-4, crs="EPSG:4326"),
    }
    table, row, col = with_cells(cut_study(classes, covariates=covariates, size=5, spacing=5))
    assert len(table) == 1200
    assert table["state"].astype(int).tolist() == CODES[(table["year"] == 2010) * 1, row, col].tolist()
    np.testing.assert_allclose(table["easting"], 300_050 + 100 * col, atol=4.5, rtol=0)  # Half of an 8.3 m cell.


def test_no_data_leaves_missing_observations_holes_and_fewer_plots(raster):
    codes, number = CODES.copy(), NUMBERS.astype(np.float32)
    codes[1, 0, 0], codes[0, 0, 1] = 0, 255  # Each is unobserved once.
    codes[:, 1, 1] = 0  # Never mapped.
    codes[:, 10:14, 10:15] = 0  # Most of a plot.
    number[2, 2], number[3, 3] = -9999, np.nan
    classes = {2000: raster("a", codes[0], nodata=0), 2010: raster("b", codes[1], nodata=0)}
    options = {"covariates": {"number": raster("n", number, nodata=-9999)}, "ignore": [255], "size": 5, "spacing": 10}
    with pytest.warns(LattrajWarning, match="2 of 124 mapped cells in the plots have no number"):
        study = cut_study(classes, **options)
    assert study.states == ("1", "2", "3")
    assert study.index.plot_size.tolist() == [22, 25, 25, 25, 25]
    assert np.count_nonzero(study.cell_state < 0) == 2
    assert study.plots["mean_number"][0] == pytest.approx((NUMBERS[:5, :5].sum() - 31 - 62 - 93) / 22)
    assert len(cut_study(classes, coverage=1, **options).plots) == 4


def test_bands_scales_feet_and_merged_codes(raster):
    grid = {"crs": "EPSG:2249", "corner": (700_000, 3_000_000)}
    stack = raster("stack", CODES, **grid)
    study = cut_study(
        {2010: (stack, 2), 2000: (stack, 1)},
        covariates={"height": raster("height", NUMBERS, scale=(0.5, 10), **grid)},
        labels={3: "Open", 1: "Wood", 2: "Open"},
        size=2,
        spacing=10,
    )
    assert study.states == ("Open", "Wood")
    assert study.cell_state[:8].tolist() == (CODES[:, :2, :2] == 1).ravel().tolist()
    assert study.sites["height"][:4].tolist() == [10, 10.5, 25, 25.5]
    assert study.plots["x_km"][0] == pytest.approx(700_100 * 1.2 / 3937)


def test_the_default_spacing_aims_at_200_plots_in_the_mapped_part(raster):
    codes = np.random.default_rng(1).integers(1, 3, (2, 600, 900), dtype=np.uint8)
    codes[:, :, :600] = 0
    study = cut_study({year: raster(f"map{year}", codes[year - 2000], nodata=0) for year in (2000, 2001)})
    assert len(study.plots) == 200


def test_the_command_writes_a_study_that_reads_back(classes, raster, tmp_path):
    number, out = raster("number", NUMBERS / 7), tmp_path / "study"
    command = ["cut", *(f"{year}={path}:1" for year, path in classes.items()), "--out", str(out)]
    command += ["--covariate", f"number={number}", "--label", "1==Bog", "--label", "2=B", "--label", "3=C"]
    result = CliRunner().invoke(main, command)
    assert result.exit_code == 0, result.output
    expected = cut_study(classes, covariates={"number": number}, labels={1: "=Bog", 2: "B", 3: "C"})
    pd.testing.assert_frame_equal(read_study(out).observations, expected.observations)
    pd.testing.assert_frame_equal(read_study(out).sites, expected.sites)
    for extra, message in [([], "--overwrite"), (["map.tif"], "write YEAR=FILE"), ([command[1]], "given twice")]:
        refused = CliRunner().invoke(main, command + extra)
        assert (refused.exit_code, message in refused.output) == (2, True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"labels": {1: "Forest", 2: "Built"}}, r"without a label, first met in .*first.tif: 3"),
        ({"labels": LABELS, "ignore": [3]}, "both labelled and ignored"),
        ({"size": 21}, "too few"),
        ({"size": 6, "spacing": 3}, "overlap"),
        ({"coverage": 50}, "share"),
        ({"ignore": [1], "coverage": 1}, "No plot has 100%"),
        ({"covariates": {"row": "any.tif"}}, "cannot be called 'row'"),
        ({"covariates": {"slope": "absent.tif"}}, "no raster absent.tif"),
        ({"covariates": {"slope": __file__}}, "cannot be read as a raster"),
    ],
)
def test_bad_options_are_refused(classes, options, message):
    with pytest.raises(InputError, match=message):
        cut_study(classes, **options)


@pytest.mark.parametrize(
    ("values", "grid", "message"),
    [
        (CODES, {}, "has 2 band"),
        (CODES[0], {"crs": None}, "not georeferenced"),
        (CODES[0], {"corner": (400_000, 4_700_000)}, "no data at any plot"),
        (CODES[0] / 2, {}, "whole numbers"),
    ],
)
def test_bad_rasters_are_named(classes, raster, values, grid, message):
    with pytest.raises(InputError, match=f"bad.tif .*{message}"):
        cut_study(classes | {2020: raster("bad", values, **grid)})


def test_a_truncated_raster_is_named(classes, raster):
    path = raster("short", np.ones((200, 300)))
    path.write_bytes(path.read_bytes()[:20_000])
    with pytest.raises(InputError, match="short.tif is damaged"):
        cut_study(classes, covariates={"x": path})


def test_plum_island_is_reproduced(real_data):
    folder = real_data / "plum_island"
    study = cut_study(
        {year: folder / f"rasters/landuse_{year}.tif" for year in (1985, 1991, 1999)},
        covariates={name: folder / f"rasters/{name}.tif" for name in ("elevation", "slope", "dist_built_1985")},
        labels=LABELS,
        spacing=22,
        coverage=1,
    )
    published = read_study(folder, states=study.states)
    pd.testing.assert_frame_equal(study.observations, published.observations)
    # The published tables are rounded: degrees to 5 decimals, km to 3 and covariates to 2.
    for name in published.sites.columns.drop(["plot", "subplot"]):
        decimals = {"lon": 5, "lat": 5, "x_km": 3, "y_km": 3}.get(name, 2)
        np.testing.assert_allclose(study.sites[name], published.sites[name], atol=0.51 * 10**-decimals, rtol=0)


def test_a_cut_counts_the_neighbours_outside_its_plots(classes, raster, tmp_path):
    covariates = {"number": raster("number", NUMBERS)}
    cut_study(classes, covariates=covariates, labels=LABELS, size=3, spacing=7, out=tmp_path / "study")
    study = read_study(tmp_path / "study", visit="0 + neighbours + surroundings")
    row, col = np.divmod(study.sites["number"].to_numpy(dtype=int), 30)
    down, across = np.abs(np.mgrid[:20, :30][:, None] - np.array([row, col])[..., None, None])
    around = [down + across == 1, (np.maximum(down, across) <= 4) & (down + across > 0)]
    shares = [
        (near & (CODES[0] == code)).sum(axis=(1, 2)) / near.sum(axis=(1, 2)) for near in around for code in (2, 3)
    ]
    np.testing.assert_allclose(study.visit.matrix[study.index.step_cell], np.transpose(shares), atol=1e-6)
    assert study.cut["labels"] == {"1": "Forest", "2": "Built", "3": "Other"}


def test_rare_change_gets_more_plots_and_keeps_its_rate(raster):
    rng = np.random.default_rng(2)
    first = rng.integers(1, 3, (400, 500), dtype=np.uint8)
    second = np.where(rng.random(first.shape) < 0.02, 3 - first, first)
    study = cut_study({2000: raster("a", first), 2001: raster("b", second)})
    steps = len(study.index.step_cell)
    assert len(study.plots) == 500
    assert abs(study.n_changes - 0.02 * steps) < 4 * (0.02 * steps) ** 0.5
