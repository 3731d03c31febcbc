"""The Pólya-Gamma Gibbs step. Importing it registers it with ``pm.sample``."""

from lattraj.sampler.choice import make_step
from lattraj.sampler.step import PolyaGammaGibbs

__all__ = ["PolyaGammaGibbs", "make_step"]
