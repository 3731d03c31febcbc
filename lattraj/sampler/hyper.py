"""The hyperparameters: one compiled function of the model's own priors, and Metropolis moves on its input."""

import math
import threading
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any, Protocol

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from scipy.linalg import rq

from lattraj.model.graphs import Point, parents
from lattraj.sampler.division import Division
from lattraj.sampler.kernels.random import Stream, normals, uniform
from lattraj.sampler.kernels.simd import Floats
from lattraj.study.index import Ints

_COMPILING = threading.Lock()
"""PyTensor's flags are global, and the threads of a Dask worker each compile their own copy of the step."""


class Gaussian(Protocol):
    """A term whose prior is set by the part ``slot`` of the parameter vector."""

    slot: slice

    def log_prior(self, parameters: Floats) -> float: ...


class Walk:
    """Proposals in the span of some directions, a few at a time.

    Warm-up learns their shape by robust adaptive Metropolis (Vihola 2012). After it, steps go along each learnt axis in
    turn and keep their heading until one is rejected (Gustafson 1998), which diffuses faster than a random walk.
    The axis j moves the directions up to j.
    """

    _ACCEPTANCE = 0.42

    def __init__(self, directions: Floats, size: float = 0.1) -> None:
        self.directions = directions
        """(hyperparameter, direction)"""
        self.root = size * np.eye(directions.shape[1])
        self.count = 0

    def insert_latent_direction(self) -> None:
        """Add a second direction that changes no hyperparameter, for the move to give a meaning to."""
        self.directions, self.root = np.insert(self.directions, 1, 0.0, axis=1), _with_second_axis(self.root)

    def restore(self, saved: Floats) -> None:
        """From the count followed by the root. A fit saved by an earlier release lacks the latent direction."""
        root, n = np.array(saved[1:]), len(self.root)
        if root.size < n * n and not self.directions[:, 1].any():
            root = _with_second_axis(root.reshape(n - 1, n - 1))
        self.count, self.root = int(saved[0]), root.reshape(n, n)

    def random_axis(self, stream: Stream) -> Floats:
        axis = normals(stream, len(self.root))
        return axis / math.sqrt(axis @ axis)

    def leap(self, stream: Stream) -> "Walk":
        """A walk to use once, with steps some times longer and a random heading."""
        walk = Walk(self.directions)
        walk.root = self.root * 6 * normals(stream, 1)
        return walk

    def adapt(self, axis: Floats, acceptance: float) -> None:
        self.count += 1
        rate = min(1.0, 3 * len(self.root) * self.count**-0.6)
        stretch = math.sqrt(1 + rate * (acceptance - self._ACCEPTANCE)) - 1
        self.root = self.root + stretch * np.outer(self.root @ axis, axis)
        if len(axis) > 1:
            self.root = rq(self.root, mode="r")


def _with_second_axis(root: Floats) -> Floats:
    wider = np.insert(np.insert(root, 1, 0.0, axis=0), 1, 0.0, axis=1)
    wider[1, 1] = root[0, 0]
    return wider


class Hyper:
    """The unconstrained hyperparameters ``position``, and the vector ``parameters`` that the model makes of them.

    parameters[0] is their log prior, or minus infinity if a scale is not positive.
    Terms reserve the rest with `reserve`, before `compile`.
    """

    def __init__(self, division: Division) -> None:
        self._division = division
        self._expressions: list[Variable] = []
        self._positive: list[Variable] = []
        self.filled = 1
        self.terms: list[Gaussian] = []
        self.walks: dict[str, Walk] = {}
        self.tuned: dict[str, Floats] = {}
        """What else warm-up learns. Moves change these arrays in place."""
        self.tuning = False
        self.tried = self.accepted = 0

    def reserve(self, expression: Variable, size: int, *, positive: bool = False) -> slice:
        """Have an expression of the random variables computed, flat and broadcast to this size."""
        self._expressions.append(pt.broadcast_to(pt.as_tensor_variable(expression).ravel(), (size,)).astype("float64"))
        if positive:
            self._positive.append(self._expressions[-1])
        self.filled += size
        return slice(self.filled - size, self.filled)

    def compile(self) -> None:
        division, model = self._division, self._division.model
        hyper, point = set(division.hyper), division.structure.point
        drawn = set(division.gaussian.values())
        priors = [rv for rv in model.free_RVs if rv not in drawn and hyper & ({rv} | parents(model, rv.owner.inputs))]
        log_prior = model.logp(vars=priors) if priors else pt.constant(0.0, dtype="float64")
        if self._positive:
            log_prior = pt.switch(
                pt.concatenate(model.replace_rvs_by_values(self._positive)).min() > 0, log_prior, -np.inf
            )
        output = pt.concatenate([log_prior[None], *model.replace_rvs_by_values(self._expressions)])

        used = set(ancestors([output]))
        own = [model.rvs_to_values[rv] for rv in division.hyper]
        given = [value for value in model.value_vars if value in used and value not in own]
        flat, replacements, first = pt.vector("flat", dtype="float64"), {}, 0
        self._places: list[tuple[str, slice, tuple[int, ...]]] = []
        for value in own + given:
            shape = point[value.name].shape
            place = slice(first, first := first + math.prod(shape))
            piece = flat[place].reshape(shape) if shape else flat[place.start]
            replacements[value] = value.type.filter_variable(pt.specify_shape(piece, shape).astype(value.dtype))
            self._places.append((value.name, place, shape))
        self._n_own, self.size = len(own), sum(point[value.name].size for value in own)
        self._flat = np.zeros(first)
        output = graph_replace(output, replacements, strict=False) if replacements else output
        self._graph = flat, output
        self._function: Any = None
        self.load(point)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_function": None}

    def load(self, point: Point) -> None:
        for name, place, _ in self._places:
            self._flat[place] = np.ravel(point[name])
        self.position = self._flat[: self.size].copy()
        self.parameters = self.evaluate(self.position)

    def store(self, point: dict[str, Any]) -> None:
        for name, place, shape in self._places[: self._n_own]:
            point[name] = self.position[place].reshape(shape).copy()

    def evaluate(self, position: Floats) -> Floats:
        self._flat[: self.size] = position
        if self._function is None:
            # With fast math, freshly compiled code rounds differently from the same code loaded from PyTensor's cache,
            # so one seed would give other draws in a spawned worker or a resumed fit.
            with _COMPILING, pytensor.config.change_flags(numba__fastmath=False):
                flat, output = self._graph
                self._function = pm.compile([flat], output, on_unused_input="ignore", trust_input=True)
                self._function(self._flat)
        return self._function(self._flat).copy()

    def sensitivity(self) -> Floats:
        """d parameters / d position (parameter, hyperparameter), relative to their size, near the position."""
        base = self.position + 0.1 * np.cos(np.arange(self.size))
        centre, columns = self.evaluate(base), []
        for nudge in 1e-5 * np.eye(self.size):
            change = (self.evaluate(base + nudge) - self.evaluate(base - nudge)) / 2e-5
            columns.append(change / np.where(centre == 0, 1.0, np.abs(centre)))
        return np.nan_to_num(np.array(columns).reshape(self.size, len(centre)).T)

    def walk(self, name: str, coordinates: Sequence[int] | Ints, size: float = 0.1) -> Walk:
        self.walks[name] = Walk(np.eye(self.size)[:, list(coordinates)], size)
        return self.walks[name]

    def prior_gain(self, proposed: Floats, without: Collection[Gaussian | None] = ()) -> float:
        """The change in log prior from new parameters, with all terms held fixed, apart from those left out."""
        gain = proposed[0] - self.parameters[0]
        for term in self.terms:
            if term not in without and self.changes(term.slot, proposed):
                gain += term.log_prior(proposed) - term.log_prior(self.parameters)
        return gain

    def changes(self, slot: slice, proposed: Floats) -> bool:
        return proposed[slot].tobytes() != self.parameters[slot].tobytes()

    def gain(self, walk: Walk, log_ratio: Callable[[Floats, Floats], float], step: Floats) -> float:
        """The log ratio of a step, given as a multiple of each of the walk's directions. NaN if it leaves the prior."""
        proposed = self.evaluate(self.position + walk.directions @ step)
        return log_ratio(proposed, step) if np.isfinite(proposed).all() else math.nan

    def move(self, walk: Walk, step: Floats) -> None:
        self.position = self.position + walk.directions @ step
        self.parameters = self.evaluate(self.position)

    def accepts(self, stream: Stream, acceptance: float) -> bool:
        """Decide on a proposal, and count it towards the step's acceptance rate."""
        accepted = bool(uniform(stream) < acceptance)
        self.tried += 1
        self.accepted += accepted
        return accepted

    def metropolis(
        self, stream: Stream, walk: Walk, log_ratio: Callable[[Floats, Floats], float], axes: list[int] | None = None
    ) -> Iterator[None]:
        """One step for each axis of the walk, or for those listed; yields whenever one is accepted.

        ``log_ratio`` takes the proposed parameters and the step as a multiple of each direction. NaN rejects.
        """
        for j in axes or range(len(walk.root)):
            axis = walk.random_axis(stream) if self.tuning else None
            step = (walk.root[:, j] if axis is None else walk.root @ axis) * (0.6 + 0.8 * uniform(stream))
            position = self.position + walk.directions @ step
            proposed = self.evaluate(position)
            ratio = log_ratio(proposed, step) if math.isfinite(proposed.sum()) else -math.inf
            acceptance = math.exp(min(ratio, 0.0)) if ratio < math.inf else 0.0
            if axis is not None:
                walk.adapt(axis, acceptance)
            if self.accepts(stream, acceptance):
                self.position, self.parameters = position, proposed
                yield
            else:
                walk.root[:, j] *= -1
