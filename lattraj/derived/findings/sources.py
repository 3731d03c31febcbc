"""How much of the observed change is owed to the drift, to shared noise and to local noise."""

from itertools import permutations

import numpy as np
from scipy.special import log_expit

from lattraj.derived.findings.cover import Panel
from lattraj.derived.forecasting.effects import Effects
from lattraj.model.continuation.interface import Array, Continuation
from lattraj.model.sticks import force, signs

SOURCES = ("drift", "shared noise", "local noise", "the visit alone")
_MOST_CHANGES = 2000


def source_shares(effects: Effects) -> Array:
    """(draw, source): shares that add up to one. NaN if no site changed.

    At each observed change of state, the fitted probability of the new state is found with any set of the first three
    sources held still since the observation before. A source's share is its Shapley value in the sum of those
    probabilities: what it adds, averaged over the orders of adding them. The visit alone has what is left with all
    three held still: chance, memory, and the visit's own covariates.
    """
    study, panel = effects.study, Panel(effects.study)
    changed = panel.later[panel.state[panel.later] != panel.state[panel.later - 1]]
    if not len(changed):
        return np.full((effects.n_draws, len(SOURCES)), np.nan)
    changed = np.random.default_rng(0).permutation(changed)[:_MOST_CHANGES]
    before, after = panel.cells[changed - 1], panel.cells[changed]
    eta = effects.eta[..., after]
    moves = np.zeros((3, *eta.shape), eta.dtype)
    for term in effects.terms:
        if (source := _source(term)) is not None:
            then, now = np.split(term.fitted(slice(None), np.concatenate([before, after])), 2, axis=-1)
            moves[SOURCES.index(source)] += now - then * (term.term.part == "change")

    sign = signs(study.cell_state[after], np.arange(effects.n_sticks)[:, None]).astype(eta.dtype)
    forced = study.forced_sticks[study.cell_previous[after]].T
    value = {}
    for moving in np.ndindex(2, 2, 2):
        rest = force(eta - sum(move for move, on in zip(moves, moving, strict=True) if not on), forced)
        value[moving] = np.exp((log_expit(sign * rest) * (sign != 0)).sum(axis=1)).sum(axis=1, dtype=float)
    shares = np.zeros((len(SOURCES), effects.n_draws))
    shares[-1] = value[0, 0, 0]
    for order in (orders := list(permutations(range(3)))):
        on = [0, 0, 0]
        for number in order:
            without, on[number] = value[tuple(on)], 1
            shares[number] += (value[tuple(on)] - without) / len(orders)
    return (shares / value[1, 1, 1]).T


def _source(continuation: Continuation) -> str | None:
    term = continuation.term
    if term.part == "start" or (term.part == "visit" and term.group != "year" and continuation.unit is None):
        return None
    if term.kind == "spatial" or term.group == "year":
        return "shared noise"
    return "drift" if continuation.unit is None else "local noise"
