"""The simulator's calibration, designs and files."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

from lattraj.cli import main
from lattraj.errors import InputError
from lattraj.study import read_study
from lattraj.study.simulation import simulate

pytestmark = pytest.mark.filterwarnings("ignore::lattraj.errors.LattrajWarning")

TABLE_1_SHARES = np.array([592, 455, 4230, 1128, 995]) / 7400
PARAMETERS = ["alpha", "beta", "sigma_zeta", "sigma_xi", "sigma_epsilon", "phi"]


@pytest.fixture(scope="module")
def default():
    return simulate()


def changed(study):
    counts = study.observed_transitions().to_numpy()
    return 1 - np.trace(counts) / counts.sum()


def test_the_default_has_the_design_of_the_paper(default):
    study, index = default.study, default.study.index
    assert study.states == ("Forest", "Tall Shrub", "Low Shrub", "Barren", "Other")
    assert index.plot_size.tolist() == [37] * 200
    assert index.edges.shape[1] == 200 * 90
    assert (index.interval_start.min(), index.interval_start.max()) == (1977, 1985)
    assert (index.interval_end.min(), index.interval_end.max()) == (2008, 2010)
    assert np.count_nonzero(index.interval_start < 1979) == 78
    assert default.truth["alpha"].shape == (4, 6)
    assert default.truth["beta"].shape == (4, 3)


def test_the_coefficients_have_the_reported_signs(default):
    alpha, beta = default.truth["alpha"].to_pandas(), default.truth["beta"].to_pandas()
    assert alpha.loc["Low Shrub", "Intercept"] > 0 > alpha.loc[["Forest", "Tall Shrub"], "Intercept"].max()
    assert alpha.loc["Forest", "temp"] > 0 > alpha.loc["Forest", "elevation"]
    assert alpha.loc["Barren", ["elevation", "slope"]].min() > 0
    assert beta.loc[["Forest", "Tall Shrub"], "Intercept"].min() > 0
    assert beta.loc["Forest", "diff(temp)"] > 0 > beta.loc["Barren", "diff(temp)"]
    assert beta.loc[["Tall Shrub", "Low Shrub"], "diff(precip)"].max() < 0


@pytest.mark.parametrize("seed", range(6))
def test_one_set_of_parameters_reproduces_table_1(default, seed):
    simulation = simulate(seed=seed)
    xr.testing.assert_equal(simulation.truth[PARAMETERS], default.truth[PARAMETERS])
    counts = simulation.study.observed_transitions().to_numpy()
    np.testing.assert_allclose(counts.sum(axis=1) / 7400, TABLE_1_SHARES, atol=0.02)
    assert 0.03 <= changed(simulation.study) <= 0.05
    commonest = np.argsort(counts * (1 - np.eye(5)), axis=None)[-2:]
    assert {divmod(int(position), 5) for position in commonest} == {(2, 0), (2, 1)}


def test_a_seed_decides_the_study():
    first, again, other = (simulate(plots=10, seed=seed) for seed in (1, 1, 2))
    pd.testing.assert_frame_equal(first.study.observations, again.study.observations)
    assert (first.study.cell_state != other.study.cell_state).any()


@pytest.mark.parametrize(
    "options",
    [
        *({"plots": plots} for plots in range(1, 10)),
        {"plots": 1, "layout": None},
        {"plots": 12, "visits": 1},
        {"plots": 20, "states": 2, "layout": None, "visits": 5, "missing": 0.4},
        {"plots": 12, "states": 11, "size": 1, "visits": 4, "missing": 0.8},
        {"plots": 10, "layout": "square", "size": 4, "visits": 6, "span": 40},
    ],
    ids=str,
)
def test_the_true_values_add_up_on_the_axes_of_the_study(options):
    simulation = simulate(**options)
    study, index = simulation.study, simulation.study.index
    truth = {name: value.to_numpy() for name, value in simulation.truth.items()}
    assert index.n_plots == options["plots"]
    start = truth["alpha"] @ study.initial.matrix.T + truth["zeta"]
    np.testing.assert_allclose(truth["eta"][:, index.site_first_cell], start, atol=1e-8)
    assert ("beta" in truth) == (options.get("visits") != 1)
    if "beta" in truth:
        before = index.step_cell - index.plot_size[index.site_plot[index.step_site]]
        change = truth["beta"] @ study.drift.matrix.T + truth["xi"][:, index.step_interval] + truth.get("epsilon", 0)
        np.testing.assert_allclose(truth["eta"][:, index.step_cell] - truth["eta"][:, before], change, atol=1e-8)


def test_irregular_and_yearly_visits():
    century = simulate(plots=20, layout=None, visits=60, span=100).study.index
    years = century.visit_year.reshape(20, 60)
    assert 90 <= np.ptp(years) <= 100
    assert len(np.unique(years, axis=0)) == 20
    yearly = simulate(plots=3, layout="square", size=10, visits=20, span=19).study.index
    assert yearly.interval_years.tolist() == [1] * 3 * 19
    assert yearly.plot_size.tolist() == [100] * 3


def test_the_missing_share():
    state = simulate(plots=40, missing=0.3).study.cell_state
    assert abs((state < 0).mean() - 0.3) < 4 * (0.3 * 0.7 / state.size) ** 0.5


def test_every_plot_can_start_in_one_state_and_leave_it():
    parameters = {"sigma_zeta": 1, "sigma_xi": 0.5, "beta": {"Intercept": [-0.6, 0]}}
    study = simulate(plots=20, states=3, shares=(1, 0, 0), visits=8, parameters=parameters).study
    assert set(study.cell_state[study.index.site_first_cell]) == {0}
    assert set(study.cell_state[study.index.site_last_cell]) == {0, 1, 2}


def test_states_can_turn_over_quickly():
    parameters = {"sigma_zeta": 1, "sigma_xi": 0.5, "sigma_epsilon": 1}
    simulation = simulate(plots=10, states=3, visits=3, span=2, parameters=parameters)
    assert simulation.truth["sigma_epsilon"] == 1
    assert changed(simulation.study) > 0.25


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"plots": 0}, "plots must be"),
        ({"plots": 10**9}, "plots must be"),
        ({"seed": -1}, "seed must be"),
        ({"visits": 10, "span": 5}, "span must be a whole number from 9"),
        ({"layout": "triangle"}, "no layout"),
        ({"layout": None, "size": 3}, "these plots have none"),
        ({"missing": 1}, "missing is a share"),
        ({"shares": (0.5, 0.5)}, "shares must be 5 numbers"),
        ({"plots": 10_000, "visits": 400}, "subplot visits"),
        ({"parameters": {"sigma_zetta": 1}}, "Did you mean 'sigma_zeta'"),
        ({"parameters": {"sigma_xi": -1}}, "0 or more"),
        ({"parameters": {"beta": {"temp": 1}}}, r"Did you mean 'diff\(temp\)'"),
        ({"parameters": {"alpha": [1, 2]}}, "4 sticks"),
    ],
)
def test_impossible_designs_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        simulate(**options)


def test_the_command_writes_the_study_and_its_truth(tmp_path):
    result = CliRunner().invoke(main, ["simulate", str(tmp_path), "--plots", "12", "--seed", "3"])
    assert result.exit_code == 0, result.output
    simulation = simulate(plots=12, seed=3)
    assert read_study(tmp_path).fingerprint() == simulation.study.fingerprint()
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "truth.nc"), simulation.truth)
    table = pd.read_csv(tmp_path / "truth.csv")
    assert table.query("parameter == 'phi'")["value"].item() == 60
    assert len(table) == 24 + 12 + 4


def test_a_study_is_replaced_only_when_asked_and_then_wholly(tmp_path):
    simulate(plots=3).write(tmp_path)
    before = (tmp_path / "observations.csv").read_bytes()
    command = ["simulate", str(tmp_path), "--plots", "9", "--layout", "none"]
    refused = CliRunner().invoke(main, command)
    assert refused.exit_code == 2
    assert "--overwrite" in refused.output
    assert (tmp_path / "observations.csv").read_bytes() == before
    assert CliRunner().invoke(main, [*command, "--overwrite"]).exit_code == 0
    assert not (tmp_path / "subplots.csv").exists()
    assert len(read_study(tmp_path).sites) == 9
