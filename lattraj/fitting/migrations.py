"""What earlier releases saved, brought up to date. Every difference between the formats is here.

====== ================================================================================================================
format differs from the one before in
====== ================================================================================================================
1      (release 0.1.0)
2      A term has ``group``, ``reverts`` and ``tiled``, whose defaults describe the older terms. The study has further
       optional settings. A fit has the groups ``moves``, ``observed_data``, ``posterior_predictive``, ``prior`` and
       ``log_prior``, which nothing requires. The step has other moves, so its tuning is new.
====== ================================================================================================================

Fits and checkpoints share the number. A fit's ``resume`` group carries its own, because opening a fit and saving it
again does not touch the chains' states.
"""

from dataclasses import replace
from typing import Any

FORMAT = 2

_RETUNING_STEPS = 150


def migrate_state(state: Any, found: int) -> Any:
    """The ``sampling_state`` of any step, as saved in the format `found`, for today's step."""
    from pymc.step_methods.compound import CompoundStepState

    from lattraj.sampler.step import PolyaGammaState

    if isinstance(state, CompoundStepState):
        return CompoundStepState([migrate_state(method, found) for method in state.methods])
    if found == 1 and isinstance(state, PolyaGammaState):
        return replace(state, proposals={}, retune=_RETUNING_STEPS)
    return state
