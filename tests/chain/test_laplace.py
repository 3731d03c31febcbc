"""Laplace's method: its algebra against dense answers, and its posterior against quadrature."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import linalg, optimize, sparse, special, stats

import lattraj as lt
from lattraj.laplace.inference import Laplace
from lattraj.laplace.panels import Panelled
from lattraj.laplace.precision import Precision
from lattraj.model.graph.structure import read_structure
from tests.chain.support import courses, plain, study_of
from tests.toy import ISLANDS, toy_study


def laplace_of(model):
    return Laplace(model, read_structure(model), 0)


def awkward(**options):
    """Subplots, gaps, unequal visits, an observer and a group."""
    study = toy_study(plots=5, visits=(3, 4, 2), layout=ISLANDS, missing=0.2, initial="height + (1 | row)")
    seen = study.observations.assign(observer=lambda table: np.where(table["year"] % 2, "Ann", "Bo"))
    subplots = study.sites[["plot", "subplot", "row", "col"]]
    formulas = {"initial": study.formulas[0], "drift": study.formulas[1]}
    return lt.Study.from_tables(seen, study.plots, subplots, study.climate, **formulas | options)


def assessed():
    import pandas as pd

    counts = pd.DataFrame([[40, 3, 0], [6, 30, 2], [0, 5, 25]], list("ABC"), list("ABC"))
    return awkward(accuracy=counts, impossible=["C=A"])


def by_plot(risks, study):
    return risks.term("plots", "1", pm.HalfNormal("sd", 1), by="plot", parts=["pace", "pull"])


MODELS = {
    "chain": lambda: lt.load_model("chain")(awkward()),
    "markov": lambda: lt.load_model("markov")(awkward()),
    "hidden": lambda: plain(by_plot, {"true": "first"})(awkward()),
    "assessed": lambda: plain(by_plot, {"by": "observer", "forbidden": ["A=C"], "least": 0.2})(assessed()),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_likelihood_is_pymcs_and_its_derivatives_are_its_own(name):
    model, rng = MODELS[name](), np.random.default_rng(0)
    laplace = laplace_of(model)
    likelihood, gaussians = laplace.likelihood, laplace.gaussians
    density = pm.compile(
        model.free_RVs,
        sum(pm.logp(rv, model.rvs_to_values[rv]).sum() for rv in model.observed_RVs),
        mode="FAST_COMPILE",
        on_unused_input="ignore",
    )
    x, other, direction = laplace.sd * rng.normal(0, 0.5, (3, len(laplace.sd)))
    theirs = [
        density(*(gaussians.variables(gaussians.given(laplace.theta, at))[rv.name] for rv in model.free_RVs))
        for at in (x, other)
    ]
    assert likelihood.score(x)[0] - likelihood.score(other)[0] == pytest.approx(theirs[0] - theirs[1], abs=1e-5)

    (up, up_slope), (down, down_slope) = (likelihood.score(x + step * direction) for step in (1e-4, -1e-4))
    assert likelihood.score(x)[1] @ direction == pytest.approx((up - down) / 2e-4, rel=1e-4)
    if name == "markov":  # Its link gives the expected information, which differs away from the mode.
        return
    curvature = likelihood.information(x).times(likelihood.predictor, direction)
    np.testing.assert_allclose(curvature, (down_slope - up_slope) / 2e-4, atol=1e-3)


@pytest.mark.parametrize("name", ["chain", "assessed"])
def test_eliminating_the_plots_gives_the_dense_covariance(name):
    laplace = laplace_of(MODELS[name]())
    predictor, sd, unit = laplace.likelihood.predictor, laplace.sd, np.eye(len(laplace.sd))
    information = laplace.likelihood.information(sd * np.random.default_rng(1).normal(size=len(sd))).clipped(
        predictor, sd
    )
    dense = np.linalg.inv(np.array([information.times(predictor, row) for row in unit]) + np.diag(sd**-2))
    precision = Precision(predictor, information, sd)
    root = precision.root_times(unit)
    assert predictor.plot_index.size
    np.testing.assert_allclose(root @ root.T, dense, atol=1e-8)
    np.testing.assert_allclose(precision.transposed_root_times(sd), root.T @ sd, atol=1e-8)
    assert precision.log_determinant == pytest.approx(-np.linalg.slogdet(dense / np.outer(sd, sd))[1])


@pytest.mark.parametrize("seed", range(5))
def test_dense_panels_give_the_products_of_the_plain_matrix(monkeypatch, seed):
    monkeypatch.setattr("lattraj.laplace.panels._FEWEST_PRODUCTS", 1)
    rng, blocks, size = np.random.default_rng(seed), 30, 3
    patterns = np.hstack([np.repeat(rng.random((blocks * size, 3)) < 0.4, 9, axis=1), rng.random((90, 5)) < 0.2])
    dense = rng.permutation(patterns * rng.normal(size=patterns.shape), axis=1)
    by = rng.normal(size=(blocks, size, size))
    weights, x, y = by @ by.mT, rng.normal(size=(dense.shape[1], 2)), rng.normal(size=len(dense))

    matrix = Panelled.of(sparse.csr_array(dense), size)
    assert len(matrix.panels) == 3
    np.testing.assert_allclose(matrix.times(x), dense @ x, atol=1e-10)
    np.testing.assert_allclose(matrix.transposed_times(y), y @ dense, atol=1e-10)
    np.testing.assert_allclose(matrix.gram(weights), dense.T @ linalg.block_diag(*weights) @ dense, atol=1e-10)
    turned = linalg.block_diag(*by) @ dense
    np.testing.assert_allclose(matrix.premultiplied(by).gram(), turned.T @ turned, atol=1e-10)


def test_the_draws_do_not_depend_on_the_threads(monkeypatch):
    monkeypatch.setattr("lattraj.laplace.panels._FEWEST_PRODUCTS", 1)
    monkeypatch.setattr("lattraj.laplace.panels._FEWEST_COLUMNS", 1)
    monkeypatch.setattr("lattraj.laplace.panels._FEWEST_FOR_THREADS", 1)
    study = lt.simulate(plots=12, layout=None, states=3, visits=3).study
    alone, shared = (
        lt.fit(study, model=plain(by_plot), draws=20, cores=cores, seed=0).posterior.drop_attrs() for cores in (1, 3)
    )
    assert alone.identical(shared)


def test_a_scale_traced_on_its_own_values_has_the_density_of_the_whole():
    laplace = laplace_of(MODELS["chain"]())
    laplace.find_mode()
    gaussians, scales = laplace.gaussians, laplace.scale_posterior()

    def whole(theta):
        return gaussians.log_prior(theta) + scales.log_likelihood(scales.precision_at(gaussians.sd(theta)))

    for direction, axis in zip(np.eye(len(laplace.theta)), scales._axes, strict=True):
        ends = axis.log_posterior.x[[0, -1]]
        wanted = [whole(laplace.theta + offset * direction) - whole(laplace.theta) for offset in ends]
        np.testing.assert_allclose(axis.log_posterior(ends) - axis.log_posterior(0), wanted, atol=1e-5)


@pytest.fixture(scope="module")
def yearly():
    """Forest is lost for good, at a rate that differs by year. The study, and each year's counts."""
    rng, states = np.random.default_rng(0), [np.zeros(1500, int)]
    for rate in special.expit(rng.normal(-3, 0.7, 10)):
        states.append(states[-1] | (rng.random(1500) < rate))
    lost = np.sum(states, axis=1)
    return (
        study_of(np.array(states), ["Forest", "Cleared"], impossible=["Cleared=Forest"]),
        np.diff(lost),
        1500 - lost[:-1],
    )


def by_year(form, scale=lambda: pm.LogNormal("sigma", -1, 1)):
    def build(study):
        with pm.Model() as model:
            effect = pm.Deterministic("effect", form(scale()))
            later = pt.concatenate([[-20.0], effect - 3])[study.index.cell_year - 2000]
            lt.observe(study, later * np.array([[0.0], [1.0]]), link=lt.CompetingRisks())
        return model

    return build


FORMS = {
    "centred": lambda sigma: pm.Normal("u", 0, sigma, shape=10),
    "non-centred": lambda sigma: sigma * pm.Normal("z", shape=10),
    "a sum": lambda sigma: pm.Normal("u", 0, 0.6 * sigma, shape=10) + 0.8 * sigma * pm.MvNormal("v", cov=np.eye(10)),
}


@pytest.mark.long
@pytest.mark.parametrize("form", FORMS)
def test_the_scale_and_the_effects_match_quadrature(yearly, form):
    study, lost, at_risk = yearly
    log_sigma, u = np.linspace(-3, 1.5, 200), np.linspace(-4, 4, 800)
    likelihood = stats.binom.pmf(lost[:, None], at_risk[:, None], special.expit(u - 3))
    joint = stats.norm.pdf(u, 0, np.exp(log_sigma)[:, None, None]) * likelihood
    weight = stats.norm.pdf(log_sigma, -1, 1) * joint.sum(axis=2).prod(axis=1)
    marginal = np.einsum("s,syu->yu", weight / weight.sum(), joint / joint.sum(axis=2, keepdims=True))

    posterior = lt.fit(study, model=by_year(FORMS[form]), draws=2000, seed=0).posterior
    pairs = (np.log(posterior["sigma"]), log_sigma, weight / weight.sum()), (posterior["effect"], u, marginal)
    for draws, grid, mass in pairs:
        mean, sd = mass @ grid, np.sqrt(mass @ grid**2 - (mass @ grid) ** 2)
        assert (abs(draws.mean(["chain", "draw"]) - mean) < 0.2 * sd).all()
        np.testing.assert_allclose(draws.std(["chain", "draw"]), sd, rtol=0.2)


@pytest.fixture(scope="module")
def steady():
    """As `yearly`, at one rate. So the scale may well be zero, and its log has a long lower tail."""
    rng, states = np.random.default_rng(0), [np.zeros(1500, int)]
    for _ in range(10):
        states.append(states[-1] | (rng.random(1500) < special.expit(-3)))
    lost = np.sum(states, axis=1)
    study = study_of(np.array(states), ["Forest", "Cleared"], impossible=["Cleared=Forest"])
    return study, np.diff(lost), 1500 - lost[:-1]


@pytest.mark.long
@pytest.mark.parametrize(
    ("scale", "prior"),
    [
        (lambda: pm.HalfNormal("sigma", 0.5), stats.halfnorm(scale=0.5)),
        (lambda: pm.Exponential("sigma", 2), stats.expon(scale=0.5)),
    ],
)
def test_a_scale_with_mass_at_zero_gives_the_widths_of_quadrature(steady, scale, prior):
    study, lost, at_risk = steady
    sigma, z = np.linspace(0.0005, 1, 1000), np.linspace(-6, 6, 400)
    likelihood = stats.binom.pmf(lost[:, None, None], at_risk[:, None, None], special.expit(np.outer(sigma, z) - 3))
    mass = prior.pdf(sigma) * (likelihood @ stats.norm.pdf(z)).prod(axis=0)
    mass /= mass.sum()

    fit = lt.fit(study, model=by_year(FORMS["centred"], scale), draws=2000, seed=0)
    draws = fit.posterior["sigma"].to_numpy().ravel()
    assert len(np.unique(draws)) > 0.98 * len(draws) and fit.convergence.reliable
    exact = np.interp([0.025, 0.975], mass.cumsum(), sigma)
    assert np.ptp(np.quantile(draws, [0.025, 0.975])) == pytest.approx(np.ptp(exact), rel=0.2)
    assert abs(draws.mean() - mass @ sigma) < 0.2 * draws.std()


def test_the_check_fails_for_two_scales_that_explain_the_same_thing(yearly):
    def either(_):
        sd = pm.Gamma("sd", 0.3, 1, shape=3)
        return pm.Normal("u", 0, sd[:, None], shape=(3, 10)).sum(axis=0)

    with pytest.warns(lt.LattrajWarning, match="scales stray from their posterior, most in sd"):
        assert not lt.fit(yearly[0], model=by_year(either, lambda: None), seed=0).convergence.reliable


def test_resuming_keeps_the_number_of_draws_and_the_results(yearly, tmp_path):
    options = {"model": by_year(FORMS["centred"], lambda: 1.0), "out": tmp_path}
    first = lt.fit(yearly[0], draws=40, seed=0, **options)
    (tmp_path / "drivers.csv").touch()
    assert lt.fit(yearly[0], resume=True, **options).posterior.equals(first.posterior)
    assert (tmp_path / "drivers.csv").exists()


def test_an_optimiser_that_stopped_short_is_reported(yearly, monkeypatch, tmp_path):
    def hurried(cost, start, **_):
        return optimize.OptimizeResult(x=-0.1 * cost(start)[1].clip(-1, 1), jac=cost(start)[1])

    monkeypatch.setattr("lattraj.laplace.inference.optimize.minimize", hurried)
    with pytest.warns(lt.LattrajWarning, match="stopped short"):
        fit = lt.fit(yearly[0], model=by_year(FORMS["centred"], lambda: 1.0), seed=0)
    assert "stopped short" in lt.load_fit(fit.save(tmp_path)).convergence.message


def test_the_verdict_is_never_convergence_and_survives_saving(yearly, tmp_path):
    verdict = lt.load_fit(lt.fit(yearly[0], model=by_year(FORMS["centred"]), seed=0).save(tmp_path)).convergence
    assert verdict.reliable and not verdict.converged
    assert verdict.message.startswith("Approximate, by Laplace's method") and "--sampler nuts" in verdict.message


def test_the_skew_of_a_transition_that_is_never_seen_is_its_own_and_goes_once_it_is_ruled_out():
    moves = np.array([[0.9, 0.1, 0], [0.1, 0.8, 0.1], [0.1, 0.1, 0.8]])
    states = courses(1500, 4, np.random.default_rng(0), moves)
    verdict = lt.fit(study_of(states), model="chain", seed=0).convergence
    assert verdict.reliable and verdict.doubtful[0] == "Forest → Grass" and "--impossible" in verdict.message
    assert not lt.fit(study_of(states, impossible=["Forest=Grass"]), model="chain", seed=0).convergence.doubtful


def test_the_check_fails_for_a_covariate_that_separates():
    rng, fenced = np.random.default_rng(0), np.arange(600) % 2
    states = np.array([0 * fenced, (rng.random(600) < 0.4) & ~fenced.astype(bool)])
    study = study_of(states, ["Forest", "Cleared"], {"fenced": fenced}, initial="fenced", impossible=["Cleared=Forest"])
    verdict = lt.fit(study, model=plain(lambda risks, _: risks.term("fence", risks.covariates, 5)), seed=0).convergence
    assert not verdict.reliable and any(name.startswith("fence") for name in verdict.doubtful)


@pytest.mark.parametrize(
    ("form", "reason"),
    [
        (lambda sigma: pt.tanh(pm.Normal("u", 0, sigma, shape=10)), "not linear"),
        (lambda sigma: pm.Normal("u", 0, sigma, shape=10) + pm.Uniform("shift", -1, 1), "shift does more in eta"),
        (lambda sigma: pm.Normal("u", 0, sigma, shape=10) * pm.Bernoulli("on", 0.5), "on is discrete"),
    ],
)
def test_a_model_that_it_cannot_honour_gets_nuts_with_the_reason(yearly, monkeypatch, form, reason):
    def chosen(model, sampler):
        raise KeyError(sampler)

    monkeypatch.setattr("lattraj.fitting.by_sampling.step_or_nuts", chosen)
    with (
        pytest.warns(lt.LattrajWarning, match=f"NUTS samples this model.*{reason}"),
        pytest.raises(KeyError, match="nuts"),
    ):
        lt.fit(yearly[0], model=by_year(form), progressbar=False)
