"""A rate of drift that changes with the calendar year: a cubic spline, shrunk towards the constant rate.

Use it with three or more visits, or staggered ones, when change has sped up or slowed down. Forecasts keep the rate of
the last fitted year. Any other basis of ``year`` can take the spline's place in the formula.
"""

import pymc as pm

import lattraj as lt


def build(study: lt.Study, prior_width: float = 1.0) -> pm.Model:
    basis = study.design("change", "0 + bs(year, df=4)")
    with pm.Model(coords=study.coords | {"basis": basis.columns}) as model:
        standard = lt.Standard(study, prior_width=prior_width)

        wiggle = pm.LogNormal("wiggle", -1.5, 1)
        gamma = pm.Normal("gamma", 0, wiggle * standard.unit / lt.column_sizes(basis), dims=("stick", "basis"))
        change = standard.change() + gamma @ lt.design_matrix("B", basis).T

        lt.observe(study, lt.trajectory(study, standard.start(), change) + standard.visit())
    return model
