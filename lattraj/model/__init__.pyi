from .components import damped, design_matrix, local_effect, observe, plot_effect, subplot_effect, trajectory
from .files import load_model, model_names, model_source
from .graphs import log_density
from .nuts import noncentred
from .priors import column_sizes, latent_scale, range_limit
from .standard import Standard, build_model
from .sticks import state_probabilities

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
