"""Running the chains, and the fit that results."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from lattraj.fitting.convergence import Convergence
from lattraj.fitting.result import Fit, load_fit

if TYPE_CHECKING:
    from lattraj.fitting.fitter import fit

__all__ = ["Convergence", "Fit", "fit", "load_fit"]


def __getattr__(name: str) -> Any:
    """Load the sampler only for those who sample: a saved fit does not need it."""
    if name == "fit":
        return import_module("lattraj.fitting.fitter").fit
    raise AttributeError(f"module 'lattraj.fitting' has no attribute {name!r}")
