"""A short Hamiltonian trajectory through everything but zeta, which kernels/smooth.py takes out of the way.

The position is the hyperparameters and the coefficients in units of sigma_zeta (``few``), and the standard normals
behind the effects (``white``), whose Gaussian part is followed exactly (Shahbaba et al. 2014). Forces may be rough: the
path stays reversible and keeps volume, and the Metropolis test at its end uses the exact density.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve

from lattraj.sampler.effects import PlotEffect
from lattraj.sampler.kernels import cells, sites, smooth
from lattraj.sampler.kernels.random import Stream, normals, uniform
from lattraj.sampler.kernels.simd import Floats
from lattraj.sampler.moves.site_level import free_zeta
from lattraj.sampler.state import State
from lattraj.sampler.whitening import whitening

_STEPS = 24
_ACCEPTANCE = 0.7
_WATCH, _TRIAL = 15, 70
"""Warm-up first only watches the forces. By the end of the trial, the step size shows whether the move pays."""
_SHORTEST_STEP = 0.06
_LIGHT = 0.35
"""The hyperparameters have furthest to go, along ridges, so they get less mass than their curvature asks for."""
_NUDGE = 1e-6


class _Point(NamedTuple):
    log_density: float
    """Without the standard normal density of white."""
    few_force: Floats
    white_force: Floats
    parameters: Floats
    coefficients: Floats
    values: list[Floats]


class Hamiltonian:
    """It needs fresh thresholds, and leaves them stale. Where it does not pay, ``instead`` runs in its place."""

    def __init__(self, state: State, instead: Callable[[Stream], None]) -> None:
        assert state.site is not None
        self.state, self._site, self._instead = state, state.site, instead
        self.maps = [whitening(effect, state.n_sticks) for effect in state.effects if effect is not state.site]
        self._bounds = np.cumsum([0, *(each.size for each in self.maps)])
        slopes = state.hyper.sensitivity()
        self._coordinates = [c for c in range(state.hyper.size) if not any(slopes[m.held, c].any() for m in self.maps)]
        n = len(self._coordinates) + state.coefficients.value.size
        self.progress = state.hyper.tuned["hamiltonian_progress"] = np.array([0.0, 0.2])
        """The warm-up turns so far, and the step size."""
        self.curvature = state.hyper.tuned["hamiltonian_curvature"] = np.eye(n)
        """The running mean square of the force on few, which estimates the curvature and serves as the mass."""
        self._rest, self._slope = np.zeros((2, *state.eta.shape))
        self._sign: Floats | None = None

    def __call__(self, stream: Stream) -> None:
        hyper = self.state.hyper
        turns, step_size = self.progress
        if (turns >= _TRIAL and step_size < _SHORTEST_STEP) or (turns <= _WATCH and not hyper.tuning):
            self._instead(stream)
            return
        few, white = self._enter()
        first = self._evaluate(few, white, exact=True, entering=True)
        if turns < _WATCH:
            self._learn([first.few_force], None)
            self._instead(stream)
            return

        share = 0.01 + len(few) / (len(few) + 8 * turns)
        root = np.linalg.cholesky((1 - share) * self.curvature + np.diag(share * self.curvature.diagonal() + 1e-9))
        root[: len(self._coordinates)] *= _LIGHT
        inverse = cho_solve((root, True), np.eye(len(few)), check_finite=False)
        momentum, velocity = root @ normals(stream, len(few)), normals(stream, len(white))

        def energy(point: _Point) -> float:
            return 0.5 * (white @ white + velocity @ velocity + momentum @ inverse @ momentum) - point.log_density

        before, size = energy(first), step_size * (0.5 + uniform(stream))
        point, forces, acceptance = first, [], 0.0
        try:
            for n in range(_STEPS):
                kick = size if n else size / 2
                momentum += kick * point.few_force
                few = few + size * (inverse @ momentum)
                smooth.kick_and_turn(white, velocity, point.white_force, kick, size)
                point = self._evaluate(few, white, exact=n == _STEPS - 1)
                forces.append(point.few_force)
            momentum += size / 2 * point.few_force
            velocity += size / 2 * point.white_force
            gain = before - energy(point)
            acceptance = math.exp(min(gain, 0.0)) if gain < math.inf else 0.0
        except (ArithmeticError, ValueError):
            pass  # The path left the support, and so would the reverse path.
        if hyper.tuning:
            self._learn(forces if acceptance > 0.05 else [first.few_force], acceptance)
        if uniform(stream) < acceptance:
            self._leave(stream, few, point)

    def _learn(self, forces: list[Floats], acceptance: float | None) -> None:
        self.progress[0] += 1
        turns, stacked = self.progress[0], np.array(forces)
        rate = 0.5 if acceptance is None else min(0.3, 3 / (turns - _WATCH + 5))
        if np.isfinite(stacked).all():
            self.curvature += rate * (stacked.T @ stacked / len(stacked) - self.curvature)
        if acceptance is not None:
            self.progress[1] = min(
                self.progress[1] * math.exp((acceptance - _ACCEPTANCE) * (turns - _WATCH + 3) ** -0.5), 1.0
            )

    def _enter(self) -> tuple[Floats, Floats]:
        state, index, parameters = self.state, self.state.index, self.state.hyper.parameters
        if self._sign is not state.sign:
            self._sign = state.sign
            torn = np.logical_and(*(cells.site_sums(state.visits, 1.0 * (state.sign == side)) for side in (1, -1)))
            self._side = np.ascontiguousarray(state.sign * ~torn[:, index.cell_site])
            stick, site = self._torn_at = np.nonzero(torn)
            plot = index.site_plot[site]
            shape = index.site_first_cell[site], index.plot_size[plot], np.diff(index.visit_bounds)[plot]
            self._torn = np.column_stack([stick, site, *shape])
        few = np.append(state.hyper.position[self._coordinates], state.coefficients.value / self._unit(parameters))
        return few, np.concatenate([np.zeros(0), *(each.enter(parameters) for each in self.maps)])

    def _leave(self, stream: Stream, few: Floats, point: _Point) -> None:
        state, site = self.state, self._site
        state.hyper.position, state.hyper.parameters = self._position(few), point.parameters
        state.coefficients.value = point.coefficients
        for each, value in zip(self.maps, point.values, strict=True):
            each.effect.replace(value)
        centre, spread = smooth.frames(self._torn, state.sign, self._rest)
        site.value[self._torn_at] = centre + spread * self._place
        state.eta[:] = self._rest
        site.add_to(state.eta, site.value)
        lower, upper = sites.site_room(state.visits, self._side, state.threshold, state.eta, 1.0)
        lower[self._torn_at] = upper[self._torn_at] = 0.0
        free_zeta(state, stream, (lower, upper))

    def _position(self, few: Floats) -> Floats:
        position = self.state.hyper.position.copy()
        position[self._coordinates] = few[: len(self._coordinates)]
        return position

    def _unit(self, parameters: Floats) -> float:
        sd = parameters[self._site.sd]
        return float(sd.sum()) / len(sd)

    def _log_prior(self, parameters: Floats, scaled: Floats) -> float:
        unit = self._unit(parameters)
        return parameters[0] + self.state.coefficients.log_prior(parameters, unit * scaled) + scaled.size * np.log(unit)

    def _evaluate(self, few: Floats, white: Floats, *, exact: bool, entering: bool = False) -> _Point:
        """Both ends of a path are exact, and the points between need not be; the reverse path has the same forces."""
        state, hyper, coefficients, site = self.state, self.state.hyper, self.state.coefficients, self._site
        position = self._position(few)
        parameters = hyper.evaluate(position)
        if not math.isfinite(parameters.sum()) or any(hyper.changes(each.held, parameters) for each in self.maps):
            raise FloatingPointError
        scaled, unit = few[len(self._coordinates) :].reshape(coefficients.value.shape), self._unit(parameters)
        theta, log_prior = unit * scaled, self._log_prior(parameters, scaled)

        values = [
            each.value(white[a:b], parameters, exact)
            for each, a, b in zip(self.maps, self._bounds, self._bounds[1:], strict=False)
        ]
        self._rest[:] = 0.0 if state.offset is None else state.offset
        coefficients.add_to(self._rest, theta)
        for each, value in zip(self.maps, values, strict=True):
            each.effect.add_to(self._rest, value)
        if entering:
            centre, spread = smooth.frames(self._torn, state.sign, self._rest)
            self._place = (site.value[self._torn_at] - centre) / spread
        sd, by_log_sd = parameters[site.sd], np.empty(state.n_sticks)
        outputs = self._rest, sd, self._slope, by_log_sd
        fit = smooth.steady_sites(state.visits, self._side, state.threshold, *outputs)
        fit += smooth.torn_sites(self._torn, self._place, state.sign, *outputs)

        # From here the slope at a cell is that in an increment which enters there and stays.
        by_visit = smooth.sum_later(state.visits, self._slope)
        by_theta = coefficients.pull(self._slope, by_visit)
        by_parameter, pulls = np.zeros(len(parameters)), [np.zeros(0)]
        by_parameter[site.sd] = by_log_sd / sd + np.vdot(by_theta, scaled) / len(sd)
        for each, value in zip(self.maps, values, strict=True):
            effect, slope = each.effect, self._slope
            if isinstance(effect, PlotEffect):
                slope = by_visit.take(
                    state.index.visit_bounds[:-1] if effect.at_start else state.index.interval_visit, axis=1
                )
            by_parameter[effect.sd] += np.vecdot(slope, value) / parameters[effect.sd]
            pulls.append(each.pull(slope, parameters, by_parameter))

        force = np.empty(len(few))
        force[len(self._coordinates) :] = unit * (by_theta.ravel() + coefficients.prior_slope(parameters, theta))
        for n, coordinate in enumerate(self._coordinates):
            moved = position.copy()
            moved[coordinate] += _NUDGE
            nudged = hyper.evaluate(moved)
            force[n] = (self._log_prior(nudged, scaled) - log_prior + by_parameter @ (nudged - parameters)) / _NUDGE
        return _Point(log_prior + fit, force, np.concatenate(pulls), parameters, theta, values)
