"""Disturbances as impulses: each event in events.csv moves eta at once, by ``impulse`` times its size, and for good.

Use it when fire, logging or floods are on record. Otherwise their effects are put down to noise and to the climate.
Forecasts assume no further events.
"""

import pymc as pm

import lattraj as lt


def build(study: lt.Study, prior_width: float = 1.0) -> pm.Model:
    recorded = [] if study.events is None else study.events.columns.drop(["plot", "year"])
    kinds = [f"`{name}`" for name in recorded if name not in study.drift.variables]
    if not kinds:
        raise lt.InputError("This model needs an events.csv with a variable that the drift formula does not use.")
    events = study.design("change", " + ".join(["0", *kinds]))
    with pm.Model(coords=study.coords | {"event": events.columns}) as model:
        standard = lt.Standard(study, prior_width=prior_width)

        impulse = pm.Normal("impulse", 0, 2 * standard.unit / lt.column_sizes(events), dims=("stick", "event"))
        change = standard.change() + impulse @ lt.design_matrix("E", events).T

        lt.observe(study, lt.trajectory(study, standard.start(), change) + standard.visit())
    return model
