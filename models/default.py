"""The model that lattraj fits unless told otherwise, written out as a start for your own.

It is the paper's model with priors stated relative to the latent scale. The data say little about the common scale of
all parameters, and vague fixed priors on many coefficients push it up; relative priors do not. The check of
prior sensitivity varies ``prior_width``; a model file may leave that argument out.
"""

import pymc as pm

import lattraj as lt


def build(study: lt.Study, prior_width: float = 1.0) -> pm.Model:
    with pm.Model(coords=study.coords) as model:
        sigma_zeta = pm.HalfNormal("sigma_zeta", 40 * prior_width)
        scale = lt.latent_scale(sigma_zeta) * prior_width

        # eta at the first visit, (stick, site)
        alpha = pm.Normal("alpha", 0, 1.5 * scale, dims=("stick", "initial_term"))
        zeta = pm.Normal("zeta", 0, sigma_zeta, dims=("stick", "site"))
        start = alpha @ lt.design_matrix("H", study.initial).T + zeta

        # Its change over each interval, (stick, step)
        beta = pm.Normal("beta", 0, scale / lt.column_sizes(study.drift), dims=("stick", "drift_term"))
        sigma_xi = pm.LogNormal("sigma_xi", pm.math.log(0.02 * scale), 1.25)
        phi = pm.Uniform("phi", 0, lt.range_limit(study))
        change = beta @ lt.design_matrix("X", study.drift).T + lt.plot_effect("xi", study, sigma_xi, phi)
        if study.has_subplots:
            sigma_epsilon = pm.LogNormal("sigma_epsilon", pm.math.log(0.02 * scale), 1.25)
            change += lt.subplot_effect("epsilon", study, sigma_epsilon)

        # Any group effects in the formulas, and any visit formula, (stick, cell)
        start += lt.formula_terms(study, "start", scale)
        change += lt.formula_terms(study, "change", scale)
        lt.observe(study, lt.trajectory(study, start, change) + lt.formula_terms(study, "visit", scale))
    return model
