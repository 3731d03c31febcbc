"""The shift of z along a trajectory. That it is exact is tested with the other moves."""

import numpy as np
import pytest

import lattraj as lt
from lattraj.sampler.moves.coordinates import Coordinates
from tests.sampler.cases import FORCE_CASES


@pytest.mark.parametrize("case", ["wide plots", "irregular years", "memory, with pooled cells"])
def test_where_the_data_pin_an_effect_the_shift_keeps_its_mean_in_place(case):
    model, rng = FORCE_CASES[case](), np.random.default_rng(0)
    state = lt.PolyaGammaGibbs(model=model).state
    state.load(model.initial_point())
    coordinates, hyper = Coordinates(state), state.hyper
    (effect,) = (effect for effect in state.effects if effect.per_plot and not effect.at_start)
    effect.set_normals(rng.standard_normal(effect.unread.shape), hyper.parameters)
    pinned, own = effect.value, hyper.setting(effect)[coordinates.moved]
    z = effect.normals(hyper.parameters, np.random.default_rng(0))

    # Forces that cancel those along the directions, as they do when only the data pull.
    along = 100 * rng.standard_normal((200, own.sum()))
    coordinates.centring.learn(along, -along @ np.eye(len(own))[own], {effect: z}, 1.0)
    np.testing.assert_array_equal(effect.value, pinned)

    step, position = 0.01 * own * rng.choice([-1, 1], len(own)), hyper.position.copy()
    position[coordinates.moved] += step
    effect.set_normals(z, hyper.evaluate(position))
    unshifted = np.linalg.norm(effect.value - pinned)
    coordinates.centring.follow([effect], [z], step)
    effect.set_normals(z, hyper.evaluate(position))
    assert np.linalg.norm(effect.value - pinned) < 0.05 * unshifted
