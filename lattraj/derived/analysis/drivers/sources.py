"""How much of the observed change is owed to the drift, to shared noise and to local noise."""

from itertools import permutations

import numpy as np

from lattraj.derived.analysis.cover import Panel
from lattraj.derived.engine.fitted_model import FittedModel
from lattraj.model.normal import Array

SOURCES = ("drift", "shared noise", "local noise", "the visit alone")
_MOST_CHANGES = 2000


def source_shares(model: FittedModel, site_weight: Array) -> Array:
    """(draw, source): shares that add up to one. NaN if no site changed.

    At each observed change of state, the fitted probability of the new state is found with any set of the first three
    sources held still since the observation before. A source's share is its Shapley value in the weighted sum of those
    probabilities: what it adds, averaged over the orders of adding them. The visit alone has what is left with all
    three held still: chance and memory. The drift takes in a visit's covariates, which are held at their means.
    """
    study = model.study
    panel = Panel(model.study)
    state = np.atleast_2d(model.states_at(slice(1), panel.cells))[0]  # Of true states, one draw serves.
    changed = panel.later[state[panel.later] != state[panel.later - 1]]
    if not len(changed):
        return np.full((model.n_draws, len(SOURCES)), np.nan)
    changed = np.random.default_rng(0).permutation(changed)[:_MOST_CHANGES]
    before = panel.cells[changed - 1]
    after = panel.cells[changed]
    previous = state[changed - 1]
    eta = model.eta_at(slice(None), after, previous)
    moves = np.zeros((3, *eta.shape), eta.dtype)
    for term in model.terms:
        if term.source is not None:
            move = term.owed_to_source(slice(None), after, previous)
            if term.spec.part == "change":
                move = move - term.fitted(slice(None), before)
            moves[SOURCES.index(term.source)] += move

    value = {}
    cases = np.arange(len(after))
    for moving in np.ndindex(2, 2, 2):
        rest = eta - sum(move for move, on in zip(moves, moving, strict=True) if not on)
        probability = model.link.probabilities(rest, previous, study.allowed)
        value[moving] = probability[:, state[changed], cases] @ site_weight[study.index.cell_site[after]]
    shares = np.zeros((len(SOURCES), model.n_draws))
    shares[-1] = value[0, 0, 0]
    for order in (orders := list(permutations(range(3)))):
        on = [0, 0, 0]
        for number in order:
            without = value[tuple(on)]
            on[number] = 1
            shares[number] += (value[tuple(on)] - without) / len(orders)
    return (shares / value[1, 1, 1]).T
