"""Bayesian latent trajectory models of land-cover and vegetation change."""

from importlib import import_module
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

from lattraj.errors import InputError, LattrajWarning, UnsupportedModelError

if TYPE_CHECKING:
    from lattraj.derived import *  # noqa: F403
    from lattraj.fitting import *  # noqa: F403
    from lattraj.model import *  # noqa: F403
    from lattraj.report import *  # noqa: F403
    from lattraj.sampler import *  # noqa: F403
    from lattraj.study import *  # noqa: F403

__version__ = version("lattraj")


def __getattr__(name: str) -> Any:
    """Import on first use: PyMC takes seconds to load, and reading a study does not need it."""
    if not name.startswith("_"):
        for package in ("study", "study.simulation", "model", "sampler", "fitting", "derived", "report"):
            module = import_module(f"lattraj.{package}")
            if name in getattr(module, "__all__", ()):
                return getattr(module, name)
    raise AttributeError(f"module 'lattraj' has no attribute {name!r}")
