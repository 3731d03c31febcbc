"""The terms of a fit, read into the forms in which they are carried to other years and places."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lattraj.errors import UnsupportedModelError
from lattraj.fitting import Fit
from lattraj.model.components import spans
from lattraj.model.continuation.kriging import SpatialField
from lattraj.model.continuation.plot_correlation import Geometry, PlotCorrelation
from lattraj.model.continuation.subplot_noise import SubplotNoise
from lattraj.model.terms import Kind, Part, Term
from lattraj.study import Design
from lattraj.study.index import Ints

Floats = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class Linear:
    """A design with its coefficients (draw, stick, column), and the damping (draw, plot) of all but the intercept."""

    design: Design
    coefficients: Floats
    damping: Floats | None = None

    def apply(self, rows: NDArray[Any], plot: Ints, draws: Ints | slice = slice(None)) -> Floats:
        """The term (draw, stick, row) for design rows (row, column) that belong to the given plots."""
        coefficients = self.coefficients[draws].astype(rows.dtype)
        if self.damping is None:
            return coefficients @ rows.T
        responds = np.array([column != "Intercept" for column in self.design.columns])
        damped = (coefficients * responds) @ rows.T * self.damping[draws][:, None, plot]
        return (coefficients * ~responds) @ rows.T + damped


@dataclass(frozen=True, eq=False)
class Walk:
    """Independent yearly noise whose sums over the fitted intervals are ``values`` (draw, stick, interval or step)."""

    values: NDArray[np.floating]
    spread: Floats
    """For one year: the sd (draw, stick) of an ICAR effect, or the covariance (draw, stick, stick) of a local one."""


class Effects:
    """The draws of a fit's terms. Raises UnsupportedModelError for a term that cannot be carried.

    At the fitted sites the start is known through eta, whatever its terms; ``new_places`` needs each of them.
    """

    def __init__(self, fit: Fit, *, new_places: bool = False, draws: int | None = None) -> None:
        require_portable(fit.terms, fit.limitation, new_places=new_places)
        self.study, self.geometry = fit.study, Geometry(fit.study.coordinates, fit.study.geographic)
        self._fit = fit
        total = fit.latent.sizes["sample"]
        self.n_draws = min(total, draws or total)
        self._kept = slice(None) if self.n_draws == total else np.arange(self.n_draws) * total // self.n_draws
        self.n_sticks = len(fit.study.states) - 1

    @cached_property
    def eta(self) -> NDArray[np.floating]:
        """(draw, stick, cell)"""
        return self._array("eta", "stick", "cell")

    @cached_property
    def own_start(self) -> NDArray[np.floating]:
        """The sum (draw, stick, site) of the independent and ICAR effects on the start."""
        terms = self._terms("site", "start") + self._terms("icar", "start")
        return reduce(np.add, (self._array(term.name, "stick", "site") for term in terms))

    @cached_property
    def subplot_noise(self) -> SubplotNoise:
        return SubplotNoise(self.study.index)

    def linear(self, part: Part) -> list[Linear]:
        return [
            Linear(
                self.study.design("start" if part == "start" else "change", str(term.formula)),
                self._array(term.name, "stick", f"{term.name}_column").astype(float),
                self._array(f"{term.name}_damping", "plot").astype(float) if term.damped else None,
            )
            for term in self._terms("linear", part)
        ]

    def spatial(self, part: Part) -> list[SpatialField]:
        return [
            SpatialField(
                PlotCorrelation(self.geometry, term.kernel or "exponential"),
                *spans(self.study.index, part),
                self._array(term.name, "stick", "plot" if part == "start" else "interval"),
                self._by_stick(f"{term.name}_sd"),
                self._by_stick(f"{term.name}_range"),
            )
            for term in self._terms("spatial", part)
        ]

    def icar_walks(self) -> list[Walk]:
        terms = self._terms("icar", "change")
        return [Walk(self._array(term.name, "stick", "step"), self._by_stick(f"{term.name}_sd")) for term in terms]

    def local_walks(self) -> list[Walk]:
        return [
            Walk(
                self._array(term.name, "stick", "interval"),
                self._array(f"{term.name}_cov", "stick", "other_stick").astype(float),
            )
            for term in self._terms("local", "change")
        ]

    def variance(self, kind: Kind, part: Part) -> Floats:
        """The sum of sd² (draw, stick) over the terms of one kind and part."""
        variances = (self._by_stick(f"{term.name}_sd") ** 2 for term in self._terms(kind, part))
        return sum(variances, np.zeros((self.n_draws, self.n_sticks)))

    def local_covariance(self) -> Floats:
        """The covariance (draw, stick, stick) of one year's local drift."""
        return sum((walk.spread for walk in self.local_walks()), np.zeros((self.n_draws, *[self.n_sticks] * 2)))

    def _terms(self, kind: Kind, part: Part) -> list[Term]:
        return [term for term in self._fit.terms if (term.kind, term.part) == (kind, part)]

    def _array(self, name: str, *dims: str) -> NDArray[Any]:
        return self._fit.latent[name].transpose("sample", *dims).to_numpy()[self._kept]

    def _by_stick(self, name: str) -> Floats:
        return self._array(name, "stick").astype(float)


def require_portable(terms: Iterable[Term], limitation: str | None, *, new_places: bool = False) -> None:
    """Refuse a model with a term that cannot be carried to other years, or to new places."""
    if limitation:
        raise UnsupportedModelError(f"Forecasts cannot be derived from this model: {limitation.rstrip('.')}.")
    for term in terms:
        if reason := _obstacle(term, new_places):
            where = "to new places" if new_places else "to other years"
            raise UnsupportedModelError(f"The term {term.name!r} cannot be carried {where}: {reason}")


def _obstacle(term: Term, new_places: bool) -> str | None:
    if term.part == "start" and not new_places:
        return None
    if term.kind == "other" or term.part == "eta":
        return (
            "the fit knows its value only at the visits. Write it with design_matrix(), plot_effect(), "
            "subplot_effect() or local_effect() and fit again."
        )
    if term.kind == "linear" and term.formula is None:
        return "its matrix comes from no formula. Use design_matrix(name, study.design(part, formula)) and fit again."
    if term.damped and new_places:
        return "its damping is known only for the fitted plots. Predict at those, or fit a model without damping."
    return None
