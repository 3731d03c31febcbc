"""The Study itself: its index, its relatives, its saved form, its limits and the check command."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

from lattraj.cli import main
from lattraj.errors import InputError
from lattraj.study import Study, geometry, limits

FORMULAS = {"initial": "temp + soil + slope", "drift": "diff(temp) + C(logging)"}


@pytest.mark.parametrize("seed", range(3))
def test_every_observation_lands_in_its_cell(seed, tables, make):
    rows = tables["observations"].sample(frac=0.7, random_state=seed)
    study = make(observations=rows)
    index, seen = study.index, study.cell_state >= 0
    cells = study.sites.iloc[index.cell_site].assign(
        year=index.visit_year[index.cell_visit], state=np.array(study.states)[study.cell_state]
    )
    assert sorted(cells[seen][rows.columns].to_numpy().tolist()) == sorted(rows.to_numpy().tolist())
    assert study.states == ("Forêt", "Low shrub", "Other")


def test_observed_transitions(tables, make):
    states = tables["observations"].groupby(["plot", "subplot"])["state"]
    np.testing.assert_array_equal(make().observed_transitions(), pd.crosstab(states.first(), states.last()))


def test_tables_cannot_be_changed_from_outside(tables, make):
    study = make()
    before = study.fingerprint()
    tables["plots"].loc[0, "elevation"] = 0
    handed = study.sites
    handed.loc[0, "slope"] = 0
    assert study.fingerprint() == before != make().fingerprint()


def test_fingerprint_sees_each_part(tables, make):
    studies = [
        make(),
        make(initial="slope"),
        make(states=["Other", "Forêt", "Low shrub"]),
        make(adjacency=[(1, 2)]),
        make(priors={"scale": 1}),
        *(make(**{name: tables[name].iloc[1:]}) for name in ("observations", "climate", "events")),
    ]
    assert len({study.fingerprint() for study in studies}) == len(studies)


def test_saved_study_gives_the_same_designs(tables, make, tmp_path):
    plots = tables["plots"].assign(**{"a/b": [None, "é", "=x", "é", None], "blank": None})
    whole = make(plots=plots, **FORMULAS)
    for study in (whole, whole.subset(["007", "NA"]), make(events=tables["events"].iloc[:0], climate=None)):
        xr.DataTree.from_dict({"study": study.to_datatree()}).to_netcdf(tmp_path / "s.nc", engine="h5netcdf")
        with xr.open_datatree(tmp_path / "s.nc") as tree:
            loaded = Study.from_datatree(tree["study"])
        for copy in (loaded, pickle.loads(pickle.dumps(study))):
            assert (copy.fingerprint(), copy.notes, copy.coords) == (study.fingerprint(), study.notes, study.coords)
            pd.testing.assert_frame_equal(copy.sites, study.sites)
            np.testing.assert_array_equal(copy.initial.matrix, study.initial.matrix)
            np.testing.assert_array_equal(copy.drift.matrix, study.drift.matrix)
            np.testing.assert_array_equal(*(s.design("start", "bs(slope, 2)").matrix for s in (copy, study)))


def test_damaged_or_newer_saved_study(make):
    tree = make(initial="slope").to_datatree()
    tree["initial"]["scale"] = tree["initial"]["scale"] * 2
    with pytest.raises(InputError, match="damaged"):
        Study.from_datatree(tree)
    tree.attrs["study_format"] += 1
    with pytest.raises(InputError, match="newer version"):
        Study.from_datatree(tree)


def test_subset_can_predict_the_plots_it_left_out(make):
    study = make(initial="soil + slope", drift="C(logging)")
    part = study.subset(["Z", "007"])
    assert part.coords["plot"] == ["007", "Z"]
    np.testing.assert_array_equal(part.index.edges, study.index.edges[:, :8])
    assert part.initial.at(study.sites).shape == study.initial.matrix.shape
    assert part.drift.over(4, 1985, 2001, covariates=study.sites, events=study.events).tolist() == [[16, 1, 1]]


def test_other_events_keep_the_columns(tables, make):
    study = make(events=tables["events"].assign(kind=["fire", "wind", "wind"]), drift="logging + kind")
    for rows, totals in ((study.events.iloc[:1], [4, 4, 0]), (study.events.iloc[:0], [0, 0, 0])):
        fewer = study.with_events(rows)
        assert fewer.drift.columns == study.drift.columns
        assert list(fewer.drift.matrix[:, 1:].sum(axis=0)) == totals
        np.testing.assert_array_equal(Study.from_datatree(fewer.to_datatree()).drift.matrix, fewer.drift.matrix)


def test_relatives(tables, make):
    study, rows = make(), tables["observations"]
    fewer = rows[(rows["year"] < 2000) & (rows["plot"] != "NA")]
    expected = make(observations=fewer)
    np.testing.assert_array_equal(study.with_observations(fewer).cell_state, expected.cell_state)
    np.testing.assert_array_equal(study.with_states(study.states[::-1]).cell_state, 2 - study.cell_state)
    assert study.with_formulas(drift="diff(temp)").fingerprint() == make(drift="diff(temp)").fingerprint()
    with pytest.raises(InputError, match="leaves out 'Forêt'"):
        study.with_states(study.states[1:])


def test_geodesics():
    # A quarter of the WGS 84 meridian, and one degree of the equator across the date line.
    found = geometry.distances([[0, 0], [179.5, 0]], [[0, 90], [-179.5, 0]], True)
    np.testing.assert_allclose(np.diag(found), [10_001.966, 111.319], atol=1e-3)


@pytest.mark.parametrize("geographic", [True, False])
def test_max_distance(geographic):
    rng = np.random.default_rng(0)
    for size in (1, 2, 3, 30, 200):
        places = rng.normal([180, 60], [5, 2], (size, 2))
        dense = geometry.distances(places, places, geographic).max()
        assert geometry.max_distance(places, geographic) == pytest.approx(dense, rel=1e-4)


def test_real_studies(real_data, read):
    plum = read(real_data / "plum_island", initial="elevation + slope")
    assert plum.observed_transitions().to_numpy().tolist() == [[2479, 1, 4], [283, 3013, 32], [161, 88, 1499]]
    quebec = read(real_data / "quebec_forest", initial="temp + drainage", drift="diff(temp) + natural + logging")
    assert quebec.observed_transitions().sel({"from": "Boreal"}).to_numpy().tolist() == [128, 5, 37, 2]
    np.testing.assert_array_equal(quebec.drift.matrix[:, 2:].sum(axis=0), quebec.events[["natural", "logging"]].sum())


def test_check_command(tables, folder):
    tables["observations"].replace({"Other": "[b]Bog\x1b[2J"}).to_csv(folder / "observations.csv", index=False)
    result = CliRunner().invoke(main, ["check", str(folder), "--drift", "diff(temp)"])
    assert result.exit_code == 0
    for words in ("[b]Bog\\x1b[2J", "Observed transitions", "Intercept, diff(temp)", "1985 to 2001"):
        assert words in result.output
    result = CliRunner().invoke(main, ["check", str(folder), "--initial", "slop"])
    assert result.exit_code == 2 and "Did you mean 'slope'" in result.output


UNDER_A_CAP = """
import resource, sys
from lattraj.errors import InputError
from lattraj.study import read_study

with open("/proc/self/statm") as file:
    cap = int(file.read().split()[0]) * resource.getpagesize() + 1_500_000_000
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
for folder in sys.argv[1:]:
    try:
        read_study(folder, drift="year")
    except InputError as error:
        print(str(error).splitlines()[0])
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's address-space limit")
def test_refusals_under_a_memory_cap(tables, tmp_path):
    def grid(size):
        return pd.DataFrame({"subplot": range(1, size + 1), "row": 0, "col": range(size)})

    rows = tables["observations"]
    many = pd.DataFrame({"plot": range(10_000), "x_km": np.arange(10_000) / 10, "y_km": 0})
    visits = pd.concat(many[["plot"]].assign(subplot=1, year=year, state=f"S{year}") for year in (2000, 2010))
    cases = {
        "'19850' is outside the limits": {"observations": rows.replace({"year": {1985: 19850}})},
        "with the year 85 the study runs": {"observations": rows.replace({"year": {1987: 85}})},
        "20,000 states": {"observations": visits.assign(state=range(20_000)), "plots": many},
        "6,000 subplots": {"subplots": grid(6_000)},
        "100,000,000 subplot visits": {"observations": visits, "plots": many, "subplots": grid(5_000)},
        "plots.csv is too large": {},
    }
    folders = [tmp_path / str(number) for number in range(len(cases))]
    for folder, changes in zip(folders, cases.values(), strict=True):
        folder.mkdir()
        for name in ("observations", "plots", "subplots"):
            (tables | changes)[name].to_csv(folder / f"{name}.csv", index=False)
    with (folders[-1] / "plots.csv").open("ab") as file:
        file.truncate(100 * limits.FILE_BYTES)  # Sparse: it takes no room on the disk.
    result = subprocess.run([sys.executable, "-c", UNDER_A_CAP, *folders], capture_output=True, text=True, check=False)
    assert result.returncode == 0, result.stderr
    for expected, line in zip(cases, result.stdout.splitlines(), strict=True):
        assert expected in line


def test_table_limits(folder, tables, read, monkeypatch):
    monkeypatch.setattr(limits, "TABLE_VALUES", 100)
    (folder / "climate.csv").unlink()
    for suffix, write in (("csv", "to_csv"), ("xlsx", "to_excel"), ("parquet", "to_parquet")):
        next(folder.glob("observations.*")).unlink()
        getattr(tables["observations"], write)(folder / f"observations.{suffix}")
        with pytest.raises(InputError, match=f"observations.{suffix} is too large"):
            read(folder)
