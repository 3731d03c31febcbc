"""The compiled kernels against exact values and dense algebra."""

import numba
import numpy as np
import pytest
from polyagamma import polyagamma_cdf
from scipy import linalg, special, stats

from lattraj.sampler.kernels import banded, cells, frontal, plots, probit, random, simd
from lattraj.sampler.kernels.polya_gamma import draw_polya_gamma

ALPHA = 1e-4


def stream(seed=0):
    return random.new_stream(np.random.default_rng(seed))


def polya_gamma(z, n, seed=0):
    omega = np.empty(n)
    draw_polya_gamma(stream(seed), np.full(n, float(z)), np.arange(n), omega)
    return omega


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
    assert stats.kstest(exact_cdf(omega[:20_000], z), "uniform").pvalue > ALPHA


@pytest.mark.parametrize("z", [0, 2.0, 20.0])
def test_reference_cdf_agrees_with_the_polyagamma_library(z):
    omega = np.quantile(polya_gamma(z, 1000), [0.05, 0.3, 0.5, 0.9])
    np.testing.assert_allclose(exact_cdf(omega, z), polyagamma_cdf(omega, 1, z), atol=1e-6)


@pytest.mark.parametrize("z", [np.nan, np.inf])
def test_polya_gamma_refuses_what_is_not_finite(z):
    with pytest.raises(FloatingPointError):
        polya_gamma(z, 3)


def test_exp_and_log_reach_double_precision():
    apply = numba.njit(lambda x, y: ([simd.exp(v) for v in x], [simd.log(v) for v in y]))
    x = np.random.default_rng(0).uniform(-290, 300, 5000)
    y = np.concatenate([np.exp(x), 1 + x * 1e-6])
    exps, logs = apply(x, y)
    np.testing.assert_allclose(exps, np.exp(x), rtol=1e-15)
    np.testing.assert_allclose(logs, np.log(y), rtol=1e-15)


def test_normals_are_independent_and_normal():
    x = random.normals(stream(), 400_001)
    assert stats.kstest(x, "norm").pvalue > ALPHA
    for a, b in [(x[:200_000], x[200_000:400_000]), (x[1:], x[:-1])]:
        for power in (1, 2):
            assert stats.pearsonr(a**power, b**power).pvalue > ALPHA


@pytest.mark.parametrize(
    "bounds", [(-np.inf, np.inf), (-1, 3), (-0.3, np.inf), (2, 2.1), (-np.inf, -40), (-0.5, 0.7), (3, 5)]
)
def test_truncated_normal(bounds):
    source = stream()
    x = [random.truncated_normal(source, *map(float, bounds)) for _ in range(20_000)]
    assert stats.kstest(x, stats.truncnorm(*bounds).cdf).pvalue > ALPHA


@pytest.mark.parametrize(
    "bounds",
    [(-np.inf, np.inf), (-np.inf, -90), (-np.inf, 1), (-7, np.inf), (5, np.inf), (-1, 4), (60, 61), (-0.02, -0.01)],
)
def test_interval_terms(bounds):
    lower, upper = bounds
    value, slope, curvature = probit.interval_terms(np.array([1.0 * lower]), np.array([1.0 * upper]), 2.0)
    inside = stats.truncnorm(lower / 2, upper / 2, scale=2)
    assert value == pytest.approx(stats.norm(0, 2).logpdf(inside.median()) - inside.logpdf(inside.median()), abs=1e-11)
    assert slope[0] == pytest.approx(inside.mean() / 4, abs=1e-9)
    assert curvature[0] == pytest.approx(1 / 4 - inside.var() / 16, abs=1e-6)


def test_log_likelihood_holds_for_huge_margins():
    margin = np.random.default_rng(0).standard_normal(3000) * np.repeat([0.1, 10, 5000], 1000)
    assert cells.log_likelihood(margin, 1.3) == pytest.approx(special.log_expit(1.3 * margin).sum(), rel=1e-12)


@pytest.mark.parametrize("seed", range(6))
def test_banded_transform_is_the_constrained_gaussian(seed):
    rng = np.random.default_rng(seed)
    n, width = rng.integers(2, 14), rng.integers(2, 5)
    adjacency = np.triu(np.tril(rng.random((n, n)) < 0.6, width - 1), 1) | np.eye(n, k=1, dtype=bool)
    adjacency = adjacency | adjacency.T
    laplacian = np.diag(adjacency.sum(1)) - 1.0 * adjacency
    band = np.column_stack([np.append(np.diag(laplacian, b), np.zeros(min(b, n))) for b in range(width)])
    a = rng.exponential(size=n) * (rng.random(n) < 0.7) * (seed > 0)
    h, scale = rng.standard_normal(n) * (a > 0), rng.uniform(0.3, 3)

    # Lane 0 gives the mean, the next n - 1 a root of the covariance, and the rest fill more than one chunk.
    white = np.vstack([np.zeros(n), np.eye(n)[:-1], rng.standard_normal((70, n))])
    lanes, value = len(white), np.empty_like(white)
    common = (
        band,
        np.arange(white.size).reshape(white.shape),
        np.full(lanes, scale),
        np.tile(a, lanes),
        np.tile(h, lanes),
    )
    roughness, log_jacobian = banded.transform(*common, white.ravel(), value.ravel(), True)

    basis = linalg.null_space(np.ones((1, n)))
    precision = basis.T @ (laplacian / scale**2 + np.diag(a)) @ basis
    covariance = basis @ np.linalg.inv(precision) @ basis.T
    root = value[1:n] - value[0]
    np.testing.assert_allclose(value[0], covariance @ h, atol=1e-10)
    np.testing.assert_allclose(root.T @ root, covariance, atol=1e-10)
    np.testing.assert_allclose(roughness, np.einsum("li,ij,lj->l", value, laplacian, value) / scale**2, atol=1e-9)
    assert log_jacobian / lanes == pytest.approx(np.linalg.slogdet(root[:, :-1] / scale)[1])
    restored = np.zeros_like(white)
    banded.transform(*common, restored.ravel(), value.ravel(), False)
    np.testing.assert_allclose(restored[:, :-1], white[:, :-1], atol=1e-9)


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
        *fronts, plot, start, end, previous, correlation, 0.7, diagonal, coupling, columns
    )
    x = columns[:, 0].copy()
    frontal.solve(*fronts, panels, x)
    assert log_det == pytest.approx(np.linalg.slogdet(dense)[1])
    np.testing.assert_allclose(products, columns.T @ np.linalg.solve(dense, columns), atol=1e-10)
    np.testing.assert_allclose(x, np.linalg.solve(dense, columns[:, 0]), atol=1e-10)


def test_stick_smoother_matches_dense_algebra():
    rng = np.random.default_rng(0)
    years, spread = np.array([0.0, 3, 1, 6]), np.tile(rng.exponential(size=(3, 1)), 4)
    visits = np.column_stack([np.arange(4), np.zeros(4, int), np.ones(4, int), np.arange(4)])
    root = rng.standard_normal((3, 3))
    weight, reading = rng.exponential(size=(3, 4)) * (rng.random((3, 4)) < 0.75), rng.standard_normal((3, 4))
    total, pull = plots.smooth_sticks(visits, years, weight, reading, spread, root @ root.T)

    elapsed, seen = years.cumsum(), weight.ravel() > 0
    prior = np.kron(root @ root.T, np.minimum.outer(elapsed, elapsed)) + np.kron(np.diag(spread[:, 0]), np.ones((4, 4)))
    marginal = prior[np.ix_(seen, seen)] + np.diag(1 / weight.ravel()[seen])
    mean = (prior[:, seen] @ np.linalg.solve(marginal, reading.ravel()[seen])).reshape(3, 4)
    constant = 0.5 * np.log(weight.ravel()[seen] / (2 * np.pi)).sum()
    assert total + constant == pytest.approx(stats.multivariate_normal(cov=marginal).logpdf(reading.ravel()[seen]))
    np.testing.assert_allclose((spread * pull)[:, :1] + (root @ root.T @ pull * years).cumsum(axis=1), mean)
