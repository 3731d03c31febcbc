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
from lattraj.model.spatial import tiles
from lattraj.sampler.effects import spatial
from lattraj.sampler.moves import hamiltonian, local_scale, plot_level
from lattraj.sampler.moves.coordinates import Coordinates
from lattraj.sampler.moves.likelihoods import Logistic, WithoutZeta
from lattraj.sampler.moves.move import ACCEPTED, PROPOSED
from lattraj.sampler.moves.utilities import UtilityBlock
from lattraj.sampler.schedules import SCHEDULES
from lattraj.sampler.view import coefficients
from tests.sampler.cases import CASES, FORCE_CASES, paper_like, two_visits

LIMIT = 4.7
"""Of some 4,000 z scores in this file, a correct sampler passes this once in a hundred seeds."""
EXPECTED = dict.fromkeys(CASES, "hamiltonian") | {"tiled": "utilities"}
EXPECTED["tiled, stick by stick"] = "utilities and hamiltonian"
PLAIN = ["elaborate", "reverting", "groups and visits"]
SLOW = {("elaborate", "plain"), ("reverting", "plain")}
SLOW |= {(case, "hamiltonian") for case in ("no subplots", "tiled, with subplots", "reverting and tiled")}
RUNS = [*EXPECTED.items(), *((case, "plain") for case in PLAIN)]


@pytest.fixture(autouse=True)
def small_things(monkeypatch):
    monkeypatch.setattr(hamiltonian, "_MOST_STEPS", 3)
    monkeypatch.setattr(hamiltonian, "_REFRESHMENT", 1.5)
    monkeypatch.setattr(coefficients, "_MOST_JOINT", 15)
    monkeypatch.setattr(tiles, "tile_plots", partial(tiles.tile_plots, plots_in_a_tile=5))
    with np.errstate(all="ignore"):  # As in the step: a trajectory that overflows is rejected.
        yield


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
    position, parameters, sign = state.hyper.position[state.hyper.n_auxiliary :], state.hyper.parameters, state.sign
    values = np.arcsinh(state.coefficients.value.ravel()[:24])
    found = [
        position,
        position**2,
        values,
        values**2,
        np.square(np.arcsinh(state.coefficients.value)).sum(axis=1)[: values.size],
    ]
    found.append([np.log(-(log_expit(sign * state.eta) * abs(sign)).sum()), np.arcsinh(sign * state.eta).sum()])
    for effect in state.effects:
        level, unit = (x / parameters[effect.sd, None] for x in (effect.value, effect.innovations(parameters)))
        neighbours, fit = (unit[:, 1:] * unit[:, :-1]).sum(), (sign * state.share(effect, level)).sum()
        found.append([(unit**2).sum(), (level**2).sum(), neighbours, unit[0] @ unit[1], fit])
        if effect.per_plot:
            found[-1].append((unit.sum(axis=1) ** 2).sum())
    return np.concatenate(found)


def tune_by_hand(step):
    """Long steps and uneven masses, so that an error in any of them would show."""
    rng, learnt = np.random.default_rng(0), step.proposals
    for name, array in learnt.items():
        if name.endswith("root"):
            array[:] = (0.6 if "block" in name else 0.2) * np.eye(len(array))
        elif name.endswith("likelihood"):
            array[:] = rng.uniform(0, 1, array.shape) * [[[1]], [[1]], [[3]]]
        elif name.endswith("usual hyperparameters"):
            array += rng.uniform(0, 1.5, array.shape)  # So that the sds lie on both sides of the softplus's bend.
        elif name.endswith("squared forces"):
            array[:] = rng.uniform(0, 600, array.shape)
        elif name.endswith(("directions", "combinations")) or "directions of" in name:
            array[:] = rng.normal(0, 1 / max(np.prod(array.shape[1:]), 1) ** 0.5, array.shape)
        elif name.endswith("slopes"):
            array[:] = rng.normal(0, 1, array.shape)
        elif "forces on" in name:
            array[0], array[1] = rng.uniform(1, 3, array[0].shape), rng.uniform(-0.5, 1, array[0].shape)
        elif name.endswith(("hyperparameters", "coefficients")):
            array[:] = 4 * (np.eye(array.shape[1]) + 0.3 / max(array.shape[1], 1) ** 0.5)
    for move in (name.split(":")[0] for name in learnt if name.endswith("overrelaxation")):
        learnt[f"{move}: overrelaxation"][:] = 1, 30.0, 1.0
        learnt[f"{move}: overrelaxation"][2:3] = 0.0  # The third axis falls back on the random walk.
        learnt[f"{move}: walk root"][1:2, 2:] = 0.1  # In the utilities' block, this has no turn of its own.
    step.proposals = learnt | {"hamiltonian: step size": 0.2, "hamiltonian: turns of the mass": 100}


def z_scores(step, draws):
    """The largest z score of each move, and of the sweep. The trajectory runs in each form of the likelihood."""
    state, rng, changes, sweep = step.state, np.random.default_rng(2), {}, []
    tune_by_hand(step)
    for move in step.sweep:
        sweep.append((move.name, move))
        if move.name == "hamiltonian" and state.site:
            sweep.append(("hamiltonian without zeta", second := hamiltonian.Hamiltonian(state)))
            for name, array in second.learnt.items():
                array[...] = 1 if name == "without zeta" else move.learnt[name]
    roots = [array for move in step.sweep for name, array in move.learnt.items() if name.endswith("root")]
    for point, states in draws:
        state.set_states(states)
        state.load(point)
        for root in roots:  # A heading is part of the chain's state, and is as likely to point either way.
            root *= rng.choice([-1, 1], len(root))
        first = last = statistics(state)
        for name, move in sweep:
            move(rng)
            if not move.draws:
                changes.setdefault(name, []).append((now := statistics(state)) - last)
                last = now
        changes.setdefault("sweep", []).append(last - first)
        running = state.eta
        state.load(state.store(point))
        np.testing.assert_allclose(running, state.eta, atol=1e-7)
    for name, move in sweep:
        assert move.tally[ACCEPTED] >= 0.15 * move.tally[PROPOSED], f"{name} accepts too little to be tested"
        assert move.draws or np.any(abs(np.array(changes[name])) > 1e-3, axis=1).mean() > 0.15, f"{name} hardly moves"
    assert np.std(changes["sweep"], axis=0).min() > 1e-3, "something never moves"
    by_draw = {name: np.reshape(change, (len(draws), -1, len(first))) for name, change in changes.items()}
    error = {name: (change.std(axis=0) + 1e-9) / np.sqrt(len(draws)) for name, change in by_draw.items()}
    return {name: float(np.max(abs(change.mean(axis=0)) / error[name])) for name, change in by_draw.items()}


@pytest.mark.long
@pytest.mark.parametrize(
    ("case", "schedule"), [pytest.param(*run, marks=[pytest.mark.slow] * (run in SLOW)) for run in RUNS]
)
def test_each_move_and_the_sweep_leave_the_posterior_invariant(case, schedule, replicates):
    model = CASES[case]()
    step = lt.PolyaGammaGibbs(model=model, collapsed=schedule != "plain")
    assert (step.schedule, len(step.vars)) == (schedule, len(model.free_RVs))
    scores = z_scores(step, joint_draws(model, replicates))
    assert max(scores.values()) < LIMIT, scores


@pytest.mark.long
@pytest.mark.parametrize("case", ["two visits", "tiled", "spells"])
def test_the_step_with_the_tuning_that_it_learnt_leaves_the_posterior_invariant(case, replicates, monkeypatch):
    """Through the public methods alone, with trajectories of their full length and the moves made now and then."""
    model, rng, changes = CASES[case](), np.random.default_rng(3), []
    monkeypatch.undo()
    step, ((point, states), *draws) = lt.PolyaGammaGibbs(model=model, rng=0), joint_draws(model, replicates + 1)
    pm.set_data({"observed_state": states}, model=model)
    for _ in range(60):
        point = step.step(point)[0]
    learnt = step.proposals

    def statistics_at(point):
        step.state.load(point)
        return statistics(step.state)

    for point, states in draws:
        pm.set_data({"observed_state": states}, model=model)
        step.setup_chain(rng.spawn(1)[0], 0, 1)
        headings = {name: x * rng.choice([-1, 1], len(x)) for name, x in learnt.items() if name.endswith("root")}
        step.proposals = learnt | headings
        changes.append(statistics_at(step.step(point)[0]) - statistics_at(point))
    assert np.mean(np.abs(changes) > 1e-3, axis=0).min() > 0.15, "something hardly moves"
    assert (abs(np.mean(changes, axis=0)) < LIMIT * np.std(changes, axis=0) / np.sqrt(len(changes))).all()


def test_every_schedule_is_tested():
    assert {run[1] for run in RUNS if run not in SLOW} == set(SCHEDULES)


@pytest.mark.parametrize(("schedule", "whole"), [*((name, True) for name in SCHEDULES), ("hamiltonian", False)])
def test_no_move_needs_what_is_stale(schedule, whole):
    fresh = set()  # A draw's point holds no auxiliary variable.
    for move in (move for move in SCHEDULES[schedule] if whole or not move.occasional):
        assert move.needs <= fresh, move.__name__
        fresh = fresh - move.leaves_stale | move.draws


@pytest.mark.parametrize(
    ("case", "form"),
    [
        ("wide plots", WithoutZeta),
        ("irregular years", Logistic),
        ("elaborate", Logistic),
        ("elaborate", WithoutZeta),
        ("reverting and tiled", WithoutZeta),
        ("groups and visits", Logistic),
        ("memory, with pooled cells", Logistic),
    ],
)
def test_forces_are_the_slopes_of_the_density(case, form, monkeypatch):
    monkeypatch.setattr(spatial, "_GRID", 0.005)
    model, rng = FORCE_CASES[case](), np.random.default_rng(0)
    state = lt.PolyaGammaGibbs(model=model).state
    point, states = joint_draws(model, 2)[0]
    state.set_states(states)
    state.load(point)
    coordinates = Coordinates(state)
    for array in coordinates.learnt.values():
        array[:] = 0.5 * rng.random(array.shape)
    coordinates.scales.usual += state.hyper.position + 1
    position, z, _ = coordinates.enter(rng, form(state))
    force = coordinates.force(position, z)

    def log_density(nudge):
        shifts = [np.zeros_like(own) for own in z]
        coordinates.force(position + nudge, shifts)
        coordinates.force(position, [own.copy() for own in z])
        shifted = [own.astype(float) + shift for own, shift in zip(z, shifts, strict=True)]
        return coordinates.move_to(position + nudge, shifted)[1] - sum(np.vdot(own, own) for own in shifted) / 2

    slopes = [(log_density(nudge) - log_density(-nudge)) / 2e-6 for nudge in 1e-6 * np.eye(len(position))]
    np.testing.assert_allclose(force.position, slopes, rtol=5e-3, atol=5e-3)
    nudges = [1e-6 * rng.standard_normal(own.shape) for own in z]
    ends = [
        coordinates.move_to(position, [a + side * b for a, b in zip(z, nudges, strict=True)])[1] for side in (1, -1)
    ]
    pulls = [
        np.where(effect.unread, 0, pull) for effect, pull in zip(coordinates.likelihood.effects, force.z, strict=True)
    ]
    assert np.subtract(*ends) / 2 == pytest.approx(sum(map(np.vdot, pulls, nudges)), rel=1e-3)


@pytest.fixture(scope="module")
def simple():
    model = paper_like(two_visits())
    return model, joint_draws(model, 600)


@pytest.mark.slow
def test_a_missing_jacobian_is_caught(simple, monkeypatch):
    model, draws = simple
    exact = Coordinates._log_density
    monkeypatch.setattr(Coordinates, "_log_density", lambda self, rest, scale: exact(self, rest, np.ones(1)))
    assert z_scores(lt.PolyaGammaGibbs(model=model), draws)["hamiltonian without zeta"] > LIMIT


@pytest.mark.slow
def test_inducing_values_that_grow_without_their_jacobian_are_caught(monkeypatch):
    exact, model = UtilityBlock.log_ratio, CASES["tiled"]()

    def without(self, proposed, step):
        return exact(self, proposed, step) - step[:2].sum() * self._now.inducing.size

    monkeypatch.setattr(UtilityBlock, "log_ratio", without)
    assert z_scores(lt.PolyaGammaGibbs(model=model), joint_draws(model, 300))["utilities"] > LIMIT


@pytest.mark.slow
def test_residuals_without_their_jacobian_are_caught(monkeypatch):
    exact, model = local_scale.transform, CASES["spells"]()
    monkeypatch.setattr(local_scale, "transform", lambda *given: (exact(*given)[0], 1.0))
    assert z_scores(lt.PolyaGammaGibbs(model=model), joint_draws(model, 300))["nu scale"] > LIMIT


@pytest.mark.slow
def test_a_block_that_forgets_the_reversion_is_caught(monkeypatch):
    model = CASES["reverting"]()
    monkeypatch.setattr(plot_level, "decay", lambda years, rate: np.ones(len(years)))
    assert z_scores(lt.PolyaGammaGibbs(model=model), joint_draws(model, 300))["xi block"] > LIMIT


@pytest.mark.slow
def test_ignoring_which_years_overlap_is_caught(simple):
    step = lt.PolyaGammaGibbs(model=paper_like(two_visits(same_start=True)))
    assert z_scores(step, simple[1][:300])["xi block"] > LIMIT
