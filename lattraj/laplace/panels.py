"""Sparse matrices whose rows come in blocks, with the columns that the same blocks read held as dense panels.

All the coefficients of a transition are read by the same observations, so most of the work is then done by BLAS.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from lattraj.kernels.gram import cross_product, gram
from lattraj.laplace.threads import side_by_side
from lattraj.model.normal import Array
from lattraj.study.index import Ints

_FEWEST_COLUMNS = 8
_FEWEST_PRODUCTS = 300_000
"""In a panel's own Gram matrix, for it to be worth holding."""
_FEWEST_FOR_THREADS = 1_000_000
"""Values in all the panels."""


class _Panel(NamedTuple):
    blocks: Ints
    positions: Ints
    """Of its rows within each block."""
    columns: Ints
    values: Array
    """(block, position, column)"""

    @property
    def matrix(self) -> Array:
        return self.values.reshape(-1, len(self.columns))

    def rows(self, size: int) -> Ints:
        """Those of `matrix` in the whole, whose blocks have this size."""
        return (size * self.blocks[:, None] + self.positions).ravel()

    def premultiplied(self, by: Array) -> "_Panel":
        values = by[self.blocks][..., self.positions] @ self.values
        return _Panel(self.blocks, np.arange(by.shape[1]), self.columns, values)


@dataclass(frozen=True, eq=False)
class Panelled:
    """The sum of the ``panels`` and of the ``rest``. A block has ``size`` rows."""

    size: int
    panels: list[_Panel]
    rest: sparse.csr_array

    @classmethod
    def of(cls, matrix: sparse.csr_array, size: int) -> "Panelled":
        by_column = matrix.tocsc()
        is_left = np.ones(matrix.shape[1], bool)
        panels = []
        for columns in _alike(by_column):
            first = columns[0]
            block, position = np.divmod(by_column.indices[by_column.indptr[first] : by_column.indptr[first + 1]], size)
            if len(columns) < _FEWEST_COLUMNS or len(block) * len(columns) ** 2 < _FEWEST_PRODUCTS:
                continue
            blocks, among_blocks = np.unique(block, return_inverse=True)
            positions, among_positions = np.unique(position, return_inverse=True)
            values = np.zeros((len(blocks), len(positions), len(columns)))
            values[among_blocks, among_positions] = by_column[:, columns].data.reshape(len(columns), -1).T
            panels.append(_Panel(blocks, positions, columns, values))
            is_left[columns] = False
        return cls(size, panels, (by_column @ sparse.diags_array(1.0 * is_left)).tocsr() if panels else matrix)

    def times(self, x: Array) -> Array:
        """matrix x, for x (column) or (column, vector)."""
        products = [partial(np.matmul, panel.matrix, x[panel.columns]) for panel in self.panels]
        result, *of_panels = self._each([lambda: self.rest @ x, *products])
        for rows, product in zip(self._rows, of_panels, strict=True):
            result[rows] += product
        return result

    def transposed_times(self, y: Array) -> Array:
        """matrix' y, for y (row)."""
        products = [partial(np.dot, y[rows], panel.matrix) for panel, rows in zip(self.panels, self._rows, strict=True)]
        result, *of_panels = self._each([lambda: y @ self.rest, *products])
        for panel, product in zip(self.panels, of_panels, strict=True):
            result[panel.columns] += product
        return result

    def premultiplied(self, by: Array) -> "Panelled":
        """With each block of rows multiplied by its matrix (block, size, size)."""
        products = [partial(panel.premultiplied, by) for panel in self.panels]
        rest, *panels = self._each([lambda: block_diagonal(by) @ self.rest, *products])
        return Panelled(self.size, panels, rest)

    def gram(self, weights: Array | None = None) -> Array:
        """matrix' W matrix, where W has the symmetric blocks ``weights`` on its diagonal, or ones."""
        weighted = self.panels
        if weights is not None:
            weighted = self._each([partial(panel.premultiplied, weights) for panel in self.panels])

        with_rest = [partial(cross_product, self.rest, panel.rows(self.size), panel.matrix) for panel in weighted]
        result, *products = self._each([partial(gram, self.rest, weights), *with_rest])
        for panel, product in zip(weighted, products, strict=True):
            result[:, panel.columns] += product
            result[panel.columns] += product.T

        numbers = combinations_with_replacement(range(len(weighted)), 2)
        pairs = [(self.panels[first], weighted[second]) for first, second in numbers]
        products = self._each([partial(_product, left, right) for left, right in pairs])
        for (left, right), product in zip(pairs, products, strict=True):
            result[np.ix_(left.columns, right.columns)] = product
            result[np.ix_(right.columns, left.columns)] = product.T
        return result

    def _each(self, tasks: list[Callable[[], Any]]) -> list[Any]:
        if sum(panel.values.size for panel in self.panels) < _FEWEST_FOR_THREADS:
            return [task() for task in tasks]
        return side_by_side(tasks)

    @cached_property
    def _rows(self) -> list[Ints]:
        return [panel.rows(self.size) for panel in self.panels]


def _alike(matrix: sparse.csc_array) -> list[Ints]:
    """The columns, in groups that have their entries in the same rows."""
    pattern = sparse.csc_array((np.ones(matrix.nnz, np.int64), matrix.indices, matrix.indptr), matrix.shape)
    keys = np.random.default_rng(0).integers(2**62, size=matrix.shape[0]) @ pattern
    order = np.argsort(keys, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(keys[order])) + 1) if len(order) else []


def _product(left: _Panel, right: _Panel) -> Array:
    """left' right, over the rows that both have."""
    blocks = _in_both(left.blocks, right.blocks)
    positions = _in_both(left.positions, right.positions)
    first = left.values[blocks[0]][:, positions[0]].reshape(-1, len(left.columns))
    second = right.values[blocks[1]][:, positions[1]].reshape(-1, len(right.columns))
    return first.T @ second


def _in_both(first: Ints, second: Ints) -> tuple[Ints | slice, Ints | slice]:
    """Where each of two sorted sets has the values that they share. A slice copies nothing."""
    if np.array_equal(first, second):
        return slice(None), slice(None)
    return np.intersect1d(first, second, assume_unique=True, return_indices=True)[1:]


def block_diagonal(blocks: Array) -> sparse.csr_array:
    count, size, _ = blocks.shape
    if not blocks.size:
        return sparse.csr_array((0, 0))
    matrix = sparse.bsr_array((blocks, np.arange(count), np.arange(count + 1)), (count * size,) * 2).tocsr()
    matrix.eliminate_zeros()
    return matrix
