"""Which moves a sweep makes, and in what order. docs/algorithm.md says why."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from lattraj.sampler.effects import Effect, LocalEffect, SpatialEffect, SubplotEffect
from lattraj.sampler.fields import ExactField
from lattraj.sampler.hyper import Walk
from lattraj.sampler.kernels.random import Stream, uniform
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
_MANY_VISITS = 10
"""With this many visits a plot, the field's sd and range mix easily, and sigma_zeta is the slowest parameter."""


def collapsed_sweep(state: State) -> Moves:
    reach, index = _Reach(state), state.index
    few_sites = index.plot_size.mean() < _FEW_SITES
    many_visits = state.site is not None and len(index.visit_plot) >= _MANY_VISITS * index.n_plots

    # Given omega. The first moves integrate zeta out, so it is redrawn after them.
    subplots: Moves = [("omega", partial(site_level.draw_omega, state)), *_subplot_blocks(state, reach)]
    varying: Moves = [("coefficients", partial(site_level.draw_varying_coefficients, state, memory=_MEMORY))]
    zeta: Moves = [("zeta", partial(site_level.draw_zeta, state))]
    plots, block = _other_plot_blocks(state, reach), _plot_block(state, reach, "plot_change", at_start=False)

    # Given the thresholds.
    thresholds: Moves = [("thresholds", partial(site_level.draw_thresholds, state))]
    walk = reach.scaling("within")
    within: Moves = [("scale_within", scales.RescaleWithinThresholds(state, walk, with_coefficients=False))]
    alpha: Moves = [("scale_and_alpha", scales.RescaleWithinThresholds(state, walk, with_coefficients=True))]
    if not state.site:
        within = alpha = []

    # With no augmentation.
    walk = reach.scaling("site_scale", site=True) if many_visits else reach.scaling("scale")
    scale: Moves = [("scale", scales.Rescale(state, walk))]
    spatial = [effect for effect in state.effects if isinstance(effect, SpatialEffect)]
    cheap = [term for term in state.hyper.terms if term not in spatial]
    singles = [c for c in range(state.hyper.size) if reach.moves(c, cheap) or not reach.moves(c, spatial)]
    centred: Moves = [("centred", partial(scales.move_centred, state, walks=reach.singles(singles)))]

    if block.spatial and isinstance(block.spatial.field, TiledField) and index.plot_size.max() == 1:
        walk = reach.scaling("utilities", also=[block.spatial, block.independent])
        walk.insert_latent_direction()
        utilities: Moves = [("utilities", UtilityBlock(state, PlotBlock(state, memory=_MEMORY), walk))]
        return [*(subplots if plots else []), *plots, *utilities, *thresholds, *alpha, *scale, *centred]

    paths = _path_moves(state, reach, block, many_visits) if few_sites else []
    whole: Moves = [*subplots, *varying, *zeta, *plots, ("plot_change", block), *thresholds, *paths, *alpha]
    # The plot-level block costs the most, so the cheaper moves get further turns, or a trajectory in their place.
    turns = 4 * [*thresholds, *(alpha if many_visits else within), *scale, *centred]
    if few_sites:
        return [*whole, *scale, *centred, *turns]
    further = 2 * [*subplots, *zeta, *thresholds, *within]
    if state.site:
        further = [("hamiltonian", Hamiltonian(state, instead=partial(run, further)))]
    return [*whole, *further, *scale, *centred, *(2 * turns if many_visits else [])]


def _subplot_blocks(state: State, reach: "_Reach") -> Moves:
    moves: Moves = []
    for effect in state.effects:
        if isinstance(effect, SubplotEffect):
            block = SubplotBlock(state, effect)
            block.walks = reach.walks(effect.label, [effect], without=state.site)
            moves.append((effect.label, block))
    return moves


def _other_plot_blocks(state: State, reach: "_Reach") -> Moves:
    """Those of a local effect that is correlated between sticks, and of a spatial field at the start."""
    moves: Moves = []
    if (local := state.find(LocalEffect, at_start=False)) and local.correlated:
        correlated = CorrelatedBlock(state, local)
        correlated.walks = reach.walks("sticks", [local])
        moves.append(("sticks", correlated))
    if state.find(SpatialEffect, at_start=True):
        moves.append(("plot_start", _plot_block(state, reach, "plot_start", at_start=True)))
    return moves


def _plot_block(state: State, reach: "_Reach", name: str, *, at_start: bool) -> PlotBlock:
    block = PlotBlock(state, at_start=at_start, memory=_MEMORY)
    block.walks = reach.walks(name, [block.spatial, block.independent], without=state.site, by_stick=True)
    return block


def _path_moves(state: State, reach: "_Reach", block: PlotBlock, many_visits: bool) -> Moves:
    """What follows the plot-level block where plots have few sites. It shares out their work on the hyperparameters."""
    moves: Moves = [("free_paths", partial(free_paths, state))] if block.spatial or block.local else []
    if many_visits:
        block.walks, block.in_turns = [*block.walks, *reach.walks("plot_site", [state.site])], True
    if block.spatial and isinstance(block.spatial.field, ExactField) and (walks := reach.carrying(block.spatial)):
        carry = CarryField(state, block.spatial, walks)
        block.outdone = carry.outdoes
        moves.append(("carry_field", partial(_sometimes, carry) if many_visits else carry))
    return moves


def _sometimes(move: Move, stream: Stream) -> None:
    if uniform(stream) < 0.2:
        move(stream)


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

    def scaling(self, name: str, also: Sequence[Effect | None] = (), *, site: bool = False) -> Walk:
        """The direction that comes closest to raising the log sd of every effect by one, and nothing else of theirs.

        The walk has further directions for the coordinates of the effects ``also``, or of the site effect.
        """
        wanted, weight = np.zeros((2, len(self._slopes)))
        for effect in self._state.effects:
            wanted[effect.sd], weight[effect.slot] = 1.0, 1.0
        # Scales of the coefficients' priors follow, where the effects leave them free.
        for spread in self._state.coefficients.spreads():
            wanted[spread], weight[spread] = 1.0, 1e-6
        direction = np.linalg.lstsq(self._slopes * weight[:, None], wanted * weight, rcond=1e-9)[0].round(3)
        own = [
            c for c in range(self._hyper.size) if (site if self.moves(c, [self._state.site]) else self.moves(c, also))
        ]
        self._hyper.walks[name] = Walk(np.column_stack([direction, np.eye(len(direction))[:, own]]), size=0.05)
        return self._hyper.walks[name]
