"""Forecasts with memory, groups and impossible transitions, against exact enumeration of a tiny study's futures."""

import itertools

import numpy as np
import pandas as pd
import pytest

from lattraj.derived import PlacePredictor, compare_scenarios, predict, project, transitions
from lattraj.derived.analysis.checks.replicates import replicates
from lattraj.derived.analysis.validation.forecasts import PATHS, forecast
from lattraj.derived.analysis.validation.holdout import split
from lattraj.derived.engine.fitted_model import FittedModel
from lattraj.errors import InputError, LattrajWarning
from lattraj.model.term import Term
from lattraj.study import Study
from tests.forecast.world import fit_of, quadrature

pytestmark = pytest.mark.filterwarnings("ignore::lattraj.errors.LattrajWarning")

FORMULA = "first + previous + log(gap) + neighbours + history(1) + rain"
SEEN = {"P": {2000: "ab", 2005: "bb", 2010: "a-"}, "Q": {2001: "ba", 2004: "ac", 2009: "bc"}}
"""Two adjacent subplots a plot; - is a missed observation. Nothing leaves c."""
PAIRS = ["".join(pair) for pair in itertools.product("abc", repeat=2)]


def study_of(seen, **options):
    rows = [
        (plot, str(n), year, state, {"P": "Ann", "Q": "Bo"}.get(plot, "Ann"))
        for plot, visits in seen.items()
        for year, pair in visits.items()
        for n, state in enumerate(pair)
        if state != "-"
    ]
    observations = pd.DataFrame(rows, columns=["plot", "subplot", "year", "state", "observer"])
    plots = pd.DataFrame({"plot": list(seen), "x_km": np.arange(len(seen)), "y_km": 0})
    plots["region"] = np.where(plots["plot"] == "Q", "south", "north")
    layout = pd.DataFrame({"subplot": ["0", "1"], "row": 0, "col": [0, 1]})
    climate = pd.DataFrame({"year": np.arange(1990, 2040), "rain": np.sin(np.arange(50))})
    return Study.from_tables(observations, plots, layout, climate, states=list("abc"), **options)


class Chain:
    """A model of visit terms alone, with one posterior draw. Its futures are enumerated one survey at a time."""

    def __init__(self, seen=SEEN):
        self.study = study = study_of(seen, visit=FORMULA, impossible=["c=*"])
        self.gamma = np.random.default_rng(0).normal(size=(2, len(study.visit.columns)))
        latent = {"gamma": (("stick", "gamma_column"), self.gamma[None])}
        latent["eta"] = ("stick", "cell"), (self.gamma @ study.visit.matrix.T)[None]
        self.fit = fit_of(study, [Term("gamma", "linear", "visit", FORMULA)], latent)

    def probabilities(self, past, year):
        """(subplot, state) after the visits ``past`` of one plot."""
        history = self.study.history([self.study.visit], visits=0).take([0, 1])
        for when, pair in past.items():
            history = history.advance(["abc".find(state) for state in pair], when)
        rows = self.study.visit.survey([0, 1], year, history.year).matrix(history)
        first, second = 1 / (1 + np.exp(-self.gamma @ rows.T))
        free = np.array([first, (1 - first) * second, (1 - first) * (1 - second)]).T
        return np.where(history.previous[:, None] == 2, [0, 0, 1], free)

    def futures(self, past, years):
        """Each sequence of states in ``years``, after ``past``, with its probability."""
        if not years:
            yield past, 1.0
            return
        p = self.probabilities(past, years[0])
        for pair in PAIRS:
            if chance := p[0, "abc".index(pair[0])] * p[1, "abc".index(pair[1])]:
                yield from ((full, chance * rest) for full, rest in self.futures(past | {years[0]: pair}, years[1:]))

    def exact(self, past, years):
        return sum(chance * self.probabilities(full, years[-1]) for full, chance in self.futures(past, years[:-1]))


@pytest.fixture(scope="module")
def chain():
    return Chain()


def near(ours, exact, paths):
    """Within four standard errors of a count over the paths, which bound those of a mean of probabilities."""
    assert (np.abs(ours - exact) <= 4 * np.sqrt(exact * (1 - exact).clip(0) / paths) + 1e-6).all()


@pytest.mark.parametrize(
    ("year", "surveys"),
    [(1998, [[], []]), (2005, [[], []]), (2014, [[], []]), (2017, [[], [2013]]), (2025, [[2015, 2020], [2014, 2019]])],
)
def test_predict_equals_enumeration(chain, year, surveys):
    result = predict(chain.fit, year=year)
    for plot, (visits, between) in enumerate(zip(SEEN.values(), surveys, strict=True)):
        exact = chain.exact({when: pair for when, pair in visits.items() if when < year}, [*between, year])
        near(result.probability.to_numpy()[2 * plot : 2 * plot + 2], exact, 1000 if between else np.inf)
    assert result.attrs["step"] == 5 and ("every 5 years" in result.notes) == any(surveys)
    assert year < 2009 or list(result.upper[3]) == [0, 0, 1]


def test_the_step_can_be_set_and_a_far_one_is_warned_of(chain):
    with pytest.warns(LattrajWarning, match="take 10 to 11 years, far from the fitted gaps of 3 to 5 years"):
        result = predict(chain.fit, year=2020, step=12)
    near(result.probability.to_numpy()[:2], chain.exact(SEEN["P"], [2020]), np.inf)
    assert "far from" in project(chain.fit, years=6, start="last", step=1).notes
    usual, short = (project(chain.fit, years=12, start="last", step=step) for step in (None, 4))
    assert "far from" not in usual.notes and "about every 5 years" in usual.description
    assert "'rain' of each plot's last visit" in usual.notes
    with pytest.raises(InputError, match="differ in step"):
        compare_scenarios(usual, short)


@pytest.mark.parametrize("expected", [False, True])
def test_project_passes_through_the_observed_states_and_goes_on_as_enumerated(chain, expected):
    result = project(chain.fit, years=20, climate=chain.study.climate, draws=4000, expected=expected).sel(
        summary="mean"
    )
    end = np.vstack([chain.exact(SEEN["P"], [2015, 2020]), chain.exact(SEEN["Q"], [2015, 2021])])
    near(result["cover"].sel(year=20).to_numpy(), end.mean(axis=0), 4000)
    near(result["transitions"][:2].to_numpy(), np.array([end[[0, 3]].mean(axis=0), end[[1, 2]].mean(axis=0)]), 4000)
    # Three years on, Q is at its second visit and P is 3/5 of the way to its second.
    np.testing.assert_allclose(result["cover"].sel(year=3), np.array([1 + 2 / 5, 1 + 3 / 5, 1]) / 4, atol=1e-6)


def test_new_places_start_from_the_models_first_states(chain):
    """A lone subplot's neighbours are like itself, as they are where both subplots share one history."""
    places = pd.DataFrame({"x_km": [3.0, 4, 5], "y_km": 0, "first_year": [2000, 2005, 2012]})
    exact, first = np.zeros(3), chain.probabilities({}, 2000)[0]
    for a, b in itertools.product(range(3), repeat=2):
        past = {2000: "abc"[a] * 2}
        exact += (
            first[a] * chain.probabilities(past, 2005)[0, b] * chain.probabilities(past | {2005: "abc"[b] * 2}, 2010)[0]
        )
    result = predict(chain.fit, year=2010, at=places).probability.to_numpy()
    near(result[0], exact, 1000)
    near(result[2], chain.probabilities({}, 2010)[0], np.inf)
    predictor = PlacePredictor(chain.fit, 2010)
    np.testing.assert_allclose(
        predictor(places), np.vstack([predictor(places[n : n + 1]) for n in range(3)]), atol=1e-6
    )


def test_a_backtest_steps_through_the_held_out_visits():
    later = {"P": SEEN["P"] | {2012: "ab", 2019: "cb"}, "Q": SEEN["Q"] | {2016: "ac"}}
    (fold,) = split(study_of(later, visit=FORMULA, impossible=["c=*"]), "after", cuts=[2010])
    chain = Chain()
    result = forecast(chain.fit, fold)
    near(result.probability[:2], chain.exact(SEEN["P"], [2012]), np.inf)
    near(result.probability[2:4], chain.exact(SEEN["P"], [2012, 2019]), PATHS)
    near(result.probability[4:], chain.exact(SEEN["Q"], [2016]), np.inf)
    assert result.cover.shape == (3, 3, 2) and result.cover[1, 2, 0] == 0.5


def test_replicates_remember_their_own_states(chain):
    n, index = 4000, chain.study.index
    states = np.array([one.new_plots for one in replicates(FittedModel(chain.fit), n, np.random.default_rng(0))])
    assert (states[:, chain.study.cell_state < 0] == -1).all()
    exact = np.zeros((3, 3))
    for full, chance in chain.futures({}, list(SEEN["Q"])):
        exact["abc".index(full[2004][0]), "abc".index(full[2009][0])] += chance
    before, after = states[:, index.rank_cell[1:, 2]].T
    near(np.bincount(3 * before + after, minlength=9).reshape(3, 3) / n, exact, n)


def test_transitions_run_from_the_observed_first_states(chain):
    latent = {name: (array.dims[1:], np.repeat(array.values, 2000, axis=0)) for name, array in chain.fit.latent.items()}
    p, q = chain.exact({2000: "ab"}, [2005, 2010]), chain.exact({2001: "ba"}, [2004, 2009])
    for expected in (False, True):
        result = transitions(fit_of(chain.study, chain.fit.terms, latent), expected=expected)
        near(result["mean"][:2].to_numpy(), np.array([(p[0] + q[1]) / 2, q[0]]), 2000)


@pytest.fixture(scope="module")
def grouped():
    """Effects by region in the start and the drift, by observer and by year; the values, and a fit of them."""
    study, rng = study_of(SEEN, visit="rain + (1 | observer)"), np.random.default_rng(0)
    index, terms, latent, values = study.index, [], {}, {}
    for name, part, group, formula in [
        ("u", "start", "region", "1"),
        ("v", "change", "region", "1"),
        ("o", "visit", "observer", "1"),
        ("s", "visit", "year", "1 + rain"),
    ]:
        terms.append(Term(name, "group", part, formula, group=group))
        shape = 2, len(study.groups(group, part)[0]), len(study.design(part, formula).columns)
        values[name], values[f"{name}_sd"] = rng.normal(size=shape) / (5 if name == "v" else 1), rng.random(shape[::2])
        latent[name] = ("stick", f"{name}_level", f"{name}_column"), values[name][None]
        latent[f"{name}_sd"] = ("stick", f"{name}_column"), values[f"{name}_sd"][None]
    plot, years = (
        index.site_plot[index.cell_site],
        index.cell_year - np.array([2000, 2001])[index.site_plot[index.cell_site]],
    )
    by_year = values["s"][:, study.groups("year", "visit")[1]] * study.design("visit", "1 + rain").matrix
    eta = (values["u"] + values["o"])[:, plot, 0] + values["v"][:, plot, 0] * years + by_year.sum(axis=2)
    return values, fit_of(study, terms, latent | {"eta": (("stick", "cell"), eta[None])})


@pytest.mark.parametrize("year", [2009, 2015])
def test_a_fitted_group_keeps_its_values_and_a_new_one_is_integrated_out(grouped, year):
    values, fit = grouped
    row = fit.study.design("visit", "1 + rain").survey(0, year).matrix()[0]
    mean, variance = (values["s"][:, 4] @ row, np.zeros(2)) if year == 2009 else (0, values["s_sd"] ** 2 @ row**2)
    north = mean + (values["u"] + values["o"] + (year - 2000) * values["v"])[:, 0, 0]
    places = pd.DataFrame({"x_km": 0, "y_km": 0, "region": ["north", "west"], "observer": "Ann", "first_year": 2000})
    wider = variance + (values["u_sd"] ** 2 + ((year - 2000) * values["v_sd"]) ** 2)[:, 0]
    exact = [quadrature(north, np.diag(variance)), quadrature(mean + values["o"][:, 0, 0], np.diag(wider))]
    np.testing.assert_allclose(predict(fit, year=year, at=places).probability, exact, atol=2e-3)
    result = predict(fit, year=year)
    np.testing.assert_allclose(result.probability[0], exact[0], atol=1e-5)
    assert "keeps the 'observer' of its latest visit" in result.notes
    with pytest.raises(InputError, match="no column 'region'"):
        predict(fit, year=year, at=places.drop(columns="region"))


def test_a_new_years_effect_is_shared_by_all_plots_and_drawn_afresh_each_year():
    study = study_of({f"P{n}": {2000: "ab", 2001: "ba"} for n in range(20)})
    latent = {"eta": (("stick", "cell"), np.zeros((1, 2, 80))), "s": (("stick", "l", "c"), np.zeros((1, 2, 2, 1)))}
    latent["s_sd"] = ("stick", "c"), np.full((1, 2, 1), 1.5)
    fit = fit_of(study, [Term("s", "group", "visit", "1", group="year")], latent)
    cover = project(fit, years=2, start="last", expected=True, draws=2000)["cover_draws"].to_numpy()[:, 1:, 0]
    np.testing.assert_allclose(
        np.cov(np.log(cover / (1 - cover)).T), 2.25 * np.eye(2), atol=4 * 2.25 * (2 / 2000) ** 0.5
    )
