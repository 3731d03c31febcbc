"""Coefficients times the rows of a visit design, on every path, without forming a matrix for each."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from lattraj.kernels.compiling import kernel
from lattraj.model.fitted.targets import Batch, Targets
from lattraj.model.normal import Array
from lattraj.study.formulas.history import History
from lattraj.study.formulas.rows import VisitRows, of_shares
from lattraj.study.formulas.visit import VisitDesign
from lattraj.study.index import Ints

_FEWEST_DENSE = 3
_MOST_DENSE = 13
"""With so many columns or more, and so many previous states or fewer, BLAS is quicker for all of those states than a
loop is for the one that a site has."""


def survey_values(
    targets: Targets,
    design: VisitDesign,
    batch: Batch,
    time: int,
    table: Array,
    level: Ints,
    basis: Callable[[Array], Array] | None = None,
) -> Array:
    """`rows_times_table` at one of the targets' surveys, with each path's own forcing.

    The rows are those of the design, or a ``basis`` of them.
    """
    members = targets.members(design, batch.member)
    values = np.empty((len(table), table.shape[-1], len(targets.plot)), np.float32)
    for member, paths in members:
        history = batch.history_of(paths)
        make_rows = partial(_rows, targets, design, member, time, history, basis)
        # At the study's own visits, many small batches ask for the same rows.
        rows = make_rows() if targets.cells is None else targets.cached((design, basis, member, time), make_rows)
        found = rows_times_table(rows, history, table[paths], level if level.ndim == 1 else level[paths])
        if len(members) == 1:
            return found
        values[paths] = found
    return values


def _rows(
    targets: Targets,
    design: VisitDesign,
    member: int,
    time: int,
    history: History,
    basis: Callable[[Array], Array] | None,
) -> VisitRows:
    rows = targets.survey(design, member, time, history)
    known = rows.known if basis is None else basis(rows.known.T).T
    return replace(rows, known=np.ascontiguousarray(known[:, targets.row], np.float32))


def rows_times_table(rows: VisitRows, history: History, table: Array, level: Ints) -> Array:
    """out[path, k, site] = sum over columns c of rows[c, site] · table[path, level, previous state, c, k].

    Parameters
    ----------
    rows
        One for each site.
    history
        One for all paths, or each path's.
    table
        (path, level, previous, column, component). The previous states are one for all, or each and then none.
    level
        (site) or (path, site).
    """
    n_columns, n_sites = rows.known.shape
    out = np.zeros((len(table), table.shape[-1], n_sites), np.float32)
    level = np.array(np.atleast_2d(level), np.int64, order="C")
    previous = np.array(np.atleast_2d(history.previous), np.int8, order="C")
    if rows.by_previous is None and not rows.shares:
        known = np.ascontiguousarray(rows.known, np.float32)
        _, n_levels, n_previous, _, _ = table.shape
        if n_levels == 1 and n_columns >= _FEWEST_DENSE and n_previous <= _MOST_DENSE:
            _dense_products(np.ascontiguousarray(table[:, 0].transpose(0, 3, 1, 2), np.float32), known, previous, out)
        else:
            _add_known(np.ascontiguousarray(table, np.float32), known, level, previous, out)
        return out
    by_previous = np.ones((n_columns, history.n_states + 1)) if rows.by_previous is None else rows.by_previous
    nodes = list(dict.fromkeys(node for _, node, _ in rows.shares))
    factors = [of_shares(node, history.shares).reshape(history.n_states, *previous.shape) for node in nodes]
    shares = np.concatenate(factors) if len(factors) > 1 else factors[0] if factors else np.empty((0, 1, 1))
    used = sorted((column, nodes.index(node) * history.n_states + state) for column, node, state in rows.shares)
    column, share = np.array(used, np.int64).reshape(-1, 2).T
    state, active = np.nonzero(by_previous.T)
    _add_products(
        *(np.ascontiguousarray(x, np.float32) for x in (table, rows.known.T, by_previous.T, shares)),
        *(np.array(x, np.int64, order="C") for x in (level, active, share)),
        np.searchsorted(state, np.arange(history.n_states + 2)),
        np.searchsorted(column, np.arange(n_columns + 1)),
        previous,
        out,
    )
    return out


def share_products(table: Array, shares: Array, previous: Array) -> Array:
    """(path, state, site): the slopes (path, previous, 2, state) times the target's share, and the origin's less one.

    ``shares`` is (state, [path,] site), and ``previous`` is ([path,] site).
    """
    previous = np.array(np.atleast_2d(previous), np.int8, order="C")
    out = np.empty((len(table), len(shares), shares.shape[-1]), np.float32)
    shares = np.ascontiguousarray(shares.reshape(len(shares), -1, shares.shape[-1]), np.float32)
    _share_products(np.ascontiguousarray(table.transpose(0, 3, 2, 1)), shares, previous, out)
    return out


@kernel
def _share_products(table: Array, shares: Array, previous: Array, out: Array) -> None:
    size = len(shares)
    origin = np.empty(out.shape[2], np.float32)
    before = np.empty(out.shape[2], np.uint32)
    for path in range(len(out)):
        own = min(path, shares.shape[1] - 1)
        for site, state in enumerate(previous[min(path, len(previous) - 1)]):
            before[site] = state if state >= 0 else size
            origin[site] = shares[state, own, site] - 1
        for k in range(size):
            of_target = table[path, k, 0]
            of_origin = table[path, k, 1]
            share = shares[k, own]
            result = out[path, k]
            for site in range(len(result)):
                result[site] = of_target[before[site]] * share[site] + of_origin[before[site]] * origin[site]


@kernel
def _dense_products(table: Array, known: Array, previous: Array, out: Array) -> None:
    """For one level: the product after every previous state, of which each site takes its own.

    ``table`` is (path, component, previous, column), and ``known`` (column, site) reads no states.
    """
    _, size, blocks, columns = table.shape
    block = np.empty(out.shape[2], np.uint32)
    for path in range(len(out)):
        for site, state in enumerate(previous[min(path, len(previous) - 1)]):
            block[site] = min(state, blocks - 1) if state >= 0 else blocks - 1
        every = (table[path].reshape(size * blocks, columns) @ known).reshape(size, blocks, len(block))
        for k in range(size):
            result = out[path, k]
            for site in range(len(result)):
                result[site] = every[k, block[site], site]


@kernel
def _add_known(table: Array, known: Array, level: Ints, previous: Array, out: Array) -> None:
    """For columns (column, site) that read no states. The sites are the inner loop, which is then vectorised."""
    _, _, blocks, columns, size = table.shape
    first = np.empty(out.shape[2], np.uint64)
    for path in range(len(out)):
        values = table[path].ravel()
        levels = level[min(path, len(level) - 1)]
        for site, state in enumerate(previous[min(path, len(previous) - 1)]):
            first[site] = (
                (levels[site] * blocks + (min(state, blocks - 1) if state >= 0 else blocks - 1)) * columns * size
            )
        for entry in range(columns * size):
            x = known[entry // size]
            result = out[path, entry % size]
            own = values[entry:]
            for site in range(len(result)):
                result[site] += x[site] * own[first[site]]


@kernel
def _add_products(
    table: Array,
    known: Array,
    by_previous: Array,
    shares: Array,
    level: Ints,
    active: Ints,
    share: Ints,
    active_bounds: Ints,
    share_bounds: Ints,
    previous: Array,
    out: Array,
) -> None:
    """Only the ``active`` columns of a previous state are not zero. A column is multiplied by each of its shares."""
    for path in range(len(out)):
        own = min(path, len(previous) - 1)
        levels = level[min(path, len(level) - 1)]
        for site in range(len(known)):
            before = previous[own, site] if previous[own, site] >= 0 else len(by_previous) - 1
            block = min(before, table.shape[2] - 1)
            for position in range(active_bounds[before], active_bounds[before + 1]):
                column = active[position]
                x = known[site, column] * by_previous[before, column]
                for factor in range(share_bounds[column], share_bounds[column + 1]):
                    x *= shares[share[factor], own, site]
                if x != 0:
                    for component in range(out.shape[1]):
                        out[path, component, site] += x * table[path, levels[site], block, column, component]
