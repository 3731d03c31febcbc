"""Climate files with the units, times, gaps and packing that data centres give them."""

import gzip
import os
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from lattraj.errors import InputError, LattrajWarning
from lattraj.raster import extract_climate, grids

pytestmark = pytest.mark.filterwarnings(
    "error", "ignore:.*holds points", "ignore:tp lacks", "ignore::DeprecationWarning"
)
PLOT = pd.DataFrame({"plot": ["A"], "lon": [10.1], "lat": [45.1]})
EDGES = np.cumsum([0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])
"""Of the months of 2001, in days."""
MONTHS = np.arange(1.0, 13)
ERA5 = {"units": "m", "long_name": "Total precipitation", "GRIB_paramId": 228}
HOURS = np.arange(181 * 24, 212 * 24 + 1)
"""From the start of July to the start of August."""
RAIN = np.random.default_rng(0).exponential(1e-3, 744) * (np.random.default_rng(1).random(744) < 0.2)
RUNNING = np.append(0.5, RAIN.reshape(31, 24).cumsum(axis=1))


def series(values, time=EDGES[:-1], since="days since 2001-01-01", bounds=None, calendar="standard", **attrs):
    """The variable v, the same in each of four cells."""
    values = np.broadcast_to(np.reshape(values, (-1, 1, 1)), (len(time), 2, 2)).copy()
    axes = {"time": ("time", time, {"units": since, "calendar": calendar}), "lat": [45, 45.5], "lon": [10, 10.5]}
    data = xr.Dataset({"v": (("time", "lat", "lon"), values, attrs)}, axes)
    if bounds is not None:
        data["edges"] = (("time", "side"), np.column_stack(bounds))
        data["time"].attrs["bounds"] = "edges"
    return data


def hourly(values, hours=HOURS, **attrs):
    return series(values, hours, "hours since 2001-01-01", **(attrs or ERA5))


@pytest.fixture
def read(tmp_path):
    """The values and the unit that a recipe gives from these datasets."""

    def extract(recipe, *datasets, plots=PLOT, **options):
        for number, data in enumerate(datasets):
            data.to_netcdf(tmp_path / f"{number}.nc", engine="h5netcdf")
        table = extract_climate([tmp_path / f"{n}.nc" for n in range(len(datasets))], plots, {"x": recipe}, **options)
        return pytest.approx(dict(zip(table["year"], table["x"], strict=True)), nan_ok=True), table.attrs["units"]["x"]

    return extract


@pytest.mark.parametrize(
    ("value", "units", "name", "total", "unit"),
    [
        (2e-3 / 86400, "m/s", "Total precipitation rate", 730, "mm"),
        (0.1, "mm/hr", "", 876, "mm"),
        (0.3, "mm/3hr", "", 876, "mm"),
        (2 / 86400, "Kg/m^2/s", "Monthly mean of precipitation rate", 730, "mm"),
        (2 / 86400, "kg/m2s", "", 730, "mm"),
        (2 / 86400, "mm H2O/s", "", 730, "mm"),
        (1, "inches per day", "rainfall", 365 * 25.4, "mm"),
        (60, "mm/month", "", 720, "mm"),
        (700, "mm yr-1", "", 700, "mm"),
        (60, "mm", "precipitation", 720, "mm"),
        (1 / 86400, "kg m-2 s-1", "Carbon mass flux due to gross primary production", 365, "kg m-2"),
        (1 / 86400, "W m**-2", "", 365, "J m-2"),
        (3, "days", "frost days", 36, "days"),
    ],
)
def test_a_total_follows_the_units(read, value, units, name, total, unit):
    assert read("v:sum", series(value, units=units, long_name=name)) == ({2001: total}, unit)


@pytest.mark.parametrize(
    ("value", "units", "name"),
    [
        (12, "K", "diurnal temperature range"),
        (4, "m s-1", "wind speed"),
        (1e-8, "kg m-2 s-1", "net primary production"),
    ],
)
def test_a_conversion_is_for_its_own_quantity(read, value, units, name):
    assert read("v", series(value, units=units, long_name=name)) == ({2001: value}, units)


def test_era5_months_hold_a_mean_day(read):
    assert read("v:sum", series(0.002, **ERA5)) == ({2001: 0.73}, "m")
    assert read("v", series(0.002, **ERA5)) == ({2001: 0.002}, "m/day")
    assert read("v:sum", series(0.06, **ERA5, cell_methods="time: sum")) == ({2001: 0.72}, "m")


@pytest.mark.parametrize("every", [1, 6])
def test_a_running_total_gives_the_true_total(read, every, monkeypatch):
    monkeypatch.setattr(grids, "BLOCK_VALUES", 400)
    data = hourly(RUNNING[::every], HOURS[::every])
    halves = data.isel(time=slice(240 // every, None)), data.isel(time=slice(240 // every))
    assert read("v:sum:7", *halves) == ({2001: RAIN.sum()}, "m")
    assert read("v:max:7", data) == ({2001: RAIN.reshape(-1, every).sum(axis=1).max()}, "m")


def test_era5_hours_end_at_their_stamps(read):
    assert read("v:sum:7", hourly(np.append(0.5, RAIN))) == ({2001: RAIN.sum()}, "m")


@pytest.mark.parametrize(
    ("data", "kind", "total"),
    [
        (hourly(RUNNING[::24], HOURS[::24]), "since-midnight", RAIN.sum()),
        (hourly(np.append(0, RAIN.cumsum()), units="mm", long_name="rain"), "since-start", RAIN.sum()),
        (hourly(1e-4, HOURS[::6]), "per-hour", 0.0744),
        (series(2.0, units="mm", long_name="rain", cell_methods="time: mean"), "per-day", 62),
        (series(60.0, units="mm/day", cell_methods="time: sum"), "step", 60),
        (series(0.2, **ERA5), "step", 0.2),
    ],
)
def test_an_amount_in_doubt_is_refused_until_settled(read, data, kind, total):
    with pytest.raises(InputError, match="--accumulation v=KIND"):
        read("v:sum:7", data)
    assert read("v:sum:7", data, accumulation={"v": kind})[0] == {2001: total}


def test_running_totals_do_not_mix_with_amounts(read):
    with pytest.raises(InputError, match="--accumulation"):
        read("v:sum:7", hourly(np.append(0, RAIN)), hourly(RUNNING, HOURS + 8760))


@pytest.mark.parametrize(
    "data",
    [
        series(MONTHS, EDGES[1:], bounds=(EDGES[:-1], EDGES[1:])),
        series(MONTHS, bounds=(EDGES[:-1], EDGES[1:] - 1)),
        series(MONTHS, np.arange(12), "months since 2001-01-01"),
        series(MONTHS, np.arange(12) + 492.5, "months since 1960-01", calendar="360"),
        series(MONTHS, np.arange(12) / 12 + 2001, "years"),
        series(MONTHS, 20010116.5 + 100 * np.arange(12), "day as %Y%m%d.%f"),
        series(MONTHS, 24 * (EDGES[:-1] + 730487.0), "hours since 1-1-1 00:00:0.0"),
        series(MONTHS, cell_measures="area: areacella"),
    ],
)
def test_july_is_july(read, data):
    assert read("v:mean:7", data)[0] == {2001: 7}


def test_end_stamps(read):
    years = np.array([0, 365, 730])
    assert read("v", series([1, 2], years[1:], bounds=(years[:-1], years[1:])))[0] == {2001: 1, 2002: 2}
    with pytest.raises(InputError, match="--stamps end"):
        read("v:mean:7", series(MONTHS, EDGES[1:]))
    assert read("v:mean:7", series(MONTHS, EDGES[1:]), stamps="end")[0] == {2001: 7}


def test_each_file_has_its_own_step(read):
    rate = {"units": "mm/day"}
    files = (
        series(1, np.arange(365), **rate),
        series(2, EDGES[:-1] + 365, **rate),
        hourly(3, np.arange(730 * 24, 1095 * 24, 6), **rate),
    )
    assert read("v:sum", *files)[0] == {2001: 365, 2002: 730, 2003: 1095}
    assert read("v:sum:6-7", *(series(1, [day], **rate) for day in EDGES[5:7]))[0] == {2001: 61}
    assert read("v:sum:12-1", series(1, [334, 365], **rate))[0] == {2002: 62}
    rain = {"units": "mm", "long_name": "rain"}
    with pytest.raises(InputError, match="steps of 1 and of 31 days"):
        read("v", series(1, np.arange(365), **rain), series(30, EDGES[:-1] + 365, **rain))


def test_bounded_steps_are_shared_between_months(read):
    start = np.arange(0, 365, 5)
    assert read("v:sum:7", series(10, start, bounds=(start, start + 5), units="mm"))[0] == {2001: 62}
    with pytest.raises(InputError, match="none lies within the months 7-7"):
        read("v:mean:7", series(1, EDGES[:-1:3], bounds=(EDGES[:-1:3], EDGES[3::3])))


def test_a_period_that_is_not_covered_is_not_whole(read):
    julys = np.array([181, 546])
    with pytest.raises(InputError, match="no year"):
        read("v", series(1, julys, bounds=(julys, julys + 31)))
    for data in (series(1, julys + 15), series(1, julys, **ERA5)):
        with pytest.raises(InputError, match="--step year"):
            read("v", data)
    assert read("v", series(1, julys + 15), step="year")[0] == {2001: 1, 2002: 1}
    with pytest.warns(LattrajWarning, match="3.2% of a month.*scaled up"):
        assert read("v:sum:7", series(2, np.arange(181, 211), units="mm"))[0] == {2001: 62}
    with pytest.warns(LattrajWarning, match="incomplete in 2002"):
        assert read("v", series(1), series(5, [365]))[0] == {2001: 1}
    with pytest.warns(LattrajWarning, match="incomplete in 2002"):
        read("v", series(1), years=(2001, 2002))


@pytest.mark.parametrize(
    ("dtype", "bad", "attrs"),
    [
        ("f4", 9.96921e36, {}),
        ("i2", -32767, {}),
        ("f4", -9999, {}),
        ("f4", -99.9, {"missing_value": -99.9}),
        ("f4", -88, {"missing_value": "-88"}),
        ("i2", -2, {"missing_value": np.int16([-1, -2])}),
        ("f4", 500, {"valid_range": np.float32([0, 100])}),
        ("f4", -1, {"valid_min": 0}),
        ("i2", 101, {"valid_max": np.int16(100), "scale_factor": 0.5, "add_offset": 5}),
        ("i2", 300, {"valid_range": np.float32([10, 100]), "scale_factor": 0.5, "add_offset": 5}),
        ("i1", -1, {"_Unsigned": "true", "missing_value": np.int8(-1)}),
    ],
)
def test_missing_and_invalid_values_give_blanks(read, dtype, bad, attrs):
    values = np.array([10] * 23 + [bad], dtype)
    with pytest.warns(LattrajWarning, match="no data, at the plots 'A', in 2002"):
        assert read("v", series(values, np.append(EDGES[:-1], EDGES[:-1] + 365), **attrs))[0] == {
            2001: 10,
            2002: np.nan,
        }


def test_the_two_versions_of_era5_are_joined(read):
    versions = [series(np.where(early, 1.0, np.nan)) for early in (MONTHS < 9, MONTHS >= 9)]
    assert read("v", xr.concat(versions, "expver"))[0] == {2001: 1}


def mesh(data):
    lon, lat = np.meshgrid(data["lon"], data["lat"])
    lon[0, 1] = lat[0, 1] = np.nan
    return data.drop_vars(["lon", "lat"]).rename(lon="i", lat="j").assign(lon=(("j", "i"), lon), lat=(("j", "i"), lat))


@pytest.mark.parametrize(
    "data",
    [
        series(1).isel(lon=[0], lat=[0]),
        series(1).isel(lon=[0]),
        series(1).isel(lon=0, lat=0),
        series(1).isel(lon=[0, 1, 0, 1]).assign_coords(lon=[10, 10.5, 30, 30.5]),
        mesh(series(1)),
    ],
)
def test_no_plot_takes_a_cell_far_away(read, data):
    assert read("v", data)[0] == {2001: 1}
    for lon in (5, 15):
        with pytest.raises(InputError, match="the plots 'A'"):
            read("v", data, plots=PLOT.assign(lon=lon))


def test_stations_and_rotated_poles(read):
    data = series(1.0)
    data["v"][:, 1] = 2
    station = xr.DataArray([1, 0], dims="station")
    with pytest.warns(LattrajWarning, match="holds points, not a grid.* 14 km"):
        assert read("v", data.isel(lon=station, lat=station))[0] == {2001: 1}
    pole = {"grid_north_pole_latitude": 44.9, "grid_north_pole_longitude": -169.9}
    data = data.assign_coords(lon=[0, 0.5], lat=[-0.5, 0]).rename(lon="rlon", lat="rlat")
    data["pole"] = ((), 0, {"grid_mapping_name": "rotated_latitude_longitude", **pole})
    data["v"].attrs["grid_mapping"] = "pole"
    assert read("v", data)[0] == {2001: 2}


def test_archives_are_read_and_other_formats_named(tmp_path):
    series(3.0).to_netcdf(tmp_path / "plain.nc", engine="scipy")
    content = (tmp_path / "plain.nc").read_bytes()
    (tmp_path / "a.nc.gz").write_bytes(gzip.compress(content))
    with zipfile.ZipFile(tmp_path / "b.nc", "w") as archive:
        archive.writestr("data/stream_0.nc", content)
    for name in ("a.nc.gz", "b.nc"):
        assert extract_climate(tmp_path / name, PLOT, {"v": "v"})["v"].tolist() == pytest.approx([3])
    for start, message in [
        (b"GRIB", "GRIB file"),
        (b"<!DOCTYPE html>", "web page"),
        (b"CDF\x05", "CDF-5|damaged|They have: none"),
        (content[:-100], "cut short"),
        (gzip.compress(content)[:-20], "cannot be unpacked"),
    ]:
        (tmp_path / "c.nc").write_bytes(start)
        with pytest.raises(InputError, match=message):
            extract_climate(tmp_path / "c.nc", PLOT, {"v": "v"})


@pytest.mark.parametrize(
    ("kind", "recipe", "year", "total", "rounding"),
    [("monthly", "tp:sum", 2020, 2.628, 5e-4), ("hourly", "tp:sum:2", 2025, 0.00037, 5e-6)],
)
def test_era5_land_as_downloaded(kind, recipe, year, total, rounding):
    if not (files := list(Path(os.environ.get("LATTRAJ_DATA", "absent")).glob(f"era5_land/*{kind}*.nc"))):
        pytest.skip("needs LATTRAJ_DATA")
    table = extract_climate(files, PLOT.assign(lon=-12, lat=8.5), {"rain": recipe}, years=(year, year))
    assert table["rain"].item() == pytest.approx(total, abs=rounding)
