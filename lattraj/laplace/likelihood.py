"""The log likelihood of the observed states as a function of x."""

from typing import Any

import numpy as np
import pymc as pm

from lattraj.laplace.gaussians import Gaussians
from lattraj.laplace.precision import Information
from lattraj.laplace.predictor import read_predictor
from lattraj.model.graph.structure import Structure
from lattraj.model.normal import Array

_BATCH = 200_000


class Likelihood:
    """Each observed state is an independent draw from the link, given the state before it.

    Cells with the same previous state and the same eta are merged into one row, whose outcomes are multinomial counts.
    """

    concave = True

    def __init__(self, model: pm.Model, structure: Structure, gaussians: Gaussians) -> None:
        study = structure.study
        self._link = structure.link
        self._allowed = study.allowed
        self._states = study.states
        seen = np.flatnonzero(study.cell_state >= 0)
        plots = study.index.site_plot[study.index.cell_site[seen]]
        merge_key = study.cell_previous[seen]
        if structure.offsets is not None:
            merge_key = np.unique(np.vstack([merge_key, structure.offsets[:, seen]]), axis=1, return_inverse=True)[1]
        self.predictor = read_predictor(model, gaussians, seen, merge_key, plots)
        if structure.offsets is not None:
            self.predictor.offset[:] += structure.offsets[:, self.predictor.cell].T.ravel()
        self._previous = study.cell_previous[self.predictor.cell].astype(np.int8)
        self._counts = np.zeros((len(study.states), len(self._previous)), np.float32)
        weights = 1 if structure.weights is None else structure.weights[study.index.cell_site[seen]]
        np.add.at(self._counts, (study.cell_state[seen], self.predictor.row), weights)
        self.work = len(self.predictor.offset)
        """About how many values one evaluation handles."""

    def starts(self, sd: Array) -> list[Array]:
        """Where else a search for the mode should begin."""
        return []

    def errors(self, x: Array) -> Array:
        """The chances of the labels, by which two modes are told apart."""
        return np.ones(1)

    def arranged(self, entries: Array) -> Array:
        """(..., component, row) from the predictor's (entry, ...)."""
        return np.ascontiguousarray(entries.reshape(len(self._previous), -1, *entries.shape[1:]).T)

    def score(self, x: Array, noise: Array | None = None) -> tuple[float, Array]:
        """The log likelihood and its gradient, or their means over `arranged` noise in eta."""
        eta = self._eta(x)
        value, gradient = self._score(eta) if noise is None else self._mean_score(eta, noise)
        return float(value), self._gradient_in_x(gradient, len(x))

    def information(self, x: Array) -> Information:
        weights = self._link.curvature(self._eta(x), self._previous, self._allowed)
        weights = weights * self._counts.sum(axis=0)[:, None, None]
        return Information.of(self.predictor, weights)

    def rarest(self, x: Array, most: int) -> dict[str, Array]:
        """By name, the gradients of the expected counts of the transitions that are expected least often."""
        eta = self._eta(x)
        states = np.arange(len(self._states))[:, None]
        expected = self._link.probabilities(eta, self._previous, self._allowed) * self._at_risk(eta)[..., None, :]
        leaves = self._previous[..., None, :] == states
        totals = (leaves @ expected.mT).reshape(-1, len(states), len(states)).sum(axis=0)
        has_choice = self._allowed[:-1].sum(axis=1, keepdims=True) > 1
        is_checked = (totals >= 1e-6) & (states != states.T) & has_choice
        gradients = {}
        for position in np.argsort(np.where(is_checked, totals, np.inf), axis=None)[: min(most, is_checked.sum())]:
            origin, target = divmod(int(position), len(states))
            counts = expected * leaves[..., [origin], :] * (states == target)
            gradient = self._link.score(eta, self._previous, self._allowed, counts)[1]
            gradients[f"{self._states[origin]} → {self._states[target]}"] = self._gradient_in_x(gradient, len(x))
        return gradients

    def _eta(self, x: Array) -> Array:
        return self.arranged(self.predictor.offset + self.predictor.eta(x))

    def _gradient_in_x(self, gradient: Array, size: int) -> Array:
        """A gradient in x, from one in eta."""
        return self.predictor.adjoint(np.moveaxis(gradient, -1, 0).ravel(), size)

    def _mean_score(self, eta: Array, noise: Array) -> tuple[float, Array]:
        value = 0.0
        gradient = np.zeros_like(eta)
        single = eta.astype(np.float32)
        for some in np.array_split(noise, min(len(noise), 1 + noise.size // _BATCH)):
            values, gradients = self._score(single + some)
            value += values.sum() / len(noise)
            gradient += gradients.sum(axis=0) / len(noise)
        return value, gradient

    def _at_risk(self, eta: Array) -> Array:
        return self._counts.sum(axis=0)

    def _score(self, eta: Array) -> tuple[Any, Array]:
        return self._link.score(eta, self._previous, self._allowed, self._counts)
