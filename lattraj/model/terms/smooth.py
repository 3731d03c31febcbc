"""The curves of a chain's numeric covariates, beyond their straight lines."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from lattraj.model.normal import Array
from lattraj.model.terms.risk import RiskTerm

_WAVES = np.arange(1, 6)
"""Of each cosine: how many half periods it has over the covariate's range."""
_WAVE_SD = (_WAVES / 2.0).clip(1) ** -1.0
"""Relative to that of one hump."""
_QUANTILES = np.linspace(0, 1, 9)


class _Curve(NamedTuple):
    """Cosines of a covariate's rank, less their straight lines in the covariate. Past its range they are constant.

    Ranks put the detail where the data are, however skewed the covariate.
    """

    quantiles: Array
    lines: Array
    """(2, wave): the intercepts and the slopes."""

    @classmethod
    def of(cls, values: Array) -> "_Curve":
        quantiles = np.quantile(np.unique(values), _QUANTILES)
        lines = np.polynomial.polynomial.polyfit(values, _cosines(values, quantiles), deg=1)
        return cls(quantiles, lines)

    def at(self, values: Array) -> Array:
        """(row, wave)"""
        held = values.clip(self.quantiles[0], self.quantiles[-1])
        intercepts, slopes = self.lines
        return _WAVE_SD * (_cosines(held, self.quantiles) - intercepts - np.outer(held, slopes))


def _cosines(values: Array, quantiles: Array) -> Array:
    """cos(k π rank) for each wave k, which is the kth Chebyshev polynomial of the first."""
    rank = np.interp(values, quantiles, _QUANTILES)
    return np.polynomial.chebyshev.chebvander(np.cos(np.pi * rank), _WAVES[-1])[:, _WAVES]


class SmoothTerm(RiskTerm, kind="smooth"):
    """Each column of the formula gives a few, whose coefficients are independent a priori."""

    @property
    def columns(self) -> list[str]:
        return [f"{column}[{wave}]" for column in self.design.columns for wave in _WAVES]

    def expand(self, matrix: Array) -> Array:
        return np.hstack([curve.at(column) for curve, column in zip(self._curves, matrix.T, strict=True)])

    @cached_property
    def _curves(self) -> list[_Curve]:
        is_first = self.study.cell_previous < 0
        acts = is_first if self.spec.is_of_first_state else ~is_first
        return [_Curve.of(column) for column in self.design.matrix[acts].T]
