"""The maps from quantiles to paths: each one's likelihood must be a dense Gaussian density times its Jacobian."""

import numpy as np
import pytest
from scipy import stats

from lattraj.kernels import small
from lattraj.sampler.kernels import utilities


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
        sites = utilities.ep_sites(
            np.arange(9), member, (end - start).astype(int), self.sign, self.mean, weight, 4.0, 1.1
        )
        spatial, temporal = tuple(np.array([x, x]) for x in (within, explained)), (shared, eras.T @ eras)
        self._rng, self._given = rng, (np.array([0, 0, 9]), member, np.arange(9), spatial, temporal, 0.8**0.5)
        self._given += 4 + 0.3 * (end - start), weight, (self.sign, self.mean, *sites)

    def transform(self, x, quantile, redraws):
        return utilities.transform(*self._given, x, quantile, self._rng.random((redraws, 11)))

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
    monkeypatch.setattr(utilities, "ep_sites", lambda *_: np.zeros((2, 9)))
    assert twisted < spread() / 4
