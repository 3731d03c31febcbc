"""Drift noise with a variance and range for each stick, a Matérn kernel, and a term of each plot's own.

Use it when some states change far more readily than others, and for studies without subplots: there the plot's own
term is the only local noise, and without it the spatial range shrinks to play that role.
"""

import pymc as pm

import lattraj as lt


def build(study: lt.Study, prior_width: float = 1.0) -> pm.Model:
    with pm.Model(coords=study.coords) as model:
        standard = lt.Standard(study, prior_width=prior_width)

        sigma_xi = standard.noise("sigma_xi", dims="stick")
        phi = pm.Uniform("phi", 0, lt.range_limit(study), dims="stick")
        sigma_nu = standard.noise("sigma_nu", dims="stick")
        change = (
            standard.drift()
            + lt.plot_effect("xi", study, sigma_xi, phi, kernel="matern32")
            + lt.local_effect("nu", study, sigma_nu)
        )
        if study.has_subplots:
            sigma_epsilon = standard.noise("sigma_epsilon", dims="stick")
            change += lt.subplot_effect("epsilon", study, sigma_epsilon)

        lt.observe(study, lt.trajectory(study, standard.start(), change) + standard.visit())
    return model
