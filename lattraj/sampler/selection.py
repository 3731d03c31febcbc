"""Whether, and for which variables, the Pólya-Gamma step is chosen."""

import warnings
from typing import Any

import pymc as pm
from pytensor.graph.basic import Variable

from lattraj.errors import LattrajWarning, UnsupportedModelError
from lattraj.model.graph.structure import is_stick_breaking, links_of
from lattraj.sampler.frames import sample_call
from lattraj.sampler.view.assignment import assign
from lattraj.sampler.view.state import State
from lattraj.sampler.view.verification import verify

_choice: dict[str, Any] = {}
"""The latest automatic choice. PyMC asks for each variable and then builds the step, which takes its state."""


def checked_state(model: pm.Model, asked: set[Variable] | None) -> State:
    """The step's verified view of a model, for the variables asked for or for all that it can sample."""
    ready = _choice.get("state")
    _choice.clear()
    if ready is not None and ready.assignment.model is model and asked == set(ready.assignment.owned):
        return ready
    assignment = assign(model, asked)
    if refused := sorted(rv.name for rv in (asked or set()) - set(assignment.owned)):
        raise UnsupportedModelError(f"it has no update for {', '.join(refused)}")
    state = State(assignment)
    verify(state)
    return state


def automatic_share() -> list[Variable]:
    """The variables that the step takes in the ``pm.sample`` call under way."""
    call = sample_call()
    if (model := call.model) is None or call.nuts_sampler is not None:
        return []
    if call.token is None or _choice.get("call") is not call.token:
        allowed = {rv for rv in model.free_RVs if model.rvs_to_values[rv] not in call.assigned}
        _choice.update(call=call.token, state=(state := view_or_warning(model, allowed, bool(call.assigned))))
        if state and not state.assignment.foreign and call.step_options.pop("nuts", None) is not None:
            message = (
                "The Pólya-Gamma step samples every variable of this model, so the options for NUTS (target_accept or "
                'nuts=) are not used. To sample with NUTS, add nuts_sampler="pymc" or "nutpie".'
            )
            warnings.warn(message, LattrajWarning, stacklevel=2)
    return _choice["state"].assignment.owned if _choice["state"] else []


def view_or_warning(model: pm.Model, allowed: set[Variable], quiet: bool) -> State | None:
    if not links_of(model) or not is_stick_breaking(model):
        return None
    try:
        state = State(assign(model, allowed))
        verify(state)
    except UnsupportedModelError as error:
        if not quiet:
            warn_of_stepping_aside(error)
        return None
    return state


def warn_of_stepping_aside(error: BaseException) -> None:
    message = f"The Pólya-Gamma step steps aside, and NUTS samples this model, which is slower: {error}."
    warnings.warn(message, LattrajWarning, stacklevel=2)
