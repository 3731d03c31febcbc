"""The coefficients of all Gaussian linear terms, side by side in one array (stick, column)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.replace import vectorize_graph
from pytensor.tensor.random.basic import NormalRV

from lattraj.errors import UnsupportedModelError
from lattraj.model.graphs import Point, affinity, unwrap
from lattraj.model.structure import Addend
from lattraj.sampler.hyper import Hyper
from lattraj.sampler.kernels import cells, plots
from lattraj.sampler.kernels.random import Stream, normals
from lattraj.sampler.kernels.simd import Floats
from lattraj.study.index import Index, Ints

Posterior = tuple[Floats, Floats, float]
"""What `plots.coefficient_posterior` returns."""


@dataclass(frozen=True)
class _Block:
    """One term. Its random variable has a mean and a spread (sd or covariance); coefficients = shift + factor · it."""

    name: str
    shape: tuple[int, ...]
    where: Ints
    mean: slice
    spread: slice
    diagonal: bool
    shift: slice | None
    factor: slice | None
    elementwise: bool

    def affine(self, parameters: Floats) -> tuple[Floats, Floats]:
        assert self.shift is not None
        factor = parameters[self.factor]
        return parameters[self.shift], np.diag(factor) if self.elementwise else factor.reshape(len(self.where), -1).T


class Coefficients:
    def __init__(self, hyper: Hyper, terms: dict[Addend, Variable], index: Index, n_sticks: int, point: Point) -> None:
        self._index, self._visits = index, cells.visit_table(index)
        widths = [len(addend.columns) for addend in terms]
        self.at_start = np.repeat([addend.term.part == "start" for addend in terms], widths).astype(bool)
        self.term_of = np.repeat(np.arange(len(terms)), widths)
        self.value = np.zeros((n_sticks, sum(widths)))
        self.positions = np.arange(self.value.size).reshape(self.value.shape)
        self._blocks = [
            _declare(hyper, addend, rv, point[rv.name].shape, self.positions[:, self.term_of == n])
            for n, (addend, rv) in enumerate(terms.items())
        ]
        self.slot = slice(self._blocks[0].mean.start, hyper.filled) if terms else slice(0, 0)
        self._priors: dict[bytes, tuple[Floats, Floats, float]] = {}

    def set_design(self, matrices: list[Floats]) -> None:
        """Take each term's matrix (site or step, column), and sum it up to every cell."""
        index = self._index
        increments = np.zeros((len(self.at_start), len(index.cell_site)))
        for n, matrix in enumerate(matrices):
            columns = np.flatnonzero(self.term_of == n)
            increments[np.ix_(columns, index.site_first_cell if self.at_start[columns[0]] else index.step_cell)] = (
                matrix.T
            )
        self.design = np.zeros_like(increments)
        cells.add_running_sums(self._visits, increments, self.design)
        self.by_visit = self.design[:, index.cell_bounds[:-1]]
        self._increments, self._visit_increments = increments, increments[:, index.cell_bounds[:-1]]
        self.start_design = np.ascontiguousarray(self.design[self.at_start][:, index.site_first_cell])
        self.varies = (self.design != self.by_visit[:, index.cell_visit]).any(axis=1)
        """Whether a column differs between the sites of a plot."""

    def load(self, point: Point, parameters: Floats) -> None:
        for block in self._blocks:
            values = np.ravel(point[block.name])
            if block.shift is not None:
                shift, factor = block.affine(parameters)
                values = shift + factor @ values
            self.value.flat[block.where] = values

    def store(self, point: dict[str, Any], parameters: Floats) -> None:
        for block in self._blocks:
            values = self.value.flat[block.where]
            if block.shift is not None:
                shift, factor = block.affine(parameters)
                values = np.linalg.solve(factor, values - shift)
            point[block.name] = values.reshape(block.shape)

    def log_jacobian(self, parameters: Floats) -> float:
        """Of the map from the model's variables to the coefficients."""
        signs, logs = np.array(
            [np.linalg.slogdet(b.affine(parameters)[1]) for b in self._blocks if b.shift] + [(1, 0)]
        ).T
        if not signs.all():
            raise UnsupportedModelError("some coefficients are fixed, so their prior has no density")
        return logs.sum()

    def spreads(self) -> list[slice]:
        """Where the parameters hold the standard deviations of independent priors."""
        scaled = [block for block in self._blocks if block.diagonal]
        return [block.factor if block.factor and block.elementwise else block.spread for block in scaled]

    def add_to(self, eta: Floats, change: Floats | None = None) -> None:
        """Add the coefficients' share of eta, or that of a change in them."""
        change = self.value if change is None else change
        if change[:, self.varies].any():
            eta += change @ self.design
        else:
            cells.add_visit_values(self._visits, change @ self.by_visit, eta)

    def log_prior(self, parameters: Floats, value: Floats | None = None) -> float:
        mean, precision, log_det = self._prior(parameters)
        offset = (self.value if value is None else value).ravel() - mean
        return 0.5 * float(log_det - offset @ precision @ offset)

    def prior_slope(self, parameters: Floats, value: Floats) -> Floats:
        mean, precision, _ = self._prior(parameters)
        return precision @ (mean - value.ravel())

    def pull(self, by_cell: Floats, by_visit: Floats) -> Floats:
        """The slope in the coefficients, from slopes in increments at each cell and their sums over each visit."""
        if self.varies.any():
            return by_cell @ self._increments.T
        return by_visit @ self._visit_increments.T

    def posterior(
        self,
        parameters: Floats,
        products: Floats,
        columns: Ints,
        value: Floats | None = None,
        sticks: slice = slice(None),
    ) -> Posterior:
        """Of a change in these columns, given the products (stick, column + 1, column + 1) of design and residual."""
        precision, slope = (
            self._prior(parameters)[1],
            self.prior_slope(parameters, self.value if value is None else value),
        )
        return plots.coefficient_posterior(
            precision, slope, products, np.ascontiguousarray(self.positions[sticks, columns])
        )

    def draw(self, stream: Stream, old: Posterior, new: Posterior, columns: Ints, memory: float) -> Floats:
        """Move the columns to a draw from the new posterior, and return the change (stick, column).

        The standardised residual under the old posterior is kept with the correlation ``memory``. A negative one is
        Adler's (1981) overrelaxation, which cancels part of the autocorrelation that omega brings.
        """
        root, mean, _ = new
        residual = -memory * old[1] + np.sqrt(1 - memory**2) * normals(stream, len(mean))
        change = np.zeros_like(self.value)
        change[:, columns] = plots.back_substitute(root, mean + residual).reshape(len(change), len(columns))
        self.value += change
        return change

    def _prior(self, parameters: Floats) -> tuple[Floats, Floats, float]:
        """The mean, precision and its log determinant."""
        key = parameters[self.slot].tobytes()
        prior = self._priors.pop(key, None) or self._assemble(parameters)
        self._priors = dict(list(self._priors.items())[-2:]) | {key: prior}
        return prior

    def _assemble(self, parameters: Floats) -> tuple[Floats, Floats, float]:
        mean, precision, log_det = np.zeros(self.value.size), np.zeros((self.value.size,) * 2), 0.0
        for block in self._blocks:
            centre, spread = parameters[block.mean], parameters[block.spread]
            if block.diagonal and block.shift is None:
                precision[block.where, block.where] = spread**-2
                log_det -= 2 * np.log(spread).sum()
            else:
                covariance = np.diag(spread**2) if block.diagonal else _block_diagonal(spread, block.shape[-1])
                if block.shift is not None:
                    shift, factor = block.affine(parameters)
                    centre, covariance = shift + factor @ centre, factor @ covariance @ factor.T
                sign, size = np.linalg.slogdet(covariance)
                precision[np.ix_(block.where, block.where)] = np.linalg.inv(covariance) if sign > 0 else np.nan
                log_det -= size
            mean[block.where] = centre
        return mean, precision, log_det


def _block_diagonal(flat: Floats, width: int) -> Floats:
    blocks = flat.reshape(-1, width, width)
    return np.einsum("ab,aij->aibj", np.eye(len(blocks)), blocks).reshape(len(blocks) * width, -1)


def _declare(hyper: Hyper, addend: Addend, rv: Variable, shape: tuple[int, ...], where: Ints) -> _Block:
    n, diagonal = where.size, isinstance(rv.owner.op, NormalRV)
    mean, spread = rv.owner.op.dist_params(rv.owner)
    spread_shape = shape if diagonal else (*shape, shape[-1])
    mean_slot = hyper.reserve(pt.broadcast_to(mean, shape), n)
    spread_slot = hyper.reserve(pt.broadcast_to(spread, spread_shape), int(np.prod(spread_shape)), positive=diagonal)
    expression, shift_slot, factor_slot = addend.pieces["coefficients"], None, None
    elementwise = affinity(expression, rv) == "elementwise"
    if unwrap(expression) is not rv:
        probes = np.ones(shape) if elementwise else np.eye(n).reshape(n, *shape)
        shift, moved = (vectorize_graph(expression, {rv: pt.as_tensor(x)}) for x in (np.zeros(shape), probes))
        shift_slot, factor_slot = hyper.reserve(shift, n), hyper.reserve(moved - shift, probes.size)
    return _Block(rv.name, shape, where.ravel(), mean_slot, spread_slot, diagonal, shift_slot, factor_slot, elementwise)
