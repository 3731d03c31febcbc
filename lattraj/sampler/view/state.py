"""The step's view of a model: its data, the current value of every term, and eta."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy.stats import gamma

from lattraj.errors import InputError, UnsupportedModelError
from lattraj.kernels.batches import cut
from lattraj.kernels.compiling import Floats
from lattraj.model.sticks import signs
from lattraj.model.symbolic.queries import Point, evaluator, parents
from lattraj.sampler.effects.base import Effect, SiteEffect
from lattraj.sampler.effects.icar import SubplotEffect
from lattraj.sampler.effects.local import LocalEffect
from lattraj.sampler.effects.spatial import SpatialEffect
from lattraj.sampler.view.assignment import Assignment
from lattraj.sampler.view.coefficient_matrix import CoefficientMatrix, by_level, to_cells
from lattraj.sampler.view.coefficients import Coefficients
from lattraj.sampler.view.hyper import Hyper
from lattraj.sampler.view.observations import Observations, log_expit_sum
from lattraj.study.index import Ints

_EFFECTS: dict[str, type[Effect]] = {
    "site": SiteEffect,
    "local": LocalEffect,
    "icar": SubplotEffect,
    "spatial": SpatialEffect,
}
"""Of any other kind of term, the step draws the piece "coefficients", whose design is "matrix" and any "level"."""


class State:
    """Arrays are (stick, cell) unless they say otherwise.

    Moves keep ``eta`` equal to the sum of the terms, and replace an array where they would change it.
    """

    def __init__(self, assignment: Assignment) -> None:
        self.assignment = assignment
        model = assignment.model
        structure = assignment.structure
        self.study = structure.study
        self.index = structure.study.index
        self.n_sticks = len(self.study.states) - 1
        self.hyper = Hyper(assignment)
        linear = {addend: rv for addend, rv in assignment.gaussian.items() if addend.term.kind not in _EFFECTS}
        self.coefficients = Coefficients(self.hyper, linear, self.n_sticks, structure.point)
        self.names: dict[Effect, str] = {}
        """Each effect's value variable."""
        for addend, rv in assignment.gaussian.items():
            if addend.term.kind == "icar" and model.rvs_to_transforms[rv] is None:
                raise UnsupportedModelError(f"{addend.term.name} has lost its zero-sum transform")
            if effect := _EFFECTS.get(addend.term.kind):
                self.names[effect(addend, self.study, self.hyper.reserve)] = model.rvs_to_values[rv].name
        self.effects = list(self.names)
        self.site: SiteEffect | None = next(iter(self.find(SiteEffect)), None)
        self.hyper.terms = [self.coefficients, *self.effects]
        self.hyper.compile()

        offsets = [addend for addend in structure.addends if addend not in assignment.gaussian]
        designs = [addend.pieces.get(name, 0) for addend in self.coefficients.terms for name in ("matrix", "level")]
        self._design_varies = bool(parents(model, map(pt.as_tensor_variable, designs)))
        self._designs = evaluator(model, designs)
        self._offsets = evaluator(model, [a.expression for a in offsets])
        self._offset_maps = [to_cells(self.index, addend.term.part) for addend in offsets]
        self.has_offset = bool(offsets)
        self._observed = evaluator(model, [pt.as_tensor_variable(model.rvs_to_values[structure.likelihood])])
        self.eta, self.offset, self.omega = np.zeros((3, self.n_sticks, len(self.index.cell_site)))
        self.log_constant = 0.0
        """What `log_density` lacks of the model's, if the step has all the variables."""
        self._read: list[Any] = []
        self.read_data(structure.point)

    def find[Kind](self, kind: type[Kind]) -> list[Kind]:
        return [effect for effect in self.effects if isinstance(effect, kind)]

    def read_data(self, point: Point) -> None:
        """Take the observations and design matrices as the model holds them now."""
        self.set_states(self._observed(point)[0])
        self._read_design(point)

    def set_states(self, states: Ints) -> None:
        study = self.study
        seen = np.flatnonzero(self.study.cell_state >= 0)
        if states.shape != seen.shape or not np.isin(states, np.arange(self.n_sticks + 1)).all():
            raise InputError(
                f"observed_state must hold {len(seen)} states from 0 to {self.n_sticks}. "
                "For other plots or visits, build the model again from a new study."
            )
        sign = signs(states, np.arange(self.n_sticks)[:, None])
        forced = study.forced_sticks[study.cell_previous[seen]].T
        if (sign * forced < 0).any():
            raise InputError("observed_state holds a transition that the study declares impossible.")
        self.sign = np.zeros_like(self.eta)
        self.sign[:, seen] = sign * (forced == 0)
        self.observations = Observations(self.sign, self.index)
        index = self.index
        depth = (np.arange(1, self.n_sticks + 1)[:, None] * (self.sign != 0)).max(axis=0)
        first = index.visit_bounds[:-1]
        count = np.diff(index.visit_bounds)
        at_risk = np.maximum.reduceat(depth, index.cell_bounds[first])
        by_plot = index.site_bounds[:-1], index.cell_bounds[first], index.plot_size, first, count, np.ones_like(count)
        self.batches = cut(at_risk, len(depth), *by_plot)
        """Of the sticks that are at risk in each plot. Their rows are the sites."""
        for effect in self.effects:
            effect.set_at_risk(at_risk)

    def load(self, point: Point) -> None:
        self.hyper.load(point)
        if self._design_varies:
            self._read_design(point)
        if self.has_offset:
            self.offset[:] = sum(
                np.broadcast_to(value, (self.n_sticks, to_eta.shape[1])) @ to_eta.T
                for value, to_eta in zip(self._offsets(point), self._offset_maps, strict=True)
            )
        self.coefficients.load(point, self.hyper.parameters)
        for effect, name in self.names.items():
            effect.load(point, name, self.hyper.parameters)
        self.eta = self.sum_of(self.effects)

    def store(self, point: Point) -> dict[str, Any]:
        stored = dict(point) | {name: effect.stored(self.hyper.parameters) for effect, name in self.names.items()}
        self.hyper.store(stored)
        self.coefficients.store(stored, self.hyper.parameters)
        return stored

    def sum_of(self, effects: list[Effect]) -> Floats:
        """The offset, the coefficients' share of eta and that of these effects."""
        return sum(map(self.share, effects), self.offset + self.design.whole.times(self.coefficients.value))

    def share(self, effect: Effect, value: Floats | None = None) -> Floats:
        levels = effect.levels(value)
        return self.at_cells(levels) if effect.per_plot else levels

    def at_cells(self, by_visit: Floats) -> Floats:
        return np.repeat(by_visit, np.diff(self.index.cell_bounds), axis=1)

    def visit_sums(self, by_cell: Floats) -> Floats:
        return np.add.reduceat(by_cell, self.index.cell_bounds[:-1], axis=1)

    def log_likelihood(self, eta: Floats) -> float:
        return log_expit_sum(self.observations.sign * eta.take(self.observations.cell))

    def log_density(self) -> float:
        """Of the model's value variables, up to terms that are free of the step's variables."""
        parameters = self.hyper.parameters
        blocks = self.coefficients.blocks
        total = parameters[0] + sum(term.log_prior(parameters) for term in self.hyper.terms)
        total += sum(block.log_jacobian(parameters) for block in blocks)
        total += sum(effect.log_jacobian(parameters) for effect in self.effects)
        for block in (block for block in blocks if block.student):  # At weights of one, as `load` leaves them.
            shape, rate = block.weights_given(self.coefficients.value, parameters)
            total -= gamma.logpdf(1.0, shape, scale=1 / rate).sum()
        return total + self.log_likelihood(self.eta)

    def scaling(self) -> Floats:
        """The direction of the hyperparameters that comes closest to raising the log sd of every effect by one."""
        weight = np.zeros(self.hyper.filled)
        weight[self.coefficients.sd] = 1e-6  # They follow, where the effects leave them free.
        for effect in self.effects:
            weight[effect.sd] = 1.0
        return np.linalg.lstsq(self.hyper.slopes * weight[:, None], weight, rcond=1e-9)[0].round(3)

    def _read_design(self, point: Point) -> None:
        found = self._designs(point)
        index = self.index
        terms = []
        if self._read and all(map(np.array_equal, found, self._read)):
            return
        for n, (addend, matrix, level) in enumerate(zip(self.coefficients.terms, found[::2], found[1::2], strict=True)):
            rows = {"start": index.site_plot, "change": index.step_cell, "visit": index.cell_site}[addend.term.part]
            width = int((self.coefficients.term_of == n).sum())
            shape = len(rows), matrix.shape[1] if level.ndim else width
            if matrix.shape != shape or level.shape not in ((), rows.shape) or not np.isfinite(matrix).all():
                raise InputError(
                    f"A design matrix must keep its shape {shape} and be finite. "
                    "For other plots or terms, build the model again from a new study."
                )
            terms.append((addend.term.part, by_level(matrix, np.broadcast_to(level, rows.shape), width)))
        self.design = CoefficientMatrix(index, terms)
        self._read = [np.array(each) for each in found]
