from .components import observe, trajectory
from .graph.densities import log_density
from .graph.nuts import noncentred
from .label_errors import LabelErrors
from .links.base import Link
from .links.competing_risks import CompetingRisks
from .links.stick_breaking import StickBreaking
from .markov import Markov
from .model_files import load_model, model_names, model_source
from .priors import column_sizes, latent_scale, range_limit
from .risks import Risks
from .standard import Standard, build_model, formula_terms
from .sticks import state_probabilities
from .terms.group import group_effect, survey_effect
from .terms.icar import subplot_effect
from .terms.linear import damped, design_matrix
from .terms.local import local_effect
from .terms.spatial import plot_effect

__all__ = [
    "CompetingRisks",
    "LabelErrors",
    "Link",
    "Markov",
    "Risks",
    "Standard",
    "StickBreaking",
    "build_model",
    "column_sizes",
    "damped",
    "design_matrix",
    "formula_terms",
    "group_effect",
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
    "survey_effect",
    "trajectory",
]
