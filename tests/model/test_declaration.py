"""The declared model against the paper's values, a year-by-year simulation and a dense calculation."""

import numpy as np
import pymc as pm
import pytest
from scipy import linalg, special, stats

import lattraj as lt
from lattraj.fitting.identity import model_fingerprint, resolve_model
from lattraj.model.distributions import StickBreaking, ZeroSum
from lattraj.model.graph.record import Recorder
from lattraj.model.symbolic.queries import evaluator, interpret
from lattraj.study import Study
from tests.toy import ISLANDS, toy_study


@pytest.fixture(scope="module")
def study():
    return toy_study(visits=(3, 1, 4, 2), layout=ISLANDS, missing=0.2, initial="height + wetness")


def laplacian(study, plot):
    sites = study.sites[study.index.site_plot == plot]
    cells = sites[["row", "col"]].to_numpy(dtype=float)
    touching = 1.0 * (abs(cells[:, None] - cells).sum(axis=2) == 1)
    return np.diag(touching.sum(axis=1)) - touching


def random_point(model, seed=0):
    rng = np.random.default_rng(seed)
    return {name: value + rng.normal(0, 0.5, value.shape) for name, value in model.initial_point().items()}


@pytest.mark.parametrize(("eta", "expected"), [((-0.4, 0.8), (0.40, 0.41, 0.19)), ((-0.2, -2), (0.45, 0.07, 0.48))])
def test_the_papers_worked_probabilities(eta, expected):
    np.testing.assert_allclose(lt.state_probabilities(eta), expected, atol=0.005)
    distribution = StickBreaking.dist(np.array(eta))
    np.testing.assert_allclose(
        np.exp(pm.logp(distribution, np.arange(3)).eval(mode="FAST_COMPILE")), expected, atol=0.005
    )
    counts = np.bincount(pm.draw(StickBreaking.dist(np.array(eta), shape=20_000), random_seed=0, mode="FAST_COMPILE"))
    assert stats.chisquare(counts, 20_000 * lt.state_probabilities(eta)).pvalue > 1e-4


def test_stick_breaking_is_exact_far_out():
    logp = pm.logp(StickBreaking.dist(np.array([-3000.0, 5000.0])), np.arange(-1, 4)).eval(mode="FAST_COMPILE")
    np.testing.assert_array_equal(logp, [-np.inf, -3000, 0, -5000, -np.inf])


def test_interval_covariances_match_a_year_by_year_simulation(study):
    index, n, rng = study.index, 6000, np.random.default_rng(0)
    with pm.Model(coords=study.coords):
        change = lt.plot_effect("xi", study, 0.7, 15.0) + lt.subplot_effect("epsilon", study, 1.3)
    declared = pm.draw(change, n // 2, random_seed=1, mode="FAST_COMPILE").reshape(n, -1)

    within = linalg.block_diag(*(np.linalg.pinv(laplacian(study, plot)) for plot in range(index.n_plots)))
    between = np.exp(-study.distances() / 15)[np.ix_(index.site_plot, index.site_plot)]
    simulated = np.zeros_like(declared)
    start, end = index.interval_start[index.step_interval], index.interval_end[index.step_interval]
    for year in range(start.min() + 1, end.max() + 1):
        noise = rng.multivariate_normal(np.zeros(len(within)), 0.7**2 * between + 1.3**2 * within, n)
        simulated += noise[:, index.step_site] * ((start < year) & (year <= end))
    first, second = (x.T @ x / n for x in (declared, simulated))
    error = np.sqrt(2 * (np.outer(np.diag(second), np.diag(second)) + second**2) / n)
    assert abs((first - second) / error).max() < 4.5


def dense_log_density(study, v):
    index, scale = study.index, np.sqrt(v["sigma_zeta"] ** 2 + np.pi**2 / 3)
    drift = study.drift.matrix
    total = (
        stats.halfnorm(scale=40).logpdf(v["sigma_zeta"])
        + stats.lognorm(1.25, scale=0.02 * scale).logpdf([v["sigma_xi"], v["sigma_epsilon"]]).sum()
        + stats.uniform(0, study.distances().max() / 3).logpdf(v["phi"])
        + stats.norm(0, 1.5 * scale).logpdf(v["alpha"]).sum()
        + stats.norm(0, scale / np.sqrt((drift**2).mean(axis=0))).logpdf(v["beta"]).sum()
        + stats.norm(0, v["sigma_zeta"]).logpdf(v["zeta"]).sum()
    )
    years = [set(range(a + 1, b + 1)) for a, b in zip(index.interval_start, index.interval_end, strict=True)]
    nearness = np.exp(-study.distances() / v["phi"]) + 1e-6 * np.eye(index.n_plots)
    covariance = [[len(a & b) for a in years] for b in years] * nearness[
        np.ix_(index.interval_plot, index.interval_plot)
    ]
    total += stats.multivariate_normal(cov=v["sigma_xi"] ** 2 * covariance).logpdf(v["xi"]).sum()
    for interval, plot in enumerate(index.interval_plot):
        icar = stats.multivariate_normal(cov=np.linalg.pinv(laplacian(study, plot)), allow_singular=True)
        total += icar.logpdf(v["epsilon_unit"][:, index.step_interval == interval]).sum()

    eta, step = v["alpha"] @ study.initial.matrix.T + v["zeta"], 0
    for site, visit, state in zip(index.cell_site, index.cell_visit, study.cell_state, strict=True):
        if index.visit_rank[visit]:
            interval = index.step_interval[step]
            epsilon = v["sigma_epsilon"] * np.sqrt(len(years[interval])) * v["epsilon_unit"][:, step]
            eta[:, site] += v["beta"] @ drift[step] + v["xi"][:, interval] + epsilon
            step += 1
        if state >= 0:
            total += special.log_expit(-eta[:state, site]).sum() + special.log_expit(eta[state : state + 1, site]).sum()
    return total


def test_log_density_matches_a_dense_calculation(study):
    model = lt.build_model(study)
    point = random_point(model)
    values = dict(zip([rv.name for rv in model.free_RVs], evaluator(model, model.free_RVs)(point), strict=True))
    assert interpret(model, [model.logp(jacobian=False)])(point)[0] == pytest.approx(dense_log_density(study, values))


def test_the_written_out_default_is_the_default(study):
    model = lt.build_model(study, prior_width=2.0)
    point = random_point(model)
    assert lt.log_density(lt.load_model("default")(study, prior_width=2.0), point) == pytest.approx(
        lt.log_density(model, point)
    )


@pytest.mark.parametrize("method", ["exact", "tiled"])
def test_the_noncentred_copy_has_the_same_density_and_standard_normal_effects(study, method):
    model = lt.build_model(study, plot_method=method)
    copy = lt.noncentred(model)
    assert Recorder(copy, study).terms == Recorder(model, study).terms
    point = random_point(copy)
    same = {name: point[name] for name in point.keys() & model.initial_point().keys()}
    moved = ["alpha", "beta", "zeta", "xi"]
    same |= dict(zip(moved, evaluator(copy, [copy[name] for name in moved])(point), strict=True))
    densities = [interpret(m, [m.logp(jacobian=False)])(p)[0] for m, p in ((model, same), (copy, point))]
    assert densities[0] == pytest.approx(densities[1])
    white = interpret(copy, [copy.logp(vars=[copy["xi"]])])(point)[0]
    assert white == pytest.approx(stats.norm.logpdf(point["xi_white__"]).sum())


def test_zero_sum_transform_keeps_lengths_and_inverts():
    part = np.array([0, 1, 0, 2, 1, 0])
    transform, free = ZeroSum(part), np.random.default_rng(0).standard_normal((2, 3))
    value = transform.backward(pm.math.constant(free)).eval(mode="FAST_COMPILE")
    np.testing.assert_allclose(value @ np.eye(3)[part], 0, atol=1e-12)
    np.testing.assert_allclose((value**2).sum(axis=1), (free**2).sum(axis=1))
    np.testing.assert_allclose(transform.forward(value), free)


def with_priors(priors):
    study = toy_study()
    return Study.from_tables(study.observations, study.plots, priors=priors)


def test_priors_from_study_toml_replace_the_defaults():
    priors = {
        "sigma_zeta": {"family": "Exponential", "lam": 2},
        "phi": 12,
        "alpha": {"family": "Normal", "mu": 1, "sigma": 3},
    }
    model = lt.build_model(with_priors(priors))
    assert "phi" not in model.named_vars
    point = random_point(model)
    found = interpret(model, [model.logp(vars=[model["sigma_zeta"], model["alpha"]], jacobian=False)])(point)[0]
    expected = (
        stats.expon(scale=0.5).logpdf(np.exp(point["sigma_zeta_log__"])) + stats.norm(1, 3).logpdf(point["alpha"]).sum()
    )
    assert found == pytest.approx(expected)
    with pytest.warns(lt.LattrajWarning, match="alpha, phi, sigma_zeta are not used"):
        lt.load_model("paper")(with_priors(priors))


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"sigma_zetta": 1}, "Did you mean 'sigma_zeta'"),
        ({"phi": {"family": "Normal", "mu": 0, "sigma": 1}}, "Families: Exponential"),
        ({"phi": {"family": "Gamma", "alpha": 1}}, "alpha and beta"),
        ({"phi": {"family": "Uniform", "lower": 5, "upper": 2}}, "lower < upper"),
    ],
)
def test_bad_priors_name_the_mend(priors, message):
    with pytest.raises(lt.InputError, match=message):
        lt.build_model(with_priors(priors))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x = 1", "no function build"),
        ("def build(study):\n    return None", "return model"),
        ("def build(study):\n    return sigma", "line 2: NameError"),
    ],
)
def test_bad_model_files_name_the_mend(tmp_path, study, text, message):
    (tmp_path / "mine.py").write_text(text)
    with pytest.raises(lt.InputError, match=message):
        lt.load_model(tmp_path / "mine.py")(study)


def test_a_misspelt_model_name_gets_the_nearest():
    with pytest.raises(lt.InputError, match="Did you mean 'flexible'"):
        lt.load_model("flexable")


def test_the_name_default_gives_the_model_that_is_fitted_unless_told_otherwise():
    study = with_priors({"sigma_zeta": {"family": "Exponential", "lam": 2}})
    named, unnamed = (model_fingerprint(resolve_model(model, study)[1]) for model in ("default", None))
    assert named == unnamed
