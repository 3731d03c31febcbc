from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from scipy.stats import binom, chi2_contingency

from lattraj.derived import predictive_checks
from lattraj.derived.analysis.checks.statistics import dispersion, kappa, study_statistics
from lattraj.derived.engine.fitted_model import FittedModel
from lattraj.derived.engine.paths import draw_paths
from lattraj.errors import InputError, UnsupportedModelError
from lattraj.fitting import Fit
from lattraj.model.term import Term


def test_replicates_have_the_dense_mean_and_covariance_of_every_kind_of_term(true_fit):
    study = true_fit(plots=3, states=3, layout="square", size=2, visits=3).study
    index, rng, phi = study.index, np.random.default_rng(1), np.exp(0.15 * 35)
    site, plot = index.cell_site, index.site_plot[index.cell_site]
    end, origin = index.visit_year[index.cell_visit], index.visit_year[index.visit_bounds[plot]]
    years = np.maximum(np.minimum.outer(end, end) - np.maximum.outer(origin, origin), 0)
    adjacent = np.zeros((12, 12))
    adjacent[tuple(index.edges)] = adjacent[tuple(index.edges[::-1])] = 1
    icar = np.linalg.pinv(np.diag(adjacent.sum(axis=0)) - adjacent, hermitian=True, rtol=1e-9)[np.ix_(site, site)]
    near = np.exp(-study.distances() / phi)[np.ix_(plot, plot)]
    done = index.interval_end <= end[:, None]
    steps = (site[:, None] == index.step_site) & done[:, index.step_interval]
    intervals = (plot[:, None] == index.interval_plot) & done
    local, sd = np.array([[0.05, 0.04], [0.04, 0.08]]), np.array([1.0, 1.5])
    table = [  # term, its axis, its map to the cells, its sd, its covariance between cells
        (Term("a", "site", "start"), "site", np.eye(12)[site], sd, site[:, None] == site),
        (Term("b", "icar", "start"), "site", np.eye(12)[site], 2 * sd, icar),
        (Term("c", "icar", "change"), "step", steps, 0.4 * sd, icar * years),
        (Term("d", "spatial", "start"), "plot", np.eye(3)[plot], sd, near),
        (Term("e", "spatial", "change"), "interval", intervals, 0.3 * sd, near * years),
        (Term("f", "local", "change"), "interval", intervals, None, (plot[:, None] == plot) * years),
    ]
    fixed = rng.normal(size=(2, len(site)))
    latent, shifts, covariances = {"f_cov": (("stick", "other_stick"), local)}, [], []
    for term, axis, spread, scale, covariance in table:
        values = rng.normal(size=(2, spread.shape[1]))
        latent |= {term.name: (("stick", axis), values), f"{term.name}_range": ("stick", [phi, phi])}
        latent[f"{term.name}_sd"] = "stick", sd if scale is None else scale
        shifts.append(values @ spread.T)
        covariances.append(np.kron(local if scale is None else np.diag(scale**2), covariance))
    latent["eta"] = ("stick", "cell"), fixed + sum(shifts)
    tree = xr.DataTree.from_dict({"latent": xr.Dataset(latent).expand_dims(sample=1)})
    model = FittedModel(Fit(tree, study, (*(row[0] for row in table), Term("own", "other", "eta"))), visits=True)

    n = 5000
    within, between = np.zeros((2, n, 2, len(site)))
    for eta, fresh in (within, ("site",)), (between, ("site", "plot")):
        for survey in draw_paths(model, model.at_visits(fresh=fresh), np.zeros(n, dtype=int), rng):
            eta[np.ix_(survey.paths, range(2), index.rank_cell[survey.time])] = survey.eta
    within, between = within.reshape(n, -1), between.reshape(n, -1)
    for draws, mean, covariance in (
        (within, fixed + sum(shifts[3:]), sum(covariances[:3])),
        (between, fixed, sum(covariances)),
    ):
        variance = np.diag(covariance)
        assert (np.abs(draws.mean(axis=0) - mean.ravel()) < 4.5 * np.sqrt(variance / n)).all()
        error = np.sqrt((np.outer(variance, variance) + covariance**2) / n)
        assert (np.abs(np.cov(draws.T) - covariance) < 5 * error).all()


def test_dispersion_is_pearsons_statistic_over_its_degrees_of_freedom():
    rng = np.random.default_rng(0)
    values, group = rng.integers(3, size=200), rng.choice([0, 1, 2, 5, 7], size=200)
    for value, found in enumerate(dispersion(values, group, 3)):
        table = [[np.sum((group == g) & ((values == value) == side)) for side in (True, False)] for g in set(group)]
        test = chi2_contingency(table)
        assert found == pytest.approx(test.statistic / test.dof)


def test_kappa_by_hand():
    assert kappa(np.array([0, 0, 1, 1]), np.array([0, 1, 1, 1])) == pytest.approx((3 / 4 - 34 / 64) / (1 - 34 / 64))
    assert np.isnan(kappa(np.ones(3, dtype=int), np.ones(3, dtype=int)))


def test_tables_count_what_was_observed_and_step_over_gaps(true_fit):
    study = true_fit(plots=8, states=3, size=1, visits=4, missing=0.3).study
    found = {group.check: group.compute(study.cell_state) for group in study_statistics(study)}
    np.testing.assert_array_equal(found["transitions"], study.observed_transitions().to_numpy().ravel())
    table = study.observations.sort_values("year")
    after = table.groupby(["plot", "subplot"], observed=True)["state"].shift(-1)
    expected = [((table["state"] == a) & (after == b)).sum() for a in study.states for b in study.states]
    np.testing.assert_array_equal(found["steps"], expected)


@pytest.mark.long
def test_the_true_model_is_rarely_flagged(true_fit):
    design = {"plots": 12, "states": 3, "size": 1, "visits": 3, "missing": 0.1, "draws": 4, "samples": 1}
    tables = [predictive_checks(true_fit(seed=seed, **design), draws=100, seed=seed) for seed in range(15)]
    p_values = np.concatenate([table.groupby("check")["p_value"].min() for table in tables])
    assert len(p_values) > 60  # Four checks each, and that of undone changes where a study has any to undo.
    for level in 0.01, 0.2:
        assert (p_values <= level).sum() <= binom.ppf(0.999, len(p_values), level)
    assert (p_values <= 0.6).sum() >= binom.ppf(0.001, len(p_values), 0.6)


def test_clustered_cover_is_flagged_even_where_the_fitted_eta_reproduces_it(clustered_fit):
    study, latent = clustered_fit.study, clustered_fit.latent.copy()
    perfect = np.where(study.cell_state == np.arange(2)[:, None], 500.0, -500.0)
    first = (perfect - latent["eta"][0].to_numpy())[:, study.index.site_first_cell]
    latent["eta"] = latent["eta"] + first[:, study.index.cell_site]
    latent["zeta"] = latent["zeta"] + first
    fit = replace(clustered_fit, tree=xr.DataTree.from_dict({"latent": latent}))
    missed = predictive_checks(fit).query("flagged and part == 'start' and z > 0")
    assert set(missed["check"]) == {"spread", "neighbours"}


def test_too_much_change_is_flagged_without_subplots(true_fit):
    def shuffled(study):
        table = study.observations
        return study.with_observations(table.assign(state=np.random.default_rng(0).permutation(table["state"])))

    table = predictive_checks(true_fit(plots=80, states=3, layout=None, visits=3, study=shuffled))
    assert {"transitions", "steps"} <= set(table.query("flagged")["check"])
    assert any("spread between plots is not checked" in note for note in table.attrs["notes"])


def test_a_study_with_nothing_to_check_says_why(true_fit):
    table = predictive_checks(true_fit(plots=1, states=2, layout=None, visits=1))
    assert table.empty
    assert len(table.attrs["notes"]) == 3


def test_a_seed_fixes_the_result(good_fit):
    first, again, other = (predictive_checks(good_fit, draws=100, seed=seed) for seed in (1, 1, 2))
    assert first.equals(again)
    assert not first.equals(other)


def test_refusals(good_fit):
    with pytest.raises(UnsupportedModelError, match="another likelihood"):
        predictive_checks(replace(good_fit, limitation="it has another likelihood"))
    with pytest.raises(InputError, match="at least 100"):
        predictive_checks(good_fit, draws=20)
