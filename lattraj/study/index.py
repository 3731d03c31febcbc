"""The integer bookkeeping of a study: who is observed where and when."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

Ints = NDArray[np.int64]


@dataclass(frozen=True, eq=False)
class Index:
    """Positions that tie the axes of a study together.

    ======== ===============================================================
    plot     a place with coordinates
    site     a subplot of a plot, or the plot itself where it has none
    visit    a plot in a year in which it was observed
    interval two consecutive visits of a plot, covering the years start+1..end
    cell     a site at a visit of its plot, observed or not
    step     a site over an interval of its plot
    ======== ===============================================================

    Sites are ordered by plot, visits by plot and year, cells by visit and site, steps by interval and site.
    An attribute named ``a_b`` has one entry for each ``a`` and gives its ``b``.
    """

    site_plot: Ints
    visit_plot: Ints
    visit_year: Ints
    edges: Ints
    """(2, edge): each pair of adjacent sites, once."""

    @property
    def n_plots(self) -> int:
        return int(self.site_plot[-1]) + 1

    @cached_property
    def plot_size(self) -> Ints:
        """The number of sites in each plot."""
        return np.bincount(self.site_plot)

    @cached_property
    def site_bounds(self) -> Ints:
        """Plot i owns the sites ``site_bounds[i]:site_bounds[i + 1]``."""
        return _bounds(self.plot_size)

    @cached_property
    def visit_bounds(self) -> Ints:
        """Plot i owns the visits ``visit_bounds[i]:visit_bounds[i + 1]``."""
        return _bounds(np.bincount(self.visit_plot))

    @cached_property
    def cell_bounds(self) -> Ints:
        """Visit v owns the cells ``cell_bounds[v]:cell_bounds[v + 1]``."""
        return _bounds(self.plot_size[self.visit_plot])

    @cached_property
    def visit_rank(self) -> Ints:
        """0 for a plot's first visit, 1 for its second, and so on."""
        return np.arange(len(self.visit_plot)) - self.visit_bounds[self.visit_plot]

    @cached_property
    def interval_visit(self) -> Ints:
        """The visit that ends each interval."""
        return np.flatnonzero(self.visit_rank > 0)

    @cached_property
    def interval_plot(self) -> Ints:
        return self.visit_plot[self.interval_visit]

    @cached_property
    def interval_start(self) -> Ints:
        return self.visit_year[self.interval_visit - 1]

    @cached_property
    def interval_end(self) -> Ints:
        return self.visit_year[self.interval_visit]

    @cached_property
    def interval_years(self) -> Ints:
        return self.interval_end - self.interval_start

    @cached_property
    def cell_visit(self) -> Ints:
        return np.repeat(np.arange(len(self.visit_plot)), self.plot_size[self.visit_plot])

    @cached_property
    def cell_site(self) -> Ints:
        within = np.arange(len(self.cell_visit)) - self.cell_bounds[self.cell_visit]
        return self.site_bounds[self.visit_plot[self.cell_visit]] + within

    @cached_property
    def cell_year(self) -> Ints:
        return self.visit_year[self.cell_visit]

    @cached_property
    def site_visits(self) -> Ints:
        """The number of visits to each site's plot."""
        return np.diff(self.visit_bounds)[self.site_plot]

    @cached_property
    def rank_cell(self) -> Ints:
        """(rank, site): the cell at each visit of the site's plot; past the last visit, the last cell."""
        rank = np.minimum(np.arange(self.site_visits.max())[:, None], self.site_visits - 1)
        return (self.site_first_cell + rank * self.plot_size[self.site_plot]).astype(np.int64)

    @cached_property
    def step_cell(self) -> Ints:
        """The cell that ends each step."""
        return np.flatnonzero(self.visit_rank[self.cell_visit] > 0)

    @cached_property
    def step_site(self) -> Ints:
        return self.cell_site[self.step_cell]

    @cached_property
    def step_interval(self) -> Ints:
        return np.repeat(np.arange(len(self.interval_plot)), self.plot_size[self.interval_plot])

    @cached_property
    def site_first_cell(self) -> Ints:
        return np.flatnonzero(self.visit_rank[self.cell_visit] == 0)

    @cached_property
    def site_last_cell(self) -> Ints:
        return np.flatnonzero(np.isin(self.cell_visit, self.visit_bounds[1:] - 1))

    @cached_property
    def site_part(self) -> Ints:
        """The connected part of the subplot graph that each site lies in."""
        n = len(self.site_plot)
        graph = coo_array((np.ones(self.edges.shape[1]), tuple(self.edges)), shape=(n, n))
        return connected_components(graph, directed=False)[1].astype(np.int64)


def _bounds(counts: Ints) -> Ints:
    return np.concatenate([[0], np.cumsum(counts)]).astype(np.int64)
