"""Whether, and for which variables, the Pólya-Gamma step is chosen."""

import inspect
import warnings
from typing import Any

import pymc as pm
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from lattraj.errors import LattrajWarning, UnsupportedModelError
from lattraj.model.marks import Mark
from lattraj.sampler.division import divide
from lattraj.sampler.state import State
from lattraj.sampler.verification import verify

_choice: dict[str, Any] = {}
"""The latest automatic choice. PyMC asks for each variable and then builds the step, which takes its state."""


def checked_state(model: pm.Model, asked: set[Variable] | None) -> State:
    """The step's verified view of a model, for the variables asked for or for all that it can sample."""
    ready = _choice.get("state")
    _choice.clear()
    if ready is not None and ready.division.model is model and asked == set(ready.division.owned):
        return ready
    division = divide(model, asked)
    if refused := sorted(rv.name for rv in (asked or set()) - set(division.owned)):
        raise UnsupportedModelError(f"it has no update for {', '.join(refused)}")
    state = State(division)
    verify(state)
    return state


def automatic_share() -> list[Variable]:
    """The variables that the step takes in the ``pm.sample`` call under way.

    PyMC shows ``competence`` a variable alone, without its model (which need not be on the context stack) and without
    the caller's choice of NUTS. Both are read from PyMC's frames.
    """
    frames: dict[str, Any] = {}
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_globals.get("__name__") == "pymc.sampling.mcmc":
            frames.setdefault(frame.f_code.co_name, frame.f_locals)
        frame = frame.f_back
    assigning, sampling = frames.get("assign_step_methods", {}), frames.get("sample", {})
    model = assigning.get("model") or pm.Model.get_context(error_if_none=False)
    if model is None or sampling.get("nuts_sampler") is not None:
        return []
    call = assigning.get("selected_steps")
    if call is None or _choice.get("call") is not call:
        taken = assigning.get("assigned_vars", set())
        state = view_or_warning(
            model, {rv for rv in model.free_RVs if model.rvs_to_values[rv] not in taken}, bool(taken)
        )
        _choice.update(call=call, state=state)
    return _choice["state"].division.owned if _choice["state"] else []


def view_or_warning(model: pm.Model, allowed: set[Variable], quiet: bool) -> State | None:
    if not any(
        variable.owner and isinstance(variable.owner.op, Mark)
        for variable in ancestors(model.observed_RVs + model.potentials)
    ):
        return None
    try:
        state = State(divide(model, allowed))
        verify(state)
    except UnsupportedModelError as error:
        if not quiet:
            warn_of_stepping_aside(error)
        return None
    return state


def warn_of_stepping_aside(error: BaseException) -> None:
    message = f"The Pólya-Gamma step steps aside, and NUTS samples this model, which is slower: {error}."
    warnings.warn(message, LattrajWarning, stacklevel=2)
