"""Bayesian latent trajectory models of land-cover and vegetation change.

The public names are those in __init__.pyi. They load on first use, since PyMC takes seconds to import.
"""

from importlib import import_module
from importlib.metadata import version

import lazy_loader

from lattraj.hooks import ON_OBSERVE

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__version__ = version("lattraj")

# Importing the step registers it with pm.sample.
ON_OBSERVE.append(lambda: import_module("lattraj.sampler"))
