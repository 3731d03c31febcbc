"""From a sampler's name to a step that samples the whole model."""

import warnings

import pymc as pm
from pymc.sampling.mcmc import assign_step_methods, instantiate_steppers
from pymc.step_methods.compound import BlockedStep, CompoundStep

from lattraj.errors import InputError, LattrajWarning, UnsupportedModelError
from lattraj.model.graph.advice import in_words
from lattraj.model.graph.nuts import noncentred
from lattraj.model.graph.structure import is_stick_breaking
from lattraj.sampler.selection import warn_of_stepping_aside
from lattraj.sampler.step import PolyaGammaGibbs
from lattraj.sampler.view.assignment import mends_for_own_terms
from lattraj.study.messages import listing

SAMPLERS = ("auto", "pg", "nuts", "gibbs")


def make_step(model: pm.Model, sampler: str = "auto") -> tuple[pm.Model, BlockedStep | CompoundStep]:
    """Build the step that samples a whole model.

    Parameters
    ----------
    model
        A model whose likelihood comes from `observe`.
    sampler
        "pg", "gibbs" (the paper's plain sampler) or "nuts". The first two raise for a model that the step cannot
        honour, where "auto" warns and uses NUTS.

    Returns
    -------
    model : pymc.Model
        The model to sample, which for NUTS is a non-centred copy.
    step
        For ``pm.sample``.

    Examples
    --------
    >>> import lattraj as lt
    >>> model, step = lt.make_step(lt.build_model(lt.simulate(plots=12).study))
    """
    return _step(model, sampler, may_step_aside=sampler == "auto")


def step_or_nuts(model: pm.Model, sampler: str) -> tuple[pm.Model, BlockedStep | CompoundStep]:
    """`make_step` for a fit, in which "pg" too gives way to NUTS."""
    return _step(model, sampler, may_step_aside=sampler in ("auto", "pg"))


def _step(model: pm.Model, sampler: str, *, may_step_aside: bool) -> tuple[pm.Model, BlockedStep | CompoundStep]:
    if sampler not in SAMPLERS:
        raise InputError(f"There is no sampler {sampler!r}. Choose one of {', '.join(SAMPLERS)}, or in fit laplace.")
    given = None
    if sampler != "nuts" and not (sampler == "auto" and not is_stick_breaking(model)):
        try:
            given = PolyaGammaGibbs(model=model, collapsed=sampler != "gibbs")
        except UnsupportedModelError as error:
            if not may_step_aside:
                raise
            warn_of_stepping_aside(error.__cause__ or error)
    if given is None:
        model = noncentred(model)
    elif len(given.vars) == len(model.value_vars):
        return model, given
    elif mends := mends_for_own_terms(model, given.state.assignment.structure):
        foreign = listing((rv.name for rv in given.state.assignment.foreign), most=3)
        message = f"NUTS samples {foreign} beside the Pólya-Gamma step, which is slower. {in_words(mends)}."
        warnings.warn(message, LattrajWarning, stacklevel=2)
    others = [method for method in pm.step_methods.STEP_METHODS if method is not PolyaGammaGibbs]
    steps = instantiate_steppers(model, *assign_step_methods(model, given, others))
    return model, CompoundStep(steps) if isinstance(steps, list) else steps
