"""Projections of a chain whose study lacks what they would go on from."""

import warnings

import numpy as np
import pandas as pd
import pytest

import lattraj as lt
from tests.chain.support import MOVES, STATES, courses, plain, table_of


@pytest.mark.parametrize(("drift", "is_idle"), [("1", True), ("diff(temp)", False)])
def test_a_change_that_cannot_act_is_warned_of(drift, is_idle, no_cautions):
    study = lt.simulate(plots=12, layout=None, states=3).study.with_formulas(initial="temp", drift=drift)
    model = plain(lambda risks, _: risks.term("start", risks.covariates, 1) + risks.term("drivers", risks.drivers, 1))
    with warnings.catch_warnings(action="ignore", category=lt.LattrajWarning):
        fit = lt.fit(study, model=model, draws=20, seed=0)
        warmer = lt.project(fit, years=60, change={"temp": 2}, expected=True, draws=20)
        usual = lt.project(fit, years=60, expected=True, draws=20)
        warmer_places = lt.predict(fit, year=2080, at=study.plots, change={"temp": 2})
        usual_places = lt.predict(fit, year=2080, at=study.plots)
    assert warmer["cover"].equals(usual["cover"]) == is_idle
    assert ("The change in 'temp' has no effect" in warmer.attrs["notes"]) == is_idle
    assert warmer_places.equals(usual_places) == is_idle
    assert ("The change in 'temp' has no effect" in warmer_places.attrs["notes"]) == is_idle


@pytest.mark.filterwarnings("ignore::lattraj.errors.LattrajWarning")
@pytest.mark.parametrize("expected", [False, True])
def test_sites_that_were_missed_at_the_last_visit_change_no_more_than_the_rest(expected, no_cautions):
    n_sites = 2000
    rows = table_of(courses(n_sites, 3, np.random.default_rng(0)))
    site = np.tile(np.arange(n_sites), 3)
    rows = rows.assign(plot=site // 10, subplot=site % 10)[(rows["year"] < 2002) | (site % 10 < 2)]
    subplots = pd.DataFrame({"subplot": range(10), "row": 0, "col": range(10)})
    model = plain(lambda risks, _: risks.term("gap", "0 + log(gap)", {"pace": 0.01}, mean=1))
    fit = lt.fit(lt.Study.from_tables(rows, subplots=subplots, states=STATES), model=model, draws=50, seed=0)

    found = lt.project(fit, to=2003, expected=expected, draws=50)
    error = np.sqrt(MOVES * (1 - MOVES) / (1.2 * n_sites / 3))  # Each state starts about a third of the pairs.
    assert (abs(found["transitions"].sel(summary="mean") - MOVES) < 4 * error).all()
    cover = found["cover"].sel(summary="mean")
    np.testing.assert_allclose(found["net"].sel(summary="mean"), cover[-1] - cover[0], atol=1e-5)
