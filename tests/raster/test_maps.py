"""Maps of predictions."""

import tracemalloc
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
import rasterio
import rasterio.shutil
import xarray as xr
from click.testing import CliRunner
from pyproj import Transformer

from lattraj.cli import main
from lattraj.derived.products.prediction import PlacePredictor
from lattraj.errors import InputError, LattrajWarning
from lattraj.fitting import Fit
from lattraj.model.term import Term
from lattraj.raster import cut_study, maps, predict_map
from lattraj.study import Study, read_study

STATES = ("Forest", "<b>Bog & fen</b>", "Other")
HEIGHT = np.random.default_rng(0).uniform(0, 100, (40, 50)).astype(np.float32)


def made_up_fit(study):
    """Random draws in the shape of a fit."""
    rng, index = np.random.default_rng(1), study.index
    sizes = {"site": len(index.site_plot), "interval": len(index.interval_plot)}
    axes = {"alpha": "alpha_column", "beta": "beta_column", "zeta": "site", "xi": "interval", "eta": "cell"}
    sizes |= {"cell": len(index.cell_site), "alpha_column": 2, "beta_column": len(study.drift.columns)}
    latent = {name: (("sample", "stick", axis), rng.normal(size=(4, 2, sizes[axis]))) for name, axis in axes.items()}
    latent |= {name: (("sample", "stick"), np.full((4, 2), 0.8)) for name in ("zeta_sd", "xi_sd", "xi_range")}
    latent["beta"][1][:] *= 0.05
    coords = {"chain": ("sample", [0] * 4), "draw": ("sample", range(4)), "stick": list(STATES[:2])}
    coords |= {"alpha_column": list(study.initial.columns), "beta_column": list(study.drift.columns)}
    posterior = xr.Dataset({"sigma_zeta": (("chain", "draw"), rng.random((1, 4)))})
    terms = (
        Term("alpha", "linear", "start", formula=study.initial.formula),
        Term("zeta", "site", "start"),
        Term("beta", "linear", "change", formula=study.drift.formula),
        Term("xi", "spatial", "change", kernel="exponential"),
    )
    return Fit(xr.DataTree.from_dict({"posterior": posterior, "latent": xr.Dataset(latent, coords)}), study, terms)


@pytest.fixture
def covariates(raster):
    return {"height": raster("height", HEIGHT)}


@pytest.fixture
def fit(raster, covariates):
    codes = np.random.default_rng(2).integers(3, size=(2, 40, 50), dtype=np.uint8)
    classes = {2000: raster("first", codes[0]), 2005: raster("second", codes[1])}
    study = cut_study(classes, covariates=covariates, labels=dict(enumerate(STATES)), size=1, spacing=9)
    return made_up_fit(study.with_formulas(initial="height"))


@pytest.fixture
def small_chunks(monkeypatch):
    """Twelve chunks in three batches."""
    monkeypatch.setattr(maps, "SIDE", 16)
    monkeypatch.setattr(maps, "BATCH", 5)


def read(path):
    with rasterio.open(path) as file:
        return file.read()


def cell_centres():
    return np.meshgrid(300_050 + 100 * np.arange(50), 4_699_950 - 100 * np.arange(40))


def test_each_cell_is_the_prediction_at_its_centre(fit, covariates, tmp_path, small_chunks):
    paths = predict_map(fit, 2010, tmp_path / "new" / "map.tif", covariates=covariates, cores=1)
    lon, lat = Transformer.from_crs(32619, 4326, always_xy=True).transform(*cell_centres())
    places = pd.DataFrame({"lon": lon.ravel(), "lat": lat.ravel(), "height": HEIGHT.ravel().astype(float)})
    expected = PlacePredictor(fit, 2010)(places).T.reshape(3, 40, 50)
    np.testing.assert_allclose(read(paths[0]), expected, atol=1e-6)
    np.testing.assert_array_equal(read(paths[1])[0], expected.argmax(axis=0) + 1)
    assert len(np.unique(read(paths[1]))) > 1
    assert {path.name for path in paths[0].parent.iterdir()} == {"map.tif", "map_state.tif", "map_state.tif.aux.xml"}
    rasterio.shutil.copy(paths[1], tmp_path / "seen.vrt", driver="VRT")
    assert tuple(each.text for each in ElementTree.parse(tmp_path / "seen.vrt").iter("Category"))[1:] == STATES
    with (
        rasterio.open(paths[0]) as bands,
        rasterio.open(paths[1]) as state,
        rasterio.open(covariates["height"]) as grid,
    ):
        assert bands.descriptions == STATES
        assert state.tags()["state_2"] == STATES[1]
        assert len({state.colormap(1)[code] for code in range(4)}) == 4
        assert (bands.crs, bands.transform) == (state.crs, state.transform) == (grid.crs, grid.transform)


def test_a_study_in_km_takes_the_projection_of_the_grid(fit, covariates, raster, tmp_path):
    study = Study.from_tables(
        fit.study.observations, fit.study.plots.drop(columns=["lon", "lat"]), states=STATES, initial="height"
    )
    flat = made_up_fit(study)
    x, y = cell_centres()
    places = pd.DataFrame({"x_km": x.ravel() / 1000, "y_km": y.ravel() / 1000, "height": HEIGHT.ravel().astype(float)})
    path, _ = predict_map(flat, 2003, tmp_path / "map.tif", covariates=covariates, cores=1)
    np.testing.assert_allclose(read(path).reshape(3, -1).T, PlacePredictor(flat, 2003)(places), atol=1e-6)
    degrees = raster("degrees", HEIGHT, corner=(-71.44, 42.43), cell=1e-3, crs="EPSG:4326")
    with pytest.raises(InputError, match="is in degrees"):
        predict_map(flat, 2003, tmp_path / "other.tif", covariates=covariates, like=degrees)


def test_no_data_in_the_grid_or_a_covariate_is_no_data_in_both_maps(fit, raster, tmp_path, small_chunks):
    mask, coarse = np.ones((40, 50), dtype=np.uint8), HEIGHT[:20, :25].copy()
    mask[:32, :20], coarse[19, 24] = 0, -9999
    options = {"like": raster("mask", mask, nodata=0), "cores": 1}
    options["covariates"] = {"Height": raster("coarse", coarse, cell=200, nodata=-9999)}
    with pytest.warns(LattrajWarning, match="Of 1,360 cells .* 4 lack height"):
        bands, state = map(read, predict_map(fit, 2010, tmp_path / "map.tif", **options))
    mask[38:, 48:] = 0
    np.testing.assert_array_equal(state[0] > 0, mask)
    np.testing.assert_allclose(bands.sum(axis=0), np.where(mask, 1, np.nan), atol=1e-6)


@pytest.mark.long
def test_processes_and_a_cluster_give_the_same_map(fit, covariates, tmp_path, small_chunks):
    distributed = pytest.importorskip("distributed")

    def mapped(name, **options):
        return read(predict_map(fit, 2010, tmp_path / name, covariates=covariates, **options)[0])

    alone = mapped("alone.tif", cores=1)
    np.testing.assert_array_equal(mapped("processes.tif", cores=2), alone)
    cluster = {"n_workers": 1, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.Client(**cluster) as client:
        np.testing.assert_array_equal(mapped("cluster.tif", client=client), alone)


@pytest.mark.long
def test_memory_does_not_grow_with_the_map(fit, raster, tmp_path, monkeypatch):
    monkeypatch.setattr(maps, "SIDE", 64)
    monkeypatch.setattr(maps, "BATCH", 2)
    peaks = []
    for number, side in enumerate((16, 128, 384)):  # The first run does the imports.
        covariates = {"height": raster(f"h{number}", np.resize(HEIGHT, (side, side)), cell=4000 / side)}
        tracemalloc.start()
        predict_map(fit, 2010, tmp_path / f"map{number}.tif", covariates=covariates, cores=1)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    one_float32_band = 4 * (384**2 - 128**2)
    assert peaks[2] - peaks[1] < one_float32_band


def test_refusals_leave_no_files(fit, covariates, raster, tmp_path):
    elsewhere = raster("elsewhere", HEIGHT, corner=(500_000, 4_700_000))
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for out, options, message in [
        ("map.tif", {}, "needs a grid"),
        ("map.tif", {"covariates": {"hieght": covariates["height"]}}, "Did you mean 'height'"),
        ("map.png", {"covariates": covariates}, "must end in .tif"),
        ("first.tif", {"covariates": covariates}, "already exists"),
        ("height.tif", {"covariates": covariates, "overwrite": True}, "one of the input rasters"),
        ("first.tif", {"covariates": covariates, "like": elsewhere, "overwrite": True}, "would be empty"),
    ]:
        with pytest.raises(InputError, match=message):
            predict_map(fit, 2010, tmp_path / out, cores=1, **options)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_map_far_from_the_plots_is_pointed_out(fit, raster, tmp_path):
    covariates = {"height": raster("elsewhere", HEIGHT, corner=(500_000, 4_700_000))}
    with pytest.warns(LattrajWarning, match="lies 196 km from the nearest plot"):
        predict_map(fit, 2010, tmp_path / "map.tif", covariates=covariates, cores=1)


def test_a_failed_write_is_an_error_and_keeps_the_old_maps(fit, covariates, tmp_path):
    resource = pytest.importorskip("resource")
    predict_map(fit, 2010, tmp_path / "map.tif", covariates=covariates, cores=1)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(before[tmp_path / "map.tif"]) // 2, limits[1]))
    try:
        with pytest.raises(InputError, match="Is the disk full"):
            predict_map(fit, 2020, tmp_path / "map.tif", covariates=covariates, cores=1, overwrite=True)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_raster_of_categories(raster, tmp_path):
    soil = np.where(HEIGHT > 50, 12, 3).astype(np.uint8)
    covariates = {"soil": raster("soil", soil)}
    codes = np.random.default_rng(2).integers(3, size=(2, 40, 50), dtype=np.uint8)
    classes = {2000: raster("first", codes[0]), 2005: raster("second", codes[1])}
    cut_study(classes, covariates=covariates, labels=dict(enumerate(STATES)), size=2, spacing=9, out=tmp_path / "study")
    fit = made_up_fit(read_study(tmp_path / "study", initial="C(soil)"))
    path, _ = predict_map(fit, 2000, tmp_path / "map.tif", covariates=covariates, cores=1)
    places = fit.study.sites.drop_duplicates("soil").sort_values("soil")[["lon", "lat", "soil"]]
    np.testing.assert_allclose(read(path), PlacePredictor(fit, 2000)(places).T[:, (soil == 12) * 1], atol=1e-6)


def test_cells_take_future_climate_from_their_nearest_plot(fit, covariates, tmp_path, small_chunks):
    plots = fit.study.plots
    climate = plots[["plot"]].merge(pd.DataFrame({"year": range(2000, 2011)}), how="cross")
    climate["temp"] = np.random.default_rng(3).normal(12, 1, len(climate))
    past, future = climate.query("year <= 2005"), climate.query("year > 2005")
    options = {"states": STATES, "initial": "height", "drift": "diff(temp)"}
    fit = made_up_fit(Study.from_tables(fit.study.observations, plots, climate=past, **options))
    warmer = future.assign(temp=future["temp"] + 8 * (future["plot"] == plots["plot"][0]))
    usual, changed = (
        read(predict_map(fit, 2010, tmp_path / name, covariates=covariates, climate=table, cores=1)[0])
        for name, table in [("usual.tif", future), ("warmer.tif", warmer)]
    )
    differs = (usual != changed).any(axis=0)
    assert differs[:5, :5].all()  # The first plot is the top left cell, and its neighbours are nine cells away.
    assert differs.sum() == 25


def test_the_command(fit, covariates, tmp_path):
    fit.save(tmp_path / "fit")
    command = ["predict", str(tmp_path / "fit"), "--year", "2010"]
    height = ["--covariate", f"height={covariates['height']}"]
    result = CliRunner().invoke(main, [*command, *height, "--out", str(tmp_path / "map.tif")])
    assert result.exit_code == 0, result.output
    assert f"2 {STATES[1]}" in result.output
    expected = predict_map(fit, 2010, tmp_path / "python.tif", covariates=covariates, cores=1)
    np.testing.assert_allclose(read(tmp_path / "map.tif"), read(expected[0]), atol=1e-5)  # Saved draws are float32.
    at = ["--at", str(covariates["height"])]
    assert CliRunner().invoke(main, [*command, *height, *at, "--out", str(tmp_path / "at.tif")]).exit_code == 0
    np.testing.assert_array_equal(read(tmp_path / "at.tif"), read(tmp_path / "map.tif"))
    for extra, message in [
        ([*height, "--out", str(tmp_path / "table.csv")], "--out must end in .tif"),
        ([*height, "--events", "events.csv", "--out", str(tmp_path / "other.tif")], "--events"),
    ]:
        refused = CliRunner().invoke(main, command + extra)
        assert (refused.exit_code, message in refused.output) == (2, True)
