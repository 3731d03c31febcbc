"""The default model in blocks, so that a model file need only write out what it changes."""

from collections.abc import Callable
from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from lattraj.model.components import design_matrix, observe, plot_effect, subplot_effect, trajectory
from lattraj.model.priors import column_sizes, latent_scale, range_limit, stated_prior
from lattraj.study import Study


class Standard:
    """The default model's blocks for one study. Make it inside the model: it declares ``sigma_zeta``.

    Priors given in study.toml replace the defaults. ``prior_width`` multiplies every other prior's scale but phi's.
    ``plot_method`` is the ``method`` of `plot_effect`.
    """

    def __init__(self, study: Study, *, prior_width: float = 1.0, plot_method: str = "auto") -> None:
        self._study, self._plot_method = study, plot_method
        self.sigma_zeta = self._prior("sigma_zeta", lambda name: pm.HalfNormal(name, 40 * prior_width))
        self.unit = latent_scale(self.sigma_zeta) * prior_width
        """What the other priors are relative to."""

    def start(self) -> TensorVariable:
        """H alpha + zeta."""
        alpha = self._coefficients("alpha", 1.5 * self.unit, "initial_term")
        zeta = pm.Normal("zeta", 0, self.sigma_zeta, dims=("stick", "site"))
        return alpha @ design_matrix("H", self._study.initial).T + zeta

    def drift(self, matrix: TensorVariable | None = None) -> TensorVariable:
        """X beta, or the same with another matrix that has the columns of X."""
        if not self._study.index.step_cell.size:
            return pt.constant(0.0)
        beta = self._coefficients("beta", self.unit / column_sizes(self._study.drift), "drift_term")
        return beta @ (design_matrix("X", self._study.drift) if matrix is None else matrix).T

    def plot_noise(self) -> TensorVariable:
        """xi."""
        study = self._study
        if not study.index.step_cell.size:
            return pt.constant(0.0)
        sigma = self.noise("sigma_xi")
        phi = self._prior("phi", lambda name: pm.Uniform(name, 0, range_limit(study))) if study.max_distance else 1.0
        return plot_effect("xi", study, sigma, phi, method=self._plot_method)

    def subplot_noise(self) -> TensorVariable:
        """epsilon, where a plot with adjacent subplots is visited twice."""
        index = self._study.index
        if not set(index.site_plot[index.edges[0]]) & set(index.interval_plot):
            return pt.constant(0.0)
        return subplot_effect("epsilon", self._study, self.noise("sigma_epsilon"))

    def change(self) -> TensorVariable:
        """X beta + xi + epsilon."""
        return self.drift() + self.plot_noise() + self.subplot_noise()

    def noise(self, name: str, *, median: float = 0.02, dims: str | None = None) -> TensorVariable:
        """A log-normal standard deviation whose median is a share of the unit (95% within a factor of 12)."""
        return self._prior(
            name, lambda name: pm.LogNormal(name, pt.log(median * self.unit), 1.25, dims=dims), dims=dims
        )

    def _coefficients(self, name: str, sd: Any, terms: str) -> TensorVariable:
        dims = ("stick", terms)
        return self._prior(name, lambda name: pm.Normal(name, 0, sd, dims=dims), dims=dims)

    def _prior(self, name: str, default: Callable[[str], TensorVariable], **kwargs: Any) -> TensorVariable:
        stated = stated_prior(self._study, name, **kwargs)
        return default(name) if stated is None else stated


def build_model(study: Study, *, prior_width: float = 1.0, plot_method: str = "auto") -> pm.Model:
    """The default model of a study; models/default.py writes the same model out."""
    with pm.Model(coords=study.coords) as model:
        standard = Standard(study, prior_width=prior_width, plot_method=plot_method)
        observe(study, trajectory(study, standard.start(), standard.change()))
    return model
