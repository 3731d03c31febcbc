"""Clustered initial cover: a spatial field between plots and an ICAR field within them, at the first visit.

Use it when the report finds that state shares vary more between plots, or that neighbours agree more, than the model
predicts. Real cover nearly always does. sigma_zeta is then only the noise that neighbours do not share.
"""

import pymc as pm

import lattraj as lt


def build(study: lt.Study, prior_width: float = 1.0) -> pm.Model:
    with pm.Model(coords=study.coords) as model:
        standard = lt.Standard(study, prior_width=prior_width)

        sigma_plot = standard.noise("sigma_start_plot", median=0.7)
        phi_start = pm.Uniform("phi_start", 0, lt.range_limit(study))
        start = standard.start() + lt.plot_effect("start_plot", study, sigma_plot, phi_start, part="start")
        if study.has_subplots:
            sigma_subplot = standard.noise("sigma_start_subplot", median=0.7)
            start += lt.subplot_effect("start_subplot", study, sigma_subplot, part="start")

        lt.observe(study, lt.trajectory(study, start, standard.change()) + standard.visit())
    return model
