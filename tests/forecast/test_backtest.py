"""Backtests, the model "auto" and the warnings. Most fits are stand-ins made from counts, which need no sampling."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from click.testing import CliRunner
from scipy.linalg import expm

import lattraj as lt
from lattraj import fitting
from lattraj.cli import main
from lattraj.derived.analysis.validation import refitting, scores
from lattraj.derived.analysis.validation.backtest import backtest_of
from lattraj.derived.analysis.validation.baselines import consecutive_counts, markov_matrix, markov_rates
from lattraj.derived.analysis.validation.holdout import default_cuts, split
from lattraj.model.term import Term
from tests.forecast.world import fit_of

pytestmark = pytest.mark.filterwarnings("ignore::lattraj.errors.LattrajWarning")

QUIET = {"cores": 1, "progressbar": False}


def simulated(years=range(2000, 2009), plots=150, leave=(0.03, 0.05), cleared=0.1, missed=0.0):
    """Tables of plots that follow a continuous-time chain, in which forest is slowly lost."""
    rng, rates = np.random.default_rng(0), np.array([[-leave[0], leave[0]], [leave[1], -leave[1]]])
    states = [rng.random(plots) < cleared]
    for gap in np.diff(years):
        states.append(rng.random(plots) < expm(gap * rates)[states[-1].astype(int), 1])
    wide = pd.DataFrame(np.where(states, "cleared", "forest"), pd.Index(years, name="year")).rename_axis(columns="plot")
    rows = wide.stack().rename("state").reset_index()
    places = pd.DataFrame({"plot": range(plots), "x_km": rng.random(plots) * 50, "y_km": rng.random(plots) * 50})
    return rows[rng.random(len(rows)) >= missed], places


def study_of(tables):
    return lt.Study.from_tables(*tables, states=["forest", "cleared"])


@pytest.fixture(scope="module")
def study():
    return study_of(simulated())


@pytest.fixture
def fits(monkeypatch):
    """The models and studies that were fitted. markov counts, memory nearly so, and default turns all to forest."""
    made = []

    def stand_in(study, model, _, *, attrs=None, **options):
        made.append((model, study))
        design = study.design("visit", "0 + previous")
        matrix = markov_matrix(consecutive_counts(study))
        gamma = np.log(matrix[:, 0] / matrix[:, 1]) + {"markov": 0, "memory": 0.01}.get(model, 3)
        latent = {"gamma": (("stick", "column"), gamma[None, None])}
        latent["eta"] = ("stick", "cell"), (design.matrix @ gamma)[None, None]
        fit = fit_of(study, [Term("gamma", "linear", "visit", design.formula)], latent)
        fit.tree.attrs |= {"model": model or "default", **(attrs or {})}
        return fit

    monkeypatch.setattr("lattraj.fitting.fitter.resolve_model", lambda model, _: (model, pm.Model()))
    monkeypatch.setattr("lattraj.fitting.fitter.fit_by_laplace", stand_in)
    monkeypatch.setattr("lattraj.fitting.fitter.fit_by_sampling", stand_in)
    monkeypatch.setattr("lattraj.derived.analysis.validation.validator._check_model", lambda *_: None)
    monkeypatch.setattr("lattraj.model.model_source", str, raising=False)
    return made


def test_the_continuous_chain_recovers_its_rates_from_irregular_gaps():
    rates = markov_rates(study_of(simulated([2000, 2001, 2010, 2013, 2030], 1500, (0.04, 0.1), 0.3, missed=0.2)))
    np.testing.assert_allclose(rates, [[-0.04, 0.04], [0.1, -0.1]], rtol=4 / 300**0.5)


def test_standard_errors_allow_for_shocks_that_all_plots_share():
    rng, plot, year = np.random.default_rng(0), np.repeat(range(40), 25), np.tile(range(25), 40)
    for shock, own in (1, 0), (0, 1), (1, 1):
        values = shock * rng.normal(size=(100, 25))[:, year] + own * rng.normal(size=(100, 40))[:, plot]
        errors = [scores.clustered_error(row + rng.normal(size=1000), plot, year) for row in values]
        assert np.mean(errors) == pytest.approx((shock / 25 + own / 40 + 1 / 1000) ** 0.5, rel=0.12)


def test_cuts(study):
    assert (
        default_cuts(study) == [2002, 2004, 2006]
        and default_cuts(study_of(simulated(range(2000, 2021), 3)), 16)[0] == 2004
    )
    for cut, message in (
        (2000, "no change to learn from. Cut in 2001,"),
        (2008, "no later visit"),
        (2003.5, "whole number"),
    ):
        with pytest.raises(lt.InputError, match=message):
            lt.validate(study, cuts=[cut])
    with pytest.raises(lt.InputError, match="--holdout plots"):
        lt.validate(study_of(simulated([2000, 2010])), holdout="after")
    with pytest.raises(lt.InputError, match="--cut is for"):
        lt.validate(study, holdout="last", cuts=2004)
    with pytest.raises(lt.InputError, match="--model auto"):
        lt.fit(study, horizon=5)


def test_plots_that_begin_after_a_cut_are_left_out_and_the_rest_keep_their_cases():
    rows, places = simulated(plots=20, missed=0.5)
    (fold,) = split(study_of((rows, places)), "after", cuts=[2001])
    seen = rows[rows["year"] <= 2001].groupby("plot")["state"].last()
    later = rows[(rows["year"] > 2001) & rows["plot"].isin(seen.index)].sort_values(["plot", "year"])
    assert list(fold.training.sites["plot"].iloc[fold.site]) == list(later["plot"].astype(str)) and fold.unscored
    assert list(fold.years[fold.time, fold.site]) == list(later["year"])
    assert list(fold.previous) == list(later["plot"].map(seen) == "cleared")


@pytest.mark.parametrize("model", ["markov", "auto"])
def test_changing_the_rows_after_a_cut_changes_no_forecast(study, fits, model):
    rows, places = simulated()
    other = study_of((rows.assign(state=rows["state"].where(rows["year"] <= 2004, "forest")), places))
    ours, theirs = (lt.validate(each, cuts=[2002, 2004], model=model, **QUIET) for each in (study, other))
    np.testing.assert_array_equal(ours.forecasts["probability"], theirs.forecasts["probability"])
    assert ours.cover.drop(columns="observed").equals(theirs.cover.drop(columns="observed"))
    assert not ours.cover.equals(theirs.cover) and max(each.index.visit_year.max() for _, each in fits) == 2004
    assert model == "markov" or ours.choices.equals(theirs.choices)


def test_the_tables_of_a_backtest(study, fits, tmp_path):
    """The stand-in for markov is the counted chain, so the two must agree at every horizon."""
    for name, table in zip(("observations", "plots"), simulated(), strict=True):
        table.to_csv(tmp_path / f"{name}.csv", index=False)
    arguments = ["validate", tmp_path, "--out", tmp_path / "out", "--cut", 2003, "--cut", 2006, "--model", "markov"]
    output = CliRunner().invoke(main, [*map(str, arguments), "--cores", "1"], catch_exceptions=False).stdout
    assert "backtest from 2003" in output and (tmp_path / "out" / "cover.png").exists()
    horizons, cover, overall = (
        pd.read_csv(tmp_path / "out" / f"{name}.csv") for name in ("horizons", "cover", "scores")
    )
    assert list(horizons) == ["model", "cut", "years_ahead", "cases", "log_score"]
    assert list(cover) == ["cut", "year", "state", "observed", "mean", "lower", "upper"]
    by_model = horizons.pivot(index=["cut", "years_ahead"], columns="model", values="log_score")
    assert list(by_model.index) == [(2003, n) for n in range(1, 6)] + [(2006, 1), (2006, 2)]
    np.testing.assert_allclose(by_model["lattraj"], by_model["markov"], rtol=0.01)
    np.testing.assert_allclose(by_model.mean()[overall["model"]], overall["log_score"], rtol=1e-5)
    forest = cover.query("cut == 2003 and state == 'forest'")
    shares = study.observations.groupby("year")["state"].agg(lambda states: (states == "forest").mean())
    np.testing.assert_allclose(forest["observed"], shares.loc[2004:], rtol=1e-5)
    assert (forest["upper"] - forest["lower"]).between(0.03, 0.2).all()


def test_auto_takes_the_simpler_of_two_equals_makes_each_fit_once_and_resumes(study, fits, tmp_path):
    fit = lt.fit(study, model="auto", horizon=4, out=tmp_path, **QUIET)
    backtest = backtest_of(fit)
    assert [model for model, _ in fits][12:] == ["markov"] and "3 to 4 years ahead" in backtest.reason
    assert list(backtest.comparison["behind"] > backtest.comparison["error"]) == [False, True, True, False]
    assert (
        backtest_of(lt.fit(study, model="auto", horizon=4, out=tmp_path, resume=True, **QUIET)).reason
        == backtest.reason
    )
    assert len(fits) == 14
    assert (
        "no test at 30"
        in backtest_of(lt.fit(study, model="auto", horizon=30, out=tmp_path, resume=True, **QUIET)).reason
    )
    lt.plot_horizons(backtest)

    fits.clear()
    assert set(lt.validate(study, holdout="after", model="auto", **QUIET).choices.query("chosen")["model"]) == {
        "markov"
    }
    assert len({(model, each.fingerprint()) for model, each in fits}) == len(fits) == 4 * 3 + 1


@pytest.mark.parametrize(("narrow", "chosen"), [({"markov"}, "memory"), ({"markov", "memory"}, "markov")])
def test_auto_passes_over_a_simpler_equal_whose_bands_miss_the_cover(study, fits, monkeypatch, narrow, chosen):
    whole = refitting.forecast

    def forecast(fit, fold):
        made, band = whole(fit, fold), [0.0, 0.0] if fit.tree.model in narrow else [0.0, 1.0]
        return replace(made, cover=0 * made.cover + band)

    monkeypatch.setattr(refitting, "forecast", forecast)
    backtest = backtest_of(lt.fit(study, model="auto", **QUIET))
    assert backtest.model == chosen and ("left the bands" in backtest.reason) == (chosen == "memory")


def test_auto_on_two_visits_uses_folds_of_plots(fits):
    backtest = backtest_of(lt.fit(study_of(simulated([2000, 2010])), model="auto", **QUIET))
    assert backtest.model == "markov" and "long horizons are untested" in backtest.reason and backtest.horizon == 10


def test_a_forecast_carries_the_backtest_in_its_fits_folder(study, fits, tmp_path):
    lt.validate(study, cuts=2004, out=tmp_path / "backtest", **QUIET)
    bad, good = fitting.fit(study), fitting.fit(study, model="markov")
    assert backtest_of(good, tmp_path) is None and backtest_of(fitting.fit(study.subset(range(9))), tmp_path) is None
    assert backtest_of(lt.load_fit(bad.save(tmp_path)), tmp_path).horizon == backtest_of(bad, tmp_path).horizon == 4
    scenario = lt.project(bad, years=15, draws=20)
    assert list(scenario["year"][~scenario["tested"]]) == [13, 14, 15]
    for notes in scenario.notes, lt.predict(bad, year=2015).notes:
        assert all(
            words in notes for words in ("lost to a Markov", "goes 7 years", "amount of change is off", "opposes")
        )
    assert "opposes" not in lt.project(good, years=15, draws=20).notes
    assert "untested" not in lt.predict(bad, year=2012).notes


def test_a_scenario_has_the_observed_cover_and_the_markov_chains(study, fits):
    shares = pd.crosstab(study.observations["year"], study.observations["state"], normalize="index")[list(study.states)]
    for start, years in ("first", range(9)), ("last", range(-8, 1)):
        scenario = lt.project(fitting.fit(study, model="markov"), years=12, start=start, draws=10)
        assert list(scenario["observed_year"]) == list(years)
        np.testing.assert_allclose(scenario["observed_cover"], shares)
        later = shares.iloc[-1].to_numpy() @ expm((12 - years[-1]) * markov_rates(study))
        np.testing.assert_allclose(scenario["markov_cover"][-1], later)


@pytest.mark.long
def test_the_default_model_is_caught_regrowing_a_forest_that_is_being_cleared():
    """A random walk spreads, so it takes a drift towards forest to keep most simulated plots as they are."""
    rng, plots = np.random.default_rng(0), pd.DataFrame({"plot": range(60), "x_km": np.arange(60) * 10.0, "y_km": 0})
    active = plots[["plot"]].to_numpy() % 10 == 0  # Only here is forest cleared, and grows back.
    cleared, rows = rng.random((60, 9)) < 0.4 * active, []
    layout = pd.DataFrame({"subplot": range(9), "row": np.arange(9) // 3, "col": np.arange(9) % 3})
    for year in range(2013, 2018):
        rows += [(*site, year, "cleared" if cleared[site] else "forest") for site in np.ndindex(cleared.shape)]
        cleared = cleared ^ (active & (rng.random(cleared.shape) < 0.3))
    study = study_of((pd.DataFrame(rows, columns=["plot", "subplot", "year", "state"]), plots, layout))
    fit = lt.fit(study, draws=100, tune=100, chains=1, seed=0, **QUIET)
    with pytest.warns(lt.LattrajWarning, match="trend opposes the observed one.*'forest' rises.*where it fell"):
        lt.project(fit, years=10, start="last", draws=20)


@pytest.mark.long
def test_auto_with_real_fits_prefers_a_model_that_reads_the_covariate_which_matters():
    (dry, places), (wet, _) = (
        simulated(range(2000, 2005), 60, (0.01, 0.01)),
        simulated(range(2000, 2005), 60, (0.6, 0.02)),
    )
    rows = pd.concat([dry, wet.assign(plot=wet["plot"] + 60)])
    plots = pd.concat([places.assign(wet=0), places.assign(plot=places["plot"] + 60, x_km=places["y_km"], wet=1)])
    fit = lt.fit(
        study_of((rows, plots)).with_formulas(drift="wet"), model="auto", draws=60, tune=60, chains=1, seed=0, **QUIET
    )
    scores = backtest_of(fit).comparison.set_index("model")
    chosen = scores.loc[fit.tree.attrs["model"]]
    assert chosen["chosen"] and chosen["log_score"] < scores.loc["markov", "log_score"] - scores.loc["markov", "error"]
