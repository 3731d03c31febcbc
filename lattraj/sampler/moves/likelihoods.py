"""The likelihood along a Hamiltonian trajectory: as it stands, or with zeta out of the way.

`log_density` is exact. `slopes` only guides the trajectory, and works in single precision.
"""

import numpy as np
from scipy.sparse import csr_array
from scipy.special import expit, exprel, log_expit, log_ndtr

from lattraj.kernels.batches import Batches, cut
from lattraj.kernels.compiling import Floats, Singles
from lattraj.sampler.kernels import forces
from lattraj.sampler.moves.gibbs import redraw_zeta
from lattraj.sampler.view.coefficient_matrix import DistinctRows
from lattraj.sampler.view.observations import log_expit_sum
from lattraj.sampler.view.state import State

LARGE_ZETA = 4.0
"""From about this sigma_zeta on, it pays to take zeta out of the way."""


class Logistic:
    """``effects`` are those that the trajectory moves, and ``rest`` is eta with them alone.

    The forces go through the cells in ``batches``, whose own columns are ``by_cell``.
    """

    def __init__(self, state: State) -> None:
        self.state = state
        self.sign = state.sign
        self.effects = state.effects
        self.design = state.design
        self.batches, self.by_cell, count = _pooled_cells(state)
        self._count = count.astype(np.float32, order="C")
        self.shape = count.shape
        self._slope = np.zeros(count.shape, np.float32)

    def suits(self, kind: type["Logistic"]) -> bool:
        """Whether it is of this kind, and of the model's present data."""
        return type(self) is kind and self.sign is self.state.sign and self.design is self.state.design

    def enter(self, rng: np.random.Generator) -> Floats:
        """Prepare a trajectory from the current state, and return its rest."""
        return self.state.eta

    def log_density(self, rest: Floats) -> float:
        return self.state.log_likelihood(rest)

    def slopes(self, rest: Singles, parameters: Floats, by_parameter: Floats) -> Singles:
        """Return the slope in the rest, and add that in any parameters to ``by_parameter``."""
        forces.logistic(self._count.ravel(), rest.ravel(), self._slope.ravel())
        return self._slope

    def curvature(self) -> tuple[Floats, list[csr_array]]:
        """In the present state. For each stick it is diag(weight) - S'S: the weight (stick, cell), and each S."""
        small = np.exp(-np.minimum(abs(self.state.eta), 40))
        return abs(self.sign) * small / (1 + small) ** 2, [csr_array((0, small.shape[1]))] * len(small)

    def leave(self, rng: np.random.Generator, rest: Floats) -> None:
        """Complete the state at the end of an accepted trajectory."""
        self.state.eta = rest


class WithoutZeta(Logistic):
    """Where sigma_zeta is large, the few sites near a threshold would force tiny steps.

    A site whose observations of a stick all fall on one side is given its thresholds, and zeta is integrated out to a
    normal probability. With both sides, the likelihood is close to expit(zeta - low) · expit(high - zeta), where low
    and high are smooth versions of the least and the greatest zeta that suit the site. That is the density of a uniform
    on (low, high) plus a logistic variable, and zeta keeps its quantile F in it. With h = (high - low) / 2,

        zeta = low + h + log(sinh(F h) / sinh((1 - F) h)),    d zeta / d F = e^h h / sinh(h) / those two expits.
    """

    def __init__(self, state: State) -> None:
        assert state.site is not None
        super().__init__(state)
        self._site = state.site
        seen = state.observations
        self.effects = [effect for effect in state.effects if effect is not state.site]
        both = seen.two_sided()
        self._one = seen.subset(~both)
        self._two = seen.subset(both)
        self._side = np.zeros(state.site.value.shape, np.float32)
        self._shift = np.full_like(self._slope, forces.FAR)
        self._side.flat[self._one.site] = self._one.sign[self._one.bounds[:-1]]
        two = self._two
        sticks = np.searchsorted(self._two.stick, np.arange(state.n_sticks + 1))
        self._two_sided = sticks, two.bounds.astype(np.uint32), two.cell.astype(np.uint32), two.sign.astype(np.float32)

    def enter(self, rng: np.random.Generator) -> Floats:
        state = self.state
        rest = state.eta - state.share(self._site)
        low, high = self._bounds(rest)
        width = np.maximum(abs(high - low), 1e-8)
        x = self._site.value.take(self._two.site) - (low + high) / 2
        below, above = (np.logaddexp(0, width + np.log(-np.expm1(-width)) + log_expit(y - width / 2)) for y in (x, -x))
        self._threshold = self._one.thresholds(rng, state.eta)
        self._logit = np.log(below / above)
        self._shift.ravel()[self._one.cell] = -self._one.sign * self._threshold
        return rest

    def log_density(self, rest: Floats) -> float:
        two = self._two
        sd = self.state.hyper.parameters[self._site.sd]
        low, high = self._bounds(rest)
        zeta = self._zeta(low, high)
        half = (high - low) / 2
        log_jacobian = half - _log_sinhc(half) - log_expit(zeta - low) - log_expit(high - zeta)
        total = (log_jacobian - np.log(sd[two.stick]) - (zeta / sd[two.stick]) ** 2 / 2).sum()
        total += log_expit_sum(two.sign * (rest.take(two.cell) + np.repeat(zeta, two.sizes)))
        return total + log_ndtr(self._margins(self._threshold, rest)).sum()

    def slopes(self, rest: Singles, parameters: Floats, by_parameter: Floats) -> Singles:
        common = (parameters[self._site.sd], rest.ravel(), self._slope.ravel())
        by_sd = by_parameter[self._site.sd]
        by_sd += forces.one_sided(self.batches, self._side, self._shift, *common)
        by_sd += forces.two_sided(*self._two_sided, self._logit, *common)
        return self._slope

    def curvature(self) -> tuple[Floats, list[csr_array]]:
        """A one-sided site adds a probit's, shared among its visits. At the others, zeta takes up a common shift."""
        state = self.state
        one = self._one
        two = self._two
        weight = super().curvature()[0]
        sd = state.hyper.parameters[self._site.sd]
        rest = state.eta - state.share(self._site)
        x = self._margins(np.zeros(len(one.cell)), rest)
        hazard = np.exp(-x * x / 2 - log_ndtr(x)) / np.sqrt(2 * np.pi)
        weight.ravel()[one.cell] = np.repeat(hazard * (hazard + x) / sd[one.stick] ** 2 / one.sizes, one.sizes)
        own = weight.take(two.cell)
        own /= np.repeat(np.sqrt(two.reduce(np.add, own) + sd[two.stick] ** -2), two.sizes)
        shifts = csr_array((own, two.cell % weight.shape[1], two.bounds), shape=(len(two.sizes), weight.shape[1]))
        return weight, [shifts[two.stick == k] for k in range(len(sd))]

    def leave(self, rng: np.random.Generator, rest: Floats) -> None:
        self._site.value = self._site.value.copy()
        self._site.value.ravel()[self._two.site] = self._zeta(*self._bounds(rest))
        redraw_zeta(self.state, rng, self._one, self._threshold, rest)

    def _margins(self, threshold: Floats, rest: Floats) -> Floats:
        """How far each one-sided group's zeta may stray from zero before it crosses a threshold, in its sds."""
        lower, upper = self._one.truncation(threshold, rest)
        margin = np.minimum(-lower, upper) if np.isfinite(rest.sum()) else np.nan
        return margin / self.state.hyper.parameters[self._site.sd].take(self._one.stick)

    def _bounds(self, rest: Floats) -> tuple[Floats, Floats]:
        """low and high, of each two-sided group."""
        two = self._two
        needed = -two.sign * rest.take(two.cell)
        low, high = (side * two.reduce(np.logaddexp, np.where(two.sign == side, needed, -np.inf)) for side in (1, -1))
        return low, high

    def _zeta(self, low: Floats, high: Floats) -> Floats:
        half = (high - low) / 2
        logit = self._logit
        return low + half + logit + _log_sinhc(expit(logit) * half) - _log_sinhc(expit(-logit) * half)


def _pooled_cells(state: State) -> tuple[Batches, DistinctRows, Floats]:
    """The cells that the forces go through, their own columns, and their signed counts (stick, cell).

    Where nothing else tells the sites of a visit apart, one cell stands for all that have its row and its state.
    """
    by_cell = state.design.split[1]
    visit = state.index.cell_visit
    if not state.study.has_subplots or state.has_offset or not all(effect.per_plot for effect in state.effects):
        return state.batches, by_cell, state.sign
    kind = np.lexsort(keys := np.vstack([state.sign, by_cell.row, visit]))
    first = np.flatnonzero(np.diff(keys[:, kind], prepend=np.nan).any(axis=0))
    cells = kind[first]
    ones = np.ones_like(state.index.visit_plot)
    count = state.sign[:, cells] * np.diff(first, append=len(visit))
    width = np.bincount(visit[cells])
    by_visit = 0 * ones, np.cumsum(width) - width, width, np.arange(len(ones)), ones, ones
    return cut(state.n_sticks * ones, len(cells), *by_visit), by_cell.take(cells), count


def _log_sinhc(x: Floats) -> Floats:
    """log(sinh(x) / x)"""
    return abs(x) + np.log(exprel(-2 * abs(x)))
