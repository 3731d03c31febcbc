"""Lasting events, and odds ratios in a reader's units."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit

import lattraj as lt
from tests.chain.support import run
from tests.terms.support import chain, fit_of, make_study

pytestmark = pytest.mark.filterwarnings("ignore::lattraj.errors.LattrajWarning")

EVENTS = pd.DataFrame(
    {
        "plot": ["P00", "P00", "P00", "P01", "P02"],
        "year": [1990, 2004, 2007, 2004, 2002],
        "fire": ["crown", "ground", "none", "ground", "none"],
        "logging": [0, 0, 2, 0, 1],
    }
)


@pytest.fixture(scope="module")
def study():
    return make_study().with_events(EVENTS)


def of_first_sites(study, formula):
    """(visit) at the first site of each of three plots, in the formula's own units."""
    design, index = study.design("visit", f"0 + {formula}"), study.index
    column = design.matrix[:, 0]
    if "since" in formula:  # It is standardised, and its values include 0 and 1.
        column = (column - column.min()) / np.diff(np.unique(column))[0]
    return [column[index.cell_site == site].round(9).tolist() for site in (0, 2, 4)]


def test_after_and_since_count_each_plots_own_events(study):
    # The visits are in 2000, 2003, 2005 and 2008; in 2001, 2004 and 2008; and in 2000 and 2007.
    assert of_first_sites(study, "after(fire)") == [[1, 1, 1, 1], [0, 1, 1], [0, 0]]
    assert of_first_sites(study, "since(fire)") == [[10, 13, 1, 4], [0, 0, 4], [0, 0]]
    assert of_first_sites(study, "after(logging == 2)") == [[0, 0, 0, 1], [0, 0, 0], [0, 0]]
    assert of_first_sites(study, "after(fire == 'crown')") == [[1, 1, 1, 1], [0, 0, 0], [0, 0]]
    years_logged = study.design("change", "0 + after(logging)").matrix[:, 0]
    assert years_logged[study.index.step_site == 4].tolist() == [6]
    with pytest.raises(lt.InputError, match="after.. takes a column of the events table, and 'temp' is not one"):
        study.design("visit", "after(temp)")


def test_forecasts_carry_past_events_and_take_up_future_ones(study, no_cautions):
    model = chain(lambda _, risks: risks.term("logged", "0 + after(logging)", {"pace": 1}))
    fit = fit_of(model, study, count=2, leaving_parts=0, logged_parts=-30)  # A logged site never changes again.
    last = study.cell_state[study.index.site_last_cell]
    future = pd.DataFrame({"plot": ["P03"], "year": [2009], "logging": [1]})
    found = lt.predict(fit, year=2020, events=future)["probability"].to_numpy()[np.arange(len(last)), last]
    is_logged = study.sites["plot"].isin(["P00", "P02", "P03"])
    assert (found[is_logged] > 0.9999).all()
    np.testing.assert_allclose(found[~is_logged], 1 / 3, atol=1e-5)
    paths = lt.paths(fit, to=2020, events=future, draws=20).isel(year=-1).to_numpy()
    assert ((paths == last).all(axis=0) == is_logged).all()


def test_odds_ratios_are_the_coefficients_in_the_covariates_own_units(study):
    formula = "0 + x + diff(temp) + total(logging)"
    model = chain(lambda _, risks: risks.term("slopes", formula, {"pace": 1}))
    fit = fit_of(model, study.with_formulas(), count=2, slopes_parts=np.array([0.3, -0.2, 0.1])[:, None])
    found = lt.drivers(fit, change={"x": 2, "temp": 0.5, "logging": 1}, curves=False)["odds_ratio"]
    found = np.log(found.sel({"summary": "mean", "from": "Shrub", "to": "Open"}))

    index, raw = study.index, study.design("change", "0 + diff(temp) + logging").matrix
    x = study.sites["x"].to_numpy()[index.cell_site]
    wanted = {"x": 0.3 * 2 / x.std(), "temp": -0.2 * 0.5 / raw[:, 0].std(), "logging": 0.1 / raw[:, 1].std()}
    assert found.to_series().to_dict() == pytest.approx(wanted, abs=1e-5)


@pytest.mark.long
def test_a_before_after_control_impact_study_gives_its_treatment_effect(tmp_path):
    rng, n = np.random.default_rng(0), 400
    impact = np.arange(n) % 3 == 0
    shrub, rows = rng.random(n) < 0.7, []
    for year in (2000, 2002, 2005, 2007, 2010, 2012, 2015):
        later = year > 2007
        loss = expit(logit(0.05) + 0.5 * impact + 0.3 * later + 2 * (impact & later))
        shrub = shrub ^ ((rng.random(n) < np.where(shrub, loss, 0.15)) & (year > 2000))
        states = np.where(shrub, "Shrub", "Grass")
        rows.append(pd.DataFrame({"plot": range(n), "year": year, "state": states, "later": int(later)}))
    (folder := tmp_path / "study").mkdir()
    pd.concat(rows).to_csv(folder / "observations.csv", index=False)
    groups = np.where(impact, "impact", "control")
    pd.DataFrame({"plot": range(n), "group": groups}).to_csv(folder / "plots.csv", index=False)

    run(
        "fit",
        folder,
        "--model",
        "chain",
        "--visit",
        "group * later",
        "--out",
        tmp_path / "fit",
        "--seed",
        0,
        "--cores",
        1,
    )
    assert "the interaction of (group impact in place of control) and" in run("drivers", tmp_path / "fit")
    table = pd.read_csv(tmp_path / "fit/drivers-odds.csv").query("to == 'Grass'").set_index("effect")
    for effect, truth in {"group[impact]": 0.5, "group[impact]:later[1]": 2}.items():
        lower, upper = np.log(table.loc[effect, ["lower", "upper"]].astype(float))
        assert lower < truth < upper < lower + 1.6
