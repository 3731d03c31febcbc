import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

from lattraj.cli import main
from lattraj.derived.products.prediction import predict
from lattraj.derived.products.scenario_files import load_scenarios
from lattraj.fitting import load_fit
from lattraj.study.reading import read_table
from tests.forecast.world import STATES

pytestmark = pytest.mark.filterwarnings("ignore::lattraj.errors.LattrajWarning")


def run(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


@pytest.fixture(scope="module")
def saved(undamped, tmp_path_factory):
    return undamped.fit.save(tmp_path_factory.mktemp("fit")).parent


def test_project_saves_scenarios_and_their_difference(saved):
    assert run("project", saved, "--years", 30, "--change", "temp=4", "--name", "low").exit_code == 0
    result = run("project", saved, "--years", 30, "--change", "temp=8", "--against", "low")
    assert "far outside" in result.stderr and "<b>Fen</b>" in result.stdout
    scenarios = load_scenarios(saved, load_fit(saved))
    assert list(scenarios) == ["30y_temp+8", "30y_temp+8_minus_low", "low"]
    high, difference, low = (scenario["cover"].sel(summary="mean") for scenario in scenarios.values())
    np.testing.assert_allclose(difference, high - low, atol=1e-9)
    table = read_table(saved / "scenarios" / "low-cover.csv")
    assert list(table.columns) == ["year", "calendar_year", "state", "mean", "lower", "upper"]
    assert list(table["state"][:3]) == STATES and "'=Bog" in (saved / "scenarios" / "low-cover.csv").read_text()
    np.testing.assert_allclose(table["mean"], low.to_numpy().ravel())

    for arguments, message in [
        (["--name", "low"], "--overwrite"),
        (["--against", "lwo"], "Did you mean 'low'"),
        (["--against", "low", "--seed", 2], "differ in seed"),
        (["--change", "temp"], "NAME=NUMBER"),
        (["--change", "tmp=1"], "Did you mean 'temp'"),
        (["--climate", saved / "absent.csv"], "absent.csv"),
    ]:
        result = run("project", saved, "--years", 30, *arguments)
        assert result.exit_code == 2 and message in result.stderr


def test_predict_writes_tables_for_subplots_and_places(saved, undamped, tmp_path):
    assert run("predict", saved, "--year", 2003, "--out", tmp_path / "sites.csv").exit_code == 0
    table = read_table(tmp_path / "sites.csv")
    assert list(table.columns) == ["plot", "subplot", "year", "state", "probability", "lower", "upper"]
    np.testing.assert_allclose(
        table["probability"], predict(undamped.fit, year=2003).probability.values.ravel(), atol=1e-5
    )

    (tmp_path / "places.csv").write_text("Plot;X km;Y km;Wet\n007;1,5;2;0,25\n")
    arguments = "predict", saved, "--year", 2003, "--at", tmp_path / "places.csv", "--out", tmp_path / "places.nc"
    assert run(*arguments).exit_code == 0
    written = xr.load_dataset(tmp_path / "places.nc")
    expected = predict(undamped.fit, year=2003, at=pd.DataFrame({"x_km": [1.5], "y_km": [2], "wet": [0.25]}))
    assert written["plot"] == "007"
    np.testing.assert_allclose(written.probability, expected.probability, atol=1e-5)
    again = run(*arguments)
    assert again.exit_code == 2 and "--overwrite" in again.stderr


def test_a_sampled_fit_projects_and_predicts_its_own_visits(small_fit):
    from lattraj.derived import transitions
    from lattraj.derived.products.scenarios import project

    index, fitted = small_fit.study.index, transitions(small_fit, expected=True)
    year = int(index.visit_year[1])
    observed = small_fit.study.cell_state[index.site_last_cell[: index.plot_size[0]]]
    likeliest = predict(small_fit, year=year).probability.argmax("state")[: len(observed)]
    assert (likeliest == observed).mean() > 0.9
    projected = project(small_fit, years=int(np.median(index.interval_years)), expected=True, draws=40)
    common = fitted["count"].sum("to") > 40
    np.testing.assert_allclose(projected["transitions"][0][common], fitted["mean"][common], atol=0.03)


@pytest.mark.long
def test_validate_gives_the_same_forecasts_locally_and_on_a_cluster(tmp_path):
    distributed = pytest.importorskip("distributed")
    states = np.random.default_rng(0).choice(["a", "b"], (8, 2))
    pd.DataFrame(states, columns=[2000, 2010]).rename_axis("plot").to_csv(tmp_path / "observations.csv")
    pd.DataFrame({"plot": range(8), "x_km": range(8), "y_km": 0}).to_csv(tmp_path / "plots.csv", index=False)
    short = "validate", tmp_path, "--draws", 10, "--tune", 10, "--chains", 1, "--cores", 1, "--folds", 2, "--seed", 0
    refused = run(*short, "--holdout", "last", "--out", tmp_path / "local")
    assert refused.exit_code == 2 and "--holdout plots" in refused.stderr
    result = run(*short, "--out", tmp_path / "local")
    assert "plots in 2 folds: 8 cases" in result.stdout and "has not converged" in result.stdout
    assert (tmp_path / "local" / "scores.csv").read_text().startswith("model,log_score,")

    loopback = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    loopback["worker_dashboard_address"] = "127.0.0.1:0"
    with distributed.LocalCluster(processes=False, n_workers=1, threads_per_worker=1, **loopback) as cluster:
        assert run(*short, "--scheduler", cluster.scheduler_address, "--out", tmp_path / "remote").exit_code == 0
    local, remote = (pd.read_csv(tmp_path / name / "forecasts.csv") for name in ("local", "remote"))
    assert local.equals(remote) and list(local["plot"][::2]) == list(range(8)) and set(local["fold"]) == {1, 2}
