"""The posterior of the scales, theta, with the Gaussian values integrated out.

The likelihood is held at its quadratic about the mode, exp(b'x - x'Hx / 2). With Q = H + diag(sd)⁻², then,

    log p(theta | y) = log p(theta) + b' Q⁻¹ b / 2 - log det(I + diag(sd) H diag(sd)) / 2 + a constant.

That costs a factorisation a point. So it is traced along each axis through the mode, skew and tails included, and the
axes are tied by a Gaussian copula. Importance weights then say how near that is to the whole.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import integrate, interpolate, linalg, special, stats

from lattraj.laplace.gaussians import Gaussians
from lattraj.laplace.precision import Information, Precision
from lattraj.laplace.predictor import LinearPredictor
from lattraj.model.normal import Array
from lattraj.study.index import Ints

_DEPTH = 5.0
"""An axis is traced until the log density lies this far below its top."""
_FIRST_STEP = 1.3
"""In sds of the Gaussian at the mode."""
_GROWTH = 1.25
_MOST_STEPS = 10
_GRID = 400
_CANDIDATES = 200


class Mode(NamedTuple):
    """Of theta, and the Gaussian of x there."""

    theta: Array
    curvature: Array
    """(theta, theta)"""
    mean: Array
    information: Information
    precision: Precision


class _Axis(NamedTuple):
    """One of theta, with the others at their mode. Its densities are functions of the offset from its own."""

    log_prior: interpolate.CubicSpline
    log_posterior: interpolate.CubicSpline
    scaled: Ints | None
    """The values of x, if it is the log of their scale, does nothing else, and is independent a priori."""

    def quantiles(self, probabilities: Array) -> Array:
        offsets = np.linspace(self.log_posterior.x[0], self.log_posterior.x[-1], _GRID)
        logs = self.log_posterior(offsets)
        cumulative = integrate.cumulative_trapezoid(np.exp(logs - logs.max()), initial=0)
        return np.interp(probabilities, cumulative / cumulative[-1], offsets)

    def given(self, offset: float, standard: Array, rng: np.random.Generator) -> Array:
        """(draw): new offsets, given the values (scaled, draw) over their sd at the present one.

        Under a flat prior, the change would be log(sum of squares / chi²) / 2. The prior chooses among such candidates
        and the present offset, which leaves the posterior as it is.
        """
        squares = np.square(standard).sum(axis=0)
        candidates = offset + np.log(squares / rng.chisquare(len(standard), (_CANDIDATES, len(squares)))) / 2
        candidates[0] = offset
        logs = np.nan_to_num(self.log_prior(candidates, extrapolate=False), nan=-np.inf)
        chosen = (logs + rng.gumbel(size=logs.shape)).argmax(axis=0)
        return candidates[chosen, np.arange(len(squares))]


class ScalePosterior:
    def __init__(self, gaussians: Gaussians, predictor: LinearPredictor, mode: Mode) -> None:
        self._gaussians = gaussians
        self._predictor = predictor
        self._mode = mode
        self._sd = gaussians.sd(mode.theta)
        self.linear = mode.information.times(predictor, mode.mean) + mode.mean / self._sd**2
        """b, for which Q⁻¹ b is the mean."""
        self._axes = self._traced_axes() if len(mode.theta) else []

    def points(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """(point, theta), at even quantiles; and the log density from which they come.

        Each traced axis is a conditional distribution, which the ties between the axes widen to its marginal.
        """
        if not self._axes:
            return np.zeros((1, 0)), np.zeros(1)
        conditional_sd = self._mode.curvature.diagonal() ** -0.5
        ties = conditional_sd[:, None] * self._mode.curvature * conditional_sd
        normals = _even_normals(np.linalg.inv(ties), count, rng)
        offsets = [axis.quantiles(special.ndtr(z)) for axis, z in zip(self._axes, normals.T, strict=True)]

        of_axes = sum(axis.log_posterior(offset) for axis, offset in zip(self._axes, offsets, strict=True))
        of_copula = -np.einsum("pi,ij,pj->p", normals, ties - np.eye(len(ties)), normals) / 2
        return self._mode.theta + np.transpose(offsets), of_axes + of_copula

    def redrawn(self, theta: Array, standard: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Draw each scale anew given x, as a Gibbs step from the point theta.

        ``standard`` is x / sd (x, draw). Returns theta (draw, theta), and x over the new sd.
        """
        offsets = np.tile(theta - self._mode.theta, (standard.shape[1], 1))
        standard = standard.copy()
        for number, axis in enumerate(self._axes):
            if axis.scaled is not None:
                before = offsets[0, number]
                offsets[:, number] = axis.given(before, standard[axis.scaled], rng)
                standard[axis.scaled] *= np.exp(before - offsets[:, number])
        return self._mode.theta + offsets, standard

    def precision_at(self, sd: Array) -> Precision:
        if np.array_equal(sd, self._sd):
            return self._mode.precision
        information = self._mode.information
        try:
            return Precision(self._predictor, information, sd)
        except np.linalg.LinAlgError:
            return Precision(self._predictor, information.clipped(self._predictor, sd), sd)

    def log_likelihood(self, precision: Precision) -> float:
        """Of the theta that has this precision, up to a constant."""
        fitted = np.square(precision.transposed_root_times(self.linear)).sum()
        return (fitted - precision.log_determinant) / 2

    def _traced_axes(self) -> list[_Axis]:
        covariance = self._mode.precision.common_covariance
        prior_curvature = self._gaussians.prior(self._mode.theta)[1]
        is_independent = (np.abs(prior_curvature) > 1e-6).sum(axis=1) == 1
        return [self._traced(axis, covariance, alone) for axis, alone in enumerate(is_independent)]

    def _traced(self, axis: int, covariance: Array, is_independent: bool) -> _Axis:
        theta = self._mode.theta
        direction = np.eye(len(theta))[axis]
        log_ratio = np.log(self._gaussians.sd(theta + direction) / self._sd)
        values = np.flatnonzero(log_ratio)
        log_likelihood = self._of_values(values, covariance)

        def densities(offset: float) -> tuple[float, float]:
            log_prior = self._gaussians.log_prior(theta + offset * direction)
            return log_prior, log_prior + log_likelihood(self._gaussians.sd(theta + offset * direction))

        found = _outwards(densities, self._mode.curvature[axis, axis] ** -0.5)
        offsets = sorted(found)
        splines = (interpolate.CubicSpline(offsets, [found[offset][n] for offset in offsets]) for n in (0, 1))
        is_scale = len(values) and np.allclose(log_ratio[values], 1)
        return _Axis(next(splines), next(splines), values if is_scale and is_independent else None)

    def _of_values(self, values: Ints, covariance: Array) -> Callable[[Array], float]:
        """The log likelihood as a function of sd, if only that of these values changes.

        Where they are all common ones, the others are integrated out first, and a point then costs little.
        """
        predictor = self._predictor
        if np.isin(values, predictor.plot_index).any():
            return lambda sd: self.log_likelihood(self.precision_at(sd))
        among_common = np.flatnonzero(np.isin(predictor.common_index, values))
        read = predictor.common_index[among_common]
        precision = np.linalg.inv(covariance[np.ix_(among_common, among_common)])
        linear = precision @ (self._mode.mean / self._sd)[read]
        return partial(self._of_block, read, precision - np.eye(len(read)), linear)

    def _of_block(self, values: Ints, information: Array, linear: Array, sd: Array) -> float:
        """The equation above, for some values alone and in units of their sd at the mode."""
        ratio = sd[values] / self._sd[values]
        try:
            root = linalg.cholesky(np.eye(len(values)) + ratio[:, None] * information * ratio, lower=True)
        except np.linalg.LinAlgError:  # A likelihood that is not concave has no quadratic this far out.
            return -np.inf
        fitted = np.square(linalg.solve_triangular(root, ratio * linear, lower=True)).sum()
        return fitted / 2 - np.log(root.diagonal()).sum()


def _outwards(densities: Callable[[float], tuple[float, float]], sd: float) -> dict[float, tuple[float, float]]:
    """The log prior and the log posterior at growing offsets either side of zero, until the posterior is negligible."""
    found = {0.0: densities(0.0)}
    for side in (-1, 1):
        offset = 0.0
        step = side * _FIRST_STEP * sd
        for _ in range(_MOST_STEPS):
            log_prior, log_posterior = densities(offset + step)
            below = max(value for _, value in found.values()) - log_posterior
            if not below < 4 * _DEPTH:  # Too steep to interpolate, or past the prior's support.
                step /= 2
                continue
            offset += step
            found[offset] = log_prior, log_posterior
            if below > _DEPTH:
                break
            step *= _GROWTH
    return found


def _even_normals(covariance: Array, count: int, rng: np.random.Generator) -> Array:
    """(point, axis): Gaussian draws, each moved to the even quantile of its rank."""
    half = rng.multivariate_normal(np.zeros(len(covariance)), covariance, -(-count // 2), method="cholesky")
    ranks = stats.rankdata(np.concatenate([half, -half])[:count], axis=0)
    return special.ndtri((ranks - 0.5) / count) * np.sqrt(covariance.diagonal())
