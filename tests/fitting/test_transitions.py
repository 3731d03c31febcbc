import numpy as np
import pandas as pd
import pytest
import xarray as xr

from lattraj import InputError, UnsupportedModelError
from lattraj.derived import transitions
from lattraj.fitting import Fit
from tests.fitting.support import make_study, tables


def fit_of(study, eta, limitation=None):
    latent = xr.Dataset({"eta": (("sample", "stick", "cell"), eta)})
    return Fit(xr.DataTree.from_dict({"latent": latent}), study, (), limitation)


def certain_eta(study, samples=3):
    """Puts each observed cell in its state for sure, and every other cell in the first state."""
    sticks = np.arange(len(study.states) - 1)[:, None]
    return np.repeat(np.where(sticks == np.maximum(study.cell_state, 0), 3000.0, -3000.0)[None], samples, axis=0)


@pytest.mark.parametrize("expected", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_fitted_and_observed_count_the_same_sites(seed, expected):
    given = tables(seed, plots=10, years=(2000, 2003, 2009))
    rows = given["observations"].sample(frac=0.75, random_state=seed)
    given["observations"] = rows = rows[(rows["plot"] != "p0") | (rows["year"] == 2000)]
    years = rows.groupby("plot")["year"]
    first, last = (rows[rows["year"] == years.transform(end)] for end in ("min", "max"))
    pairs = first.merge(last, on=["plot", "subplot"]).query("year_x < year_y")
    counts = pd.crosstab(pairs["state_x"], pairs["state_y"])

    study = make_study(given)
    result = transitions(fit_of(study, certain_eta(study)), expected=expected)
    counts = counts.reindex(index=study.states, columns=study.states, fill_value=0)
    np.testing.assert_array_equal(result["count"], counts)
    np.testing.assert_array_equal(result["count"], study.observed_transitions())
    for name in ("observed", "mean", "lower", "upper"):
        np.testing.assert_allclose(result[name], counts.div(counts.sum(axis=1), axis=0))


def test_draws_follow_the_papers_worked_probabilities():
    study, samples = make_study(tables(plots=25)), 400
    eta = np.empty((samples, 2, len(study.cell_state)))
    eta[..., study.index.site_first_cell] = [[-0.4], [0.8]]
    eta[..., study.index.site_last_cell] = [[-0.2], [-2.0]]
    smooth, noisy = (transitions(fit_of(study, eta), expected=expected, prob=0.5) for expected in (True, False))
    np.testing.assert_allclose(smooth["mean"], [[0.45, 0.07, 0.48]] * 3, atol=0.005)
    np.testing.assert_allclose(smooth["lower"], smooth["upper"])
    assert (abs(noisy["mean"] - smooth["mean"]) < 4 * noisy["draws"].std("sample") / np.sqrt(samples)).all()
    np.testing.assert_allclose(noisy["upper"], noisy["draws"].quantile(0.75, "sample"))
    assert (noisy["lower"] < noisy["upper"]).all()
    xr.testing.assert_identical(noisy, transitions(fit_of(study, eta), prob=0.5))
    assert not noisy["draws"].equals(transitions(fit_of(study, eta), seed=1)["draws"])


def test_a_state_nobody_starts_in_has_a_nan_row_and_a_note():
    study = make_study(states=["Bog", "Ice", "Fen", "Wood"])
    result = transitions(fit_of(study, np.zeros((20, 3, len(study.cell_state)))))
    undefined = result["mean"].isnull()
    assert undefined.sel({"from": "Ice"}).all() and undefined.sum() == 4
    assert "Ice" in result.attrs["note"]


def test_single_visits_are_no_transitions():
    given = tables()
    given["observations"] = given["observations"].query("year == 2000 or plot == 'p1' and subplot == 'a'")
    given["observations"] = given["observations"].query("not (year == 2000 and plot == 'p1' and subplot == 'a')")
    study = make_study(given)
    result = transitions(fit_of(study, certain_eta(study)))
    assert result["mean"].isnull().all() and result["count"].sum() == 0
    assert "no transitions" in result.attrs["note"]


def test_refusals(tiny_study):
    with pytest.raises(UnsupportedModelError, match="another likelihood"):
        transitions(fit_of(tiny_study, certain_eta(tiny_study), "it has another likelihood"))
    with pytest.raises(InputError, match="between 0 and 1"):
        transitions(fit_of(tiny_study, certain_eta(tiny_study)), prob=95)
