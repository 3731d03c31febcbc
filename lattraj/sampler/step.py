"""The Pólya-Gamma Gibbs sampler as a PyMC step method."""

from collections.abc import Sequence
from dataclasses import field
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
from lattraj.model.graphs import Point
from lattraj.sampler.kernels.random import Stream, new_stream, normals
from lattraj.sampler.moves import site_level
from lattraj.sampler.selection import automatic_share, checked_state
from lattraj.sampler.sweep import collapsed_sweep, plain_sweep, run

_BLAS = ThreadpoolController()


@dataclass_state
class PolyaGammaState(StepMethodState):
    tune: bool
    steps_taken: int
    proposals: dict[str, np.ndarray] = field(default_factory=dict)


class PolyaGammaGibbs(BlockedStep):
    """Gibbs sampling of a latent trajectory model with Pólya-Gamma augmentation.

    ``pm.sample()`` chooses it for any model whose likelihood comes from ``observe``. It reads the terms of eta and
    their priors from the model, and raises `UnsupportedModelError` for a model that it cannot honour.

    Parameters
    ----------
    vars
        The variables to sample. By default, all that it can; ``pm.sample`` gives the others to NUTS.
    collapsed
        If false, run the paper's plain sampler, one full conditional at a time. It is exact too, and far slower.
    sweeps
        Sweeps for each recorded draw, which holds every latent value. By default, more where a sweep does less.
    """

    name = "polya_gamma"
    default_blocked = True
    default_tune_steps = 120
    stats_dtypes_shapes: dict[str, tuple[type, list[int]]] = {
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
            raise UnsupportedModelError(
                f"The Pólya-Gamma step cannot sample this model: {error}. Use NUTS, or undo that edit."
            ) from error
        self.vars = [model.rvs_to_values[rv] for rv in self.state.division.owned]
        self.moves = collapsed_sweep(self.state) if collapsed else plain_sweep(self.state)
        self.sweeps = sweeps or (1 if {"hamiltonian", "utilities"} & set(dict(self.moves)) else 2 if collapsed else 10)
        self._untuned = self.proposals
        self.rng, self.tune, self.steps_taken = get_random_generator(rng), True, 0
        self._data_read = False

    @property
    def proposals(self) -> dict[str, np.ndarray]:
        """Each random walk's number of adaptations, followed by its shape; and all else that warm-up learns."""
        hyper = self.state.hyper
        walks = {name: np.append(walk.count, walk.root) for name, walk in hyper.walks.items()}
        return walks | {name: values.copy() for name, values in hyper.tuned.items()}

    @proposals.setter
    def proposals(self, values: dict[str, np.ndarray]) -> None:
        # A fit saved by an earlier release knows nothing of the newer moves. They stay untuned, and exact.
        values = self._untuned | values
        for name, walk in self.state.hyper.walks.items():
            walk.restore(values[name])
        for name, tuned in self.state.hyper.tuned.items():
            tuned[...] = values[name]

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        super().setup_chain(rng, tune, draws)
        self.proposals, self.tune, self.steps_taken, self._data_read = self._untuned, tune > 0, 0, False

    def step(self, point: Point) -> tuple[dict[str, Any], list[dict[str, Any]]]:
        state, hyper, stream = self.state, self.state.hyper, new_stream(self.rng)
        if not self._data_read:
            state.read_data(point)
            self._data_read = True
        hyper.tuning, hyper.tried, hyper.accepted = self.tune, 0, 0
        # The matrices are small, and chains run side by side: more BLAS threads would only wait for each other.
        with _BLAS.limit(limits=1, user_api="blas"), np.errstate(all="ignore"):
            state.load(point)
            if self.tune and self.steps_taken == 0:
                self._disperse(stream)
            run(self.sweeps * self.moves, stream)
            stats = {
                "data_logp": state.log_likelihood(),
                "accept_rate": hyper.accepted / max(hyper.tried, 1),
                "largest_eta": max(state.eta.max(), -state.eta.min()),
            }
            self.steps_taken += 1
            return state.store(point), [stats]

    def _disperse(self, stream: Stream) -> None:
        """Jitter the hyperparameters at the start of warm-up, as NUTS does, so that R-hat compares different starts."""
        state, hyper = self.state, self.state.hyper
        position = hyper.position + self.rng.uniform(-1, 1, hyper.size)
        parameters = hyper.evaluate(position)
        if np.isfinite(parameters).all():
            hyper.position, hyper.parameters = position, parameters
        if state.site and not state.site.value.any():
            # Effects that are all zero would pull their sd to zero before they had moved.
            state.site.value = state.site_sd(hyper.parameters)[:, None] * normals(stream, *state.site.value.shape)
            state.compose()
            site_level.draw_thresholds(state, stream)
            site_level.free_zeta(state, stream)

    @staticmethod
    def competence(var: Variable, has_grad: bool) -> Competence:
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
