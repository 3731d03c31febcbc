"""The posterior in the coordinates of a Hamiltonian trajectory, and its forces.

``z`` holds the standard normals behind every effect. ``position`` holds the hyperparameters, followed
by the coefficients, which are partly centred (Papaspiliopoulos, Roberts and Sköld 2007):

    coefficient = (1 - c) mean + sd^(1 - c) · (unit · reference)^c · position

A coefficient of which the data say little (c = 0) follows its prior's mean and sd. One that they pin (c = 1) follows
only the unit, which is sigma_zeta where that is large, since the data then pin nothing but ratios.
"""

import math
from typing import NamedTuple

import numpy as np

from lattraj.kernels.compiling import Floats, Singles
from lattraj.sampler.kernels import forces
from lattraj.sampler.moves.centring import Centring
from lattraj.sampler.moves.likelihoods import Logistic, WithoutZeta
from lattraj.sampler.view.state import State


class Force(NamedTuple):
    position: Floats
    z: list[Singles]
    """Of the likelihood alone, as is the next."""
    coefficients: Floats
    """On (coefficient - mean) / sd."""
    along: Floats
    """The directions of the `Centring`."""


class Coordinates:
    """``moved`` lists the hyperparameters in the position. ``centring`` is c, and both it and the log of the reference
    are (stick, column)."""

    def __init__(self, state: State) -> None:
        self.state = state
        held = np.any([np.zeros(state.hyper.size), *(state.hyper.slopes[e.held].any(axis=0) for e in state.effects)], 0)
        self.moved, self.moves_all = np.flatnonzero(~held), not held.any()
        self.centring, self.log_reference = np.zeros((2, *state.coefficients.value.shape))
        self.shift = Centring(state, self.moved)
        self._levels = np.zeros((state.n_sticks, len(state.index.visit_plot)), dtype=np.float32)

    def enter(self, rng: np.random.Generator, likelihood: Logistic) -> tuple[Floats, list[Singles], float]:
        """The current state's position, z and log density, without the standard normal density of z."""
        state, parameters, self.likelihood = self.state, self.state.hyper.parameters, likelihood
        self._rest = np.zeros(likelihood.shape, dtype=np.float32)
        self._offset = state.offset.astype(np.float32) if state.has_offset else None
        shift, scale = self.affine(parameters)
        position = np.append(state.hyper.position[self.moved], (state.coefficients.value - shift) / scale)
        z = [np.array(effect.normals(parameters, rng), np.float32, order="C") for effect in likelihood.effects]
        return position, z, self._log_density(likelihood.enter(rng), scale)

    def move_to(self, position: Floats, z: list[Singles]) -> tuple[Floats, float]:
        """Set the hyperparameters, coefficients and effects. Returns the likelihood's rest, and the log density."""
        state, (hyper_position, standard) = self.state, self._parts(position)
        state.hyper.move_to(hyper_position)
        shift, scale = self.affine(state.hyper.parameters)
        state.coefficients.value = shift + scale * standard
        for effect, own in zip(self.likelihood.effects, z, strict=True):
            effect.set_normals(own.astype(float), state.hyper.parameters)
        rest = state.sum_of(self.likelihood.effects)
        return rest, self._log_density(rest, scale)

    def force(self, position: Floats, z: list[Singles]) -> Force:
        """Raises FloatingPointError outside the prior's support."""
        state, hyper, coefficients = self.state, self.state.hyper, self.state.coefficients
        hyper_position, standard = self._parts(position)
        parameters, effects = hyper.evaluate(hyper_position), list(zip(self.likelihood.effects, z, strict=True))
        if not math.isfinite(parameters.sum()) or any(hyper.changes(effect.held, parameters) for effect, _ in effects):
            raise FloatingPointError
        shift, scale = self.affine(parameters)
        value, by_visit, by_cell = shift + scale * standard, state.design.split[0], self.likelihood.by_cell
        levels, rest, strips = self._levels, self._rest, self.likelihood.strips

        levels.fill(0.0)
        by_visit.add_product(value, levels)
        for effect, own in effects:
            if effect.per_plot:
                effect.forward(own, parameters, levels)
        forces.spread_visits(strips, levels, rest)
        by_cell.add_product(value, rest)
        for effect, own in effects:
            if not effect.per_plot:
                effect.forward(own, parameters, rest)
        if self._offset is not None:
            rest += self._offset

        by_parameter, by_data = np.zeros(len(parameters)), np.zeros(value.shape)
        by_parameter[0] = 1.0
        slope = self.likelihood.slopes(rest, parameters, by_parameter)
        forces.visit_sums(strips, slope, levels)
        by_z = [
            effect.backward(levels if effect.per_plot else slope, own, parameters, by_parameter)
            for effect, own in effects
        ]
        by_visit.add_pull(levels, by_data)
        by_cell.add_pull(slope, by_data)

        by_value, sd = by_data + coefficients.prior_slope(parameters, value, by_parameter), parameters[coefficients.sd]
        by_standard = by_value * scale
        by_log_scale = by_standard * standard + 1
        by_parameter[coefficients.mean] += (1 - self.centring) * by_value
        by_parameter[coefficients.sd] += (1 - self.centring) * by_log_scale / sd
        if state.site and isinstance(self.likelihood, WithoutZeta):
            by_parameter[state.site.sd] += np.vdot(self.centring, by_log_scale) / parameters[state.site.sd].sum()
        along, by_shift = self.shift.forces(self.likelihood.effects, z, by_z)
        by_position = np.concatenate([hyper.pull_back(by_parameter)[self.moved] + by_shift, by_standard.ravel()])
        return Force(by_position, by_z, by_data * sd, along)

    def log_unit(self, parameters: Floats, likelihood: Logistic) -> float:
        site = self.state.site
        return math.log(parameters[site.sd].sum()) if site and isinstance(likelihood, WithoutZeta) else 0.0

    def affine(self, parameters: Floats) -> tuple[Floats, Floats]:
        """The shift and scale that make the coefficients of their position."""
        coefficients, c = self.state.coefficients, self.centring
        log_sd, log_unit = np.log(parameters[coefficients.sd]), self.log_unit(parameters, self.likelihood)
        return (1 - c) * parameters[coefficients.mean], np.exp(log_sd + c * (self.log_reference + log_unit - log_sd))

    def _parts(self, position: Floats) -> tuple[Floats, Floats]:
        hyper_position = self.state.hyper.position.copy()
        hyper_position[self.moved] = position[: len(self.moved)]
        return hyper_position, position[len(self.moved) :].reshape(self.centring.shape)

    def _log_density(self, rest: Floats, scale: Floats) -> float:
        parameters = self.state.hyper.parameters
        prior = parameters[0] + self.state.coefficients.log_prior(parameters) + np.log(scale).sum()
        return prior + self.likelihood.log_density(rest)
