"""States that compete: each plot has drift noise of its own that is correlated between the sticks.

Use it with three or more states, when plots that gain one state tend to gain or lose another. A correlation is between
conditional log odds, so it depends on the order of the states.
"""

import pymc as pm

import lattraj as lt


def build(study: lt.Study, prior_width: float = 1.0) -> pm.Model:
    sticks = study.states[:-1]
    if len(sticks) < 2:
        raise lt.InputError("Correlated sticks need three or more states.")
    with pm.Model(coords=study.coords | {"other_stick": sticks}) as model:
        standard = lt.Standard(study, prior_width=prior_width)

        sigma_nu = standard.noise("sigma_nu", dims="stick")
        root = pm.LKJCorr("correlation_root", n=len(sticks), eta=2, dims=("stick", "other_stick"))
        correlation = pm.Deterministic("correlation", root @ root.T, dims=("stick", "other_stick"))
        change = standard.change() + lt.local_effect("nu", study, sigma_nu, correlation=correlation)

        lt.observe(study, lt.trajectory(study, standard.start(), change) + standard.visit())
    return model
