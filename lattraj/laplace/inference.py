"""The posterior by Laplace's method: the scales' mode, Gaussian draws about it, and a check of that Gaussian."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pymc as pm
from scipy import optimize, sparse, special

from lattraj.laplace.gaussians import Gaussians
from lattraj.laplace.hidden import HiddenLikelihood
from lattraj.laplace.likelihood import Likelihood
from lattraj.laplace.precision import Information, Precision
from lattraj.laplace.scales import Mode, ScalePosterior
from lattraj.laplace.threads import in_advance
from lattraj.model.graph.structure import Structure
from lattraj.model.normal import Array

_MOST_ROUNDS = 60
_SETTLED = 0.1
"""The scales have settled when their next step is shorter than this, in squared posterior sds."""
_STILL = 0.15
"""The likelihood's curvature is kept until one log odds in a hundred has moved this far."""
_NOISE_VALUES = 8_000_000
"""Of eta, over all the draws that correct the mean."""
_WORK_A_DRAW = 1e8
"""Operations to spend on the factors for the points of the scales."""
_FEWEST_POINTS = 16
_MOST_POINTS = 400
_MOST_SERVED = 25
"""Draws that share a point of the scales."""
_NEGLIGIBLE = 4.0
"""Of the log of an importance weight, below the median."""
_CHECKED = 16
_MOST_SEARCHES = 5
_APART = 0.05
"""Two modes differ if some chance of error does by this much."""
_FAR_BELOW = 10.0
"""A mode whose log posterior lies this far below the best has no weight."""


@dataclass(frozen=True, eq=False)
class Checks:
    skew: dict[str, float]
    """For the most lopsided coefficients: see `Laplace.checks`."""
    settled: bool
    rival: tuple[float, float] | None
    """Of another mode: how far its log posterior lies below, and the largest difference in a chance of error."""
    shortfall: float
    """The largest step, in sds, that the search for x's mode or mean had left."""
    weight_sd: float
    """Of the logs of the importance weights of the scales' points."""
    shifted_scales: list[str]
    """Those that the weights would move most."""


class Laplace:
    """Raises UnsupportedModelError for a model whose eta is not linear in Gaussians given its other variables."""

    def __init__(self, model: pm.Model, structure: Structure, seed: int) -> None:
        self.gaussians = Gaussians(model, structure)
        kind = HiddenLikelihood if structure.errors else Likelihood
        self.likelihood = kind(model, structure, self.gaussians)
        self._predictor = self.likelihood.predictor
        self._rng = np.random.default_rng(seed)
        self.theta = self.gaussians.theta
        self.sd = self.gaussians.sd(self.theta)
        self.settled = False
        self.mode = self.shift = np.zeros(len(self.sd))
        """The mode of x given theta, and its mean less that."""
        self.points = self.theta[None]
        """(point, theta): those that the draws came from."""
        self._log_weights = np.zeros(1)
        self._rival: tuple[float, float] | None = None
        self._informed_at: Array | None = None
        self._steps_left = {"mode": 0.0, "mean": 0.0}

    def find_mode(self) -> None:
        """Find the mode of theta's marginal posterior, and x's mean there.

        The gradient in log sd is E(x²) / sd² - 1. It is first taken at x's mode, and then at its mean.
        """
        # 1. The mode of x at the first theta.
        self._factor()
        for _ in range(2):
            self.mode = self._maximise(self.mode)
            self._factor()

        # 2. Theta, roughly; and again if another start leads to a higher mode of x.
        self._optimise_theta(10 * _SETTLED)
        if self._try_starts():
            self._factor()
            self._optimise_theta(10 * _SETTLED)

        # 3. The mean of x, and theta given that.
        self._correct_mean()
        if self._optimise_theta(_SETTLED) > 0:
            self._correct_mean()

    def scale_posterior(self) -> ScalePosterior:
        mode = Mode(self.theta, self._curvature, self.mode + self.shift, self._information, self._precision)
        return ScalePosterior(self.gaussians, self._predictor, mode)

    def draws(self, count: int) -> Iterator[dict[str, Array]]:
        """The model's free variables. A point of theta serves several draws of x, and each then draws its own theta.

        With b and Q of `ScalePosterior`, x | theta ~ N(Q⁻¹ b, Q⁻¹). Wider effects would raise the expected counts of
        rare moves, so that mean is corrected anew at each point. The points' importance weights serve only `checks`.
        """
        mean = self.mode + self.shift
        scales = self.scale_posterior()
        self.points, log_proposal = scales.points(self._affordable_points(count), self._rng)
        self._log_weights = -log_proposal

        # With the same normals, most of the Monte Carlo error of each correction is that at theta's mode.
        n_normals = int(np.clip(_NOISE_VALUES / 2 / len(self.points) / self.likelihood.work, 1, 16))
        normals = self._rng.standard_normal((len(mean), n_normals))
        control_variate = self._log_posterior(mean, self._eta_noise(self._precision, normals))[1]

        sds = []
        signs = []
        for theta in self.points:
            sds.append(self.gaussians.sd(theta))
            signs.append(self.gaussians.signs(theta))
        served = [len(each) for each in np.array_split(np.arange(count), len(self.points))]
        for number, precision in enumerate(in_advance(scales.precision_at, sds)):
            theta = self.points[number]
            sd = sds[number]
            self._log_weights[number] += self.gaussians.log_prior(theta) + scales.log_likelihood(precision)

            centre = precision.solve(scales.linear)
            correction = self._correction(precision, centre, sd, normals, control_variate)
            noise = self._rng.standard_normal((len(mean), served[number]))
            x = centre[:, None] + precision.root_times(noise + correction[:, None])

            thetas, standard = scales.redrawn(theta, x / sd[:, None], self._rng)
            for new_theta, values in zip(thetas, standard.T * signs[number], strict=True):
                yield self.gaussians.variables(self.gaussians.given_standard(new_theta, values))

    def checks(self) -> Checks:
        """Compare the log posterior with the Gaussian, two sds either side of the mode, in some directions.

        The skew is the difference between the two sides' distances, as the log posterior measures them, over their
        sum. It is 0 for a Gaussian. The directions are the coefficients whose mean lies furthest from their mode, and
        the expected counts of the rarest transitions.
        """
        top = self._log_posterior(self.mode)[0]

        def distance(x: Array) -> float:
            return max(top - self._log_posterior(x)[0], 1e-9) ** 0.5

        skew = {}
        for name, gradient in (self.likelihood.rarest(self.mode, _CHECKED) | self._most_shifted()).items():
            direction = self._precision.transposed_root_times(gradient)
            two_sds = 2 * self._precision.root_times(direction / np.linalg.norm(direction))
            up = distance(self.mode + two_sds)
            down = distance(self.mode - two_sds)
            skew[name] = abs(up - down) / (up + down)
        shortfall = max(self._steps_left.values())
        return Checks(skew, self.settled, self._rival, shortfall, *self._check_scales())

    def _check_scales(self) -> tuple[float, list[str]]:
        """The sd of the points' log weights, clipped from below, and the two scales that the weights move most."""
        logs = (self._log_weights - np.median(self._log_weights)).clip(-_NEGLIGIBLE)
        centred = self.points - self.points.mean(axis=0)
        shifts = np.abs(special.softmax(logs) @ centred) / (centred.std(axis=0) + 1e-12)
        names = dict.fromkeys(self.gaussians.names[axis] for axis in np.argsort(-shifts))
        return float(logs.std()), list(names)[:2]

    def _affordable_points(self, count: int) -> int:
        """How many points of theta so many draws get."""
        predictor = self._predictor
        work = len(predictor.common_index) ** 3 + 100 * len(predictor.labels) ** 2
        work += 3000 * (self._information.cross.nnz + self.likelihood.work)
        work += 4e7 * (1 + len(self.theta))  # What Python takes, however small the study.
        affordable = min(int(count * _WORK_A_DRAW / work), _MOST_POINTS)
        needed = max(count // _MOST_SERVED, _FEWEST_POINTS)
        return min(count, max(affordable, needed))

    def _correction(self, precision: Precision, centre: Array, sd: Array, normals: Array, control: Array) -> Array:
        """One secant step from the centre towards an expected gradient of zero, in standard coordinates."""
        noise = self._eta_noise(precision, normals)

        def slope_at(x: Array) -> Array:
            return precision.transposed_root_times(self._log_posterior(x, noise, sd)[1] - control)

        slope = slope_at(centre)
        later = slope_at(centre + precision.root_times(slope))
        bend = max(slope @ (slope - later), slope @ slope / 2, 1e-12)
        return slope @ slope / bend * slope

    def _most_shifted(self) -> dict[str, Array]:
        """By name, the gradients (x) of the coefficients whose mean lies the most sds from their mode."""
        predictor = self._predictor
        prior_sd = self.sd[predictor.common_index]
        covariance = prior_sd[:, None] * self._precision.common_covariance * prior_sd
        posterior_sd = np.sqrt((predictor.to_coefficients * (predictor.to_coefficients @ covariance)).sum(axis=1))
        moved = np.abs(predictor.to_coefficients @ self.shift[predictor.common_index]) / posterior_sd
        gradients = {}
        for position in np.argsort(-moved)[:_CHECKED]:
            gradient = np.zeros(len(self.sd))
            gradient[predictor.common_index] = predictor.to_coefficients[[position]].toarray()[0]
            gradients[predictor.labels[position]] = gradient
        return gradients

    def _factor(self) -> None:
        """Make the Gaussian of x at the present mode and theta."""
        if self._is_information_stale():
            self._informed_at = self.mode
            self._information: Information = self.likelihood.information(self.mode)
        if not self.likelihood.concave:
            self._information = self._information.clipped(self._predictor, self.sd)
        self._precision = Precision(self._predictor, self._information, self.sd)

    def _is_information_stale(self) -> bool:
        if self._informed_at is None or not self.likelihood.concave:
            return True
        moved = self._predictor.eta(self.mode - self._informed_at)
        return bool(np.quantile(np.abs(moved), 0.99) > _STILL)

    def _try_starts(self) -> bool:
        """Search from the likelihood's other starts, and say whether one led to a higher mode."""
        modes = [self.mode]
        steps_left = [self._steps_left["mode"]]
        for x in self.likelihood.starts(self.sd):
            for _ in range(_MOST_SEARCHES):
                before = self._log_posterior(x)[0]
                x = self._maximise(x)
                if self._log_posterior(x)[0] < before + 0.05 or self._apart(x, self.mode) < _APART / 5:
                    break
            if all(self._apart(x, other) > _APART for other in modes):
                modes.append(x)
                steps_left.append(self._steps_left["mode"])
        heights = np.array([self._log_posterior(x)[0] for x in modes])
        best, *others = np.argsort(-heights)
        self.mode = modes[best]
        self._steps_left["mode"] = steps_left[best]
        if others and (below := heights[best] - heights[others[0]]) < _FAR_BELOW:
            self._rival = float(below), self._apart(self.mode, modes[others[0]])
        return best > 0

    def _apart(self, *pair: Array) -> float:
        return float(np.abs(np.subtract(*map(self.likelihood.errors, pair))).max())

    def _log_posterior(self, x: Array, noise: Array | None = None, sd: Array | None = None) -> tuple[float, Array]:
        """Of x given theta, and its gradient; or their means over ``noise`` in eta."""
        sd = self.sd if sd is None else sd
        value, gradient = self.likelihood.score(x, noise)
        return value - np.square(x / sd).sum() / 2, gradient - x / sd**2

    def _eta_noise(self, precision: Precision, normals: Array) -> Array:
        """Draws of eta less its mean, in opposite pairs."""
        noise = self.likelihood.arranged(self._predictor.eta(precision.root_times(normals)).astype(np.float32))
        return np.concatenate([noise, -noise])

    def _maximise(self, start: Array, noise: Array | None = None) -> Array:
        """By L-BFGS, in the coordinates in which the latest Gaussian is standard."""

        def cost(step: Array) -> tuple[float, Array]:
            value, gradient = self._log_posterior(start + self._precision.root_times(step), noise)
            return -value, -self._precision.transposed_root_times(gradient)

        options = {"gtol": 0.01, "ftol": 1e-10, "maxfun": 40}
        if noise is not None:  # Each evaluation is then costly, and noisy.
            options |= {"gtol": 0.05, "maxfun": 12}
        found = optimize.minimize(cost, np.zeros(len(start)), jac=True, method="L-BFGS-B", options=options)
        self._steps_left["mode" if noise is None else "mean"] = float(np.abs(found.jac).max())
        return start + self._precision.root_times(found.x)

    def _correct_mean(self) -> None:
        """Keep the covariance, and move the mean to where the expected gradient is zero (van Niekerk and Rue 2024)."""
        pairs = int(np.clip(_NOISE_VALUES // (2 * self.likelihood.work), 4, 500))
        noise = self._eta_noise(self._precision, self._rng.standard_normal((len(self.sd), pairs)))
        self.shift = self._maximise(self.mode + self.shift, noise) - self.mode

    def _optimise_theta(self, tolerance: float) -> int:
        """Fisher scoring of theta, with its steps shortened when they turn back. Returns their number."""
        self.settled = True
        self._curvature = np.zeros((0, 0))
        if not len(self.theta):
            return 0
        last = np.zeros_like(self.theta)
        damping = 1.0
        for number in range(_MOST_ROUNDS):
            gradient, self._curvature = self._theta_derivatives()
            step = np.linalg.solve(self._curvature, gradient)
            if step @ gradient < tolerance:
                return number
            has_overshot = gradient @ last < -0.5 * last @ self._curvature @ last
            damping = damping / 2 if has_overshot else min(1.0, damping * 1.3)
            last = (damping * step).clip(-1, 1)
            self.theta = self.theta + last
            self.sd = self.gaussians.sd(self.theta)
            self.mode = self._maximise(self.mode)
            self._factor()
        self.settled = False
        return _MOST_ROUNDS

    def _theta_derivatives(self) -> tuple[Array, Array]:
        """The gradient of theta's log posterior, and its Fisher information.

        With S (x, theta) the slopes of log sd, and C the posterior covariance of x / sd, the likelihood's parts are

            S' (E(x²) / sd² - 1)    and    2 S' (I - C)² S,

        where the square is taken entry by entry, and within the common values, or within one plot's given those.
        """
        common = self._precision.common_covariance
        of_plots = self._precision.plot_covariance()
        slopes = self.gaussians.sd_slopes(self.theta)
        prior_gradient, prior_curvature = self.gaussians.prior(self.theta)

        second_moment = np.square((self.mode + self.shift) / self.sd) + self._relative_variances(common, of_plots)
        gradient = prior_gradient + (second_moment - 1) @ slopes

        padded = sparse.vstack([slopes, sparse.csr_array((1, len(self.theta)))], format="csr")
        common_slopes = padded[self._predictor.common_index].toarray()
        from_common = 2 * common_slopes.T @ np.square(np.eye(len(common)) - common) @ common_slopes

        n_plots, width, _ = of_plots.shape
        plot_slopes = padded[self._predictor.plot_index.ravel()].toarray()
        weighted = np.square(np.eye(width) - of_plots) @ plot_slopes.reshape(n_plots, width, len(self.theta))
        from_plots = 2 * plot_slopes.T @ weighted.reshape(plot_slopes.shape)
        return gradient, prior_curvature + from_common + from_plots

    def _relative_variances(self, common: Array, of_plots: Array) -> Array:
        """(x): its posterior variance over its prior one, given the covariances of `Precision`."""
        predictor = self._predictor
        size = len(self.sd)
        variance = np.ones(size + 1)
        variance[predictor.common_index] = common.diagonal()

        # What the plot values owe to the common ones is summed over so many that a few fixed draws serve.
        noise = np.zeros((size, 16))
        noise[predictor.common_index] = np.random.default_rng(0).standard_normal((len(common), 16))
        from_common = np.square(self._precision.root_times(noise) / self.sd[:, None]).mean(axis=1)
        variance[predictor.plot_index] = np.append(from_common, 0)[predictor.plot_index] + np.einsum(
            "pii->pi", of_plots
        )
        return variance[:-1]
