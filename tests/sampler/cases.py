"""Small models that between them reach every schedule, move and term."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor import wrap_py

import lattraj as lt
from tests.toy import HEXAGONS, ISLANDS, toy_study


def paper_like(study, **options):
    with pm.Model(coords=study.coords) as model:
        sigma_zeta = pm.LogNormal("sigma_zeta", 0.7, 0.7)
        scale = lt.latent_scale(sigma_zeta)
        alpha = pm.Normal("alpha", 0.2, 0.5 * scale, dims=("stick", "initial_term"))
        beta = pm.Normal("beta", -0.1, 0.2 * scale, dims=("stick", "drift_term"))
        start = alpha @ lt.design_matrix("H", study.initial).T + pm.Normal(
            "zeta", 0, sigma_zeta, dims=("stick", "site")
        )
        sigma_xi = pm.LogNormal("sigma_xi", pm.math.log(0.4 * scale), 0.6)
        xi = lt.plot_effect("xi", study, sigma_xi, pm.Uniform("phi", 0, 80), **options)
        change = beta @ lt.design_matrix("X", study.drift).T + xi
        if study.has_subplots:
            change += lt.subplot_effect("epsilon", study, pm.Gamma("sigma_epsilon", 3, 1.5))
        lt.observe(study, lt.trajectory(study, start, change))
    return model


def elaborate(study):
    """Every component, non-centred and correlated priors, shared and bounded scales, and an offset."""
    with pm.Model(coords=study.coords) as model:
        sigma_zeta = pm.LogNormal("sigma_zeta", 0.3, 0.5, dims="stick")
        zeta = sigma_zeta[:, None] * pm.Normal("zeta", dims=("stick", "site"))
        alpha = pm.Normal("centre", 0, 0.5) + pm.HalfNormal("tau") * pm.Normal("raw", dims=("stick", "initial_term"))
        beta = pm.MvNormal("beta", 0.1, cov=[[0.3, 0.15], [0.15, 0.2]], dims=("drift_term", "stick"))
        sigma_xi = pm.LogNormal("sigma_xi", -0.5, 0.5, dims="stick")
        root = pm.LKJCorr("root", n=2, eta=1.5)
        start = (
            alpha @ lt.design_matrix("H", study.initial).T
            + zeta
            + lt.plot_effect(
                "start_plot", study, pm.Uniform("sigma_plot", 0.5, 3), pm.Gamma("reach", 3, 0.2), part="start"
            )
            + lt.subplot_effect("start_subplot", study, pm.Gamma("sigma_subplot", 3, 1.5), part="start")
        )
        change = (
            (lt.design_matrix("X", study.drift) @ beta).T
            + lt.plot_effect("xi", study, sigma_xi, pm.Uniform("phi", 0, 40, dims="stick"), kernel="matern32")
            + lt.local_effect("nu", study, pm.Gamma("sigma_nu", 4, 4, dims="stick"), correlation=root @ root.T)
            + lt.subplot_effect("epsilon", study, 1.5 * sigma_xi)
            + 0.2
        )
        lt.observe(study, lt.trajectory(study, start, change) - 0.3)
    return model


def by_stick(study):
    """Terms that the utilities integrate out, with settings for each stick, and one that they leave in eta."""
    with pm.Model(coords=study.coords) as model:
        sigma_zeta = pm.LogNormal("sigma_zeta", 0.7, 0.5)
        alpha = pm.Normal("alpha", 0, sigma_zeta, dims=("stick", "initial_term"))
        start = (
            alpha @ lt.design_matrix("H", study.initial).T
            + pm.Normal("zeta", 0, sigma_zeta, dims=("stick", "site"))
            + lt.plot_effect("start_plot", study, pm.Gamma("sigma_plot", 4, 3), 20.0, part="start")
        )
        phi = pm.Uniform("phi", 0, 60, dims="stick")
        change = lt.plot_effect("xi", study, pm.LogNormal("sigma_xi", 0, 0.5), phi, method="tiled")
        change += lt.local_effect("nu", study, pm.Gamma("sigma_nu", 4, 4))
        lt.observe(study, lt.trajectory(study, start, change) + 0.3)
    return model


def bare(study):
    """No site effect and no spatial one."""
    with pm.Model(coords=study.coords) as model:
        alpha = pm.Normal("alpha", 0, 1, dims=("stick", "initial_term"))
        change = lt.local_effect("nu", study, pm.Gamma("sigma_nu", 3, 3)) + lt.subplot_effect("epsilon", study, 1.0)
        lt.observe(study, lt.trajectory(study, alpha @ lt.design_matrix("H", study.initial).T, change))
    return model


def two_visits(**options):
    return toy_study(plots=5, layout=HEXAGONS, **options)


def ragged():
    return toy_study(visits=(3, 1, 4, 2), layout=ISLANDS, missing=0.2, initial="height + wetness")


def reverting(study, **options):
    with pm.Model(coords=study.coords) as model:
        alpha = pm.Normal("alpha", 0, 1, dims=("stick", "initial_term"))
        start = alpha @ lt.design_matrix("H", study.initial).T + pm.Normal("zeta", 0, 1.5, dims=("stick", "site"))
        sigma, phi, rate = pm.Gamma("sigma_xi", 6, 3), pm.Uniform("phi", 0, 60), pm.LogNormal("rate_xi", -1.2, 0.7)
        change = lt.plot_effect("xi", study, sigma, phi, rate=rate, **options)
        change += lt.local_effect("nu", study, 1.0, rate=pm.LogNormal("rate_nu", -1, 0.7, dims="stick"))
        if study.has_subplots:
            change += lt.subplot_effect("epsilon", study, 2.0, rate=pm.LogNormal("rate_epsilon", -1, 0.7))
        lt.observe(study, lt.trajectory(study, start, change))
    return model


def grouped(study):
    """Terms of one visit, groups in every part, an indexed Gaussian, and Student-t and horseshoe priors."""
    design, side = study.design("visit", "0 + previous + first:temp"), study.index.site_plot[study.index.step_site] % 2
    with pm.Model(coords=study.coords) as model:
        alpha = pm.StudentT("alpha", nu=pm.Gamma("nu", 8, 1.5), sigma=0.7, dims=("stick", "initial_term"))
        local = pm.HalfCauchy("local", 1, shape=(2, len(design.columns)))
        theta = pm.Normal("raw", shape=(2, len(design.columns))) * local * pm.HalfNormal("global", 0.3)
        start = alpha @ lt.design_matrix("H", study.initial).T
        start += lt.group_effect("by_plot", study, "plot", pm.Gamma("sigma_plot", 4, 4), formula="1 + height")
        change = pm.Normal("u", 0.1, pm.Gamma("tau", 4, 12), shape=(2, 2))[side].T
        change += lt.group_effect("pace", study, "plot", 0.2, part="change")
        years = lt.survey_effect("survey", study, pm.Gamma("sigma_survey", 4, 4, dims="stick"))
        lt.observe(study, lt.trajectory(study, start, change) + theta @ lt.design_matrix("V", design).T + years)
    return model


def spells(study):
    """Reverting noise of each plot's own and no other effect, with coefficients at first visits and after them."""
    first, later = (study.design("visit", f"0 + {formula}") for formula in ("first", "previous"))
    with pm.Model(coords=study.coords) as model:
        eta = pm.Normal("first", 0, 1, shape=(2, 1)) @ lt.design_matrix("F", first).T
        eta += pm.Normal("later", 0.5, pm.Gamma("tau", 6, 4), shape=(2, 3)) @ lt.design_matrix("L", later).T
        sigma, rate = pm.Gamma("sigma_nu", 4, 3), pm.LogNormal("rate_nu", -2, 0.7, dims="stick")
        lt.observe(study, lt.trajectory(study, 0, lt.local_effect("nu", study, sigma, rate=rate)) + eta + 0.3)
    return model


def without_a_gradient(study):
    """PyTensor cannot differentiate this sd, so the trajectory has no force on it."""
    with pm.Model(coords=study.coords) as model:
        sigma = wrap_py([pt.dscalar], [pt.dscalar])(_exp)(pm.Normal("log_sigma", 0, 0.5))
        lt.observe(study, lt.trajectory(study, 0, lt.local_effect("nu", study, sigma)))
    return model


def _exp(x):
    return np.asarray(np.exp(x))


CASES = {
    "two visits": lambda: paper_like(two_visits()),
    "several visits, islands and gaps": lambda: paper_like(ragged()),
    "no subplots": lambda: paper_like(toy_study(plots=9, visits=(5, 2, 4))),
    "elaborate": lambda: elaborate(ragged()),
    "tiled": lambda: paper_like(toy_study(plots=14, visits=(3, 2, 4)), method="tiled"),
    "tiled, with subplots": lambda: paper_like(toy_study(plots=10, layout=[(0, 0), (0, 1)]), method="tiled"),
    "tiled, stick by stick": lambda: by_stick(toy_study(plots=11, visits=(4, 1, 3), missing=0.15)),
    "bare": lambda: bare(ragged()),
    "reverting": lambda: reverting(ragged()),
    "reverting and tiled": lambda: reverting(toy_study(plots=11, visits=(5, 1, 3)), method="tiled"),
    "groups and visits": lambda: grouped(ragged()),
    "spells": lambda: spells(toy_study(plots=9, visits=(4, 1, 3, 2), missing=0.15)),
    "no gradient": lambda: without_a_gradient(toy_study(plots=6, visits=(3,))),
}
FORCE_CASES = CASES | {
    "wide plots": lambda: paper_like(toy_study(plots=3, visits=(3, 2), layout=[divmod(n, 6) for n in range(18)])),
    "memory, with pooled cells": lambda: lt.load_model("memory")(toy_study(plots=4, visits=(3, 2), layout=HEXAGONS)),
    "irregular years": lambda: paper_like(toy_study(plots=9, visits=(2, 2, 1, 6))),
}
