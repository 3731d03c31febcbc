"""The shipped model chain, on simulated chains whose matrices are known."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest

import lattraj as lt
from lattraj.derived.analysis.validation.scores import interval_score
from lattraj.fitting.fitted_eta import FittedEta
from lattraj.model.graph.structure import read_structure
from lattraj.model.symbolic.queries import of_variables
from tests.chain.support import MOVES, STATES, courses, plain, run, study_of, table_of
from tests.toy import ISLANDS, toy_study

SITES = 500


@pytest.fixture(scope="module")
def states():
    """The wet plots, and then the dry ones, which change more often."""
    rng, still = np.random.default_rng(0), 0.7 * np.eye(3) + 0.3 * MOVES
    return np.hstack([courses(SITES, 5, rng, still), courses(SITES, 5, rng)])


@pytest.fixture(scope="module")
def study(states):
    return study_of(states, plots={"soil": np.repeat(["wet", "dry"], SITES)}, initial="soil")


@pytest.fixture(scope="module")
def fit(study, tmp_path_factory):
    return lt.load_fit(lt.fit(study, model="chain", seed=0).save(tmp_path_factory.mktemp("fit")))


@pytest.mark.long
def test_it_recovers_the_matrices_of_plots_without_coordinates(fit):
    found = lt.transitions(fit, consecutive=True, by="soil", expected=True)
    for soil, truth in ("dry", MOVES), ("wet", 0.7 * np.eye(3) + 0.3 * MOVES):
        error = np.sqrt(truth * (1 - truth) / found["group_count"].sel(group=soil).sum("to").to_numpy()[:, None])
        assert (abs(found["group_mean"].sel(group=soil) - truth) < 3.5 * error).all()
    assert fit.convergence.reliable and len(az.summary(fit.tree, var_names=["leaving"], kind="stats")) == 6


@pytest.mark.long
def test_reversing_the_states_changes_nothing_beyond_monte_carlo_error(study, fit):
    def results(each):
        cover = lt.project(each, to=2030, every=26, draws=400)["cover_draws"].isel(year=-1).sel(state=STATES)
        matrix = lt.transitions(each, expected=True)["draws"].sel({"from": STATES, "to": STATES})
        return np.column_stack([cover, matrix.to_numpy().reshape(-1, 9)])

    ours, theirs = results(fit), results(lt.fit(study.with_states(STATES[::-1]), model="chain", seed=1))
    assert (abs(ours.mean(axis=0) - theirs.mean(axis=0)) < 4 * ours.std(axis=0) * np.sqrt(2 / 400)).all()


def test_the_saved_terms_give_back_the_models_eta():
    study = toy_study(plots=6, visits=(4, 3), layout=ISLANDS, missing=0.2, initial="height + (1 | row)", visit="temp")
    model = lt.load_model("chain")(study)
    prior = pm.sample_prior_predictive(2, model=model, random_seed=0, compile_kwargs={"mode": "FAST_COMPILE"})
    point = {rv.name: prior["prior"][rv.name][0, 0].to_numpy() for rv in model.free_RVs}
    eta = of_variables(model, [read_structure(model).eta])(point)[0]
    fitted = FittedEta(lt.from_trace(prior, model, study))
    assert {"recent", "neighbours", "surroundings", "era", "plots", "visit"} <= {
        each.spec.name for each in fitted.terms
    }
    np.testing.assert_allclose(fitted.eta_at(slice(1), np.arange(eta.shape[1]))[0], eta, atol=1e-4)


@pytest.mark.long
def test_the_bands_of_a_forecast_widen_with_the_years_shocks():
    """All plots share good and bad years, so more plots cannot narrow the next year's band."""
    rng, states = np.random.default_rng(0), [np.zeros(2000, int)]
    for rate in [0.01, 0.08, 0.02, 0.1, 0.01, 0.06]:
        states.append(states[-1] | (rng.random(2000) < rate))
    fit = lt.fit(
        study_of(np.array(states), ["Forest", "Cleared"], impossible=["Cleared=Forest"]), model="chain", seed=0
    )
    lower, upper = lt.project(fit, to=2007)["transitions"].sel({"from": "Forest", "to": "Cleared"})[1:]
    assert lower < 0.015 and upper > 0.08


@pytest.mark.parametrize(("size", "sites", "visits"), [(25, 300, 2), (2, 10, 100)])
def test_many_states_or_many_visits(size, sites, visits):
    moves = 0.8 * np.eye(size) + 0.2 / size
    study = study_of(courses(sites, visits, np.random.default_rng(0), moves), [f"S{n:02}" for n in range(size)])
    found = lt.transitions(lt.fit(study, model="chain", draws=100, seed=0), consecutive=True, expected=True)
    assert np.diagonal(found["mean"]).mean() == pytest.approx(
        moves[0, 0], abs=3.5 * 0.4 / np.sqrt(sites * (visits - 1))
    )


def test_the_interval_score_charges_for_width_and_for_misses():
    cover = pd.DataFrame({"observed": [0.5, 0.9], "lower": [0.4, 0.4], "upper": [0.6, 0.8]})
    assert interval_score(cover) == pytest.approx((0.2 + 0.4 + 40 * 0.1) / 2)


def test_the_commands_in_a_users_order(states, tmp_path):
    (tmp_path / "study").mkdir()
    table_of(states[:, ::8]).to_csv(tmp_path / "study/observations.csv", index=False)
    study, out = tmp_path / "study", tmp_path / "fit"
    assert "Approximate" in run("fit", study, "--model", "chain", "--out", out, "--cores", 1, "--draws", 100)
    assert "interval score" in run(
        "validate", study, "--model", "chain", "--cut", 2003, "--out", out / "test", "--cores", 1
    )
    run("predict", out, "--year", 2005, "--out", tmp_path / "next.csv")
    chances = pd.read_csv(tmp_path / "next.csv").pivot(index="plot", columns="state", values="probability")[STATES]
    assert (chances.to_numpy().argmax(axis=1) == states[-1, ::8]).mean() > 0.95
    run("report", out, "--cores", 1)
    page = (out / "report.html").read_text(encoding="utf-8")
    assert "In a backtest from 2003" in page and "R-hat" not in page
    assert "coordinates" in run("fit", study, "--out", tmp_path / "default", code=2)


def test_a_backtest_is_the_same_on_a_cluster(states):
    distributed = pytest.importorskip("distributed")
    study, options = (
        study_of(states[:, ::10]),
        {"cuts": [2002, 2003], "model": plain(), "seed": 0, "progressbar": False},
    )
    with distributed.Client(n_workers=1, processes=False, dashboard_address=None) as client:
        remote = lt.validate(study, client=client, **options)
    pd.testing.assert_frame_equal(remote.scores, lt.validate(study, cores=1, **options).scores, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["chain", "hidden"])
def test_the_same_file_gives_the_same_transitions_under_nuts(states, model):
    study = study_of(states[:, SITES::3])
    fits = (
        lt.fit(study, model=model, sampler=way, draws=400, tune=300, chains=1, seed=0) for way in ("laplace", "nuts")
    )
    ours, exact = (lt.transitions(each, consecutive=True, expected=not each.has_errors)["draws"] for each in fits)
    assert (abs(ours.mean("sample") - exact.mean("sample")) < (0.2 + 4 * np.sqrt(2 / 400)) * exact.std("sample")).all()
