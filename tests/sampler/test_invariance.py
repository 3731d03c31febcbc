"""Exact invariance of each move and of the whole sweep.

Parameters drawn from the prior by PyMC, with states drawn from them, are a draw from their own posterior. A valid move
keeps that so, hence any statistic of parameters and states has the same mean before and after it. Replicates are
independent, so the paired differences give plain z scores.
"""

from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy.special import log_expit

import lattraj as lt
from lattraj.model import components
from lattraj.sampler.effects import SubplotEffect
from lattraj.sampler.kernels import banded
from lattraj.sampler.kernels.random import new_stream
from lattraj.sampler.moves import hamiltonian
from lattraj.sampler.moves.scales import Rescale
from lattraj.sampler.moves.site_level import draw_thresholds, draw_zeta
from lattraj.sampler.moves.utilities import UtilityBlock
from tests.toy import HEXAGONS, ISLANDS, toy_study

LIMIT = 4.7
"""Of some 3,000 z scores in this file, a correct sampler passes this once in a hundred seeds."""


@pytest.fixture(autouse=True)
def short_trajectories(monkeypatch):
    monkeypatch.setattr(hamiltonian, "_STEPS", 3)
    with np.errstate(all="ignore"):  # As in the step: a trajectory that overflows is rejected.
        yield


def paper_like(study, **options):
    with pm.Model(coords=study.coords) as model:
        sigma_zeta = pm.LogNormal("sigma_zeta", 0.7, 0.7)
        scale = lt.latent_scale(sigma_zeta)
        alpha = pm.Normal("alpha", 0.2, 0.5 * scale, dims=("stick", "initial_term"))
        beta = pm.Normal("beta", -0.1, 0.2 * scale, dims=("stick", "drift_term"))
        start = alpha @ lt.design_matrix("H", study.initial).T + pm.Normal(
            "zeta", 0, sigma_zeta, dims=("stick", "site")
        )
        sigma_xi = pm.LogNormal("sigma_xi", pm.math.log(0.4 * scale), 0.6)
        xi = lt.plot_effect("xi", study, sigma_xi, pm.Uniform("phi", 0, 80), **options)
        change = beta @ lt.design_matrix("X", study.drift).T + xi
        if study.has_subplots:
            change += lt.subplot_effect("epsilon", study, pm.Gamma("sigma_epsilon", 3, 1.5))
        lt.observe(study, lt.trajectory(study, start, change))
    return model


def elaborate(study):
    """Every component, non-centred and correlated priors, shared and bounded scales, and an offset."""
    with pm.Model(coords=study.coords) as model:
        sigma_zeta = pm.LogNormal("sigma_zeta", 0.3, 0.5, dims="stick")
        zeta = sigma_zeta[:, None] * pm.Normal("zeta", dims=("stick", "site"))
        alpha = pm.Normal("centre", 0, 0.5) + pm.HalfNormal("tau") * pm.Normal("raw", dims=("stick", "initial_term"))
        beta = pm.MvNormal("beta", 0.1, cov=[[0.3, 0.15], [0.15, 0.2]], dims=("drift_term", "stick"))
        sigma_xi = pm.LogNormal("sigma_xi", -0.5, 0.5, dims="stick")
        root = pm.LKJCorr("root", n=2, eta=1.5)
        start = (
            alpha @ lt.design_matrix("H", study.initial).T
            + zeta
            + lt.plot_effect(
                "start_plot", study, pm.Uniform("sigma_plot", 0.5, 3), pm.Gamma("reach", 3, 0.2), part="start"
            )
            + lt.subplot_effect("start_subplot", study, pm.Gamma("sigma_subplot", 3, 1.5), part="start")
        )
        change = (
            (lt.design_matrix("X", study.drift) @ beta).T
            + lt.plot_effect("xi", study, sigma_xi, pm.Uniform("phi", 0, 40, dims="stick"), kernel="matern32")
            + lt.local_effect("nu", study, pm.Gamma("sigma_nu", 4, 4, dims="stick"), correlation=root @ root.T)
            + lt.subplot_effect("epsilon", study, 1.5 * sigma_xi)
            + 0.2
        )
        lt.observe(study, lt.trajectory(study, start, change) - 0.3)
    return model


def by_stick(study):
    """Terms that the utilities integrate out, with settings for each stick, and one that they leave in eta."""
    with pm.Model(coords=study.coords) as model:
        sigma_zeta = pm.LogNormal("sigma_zeta", 0.7, 0.5)
        alpha = pm.Normal("alpha", 0, sigma_zeta, dims=("stick", "initial_term"))
        start = (
            alpha @ lt.design_matrix("H", study.initial).T
            + pm.Normal("zeta", 0, sigma_zeta, dims=("stick", "site"))
            + lt.plot_effect("start_plot", study, pm.Gamma("sigma_plot", 4, 3), 20.0, part="start")
        )
        phi = pm.Uniform("phi", 0, 60, dims="stick")
        change = lt.plot_effect("xi", study, pm.LogNormal("sigma_xi", 0, 0.5), phi, method="tiled")
        change += lt.local_effect("nu", study, pm.Gamma("sigma_nu", 4, 4))
        lt.observe(study, lt.trajectory(study, start, change) + 0.3)
    return model


def bare(study):
    """No site effect and no spatial one."""
    with pm.Model(coords=study.coords) as model:
        alpha = pm.Normal("alpha", 0, 1, dims=("stick", "initial_term"))
        change = lt.local_effect("nu", study, pm.Gamma("sigma_nu", 3, 3)) + lt.subplot_effect("epsilon", study, 1.0)
        lt.observe(study, lt.trajectory(study, alpha @ lt.design_matrix("H", study.initial).T, change))
    return model


def two_visits(**options):
    return toy_study(plots=5, layout=HEXAGONS, **options)


def ragged():
    return toy_study(visits=(3, 1, 4, 2), layout=ISLANDS, missing=0.2, initial="height + wetness")


CASES = {
    "two visits": lambda: paper_like(two_visits()),
    "several visits, islands and gaps": lambda: paper_like(ragged()),
    "no subplots": lambda: paper_like(toy_study(plots=9, visits=(5, 2, 4))),
    "elaborate": lambda: elaborate(ragged()),
    "tiled": lambda: paper_like(toy_study(plots=14, visits=(3, 2, 4)), method="tiled"),
    "tiled, with subplots": lambda: paper_like(toy_study(plots=10, layout=[(0, 0), (0, 1)]), method="tiled"),
    "tiled, stick by stick": lambda: by_stick(toy_study(plots=11, visits=(4, 1, 3), missing=0.15)),
    "long series": lambda: paper_like(toy_study(plots=3, visits=(11, 10), layout=[(0, 0), (0, 1)])),
    "bare": lambda: bare(ragged()),
}


def joint_draws(model, n):
    """Points and states from the model's own forward sampler."""
    values = [
        rv if (transform := model.rvs_to_transforms[rv]) is None else transform.forward(rv, *rv.owner.inputs)
        for rv in model.free_RVs
    ]
    *drawn, states = pm.draw([*map(pt.as_tensor, values), model["y"]], n, random_seed=1, mode="FAST_COMPILE")
    names = [value.name for value in model.value_vars]
    return [({name: x[i] for name, x in zip(names, drawn, strict=True)}, states[i]) for i in range(n)]


def statistics(state):
    position, parameters, sign = state.hyper.position, state.hyper.parameters, state.sign
    coefficients = np.arcsinh(state.coefficients.value.ravel())
    found = [position, position**2, coefficients, coefficients**2]
    found.append([np.log(-(log_expit(sign * state.eta) * abs(sign)).sum()), np.arcsinh(sign * state.eta).sum()])
    for effect in state.effects:
        unit = effect.value / parameters[effect.sd, None]
        share = np.zeros_like(state.eta)
        effect.add_to(share, unit)
        neighbours = (unit[:, 1:] * unit[:, :-1]).sum()
        found.append(
            [(unit**2).sum(), neighbours, unit[0] @ unit[1], (sign * share).sum(), (unit.sum(axis=1) ** 2).sum()]
        )
        if isinstance(effect, SubplotEffect):
            found[-1].pop()  # Zero by construction.
    return np.concatenate(found)


def z_scores(step, draws, sweeps=1):
    """The largest z score of each move in a first sweep, and of that sweep with the whole ones that follow."""
    state, stream, changes = step.state, new_stream(np.random.default_rng(2)), {}
    for walk in state.hyper.walks.values():
        walk.root = 0.6 * np.eye(len(walk.root))
    if (learnt := state.hyper.tuned.get("utilities_reflections")) is not None:
        learnt[:], learnt[2] = (1, 6.0, 1.0), 0.0  # The third axis falls back on the walk.
        state.hyper.walks["utilities"].root[1, 2:] = 0.3
    if trajectory := dict(step.moves).get("hamiltonian"):
        n = len(trajectory.curvature)  # Longer positions need shorter steps to be accepted.
        trajectory.progress[:], trajectory.curvature[:] = (100, 0.3 if n < 20 else 0.18), 25 * np.eye(n)
    for point, states in draws:
        state.set_states(states)
        state.load(point)
        first = last = statistics(state)
        for name, move in dict(step.moves).items():
            move(stream)
            if name in ("epsilon", "start_subplot", "coefficients"):
                draw_zeta(state, stream)  # These leave zeta to be redrawn.
            if name not in ("omega", "thresholds"):
                changes.setdefault(name, []).append((now := statistics(state)) - last)
                last = now
        for _ in range(sweeps):
            for _, move in step.moves:
                move(stream)
        changes.setdefault("sweep", []).append(statistics(state) - first)
        running = state.eta.copy()
        state.load(state.store(point))
        np.testing.assert_allclose(running, state.eta, atol=1e-7)
    if trajectory:
        assert np.any(changes["hamiltonian"], axis=1).mean() > 0.3, "too few trajectories are accepted to test them"
    assert np.std(changes["sweep"], axis=0).min() > 1e-3, "something never moves"
    error = {name: (np.std(change, axis=0) + 1e-9) / np.sqrt(len(draws)) for name, change in changes.items()}
    return {name: float(np.max(abs(np.mean(change, axis=0)) / error[name])) for name, change in changes.items()}


@pytest.mark.parametrize("case", CASES)
def test_each_move_and_the_sweep_leave_the_posterior_invariant(case, replicates, monkeypatch):
    monkeypatch.setattr(components, "tile_plots", partial(components.tile_plots, plots_in_a_tile=5))
    model = CASES[case]()
    step = lt.PolyaGammaGibbs(model=model)
    assert len(step.vars) == len(model.free_RVs)
    scores = z_scores(step, joint_draws(model, replicates))
    assert max(scores.values()) < LIMIT, scores


@pytest.fixture(scope="module")
def simple(replicates):
    model = paper_like(two_visits())
    return model, joint_draws(model, replicates)


def test_plain_gibbs_is_invariant_too(simple):
    model, draws = simple
    scores = z_scores(lt.PolyaGammaGibbs(model=model, collapsed=False), draws)
    assert max(scores.values()) < LIMIT, scores


def test_hamiltonian_forces_are_the_slopes_of_its_density():
    model = elaborate(ragged())
    step, rng = lt.PolyaGammaGibbs(model=model, rng=0), np.random.default_rng(0)
    step.step(step.step(model.initial_point())[0])
    draw_thresholds(step.state, new_stream(rng))
    move = dict(step.moves)["hamiltonian"]
    few, white = move._enter()
    here = move._evaluate(few, white, exact=False, entering=True)
    for _ in range(5):
        a, b = 1e-6 * rng.standard_normal(len(few)), 1e-6 * rng.standard_normal(len(white))
        up, down = (move._evaluate(few + s * a, white + s * b, exact=False).log_density for s in (1, -1))
        assert (up - down) / 2 == pytest.approx(here.few_force @ a + here.white_force @ b, abs=1e-8)


def test_a_missing_jacobian_is_caught(simple, monkeypatch):
    model, draws = simple
    monkeypatch.setattr(Rescale, "_log_jacobian", lambda self, step: 0.0)
    assert z_scores(lt.PolyaGammaGibbs(model=model), draws[:400])["scale"] > LIMIT


def test_inducing_values_that_grow_without_their_jacobian_are_caught(monkeypatch):
    gain = UtilityBlock._likelihood_gain
    model = CASES["tiled"]()

    def without(self, proposed):
        return gain(self, proposed) - self._inducing.size * np.log(self._inducing_growth)

    monkeypatch.setattr(UtilityBlock, "_likelihood_gain", without)
    assert z_scores(lt.PolyaGammaGibbs(model=model), joint_draws(model, 300), sweeps=0)["utilities"] > LIMIT


def test_centring_in_place_of_kriging_is_caught(simple, monkeypatch):
    exact = banded.transform

    def centred(laplacian, where, scale, a, h, white, value, colour):
        result = exact(laplacian, where, scale, a, h, white, value, colour)
        n = len(laplacian)
        lower = sum(np.diag(laplacian[: n - b, b], -b) for b in range(1, laplacian.shape[1]))
        prior = (lower + lower.T + np.diag(laplacian[:, 0] + 1e-6)) / scale[:, None, None] ** 2
        root = np.linalg.cholesky(prior + a[where][..., None] * np.eye(n))
        free = np.linalg.solve(root.mT, np.linalg.solve(root, h[where][..., None]) + white[where][..., None])[..., 0]
        value[where] = free - free.mean(axis=1, keepdims=True)
        return result

    model, draws = simple
    step = lt.PolyaGammaGibbs(model=model)
    monkeypatch.setattr(banded, "transform", centred)
    assert max(z_scores(step, draws).values()) > LIMIT


def test_ignoring_which_years_overlap_is_caught(simple):
    _, draws = simple
    step = lt.PolyaGammaGibbs(model=paper_like(two_visits(same_start=True)))
    assert z_scores(step, draws[:600])["plot_change"] > LIMIT
