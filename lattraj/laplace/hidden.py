"""The log likelihood of labels that may be wrong, as a function of x."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pymc as pm
from scipy import sparse, special

from lattraj.errors import UnsupportedModelError
from lattraj.kernels.hidden import Chains, add_block, expected_counts, score_covariance, transformed
from lattraj.laplace.gaussians import Gaussians
from lattraj.laplace.likelihood import Likelihood
from lattraj.laplace.precision import Information
from lattraj.laplace.predictor import read_predictor
from lattraj.model.graph.structure import Structure
from lattraj.model.label_sources import every_previous, moves_of, observed_chains
from lattraj.model.normal import Array
from lattraj.study.index import Ints

_STEP = 1e-5
_MOST_ENTRIES = 8_000
"""Of eta, in the dense block of one plot."""
_OVERHEAD = 10_000


class HiddenLikelihood(Likelihood):
    """The true states are summed out. eta is (from, to, row), and the log odds of the errors are rows of it too.

    The gradient is that of the true states' expected counts. The information is theirs less the covariance of their
    score (Louis 1982), which ties a plot's visits together.
    """

    concave = False

    def __init__(self, model: pm.Model, structure: Structure, gaussians: Gaussians) -> None:
        assert structure.errors is not None and structure.weights is not None
        study = structure.study
        index = study.index
        self._link = structure.link
        self._allowed = study.allowed
        self._facts = facts = structure.errors
        self._states = study.states
        self._size = len(study.states)

        seen = np.flatnonzero(study.cell_state >= 0)
        of_errors = np.arange(facts.sources.mean + (facts.assessed is not None))
        self.predictor = read_predictor(
            model,
            gaussians,
            cells=np.append(seen, len(study.cell_state) + of_errors),
            merge_key=np.append(study.cell_previous[seen] < 0, 2 + of_errors),
            plots=np.append(index.site_plot[index.cell_site[seen]], np.full(len(of_errors), -1)),
        )
        self._previous = every_previous(study).take(self.predictor.cell, axis=1, mode="clip").astype(np.int8)
        self._error_rows = self.predictor.row[len(seen) :]

        row = np.zeros_like(study.cell_state)
        row[seen] = self.predictor.row[: len(seen)]
        chains, cells = observed_chains(study, row, facts.sources.of_cells(study))
        chains = chains._replace(weight=structure.weights[index.cell_site[cells[chains.bounds[:-1]]]])
        self._chains, plot = _distinct(chains, index.site_plot[index.cell_site[cells]])
        self.work = _OVERHEAD + len(self.predictor.offset) + len(plot) * self._size**2 // 3
        self._arrange_plots(np.unique(plot, return_inverse=True)[1])

    def arranged(self, entries: Array) -> Array:
        shape = len(self.predictor.cell), self._size, self._size, -1
        eta = np.ascontiguousarray(entries.reshape(shape).transpose(3, 1, 2, 0))
        return eta if entries.ndim > 1 else eta[0]

    def errors(self, x: Array) -> Array:
        """(source, true, seen)"""
        return self._matrices(self._odds(self._eta(x)))[1]

    def starts(self, sd: Array) -> list[Array]:
        """With far fewer errors and more change, and the reverse."""
        wrong, moves = np.zeros((2, len(self.predictor.cell), self._size, self._size))
        wrong[self._error_rows[: self._facts.sources.mean]] = self._facts.wrong
        moves[(self._previous[0] >= 0) & ~np.isin(np.arange(len(moves)), self._error_rows)] = 1 - np.eye(self._size)
        step = np.zeros_like(sd)
        for entries in wrong.ravel(), -moves.ravel():
            direction = sd**2 * self.predictor.adjoint(entries, len(sd))
            step += direction * np.abs(entries).sum() / max(self.predictor.eta(direction) @ entries, 1e-9)
        return [-2.5 * step, 2 * step]

    def information(self, x: Array) -> Information:
        eta = self._eta(x)
        _, moved, seen = self._expected_counts(eta)
        complete = self._complete(eta, moved)
        of_errors = self._of_errors(self._odds(eta), seen)
        missing = self._missing(eta)
        coefficients = complete.coefficients + (of_errors + of_errors.T) / 2 - missing.coefficients
        return Information(coefficients, complete.cross - missing.cross, complete.plots - missing.plots)

    def _complete(self, eta: Array, moved: Array) -> Information:
        """That of the moves (row, from, to), if their expected counts had been seen."""
        by_origin = [self._link.curvature(*pair, self._allowed) for pair in zip(eta, self._previous, strict=True)]
        weights = np.stack(by_origin, axis=1) * moved.sum(axis=2)[..., None, None]
        return Information.of(self.predictor, weights.reshape(-1, self._size, self._size))

    def _of_errors(self, odds: Array, seen: Array) -> Array:
        """The same of the errors and any assessment, by central differences, over the coefficients."""
        steps = _STEP * np.eye(odds.size).reshape(-1, *odds.shape)
        curvature = self._error_score(odds - steps, seen)[1] - self._error_score(odds + steps, seen)[1]
        rows = self.predictor.coefficient_rows[self._entries(self._error_rows)]
        return rows.T @ (rows.T @ curvature.reshape(odds.size, -1)).T / (2 * _STEP)

    def _score(self, eta: Array) -> tuple[Array, Array]:
        if eta.ndim == 4:
            values, gradients = zip(*map(self._score, eta), strict=True)
            return np.array(values), np.array(gradients)
        value, moved, seen = self._expected_counts(eta)
        gradient = self._link.score(eta, self._previous, self._allowed, moved.transpose(1, 2, 0).astype(eta.dtype))[1]
        assessment, slopes = self._error_score(self._odds(eta), seen)
        gradient[..., self._error_rows] = slopes.transpose(1, 2, 0)
        return np.maximum(value + assessment, -1e300), gradient

    def _at_risk(self, eta: Array) -> Array:
        return self._expected_counts(eta)[1].sum(axis=2).T

    def _expected_counts(self, eta: Array) -> tuple[float, Array, Array]:
        """The log likelihood of the labels, and the expected moves (row, from, to) and labels (source, true, seen)."""
        moves = moves_of(self._link, eta, self._previous, self._allowed)
        errors = self._matrices(self._odds(eta))[1]
        return expected_counts(self._chains, moves, self._facts.sources.completed(errors))

    def _odds(self, eta: Array) -> Array:
        """(each source and any cover, true, seen)"""
        return eta[..., self._error_rows].transpose(2, 0, 1).astype(float)

    def _matrices(self, odds: Array) -> tuple[Array, Array]:
        """The softmax of the odds, and the errors, (..., source, true, seen)."""
        sources = self._facts.sources
        of_others = np.where(np.eye(self._size), 0, -np.inf)
        free = special.softmax(np.where(self._facts.wrong, odds[..., : sources.mean, :, :], of_others), axis=-1)
        return free, np.diag(sources.least) + sources.room * free

    def _error_score(self, odds: Array, seen: Array) -> tuple[Array, Array]:
        """The log likelihood of any assessment; and its gradient in the odds with that of the labels' counts."""
        facts = self._facts
        sources = facts.sources
        free, errors = self._matrices(odds)
        value = np.zeros(())
        gradient = np.zeros_like(odds)
        in_errors = seen[: sources.mean] / np.maximum(errors, 1e-300)
        if facts.assessed is not None:
            cover = special.softmax(odds[..., -1, 0, :], axis=-1)[..., None]
            joint = np.maximum(cover * sources.completed(errors)[..., sources.mean, :, :], 1e-300)
            label_share = joint.sum(axis=-2, keepdims=True)
            unassessed = facts.label_counts - facts.assessed.sum(axis=0)
            value = (facts.assessed * np.log(joint)).sum(axis=(-2, -1))
            value = value + (unassessed * np.log(label_share)).sum(axis=(-2, -1))
            counts = facts.assessed + unassessed * joint / label_share
            gradient[..., -1, 0, :] = counts.sum(axis=-1) - cover[..., 0] * facts.label_counts.sum()
            in_errors = in_errors + np.array(sources.shares)[:, None, None] * (cover * counts / joint)[..., None, :, :]
        in_odds = sources.room * free * (in_errors - (free * in_errors).sum(axis=-1, keepdims=True))
        gradient[..., : sources.mean, :, :] = in_odds * facts.wrong
        return value, gradient

    def _entries(self, rows: Ints) -> Ints:
        return (rows[:, None] * self._size**2 + np.arange(self._size**2)).ravel()

    def _arrange_plots(self, plot: Ints) -> None:
        """For each plot: its chains, its rows with those of the errors first, and the columns that they read."""
        chains = self._chains
        predictor = self.predictor
        n_rows = len(predictor.cell)
        rows = np.array([self._error_rows[chains.source.clip(max=self._facts.sources.mean - 1)], chains.row])
        order = np.argsort(np.tile(plot, 2), kind="stable")
        number, keys = pd.factorize((plot * n_rows + rows).ravel()[order])
        bounds = np.searchsorted(keys // n_rows, np.arange(plot[-1] + 2))
        if np.diff(bounds).max() * self._size**2 > _MOST_ENTRIES:
            raise UnsupportedModelError("it has too many states and visits for its true states to be integrated out")
        self._block = np.ascontiguousarray((number[np.argsort(order)].reshape(2, -1) - bounds[plot])[::-1])
        self._plot_chains = np.searchsorted(plot[chains.bounds[:-1]], np.arange(len(bounds)))
        self._plot_entries = sparse.csr_array(
            (np.ones(len(keys) * self._size**2), self._entries(keys % n_rows), bounds * self._size**2),
            (len(bounds) - 1, len(predictor.offset)),
        )
        self._jacobian = sparse.hstack([predictor.coefficient_rows, predictor.plot_rows], format="csr")
        self._plot_columns = (self._plot_entries @ abs(self._jacobian)).sorted_indices()

    def _log_slopes(self, eta: Array) -> tuple[Array, Array]:
        """The slopes in eta of the logs of the moves' probabilities, and of those of the errors."""
        free, errors = self._matrices(self._odds(eta))
        factor = self._facts.sources.room * free / np.maximum(errors, 1e-300)
        of_errors = factor[..., None] * (np.eye(self._size) - free[:, :, None]) * self._facts.wrong[:, None]
        of_moves = self._link.slopes(eta, self._previous, self._allowed).transpose(3, 1, 2, 0)
        return np.ascontiguousarray(of_moves), np.pad(of_errors, [(0, 2), (0, 0), (0, 0), (0, 0)])

    def _missing(self, eta: Array) -> Information:
        """The covariance of the score over the true states, plot by plot."""
        moves = moves_of(self._link, eta, self._previous, self._allowed)
        errors = self._facts.sources.completed(self._matrices(self._odds(eta))[1])
        slopes = self._log_slopes(eta)
        jacobian = self._jacobian
        n_coefficients = self.predictor.coefficient_rows.shape[1]
        n_plots, width = self.predictor.plot_index.shape
        of_coefficients = np.zeros((n_coefficients, n_coefficients))
        of_plots = np.zeros((n_plots * width, width))
        place = np.zeros(jacobian.shape[1], np.int64)
        cross = [(np.zeros(0, int), np.zeros(0, int), np.zeros((0, 0)))]
        for plot, (first, last) in enumerate(pairwise(self._plot_chains)):
            in_eta = score_covariance(self._chains, np.arange(first, last), moves, errors, slopes, self._block)

            # J' in_eta J, over the columns that the plot reads: its coefficients, and then its values.
            entries = _columns_of(self._plot_entries, plot)
            read = _columns_of(self._plot_columns, plot)
            place[read] = np.arange(len(read))
            block = transformed(in_eta, jacobian.indptr, jacobian.indices, jacobian.data, entries, place, len(read))

            split = np.searchsorted(read, n_coefficients)
            coefficients = read[:split]
            values = read[split:] - n_coefficients
            add_block(of_coefficients, coefficients, block)
            if len(values):
                of_plots[values[:, None], values % width] = block[split:, split:]
                cross.append((values, coefficients, block[split:, :split].copy()))

        data = np.concatenate([block.ravel() for _, _, block in cross])
        rows = np.concatenate([values.repeat(len(coefficients)) for values, coefficients, _ in cross])
        columns = np.concatenate([np.tile(coefficients, len(values)) for values, coefficients, _ in cross])
        of_both = sparse.csr_array((data, (rows, columns)), (n_plots * width, n_coefficients))
        return Information(of_coefficients, of_both, of_plots.reshape(n_plots, width, width))


def _columns_of(matrix: sparse.csr_array, row: int) -> Ints:
    return matrix.indices[matrix.indptr[row] : matrix.indptr[row + 1]].astype(np.int64)


def _distinct(chains: Chains, plot: Ints) -> tuple[Chains, Ints]:
    """A plot's sites with the same labels and eta share a chain. ``plot`` is that of each position."""
    lengths = np.diff(chains.bounds)
    table = np.full((len(lengths), lengths.max(), 4), -1)
    table[np.arange(lengths.max()) < lengths[:, None]] = np.column_stack([plot, *chains[2:]])
    table, shared = np.unique(table, axis=0, return_inverse=True)
    real = table[..., 0] >= 0
    plot, *arrays = np.ascontiguousarray(table[real].T)
    return Chains(np.append(0, real.sum(axis=1).cumsum()), np.bincount(shared, chains.weight), *arrays), plot
