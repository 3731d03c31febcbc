"""Drivers against what follows from known parameters."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from scipy.special import expit

import lattraj as lt
from lattraj.cli import main
from lattraj.derived.analysis.cover import Panel, cover_history
from lattraj.derived.products import forecast_cautions
from lattraj.model.term import Term
from tests.toy import toy_study

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")


def fit_with(study, draws=2, **terms):
    """Linear terms as part=(formula, coefficients (stick, column)), the same in every draw."""
    index, latent, eta = study.index, {}, 0
    for part, (formula, values) in terms.items():
        rows = study.design(part, formula).matrix @ np.transpose(values)
        if part == "change":
            cells = np.zeros((len(index.cell_site), rows.shape[1]))
            cells[index.step_cell] = rows
            rows = pd.DataFrame(cells).groupby(index.cell_site).cumsum().to_numpy()
        eta = eta + (rows[index.cell_site] if part == "start" else rows)
        latent[part] = ("stick", f"{part}_column"), np.array(values, dtype=float)
    data = xr.Dataset(latent | {"eta": (("stick", "cell"), eta.T)}).expand_dims(sample=draws)
    known = tuple(Term(part, "linear", part, formula) for part, (formula, _) in terms.items())
    return lt.Fit(xr.DataTree.from_dict({"latent": data}), study, known)


def mean(array, **where):
    return array.sel(summary="mean", **where).to_numpy()


@pytest.fixture(scope="module")
def eventful():
    """Two states, visits in 2000, 2002 and 2004, a fire, and a wet or dry soil."""
    rng, names = np.random.default_rng(0), [f"p{n:02}" for n in range(20)]
    plots = pd.DataFrame({"plot": names, "x_km": range(20), "y_km": 0, "soil": ["wet"] * 5 + ["dry"] * 15})
    seen = pd.MultiIndex.from_product([names, [2000, 2002, 2004]], names=["plot", "year"]).to_frame(index=False)
    seen = seen.assign(state=rng.choice(["A", "B"], len(seen)), cloud=rng.random(len(seen)))
    climate = pd.DataFrame({"year": range(2000, 2005), "rain": [3.0, 1, 4, 1, 5]})
    events = pd.DataFrame({"plot": ["p01"], "year": [2003], "fire": [1.0]})
    with warnings.catch_warnings(action="ignore", category=lt.LattrajWarning):
        return lt.Study.from_tables(seen, plots, None, climate, events, states=["A", "B"])


def test_a_simulated_study_gives_the_true_effects(true_fit):
    fit = true_fit(plots=20, states=3, size=1, samples=2)
    study, truth = fit.study, fit.latent.isel(sample=0)
    found = lt.drivers(fit, change={"temp": 2, "elevation": 300}, curves=False)
    first, last = (truth["eta"].to_numpy().T[cells] for cells in study.index.rank_cell[[0, -1]])
    higher = truth["alpha"].sel(alpha_column="elevation").to_numpy() * 300 / study.sites["elevation"].std(ddof=0)
    warmer = truth["beta"].sel(beta_column="diff(temp)").to_numpy() * 2

    def outcome(at_first, at_last):
        before, after = lt.state_probabilities(first + at_first), lt.state_probabilities(last + at_last)
        return 100 * after.mean(axis=0), 100 * before.T @ after / before.sum(axis=0)[:, None]

    for name, shifts in {"elevation": (higher, higher), "temp": (0, warmer)}.items():
        for kind, after, before in zip(("cover", "transitions"), outcome(*shifts), outcome(0, 0), strict=True):
            assert abs(after - before).max() > 0.1
            np.testing.assert_allclose(mean(found[kind], variable=name), after - before, atol=1e-3)


def test_classes_events_levels_and_visit_columns(eventful):
    drift, visit = ("0 + fire + rain", [[-1.0, 0.05]]), ("0 + cloud", [[0.3]])
    fit = fit_with(eventful, start=("soil", [[0.0, 0.4]]), change=drift, visit=visit)
    found, last = lt.drivers(fit, change={"rain": 2, "cloud": 0.1}), eventful.index.site_last_cell
    eta, wet = fit.latent["eta"].to_numpy()[0, 0, last], (eventful.sites["soil"] == "wet").to_numpy()
    soil, unburnt = 0.4 / wet.std(), eta + (np.arange(20) == 1)
    pairs = {
        "soil[wet]": (eta + soil * ~wet, eta - soil * wet),
        "fire": (unburnt - 1, unburnt),
        "rain": (eta + 0.05 * (0.5 + 1 + 1.5 + 2), eta),
        "cloud": (eta + 0.3 * 0.1 / eventful.observations["cloud"].std(ddof=0), eta),
    }
    assert list(found["variable"].values) == list(pairs)
    for name, (after, before) in pairs.items():
        expected = 100 * (expit(after) - expit(before)).mean()
        np.testing.assert_allclose(mean(found["cover"], variable=name), [expected, -expected], atol=1e-3)
    rises = found["value"].sel(curve="further rise in rain").to_numpy()
    curve = mean(found["response"], curve="further rise in rain", state="A")
    np.testing.assert_allclose(curve, 100 * expit(eta + 0.125 * rises[:, None]).mean(axis=1), atol=1e-3)


def test_with_memory_an_effect_carries_on_as_in_the_markov_chain(eventful):
    formula = "previous + rain"
    design = eventful.design("visit", formula)
    weights = {column: -3.0 if "[B]" in column else 1.0 for column in design.columns}
    found = lt.drivers(fit_with(eventful, 100, visit=(formula, [list(weights.values())])), change={"rain": 2})

    def share_of_a(rain):
        level = weights["Intercept"] + weights["rain"] * (np.array(rain) - 4) / np.std([3, 4, 5])
        after = [level + weights.get(f"previous[{state}]", 0) for state in "AB"]
        share = expit(level[0])
        for time in (1, 2):
            share = share * expit(after[0][time]) + (1 - share) * expit(after[1][time])
        return 100 * share

    effect, lower, upper = found["cover"].sel(variable="rain", state="A").to_numpy()
    assert abs(effect - (share_of_a([3, 5, 7]) - share_of_a([3, 4, 5]))) < 4 * (upper - lower) / 3.92 / 10
    before, after = eventful.cell_previous, eventful.cell_state
    changed, sign = (before >= 0) & (before != after), np.where(after == 0, 1, -1)
    held = np.array(list(weights.values())) * (np.array(design.columns) != "rain")
    chances = [expit(sign * (design.matrix @ each))[changed].sum() for each in (held, list(weights.values()))]
    alone = 100 * chances[0] / chances[1]
    np.testing.assert_allclose(mean(found["share"]), [100 - alone, 0, 0, alone], rtol=1e-4, atol=1e-9)


@pytest.mark.parametrize(
    ("source", "sizes"),
    [("drift", (1, 0, 0)), ("shared noise", (0, 1, 0)), ("local noise", (0, 0, 1))],
)
def test_change_is_owed_to_the_source_that_made_it(true_fit, source, sizes):
    drift, shared, local = sizes
    parameters = {"sigma_zeta": 30, "sigma_xi": 3 * shared + 0.01, "sigma_epsilon": 5 * local + 0.01}
    beta = np.zeros((2, 3)) + [[0.7 * drift, 0, 0]]
    fit = true_fit(plots=12, states=3, size=2, samples=2, parameters=parameters | {"beta": beta})
    share = lt.drivers(fit, curves=False)["share"].sel(summary="mean")
    assert share.sum() == pytest.approx(100) and share.sel(source=source) > 80


def test_cover_counts_every_site_in_every_year():
    study = toy_study(plots=9, visits=(1, 2, 4), layout=[(0, 0), (0, 1), (1, 1)], missing=0.3)
    states = study.observations.astype({"state": str}).pivot(index=["plot", "subplot"], columns="year", values="state")
    filled = states.sort_index(axis=1).ffill(axis=1).bfill(axis=1)
    shares = [(states == state).astype(float).where(states.notna()).sort_index(axis=1).T for state in study.states]
    expected = np.array([share.interpolate("index", limit_direction="both").mean(axis=1) for share in shares]).T
    history = cover_history(fit_with(study, start=("1", [[0.0], [0.0]])))
    np.testing.assert_allclose(history["cover"].sel(summary="observed"), expected, atol=1e-9)
    np.testing.assert_allclose((history["gain"] - history["loss"])[0], expected[-1] - expected[0], atol=1e-9)
    np.testing.assert_allclose(mean(history["cover"])[-1], [0.5, 0.25, 0.25], atol=4 * 0.5 / np.sqrt(100 * len(filled)))
    years, surveyed = Panel(study).surveys(3)
    assert (np.array(study.states)[surveyed] == filled[years].to_numpy().T).all()


@pytest.mark.parametrize(("intercept", "scale"), [(0.0, "linear"), (4.0, "logit")])
def test_response_curves_beside_a_dominant_state_have_a_logit_scale(intercept, scale):
    fit = fit_with(toy_study(plots=9), start=("height", [[intercept, 0.1], [0.0, 0.0]]))
    assert lt.plot_responses(lt.drivers(fit, draws=2)).axes[0].get_yscale() == scale


def comes_and_goes():
    """A hundred plots of grass, of which thirty are shrub at the second of three visits."""
    plots = pd.DataFrame({"plot": range(100), "x_km": range(100), "y_km": 0})
    rows = [(n, 2000 + t, "shrub" if t == 1 and n < 30 else "grass") for n in range(100) for t in range(3)]
    observations = pd.DataFrame(rows, columns=["plot", "year", "state"])
    return lt.Study.from_tables(observations, plots, states=["grass", "shrub"])


def test_fitted_gains_and_losses_start_from_the_observed_states():
    history = cover_history(fit_with(comes_and_goes(), start=("1", [[0.0]])))
    assert history["gain"].sel(state="grass").max() == 0
    assert mean(history["loss"], state="grass") == pytest.approx(0.5, abs=4 * 0.5 / np.sqrt(100 * 100))


@pytest.mark.parametrize(("shrub", "warned"), [(0.2, False), (0.4, True)])
def test_a_state_with_no_net_change_may_return_to_the_cover_that_it_has_had(monkeypatch, shrub, warned):
    monkeypatch.setattr(forecast_cautions, "unforced_cover", lambda fit, years: np.tile([1 - shrub, shrub], (8, 1)))
    assert bool(forecast_cautions.reversed_trends(fit_with(comes_and_goes(), start=("1", [[0.0]])), 10)) == warned


def test_the_command_writes_the_tables_and_refuses_other_names(good_fit, tmp_path):
    good_fit.save(tmp_path)
    result = CliRunner().invoke(main, ["drivers", str(tmp_path), "--change", "temp=1", "--draws", "2"])
    assert result.exit_code == 0 and "temp rises by 1 more: State" in result.output
    table = pd.read_csv(tmp_path / "drivers.csv")
    assert list(table)[:5] == ["variable", "state", "mean", "lower", "upper"]
    np.testing.assert_allclose(table.groupby("variable")["mean"].sum(), 0, atol=1e-4)
    refused = CliRunner().invoke(main, ["drivers", str(tmp_path), "--change", "tmp=1"])
    assert refused.exit_code == 2 and "Did you mean 'temp'" in refused.output
