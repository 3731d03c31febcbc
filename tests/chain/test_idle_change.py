"""A change in a climate variable that a chain reads only at the first visit."""

import warnings

import pytest

import lattraj as lt
from tests.chain.support import plain


@pytest.mark.parametrize(("drift", "is_idle"), [("1", True), ("diff(temp)", False)])
def test_a_change_that_cannot_act_is_warned_of(drift, is_idle, no_cautions):
    study = lt.simulate(plots=12, layout=None, states=3).study.with_formulas(initial="temp", drift=drift)
    model = plain(lambda risks, _: risks.term("start", risks.covariates, 1) + risks.term("drivers", risks.drivers, 1))
    with warnings.catch_warnings(action="ignore", category=lt.LattrajWarning):
        fit = lt.fit(study, model=model, draws=20, seed=0)
        warmer = lt.project(fit, years=60, change={"temp": 2}, expected=True, draws=20)
        usual = lt.project(fit, years=60, expected=True, draws=20)
    assert warmer["cover"].equals(usual["cover"]) == is_idle
    assert ("The change in 'temp' has no effect" in warmer.attrs["notes"]) == is_idle
