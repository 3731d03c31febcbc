"""The compiled kernels against exact values and dense algebra."""

import numba
import numpy as np
import pytest
from polyagamma import polyagamma_cdf
from scipy import sparse, special, stats

from lattraj.kernels import frontal
from lattraj.kernels.batches import cut
from lattraj.kernels.special import exp, hazard, log
from lattraj.sampler.kernels import leapfrog
from lattraj.sampler.moves.polya_gamma import draw_polya_gamma
from lattraj.sampler.view.coefficient_matrix import DistinctRows
from lattraj.sampler.view.observations import log_expit_sum, truncated_normal

ALPHA = 1e-4


def polya_gamma(z, n, seed=0):
    return draw_polya_gamma(np.random.default_rng(seed), np.full(n, float(z)))


def exact_cdf(omega, z):
    """The density of 4 omega is an alternating sum of inverse Gaussian ones; integrate it term by term."""
    x, z, total = 4 * omega, abs(z) / 2, 0.0
    for n in range(60):
        a = 2 * n + 1
        below = special.log_ndtr((z * x - a) / np.sqrt(x)) + z * (1 - a)
        above = special.log_ndtr(-(z * x + a) / np.sqrt(x)) + z * (1 + a)
        total += (-1) ** n * (np.exp(below) + np.exp(above))
    return (1 + np.exp(-2 * z)) * total


@pytest.mark.parametrize("z", [0, 1e-9, 0.3, -1, 2.5, 5, -12, 40, 177, 179, -1000, 10_000])
def test_polya_gamma_moments_and_distribution(z):
    n = 400_000
    omega = polya_gamma(z, n, seed=int(abs(z) * 10))
    c = abs(z)
    mean = np.tanh(c / 2) / (2 * c) if c > 1e-3 else 1 / 4
    variance = (2 * np.tanh(c / 2) - c * (1 - np.tanh(c / 2) ** 2)) / (4 * c**3) if c > 1e-3 else 1 / 24
    squares = (omega - mean) ** 2
    assert abs(omega.mean() - mean) < 4 * np.sqrt(variance / n)
    assert abs(squares.mean() - variance) < 4 * squares.std() / np.sqrt(n)
    edges = np.quantile(polya_gamma(z, 20_000, seed=1), np.linspace(0.001, 0.999, 60))
    expected = n * np.diff(exact_cdf(edges, z), prepend=0, append=1)
    assert stats.chisquare(np.bincount(np.searchsorted(edges, omega)), expected).pvalue > ALPHA


@pytest.mark.parametrize("z", [0, 2.0, 20.0])
def test_reference_cdf_agrees_with_the_polyagamma_library(z):
    omega = np.quantile(polya_gamma(z, 1000), [0.05, 0.3, 0.5, 0.9])
    np.testing.assert_allclose(exact_cdf(omega, z), polyagamma_cdf(omega, 1, z), atol=1e-6)


@pytest.mark.parametrize("z", [np.nan, np.inf])
def test_polya_gamma_refuses_what_is_not_finite(z):
    with pytest.raises(FloatingPointError):
        polya_gamma(z, 3)


def test_the_quick_special_functions_reach_single_precision():
    apply = numba.njit(lambda x, y: [(exp(x[i]), log(y[i]), hazard(x[i])) for i in range(len(x))])
    x = np.random.default_rng(0).uniform(-30, 7, 5000).astype(np.float32)
    exps, logs, hazards = np.array(apply(x, y := np.exp(x))).T
    np.testing.assert_allclose(exps, y, rtol=1e-5)
    np.testing.assert_allclose(logs, x, atol=1e-5)
    np.testing.assert_allclose(
        hazards, np.exp(stats.norm.logpdf(x.astype(float)) - special.log_ndtr(x.astype(float))), rtol=5e-5
    )


@pytest.mark.parametrize(
    "bounds", [(-np.inf, np.inf), (-1, 3), (-0.3, np.inf), (2, 2.1), (-np.inf, -40), (-0.5, 0.7), (3, 5)]
)
def test_truncated_normal(bounds):
    x = truncated_normal(np.random.default_rng(0), *np.tile(np.array(bounds, dtype=float)[:, None], 20_000))
    assert stats.kstest(x, stats.truncnorm(*bounds).cdf).pvalue > ALPHA


def test_log_likelihood_holds_for_huge_margins():
    margin = np.random.default_rng(0).standard_normal(3000) * np.repeat([0.1, 10, 5000], 1000)
    assert log_expit_sum(margin) == pytest.approx(special.log_expit(margin).sum(), rel=1e-12)


@pytest.mark.parametrize("n_sticks", [1, 3, 11])
def test_sparse_products_match_dense_algebra(n_sticks):
    rng = np.random.default_rng(n_sticks)
    dense = (rng.standard_normal((9, 6)) * (rng.random((9, 6)) < 0.4))[rng.integers(9, size=40)]
    design, values, weight = (
        DistinctRows(sparse.csr_array(dense)),
        rng.normal(size=(n_sticks, 6)),
        rng.random((n_sticks, 40)),
    )
    assert design.rows.shape[0] == len(np.unique(dense, axis=0))
    design.add_product(values, product := np.ones((n_sticks, 40), np.float32))
    design.add_pull(weight.astype(np.float32), pull := np.ones((n_sticks, 6)))
    np.testing.assert_allclose(product, 1 + values @ dense.T, atol=1e-5)
    np.testing.assert_allclose(pull, 1 + weight @ dense, atol=1e-5)
    products, chosen = design.products(np.array([0, 2, 5]), weight, 2 * weight), dense[:, [0, 2, 5]]
    np.testing.assert_allclose(products[:, :3, :3], chosen.T * weight[:, None] @ chosen, atol=1e-12)
    np.testing.assert_allclose(products[:, :3, 3], 2 * weight @ chosen, atol=1e-12)


def one_plot(width, visits):
    return cut(*np.array([[1]]), 0, *np.array([[0], [0], [width], [0], [visits], [visits]]))


@pytest.mark.parametrize("width", [1, 19])
def test_leapfrog_steps_without_a_force_keep_the_energy_and_reverse(width):
    z, velocity = start = np.random.default_rng(0).random((2, 7 * width), dtype=np.float32)
    first, energy = start.copy(), z**2 + velocity**2
    for _ in range(2):
        for kick, drift in [(0.25, 0.5), *100 * [(0.5, 0.5)], (0.25, 0.0)]:
            leapfrog.leapfrog(one_plot(width, 7), 1 + 0 * z, 0 * z, z, velocity, 0 * z, kick, drift)
        np.testing.assert_allclose(z**2 + velocity**2, energy, atol=3e-5)
        velocity *= -1
    np.testing.assert_allclose(start, first, atol=3e-5)


@pytest.mark.parametrize("width", [1, 19])
def test_the_mass_of_a_random_walk_is_its_curvature(width):
    """Independent forces on the levels give the innovations the covariance sum(weights from the later one on)."""
    rng, n, batches = np.random.default_rng(1), 6, one_plot(width, 6)
    forces = np.triu(np.ones((n, n))) * 3 * rng.uniform(1, 2, n) * np.sqrt(n)
    means = np.zeros((2, n * width), dtype=np.float32)
    for count, force in enumerate(forces.T, 1):
        leapfrog.learn(batches, np.repeat(force, width).astype(np.float32), 1 / count, *means)
    weights, inverse = leapfrog.weights(batches, *means, 1.0), np.zeros((n, n * width), dtype=np.float32)
    for z, force in zip(inverse, np.repeat(np.eye(n, dtype=np.float32), width, axis=1), strict=True):
        leapfrog.leapfrog(batches, *weights, z, 0 * z, force, 0.5, 2.0)
    expected = np.linalg.inv(np.eye(n) + forces @ forces.T / n)
    np.testing.assert_allclose(2 * inverse, np.repeat(expected, width, axis=1), atol=1e-5)


@pytest.mark.parametrize(("n_plots", "n_visits"), [(1, 2), (7, 3), (60, 4), (5, 40)])
def test_frontal_factor_matches_dense_algebra(n_plots, n_visits):
    rng = np.random.default_rng(n_plots)
    years = np.sort([rng.choice(80, n_visits, replace=False) for _ in range(n_plots)], axis=1).astype(float)
    plot, start, end = np.repeat(np.arange(n_plots), n_visits - 1), years[:, :-1].ravel(), years[:, 1:].ravel()
    order = np.lexsort((start, end))
    plot, start, end, n = plot[order], start[order], end[order], len(plot)
    follows = (plot[:, None] == plot) & (start[:, None] == end)
    previous = np.where(follows.any(axis=1), follows.argmax(axis=1), -1)
    places = rng.random(n_plots)
    correlation = np.exp(-abs(places[:, None] - places) / 0.3)
    diagonal, coupling, columns = 2 + rng.random(n), -rng.random(n), rng.standard_normal((n, 3))
    overlap = np.maximum(np.minimum.outer(end, end) - np.maximum.outer(start, start), 0)
    noise = follows * coupling[:, None]
    dense = 0.7 * overlap * correlation[np.ix_(plot, plot)] + np.diag(diagonal) + noise + noise.T

    fronts = frontal.plan_fronts(np.searchsorted(end, start))
    panels, log_det, products = frontal.factor(
        *fronts, plot, np.arange(n), previous, correlation, overlap, 0.7, diagonal, coupling, columns
    )
    x = columns[:, 0].copy()
    for transposed in (True, False):
        frontal.substitute(*fronts, panels, x, transposed)
    root = np.linalg.cholesky(dense)
    np.testing.assert_allclose(
        frontal.multiply(*fronts, panels, 3 * panels, 0.5, np.eye(n), True)[0], 2 * root.T, atol=1e-10
    )
    np.testing.assert_allclose(
        frontal.multiply(*fronts, panels, 3 * panels, 0.25, np.eye(n), False), [1.5 * root, 2 * root], atol=1e-10
    )
    assert log_det == pytest.approx(np.linalg.slogdet(dense)[1])
    np.testing.assert_allclose(products, columns.T @ np.linalg.solve(dense, columns), atol=1e-10)
    np.testing.assert_allclose(x, np.linalg.solve(dense, columns[:, 0]), atol=1e-10)
