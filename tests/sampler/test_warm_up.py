"""What warm-up achieves, when it ends, and what a saved chain keeps of it."""

import warnings
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytest

import lattraj as lt
from lattraj.sampler import starts
from lattraj.sampler.adaptation.transit import Transit
from tests.sampler.test_edits import edited
from tests.toy import HEXAGONS, toy_study


def run(step, point, steps):
    points = []
    for _ in range(steps):
        points.append(point := step.step(point)[0])
    return points


def lasting_states(prior, plots=40):
    """Sites that nearly all keep their state, so that sigma_zeta is large and far from a small start; and a model."""
    study = toy_study(plots=plots, visits=(3,), layout=HEXAGONS, states=2, initial="1", drift="1")
    rows = study.observations
    kept = rows.groupby(["plot", "subplot"])["state"].transform("first")
    study = study.with_observations(rows.assign(state=kept.where(np.arange(len(rows)) % 23 > 0, rows["state"])))
    with pm.Model(coords=study.coords) as model:
        sigma_zeta = prior("sigma_zeta")
        change = lt.subplot_effect("epsilon", study, 0.1 * sigma_zeta)
        lt.observe(study, lt.trajectory(study, pm.Normal("zeta", 0, sigma_zeta, dims=("stick", "site")), change))
    return study, model


def log_sigma_zeta_after_warm_up(model, start, tune, seed, monkeypatch):
    monkeypatch.setattr(starts, "_SCALES", (np.exp(start),) * 2)
    monkeypatch.setattr(starts, "_UNLIKELY", np.inf)
    step = lt.PolyaGammaGibbs(model=model, rng=seed)
    point = run(step, model.initial_point(), tune)[-1]
    step.stop_tuning()
    return np.array([each["sigma_zeta_log__"] for each in run(step, point, 20)])


@pytest.mark.parametrize("seed", range(2))
def test_a_scale_that_is_near_zero_leaves_it(seed, monkeypatch):
    model = lasting_states(lambda name: pm.HalfNormal(name, 3))[1]
    assert log_sigma_zeta_after_warm_up(model, -15.0, 40, seed, monkeypatch).min() > 0


@pytest.mark.long
@pytest.mark.parametrize("most_steps", [2, pytest.param(None, marks=pytest.mark.slow)], ids=["hobbled", "as it is"])
def test_a_default_fit_converges_or_says_that_it_has_not(most_steps, monkeypatch):
    """All chains start far below the posterior. With trajectories of two steps some stall, which looks like arrival.

    At so large a scale the likelihood is flat in it, so the posterior of log sigma_zeta is its prior, N(15, 1).
    """
    if most_steps:
        monkeypatch.setattr("lattraj.sampler.moves.hamiltonian._MOST_STEPS", most_steps)
        monkeypatch.setattr("lattraj.fitting.length.MOST_DRAWS", 250)
    monkeypatch.setattr(starts, "_SCALES", (np.exp(2.0),) * 2)
    monkeypatch.setattr(starts, "_UNLIKELY", np.inf)
    study, model = lasting_states(lambda name: pm.LogNormal(name, 15, 1), plots=10)
    with warnings.catch_warnings(record=True, action="always", category=lt.LattrajWarning) as caught:
        fit = lt.fit(study, model=model, cores=1, seed=0, progressbar=False)

    is_warned = any(str(each.message).startswith("Not converged") for each in caught)
    assert is_warned != fit.convergence.converged
    assert fit.convergence.converged or most_steps
    if fit.convergence.converged:
        logs = np.log(fit.posterior["sigma_zeta"])
        error = 4 / 400**0.5  # Four Monte Carlo errors, at the least ESS of a converged fit.
        assert abs(logs.mean() - 15) < error and abs(logs.std() - 1) < error


def test_warm_up_goes_on_until_the_chain_has_arrived(monkeypatch):
    monkeypatch.setattr(Transit, "arrived", property(lambda transit: transit.learnt["warm-up: sweeps"][0] >= 260))
    model = lasting_states(lambda name: pm.HalfNormal(name, 3), plots=4)[1]
    step = lt.PolyaGammaGibbs(model=model, rng=0)
    point = run(step, model.initial_point(), 100)[-1]
    step.stop_tuning()
    step.step(point)
    assert 260 <= step.proposals["warm-up: sweeps"][0] < 600


@pytest.mark.parametrize(
    ("trend", "arrived"),
    [(np.zeros(100), True), (np.linspace(0, 5, 100), False), (np.append(np.zeros(90), np.linspace(0, 40, 10)), False)],
    ids=["steady", "a slow climb", "a late leap"],
)
def test_a_chain_has_arrived_only_if_its_latest_sweeps_show_no_trend(trend, arrived):
    state = SimpleNamespace(effects=[], eta=None)
    transit = Transit(state)
    for value in 5 + trend + np.random.default_rng(0).standard_normal(100):
        state.log_likelihood = lambda _, value=value: 1 - np.exp(value)
        transit.watch()
    assert transit.may_go_on and transit.arrived == arrived


@pytest.fixture(scope="module")
def warmed_up():
    """A step, and the point and saved state of a chain that has made its first draw."""
    step = lt.PolyaGammaGibbs(model=(model := edited()), rng=0)
    point = run(step, model.initial_point(), 20)[-1]
    step.stop_tuning()
    return step, step.step(point)[0], step.sampling_state


def sizes(step):
    """All the tuning, without the headings of the random walks."""
    return {name: abs(array) for name, array in step.proposals.items()}


def test_draws_learn_nothing_and_only_they_are_tallied(warmed_up):
    step, point, saved = warmed_up
    step.sampling_state = saved
    tuning = sizes(step)
    run(step, point, 10)
    np.testing.assert_equal(sizes(step), tuning)
    assert step.moves["hamiltonian"][0] == 11


@pytest.mark.parametrize("other", [{"hamiltonian: step size": np.zeros(2)}, {"a move that is gone": np.zeros(1)}])
def test_a_chain_that_another_version_saved_warms_up_again_before_its_next_draw(warmed_up, other, monkeypatch):
    monkeypatch.setattr("lattraj.sampler.step._RETUNING_STEPS", 20)
    step, point, saved = warmed_up
    step.sampling_state = replace(saved, proposals=saved.proposals | other)
    untuned = step.proposals["hamiltonian: step size"]
    point = step.step(point)[0]
    tuning = sizes(step)
    assert tuning["hamiltonian: step size"] > 2 * untuned and step.moves["hamiltonian"][0] == 2
    step.step(point)
    np.testing.assert_equal(sizes(step), tuning)
