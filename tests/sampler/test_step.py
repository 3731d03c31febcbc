"""The step as PyMC's users meet it."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from pymc.sampling.mcmc import assign_step_methods
from scipy import stats

import lattraj as lt
from lattraj.model.graph.record import Recorder
from lattraj.study import Study
from tests.sampler.agreement import assert_agrees_with_nuts, sample
from tests.sampler.cases import CASES
from tests.sampler.test_edits import edited
from tests.toy import HEXAGONS, toy_study


@pytest.fixture(scope="module")
def model():
    return edited()


@pytest.fixture(scope="module")
def plain_run(model):
    return sample(model, 400)


def test_plain_sample_chooses_the_step_and_reports_its_stats(plain_run):
    assert {"data_logp", "accept_rate", "largest_eta"} <= set(plain_run.sample_stats)
    assert "tree_depth" not in plain_run.sample_stats
    assert 0.25 < plain_run.sample_stats["accept_rate"].mean() < 0.6
    assert plain_run.posterior["alpha"].dims == ("chain", "draw", "stick", "initial_term")


@pytest.mark.slow
def test_the_posterior_is_that_of_nuts(model, plain_run):
    assert_agrees_with_nuts(model, plain_run.posterior)


@pytest.mark.slow
def test_the_posterior_of_the_utilities_block_is_that_of_nuts():
    model = CASES["tiled"]()
    step = lt.PolyaGammaGibbs(model=model, rng=0)
    assert step.schedule == "utilities"
    posterior = sample(model, 1000, tune=150, step=step).posterior
    assert_agrees_with_nuts(model, posterior, draws=8000)  # NUTS mixes slowly on this model.


def test_other_models_are_left_alone(recwarn):
    with pm.Model() as model:
        pm.Bernoulli("y", logit_p=pm.Normal("alpha"), observed=[0, 1])
        assert list(assign_step_methods(model)[1]) == [pm.NUTS]
    assert not [warning for warning in recwarn if warning.category is lt.LattrajWarning]


def test_predictive_sampling(model, plain_run):
    quick = {"model": model, "random_seed": 0, "compile_kwargs": {"mode": "FAST_COMPILE"}}
    prior = pm.sample_prior_predictive(200, **quick).prior_predictive["y"]
    fitted = pm.sample_posterior_predictive(
        plain_run.isel(draw=slice(100)), progressbar=False, **quick
    ).posterior_predictive["y"]
    observed = model["observed_state"].get_value()
    assert set(np.unique(prior)) == {0, 1, 2}
    assert (fitted == observed).mean() > (prior == observed).mean() + 0.05


@pytest.mark.long
def test_seeds_give_the_same_draws_in_sequence_under_fork_and_under_spawn(model, capsys):
    step = lt.PolyaGammaGibbs(model=model)
    runs = [
        sample(model, 10, tune=10, step=step, **options).posterior["zeta"].values
        for options in (
            {},
            {"cores": 2, "mp_ctx": "fork", "quiet": False},
            {"cores": 2, "mp_ctx": "spawn"},
            {"random_seed": 1},
        )
    ]
    np.testing.assert_array_equal(runs[0], runs[1])
    np.testing.assert_array_equal(runs[0], runs[2])
    assert not np.array_equal(runs[0], runs[3])
    assert not np.array_equal(*runs[0])
    assert "Logp" in capsys.readouterr().out


def test_a_trajectory_that_leaves_the_support_is_counted_and_changes_nothing(model):
    step = lt.PolyaGammaGibbs(model=model, rng=0)
    step.step(model.initial_point())
    step.proposals, move = {"hamiltonian: step size": 1e6}, next(m for m in step.sweep if m.name == "hamiltonian")
    before = step.state.store({})
    with np.errstate(all="ignore"):
        move(step.rng)
    assert step.moves["hamiltonian"][:3].tolist() == [1, 0, 1]
    np.testing.assert_equal(step.state.store({}), before)


def test_eta_in_the_thousands_gives_the_probit_limit():
    """With zeta of sd 3,000 the logistic noise is nothing, and alpha / 3000 has a probit posterior."""
    study = toy_study(plots=6, visits=(1,), layout=HEXAGONS, states=2, initial="1", drift="1")
    with pm.Model(coords=study.coords) as model:
        alpha = pm.Normal("alpha", 0, 3000, dims=("stick", "initial_term"))
        start = alpha @ study.initial.matrix.T + pm.Normal("zeta", 0, 3000, dims=("stick", "site"))
        lt.observe(study, lt.trajectory(study, start, 0))
    run = sample(model, 300, tune=30)
    grid, first = np.linspace(-3, 3, 2001), (study.cell_state == 0).sum()
    weight = stats.norm.pdf(grid) * stats.norm.cdf(grid) ** first * stats.norm.sf(grid) ** (42 - first)
    mean = np.average(grid, weights=weight)
    sd = np.average((grid - mean) ** 2, weights=weight) ** 0.5
    draws = run.posterior["alpha"].values / 3000
    assert run.sample_stats["largest_eta"].min() > 2000
    assert abs(draws.mean() - mean) < 4 * az.mcse(draws[:, :, 0, 0], method="mean")
    assert abs(draws.std() - sd) < 4 * az.mcse(draws[:, :, 0, 0], method="sd")


def awkward(kind):
    study = toy_study(
        plots=1 if kind == "one plot" else 6,
        visits=(1,) if kind == "one visit" else (3, 1),
        layout=HEXAGONS,
        states=2,
        initial="1",
        drift="1",
    )
    observations, plots, initial = study.observations, study.plots, "1"
    if kind == "one place":
        plots[["x_km", "y_km"]] = 5.0
    if kind == "a metre apart":
        plots.loc[1:2, ["x_km", "y_km"]] = plots.loc[0, ["x_km", "y_km"]].to_numpy(dtype=float) + [[0, 0], [0.001, 0]]
    if kind == "no change":
        observations["state"] = observations.groupby(["plot", "subplot"])["state"].transform("first")
    if kind == "separation":
        high = plots.loc[plots["height"] > plots["height"].median(), "plot"]
        observations["state"], initial = np.where(observations["plot"].isin(high), "A", "B"), "height"
    states = {"unseen first": ["Z", "A", "B"], "unseen last": ["A", "B", "Y", "Z"]}.get(kind, ["A", "B"])
    subplots = study.sites[["plot", "subplot", "q", "r"]]
    return Study.from_tables(observations, plots, subplots, states=states, initial=initial)


@pytest.mark.filterwarnings("ignore::lattraj.errors.LattrajWarning")
@pytest.mark.parametrize(
    "kind",
    ["one plot", "one visit", "one place", "a metre apart", "no change", "separation", "unseen first", "unseen last"],
)
def test_awkward_studies_fit(kind):
    study = awkward(kind)
    fit = lt.fit(study, sampler="pg", draws=30, tune=30, chains=1, cores=1, seed=0, progressbar=False)
    assert all(np.isfinite(values).all() for values in fit.posterior.values())
    probabilities = lt.state_probabilities(fit.latent["eta"].transpose("sample", "cell", "stick").values).mean(axis=0)
    assert probabilities[np.arange(len(probabilities)), study.cell_state].mean() > 0.5


def test_a_model_of_other_observations_is_not_recorded_as_the_studys(model):
    with pytest.raises(lt.InputError, match="other observations"):
        Recorder(model, toy_study(seed=5))
