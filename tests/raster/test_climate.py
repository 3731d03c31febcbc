"""Yearly climate from NetCDF grids."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from pyproj import CRS, Transformer

from lattraj.cli import main
from lattraj.errors import InputError, LattrajWarning
from lattraj.raster import extract_climate, grids
from lattraj.study import read_study
from lattraj.study.simulation import simulate

PLOTS = pd.DataFrame({"plot": ["007", "B"], "lon": [-160.9, -147.2], "lat": [69.2, 66.9]})
ROWS, COLUMNS = [1, 3], [2, 9]
"""The plots' cells in the grid below."""

pytestmark = pytest.mark.filterwarnings("error::lattraj.errors.LattrajWarning")


def grid(start="1999-01-01", end="2001-12-31", freq="D", calendar="standard"):
    """Random weather on cells of 2 by 1 degrees, with latitude falling and longitude from 0 to 360."""
    time = xr.date_range(start, end, freq=freq, calendar=calendar)
    values = np.random.default_rng(0).random((2, len(time), 5, 11))
    axes = ("time", "lat", "lon")
    return xr.Dataset(
        {"tas": (axes, 270 + 20 * values[0], {"units": "K"}), "pr": (axes, 1e-4 * values[1], {"units": "kg m-2 s-1"})},
        {"time": time, "lat": np.arange(70.0, 65, -1), "lon": np.arange(195.0, 216, 2)},
    )


def at_plots(data):
    return data.isel(lat=xr.DataArray(ROWS, dims="plot"), lon=xr.DataArray(COLUMNS, dims="plot"))


def by_year(data, statistic="mean"):
    return getattr(data.groupby("time.year"), statistic)().transpose("plot", "year").to_numpy().ravel()


@pytest.fixture
def saved(tmp_path):
    def save(data, name="grid.nc", engine="h5netcdf"):
        data.to_netcdf(tmp_path / name, engine=engine)
        return tmp_path / name

    return save


@pytest.mark.parametrize(
    ("options", "engine"),
    [
        ({}, "h5netcdf"),
        ({"freq": "6h", "end": "2001-12-31 18:00"}, "scipy"),
        ({"calendar": "noleap"}, "h5netcdf"),
        ({"calendar": "360_day", "end": "2001-12-30"}, "h5netcdf"),
    ],
)
def test_july_temperature_and_daily_precipitation(saved, options, engine, monkeypatch):
    monkeypatch.setattr(grids, "BLOCK_VALUES", 5_000)
    data = grid(**options)
    recipes = {"temp": "tas:mean:7", "precip": "pr", "frost": "tas:min", "heat": "tas:max:6-8"}
    table = extract_climate(saved(data, engine=engine), PLOTS, recipes)
    tas, month = at_plots(data["tas"]) - 273.15, data["time.month"]
    assert table["plot"].tolist() == ["007"] * 3 + ["B"] * 3
    assert table["year"].tolist() == [1999, 2000, 2001] * 2
    np.testing.assert_allclose(table["temp"], by_year(tas.where(month == 7)))
    np.testing.assert_allclose(table["precip"], by_year(at_plots(data["pr"]) * 86400))
    np.testing.assert_allclose(table["frost"], by_year(tas, "min"))
    np.testing.assert_allclose(table["heat"], by_year(tas.where(month.isin([6, 7, 8])), "max"))
    assert table.attrs["units"] == {"temp": "degC", "precip": "mm/day", "frost": "degC", "heat": "degC"}


def test_monthly_and_split_files_agree_with_daily_values(saved):
    data, recipes = grid(), {"temp": "tas", "rain": "pr:sum:1-3"}
    daily = extract_climate(saved(data), PLOTS, recipes)
    np.testing.assert_allclose(daily["rain"][1], at_plots(data["pr"]).sel(time="2000")[:91, 0].sum() * 86400)
    monthly = data.resample(time="MS").mean(keep_attrs=True)
    pd.testing.assert_frame_equal(extract_climate(saved(monthly, "monthly.nc"), PLOTS, recipes), daily)
    late, early = data[["tas"]].isel(time=slice(500, None)), data[["tas"]].isel(time=slice(500))
    files = [
        saved(late, "late.nc"),
        saved(data[["pr"]].transpose().expand_dims(level=1), "pr.nc"),
        saved(early, "e.nc"),
    ]
    pd.testing.assert_frame_equal(extract_climate(files, PLOTS, recipes), daily)


def test_a_winter_belongs_to_the_year_it_ends_in(saved):
    data = grid()
    with pytest.warns(LattrajWarning, match="incomplete in 1999, 2002"):
        table = extract_climate(saved(data), PLOTS, {"winter": "tas:mean:12-2"})
    assert table["year"].tolist() == [2000, 2001] * 2
    expected = at_plots(data["tas"]).sel(time=slice("1999-12", "2000-02")).mean("time") - 273.15
    np.testing.assert_allclose(table["winter"][::2], expected)


def test_a_yearly_axis(saved):
    yearly = grid().groupby("time.year").mean(keep_attrs=True)
    table = extract_climate(saved(yearly), PLOTS, {"temp": "tas"}, years=(2000, 2001))
    np.testing.assert_allclose(table["temp"], at_plots(yearly["tas"])[1:].T.to_numpy().ravel() - 273.15)
    with pytest.raises(InputError, match="one value a year"):
        extract_climate(saved(yearly), PLOTS, {"temp": "tas:mean:7"})


@pytest.mark.parametrize("kind", ["curvilinear", "m", "km"])
def test_projected_grids(saved, kind):
    x, y = np.arange(-400e3, 400e3, 20e3), np.arange(2300e3, 1700e3, -20e3)
    to_degrees = Transformer.from_crs(3338, 4326, always_xy=True)
    data = xr.Dataset({"v": (("year", "y", "x"), np.arange(1200.0).reshape(1, 30, 40))}, {"year": [2000]})
    if kind == "curvilinear":
        lon, lat = to_degrees.transform(*np.meshgrid(x, y))
        data = data.assign(XLONG=(("y", "x"), lon), XLAT=(("y", "x"), lat))
    else:
        unit = 1000 if kind == "km" else 1
        data = data.assign_coords(x=("x", x / unit, {"units": kind}), y=("y", y / unit, {"units": kind}))
        data["albers"] = ((), 0, CRS(3338).to_cf())
        data["v"].attrs["grid_mapping"] = "albers"
    rng = np.random.default_rng(0)
    row, col = rng.integers(30, size=50), rng.integers(40, size=50)
    lon, lat = to_degrees.transform(x[col] + rng.uniform(-9e3, 9e3, 50), y[row] + rng.uniform(-9e3, 9e3, 50))
    plots, path = pd.DataFrame({"plot": range(50), "lon": lon, "lat": lat}), saved(data)
    assert extract_climate(path, plots, {"v": "v"})["v"].tolist() == (40 * row + col).tolist()
    plots.loc[3, ["lon", "lat"]] = to_degrees.transform(x[-1] + 20e3, y[5])
    with pytest.raises(InputError, match="does not reach the plots '3'"):
        extract_climate(path, plots, {"v": "v"})


def test_gaps_are_announced(saved):
    data = grid(end="2001-07-15").drop_sel(time=["2000-07-04"])
    data["tas"][:, ROWS[1], COLUMNS[1]] = np.nan
    with pytest.warns(LattrajWarning) as caught:
        table = extract_climate(saved(data), PLOTS, {"temp": "tas:mean:7"})
    messages = " ".join(str(warning.message) for warning in caught)
    for part in ("incomplete in 2001", "lacks a few time steps in 2000", "no data, at the plots 'B'"):
        assert part in messages
    assert table["temp"].isna().tolist() == [False, False, True, True]
    assert table["temp"][1] == pytest.approx(float(at_plots(data["tas"]).sel(time="2000-07")[:, 0].mean()) - 273.15)


@pytest.mark.parametrize(
    ("change", "recipe", "message"),
    [
        (lambda data: data, "tass", "Did you mean 'tas'"),
        (lambda data: data, "tas:median", "VARIABLE"),
        (lambda data: data, "tas:mean:13", "VARIABLE"),
        (lambda data: data.isel(lon=slice(6)), "tas", "does not reach the plots 'B'"),
        (lambda data: data.expand_dims(level=[850, 500]), "tas", "also varies along 'level'"),
        (lambda data: data.isel(time=0), "tas", "one axis of dates"),
        (lambda data: data.isel(time=slice(100)), "tas", "no year"),
        (lambda data: data.isel(time=slice(None, None, 8)), "tas", "steps of 8 days"),
        (lambda data: data.isel(time=[0, 0, 1]), "tas", "twice"),
        (lambda data: data.rename(lon="i", lat="j"), "tas", "needs longitude and latitude"),
    ],
)
def test_bad_grids_and_recipes_are_refused(saved, change, recipe, message):
    with pytest.raises(InputError, match=message):
        extract_climate(saved(change(grid())), PLOTS, {"temp": recipe})


def test_bad_files_and_plots_are_refused(saved):
    with pytest.raises(InputError, match="cannot be read as NetCDF"):
        extract_climate(__file__, PLOTS, {"temp": "tas"})
    with pytest.raises(InputError, match="'B' need a lon and a lat"):
        extract_climate(saved(grid()), PLOTS.assign(lat=[68, 4_700_000]), {"temp": "tas"})


@pytest.mark.filterwarnings("ignore::lattraj.errors.LattrajWarning")
def test_the_command_completes_a_study(saved, tmp_path):
    folder = simulate(plots=12).write(tmp_path / "study")
    (folder / "climate.csv").unlink()
    path = saved(grid("1975-01-01", "2012-12-01", freq="MS"))
    command = ["climate", str(folder), str(path), "--variable", "temp=tas:mean:7", "--variable", "precip=pr"]
    command += ["--years", "1977", "2010", "--out", str(folder / "climate.csv")]
    result = CliRunner().invoke(main, command)
    assert result.exit_code == 0, result.output
    assert "(mm/day)" in result.output
    study = read_study(folder)
    assert len(study.climate) == 12 * 34
    assert study.drift.columns == ("Intercept", "diff(temp)", "diff(precip)")
    assert CliRunner().invoke(main, command).exit_code == 2
