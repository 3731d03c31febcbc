"""The search for a heavier mode, on profiles that are known, with the lag and noise of a real chain."""

import numpy as np
import pandas as pd
import pytest

import lattraj as lt
from lattraj.sampler.adaptation import utilities
from lattraj.sampler.adaptation.mode_search import search
from lattraj.sampler.starts import disperse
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


def two_ranges():
    """Half the plots lie 10 cm apart and change alike over 30 cm; the others lie 20 km apart and do so over 400 km.

    One range must give up either half's correlation, and any range between them gives up both.
    """
    rng, n, years = np.random.default_rng(0), 20, np.arange(2000, 2006)
    names, changes = [f"p{i:02}" for i in range(2 * n)], []
    for spacings in (3, 20):
        covariance = np.exp(-abs(np.subtract.outer(np.arange(n), np.arange(n))) / spacings)
        changes.append(rng.multivariate_normal(np.zeros(n), covariance, len(years)))
    eta = np.cumsum(np.hstack(changes) * (years > years[0])[:, None], axis=0)
    plots = pd.DataFrame({"plot": names, "x_km": np.append(1e-4 * np.arange(n), 1000 + 20 * np.arange(n)), "y_km": 0.0})
    sites = pd.MultiIndex.from_product([names, range(16)], names=["plot", "subplot"]).to_frame(index=False)
    rows = pd.DataFrame({"year": years}).merge(sites, how="cross")
    rows["state"] = np.where(rng.logistic(size=len(rows)) < np.repeat(eta, 16), "A", "B")
    return lt.Study.from_tables(rows, plots, sites.assign(row=0, col=2 * sites["subplot"]), priors={"sigma_xi": 1.0})


@pytest.mark.long
def test_dispersed_starts_let_rhat_see_both_modes_of_a_study():
    with pytest.warns(lt.LattrajWarning):
        fit = lt.fit(two_ranges(), draws=100, tune=30, cores=1, seed=0, progressbar=False)
    phi = fit.posterior["phi"]
    assert (phi.max("draw") < 0.01).any() and (phi.min("draw") > 10).any()
    assert fit.convergence.table.loc["phi", "r_hat"] > 1.3
    assert any("two modes" in caution for caution in fit.convergence.cautions)


def test_the_first_chains_start_over_the_whole_range_and_scale():
    model, starts = lt.build_model(study := toy_study(plots=30)), []
    state = lt.PolyaGammaGibbs(model=model).state
    for chain in range(4):
        state.load(model.initial_point())
        disperse(state, np.random.default_rng(chain), chain)
        starts.append(state.hyper.parameters[[state.effects[1].range.start, state.site.sd.start]])
    (shortest, smallest), (longest, largest) = np.min(starts, axis=0), np.max(starts, axis=0)
    assert shortest < np.min(study.distances() + 99 * np.eye(30)) and longest > lt.range_limit(study) / 2
    assert smallest < 1 and largest > 20
