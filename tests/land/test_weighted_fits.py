"""Fits that weigh the plots, and what is said of those that do not know the design or the groups."""

import shlex
import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import lattraj as lt
from lattraj.derived.analysis.cover import cover_history
from lattraj.derived.analysis.differences import unknown_differences
from lattraj.derived.engine.groups import Groups
from lattraj.derived.inputs.events import usual_events
from lattraj.fitting.identity import model_fingerprint
from lattraj.report.sections import what_changed
from lattraj.study.exporting import write_folder
from lattraj.study.weights import likelihood_weights
from tests.chain.support import plain, run
from tests.forecast.two_states import near
from tests.land.support import BY_MAP, BY_REGION, GAIN, LOSS, STATES, fitted, mean, study_of, tables

pytestmark = pytest.mark.filterwarnings("ignore::lattraj.errors.LattrajWarning")


def assessment(cover, errors, samples=1000):
    """The expected counts of so many samples of each label."""
    joint = (np.array(cover)[:, None] * errors).T
    counts = (samples * joint / joint.sum(axis=1, keepdims=True)).round().astype(int)
    return pd.DataFrame(counts, pd.Index(STATES, name="map"), STATES)


@pytest.mark.parametrize("errors", [None, {}])
def test_the_declared_likelihood_is_each_sites_times_its_weight(errors):
    strata = {"a": (900, {"FFO": 2, "FFF": 1}), "b": (40, {"OFF": 1, "OOO": 2, "F-O": 1})}
    study = study_of(strata, (2000, 2005, 2010))

    def density(study):
        model = plain(errors=errors)(study)
        point = {name: x + np.linspace(0, 1, x.size).reshape(x.shape) for name, x in model.initial_point(0).items()}
        return model.compile_logp(model.observed_RVs, mode="FAST_COMPILE")(point)

    alike = study_of(strata, (2000, 2005, 2010), area=None, strata=None)
    names = alike.plots["plot"]
    heavy, light = (density(alike.subset(names[alike.plots["stratum"] == name])) for name in strata)
    weights = likelihood_weights(study)
    assert density(study) == pytest.approx(weights[0] * heavy + weights[-1] * light)


@pytest.mark.long
def test_laplaces_method_and_nuts_agree_on_a_weighted_posterior():
    study = study_of({"a": (9000, {"FF": 150, "FO": 30, "OO": 60, "OF": 20}), "b": (100, {"FO": 90, "OF": 10})})
    model = plain()(study)
    trace = pm.sample(400, tune=200, chains=1, model=model, random_seed=0, progressbar=False, nuts_sampler="pymc")
    exact, quick = trace.posterior["leaving"], fitted(study, plain()).posterior["leaving"]
    for move in LOSS, GAIN:  # Each has over 100 effective draws.
        sd = float(exact.sel(move).std())
        assert float(quick.sel(move).mean()) == pytest.approx(
            float(exact.sel(move).mean()), abs=4 * sd * (2 / 100) ** 0.5
        )
    assert float(exact.sel(LOSS).mean()) == pytest.approx(np.log((30 * 9000 / 260 + 90) / (150 * 9000 / 260)), abs=0.1)
    assert lt.from_trace(trace, model, study).is_weighted


def test_equal_weights_change_nothing_in_the_model():
    strata = {"a": (300, {"FF": 20, "FO": 10}), "b": (100, {"OO": 8, "OF": 2})}
    studies = study_of(strata), study_of(strata, area=None, strata=None)
    assert len({model_fingerprint(lt.load_model("chain")(study)) for study in studies}) == 1


def test_a_weighted_fit_forecasts_the_land_and_passes_its_checks(weighted):
    scenario = lt.project(weighted, to=2025)
    assert mean(scenario["hectares"], year=2020, state="Forest") == pytest.approx(903_500)
    loss = scenario["flow_draws"].sel(LOSS) * scenario["total"]
    # Its median is the rate of the past, to a third of the posterior's sd of the log odds, which is about 0.7.
    assert np.log(loss.median() / (903_500 * 11 / 910)) == pytest.approx(0, abs=0.7 / 3)
    assert not scenario.attrs["notes"] and not lt.predictive_checks(weighted)["flagged"].any()


def test_the_past_is_the_same_for_a_fit_that_knew_nothing_of_the_design(weighted, unweighted):
    found = lt.transitions(unweighted, area="hectares", strata="stratum")
    np.testing.assert_array_equal(found["hectares"], lt.transitions(weighted)["hectares"])
    assert mean(found["hectares"], **LOSS) == pytest.approx(11_000)
    assert found["long_run"].isnull().all() and "long-run cover is left out" in found.attrs["note"]
    assert lt.transitions(unweighted).attrs["estimate"] == "fitted" and found.attrs["estimate"] == "counted"


@pytest.mark.parametrize("strata", [None, "stratum"])
def test_groups_add_up_and_never_change_the_whole(pooled, strata):
    design = {"area": "hectares", "strata": strata}
    products = {
        "hectares hectares_per_year mean lower upper loss": lambda **by: lt.transitions(pooled, **design, **by),
        "hectares transition_hectares cover": lambda **by: lt.project(pooled, to=2030, draws=50, **design, **by),
        "duration": lambda **by: lt.durations(pooled, years=10, draws=20, **design, **by),
    }
    for names, make in products.items():
        whole, parts = make(), make(by="side")
        for name in names.split():
            np.testing.assert_allclose(parts[name], whole[name], rtol=1e-5)
            if "hectares" in name:
                np.testing.assert_allclose(mean(parts[f"group_{name}"]).sum(axis=0), mean(whole[name]), rtol=1e-5)


def test_a_forecast_opens_with_what_the_fit_does_not_know_and_the_mend_works(tmp_path):
    study = write_folder(tmp_path / "study", tables(BY_REGION), {}, overwrite=False)
    run("fit", study, "--model", "chain", "--seed", 0, "--cores", 1, "--out", tmp_path / "fit")
    printed = run("transitions", tmp_path / "fit", "--by", "stratum")
    assert printed.startswith("The fit cannot tell the groups of 'stratum' apart")
    options = {"to": 2025, "by": "stratum", "area": "hectares"}
    weights, groups = lt.project(lt.load_fit(tmp_path / "fit"), **options).attrs["notes"].splitlines()[:2]
    assert "3.9% on the land, where the fit has 21.0%" in weights and "--area hectares" in weights

    run(*shlex.split(groups.partition("mend it: lattraj")[2]), "--seed", 0, "--cores", 1)
    mended = lt.project(lt.load_fit(tmp_path / "fit-groups"), **options)
    assert "mend" not in mended.attrs["notes"]
    bounds = mended["group_transitions"].sel(LOSS).sel(summary=["lower", "upper"]).to_pandas()
    assert bounds["park"]["lower"] < 0.02 < bounds["park"]["upper"] < 0.15 < bounds["frontier"]["lower"] < 0.4
    assert bounds["frontier"]["upper"] > 0.4


def test_states_that_are_imputed_across_unlike_groups_are_warned_of():
    strata = {"park": (9000, {"FF": 196, "FO": 4, "F-": 100}), "frontier": (3000, {"FF": 120, "FO": 80, "F-": 100})}
    fit = fitted(study_of(strata, strata=None), plain())
    assert "imputed take no account of 'stratum'" in lt.transitions(fit, by="stratum").attrs["note"][:70]
    found = lt.transitions(fit, by="stratum", strata="stratum")
    assert "no account" not in found.attrs["note"]
    error = found["group_hectares_se"].sel(LOSS) / 3
    assert (abs(found["group_hectares"].sel(LOSS).sel(summary="mean") - [1200, 180]) < error).all()


def test_groups_and_weights_that_say_nothing_of_change_raise_no_alarm():
    rng = np.random.default_rng(0)
    strata = {"all": (1, {"FF": 300, "FO": 40, "OO": 100, "OF": 10})}
    plots = tables(strata)["plots"]
    for n in range(20):
        plots[f"group{n}"], plots[f"weight{n}"] = rng.integers(2 + n % 5, size=450), rng.choice([1.0, 30], 450)
    fit = fitted(study_of(strata, plots=plots, area=None, strata=None), plain())
    alarms = sum(len(unknown_differences(fit, Groups.of(fit.study, f"group{n}", f"weight{n}"))) for n in range(20))
    assert alarms <= 2  # Of 40 tests at 1%, three fail one time in 130.


def test_a_model_that_cannot_weigh_says_so():
    with pytest.warns(lt.LattrajWarning, match="cannot weigh the plots"):
        fit = lt.fit(study_of(BY_MAP), model="markov", sampler="laplace", seed=0)
    assert not fit.is_weighted and fit.convergence.cautions[0].startswith("This model does not weigh the plots")
    assert mean(lt.transitions(fit)["hectares"], **LOSS) == pytest.approx(11_000)
    first = lt.project(fit, to=2025, draws=20).attrs["notes"].splitlines()[0]
    assert first.startswith("The fit does not know the sampling design") and first.endswith("--model chain")


@pytest.fixture(scope="module")
def burning():
    """Fires strike three in ten plots of the North in each interval, and none of the South."""
    strata = {"North": (1000, {"FFO": 30, "FOF": 30, "FFF": 40}), "South": (9000, {"FFF": 100})}
    given = tables(strata, (2000, 2010, 2020))
    burnt = given["observations"].query("state == 'Open'")
    events = pd.DataFrame({"plot": burnt["plot"], "year": burnt["year"] - 5, "fire": 1.0})
    return lambda **options: study_of(strata, (2000, 2010, 2020), events=events, drift="fire", **options)


def test_usual_events_come_from_the_plots_own_region_and_else_from_the_land(burning):
    def rates(study):
        drawn = pd.concat(layers[0] for layers in usual_events(study, np.full(200, 2050), 100, {}, seed=0))
        region = drawn["plot"].map(study.plots.set_index("plot")["stratum"])
        return region.value_counts().reindex(["North", "South"], fill_value=0).to_numpy() / (100 * 100 * 3)

    def expected(from_forest, from_any):
        """The first of three intervals is one that began in the plot's own state, and only Forest burns."""
        return (np.array([0.7, 1]) * from_forest + 2 * np.array(from_any)) / 3

    near(rates(burning(initial="stratum")), expected([60 / 170, 0], [0.3, 0]), 30_000)
    near(rates(burning()), expected(600 / (1700 + 18_000), 0.03), 30_000)
    near(rates(burning(area=None, strata=None)), expected(60 / 370, 0.15), 30_000)


def test_events_that_differ_between_groups_are_warned_of(burning):
    model = plain(lambda risks, study: risks.term("drivers", risks.drivers, 3))
    notes = lt.project(fitted(burning(), model), to=2030, by="stratum", draws=10).attrs["notes"]
    assert "The usual events take no account of 'stratum'" in notes and "--initial stratum" in notes


def test_a_backtest_scores_the_land():
    counts = {"stable": (9000, {"FFF": 190, "FFO": 4, "FOO": 6}), "loss": (500, {"FOO": 50, "FFO": 50})}
    study = study_of(counts, (2000, 2005, 2010))
    result = lt.validate(study, model=plain(), cuts=[2005], cores=1, seed=0, progressbar=False)
    cases = result.forecasts.sel(model="lattraj")
    loss = -np.log(cases["probability"].sel(state=cases["observed"]))
    hectares = cases["plot"].to_series().map(study.plots.set_index("plot")["hectares"])
    assert result.scores.loc["lattraj", "log_score"] == pytest.approx(np.average(loss, weights=hectares))
    assert result.horizons["log_score"][0] == pytest.approx(result.scores.loc["lattraj", "log_score"])
    cover = result.cover.set_index("state").loc["Open"]
    assert cover["observed"] == pytest.approx((10 * 45 + 500) / 9500)
    assert cover["lower"] < cover["observed"] < cover["upper"] < 0.2
    markov = result.forecasts["probability"].sel(model="markov", state="Open")[cases["previous"] == "Forest"]
    size = 9500**2 / (200 * 45**2 + 100 * 5**2)
    np.testing.assert_allclose(markov, (size * 520 / 9500 + 1) / (size + 2))


def histories(joint, errors, plots):
    """The expected counts of the pairs of labels."""
    return dict(
        zip(["FF", "FO", "OF", "OO"], (plots * errors.T @ joint @ errors).round().astype(int).ravel(), strict=True)
    )


@pytest.mark.long
@pytest.mark.parametrize("year", [1990, 2020])
def test_an_assessment_is_converted_with_the_cover_of_its_own_year(year):
    errors, joint = np.array([[0.9, 0.1], [0.1, 0.9]]), np.array([[0.54, 0.36], [0.01, 0.09]])
    counts = assessment(joint.sum(axis=int(year == 1990)), errors)
    options = {"years": (1990, 2020), "accuracy": counts, "area": None, "strata": None}
    study = study_of({"all": (1, histories(joint, errors, 3000))}, accuracy_year=year, **options)
    fit = fitted(lt.Study.from_datatree(study.to_datatree()), plain(errors={}))
    # The data are the expected ones, so the truth lies well inside the intervals.
    for found, truth in (lt.transitions(fit).sel(LOSS), 0.4), (lt.error_matrix(fit).isel(true=0, seen=1), 0.1):
        assert abs(found["mean"] - truth) < (found["upper"] - found["lower"]) / 4
    assert not fit.convergence.cautions
    with pytest.raises(lt.InputError, match="Leave out expected=True"):
        lt.transitions(fit, expected=True)
    undated = fitted(study_of({"all": (1, histories(joint, errors, 3000))}, **options), plain(errors={}))
    assert "--accuracy-year" in undated.convergence.message


@pytest.mark.long
@pytest.mark.parametrize("declared", [True, False])
def test_true_change_is_right_in_a_sample_that_is_stratified_by_label(declared):
    errors, joint = np.array([[0.97, 0.03], [0.1, 0.9]]), np.array([[0.855, 0.045], [0.005, 0.095]])
    seen = histories(joint, errors, 20_000)
    strata = {}
    for label in "FO":
        own = {pair: n for pair, n in seen.items() if pair[0] == label}
        strata[label] = sum(own.values()), {pair: round(500 * n / sum(own.values())) for pair, n in own.items()}
    design = {} if declared else {"area": None, "strata": None}
    study = study_of(strata, accuracy=assessment(joint.sum(axis=1), errors), accuracy_year=2015, **design)
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = lt.transitions(fitted(study, "hidden"), area="hectares", strata="stratum")
    assert any("a new fit of hidden" in str(each.message) for each in caught) != declared
    for move, truth in (LOSS, 900), (GAIN, 100):
        assert abs(mean(found["hectares"], **move) - truth) < found["hectares_se"].sel(move) < 300


def test_the_headline_is_of_each_sites_first_and_last_observation():
    """The few plots of the earliest year lose much forest, which says nothing of the others' first visits."""
    study = study_of({"all": (1000, {"FO-": 5, "FF-": 5, "-FF": 50, "-FO": 10, "-OO": 30})}, years=(2000, 2010, 2020))
    lead = next(iter(what_changed(fit := fitted(study), cover_history(fit)))).words
    assert "15.0% of the land" in lead and "Forest fell most, from 70.0% to 55.0%" in lead
