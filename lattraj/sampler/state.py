"""The step's view of a model: its data, the current value of every term, and eta."""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from lattraj.errors import InputError, UnsupportedModelError
from lattraj.model.components import spans
from lattraj.model.graphs import Point, evaluator, parents
from lattraj.model.structure import Addend
from lattraj.sampler.coefficients import Coefficients
from lattraj.sampler.division import Division
from lattraj.sampler.effects import Effect, LocalEffect, SiteEffect, SpatialEffect, SubplotEffect
from lattraj.sampler.fields import ExactField
from lattraj.sampler.hyper import Hyper
from lattraj.sampler.kernels import cells
from lattraj.sampler.kernels.simd import Floats
from lattraj.sampler.tiled_field import TiledField
from lattraj.study.index import Ints


class State:
    """Arrays are (stick, cell) unless they say otherwise. Moves keep ``eta`` equal to the sum of the terms."""

    def __init__(self, division: Division) -> None:
        self.division = division
        model, structure = division.model, division.structure
        self.index, self.n_sticks = structure.study.index, len(structure.study.states) - 1
        self.visits = cells.visit_table(self.index)
        self.hyper = Hyper(division)
        linear = {addend: rv for addend, rv in division.gaussian.items() if addend.term.kind == "linear"}
        self.coefficients = Coefficients(self.hyper, linear, self.index, self.n_sticks, structure.point)
        self.effects = [self._effect(addend) for addend in division.gaussian if addend not in linear]
        self.site: SiteEffect | None = self.find(SiteEffect, at_start=True)
        self._terms: list[Coefficients | Effect] = [self.coefficients, *self.effects]
        self.hyper.terms = [*self._terms]
        self.hyper.compile()

        self._offsets = [addend for addend in structure.addends if addend not in division.gaussian]
        matrices = [addend.pieces["matrix"] for addend in linear]
        self._design_varies = bool(parents(model, matrices))
        self._matrices = evaluator(model, matrices)
        self._offset_values = evaluator(model, [addend.expression for addend in self._offsets])
        self._observed = evaluator(model, [pt.as_tensor_variable(model.rvs_to_values[structure.likelihood])])
        self._seen = np.flatnonzero(structure.study.cell_state >= 0)
        self.eta = np.zeros((self.n_sticks, len(self.index.cell_site)))
        self.offset: Floats | None = None
        self.read_data(structure.point)

    def find(self, kind: type, *, at_start: bool) -> Any:
        return next((e for e in self.effects if isinstance(e, kind) and e.at_start == at_start), None)

    def read_data(self, point: Point) -> None:
        """Take the observations and design matrices as the model holds them now."""
        self.set_states(self._observed(point)[0])
        self._read_design(point)

    def set_states(self, states: Ints) -> None:
        if states.shape != self._seen.shape or not np.isin(states, np.arange(self.n_sticks + 1)).all():
            raise InputError(
                f"observed_state must hold {len(self._seen)} states from 0 to {self.n_sticks}. "
                "For other plots or visits, build the model again from a new study."
            )
        stick = np.arange(self.n_sticks)[:, None]
        self.sign = np.zeros_like(self.eta)
        self.sign[:, self._seen] = (states == stick) * 1.0 - (states > stick)
        self.at_risk = np.flatnonzero(self.sign)
        self.omega, self.threshold = np.zeros_like(self.eta), np.zeros_like(self.eta)

    def load(self, point: Point) -> None:
        self.hyper.load(point)
        if self._design_varies:
            self._read_design(point)
        if self._offsets:
            self.offset = self._sum_offsets(point)
        self.coefficients.load(point, self.hyper.parameters)
        for effect in self.effects:
            effect.load(point, self.hyper.parameters)
        self.compose()

    def store(self, point: Point) -> dict[str, Any]:
        stored = dict(point)
        self.hyper.store(stored)
        for term in self._terms:
            term.store(stored, self.hyper.parameters)
        return stored

    def compose(self) -> None:
        self.eta[:] = 0.0 if self.offset is None else self.offset
        self.coefficients.add_to(self.eta)
        for effect in self.effects:
            effect.add_to(self.eta, effect.value)

    def site_sd(self, parameters: Floats) -> Floats:
        return parameters[self.site.sd] if self.site else np.zeros(self.n_sticks)

    def margins(self, eta: Floats, limit: float = np.inf) -> Floats:
        return cells.margins(self.sign.ravel(), eta.ravel(), self.at_risk, limit)

    def log_likelihood(self) -> float:
        return cells.log_likelihood(self.margins(self.eta), 1.0)

    def log_density(self) -> float:
        """Of the model's value variables, up to terms that are free of the step's variables."""
        parameters = self.hyper.parameters
        priors = sum(term.log_prior(parameters) + term.log_jacobian(parameters) for term in self._terms)
        return parameters[0] + priors + self.log_likelihood()

    def _read_design(self, point: Point) -> None:
        matrices = self._matrices(point)
        for n, matrix in enumerate(matrices):
            columns = self.coefficients.term_of == n
            rows = self.index.site_plot if self.coefficients.at_start[columns][0] else self.index.step_cell
            if matrix.shape != (len(rows), columns.sum()) or not np.isfinite(matrix).all():
                raise InputError(
                    f"A design matrix must keep its shape ({len(rows)}, {columns.sum()}) and be finite. "
                    "For other plots or terms, build the model again from a new study."
                )
        self.coefficients.set_design(matrices)

    def _sum_offsets(self, point: Point) -> Floats:
        offset, increments = np.zeros_like(self.eta), np.zeros_like(self.eta)
        for addend, value in zip(self._offsets, self._offset_values(point), strict=True):
            if addend.term.part == "eta":
                offset += value
            else:
                increments[:, self.index.site_first_cell if addend.term.part == "start" else self.index.step_cell] += (
                    value
                )
        cells.add_running_sums(self.visits, increments, offset)
        return offset

    def _effect(self, addend: Addend) -> Effect:
        model, study, term = self.division.model, self.division.structure.study, addend.term
        common = self.hyper, addend, model.rvs_to_values[addend.rv], self.index, self.n_sticks
        if term.kind == "site":
            return SiteEffect(*common)
        if term.kind == "local":
            return LocalEffect(*common)
        if term.kind == "icar":
            if model.rvs_to_transforms[addend.rv] is None:
                raise UnsupportedModelError(f"{term.name} has lost its zero-sum transform")
            return SubplotEffect(*common, model.rvs_to_transforms[addend.rv])
        assert term.kernel is not None
        rows, tiled = spans(self.index, term.part), addend.expression.owner.op.facts["tiled"]
        if tiled:
            return SpatialEffect(*common, TiledField(*rows, tiled.tiling, term.kernel, self.n_sticks))
        return SpatialEffect(*common, ExactField(*rows, study.distances(), term.kernel, self.n_sticks))
