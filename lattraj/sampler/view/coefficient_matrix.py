"""The design of all coefficients at every cell, as one sparse matrix."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, diags_array, hstack

from lattraj.kernels.compiling import Floats, Reals, Singles
from lattraj.kernels.simd import BATCH
from lattraj.model.spatial.fields import Recent
from lattraj.sampler.kernels import sparse
from lattraj.study.index import Index, Ints


class DistinctRows:
    """A sparse matrix (entry, column) as its distinct ``rows`` and each entry's ``row``. Most designs repeat rows."""

    def __init__(self, matrix: csr_array) -> None:
        matrix.eliminate_zeros()
        # Two rows that differ share a random projection with a chance of about 1e-32.
        projection = matrix @ np.exp(2j * np.pi * np.random.default_rng(0).random(matrix.shape[1]))
        _, first, row = np.unique(projection, return_index=True, return_inverse=True)
        self.rows = matrix[np.sort(first)].sorted_indices()
        self.row = np.argsort(np.argsort(first))[row]
        self._subsets = Recent(8)

    def take(self, entries: Ints) -> "DistinctRows":
        return DistinctRows(self.rows[self.row[entries]])

    def times(self, coefficients: Floats) -> Floats:
        """(stick, entry)"""
        return (self.rows @ coefficients.T).T.take(self.row, axis=1)

    def add_product(self, coefficients: Floats, out: Singles) -> None:
        if self.rows.nnz:
            sparse.add_product(*self._slices, coefficients, out)

    def add_pull(self, slope: Singles, out: Floats) -> None:
        if self.rows.nnz:
            sparse.add_pull(*self._slices, slope, out)

    def gram(self, columns: Ints, weight: Floats) -> Floats:
        """X' diag(weight) X for these columns: (stick, column, column)."""
        rows = self._subset(columns)
        weight = self._pooled(weight)
        bounds = rows.indptr.astype(np.uint32)
        column = rows.indices.astype(np.uint32)
        return sparse.gram(bounds, column, rows.data, len(columns), weight)

    def products(self, columns: Ints, weight: Floats, linear: Floats) -> Floats:
        """That, bordered by X' linear: (stick, column + 1, column + 1)."""
        out = np.zeros((len(weight), len(columns) + 1, len(columns) + 1))
        out[:, :-1, :-1] = self.gram(columns, weight)
        out[:, :-1, -1] = self.pull(columns, linear)
        return out

    def pull(self, columns: Ints, values: Floats) -> Floats:
        """X' values for these columns: (stick, column)."""
        return self._pooled(values) @ self._subset(columns)

    def sums(self, weights: csr_array, columns: Ints) -> Floats:
        """weights (sum, entry) @ X."""
        pooled = csr_array(
            (weights.data, self.row[weights.indices], weights.indptr), (weights.shape[0], self.rows.shape[0])
        )
        return (pooled @ self._subset(columns)).toarray()

    @cached_property
    def _slices(self) -> tuple[Reals, ...]:
        """What the single-precision kernels take. Rows with the same common columns share slices, so few zeros pad."""
        n_rows, n_columns = self.rows.shape
        entries = self.rows.tocoo()
        rarity = np.argsort(np.argsort(-np.bincount(entries.col, minlength=n_columns), kind="stable"))
        place = np.argsort(np.argsort(np.bincount(entries.row, 0.5 ** rarity[entries.col], n_rows), kind="stable"))
        slice_, element = np.divmod(place[entries.row], BATCH)
        pairs, pair = np.unique(slice_ * n_columns + entries.col, return_inverse=True)
        data = np.zeros((len(pairs), BATCH), np.float32)
        data[pair, element] = entries.data
        bounds = np.searchsorted(pairs // n_columns, np.arange(-(-n_rows // BATCH) + 1))
        return bounds.astype(np.uint32), (pairs % n_columns).astype(np.uint32), data, place[self.row].astype(np.uint32)

    def _pooled(self, values: Floats) -> Floats:
        return np.array([np.bincount(self.row, each) for each in values])

    def _subset(self, columns: Ints) -> csr_array:
        return self._subsets(columns.tobytes(), lambda: self.rows[:, columns].sorted_indices())


class CoefficientMatrix:
    """``varies`` (column) says whether a column differs between the sites of a visit."""

    def __init__(self, index: Index, terms: Sequence[tuple[str, csr_array]]) -> None:
        """From each term's part and its matrix (site, step or cell, column)."""
        blocks = [to_cells(index, part) @ matrix for part, matrix in terms]
        self._matrix = hstack(blocks, format="csr") if blocks else csr_array((len(index.cell_site), 0))
        self.at_start = np.repeat([part == "start" for part, _ in terms], [m.shape[1] for _, m in terms]).astype(bool)
        self.at_visits = self._matrix[index.cell_bounds[:-1]]
        """At each visit's first site."""
        self.varies = abs(self._matrix - self.at_visits[index.cell_visit]).sum(axis=0) > 0
        self.whole = DistinctRows(self._matrix)

    @cached_property
    def split(self) -> tuple[DistinctRows, DistinctRows]:
        """The same in two parts: (visit, column) without the columns that vary, and (cell, column) with those alone."""
        parts = (self.at_visits, ~self.varies), (self._matrix, self.varies)
        by_visit, by_cell = (DistinctRows(matrix @ diags_array(1.0 * kept)) for matrix, kept in parts)
        return by_visit, by_cell


def to_cells(index: Index, part: str) -> csr_array:
    """(cell, site, step or cell): adds up a part's values into eta."""
    cells = np.arange(len(index.cell_site))
    if part != "change":
        column = index.cell_site if part == "start" else cells
        return csr_array((np.ones(len(cells)), (cells, column)))
    rank = index.visit_rank[index.cell_visit]
    cell = np.repeat(cells, rank)
    back = np.arange(len(cell)) - (np.cumsum(rank) - rank)[cell]
    step = np.searchsorted(index.step_cell, cell - back * index.plot_size[index.site_plot[index.cell_site[cell]]])
    return csr_array((np.ones(len(cell)), (cell, step)), shape=(len(cells), len(index.step_cell)))


def by_level(matrix: Floats, level: Ints, n_columns: int) -> csr_array:
    """Put each row (row, column) of a matrix among the columns of its level."""
    columns = level[:, None] * matrix.shape[1] + np.arange(matrix.shape[1])
    bounds = matrix.shape[1] * np.arange(len(matrix) + 1)
    return csr_array((matrix.ravel(), columns.ravel(), bounds), shape=(len(matrix), n_columns))
