"""The search for a heavier mode, on profiles that are known, with the lag and noise of a real chain."""

import numpy as np
import pytest

import lattraj as lt
from lattraj.sampler.moves import utilities
from lattraj.sampler.proposals.mode_search import search
from tests.toy import toy_study


class Dragged:
    def __init__(self, profile, seed=0, loss=2.0):
        self.profile, self.rng, self.loss = profile, np.random.default_rng(seed), loss
        self.place, self.turns = 0.0, 0

    def __call__(self, distance):
        self.turns += 1
        ratio = self.profile(self.place + distance) - self.profile(self.place)
        self.place += distance if np.isfinite(ratio) else 0.0
        return ratio + self.rng.normal(-self.loss, np.sqrt(2 * self.loss))


def two_modes(lead, sharpness=40):
    return lambda x: np.logaddexp(-sharpness * x**2, lead - sharpness * (x + 3) ** 2)


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("lead", [-30, 30])
def test_it_ends_in_the_heavier_mode_although_lag_hides_it_on_the_way_down(lead, seed):
    drag = Dragged(two_modes(lead), seed)
    assert search(drag) == (lead > 0)
    assert drag.place == pytest.approx(-3 if lead > 0 else 0, abs=0.7)


@pytest.mark.parametrize(
    "profile",
    [lambda x: -40 * x**2, two_modes(5, sharpness=2), lambda x: -40 * x**2 if x > -1 else np.nan],
    ids=["one mode", "a shallow valley", "a wall"],
)
def test_one_round_trip_is_all_without_a_deep_valley(profile):
    drag = Dragged(profile, loss=0.01)
    assert not search(drag)
    assert drag.place == pytest.approx(0)
    assert drag.turns <= 120


def test_a_close_call_gets_more_trips():
    drag = Dragged(two_modes(0))
    search(drag)
    assert drag.turns >= 2 * 120


def test_the_step_searches_once_and_only_in_warm_up(monkeypatch):
    model, ranges = lt.build_model(toy_study(plots=14, visits=(3, 2)), plot_method="tiled"), []
    step, point = lt.PolyaGammaGibbs(model=model, rng=0), model.initial_point()

    def down_and_stay(drag):
        for distance in (0.0, -0.5, -0.5):
            assert np.isfinite(drag(distance))
            ranges.append(step.state.store(point)["phi_interval__"])
        return True

    monkeypatch.setattr(utilities, "search", down_and_stay)
    monkeypatch.setattr(utilities, "_NEWTON_TURNS", 2)
    monkeypatch.setattr(utilities, "_FURTHER_TURNS", 1)
    for tuning in (False, True):
        step.tune = tuning
        for _ in range(4):
            point = step.step(point)[0]
        assert len(ranges) == 3 * tuning
    np.testing.assert_allclose(np.diff(ranges), -0.5)
    assert "moved to a heavier mode" in step.sampling_state.search
