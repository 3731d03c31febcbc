"""The coefficients of all linear and group terms, side by side in one array (stick, column), and their prior."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.replace import vectorize_graph
from pytensor.tensor.random.basic import MvNormalRV, NormalRV
from scipy.linalg import block_diag, solve_triangular
from scipy.linalg.lapack import dpotrf

from lattraj.kernels.compiling import Floats
from lattraj.model.symbolic.addend import Addend
from lattraj.model.symbolic.queries import Point, affinity, transposed, unwrap
from lattraj.sampler.view.hyper import Hyper
from lattraj.study.index import Ints

_MOST_JOINT = 400
"""The smallest terms, up to so many coefficients in an independent block, are drawn together and share a dense mass."""


class Posterior(NamedTuple):
    """The Gaussian conditional of a change in some coefficients."""

    roots: list[Floats]
    """The upper Cholesky factor of each independent block of its precision."""
    whitened_mean: Floats
    """(block, member)"""
    log_integral: float


class _Block:
    """One term: coefficients = shift + factor · variable, at the flat positions ``where``.

    The variable is Normal, MvNormal or Student-t. The last is a Normal whose precision is multiplied by a
    Gamma(nu / 2, nu / 2) weight (Andrews and Mallows 1974), and the log weights join the hyperparameters.
    """

    def __init__(self, hyper: Hyper, expression: Variable, rv: Variable, shape: tuple[int, ...], where: Ints) -> None:
        if affinity(transposed(unwrap(expression)), rv) == "elementwise":
            expression = transposed(unwrap(expression))
            where = where.T
        self.name = rv.name
        self.shape = shape
        self.where = where.ravel()
        n = where.size
        self._elementwise = affinity(expression, rv) == "elementwise"
        self._affine: tuple[slice, slice] | None = None
        self.student: list[slice] = []
        *nu, mean, spread = rv.owner.op.dist_params(rv.owner)
        if not isinstance(rv.owner.op, NormalRV | MvNormalRV):
            log_weight, self.weights = hyper.auxiliary(*shape)
            hyper.auxiliary_prior += (
                pm.logp(pm.Gamma.dist(nu[0] / 2, nu[0] / 2), pt.exp(log_weight)) + log_weight
            ).sum()
            self.student = [hyper.reserve(each, *shape) for each in (nu[0], mean, spread)]
            spread = spread * pt.exp(-log_weight / 2)
        factor: Any = 1.0
        if unwrap(expression) is not rv:
            at = np.zeros((1,) * len(shape) if self._elementwise else shape)
            probes = at + 1 if self._elementwise else np.eye(n).reshape(n, *shape)
            shift, moved = (vectorize_graph(expression, {rv: pt.as_tensor(x)}) for x in (at, probes))
            if self._elementwise:
                factor = moved - shift
                self._affine = (hyper.reserve(shift, *shape), hyper.reserve(factor, *shape))
                mean = shift + factor * mean
            else:
                shift, factor = shift.ravel(), (moved - shift).reshape((n, n)).T
                self._affine = hyper.reserve(shift, n), hyper.reserve(factor, n, n)
                mean = (shift + factor @ pt.broadcast_to(mean, shape).ravel()).reshape(shape)
        self.whitener: slice | None = None
        """The inverse of the lower Cholesky factor of the coefficients' correlation, unless they are independent."""
        if isinstance(rv.owner.op, MvNormalRV) or not self._elementwise:
            if isinstance(rv.owner.op, MvNormalRV):
                blocks = pt.broadcast_to(spread, (*shape, shape[-1])).reshape((-1, shape[-1], 1, shape[-1]))
                covariance = (np.eye(n // shape[-1])[:, None, :, None] * blocks).reshape((n, n))
            else:
                covariance = np.eye(n) * pt.broadcast_to(spread, shape).ravel() ** 2
            factor = np.eye(n) * pt.broadcast_to(factor, shape).ravel() if self._elementwise else factor
            covariance = factor @ covariance @ factor.T
            sd = pt.sqrt((np.eye(n) * covariance).sum(axis=1))
            root = pt.linalg.cholesky(covariance / sd[:, None] / sd)
            sd = sd.reshape(shape)
            self.whitener = hyper.reserve(pt.linalg.solve_triangular(root, np.eye(n), lower=True), n, n)
        else:
            sd = pt.abs(factor) * spread if self._affine else spread
        self.mean = hyper.reserve(mean, *shape)
        self.sd = hyper.reserve(sd, *shape, positive=True)

    def coefficients(self, variable: Floats, parameters: Floats) -> Floats:
        if not self._affine:
            return variable
        shift, factor = (parameters[slot] for slot in self._affine)
        return shift + (factor * variable if self._elementwise else factor.reshape(len(shift), -1) @ variable)

    def variable(self, value: Floats, parameters: Floats) -> Floats:
        own = value.flat[self.where]
        if not self._affine:
            return own
        shift, factor = (parameters[slot] for slot in self._affine)
        return (
            (own - shift) / factor if self._elementwise else np.linalg.solve(factor.reshape(len(own), -1), own - shift)
        )

    def log_jacobian(self, parameters: Floats) -> float:
        factor = parameters[self._affine[1]] if self._affine else np.ones(1)
        return (
            np.log(abs(factor)).sum()
            if self._elementwise
            else np.linalg.slogdet(factor.reshape(len(self.where), -1))[1]
        )

    def weights_given(self, value: Floats, parameters: Floats) -> tuple[Floats, Floats]:
        """The shape and rate of a Student-t's weights, given the coefficients."""
        nu, mean, spread = (parameters[slot] for slot in self.student)
        return (nu + 1) / 2, (nu + np.square((self.variable(value, parameters) - mean) / spread)) / 2


class Coefficients:
    """``terms`` are in order of size, and ``term_of`` (column) counts them. The first ``n_joint`` columns are joint."""

    def __init__(self, hyper: Hyper, terms: dict[Addend, Variable], n_sticks: int, point: Point) -> None:
        self.terms = sorted(terms, key=lambda addend: point[terms[addend].name].size)
        shapes = [point[terms[addend].name].shape for addend in self.terms]
        widths = np.array([np.prod(shape) // n_sticks for shape in shapes], dtype=int)
        self.term_of = np.repeat(np.arange(len(terms)), widths)
        self.value = np.zeros((n_sticks, widths.sum()))
        self._positions = np.arange(self.value.size).reshape(self.value.shape)
        first = hyper.filled
        self.blocks = [
            _Block(hyper, addend.pieces["coefficients"], terms[addend], shape, self._positions[:, self.term_of == n])
            for n, (addend, shape) in enumerate(zip(self.terms, shapes, strict=True))
        ]
        self.slot = slice(first, hyper.filled)
        self.mean, self.sd = np.zeros((2, *self.value.shape), dtype=np.int64)
        """(stick, column): positions in the parameters."""
        for block in self.blocks:
            self.mean.flat[block.where] = np.r_[block.mean]
            self.sd.flat[block.where] = np.r_[block.sd]
        self._correlated = [block for block in self.blocks if block.whitener]
        self.n_independent = 1 if self._correlated else n_sticks
        """The blocks of a `precision`: the sticks, unless a prior may link them."""
        self.n_joint = int(widths[np.cumsum(widths) * (n_sticks // self.n_independent) <= _MOST_JOINT].sum())

    def load(self, point: Point, parameters: Floats) -> None:
        self.value = np.empty_like(self.value)
        for block in self.blocks:
            self.value.flat[block.where] = block.coefficients(np.ravel(point[block.name]), parameters)

    def store(self, point: dict[str, Any], parameters: Floats) -> None:
        point |= {block.name: block.variable(self.value, parameters).reshape(block.shape) for block in self.blocks}

    def log_prior(self, parameters: Floats, value: Floats | None = None) -> float:
        sd = parameters[self.sd]
        z = ((self.value if value is None else value) - parameters[self.mean]) / sd
        log_det = np.log(sd).sum()
        for block in self._correlated:
            whitener = parameters[block.whitener].reshape(len(block.where), -1)
            z.flat[block.where] = whitener @ z.flat[block.where]
            log_det = log_det - np.log(whitener.diagonal()).sum()
        return -float(log_det + 0.5 * np.vdot(z, z))

    def prior_slope(self, parameters: Floats, value: Floats, by_parameter: Floats) -> Floats:
        """The slope of `log_prior` in the value. That in the parameters is added to ``by_parameter``."""
        sd = parameters[self.sd]
        z = (value - parameters[self.mean]) / sd
        by_z = -z
        for block in self._correlated:
            whitener = parameters[block.whitener].reshape(len(block.where), -1)
            own = z.flat[block.where]
            by_z.flat[block.where] = -whitener.T @ (whitener @ own)
            by_parameter[block.whitener] += np.tril(
                np.diag(1 / whitener.diagonal()) - np.outer(whitener @ own, own)
            ).ravel()
        slope = by_z / sd
        by_parameter[self.mean] -= slope
        by_parameter[self.sd] -= slope * z + 1 / sd
        return slope

    def precision(self, parameters: Floats, information: Floats, columns: Ints) -> Floats:
        """The prior's of these columns plus the data's (stick, column, column), as (block, member, member)."""
        chosen = self._positions[:, columns].ravel()
        sd = parameters[self.sd].flat[chosen]
        if not self._correlated:
            precision = information.copy()
            np.einsum("kii->ki", precision)[:] += sd.reshape(len(precision), -1) ** -2
            return precision
        precision = np.diag(sd**-2)
        for block in self._correlated:
            _, here, there = np.intersect1d(chosen, block.where, return_indices=True)
            whitener = parameters[block.whitener].reshape(len(block.where), -1)[:, there] / sd[here]
            precision[np.ix_(here, here)] = whitener.T @ whitener
        return (precision + block_diag(*information))[None]

    def posterior(self, parameters: Floats, products: Floats, columns: Ints) -> Posterior:
        """Of a change in these columns, given the products (stick, column + 1, column + 1) of design and residual."""
        slope = self.prior_slope(parameters, self.value, np.zeros_like(parameters))[:, columns] + products[:, :-1, -1]
        blocks = self.precision(parameters, products[:, :-1, :-1], columns)
        roots, failures = zip(*(dpotrf(block.T, overwrite_a=True) for block in blocks), strict=True)
        if any(failures):
            return Posterior([], slope, np.nan)
        mean = _solved(roots, slope.reshape(len(roots), -1), "T")
        return Posterior([*roots], mean, 0.5 * np.vdot(mean, mean) - np.log([root.diagonal() for root in roots]).sum())

    def draw(
        self, rng: np.random.Generator, old: Posterior, new: Posterior, columns: Ints, correlation: float
    ) -> Floats:
        """Move the columns to a draw from the new posterior, and return the change (stick, column).

        The standardised residual under the old posterior is kept with this ``correlation``. A negative one is Adler's
        (1981) overrelaxation, which cancels part of the autocorrelation that omega brings.
        """
        if np.isnan(new.log_integral):
            raise FloatingPointError("the coefficients' precision is not positive definite")
        fresh = rng.standard_normal(new.whitened_mean.shape)
        residual = np.sqrt(1 - correlation**2) * fresh - correlation * old.whitened_mean
        change = np.zeros_like(self.value)
        change[:, columns] = _solved(new.roots, new.whitened_mean + residual, "N").reshape(len(change), -1)
        self.value = self.value + change
        return change


def _solved(roots: Sequence[Floats], vectors: Floats, form: str) -> Floats:
    return np.array([solve_triangular(*each, form, check_finite=False) for each in zip(roots, vectors, strict=True)])
