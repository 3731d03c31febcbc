"""The simulated effects and states follow the model's distributions."""

import numpy as np
import pytest
from scipy.special import expit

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
