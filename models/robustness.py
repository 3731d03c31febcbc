"""Robust plots respond less to the climate: every drift term but the intercept is multiplied by 1 - robustness.

Use it when some kinds of site should resist change. If plots.csv has a column ``robustness`` from 0 to 1, that is the
score. If not, the score is estimated as a logistic function of the plot's initial covariates, and NUTS samples its
weights beside the Pólya-Gamma step. An average plot then scores one half, and beta is the response at a score of 0.
"""

import numpy as np
import pymc as pm

import lattraj as lt


def build(study: lt.Study, prior_width: float = 1.0) -> pm.Model:
    traits = [name for name in study.initial.columns if name != "Intercept"]
    if study.drift.columns == ("Intercept",) or not (traits or "robustness" in study.plots):
        raise lt.InputError("This model needs a drift covariate, and a column robustness or an initial covariate.")
    with pm.Model(coords=study.coords | {"trait": traits}) as model:
        standard = lt.Standard(study, prior_width=prior_width)

        if "robustness" in study.plots:
            score = study.plots["robustness"].to_numpy(dtype=float)
            if not np.all((score >= 0) & (score <= 1)):
                raise lt.InputError("plots.csv, column robustness: every plot needs a score from 0 to 1.")
        else:
            by_site = study.initial.matrix[:, [study.initial.columns.index(name) for name in traits]]
            by_plot = np.add.reduceat(by_site, study.index.site_bounds[:-1]) / study.index.plot_size[:, None]
            weights = pm.Normal("robustness_weight", 0, 1, dims="trait")
            score = pm.Deterministic("robustness", pm.math.sigmoid(by_plot @ weights), dims="plot")
        X = lt.damped(lt.design_matrix("X", study.drift), study, 1 - score)
        change = standard.drift(X) + standard.plot_noise() + standard.subplot_noise()

        lt.observe(study, lt.trajectory(study, standard.start(), change) + standard.visit())
    return model
