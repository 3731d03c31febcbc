"""eta as a sparse linear function of the Gaussian values, laid out so that the cost is linear in the plots.

A term of a chain gives its own matrix. That of any other is read from the graph.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from scipy import sparse

from lattraj.errors import UnsupportedModelError
from lattraj.laplace.gaussians import Gaussians
from lattraj.laplace.jacobian import pullback
from lattraj.laplace.panels import Panelled
from lattraj.model.normal import Array
from lattraj.model.symbolic.evaluation import Values, evaluate
from lattraj.model.symbolic.marks import mark_of
from lattraj.study.index import Ints

_MOST_TABLED = 3_000
"""Coefficients that stand between eta and x."""
_MOST_COMMON = 6_000
"""Values of x that plots share."""
_MOST_PLOT_WORK = 5e10
"""The work of the plots' own blocks."""


@dataclass(frozen=True, eq=False)
class LinearPredictor:
    """eta = offset + A T x[common_index] + B x[plot_index], flattened from (row, ...), the cell's axes last.

    Cells with the same eta whatever x share a row. T gives the coefficients that the model marks, such as each
    transition's sum of its parts, which leaves few entries in a row of A.
    """

    offset: Array
    coefficient_rows: sparse.csr_array
    """A (entry of eta, coefficient)"""
    to_coefficients: sparse.csr_array
    """T (coefficient, common value)"""
    plot_rows: sparse.csr_array
    """B (entry of eta, plot value)"""
    common_index: Ints
    """The positions in x of the common values."""
    plot_index: Ints
    """(plot, position): those of the plot values. Padding is the position after the last of x."""
    cell: Ints
    """(row): one of its cells."""
    row: Ints
    """(observed cell)"""
    labels: list[str]
    """Of the coefficients."""
    n_components: int
    """How many entries in turn are the log odds of one choice."""

    @cached_property
    def panelled(self) -> Panelled:
        """A, in the form that multiplies quickest."""
        return Panelled.of(self.coefficient_rows, self.n_components)

    def eta(self, x: Array) -> Array:
        """(entry, ...) from (x, ...), without the offset."""
        padded = np.concatenate([x, np.zeros_like(x[:1])])
        coefficients = self.to_coefficients @ x[self.common_index]
        return self.panelled.times(coefficients) + self.plot_rows @ padded[self.plot_index.ravel()]

    def adjoint(self, gradient: Array, size: int) -> Array:
        """The transpose of `eta`: a gradient in x, of this size, from one in eta."""
        result = np.zeros(size + 1)
        result[self.common_index] = self.panelled.transposed_times(gradient) @ self.to_coefficients
        result[self.plot_index.ravel()] = gradient @ self.plot_rows
        return result[:-1]


class _Jacobian(NamedTuple):
    """Of some entries of eta in x: hstack(blocks) @ vstack(tables) + direct."""

    blocks: list[sparse.csr_array]
    tables: list[sparse.csr_array]
    labels: list[str]
    """Of the coefficients between the two."""
    direct: sparse.csr_array


def read_predictor(model: pm.Model, gaussians: Gaussians, cells: Ints, merge_key: Ints, plots: Ints) -> LinearPredictor:
    """At some cells, which share a row if they have one ``merge_key`` and one eta. ``plots`` is each one's, or -1."""
    rng = np.random.default_rng(0)
    size = gaussians.bounds[-1]
    at_zero = evaluate([gaussians.eta], gaussians.given(gaussians.theta, np.zeros(size)))
    offset = at_zero[gaussians.eta]
    per_cell = offset[..., 0].size

    # Cells that are alike at a random x and theta are so at any, and a linear map that is right there is right.
    x = rng.standard_normal(size)
    theta = gaussians.theta + rng.normal(0, 0.3, len(gaussians.theta))
    eta = evaluate([gaussians.eta], gaussians.given(theta, x))[gaussians.eta]
    by_cell = eta.reshape(per_cell, -1).T[cells]

    first, row = _distinct_rows(by_cell @ rng.random(per_cell), merge_key)
    entries = (cells[first, None] + offset.shape[-1] * np.arange(per_cell)).ravel()
    blocks, tables, labels, direct = _jacobian(gaussians, at_zero, entries)
    tabled = np.concatenate([np.zeros(0, np.int64), *(table.indices for table in tables)])
    plot_index, plain = _split_by_plot(direct, np.repeat(plots[first], per_cell), tabled)
    common_index = np.setdiff1d(np.concatenate([plain, tabled]), plot_index)
    if len(common_index) > _MOST_COMMON or plot_index.size * plot_index.shape[1] ** 2 > _MOST_PLOT_WORK:
        largest = max(gaussians.inputs, key=lambda rv: at_zero[gaussians.inputs[rv]].size)
        raise UnsupportedModelError(f"its Gaussian terms are too large to integrate out, {largest.name} above all")

    padded = sparse.hstack([direct, sparse.csr_array((len(entries), 1))], format="csr")
    predictor = LinearPredictor(
        offset=offset.ravel()[entries],
        coefficient_rows=sparse.hstack([*blocks, direct[:, plain]], format="csr"),
        to_coefficients=sparse.vstack([*tables, _selection(plain, size)], format="csr")[:, common_index],
        plot_rows=padded[:, plot_index.ravel()],
        common_index=common_index,
        plot_index=plot_index,
        cell=cells[first],
        row=row,
        labels=labels + [_value(model, gaussians, position) for position in plain],
        n_components=offset.shape[-2],
    )
    by_row = (predictor.offset + predictor.eta(x)).reshape(-1, per_cell)
    if not np.allclose(by_row[row], by_cell, rtol=1e-6, atol=1e-6):
        raise UnsupportedModelError(gaussians.why_not_linear())
    return predictor


def _distinct_rows(summary: Array, merge_key: Ints) -> tuple[Ints, Ints]:
    """The first of the cells in each row, and each one's row. ``summary`` (cell) is a random sum of its eta."""
    pairs = summary.round(11) + 1j * merge_key  # As complex numbers, pairs sort far faster than as rows.
    return np.unique(pairs, return_index=True, return_inverse=True)[1:]


def _jacobian(gaussians: Gaussians, values: Values, entries: Ints) -> _Jacobian:
    """It goes through the smallest of the tables of coefficients that the model marks."""
    eta = gaussians.eta
    inputs = list(gaussians.inputs.values())
    marks = [variable for variable in ancestors([eta]) if mark_of(variable, "coefficients")]
    marks.sort(key=lambda mark: (values[mark].size, mark.owner.op.facts["name"]))

    def in_x(found: dict[Variable, sparse.csr_array], rows: int) -> sparse.csr_array:
        blocks = [found[each] if each in found else sparse.csr_array((rows, values[each].size)) for each in inputs]
        return sparse.hstack(blocks, format="csr")

    found = pullback(eta, _selection(entries, values[eta].size), values, inputs + marks)
    direct = in_x(found, len(entries))
    blocks = []
    tables = []
    labels = list[str]()
    for mark in (mark for mark in marks if mark in found):
        total = values[mark].size
        table = in_x(pullback(mark, _selection(np.arange(total), total), values, inputs), total)
        used = np.flatnonzero((abs(table).sum(axis=1) > 0) & (abs(found[mark]).sum(axis=0) > 0))
        if len(labels) + len(used) > _MOST_TABLED:
            direct += found[mark] @ table
        else:
            blocks.append(found[mark][:, used])
            tables.append(table[used])
            labels += [_coefficient(mark, position) for position in used.tolist()]
    direct.eliminate_zeros()
    return _Jacobian(blocks, tables, labels, direct)


def _split_by_plot(direct: sparse.csr_array, entry_plot: Ints, tabled: Ints) -> tuple[Ints, Ints]:
    """Of the values that eta reads directly: those of one plot alone, as in `plot_index`, and the rest."""
    by_column = direct.tocsc()
    read = np.flatnonzero(np.diff(by_column.indptr))
    plots = entry_plot[by_column.indices]
    lowest = np.minimum.reduceat(plots, by_column.indptr[read])
    highest = np.maximum.reduceat(plots, by_column.indptr[read])
    alone = (lowest == highest) & (lowest >= 0) & ~np.isin(read, tabled)

    counts = np.unique(lowest[alone], return_counts=True)[1]
    plot_index = np.full((len(counts), counts.max(initial=0)), direct.shape[1])
    plot_index[np.arange(plot_index.shape[1]) < counts[:, None]] = read[alone][np.argsort(lowest[alone], kind="stable")]
    return plot_index, read[~alone]


def _selection(positions: Ints, size: int) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(positions)), positions, np.arange(len(positions) + 1)), (len(positions), size))


def _coefficient(mark: Variable, position: int) -> str:
    """Such as "covariates[elevation, Forest → Shrub]"."""
    facts = mark.owner.op.facts
    at = np.unravel_index(position, [len(axis) for axis in facts["axes"]])
    level, column, origin, target = (str(axis[n]) for axis, n in zip(facts["axes"], at, strict=True))
    move = f"{origin} → {target}" if origin else target
    words = [level, "" if column == "Intercept" else column, move]
    return f"{facts['name']}[{', '.join(filter(None, words))}]"


def _value(model: pm.Model, gaussians: Gaussians, position: int) -> str:
    """The name of a value of x, with its labels."""
    number = int(np.searchsorted(gaussians.bounds, position, "right")) - 1
    name = list(gaussians.inputs)[number].name
    shape = gaussians.shapes[number]
    at = np.unravel_index(position - gaussians.bounds[number], shape)
    words = []
    for dim, size, n in zip(model.named_vars_to_dims.get(name, [None] * len(shape)), shape, at, strict=True):
        labels = model.coords.get(dim)
        words.append(str(labels[n] if labels is not None and len(labels) == size else n))
    return f"{name}[{', '.join(filter(None, words))}]" if words else name
