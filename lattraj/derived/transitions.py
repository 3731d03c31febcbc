"""Posterior predictive transition matrices, from each plot's first visit to its last."""

import warnings

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from lattraj.derived.checks.replicates import Replicator
from lattraj.errors import InputError
from lattraj.fitting.result import Fit, require_eta
from lattraj.model.sticks import draw_states, state_probabilities
from lattraj.model.terms import Term


def transitions(fit: Fit, *, expected: bool = False, prob: float = 0.95, seed: int = 0) -> xr.Dataset:
    """The fitted transition matrix beside the observed one.

    For each latent draw, a first state y0 and a last state y1 are drawn for every site, and

        M[a, b] = #{y0 = a and y1 = b} / #{y0 = a}.

    Where the model has memory, y0 is the observed state, and each visit remembers the states drawn at those before.
    Fitted and observed values count the same sites: those seen at both the first and the last visit of a plot that
    was visited more than once.

    Parameters
    ----------
    fit
        Any fit with latent draws.
    expected
        Let the probabilities stand in for the drawn states: M[a, b] = sum(p0[a] p1[b]) / sum(p0[a]).
    prob, seed
        The mass of the equal-tailed intervals, and the seed of the states.

    Returns
    -------
    xarray.Dataset
        ``mean``, ``lower``, ``upper``, ``observed`` and ``count``, all (from, to), and ``draws`` (sample, from,
        to). A state in which no such site starts has a row of NaN, and the attribute ``note`` names it.

    Examples
    --------
    >>> lt.transitions(fit)["mean"].dims
    ('from', 'to')
    """
    if not 0 < prob < 1:
        raise InputError(f"prob is the mass of the credible interval and must lie between 0 and 1, not {prob}.")
    require_eta(fit, "Transitions")
    states, cell_state, index = list(fit.study.states), fit.study.cell_state, fit.study.index
    first, last = index.site_first_cell, index.site_last_cell
    counted = (first != last) & (cell_state[first] >= 0) & (cell_state[last] >= 0)
    first, last = first[counted], last[counted]
    count = _cross_table(cell_state[first], cell_state[last], len(states))

    rng = np.random.default_rng(seed)
    eta = fit.latent["eta"].transpose("sample", "cell", "stick")
    tables = np.empty((len(eta), *count.shape))
    if fit.study.impossible or any(_remembers(fit, term) for term in fit.terms):
        tables = _with_memory(fit, counted, expected, rng)
    else:
        for sample, values in enumerate(eta.values):
            if expected:
                tables[sample] = state_probabilities(values[first]).T @ state_probabilities(values[last])
            else:
                tables[sample] = _cross_table(
                    draw_states(values[first], rng), draw_states(values[last], rng), len(states)
                )
    empty = count.sum(axis=1) == 0
    tables[:, empty] = 0

    with np.errstate(invalid="ignore"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Mean of empty slice|All-NaN slice")
        draws = tables / tables.sum(axis=-1, keepdims=True)
        observed = count / count.sum(axis=-1, keepdims=True)
        mean = np.nanmean(draws, axis=0)
        lower, upper = np.nanquantile(draws, [(1 - prob) / 2, (1 + prob) / 2], axis=0)
    matrices = {"mean": mean, "lower": lower, "upper": upper, "observed": observed, "count": count}
    return xr.Dataset(
        {name: (("from", "to"), matrix) for name, matrix in matrices.items()}
        | {"draws": (("sample", "from", "to"), draws)},
        coords={"from": states, "to": states, **eta["sample"].coords},
        attrs={"prob": prob, "expected": int(expected), "note": _note(np.array(states)[empty].tolist(), counted.any())},
    )


def _remembers(fit: Fit, term: Term) -> bool:
    return term.part == "visit" and term.formula is not None and fit.study.design("visit", term.formula).uses_states


def _with_memory(fit: Fit, counted: NDArray[np.bool_], expected: bool, rng: np.random.Generator) -> NDArray[np.float64]:
    """(sample, from, to), from paths that keep the fitted effects."""
    replicator, states = Replicator(fit), np.arange(len(fit.study.states))[:, None]
    tables = np.zeros((replicator.effects.n_draws, len(states), len(states)))
    for step in replicator.steps(np.arange(len(tables)), (), rng, given=1):
        ends = counted & (fit.study.index.site_visits == step.time + 1)
        last = step.probability[..., ends] if expected else step.state[:, None, ends] == states
        tables[step.paths] += (replicator.observed[0, ends] == states).astype(float) @ last.mT
    return tables


def _cross_table(start: NDArray[np.int64], end: NDArray[np.int64], n_states: int) -> NDArray[np.int64]:
    return np.bincount(start * n_states + end, minlength=n_states**2).reshape(n_states, n_states)


def _note(unused: list[str], any_counted: bool) -> str:
    if not any_counted:
        return "No site was seen at both the first and the last visit of a revisited plot, so there are no transitions."
    if not unused:
        return ""
    rows = "its row is" if len(unused) == 1 else "their rows are"
    return f"No revisited site starts in {' or '.join(unused)}, so {rows} undefined (NaN)."
