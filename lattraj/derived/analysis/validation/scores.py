"""Scores of probability forecasts. Where cases have ``weights``, each counts for its own."""

from typing import Any

import numpy as np
import pandas as pd

from lattraj.model.normal import Array
from lattraj.study.index import Ints

_BINS = np.array([0, 0.01, 0.02, 0.05, 0.1, 0.2, 0.3, 0.5, 0.7, 1])


def log_probabilities(probability: Array, observed: Ints) -> Array:
    """The log of the probability (case, state) given to each observed state, no lower than that of the least float."""
    return np.log(np.maximum(probability[np.arange(len(observed)), observed], np.finfo(float).tiny))


def brier_score(probability: Array, observed: Ints, weights: Array | None = None) -> float:
    """The mean over cases of the squared error summed over states: 0 is perfect, 2 is the worst."""
    errors = np.square(probability - np.eye(probability.shape[1])[observed]).sum(axis=1)
    return float(np.average(errors, weights=weights))


def calibration_table(probability: Array, previous: Ints, observed: Ints, weights: Array | None = None) -> pd.DataFrame:
    """Cases binned by their forecast chance of change, with the mean forecast and the share that did change."""
    chance = np.clip(1 - probability[np.arange(len(previous)), previous], 0, 1)
    position = np.digitize(chance, _BINS[1:-1])
    table = group_means(pd.DataFrame({"predicted": chance, "observed": observed != previous}), position, weights)
    table.insert(0, "count", pd.Series(position).value_counts())
    if weights is not None:
        table["hectares"] = pd.Series(weights).groupby(position).sum()
    table.insert(0, "bin", [f"{_BINS[n]:g} to {_BINS[n + 1]:g}" for n in table.index])
    return table.reset_index(drop=True)


def group_means(table: pd.DataFrame, keys: Any, weights: Array | None) -> pd.DataFrame:
    """The mean of each column over the cases that share their ``keys``."""
    weight = pd.Series(1.0 if weights is None else weights, table.index)
    return table.mul(weight, axis=0).groupby(keys).sum().div(weight.groupby(keys).sum().clip(1e-300), axis=0)


def calibration_error(table: pd.DataFrame) -> float:
    return float(
        np.average((table["predicted"] - table["observed"]).abs(), weights=table.get("hectares", table["count"]))
    )


def figure_of_merit(probability: Array, previous: Ints, observed: Ints, weights: Array | None = None) -> float:
    """Hits / (hits + misses + wrong hits + false alarms), or NaN if no change is seen or forecast.

    Each previous state loses as many sites as the forecast expects. The sites most likely to change go first, each to
    its most probable other state. Ties share the allocation, which gives the mean over ways of breaking them.
    """
    cases = np.arange(len(previous))
    weights = np.ones(len(cases)) if weights is None else weights
    others = probability.round(12)
    others[cases, previous] = 0
    chance = others.sum(axis=1).round(12)
    picked = np.zeros(len(cases))
    for state in np.unique(previous):
        among = previous == state
        rank = np.unique(-chance[among], return_inverse=True)[1]
        tied = np.bincount(rank, weights[among]).clip(1e-300)
        ahead = tied.cumsum() - tied
        expected_loss = chance[among] @ weights[among]
        picked[among] = np.clip((expected_loss - ahead) / tied, 0, 1)[rank]

    others[cases, previous] = -1
    best = others == others.max(axis=1, keepdims=True)
    hits = (picked * weights) @ (best[cases, observed] / best.sum(axis=1))
    total = np.where(observed != previous, 1, picked) @ weights
    return float(hits / total) if total else float("nan")


def clustered_error(values: Array, plot: Ints, year: Ints | None = None, weights: Array | None = None) -> float:
    """The standard error of a mean over cases that are alike within a plot, and in the same or near years.

    The variance is that by plot plus that by year less that by both (Cameron, Gelbach and Miller 2011), and no less
    than either. Near years count with Bartlett's weights, since a shock lasts. A single year adds nothing.
    """
    weights = np.ones(len(values)) if weights is None else weights
    residuals = weights * (values - np.average(values, weights=weights))

    def variance(group: Ints, *, lags: bool = False) -> float:
        sums = np.bincount(np.unique(group, return_inverse=True)[1], residuals)
        if len(sums) < 2:
            return float("nan")
        width = round(len(sums) ** (1 / 3)) if lags else 1
        near = sum(2 * (1 - lag / width) * (sums[lag:] @ sums[:-lag]) for lag in range(1, width))
        return float(len(sums) / (len(sums) - 1) * (sums @ sums + max(near, 0)))

    plot = np.unique(plot, return_inverse=True)[1]
    total = variance(plot)
    if year is not None and len(np.unique(year)) > 1:
        by_year = variance(year, lags=True)
        total = float(np.nanmax([total, by_year, total + by_year - variance(plot * (year.max() + 1) + year)]))
    return float(total**0.5 / weights.sum())


LEAST_IN_BAND = 0.85
"""The share of the observed cover that 95% bands must hold to be trusted."""


def in_band(cover: pd.DataFrame, until: int | None = None) -> float:
    """The share of a backtest's observed cover, up to any given year, that its bands held."""
    cover = cover[cover["year"] <= (until or np.inf)]
    return float(cover["observed"].between(cover["lower"] - 1e-9, cover["upper"] + 1e-9).mean())


def interval_score(cover: pd.DataFrame) -> float:
    """The mean width of a backtest's 95% bands, plus 40 times any miss (Gneiting and Raftery 2007). Lower is better."""
    missed = (cover["lower"] - cover["observed"]).clip(lower=0) + (cover["observed"] - cover["upper"]).clip(lower=0)
    return float((cover["upper"] - cover["lower"] + 40 * missed).mean())
