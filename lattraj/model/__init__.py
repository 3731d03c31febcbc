"""The PyMC declaration: components to add up, the default model, and model files."""

from lattraj.model.components import (
    damped,
    design_matrix,
    local_effect,
    observe,
    plot_effect,
    subplot_effect,
    trajectory,
)
from lattraj.model.files import load_model, model_names, model_source
from lattraj.model.graphs import log_density
from lattraj.model.noncentred import noncentred
from lattraj.model.priors import column_sizes, latent_scale, range_limit
from lattraj.model.standard import Standard, build_model
from lattraj.model.sticks import state_probabilities

__all__ = [
    "Standard",
    "build_model",
    "column_sizes",
    "damped",
    "design_matrix",
    "latent_scale",
    "load_model",
    "local_effect",
    "log_density",
    "model_names",
    "model_source",
    "noncentred",
    "observe",
    "plot_effect",
    "range_limit",
    "state_probabilities",
    "subplot_effect",
    "trajectory",
]
