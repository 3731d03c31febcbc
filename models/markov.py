"""A Markov chain: the next state depends on the last one and on the years since, and on nothing else.

It is the baseline that other models should beat. It leaves out the initial and drift formulas; a visit formula adds its
terms. A priori the odds of leaving a state grow in proportion to the gap, as they do where change is rare.
"""

from typing import Any

import numpy as np
import pymc as pm

import lattraj as lt


def build(study: lt.Study, prior_width: float = 1.0) -> pm.Model:
    def design(name: str, formula: str) -> Any:
        return lt.design_matrix(name, study.design("visit", f"0 + {formula}")).T

    # To stay in a state, its own stick breaks and the earlier ones hold, (stick, previous)
    shape = len(study.states) - 1, len(study.states)
    own_stick = np.eye(*shape)
    earlier_sticks = np.triu(np.ones(shape), 1)
    stay = own_stick - earlier_sticks

    dims = ("stick", "previous")
    wide = 3 * prior_width

    # Prior means at which all first states are equally likely, and at which a site stays with a chance of 0.7
    even = lt.StickBreaking.even_means(len(study.states), wide)
    staying = lt.StickBreaking.even_means(len(study.states), wide, 0.7)
    with pm.Model(coords=study.coords | {"previous": study.states, "visit_kind": ["first"]}) as model:
        eta = pm.Normal("first", even, wide, dims=("stick", "visit_kind")) @ design("F", "first")
        eta += pm.Normal("transition", staying, wide, dims=dims) @ design("P", "previous")
        eta += pm.Normal("gap", -stay, 0.5 * prior_width, dims=dims) @ design("G", "previous:log(gap)")
        lt.observe(study, eta + lt.formula_terms(study, "visit", prior_width))
    return model
