"""The Gaussian of x given the scales. Plot values touch only the common ones, so they are eliminated first.

In units of the prior sds, with H the information and C the part of it between the two kinds, the precision is

    [ I + H_plots   C            ]
    [ C'            I + H_common ].

Its first block is block diagonal, a block a plot. Only the Schur complement of that needs a large factorisation.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from lattraj.kernels.lapack import eliminate
from lattraj.laplace.panels import Panelled, block_diagonal
from lattraj.laplace.predictor import LinearPredictor
from lattraj.laplace.threads import side_by_side
from lattraj.model.normal import Array


@dataclass(frozen=True, eq=False)
class Information:
    """Minus the Hessian of the log likelihood, over a predictor's coefficients and plot values."""

    coefficients: Array
    """(coefficient, coefficient)"""
    cross: sparse.csr_array
    """(plot value, coefficient)"""
    plots: Array
    """(plot, position, position)"""
    added: Array | None = None
    """(common value, common value): what `clipped` adds."""

    @classmethod
    def of(cls, predictor: LinearPredictor, weights: Array) -> "Information":
        """A'WA, B'WA and B'WB, where W has the blocks ``weights`` (block, size, size) on its diagonal."""
        n_plots, width = predictor.plot_index.shape
        weighted = predictor.plot_rows.T.tocsr() @ block_diagonal(weights)
        pairs = (weighted @ predictor.plot_rows).tocoo()
        plots = np.zeros((n_plots * width, width))
        plots[pairs.row, pairs.col % max(width, 1)] = pairs.data
        coefficients, cross = side_by_side(
            [lambda: predictor.panelled.gram(weights), lambda: weighted @ predictor.coefficient_rows]
        )
        return cls(coefficients, cross, plots.reshape(n_plots, width, width))

    @cached_property
    def panelled_cross(self) -> Panelled:
        return Panelled.of(self.cross, max(self.plots.shape[1], 1))

    def times(self, predictor: LinearPredictor, x: Array) -> Array:
        """The information in x, times x."""
        common = x[predictor.common_index]
        coefficients = predictor.to_coefficients @ common
        by_plot = np.append(x, 0)[predictor.plot_index]

        in_coefficients = self.coefficients @ coefficients + by_plot.ravel() @ self.cross
        in_plots = (self.cross @ coefficients).reshape(by_plot.shape) + np.matvec(self.plots, by_plot)
        result = np.zeros(len(x) + 1)
        result[predictor.common_index] = in_coefficients @ predictor.to_coefficients
        result[predictor.plot_index] = in_plots
        if self.added is not None:
            result[predictor.common_index] += self.added @ common
        return result[:-1]

    def clipped(self, predictor: LinearPredictor, sd: Array) -> "Information":
        """Without negative eigenvalues, in units of the prior.

        No variance then exceeds the prior's: of the common values, or of a plot's given those.
        """
        plot_sd = np.append(sd, 1)[predictor.plot_index]
        scale = plot_sd[:, :, None] * plot_sd[:, None]
        values, vectors = np.linalg.eigh(self.plots * scale)
        result = replace(self, plots=(vectors * values.clip(0)[:, None]) @ vectors.mT / scale, added=None)

        schur = _eliminated(predictor, result, sd).schur
        negative, vectors = linalg.eigh(schur, subset_by_value=(-np.inf, -1e-3))
        vectors /= sd[predictor.common_index, None]
        return replace(result, added=(vectors * -negative) @ vectors.T)


class _Elimination(NamedTuple):
    plot_roots: Array
    """(plot, position, position): U with U'U the covariance of a plot's values, given the common ones."""
    cross: Panelled
    """U times the information between those and the coefficients."""
    log_determinant: float
    """Of I + H_plots."""
    to_coefficients: sparse.csr_array
    """From the common values in units of their prior."""
    schur: Array
    """The information that is left for those."""


def _eliminated(predictor: LinearPredictor, information: Information, sd: Array) -> _Elimination:
    plot_sd = np.append(sd, 1)[predictor.plot_index]
    plot_precision = plot_sd[:, :, None] * information.plots * plot_sd[:, None] + np.eye(plot_sd.shape[1])
    factors = np.linalg.cholesky(plot_precision)
    plot_roots = np.linalg.inv(factors) * plot_sd[:, None]
    log_determinant = 2 * np.log(np.einsum("pii->pi", factors)).sum()

    cross = information.panelled_cross.premultiplied(plot_roots)
    left_for_coefficients = information.coefficients - cross.gram()

    common_sd = sd[predictor.common_index]
    to_coefficients = predictor.to_coefficients @ sparse.diags_array(common_sd)
    schur = to_coefficients.T @ np.ascontiguousarray((to_coefficients.T @ left_for_coefficients).T)
    if information.added is not None:
        schur += common_sd[:, None] * information.added * common_sd
    return _Elimination(plot_roots, cross, log_determinant, to_coefficients, schur)


class Precision:
    """Q = information + diag(sd)⁻², held as a root R of the covariance: R R' = Q⁻¹.

    Raises LinAlgError if Q is not positive definite.
    """

    def __init__(self, predictor: LinearPredictor, information: Information, sd: Array) -> None:
        self._predictor = predictor
        self._sd = sd
        self._plot_roots, self._cross, of_plots, self._to_coefficients, schur = _eliminated(predictor, information, sd)
        schur[np.diag_indices_from(schur)] += 1
        if len(schur) and not eliminate(schur, len(schur)):  # Unlike SciPy's Cholesky, this lets other threads run.
            raise np.linalg.LinAlgError("The precision is not positive definite.")
        self._schur_factor = schur.T
        """Its lower triangle holds the Cholesky factor."""
        self.log_determinant = float(of_plots + 2 * np.log(self._schur_factor.diagonal()).sum())
        """Of I + diag(sd) information diag(sd)."""

    def solve(self, linear: Array) -> Array:
        """Q⁻¹ linear"""
        return self.root_times(self.transposed_root_times(linear))

    def root_times(self, noise: Array) -> Array:
        """R noise, for noise (x, ...): first the common values, and then each plot's given those."""
        common_index = self._predictor.common_index
        plot_index = self._predictor.plot_index
        flat = noise.reshape(len(noise), -1)
        padding = np.zeros_like(flat[:1])

        common = self._solve_schur_factor(flat[common_index], transposed=True)
        plot_noise = np.vstack([flat, padding])[plot_index]
        explained = self._cross.times(self._to_coefficients @ common).reshape(plot_noise.shape)

        result = np.vstack([self._sd[:, None] * flat, padding])  # A value that eta never reads keeps its prior.
        result[plot_index] = self._plot_roots.mT @ (plot_noise - explained)
        result[common_index] = self._sd[common_index, None] * common
        return result[:-1].reshape(noise.shape)

    def transposed_root_times(self, gradient: Array) -> Array:
        """R' gradient: a gradient (x) in the coordinates in which this Gaussian is standard."""
        common_index = self._predictor.common_index
        plot_index = self._predictor.plot_index
        of_plots = np.matvec(self._plot_roots, np.append(gradient, 0)[plot_index])
        through_plots = self._cross.transposed_times(of_plots.ravel()) @ self._to_coefficients

        result = np.append(self._sd * gradient, 0)
        result[common_index] = self._solve_schur_factor(result[common_index] - through_plots)
        result[plot_index] = of_plots
        return result[:-1]

    @cached_property
    def common_covariance(self) -> Array:
        """Of the common values, divided by their prior sds."""
        if not len(self._schur_factor):
            return self._schur_factor
        inverse = linalg.lapack.dpotri(self._schur_factor, lower=True)[0]
        return np.where(np.tri(len(inverse), dtype=bool), inverse, inverse.T)

    def plot_covariance(self) -> Array:
        """(plot, position, position): of the plot values given the common ones, divided by their prior sds."""
        root = self._plot_roots / np.append(self._sd, 1)[self._predictor.plot_index][:, None]
        return root.mT @ root

    def _solve_schur_factor(self, right: Array, *, transposed: bool = False) -> Array:
        return linalg.solve_triangular(self._schur_factor, right, lower=True, trans=int(transposed), check_finite=False)
