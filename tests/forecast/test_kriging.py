import tracemalloc
from dataclasses import fields
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.spatial.distance import cdist
from scipy.special import expit
from scipy.stats import norm

from lattraj.model.links.quadrature import expected_probabilities
from lattraj.model.links.stick_breaking import StickBreaking
from lattraj.model.normal import Normal
from lattraj.model.spatial import kriging, plot_correlation
from lattraj.model.spatial.correlation import KERNELS, NUGGET, correlation
from lattraj.model.spatial.kriging import Kriging
from lattraj.model.spatial.plot_correlation import Geometry, PlotCorrelation
from lattraj.model.spatial.tiled_kriging import TiledKriging
from lattraj.model.spatial.tiles import tile_plots
from lattraj.study.geometry import distances
from tests.forecast.world import quadrature


def intervals(rng, n_plots, n_visits, n_years):
    years = np.sort(rng.random((n_plots, n_years)).argsort(axis=1)[:, :n_visits], axis=1)
    return np.repeat(np.arange(n_plots), n_visits - 1), years[:, :-1].ravel(), years[:, 1:].ravel()


def in_time(a, b, rate):
    """Between innovations over spans (start, end), from the weights of the yearly ones."""
    year, one = np.arange(-10, 120), -np.expm1(-2 * rate) / (2 * rate) if rate else 1
    weights = [((year > s[:, None]) & (year <= e[:, None])) * np.exp(-rate * abs(e[:, None] - year)) for s, e in (a, b)]
    return one * weights[0] @ weights[1].T


def covariance(kernel, phi, a, b, rate=0.0):
    """Between innovations (points, start, end)."""
    distance = cdist(a[0], b[0])
    return in_time(a[1:], b[1:], rate) * (correlation(kernel, distance, phi) + NUGGET * (distance == 0))


def random_field(rng, n_plots, n_visits, n_years, ranges, kernel="exponential", rate=0.0):
    points = rng.uniform(0, 100, (n_plots, 2))
    plot, start, end = intervals(rng, n_plots, n_visits, n_years)
    fitted, ranges = (points[plot], start, end), np.array(ranges, dtype=float)[:, None]
    values = [
        np.linalg.cholesky(covariance(kernel, phi, fitted, fitted, rate)) @ rng.normal(size=len(plot)) for phi in ranges
    ]
    geometry = Geometry(points, False)
    arrays = plot, start, end, 2 * np.array(values)[:, None], np.full(ranges.shape, 2.0), ranges, 0 * ranges + rate
    return geometry, Kriging(PlotCorrelation(geometry, kernel), *arrays)


def dense(field, kernel, draw, wanted):
    fitted, phi = (field.correlation.plots.points[field.plot], field.start, field.end), field.ranges[draw, 0]
    rate = field.rates[draw, 0]
    across = covariance(kernel, phi, fitted, wanted, rate)
    gain = np.linalg.solve(covariance(kernel, phi, fitted, fitted, rate), across).T
    return gain @ field.values[draw, 0], 4 * (covariance(kernel, phi, wanted, wanted, rate) - gain @ across)


@pytest.mark.parametrize("seed", range(9))
def test_moments_equal_dense_conditioning(seed):
    """Few visits give a dense factor and many a banded one; new places share spans or have their own."""
    rng, kernel = np.random.default_rng(seed), KERNELS[seed % 3]
    n_plots, (n_visits, n_years) = rng.integers(1, 9), [(2, 12), (4, 20), (40, 80)][seed // 3]
    geometry, field = random_field(rng, n_plots, n_visits, n_years, [10, 30], kernel, 0.3 * (seed % 2))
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
    assert not field.is_exact
    for places in (geometry.plots, geometry.locate(rng.uniform(0, 100, (200, 2)))):
        start, end = np.full(len(places), 5), np.full(len(places), 22)
        mean, variance = field.moments(places, start, end)
        expected, spread = dense(field, "exponential", 0, (places.points, start, end))
        assert np.sqrt(np.mean((mean[0, 0] - expected) ** 2 / (np.diag(spread) + 1e-6))) < 0.05
        np.testing.assert_allclose(variance[0, 0], np.diag(spread), rtol=0.02, atol=1e-6)


def check_joint_draws(field, geometry, conditional, n=2000):
    """Each plot's first fitted innovation is kept, and others near the centre have the ``conditional`` moments."""
    plots, own = np.arange(len(geometry.plots)), np.unique(field.plot, return_index=True)[1]
    start, end = np.array(
        [[3 + 0 * plots, 7 + 0 * plots, field.start[own]], [7 + 0 * plots, 16 + 0 * plots, field.end[own]]]
    )
    draws = np.stack([*field.draw(np.zeros(n, dtype=int), start, end, np.random.default_rng(0), known=True)], -1)[:, 0]
    assert np.abs(draws[..., 2] - field.values[0, 0, own]).max() < 1e-3

    near = np.argsort(cdist([[50, 50]], geometry.plots.points)[0])[:8]
    draws = draws[:, near, :2].reshape(n, -1)
    mean, spread = conditional(np.repeat(near, 2), np.tile([3, 7], 8), np.tile([7, 16], 8))
    sd = np.sqrt(np.diag(spread).clip(1e-4))
    assert np.abs((draws.mean(axis=0) - mean) / sd).max() < 4.5 / np.sqrt(n)
    assert np.abs((np.cov(draws.T) - spread) / np.outer(sd, sd)).max() < 4.5 * np.sqrt(2 / n)


@pytest.mark.parametrize(("scalable", "rate"), [(False, 0), (False, 0.3), (True, 0)])
def test_joint_draws_keep_the_fitted_innovations_and_have_the_dense_moments(scalable, rate, monkeypatch):
    if scalable:
        monkeypatch.setattr(kriging, "EXACT_WORK", 0)
        monkeypatch.setattr(plot_correlation, "EXACT_PLOTS", 0)
    geometry, field = random_field(np.random.default_rng(0), 600 if scalable else 8, 3, 12, [25], rate=rate)
    points = geometry.plots.points
    check_joint_draws(field, geometry, lambda plot, *span: dense(field, "exponential", 0, (points[plot], *span)))


@pytest.mark.parametrize("rate", [0, 0.2])
def test_a_tiled_field_is_conditioned_under_the_tiled_covariance(rate):
    rng, kernel, phi = np.random.default_rng(0), "matern32", 60.0
    geometry, exact = random_field(rng, 40, 3, 12, [phi], kernel, rate)
    points = geometry.plots.points
    study = SimpleNamespace(coordinates=points, geographic=False, index=SimpleNamespace(n_plots=40))
    tiling = tile_plots(study, exact.start, exact.end, plots_in_a_tile=8)
    field, edges, knots = (
        TiledKriging(*(getattr(exact, each.name) for each in fields(exact)), tiling),
        tiling.era_edges,
        points[tiling.knots],
    )
    among = correlation(kernel, cdist(knots, knots), phi) + NUGGET * np.eye(len(knots))

    def tiled(a, b):
        """Between innovations (points, start, end). The years after the last era have the exact covariance."""
        sides, last = [], edges[-1]
        for where, *span in (a, b):
            tile, weights = tiling.places()[0][cdist(where, points).argmin(axis=1)], np.zeros((len(where), len(knots)))
            for row, near in enumerate(tiling.near[tile]):
                across = correlation(kernel, cdist(knots[near], where[[row]])[:, 0], phi)
                weights[row, near] = np.linalg.solve(among[np.ix_(near, near)], across)
            eras = edges[:-1], edges[1:]
            sides.append((tile, weights, in_time(span, eras, rate) / np.sqrt(np.diag(in_time(eras, eras, rate)))))
        (tile, weights, eras), (other_tile, other_weights, other_eras) = sides
        later = covariance(kernel, phi, *((where, start.clip(last), end) for where, start, end in (a, b)), rate)
        apart = weights @ among @ other_weights.T * (eras @ other_eras.T) + later
        return np.where(tile[:, None] == other_tile, covariance(kernel, phi, a, b, rate), apart)

    def conditional(*wanted):
        fitted = points[field.plot], field.start, field.end
        gain = np.linalg.solve(tiled(fitted, fitted), tiled(fitted, wanted)).T
        return gain @ field.values[0, 0], 4 * (tiled(wanted, wanted) - gain @ tiled(fitted, wanted))

    for places in (geometry.plots, geometry.locate(rng.uniform(0, 100, (30, 2)))):
        start = rng.integers(-3, 12, len(places))
        end = start + rng.integers(0, 9, len(places))
        (mean, variance), (expected, spread) = field.moments(places, start, end), conditional(places.points, start, end)
        np.testing.assert_allclose(mean[0, 0], expected, atol=1e-5)
        np.testing.assert_allclose(variance[0, 0], np.diag(spread), atol=1e-5)
        assert np.abs(exact.moments(places, start, end)[0] - mean).max() > 0.05
    check_joint_draws(field, geometry, lambda plot, *span: conditional(points[plot], *span))


def test_tiles_without_intervals_and_many_ranges():
    rng = np.random.default_rng(0)
    points, plot = np.column_stack([np.arange(32.0), np.zeros(32)]), np.arange(4)
    geometry, start, end = Geometry(points, False), 0 * plot, 0 * plot + 5
    study = SimpleNamespace(coordinates=points, geographic=False, index=SimpleNamespace(n_plots=32))
    values, ranges = rng.normal(size=(30, 1, 4)), np.geomspace(1, 100, 30)[:, None]
    arrays = (
        plot,
        start,
        end,
        values,
        1 + 0 * ranges,
        ranges,
        0 * ranges,
        tile_plots(study, start, end, plots_in_a_tile=8),
    )
    field, span = TiledKriging(PlotCorrelation(geometry, "exponential"), *arrays), np.repeat([[[0]], [[5]]], 32, axis=2)
    np.testing.assert_allclose(field.moments(geometry.plots, *span[:, 0])[0][..., :4], values, atol=1e-6)
    np.testing.assert_allclose(next(field.draw(np.arange(30), *span, rng, known=True))[..., :4], values, atol=1e-4)


def test_eleven_thousand_plots_need_no_matrix_over_all_of_them(monkeypatch):
    monkeypatch.setattr(kriging, "NEIGHBOURS", 300)
    rng, n = np.random.default_rng(0), 11_000
    geometry, (plot, start, end) = Geometry(rng.uniform(0, 1000, (n, 2)), False), intervals(rng, n, 2, 12)
    values = rng.normal(size=(1, 1, n))
    field = Kriging(
        PlotCorrelation(geometry, "exponential"), plot, start, end, values, *np.reshape([20.0, 20, 0], (3, 1, 1))
    )
    tracemalloc.start()
    (drawn,) = field.draw(np.array([0]), start[None], end[None], rng, known=True)
    mean, variance = field.moments(geometry.plots, start, end)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < n**2 / 2
    np.testing.assert_allclose(drawn, values, atol=1e-3)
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
    values, vectors = np.linalg.eigh(cov)
    factor = (vectors * np.sqrt(values.clip(0)))[None], np.full((1, 2, 1), 3**0.5)
    eta, allowed = (
        Normal(mean[None, :, None], variance[None, :, None], (factor,)),
        np.ones((len(mean) + 2, len(mean) + 1), bool),
    )
    result = StickBreaking().mean_probabilities(eta, np.array([-1]), allowed)
    np.testing.assert_allclose(result[0, :, 0], quadrature(mean, np.diag(variance) + 3 * cov), atol=1e-3)
