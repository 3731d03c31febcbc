"""Steps across the mode, on densities that can be drawn from directly."""

import numpy as np
import pytest

from lattraj.sampler.proposals.overrelaxation import Overrelaxation
from lattraj.sampler.proposals.random_walk import Proposal
from tests.sampler.bare import BareMove


def overrelaxed(log_density, root, correlation=-0.85):
    """The move, what warm-up learns, and a function that makes a step along each axis from a position."""
    proposal, rng = (
        Proposal(move := BareMove(log_density, None), "walk", np.eye(len(root)), 1.0),
        np.random.default_rng(0),
    )
    proposal.root[:], crossing = root, Overrelaxation(proposal, correlation)

    def step(position):
        move.hyper.position = position
        list(crossing.steps(rng, move.log_ratio, list(range(len(root)))))
        return move.hyper.position

    return move, move.learnt["overrelaxation"], step


def chain(step, start, n):
    draws = [start]
    for _ in range(n):
        draws.append(step(draws[-1]))
    return np.array(draws[1:])


@pytest.mark.parametrize("curvature", [0.05, 0.3, 2.0])
def test_a_skewed_and_bounded_density_stays_invariant_whatever_the_curvature(curvature):
    _, learnt, step = overrelaxed(lambda x: 3 * np.log(x[0]) - x[0] if x[0] > 0 else -np.inf, [[1.0]])
    learnt[:] = 1, curvature, 1
    before = np.random.default_rng(1).gamma(4, size=(20_000, 1))
    after = np.array([step(x) for x in before])
    assert (after != before).mean() > 0.05
    for statistic in (np.log, np.square, lambda x: abs(x - 3)):
        change = statistic(after) - statistic(before)
        assert abs(change.mean()) < 4 * change.std() / np.sqrt(len(change))


def test_warm_up_learns_a_gaussian_and_then_steps_cross_its_mode():
    root = np.array([[0.02, -0.03], [0.0, 0.1]])
    move, learnt, step = overrelaxed(lambda x: -0.5 * np.square(np.linalg.solve(root, x)).sum(), 1.5 * root)
    move.tuning = True
    start = chain(step, np.zeros(2), 30)[-1]
    move.tuning, tuned = False, learnt.copy()
    np.testing.assert_allclose(learnt[:, 1], np.diag(root) ** -2, rtol=0.1)
    whitened = np.linalg.solve(root, chain(step, start, 2000).T)
    assert ((whitened[:, 1:] * whitened[:, :-1]).mean(axis=1) < -0.5).all()
    np.testing.assert_array_equal(learnt, tuned)


@pytest.mark.parametrize("correlation", [-0.85, -0.5])
def test_the_distance_from_the_mode_lasts_as_the_square_of_the_correlation(correlation):
    _, learnt, step = overrelaxed(lambda x: -0.5 * x[0] ** 2, [[1.0]], correlation)
    learnt[:] = 1, 1.0, 1
    before = np.random.default_rng(1).standard_normal((2000, 1))
    after = np.array([step(x) for x in before])
    kept = (before**2 - 1) * (after**2 - 1) / 2
    # The probe's own pull adds a seventeenth of what the correlation leaves.
    assert abs(kept.mean() - (correlation + (1 - correlation) / 17) ** 2) < 4 * kept.std() / np.sqrt(len(kept))


def test_an_axis_where_they_fail_takes_one_step_of_the_walk():
    evaluated = []

    def box(x):
        evaluated.append(x)
        return 0.0 if abs(x[0]) < 1 else -np.inf

    _, learnt, step = overrelaxed(box, [[0.8]])
    learnt[:] = 100, 1e-4, 0.1
    draws = chain(step, np.zeros(1), 200)
    assert len(evaluated) == 2 * 200
    assert np.ptp(draws) > 1.5
