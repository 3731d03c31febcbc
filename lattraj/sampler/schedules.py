"""Which moves a sweep makes, and in what order. docs/algorithm.md says why.

A move is left out where the model has no work for it, such as `Zeta` without a site effect.
"""

from lattraj.sampler.adaptation.base import Adaptation
from lattraj.sampler.adaptation.local_scale import SlopeAdaptation
from lattraj.sampler.adaptation.trajectory import TrajectoryAdaptation
from lattraj.sampler.adaptation.utilities import UtilityAdaptation
from lattraj.sampler.moves.gibbs import (
    Centred,
    CentredScales,
    JointCoefficients,
    MixingWeights,
    Omega,
    OneEffect,
    TermCoefficients,
    TruncatedZeta,
    Zeta,
)
from lattraj.sampler.moves.hamiltonian import Hamiltonian
from lattraj.sampler.moves.local_scale import LocalScale
from lattraj.sampler.moves.move import Move
from lattraj.sampler.moves.partly_centred import PartlyCentred
from lattraj.sampler.moves.plot_level import PlotBlock, SpatialAlone
from lattraj.sampler.moves.utilities import UtilityBlock
from lattraj.sampler.view.state import State

SCHEDULES: dict[str, tuple[type[Move], ...]] = {
    "hamiltonian": (
        MixingWeights,
        Omega,
        JointCoefficients,
        PlotBlock,
        TruncatedZeta,
        Hamiltonian,
        PartlyCentred,
        LocalScale,
        CentredScales,
    ),
    "utilities": (MixingWeights, UtilityBlock, TruncatedZeta, CentredScales),
    "utilities and hamiltonian": (
        MixingWeights,
        Omega,
        PlotBlock,
        UtilityBlock,
        TruncatedZeta,
        Hamiltonian,
        PartlyCentred,
        CentredScales,
    ),
    "plain": (MixingWeights, Omega, TermCoefficients, Zeta, SpatialAlone, OneEffect, Centred),
}
_ADAPTATIONS: dict[type[Move], type[Adaptation]] = {
    Hamiltonian: TrajectoryAdaptation,
    LocalScale: SlopeAdaptation,
    UtilityBlock: UtilityAdaptation,
}
_LEAST_SHARE = 0.25
_EVEN_STEPS = 130


def choose_schedule(state: State) -> str:
    """A tiled study without subplots gets `UtilityBlock`, and the trajectory too unless that block draws every term.

    Any other gets "hamiltonian". A utility is eta less a logistic threshold, and its sign is the observation.
    """
    for block in UtilityBlock.for_model(state):
        whole = len(block.integrated) == len(state.effects) and state.coefficients.n_joint == len(state.design.varies)
        return "utilities" if whole else "utilities and hamiltonian"
    return "hamiltonian"


def moves_of(schedule: str, state: State) -> list[Move]:
    return [move for kind in SCHEDULES[schedule] for move in kind.for_model(state)]


def adaptation_of(move: Move) -> Adaptation:
    return _ADAPTATIONS.get(type(move), Adaptation)(move)


def occasional_share(sweep: list[Move]) -> float:
    """The chance that a sweep makes its occasional moves, which would otherwise cost more than a short trajectory.

    It is one where they alone move something, such as the range of a tiled effect.
    """
    for move in sweep:
        if isinstance(move, Hamiltonian) and move.coordinates.moves_all:
            return min(max(move.steps / _EVEN_STEPS, _LEAST_SHARE), 1.0)
    return 1.0
