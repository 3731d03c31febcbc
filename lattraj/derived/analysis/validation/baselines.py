"""The simple forecasters that a model should beat."""

import numpy as np
from scipy.linalg import expm, expm_frechet
from scipy.optimize import minimize

from lattraj.model.normal import Array
from lattraj.study import Study
from lattraj.study.index import Ints
from lattraj.study.timeline import cell_of

BASELINES = ("markov", "markov_continuous", "persistence")
MARKOV_CHAINS = BASELINES[:2]
_PRIOR = 0.1


def baselines(training: Study, previous: Ints, gap: Ints, elapsed: Ints) -> list[Array]:
    """The forecasts (case, state) of each of `BASELINES`, ``gap`` intervals and ``elapsed`` years after a state."""
    counts = consecutive_counts(training)

    def after(matrix: Array, times: Ints) -> Array:
        return powers(matrix, int(times.max(initial=0)))[times, previous]

    yearly = expm(markov_rates(training))
    return [after(markov_matrix(counts), gap), after(yearly, elapsed), after(persistence_matrix(counts), gap)]


def powers(matrix: Array, highest: int) -> Array:
    """(power, from, to), from 0."""
    return np.array([np.linalg.matrix_power(matrix, n) for n in range(highest + 1)])


def consecutive_counts(study: Study) -> Array:
    """(from, to): the sites seen at both ends of an interval, with their effective weights."""
    index = study.index
    size = len(study.states)
    start = study.cell_state[cell_of(index, index.interval_visit[index.step_interval] - 1, index.step_site)]
    end = study.cell_state[index.step_cell]
    both = (start >= 0) & (end >= 0)
    weights = study.sampling.effective_weights[index.step_site[both]]
    return np.bincount(start[both] * size + end[both], weights, size**2).reshape(size, size).astype(float)


def markov_matrix(counts: Array) -> Array:
    """The transition matrix (from, to) between consecutive visits, with one added to every count."""
    return (counts + 1) / (counts + 1).sum(axis=1, keepdims=True)


def persistence_matrix(counts: Array) -> Array:
    """One chance of staying for all states, (stays + 1) / (pairs + 2), with the rest spread evenly."""
    stay = (np.trace(counts) + 1) / (counts.sum() + 2)
    same = np.eye(len(counts))
    return stay * same + (1 - stay) * (1 - same) / (len(counts) - 1)


def markov_rates(study: Study, weights: Array | None = None) -> Array:
    """The yearly rates Q (from, to) of a continuous-time chain, in which t years have the transitions expm(t Q).

    They maximise the likelihood of each site's consecutive observations, whatever their gap. So that none is zero, each
    state also has a tenth of a departure, to all others alike, after one mean gap. The sites have the
    study's effective weights, unless others (site) are given.
    """
    size = len(study.states)
    off = ~np.eye(len(study.states), dtype=bool)
    cells = np.flatnonzero((study.cell_state >= 0) & (study.cell_previous >= 0))
    years = study.index.cell_year[cells] - study.past.cell_since[cells]
    gaps, gap = np.unique(years, return_inverse=True)
    counts = np.zeros((len(gaps), size, size))
    weights = study.sampling.effective_weights if weights is None else weights
    np.add.at(counts, (gap, study.cell_previous[cells], study.cell_state[cells]), weights[study.index.cell_site[cells]])
    extra = _PRIOR / (size - 1)
    exposure = _PRIOR * (years.mean() if len(years) else 1.0)

    def generator(logs: Array) -> Array:
        rates = np.zeros((size, size))
        rates[off] = np.exp(logs)
        return rates - np.diag(rates.sum(axis=1))

    def loss(logs: Array) -> tuple[float, Array]:
        rates = generator(logs)
        matrices = expm(gaps[:, None, None] * rates).clip(1e-300) if len(gaps) else counts
        log_likelihood = (counts * np.log(matrices)).sum()
        log_prior = (extra * logs - exposure * rates[off]).sum()

        in_generator = np.zeros((size, size))
        for t, in_matrix in zip(gaps, counts / matrices, strict=True):
            in_generator += t * expm_frechet(t * rates.T, in_matrix, compute_expm=False)
        in_rates = (in_generator - np.diag(in_generator)[:, None])[off]  # A rate also lowers its row's diagonal.
        in_logs = (in_rates - exposure) * rates[off] + extra
        return -(log_likelihood + log_prior), -in_logs

    years_at_risk = gaps @ counts.sum(axis=2) + exposure
    crude = (counts.sum(axis=0) + extra) / years_at_risk[:, None]
    found = minimize(loss, np.log(crude[off]), jac=True, bounds=[(-25, 5)] * off.sum(), method="L-BFGS-B")
    return generator(found.x)
