"""The maps from quantiles to paths: each one's likelihood must be a dense Gaussian density times its Jacobian."""

import numpy as np
import pytest
from scipy import stats

from lattraj.model.components import spans
from lattraj.sampler.fields import ExactField
from lattraj.sampler.kernels import quantiles, small, utilities
from lattraj.sampler.kernels.random import new_stream
from tests.toy import toy_study


def log_jacobian(function, point):
    columns = [(function(point + nudge) - function(point - nudge)) / 2e-6 for nudge in 1e-6 * np.eye(len(point))]
    return np.linalg.slogdet(np.array(columns))[1]


@pytest.mark.parametrize(("size", "n"), [(8, 0), (8, 1), (8, 8), (16, 7), (24, 18), (72, 41), (72, 72)])
def test_small_factors_agree_with_lapack(size, n):
    rng = np.random.default_rng(size + n)
    matrix = np.cov(rng.standard_normal((size, 3 * size)))
    work = np.triu(matrix) + np.tril(rng.standard_normal((size, size)), -1)
    assert small.eliminate(work, n)
    rows = np.linalg.cholesky(matrix).T[:n]
    np.testing.assert_allclose(np.triu(work)[:n], rows, atol=1e-12)
    np.testing.assert_allclose(np.triu(work)[n:], np.triu(matrix - rows.T @ rows)[n:], atol=1e-12)
    upper = np.triu(matrix)
    small.gram(upper, work)
    np.testing.assert_allclose(np.triu(work), np.triu(upper.T @ upper), atol=1e-12)
    assert not small.eliminate(-matrix, size)


@pytest.mark.parametrize("seed", range(3))
def test_quantiles_of_a_field(seed):
    rng, study = np.random.default_rng(seed), toy_study(plots=23, visits=(3, 1, 4, 2))
    index, field = study.index, ExactField(*spans(study.index, "change"), study.distances(), "exponential", 1)
    rows, sd = field.all_rows, np.array([1.7])
    visit, shape = index.interval_visit[rows.order], (1, len(index.visit_plot))
    lower = np.where(rng.random(shape) < 0.6, rng.normal(-1, 3, shape), -np.inf)
    upper = np.where(rng.random(shape) < 0.6, np.maximum(lower, -4) + rng.uniform(0.5, 6, shape), np.inf)
    given = *rows.fronts, field.unit_factor(20.0).panels, visit, sd, lower, upper

    def backward(share):
        values = np.empty((1, len(share)))
        return quantiles.transform(*given, values, np.stack([share, 1 - share], axis=1)[None], False), values[0]

    share = rng.uniform(0.02, 0.98, len(visit))
    fit, values = backward(share)
    by_visit = np.zeros(shape[1])
    by_visit[visit] = values
    levels = np.concatenate([np.cumsum(part) for part in np.split(by_visit, index.visit_bounds[1:-1])])
    assert ((lower[0] < levels) & (levels < upper[0]))[visit].all()
    density = stats.multivariate_normal(cov=sd**2 * field.covariance(20.0)[np.ix_(rows.order, rows.order)])
    assert fit == pytest.approx(density.logpdf(values) + log_jacobian(lambda x: backward(x)[1], share), abs=1e-4)
    shares = np.empty((1, len(visit), 2))
    assert quantiles.transform(*given, values[None], shares, True) == pytest.approx(fit)
    np.testing.assert_allclose(shares[0], np.stack([share, 1 - share], axis=1), atol=1e-9)


class Tile:
    """Three plots' utilities, with the dense covariance that the kernel's docstring defines."""

    def __init__(self, seed):
        rng, member = np.random.default_rng(seed), np.repeat([0, 2, 3], [3, 2, 4])
        start, end = np.repeat([0.0, 2, 1], [3, 2, 4]), np.array([0.0, 3, 8, 5, 7, 1, 2, 6, 8])
        eras = np.maximum(np.minimum(end, [[4], [8]]) - np.maximum(start, [[0], [4]]), 0) / 2
        place = rng.uniform(0, 2, 4)
        within, explained = np.exp(-abs(place[:, None] - place)), np.exp(-place[:, None] - place)
        self.sign, self.mean, weight = rng.choice([-1.0, 1.0], 9), rng.normal(0, 1, 9), rng.uniform(0.2, 0.8, 9)
        shared, pairs = (
            np.maximum(np.minimum.outer(end, end) - np.maximum.outer(start, start), 0),
            np.ix_(*[member] * 2),
        )
        self.covariance = 0.8 * (shared * within[pairs] - eras.T @ eras * explained[pairs]) + np.diag(1 / weight)
        self.covariance += (member[:, None] == member) * (4 + 0.3 * shared)
        stand_ins = utilities.stand_ins(np.arange(9), member, end - start, self.sign, self.mean, weight, 4.0, 1.1)
        rows, fields = np.array([self.sign, self.mean, *stand_ins]), (np.array([x, x]) for x in (within, explained))
        self._given = new_stream(rng), np.array([0, 0, 9]), member, start, end, eras, weight, rows, *fields

    def transform(self, x, quantile, redraws):
        return utilities.transform(*self._given, (4.0, 0.8, 0.3), x, quantile, redraws)

    def backward(self, quantile):
        x = np.empty(9)
        return self.transform(x, quantile, 0), x


@pytest.mark.parametrize("seed", range(3))
def test_quantiles_of_the_utilities(seed):
    tile, quantile = Tile(seed), np.random.default_rng(seed).uniform(0.02, 0.98, 9)
    fit, x = tile.backward(quantile)
    assert (tile.sign * (tile.mean + x) > 0).all()
    density = stats.multivariate_normal(cov=tile.covariance).logpdf(x)
    assert fit == pytest.approx(density + log_jacobian(lambda each: tile.backward(each)[1], quantile), abs=1e-5)
    for _ in range(10):  # Whether or not a redraw is accepted, what comes back belongs together.
        fit = tile.transform(x, quantile, 1)
        assert tile.backward(quantile)[0] == pytest.approx(fit)
        np.testing.assert_allclose(tile.backward(quantile)[1], x, atol=1e-8)


def test_looking_ahead_flattens_the_likelihood_of_the_quantiles(monkeypatch):
    draws = np.random.default_rng(0).random((300, 9))

    def spread():
        return np.mean([np.var([tile.backward(quantile)[0] for quantile in draws]) for tile in map(Tile, range(3))])

    twisted = spread()
    monkeypatch.setattr(utilities, "stand_ins", lambda *_: np.zeros((2, 9)))
    assert twisted < spread() / 4
