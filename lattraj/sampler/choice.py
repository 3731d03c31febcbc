"""From a sampler's name to a step that samples the whole model."""

import pymc as pm
from pymc.sampling.mcmc import assign_step_methods, instantiate_steppers
from pymc.step_methods.compound import BlockedStep, CompoundStep

from lattraj.errors import InputError, UnsupportedModelError
from lattraj.model.nuts import noncentred
from lattraj.sampler.selection import warn_of_stepping_aside
from lattraj.sampler.step import PolyaGammaGibbs

SAMPLERS = ("auto", "pg", "nuts", "gibbs")


def make_step(model: pm.Model, sampler: str = "auto") -> tuple[pm.Model, BlockedStep | CompoundStep]:
    """The model to sample, which for NUTS is a non-centred copy, and its step.

    "pg" and "gibbs" raise for a model that the step cannot honour, where "auto" warns and uses NUTS.
    """
    if sampler not in SAMPLERS:
        raise InputError(f"There is no sampler {sampler!r}. Choose one of {', '.join(SAMPLERS)}.")
    given = None
    if sampler != "nuts":
        try:
            given = PolyaGammaGibbs(model=model, collapsed=sampler != "gibbs")
        except UnsupportedModelError as error:
            if sampler != "auto":
                raise
            warn_of_stepping_aside(error.__cause__ or error)
    if given is None:
        model = noncentred(model)
    elif len(given.vars) == len(model.value_vars):
        return model, given
    others = [method for method in pm.step_methods.STEP_METHODS if method is not PolyaGammaGibbs]
    steps = instantiate_steppers(model, *assign_step_methods(model, given, others))
    return model, CompoundStep(steps) if isinstance(steps, list) else steps
