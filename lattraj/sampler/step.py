"""The Pólya-Gamma Gibbs sampler as a PyMC step method."""

import time
from collections.abc import Sequence
from dataclasses import field, replace
from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep, Competence, StepMethodState
from pymc.step_methods.state import dataclass_state
from pymc.util import get_random_generator, get_value_vars_from_user_vars
from pytensor.graph.basic import Variable
from rich.progress import TextColumn
from rich.table import Column
from threadpoolctl import ThreadpoolController

from lattraj.errors import InputError, UnsupportedModelError
from lattraj.model.symbolic.queries import Point
from lattraj.sampler.adaptation.transit import Transit
from lattraj.sampler.effects.spatial import SpatialEffect
from lattraj.sampler.moves.move import ACCEPTED, PROPOSED, SECONDS, Move
from lattraj.sampler.schedules import adaptation_of, choose_schedule, moves_of, occasional_share
from lattraj.sampler.selection import automatic_share, checked_state
from lattraj.sampler.starts import disperse

_BLAS = ThreadpoolController()
_RETUNING_STEPS = 150
_USUAL = ("lp", "acceptance_rate")
_SEARCHES = (
    "No search for a second mode was made. The chains started far apart in range and scale, so R-hat may show one.",
    "Warm-up searched shorter ranges, and found no heavier mode.",
    "Warm-up searched shorter ranges, and moved to a heavier mode there.",
)


@dataclass_state
class PolyaGammaState(StepMethodState):
    tune: bool
    steps_taken: int
    proposals: dict[str, np.ndarray] = field(default_factory=dict)
    schedule: str = ""
    moves: dict[str, np.ndarray] = field(default_factory=dict)
    search: str = ""
    retune: int = 0
    chain: int | None = None


class PolyaGammaGibbs(BlockedStep):
    """Gibbs sampling of a latent trajectory model with Pólya-Gamma augmentation.

    ``pm.sample()`` chooses it for any model whose likelihood comes from ``observe``. It reads the terms of eta and
    their priors from the model, and raises `UnsupportedModelError` for a model that it cannot honour.

    By default most of a sweep is a Hamiltonian trajectory through all the terms. The Pólya-Gamma draws then come in a
    quarter of the sweeps or more.

    Parameters
    ----------
    vars
        The variables to sample. By default, all that it can; ``pm.sample`` gives the others to NUTS.
    collapsed
        If false, run the paper's plain sampler, one full conditional at a time. It is exact too, and far slower.
    sweeps
        Sweeps for each recorded draw, which holds every latent value. By default 1, or 10 of the plain sampler.
    model, rng, initial_point, compile_kwargs, blocked
        As for any PyMC step.

    Examples
    --------
    >>> import lattraj as lt
    >>> lt.PolyaGammaGibbs(model=lt.build_model(lt.simulate(plots=12).study)).schedule
    'hamiltonian'
    """

    name = "polya_gamma"
    default_blocked = True
    default_tune_steps = 150
    stats_dtypes_shapes: dict[str, tuple[type, list[int]]] = {
        "lp": (np.float64, []),
        "acceptance_rate": (np.float64, []),
        "data_logp": (np.float64, []),
        "accept_rate": (np.float64, []),
        "largest_eta": (np.float64, []),
    }
    _state_class = PolyaGammaState

    def __init__(
        self,
        vars: Sequence[Variable] | None = None,
        *,
        collapsed: bool = True,
        sweeps: int | None = None,
        model: pm.Model | None = None,
        rng: Any = None,
        initial_point: Point | None = None,
        compile_kwargs: dict[str, Any] | None = None,
        blocked: bool = True,
    ) -> None:
        model = pm.modelcontext(model)
        if sweeps is not None and sweeps < 1:
            raise InputError(f"sweeps must be at least 1, not {sweeps}.")
        asked = None if vars is None else {model.values_to_rvs[v] for v in get_value_vars_from_user_vars(vars, model)}
        try:
            self.state = checked_state(model, asked)
        except UnsupportedModelError as error:
            raise UnsupportedModelError(f"The Pólya-Gamma step cannot sample this model: {error}. NUTS can.") from error
        self.vars = [model.rvs_to_values[rv] for rv in self.state.assignment.owned]
        if self.state.assignment.foreign:  # Then NUTS reports these, and only its lp is the whole model's.
            self.stats_dtypes_shapes = {name: x for name, x in self.stats_dtypes_shapes.items() if name not in _USUAL}
            self.stats_dtypes = [{name: dtype for name, (dtype, _) in self.stats_dtypes_shapes.items()}]
        self.schedule = choose_schedule(self.state) if collapsed else "plain"
        self.sweep: list[Move] = moves_of(self.schedule, self.state)
        self.sweeps = sweeps or (1 if collapsed else 10)
        self._adaptations = {move: adaptation_of(move) for move in self.sweep}
        self._transit = Transit(self.state)
        self._learnt = {f"{move.name}: {name}": array for move in self.sweep for name, array in move.learnt.items()}
        self._learnt |= self._transit.learnt
        self._untuned = self.proposals
        self.rng = get_random_generator(rng)
        self.tune = True
        self.steps_taken = 0
        self.chain: int | None = None
        """Its number, if known, which spreads the first chains' starts evenly."""
        self.retune = 0
        """Steps of warm-up to make before the next draw, for a chain that was saved with other moves."""
        self._data_read = False

    @property
    def proposals(self) -> dict[str, np.ndarray]:
        """All that warm-up has learnt."""
        return {key: array.copy() for key, array in self._learnt.items()}

    @proposals.setter
    def proposals(self, values: dict[str, np.ndarray]) -> None:
        for key, array in self._learnt.items():
            array[...] = values.get(key, self._untuned[key])

    @property
    def moves(self) -> dict[str, np.ndarray]:
        """Each move's proposals, acceptances, numerical failures and seconds, since warm-up."""
        names = dict.fromkeys(move.name for move in self.sweep)
        return {name: np.sum([move.tally for move in self.sweep if move.name == name], axis=0) for name in names}

    @moves.setter
    def moves(self, values: dict[str, np.ndarray]) -> None:
        left = dict(values)
        for move in self.sweep:
            move.tally[:] = left.pop(move.name, 0.0)

    @property
    def sampling_state(self) -> PolyaGammaState:
        """What a chain needs to go on, beside its point."""
        searched = int(self._learnt.get("utilities: search", [0])[0])
        self.search = _SEARCHES[searched] if self.state.find(SpatialEffect) else ""
        return super().sampling_state

    @sampling_state.setter
    def sampling_state(self, state: PolyaGammaState) -> None:
        saved, own = ({key: array.shape for key, array in each.items()} for each in (state.proposals, self._untuned))
        if state.steps_taken and saved != own:  # Another version of lattraj tuned it.
            state = replace(state, proposals={}, retune=_RETUNING_STEPS)
        BlockedStep.sampling_state.fset(self, replace(state, schedule=self.schedule))

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        """Forget the last chain's tuning, and read the model's data anew."""
        super().setup_chain(rng, tune, draws)
        self.proposals = {}
        self.moves = {}
        self.tune = tune > 0
        self.steps_taken = 0
        self._data_read = False

    def step(self, point: Point) -> tuple[dict[str, Any], list[dict[str, Any]]]:
        """Make the sweeps of one draw, and return the new point and its statistics."""
        state = self.state
        if not self._data_read:
            state.read_data(point)
            self._data_read = True
        # The matrices are small, and chains run side by side: more BLAS threads would only wait for each other.
        with _BLAS.limit(limits=1, user_api="blas"), np.errstate(all="ignore"):
            state.load(point)
            if self.tune and self.steps_taken == 0:
                disperse(state, self.rng, self.chain)
            self._run(self.retune * self.sweeps, tuning=True)
            while not self.tune and self._unsettled():
                self._run(1, tuning=True)
            tally = self._run(self.sweeps, tuning=self.tune)
            stats = {
                "data_logp": state.log_likelihood(state.eta),
                "accept_rate": tally[ACCEPTED] / max(tally[PROPOSED], 1),
                "largest_eta": max(state.eta.max(), -state.eta.min()),
            }
            self.steps_taken += 1
            self.retune = 0
            point = state.store(point)
            if not state.assignment.foreign:
                if any(block.student for block in state.coefficients.blocks):
                    state.load(point)
                stats |= {"lp": state.log_density() + state.log_constant, "acceptance_rate": stats["accept_rate"]}
            return point, [stats]

    def _unsettled(self) -> bool:
        """Whether warm-up should go on past its end. Only warm-up changes this."""
        if self.schedule == "plain" or not self._transit.may_go_on:
            return False
        return not (self._transit.arrived and all(each.finished for each in self._adaptations.values()))

    def _run(self, sweeps: int, *, tuning: bool) -> np.ndarray:
        """Returns the tally of all moves in these sweeps."""
        before = np.array([move.tally for move in self.sweep])
        for _ in range(sweeps):
            whole = self.rng.random() < occasional_share(self.sweep)
            for move in (move for move in self.sweep if whole or not move.occasional):
                move.tuning = tuning
                began = time.perf_counter()
                (self._adaptations[move] if tuning else move)(self.rng)
                move.tally[SECONDS] += time.perf_counter() - began
            if tuning:
                self._transit.watch()
        tally = sum(move.tally for move in self.sweep) - before.sum(axis=0)
        for move, earlier in zip(self.sweep, before, strict=True) if tuning else ():
            move.tally[:] = earlier
        return tally

    @staticmethod
    def competence(var: Variable, has_grad: bool) -> Competence:
        """Ideal for the variables that the step can sample, so that ``pm.sample`` chooses it."""
        return Competence.IDEAL if var in automatic_share() else Competence.INCOMPATIBLE

    @staticmethod
    def _progressbar_config(n_chains: int = 1) -> tuple[list[TextColumn], dict[str, list[float]]]:
        column = TextColumn("{task.fields[data_logp]:.0f}", table_column=Column("Logp", ratio=1))
        return [column], {"data_logp": [0.0] * n_chains}

    @staticmethod
    def _make_progressbar_update_functions() -> tuple[Any, ...]:
        return (lambda stats: {"data_logp": stats["data_logp"]},)


# First in the list, so that it wins a tie.
pm.step_methods.STEP_METHODS.insert(0, PolyaGammaGibbs)
