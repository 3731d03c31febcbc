"""The simulated effects and states follow the model's distributions."""

import numpy as np
import pytest
from scipy.special import expit

from lattraj.model.sticks import force, state_probabilities
from lattraj.model.years import shared_years
from lattraj.study import read_study
from lattraj.study.simulation import simulate

pytestmark = pytest.mark.filterwarnings("ignore::lattraj.errors.LattrajWarning")


@pytest.fixture(scope="module")
def simulation():
    """Many states, since each stick is an independent replicate."""
    parameters = {"sigma_zeta": 1.5, "sigma_xi": 0.4, "sigma_epsilon": 0.7, "phi": 250}
    return simulate(plots=40, states=20, size=2, visits=6, span=20, parameters=parameters)


def assert_standard_normal(z):
    """Mean, variance and the correlation of neighbouring columns, each within four standard errors."""
    assert abs(z.mean()) < 4 / z.size**0.5
    assert abs(z.var() - 1) < 4 * (2 / z.size) ** 0.5
    assert abs((z[:, 1:] * z[:, :-1]).mean()) < 4 / z[:, 1:].size ** 0.5


def test_zeta_is_independent(simulation):
    assert_standard_normal(simulation.truth["zeta"].to_numpy() / 1.5)


def test_xi_has_the_covariance_of_the_shared_years(simulation):
    index = simulation.study.index
    start, end, plot = index.interval_start, index.interval_end, index.interval_plot
    shared = np.clip(np.minimum.outer(end, end) - np.maximum.outer(start, start), 0, None)
    covariance = 0.4**2 * shared * np.exp(-simulation.study.distances()[np.ix_(plot, plot)] / 250)
    assert_standard_normal(np.linalg.solve(np.linalg.cholesky(covariance), simulation.truth["xi"].to_numpy().T).T)


def test_epsilon_is_an_icar_field_that_sums_to_zero(simulation):
    index = simulation.study.index
    epsilon = simulation.truth["epsilon"].to_numpy().reshape(19, -1, 19) / np.sqrt(index.interval_years)[:, None]
    np.testing.assert_allclose(epsilon.sum(axis=-1), 0, atol=1e-10)
    adjacency = np.zeros((19, 19))
    adjacency[tuple(index.edges[:, index.edges[0] < 19])] = 1
    adjacency += adjacency.T
    values, vectors = np.linalg.eigh(np.diag(adjacency.sum(axis=1)) - adjacency)
    assert_standard_normal((epsilon @ vectors[:, 1:] * np.sqrt(values[1:]) / 0.7).reshape(-1, 18))


def test_each_stick_is_a_bernoulli_draw_among_those_at_risk(simulation):
    state = simulation.study.cell_state
    stick = np.arange(19)[:, None]
    at_risk = state >= stick
    p, broke = expit(simulation.truth["eta"].to_numpy())[at_risk], (state == stick)[at_risk]
    for low, high in [(0, 0.05), (0.05, 0.3), (0.3, 0.7), (0.7, 1)]:
        band = (p > low) & (p <= high)
        assert abs((broke - p)[band].sum()) < 4 * np.sqrt((p * (1 - p))[band].sum())


@pytest.fixture(scope="module")
def remembering():
    noise = {"sigma_zeta": 0.5, "sigma_xi": 0, "sigma_epsilon": 0, "sigma_year_visit": 0.8, "sigma_region_change": 0.05}
    return simulate(
        plots=60,
        states=3,
        size=1,
        visits=6,
        missing=0.2,
        visit="previous * log(gap) + neighbours + temp + (1 | year)",
        impossible="State 2=State 1",
        initial_groups="(slope | region)",
        drift_groups="(1 | region)",
        parameters=noise,
    )


def test_eta_is_the_sum_of_its_terms_on_the_states_that_were_drawn(remembering):
    study, truth = remembering.study, {name: values.to_numpy() for name, values in remembering.truth.items()}
    index = study.index

    def grouped(name, formula):
        column, part = name.split("_")
        return (truth[name][:, study.groups(column, part)[1]] * study.design(part, formula).matrix).sum(axis=-1)

    start = truth["alpha"] @ study.initial.matrix.T + truth["zeta"] + grouped("region_start", "slope")
    change = truth["beta"] @ study.drift.matrix.T + grouped("region_change", "1")
    so_far = (index.step_site[:, None] == index.cell_site) & (
        index.step_cell[:, None] <= np.arange(len(index.cell_site))
    )
    visit = truth["theta"] @ study.visit.matrix.T + grouped("year_visit", "1")
    np.testing.assert_allclose(truth["eta"], start[:, index.cell_site] + change @ so_far + visit, atol=1e-5)
    assert abs(truth["year_visit"].var() / 0.8**2 - 1) < 4 * (2 / truth["year_visit"].size) ** 0.5


def test_states_follow_eta_but_for_impossible_transitions(remembering, tmp_path):
    study = read_study(remembering.write(tmp_path))
    assert study.fingerprint() == remembering.study.fingerprint()
    eta = force(remembering.truth["eta"].to_numpy().T, study.forced_sticks[study.cell_previous])
    for previous in range(-1, 3):
        cells = (study.cell_previous == previous) & (study.cell_state >= 0)
        p = state_probabilities(eta[cells])
        excess = np.bincount(study.cell_state[cells], minlength=3) - p.sum(axis=0)
        assert (abs(excess) <= 4 * np.sqrt((p * (1 - p)).sum(axis=0))).all()


def test_reverting_noise_has_the_innovations_of_the_model():
    parameters = {"sigma_xi": 0.4, "phi": 250, "rate_xi": 0.3, "sigma_nu": 0.6, "rate_nu": 0.1}
    simulation = simulate(plots=30, states=20, layout=None, visits=5, span=20, parameters=parameters)
    index, truth = simulation.study.index, simulation.truth
    start, end, plot = index.interval_start, index.interval_end, index.interval_plot
    nearness = np.exp(-simulation.study.distances()[np.ix_(plot, plot)] / 250)
    covariance = 0.4**2 * shared_years(start[:, None], end[:, None], start, end, 0.3) * nearness
    assert_standard_normal(np.linalg.solve(np.linalg.cholesky(covariance), truth["xi"].to_numpy().T).T)
    assert_standard_normal(truth["nu"].to_numpy() / 0.6 / np.sqrt(shared_years(start, end, start, end, 0.1)))
