"""A sampled model with every kind of term, through everything downstream."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytest

import lattraj as lt
from lattraj.derived.engine.fitted_model import FittedModel
from lattraj.model.sticks import force
from tests.forecast.test_memory import SEEN, study_of

pytestmark = pytest.mark.filterwarnings("ignore::lattraj.errors.LattrajWarning")


def build(study):
    with pm.Model(coords=study.coords) as model:
        standard, rate = lt.Standard(study, prior_width=0.05), pm.LogNormal("rate", -1, 0.3, dims="stick")
        change = standard.drift() + lt.group_effect("v", study, "region", 0.2, part="change")
        change += lt.plot_effect("xi", study, 0.5, 2.0, rate=rate) + lt.local_effect("nu", study, 0.5, rate=rate)
        change += lt.subplot_effect("epsilon", study, 0.5, rate=rate)
        eta = lt.trajectory(study, standard.start() + lt.group_effect("u", study, "region", 1.0), change)
        gamma = pm.Normal("gamma", dims=("stick", "visit_term"))
        eta += gamma @ lt.design_matrix("V", study.visit).T + lt.survey_effect("s", study, 0.5, formula="previous")
        lt.observe(study, eta + lt.group_effect("o", study, "observer", 0.5, part="visit"))
    return model


def test_the_continued_terms_add_up_to_the_sampled_eta_and_go_on():
    study = study_of(SEEN, visit="previous + log(gap) + neighbours + rain", impossible=["c=*"])
    fit = lt.fit(study, model=build, draws=10, tune=5, chains=1, cores=1, seed=0, progressbar=False)
    model, cells = FittedModel(fit), np.arange(len(study.cell_state))
    np.testing.assert_allclose(sum(term.fitted(slice(None), cells) for term in model.terms), model.eta, atol=1e-4)

    cells = study.index.rank_cell[1, :2]
    eta = force(model.eta[..., cells].swapaxes(1, 2), study.forced_sticks[study.cell_previous[cells]])
    expected = lt.state_probabilities(eta).mean(axis=0)
    np.testing.assert_allclose(lt.predict(fit, year=2005).probability[:2], expected, atol=1e-4)

    # The mean cover of the paths is the mean of each site's probabilities, which are found by quadrature.
    scenario = lt.project(fit, years=5, start="last", climate=study.climate, expected=True, draws=2000)
    sites = np.vstack([lt.predict(fit, year=2015).probability[:2], lt.predict(fit, year=2014).probability[2:]])
    draws = scenario["cover_draws"].sel(year=5)
    assert (np.abs(draws.mean("path") - sites.mean(axis=0)) < 4 * draws.std("path") / 2000**0.5).all()

    # Drawn last states and their probabilities have the same mean.
    repeated = replace(fit, tree=fit.tree.isel(sample=np.zeros(2000, int), missing_dims="ignore"))
    drawn = lt.transitions(repeated)["draws"].sel({"from": "a"})
    chances = lt.transitions(repeated, expected=True, seed=1)["draws"].sel({"from": "a"})
    assert (abs(drawn.mean("sample") - chances.mean("sample")) < 4 * np.sqrt(2 * 0.25 / 2000)).all()

    # A new place at its start: the start's own terms and the visit's, with each unknown effect drawn by hand.
    places, rng = study.plots.assign(observer="Cy", first_year=2000), np.random.default_rng(0)
    drawn = {name: np.repeat(values.to_numpy(), 5000, axis=0) for name, values in fit.latent.items() if name != "eta"}
    first = study.index.site_first_cell[0]
    eta = drawn["alpha"] @ study.initial.matrix[0] + drawn["gamma"] @ study.visit.matrix[first]
    eta += drawn["u"][:, :, 0, 0] + drawn["s"][:, :, 0] @ study.design("visit", "previous").matrix[first]
    eta += np.hypot(drawn["zeta_sd"], 0.5) * rng.normal(size=eta.shape)
    found = lt.predict(fit, year=2000, at=places).probability[0]
    np.testing.assert_allclose(found, lt.state_probabilities(eta).mean(axis=0), atol=4 * 0.5 / len(eta) ** 0.5)
