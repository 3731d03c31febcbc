"""Given omega, with zeta integrated out: an ICAR effect, one visit at a time, and then its sd."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from lattraj.sampler.effects import SubplotEffect
from lattraj.sampler.hyper import Walk
from lattraj.sampler.kernels import banded, walks
from lattraj.sampler.kernels.random import Stream, fill_normal
from lattraj.sampler.kernels.simd import Floats
from lattraj.sampler.state import State
from lattraj.study.index import Index, Ints

_TYPICAL_VARIANCE = 0.4
"""About the diagonal of pinv(R - W) for compact plots. It shapes a proposal, so the posterior does not depend on it."""


class _Lanes(NamedTuple):
    """The copies of one graph at one rank of visit. See kernels/banded.py."""

    laplacian: Floats
    where: Ints
    stick: Ints
    root_years: Floats


class _Pass(NamedTuple):
    log_weight: float
    roughness: Floats


class SubplotBlock:
    """Redraws the effect. Unless ``collapse`` is off, zeta is stale afterwards and must be redrawn before it is used.

    The sd then moves with the effect carried along: the effect is standardised under an approximation to its
    conditional distribution, visit by visit, and restored under the same approximation at the proposed sd. The
    Jacobian makes this exact. With one interval the approximation is exact too, and the effect is integrated out.
    """

    def __init__(self, state: State, effect: SubplotEffect, *, collapse: bool = True) -> None:
        self.state, self.effect, self._collapse = state, effect, collapse
        self.walks: list[Walk] = []
        index = state.index
        self._by_rank = [np.flatnonzero(index.visit_rank == rank) for rank in range(index.visit_rank.max() + 1)]
        layouts = _layouts(index)
        self._ranks = [0] if effect.at_start else list(range(1, len(self._by_rank)))
        self._lanes = {rank: [self._lanes_of(*layout, rank) for layout in layouts] for rank in self._ranks}
        self._shift, self._a, self._h, self._white, self._zero, self._spare = np.zeros((6, *state.eta.shape))

    def __call__(self, stream: Stream) -> None:
        state, effect, hyper = self.state, self.effect, self.state.hyper
        site = state.site if self._collapse else None
        zeta = site.value if site else np.zeros((state.n_sticks, len(state.index.site_plot)))
        self._site_variance = np.broadcast_to(hyper.parameters[site.sd, None] ** 2 if site else 0.0, zeta.shape)
        walks.level_evidence(state.visits, state.sign, state.omega, state.eta, zeta, effect.value, self._shift)
        old, value = effect.value, np.zeros_like(effect.value)
        fill_normal(stream, self._white.reshape(-1))
        current = trial = self._pass(hyper.parameters, value, later=old)
        if self.walks and len(self._ranks) > 1:
            current = self._pass(hyper.parameters, value, colour=False)

        def log_ratio(proposed: Floats, step: Floats) -> float:
            nonlocal trial
            if site and hyper.changes(site.slot, proposed):
                return -np.inf
            trial = self._pass(proposed, self._spare)
            return hyper.prior_gain(proposed, (effect,)) + trial.log_weight - current.log_weight

        for walk in self.walks:
            for _ in hyper.metropolis(stream, walk, log_ratio):
                current, value, self._spare = trial, self._spare, value
        effect.value, effect.roughness = value, current.roughness
        effect.add_to(state.eta, np.subtract(value, old, out=old))

    def _pass(self, parameters: Floats, value: Floats, *, later: Floats | None = None, colour: bool = True) -> _Pass:
        """Go through the visits, from white to value or back. Later values are the given ones, or else unknown."""
        state, visits, sd = self.state, self.state.visits, parameters[self.effect.sd]
        unknown = _TYPICAL_VARIANCE if later is None and not self.effect.at_start else 0.0
        spread = unknown * sd[:, None] ** 2 * self.effect.years
        evidence = state.omega, self._shift
        walks.look_ahead(
            visits, self._ranks[0], *evidence, self._zero if later is None else later, spread, self._a, self._h
        )
        mean, variance = np.zeros(self._site_variance.shape), np.array(self._site_variance, order="C")
        flat = self._a.ravel(), self._h.ravel(), self._white.ravel(), value.ravel()
        log_weight, roughness = 0.0, np.zeros(len(sd))
        for rank, chosen in enumerate(self._by_rank):
            if rank in self._lanes:
                walks.increment_evidence(visits, chosen, mean, variance, self._a, self._h)
                for lanes in self._lanes[rank]:
                    scale = sd[lanes.stick] * lanes.root_years
                    rough, log_jacobian = banded.transform(lanes.laplacian, lanes.where, scale, *flat, colour)
                    roughness += np.bincount(lanes.stick, rough, len(sd))
                    log_weight += log_jacobian
            log_weight += walks.absorb(visits, chosen, *evidence, value, mean, variance)
        return _Pass(log_weight - 0.5 * roughness.sum(), roughness * sd**2)

    def _lanes_of(self, laplacian: Floats, sites: Ints, rank: int) -> _Lanes:
        index, n_sticks = self.state.index, self.state.n_sticks
        plot = index.site_plot[sites[:, 0]]
        reached = np.diff(index.visit_bounds)[plot] > rank
        plot, sites = plot[reached], sites[reached]
        visit = index.visit_bounds[plot] + rank
        cell = sites + (index.cell_bounds[visit] - index.site_bounds[plot])[:, None]
        where = (cell + len(index.cell_site) * np.arange(n_sticks)[:, None, None]).reshape(-1, sites.shape[1])
        stick = np.repeat(np.arange(n_sticks), len(plot))
        return _Lanes(laplacian, where, stick, np.tile(np.sqrt(self.effect.years[visit]), n_sticks))


def _layouts(index: Index) -> list[tuple[Floats, Ints]]:
    """Each distinct connected graph of two or more sites: its Laplacian's band, and its copies' sites (copy, node)."""
    part, edges = index.site_part, np.sort(index.edges, axis=0)
    edges = edges[:, np.lexsort((edges[1], edges[0], part[edges[0]]))]
    members = np.split(np.argsort(part, kind="stable"), np.cumsum(np.bincount(part))[:-1])
    links = np.split(edges, np.cumsum(np.bincount(part[edges[0]], minlength=len(members)))[:-1], axis=1)
    copies = defaultdict(list)
    for sites, own in zip(members, links, strict=True):
        if own.size:
            copies[np.searchsorted(sites, own).astype(np.int64).tobytes()].append(sites)
    layouts = []
    for key, copied in copies.items():
        band, order = _narrow_band(np.frombuffer(key, dtype=np.int64).reshape(2, -1), len(copied[0]))
        layouts.append((band, np.array(copied)[:, order]))
    return layouts


def _narrow_band(edges: Ints, n: int) -> tuple[Floats, Ints]:
    graph = coo_array((np.ones(edges.shape[1]), tuple(edges)), shape=(n, n)).tocsr()
    orders = np.arange(n), reverse_cuthill_mckee(graph + graph.T, symmetric_mode=True)
    order = min(orders, key=lambda order: np.ptp(np.argsort(order)[edges], axis=0).max())
    low, high = np.sort(np.argsort(order)[edges], axis=0)
    band = np.zeros((n, (high - low).max() + 1))
    band[:, 0] = np.bincount(np.concatenate([low, high]))
    band[low, high - low] = -1.0
    return band, order
