"""Means and intervals over the paths."""

import warnings

import numpy as np
from scipy import stats

from lattraj.model.normal import Array

SUMMARIES = ["mean", "lower", "upper"]
_NOTED_ERROR = 0.1


def summarised(values: Array, prob: float = 0.95) -> Array:
    """(summary, ...) of values (path, ...), without the paths on which they are undefined."""
    tails = [(1 - prob) / 2, (1 + prob) / 2]
    missing = np.isnan(values)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        quantile = np.nanquantile if (missing.any(axis=0) != missing.all(axis=0)).any() else np.quantile
        return np.stack([np.nanmean(values, axis=0), *quantile(values, tails, axis=0)])


def summarised_shares(shares: Array, sizes: Array, prob: float) -> Array:
    """The same for shares of wholes whose ``sizes`` (path, ...) vary. The mean is the mean part over the mean whole."""
    summaries = summarised(shares, prob)
    sizes = np.expand_dims(sizes, tuple(range(sizes.ndim, shares.ndim)))
    with np.errstate(invalid="ignore"):
        summaries[0] = (shares * sizes).sum(axis=0) / sizes.sum(axis=0)
    return summaries


def monte_carlo_note(values: Array, prob: float, mend: str = "Ask for more --draws.") -> list[str]:
    """A warning if, for the typical figure of values (path, ...), the error of its interval's ends is a tenth of it.

    The error of an end is half the range of the order statistics about it, and at least that of a Gaussian's.
    """
    values = values.reshape(len(values), -1)
    values = values[:, np.isfinite(values).all(axis=0)]
    tail = (1 - prob) / 2
    rank_error = np.sqrt(tail * (1 - tail) / len(values))
    ends = np.array([tail, 1 - tail])
    width = np.diff(np.quantile(values, ends, axis=0), axis=0)[0] if values.size else np.zeros(0)
    if not (width > 0).any():
        return []
    below, above = (np.quantile(values, (ends + side * rank_error).clip(0, 1), axis=0) for side in (-1, 1))
    found = np.median((above - below).mean(axis=0)[width > 0] / 2 / width[width > 0])
    gaussian = rank_error / stats.norm.pdf(stats.norm.isf(tail)) / (2 * stats.norm.isf(tail))
    if (error := max(found, gaussian)) < _NOTED_ERROR:
        return []
    return [
        f"With {len(values):,} draws, the Monte Carlo error of an interval's ends is {error:.0%} of its width. {mend}"
    ]


def row_shares(flows: Array) -> Array:
    """Each row as shares of its sum; NaN where that is zero."""
    with np.errstate(invalid="ignore"):
        return flows / flows.sum(axis=-1, keepdims=True)
