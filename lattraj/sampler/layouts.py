"""The copies of each distinct subplot graph, which are worked on together."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from lattraj.sampler.effects import SubplotEffect
from lattraj.sampler.kernels.simd import Floats
from lattraj.study.index import Index, Ints


class Lanes(NamedTuple):
    """Copies of one graph. See kernels/banded.py."""

    laplacian: Floats
    where: Ints
    stick: Ints
    root_years: Floats


def lanes_by_rank(effect: SubplotEffect, n_sticks: int) -> dict[int, list[Lanes]]:
    """For each rank of visit at which the effect enters, the lanes of each layout."""
    layouts, ranks = _layouts(effect.index), [0] if effect.at_start else range(1, effect.index.visit_rank.max() + 1)
    return {rank: [_lanes(effect, n_sticks, *layout, rank) for layout in layouts] for rank in ranks}


def _lanes(effect: SubplotEffect, n_sticks: int, laplacian: Floats, sites: Ints, rank: int) -> Lanes:
    index = effect.index
    plot = index.site_plot[sites[:, 0]]
    reached = np.diff(index.visit_bounds)[plot] > rank
    plot, sites = plot[reached], sites[reached]
    visit = index.visit_bounds[plot] + rank
    cell = sites + (index.cell_bounds[visit] - index.site_bounds[plot])[:, None]
    where = (cell + len(index.cell_site) * np.arange(n_sticks)[:, None, None]).reshape(-1, sites.shape[1])
    stick = np.repeat(np.arange(n_sticks), len(plot))
    return Lanes(laplacian, where, stick, np.tile(np.sqrt(effect.years[visit]), n_sticks))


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
