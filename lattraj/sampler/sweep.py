"""Which moves a sweep makes, and in what order. docs/algorithm.md says why."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from lattraj.sampler.effects import Effect, LocalEffect, SpatialEffect, SubplotEffect
from lattraj.sampler.fields import ExactField
from lattraj.sampler.hyper import Walk
from lattraj.sampler.kernels.random import Stream
from lattraj.sampler.moves import scales, site_level
from lattraj.sampler.moves.carrying import CarryField
from lattraj.sampler.moves.hamiltonian import Hamiltonian
from lattraj.sampler.moves.paths import free_paths
from lattraj.sampler.moves.plot_level import PlotBlock
from lattraj.sampler.moves.sticks import CorrelatedBlock
from lattraj.sampler.moves.subplot_level import SubplotBlock
from lattraj.sampler.moves.utilities import UtilityBlock
from lattraj.sampler.state import State
from lattraj.sampler.tiled_field import TiledField

Move = Callable[[Stream], None]
Moves = list[tuple[str, Move]]

_MEMORY = -0.8
"""The overrelaxation of the coefficients."""
_FEW_SITES = 6
"""With more sites in a plot, their thresholds leave its path too little room for `free_paths` to pay."""


def collapsed_sweep(state: State) -> Moves:
    reach = _Reach(state)

    # Given omega. The first moves integrate zeta out, so it is redrawn after them.
    subplots: Moves = [("omega", partial(site_level.draw_omega, state))]
    for effect in state.effects:
        if isinstance(effect, SubplotEffect):
            icar = SubplotBlock(state, effect)
            icar.walks = reach.walks(effect.label, [effect], without=state.site)
            subplots.append((effect.label, icar))
    varying: Moves = [("coefficients", partial(site_level.draw_varying_coefficients, state, memory=_MEMORY))]
    zeta: Moves = [("zeta", partial(site_level.draw_zeta, state))]
    plots: Moves = []
    if (local := state.find(LocalEffect, at_start=False)) and local.correlated:
        correlated = CorrelatedBlock(state, local)
        correlated.walks = reach.walks("sticks", [local])
        plots.append(("sticks", correlated))
    for name, at_start in (("plot_start", True), ("plot_change", False)):
        if not at_start or state.find(SpatialEffect, at_start=True):
            block = PlotBlock(state, at_start=at_start, memory=_MEMORY)
            independent = block.local if block.local and not block.local.correlated else None
            block.walks = reach.walks(name, [block.spatial, independent], without=state.site, by_stick=True)
            plots.append((name, block))

    # Given the thresholds.
    thresholds: Moves = [("thresholds", partial(site_level.draw_thresholds, state))]
    few_sites = state.index.plot_size.mean() < _FEW_SITES
    paths: Moves = [("free_paths", partial(free_paths, state))] if few_sites and (block.spatial or block.local) else []
    if few_sites and block.spatial and isinstance(block.spatial.field, ExactField):
        carry = CarryField(state, block.spatial, reach.carrying(block.spatial))
        block.outdone = carry.outdoes
        paths += [("carry_field", carry)] if carry.walks else []
    walk = reach.scaling("within")
    within: Moves = [("scale_within", scales.RescaleWithinThresholds(state, walk, with_coefficients=False))]
    alpha: Moves = [("scale_and_alpha", scales.RescaleWithinThresholds(state, walk, with_coefficients=True))]
    if not state.site:
        within = alpha = []

    # With no augmentation.
    scale: Moves = [("scale", scales.Rescale(state, reach.scaling("scale")))]
    spatial = [effect for effect in state.effects if isinstance(effect, SpatialEffect)]
    cheap = [term for term in state.hyper.terms if term not in spatial]
    singles = [c for c in range(state.hyper.size) if reach.moves(c, cheap) or not reach.moves(c, spatial)]
    centred: Moves = [("centred", partial(scales.move_centred, state, walks=reach.singles(singles)))]

    # The plot-level block costs the most, so the cheaper moves get further turns, or a trajectory in their place.
    whole = [*subplots, *varying, *zeta, *plots, *thresholds, *paths, *alpha]
    if block.spatial and isinstance(block.spatial.field, TiledField) and state.index.plot_size.max() == 1:
        walk = reach.scaling("utilities", also=[block.spatial, independent])
        utilities: Moves = [("utilities", UtilityBlock(state, PlotBlock(state, memory=_MEMORY), walk))]
        others: Moves = [*subplots, *plots[:-1]] if plots[:-1] else []
        return [*others, *utilities, *thresholds, *alpha, *scale, *centred]
    if few_sites:
        return [*whole, *scale, *centred, *(4 * [*thresholds, *within, *scale, *centred])]
    further = 2 * [*subplots, *zeta, *thresholds, *within]
    if state.site:
        further = [("hamiltonian", Hamiltonian(state, instead=partial(run, further)))]
    return [*whole, *further, *scale, *centred]


def run(moves: Moves, stream: Stream) -> None:
    for _, move in moves:
        move(stream)


def plain_sweep(state: State) -> Moves:
    """The paper's sampler: one full conditional at a time, with Metropolis steps for the hyperparameters."""
    moves: dict[str, Move] = {"omega": partial(site_level.draw_omega, state)}
    for term in np.unique(state.coefficients.term_of):
        columns = np.flatnonzero(state.coefficients.term_of == term)
        moves[f"coefficients_{term}"] = partial(site_level.draw_coefficients, state, columns=columns, collapse=False)
    moves["zeta"] = partial(site_level.draw_zeta, state)
    for name, at_start in (("plot_start", True), ("plot_change", False)):
        if state.find(SpatialEffect, at_start=at_start) or state.find(LocalEffect, at_start=at_start):
            moves[name] = PlotBlock(state, at_start=at_start, collapse=False)
    for effect in state.effects:
        if isinstance(effect, SubplotEffect):
            moves[effect.label] = SubplotBlock(state, effect, collapse=False)
    moves["centred"] = partial(scales.move_centred, state, walks=_Reach(state).singles(list(range(state.hyper.size))))
    return list(moves.items())


class _Reach:
    """Which hyperparameters move which terms. It only shapes proposals, so a wrong answer cannot bias a chain."""

    def __init__(self, state: State) -> None:
        self._state, self._hyper = state, state.hyper
        self._slopes = state.hyper.sensitivity()

    def moves(self, coordinate: int, terms: Sequence) -> bool:
        return any(self._slopes[term.slot, coordinate].any() for term in terms if term)

    def singles(self, coordinates: list[int]) -> list[Walk]:
        return [self._hyper.walk(f"centred_{c}", [c]) for c in coordinates]

    def walks(self, name: str, effects: list, *, without: Effect | None = None, by_stick: bool = False) -> list[Walk]:
        """A walk over the coordinates of these effects, or one for each set of sticks that coordinates share."""
        groups = defaultdict(list)
        for c in range(self._hyper.size):
            if self.moves(c, effects) and not self.moves(c, [without]):
                rows = np.concatenate([self._slopes[effect.slot, c] for effect in effects if effect])
                groups[tuple(rows.reshape(-1, self._state.n_sticks).any(axis=0)) if by_stick else ()].append(c)
        return [self._hyper.walk(f"{name}_{n}", group, size=0.3) for n, group in enumerate(groups.values())]

    def carrying(self, effect: SpatialEffect) -> list[Walk]:
        """A walk for each coordinate that sets a spatial effect, and not the site effect."""
        chosen = [
            c for c in range(self._hyper.size) if self.moves(c, [effect]) and not self.moves(c, [self._state.site])
        ]
        return [self._hyper.walk(f"carry_{c}", [c], size=0.3) for c in chosen]

    def scaling(self, name: str, also: Sequence[Effect | None] = ()) -> Walk:
        """The direction that comes closest to raising the log sd of every effect by one, and nothing else of theirs."""
        wanted, weight = np.zeros((2, len(self._slopes)))
        for effect in self._state.effects:
            wanted[effect.sd], weight[effect.slot] = 1.0, 1.0
        # Scales of the coefficients' priors follow, where the effects leave them free.
        for spread in self._state.coefficients.spreads():
            wanted[spread], weight[spread] = 1.0, 1e-6
        direction = np.linalg.lstsq(self._slopes * weight[:, None], wanted * weight, rcond=1e-9)[0].round(3)
        own = [c for c in range(self._hyper.size) if self.moves(c, also) and not self.moves(c, [self._state.site])]
        self._hyper.walks[name] = Walk(np.column_stack([direction, np.eye(len(direction))[:, own]]), size=0.05)
        return self._hyper.walks[name]
