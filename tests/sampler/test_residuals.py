"""The map from residuals to a local effect's levels, against dense algebra and quadrature."""

import numpy as np
import pytest
from scipy.special import expit

from lattraj.sampler.kernels.residuals import transform


def mapped(bounds, sd, decay, sign, rest, residual):
    level = np.empty(len(residual))
    return level, *transform(np.array(bounds), sd, decay, sign, rest, level, residual, False)


@pytest.mark.parametrize("seed", range(3))
def test_the_map_has_its_inverse_and_its_jacobian(seed):
    rng, bounds, before = np.random.default_rng(seed), [0, 3, 5, 6], [-1, -1, -1, 0, 1, 3]
    sd, decay, sign = rng.lognormal(0, 1.5, 6), rng.random(6), rng.choice([-1.0, 0.0, 1.0], 6)
    given, residual = (sd, decay, sign, rng.normal(0, 4, 6)), rng.standard_normal(6)
    level, z, slope = mapped(bounds, *given, residual)
    np.testing.assert_allclose(z, (level - decay * np.append(level, 0)[before]) / sd)
    transform(np.array(bounds), *given, level.copy(), found := np.empty(6), True)
    np.testing.assert_allclose(found, residual, atol=1e-9)
    jacobian = np.array([(mapped(bounds, *given, residual + 0.01 * unit)[0] - level) / 0.01 for unit in np.eye(6)])
    assert np.linalg.det(jacobian) == pytest.approx(np.prod(slope * sd))


@pytest.mark.parametrize("rest", [(-4, 3), (3, -4), (0, 0), (4, 4)])
def test_the_first_level_is_standardised_by_its_posterior_given_both_visits(rest):
    sd, decay, grid = 1.3, 0.6, np.linspace(-9, 9, 300)
    first, second = grid[:, None], grid
    prior = np.exp(-(first**2 + (second - decay * first) ** 2) / (2 * sd**2))
    density = (prior * expit(rest[0] + first) * expit(rest[1] + second)).sum(axis=1)
    mean = np.average(grid, weights=density)
    given = np.full(2, sd), np.full(2, decay), np.ones(2), np.array(rest, dtype=float)
    level, _, slope = mapped([0, 1, 2], *given, np.zeros(2))
    assert level[0] == pytest.approx(mean, abs=0.1)
    assert sd * slope[0] == pytest.approx(np.average((grid - mean) ** 2, weights=density) ** 0.5, rel=0.05)
