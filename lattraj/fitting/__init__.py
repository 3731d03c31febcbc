"""Running the chains, and the fit that results."""

from lattraj.fitting.convergence import Convergence
from lattraj.fitting.result import Fit, load_fit

__all__ = ["Convergence", "Fit", "load_fit"]
