import tracemalloc

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.spatial.distance import cdist
from scipy.special import expit
from scipy.stats import norm

from lattraj.derived.forecasting.integrals import correlated_probabilities, expected_probabilities
from lattraj.model.continuation import kriging, plot_correlation
from lattraj.model.continuation.kriging import SpatialField
from lattraj.model.continuation.plot_correlation import Geometry, PlotCorrelation
from lattraj.model.kernels import KERNELS, NUGGET, correlation
from lattraj.study.geometry import distances
from tests.forecast.world import quadrature


def intervals(rng, n_plots, n_visits, n_years):
    years = np.sort(rng.random((n_plots, n_years)).argsort(axis=1)[:, :n_visits], axis=1)
    return np.repeat(np.arange(n_plots), n_visits - 1), years[:, :-1].ravel(), years[:, 1:].ravel()


def covariance(kernel, phi, a, b):
    """Between sums (points, start, end), by counting the years that they share."""
    distance, year = cdist(a[0], b[0]), np.arange(-10, 120)
    covered = [((year > start[:, None]) & (year <= end[:, None])).astype(float) for _, start, end in (a, b)]
    return covered[0] @ covered[1].T * (correlation(kernel, distance, phi) + NUGGET * (distance == 0))


def random_field(rng, n_plots, n_visits, n_years, ranges, kernel="exponential"):
    points = rng.uniform(0, 100, (n_plots, 2))
    plot, start, end = intervals(rng, n_plots, n_visits, n_years)
    fitted, ranges = (points[plot], start, end), np.array(ranges, dtype=float)[:, None]
    values = [
        np.linalg.cholesky(covariance(kernel, phi, fitted, fitted)) @ rng.normal(size=len(plot)) for phi in ranges
    ]
    geometry = Geometry(points, False)
    arrays = plot, start, end, 2 * np.array(values)[:, None], np.full(ranges.shape, 2.0), ranges
    return geometry, SpatialField(PlotCorrelation(geometry, kernel), *arrays)


def dense(field, kernel, draw, wanted):
    fitted, phi = (field.correlation.plots.points[field.plot], field.start, field.end), field.ranges[draw, 0]
    across = covariance(kernel, phi, fitted, wanted)
    gain = np.linalg.solve(covariance(kernel, phi, fitted, fitted), across).T
    return gain @ field.values[draw, 0], 4 * (covariance(kernel, phi, wanted, wanted) - gain @ across)


@pytest.mark.parametrize("seed", range(9))
def test_moments_equal_dense_conditioning(seed):
    """Few visits give a dense factor and many a banded one; new places share spans or have their own."""
    rng, kernel = np.random.default_rng(seed), KERNELS[seed % 3]
    n_plots, (n_visits, n_years) = rng.integers(1, 9), [(2, 12), (4, 20), (40, 80)][seed // 3]
    geometry, field = random_field(rng, n_plots, n_visits, n_years, [10, 30], kernel)
    for places in (geometry.plots, geometry.locate(rng.uniform(0, 100, (40, 2)))):
        start = np.where(rng.random(len(places)) < 0.6, 2, rng.integers(-5, n_years, len(places)))
        end = np.where(start == 2, 9, start + rng.integers(0, 15, len(places)))
        mean, variance = field.moments(places, start, end)
        for draw in range(2):
            expected, spread = dense(field, kernel, draw, (places.points, start, end))
            np.testing.assert_allclose(mean[draw, 0], expected, atol=1e-6)
            np.testing.assert_allclose(variance[draw, 0], np.diag(spread), atol=1e-6)


def test_sharing_a_factor_between_near_ranges_costs_little():
    rng = np.random.default_rng(0)
    geometry, field = random_field(rng, 30, 3, 20, np.geomspace(10, 40, 40))
    places, start, end = geometry.locate(rng.uniform(0, 100, (20, 2))), np.full(20, 3), np.full(20, 17)
    mean, variance = (values[:, 0] for values in field.moments(places, start, end))
    exact = [dense(field, "exponential", draw, (places.points, start, end)) for draw in range(40)]
    means, variances = np.array([m for m, _ in exact]), np.array([np.diag(c) for _, c in exact])
    assert 0 < np.sqrt(np.mean((mean - means) ** 2 / variances)) < 0.03
    np.testing.assert_allclose(variance.mean(axis=0), variances.mean(axis=0), rtol=0.005)


def test_neighbourhoods_come_close_to_exact_conditioning(monkeypatch):
    monkeypatch.setattr(kriging, "EXACT_WORK", 0)
    rng = np.random.default_rng(0)
    geometry, field = random_field(rng, 800, 4, 30, [20])
    assert field.core.max() > 8
    for places in (geometry.plots, geometry.locate(rng.uniform(0, 100, (200, 2)))):
        start, end = np.full(len(places), 5), np.full(len(places), 22)
        mean, variance = field.moments(places, start, end)
        expected, spread = dense(field, "exponential", 0, (places.points, start, end))
        assert np.sqrt(np.mean((mean[0, 0] - expected) ** 2 / (np.diag(spread) + 1e-6))) < 0.05
        np.testing.assert_allclose(variance[0, 0], np.diag(spread), rtol=0.02, atol=1e-6)


@pytest.mark.parametrize("scalable", [False, True])
def test_joint_draws_keep_the_fitted_sums_and_have_the_dense_moments(scalable, monkeypatch):
    if scalable:
        monkeypatch.setattr(kriging, "EXACT_WORK", 0)
        monkeypatch.setattr(plot_correlation, "EXACT_PLOTS", 0)
    rng, n = np.random.default_rng(0), 2000
    geometry, field = random_field(rng, 600 if scalable else 8, 3, 12, [25])
    origin = field.start.min()
    sums = field.yearly(np.zeros(n, dtype=int), 16, rng)[:, 0]
    fitted = sums[:, field.plot, field.end - origin] - sums[:, field.plot, field.start - origin]
    assert np.abs(fitted - field.values[0]).max() < 1e-3

    plot = np.repeat(np.argsort(cdist([[50, 50]], geometry.plots.points)[0])[:8], 2)
    start, end = np.tile([3, 7], 8), np.tile([7, 16], 8)
    draws = sums[:, plot, end - origin] - sums[:, plot, start - origin]
    mean, spread = dense(field, "exponential", 0, (geometry.plots.points[plot], start, end))
    sd = np.sqrt(np.diag(spread).clip(1e-4))
    assert np.abs((draws.mean(axis=0) - mean) / sd).max() < 4.5 / np.sqrt(n)
    assert np.abs((np.cov(draws.T) - spread) / np.outer(sd, sd)).max() < 4.5 * np.sqrt(2 / n)


def test_eleven_thousand_plots_need_no_matrix_over_all_of_them(monkeypatch):
    monkeypatch.setattr(kriging, "NEIGHBOURS", 300)
    rng, n = np.random.default_rng(0), 11_000
    geometry, (plot, start, end) = Geometry(rng.uniform(0, 1000, (n, 2)), False), intervals(rng, n, 2, 12)
    values = rng.normal(size=(1, 1, n))
    field = SpatialField(PlotCorrelation(geometry, "exponential"), plot, start, end, values, *np.ones((2, 1, 1)) * 20)
    tracemalloc.start()
    sums = field.yearly(np.array([0]), 15, rng)[0, 0]
    mean, variance = field.moments(geometry.plots, start, end)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < n**2 / 2
    np.testing.assert_allclose(sums[plot, end] - sums[plot, start], values[0, 0], atol=1e-3)
    np.testing.assert_allclose(mean, values, atol=1e-6)
    assert variance.max() < 1e-6


def test_quick_distances_are_geodesics():
    places = np.random.default_rng(0).uniform([-165, 62], [-145, 70], (50, 2))
    geometry = Geometry(places, True)
    quick = geometry.distances(geometry.plots.points, geometry.plots.points)
    np.testing.assert_allclose(quick, distances(places, places, True), rtol=2e-5)


@pytest.mark.parametrize("mean", [-2000, -12, -3, 0.4, 7, 60])
@pytest.mark.parametrize("sd", [0, 0.5, 4, 40])
def test_the_logistic_normal_integral(mean, sd):
    """As the chance that logistic noise lies below eta, which is smooth however wide eta is."""
    if sd:
        exact = quad(lambda x: expit(x) * expit(-x) * norm.cdf((mean - x) / sd), -60, 60, points=[-12, 0, 7])[0]
    else:
        exact = expit(mean)
    result = expected_probabilities(np.full((1, 1, 1), float(mean)), np.full((1, 1, 1), float(sd**2)))[0, :, 0]
    np.testing.assert_allclose(result, [exact, 1 - exact], atol=2e-7)
    np.testing.assert_allclose(result[0], exact, rtol=0.01, atol=1e-30)


@pytest.mark.parametrize("rho", [-1, -0.5, 0, 0.9])
def test_correlated_sticks(rho):
    mean, variance, cov = np.array([0.5, -1.0]), np.array([0.3, 1.0]), np.array([[1, 2 * rho], [2 * rho, 4.0]])
    result = correlated_probabilities(mean[None, :, None], variance[None, :, None], cov[None], np.array([3.0]))
    np.testing.assert_allclose(result[0, :, 0], quadrature(mean, np.diag(variance) + 3 * cov), atol=1e-3)
