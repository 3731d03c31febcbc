"""Given omega: the coefficients, the plot effects and each plot's mean zeta as one Gaussian block.

The block's hyperparameters move first, with the whole block integrated out. kernels/plots.py has the notation.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lattraj.sampler.coefficients import Posterior
from lattraj.sampler.effects import LocalEffect, SpatialEffect, scale_density
from lattraj.sampler.fields import Factor, Rows, Solver
from lattraj.sampler.hyper import Walk
from lattraj.sampler.kernels import cells, plots
from lattraj.sampler.kernels.random import Stream, normals, uniform
from lattraj.sampler.kernels.simd import Floats
from lattraj.sampler.state import State
from lattraj.study.index import Index, Ints


@dataclass(frozen=True)
class _Stick:
    """The rows of one stick. ``row_of`` (interval) is the row that an interval lies in, or -1."""

    rows: Rows
    visit: Ints
    before: Ints
    row_of: Ints


class _Solved(NamedTuple):
    settings: tuple[float, float, float, float]
    """The field's sd and range, the local sd, and the site sd."""
    factor: Factor
    columns: Floats
    log_det: float
    products: Floats


class PlotMeans:
    """Splits zeta into each plot's mean, which a plot-level block integrates out, and the deviations from it."""

    def __init__(self, state: State, integrate: bool) -> None:
        self.site, self._index = state.site if integrate else None, state.index
        self.value = np.zeros((state.n_sticks, state.index.n_plots))
        if self.site:
            zeta, size = self.site.value, state.index.plot_size
            self.value = np.add.reduceat(zeta, state.index.site_bounds[:-1], axis=1) / size
            self._squares = np.vecdot(zeta, zeta) - self.value**2 @ size

    def sd(self, parameters: Floats) -> Floats:
        return parameters[self.site.sd] if self.site else np.zeros(len(self.value))

    def deviations_log_prior(self, parameters: Floats) -> float:
        count = len(self._index.site_plot) - self._index.n_plots
        return scale_density(self.sd(parameters), count, self._squares) if self.site and count else 0.0

    def replace(self, value: Floats) -> None:
        if self.site:
            self.site.value += np.repeat(value - self.value, self._index.plot_size, axis=1)


def readings(state: State) -> tuple[Floats, Floats]:
    """Each visit's weight, and the shift of its level that the pseudo-observations ask for (stick, visit)."""
    weight, pull = cells.visit_evidence(state.visits, state.sign, state.omega, state.eta)
    return weight, pull / np.where(weight > 0, weight, 1.0)


class PlotBlock:
    """The block of the plot-level changes, or of the start. With ``collapse`` off it draws the plot effects alone."""

    def __init__(self, state: State, *, at_start: bool = False, collapse: bool = True, memory: float = 0.0) -> None:
        self.state, self._at_start, self._collapse, self._memory = state, at_start, collapse, memory
        self.spatial: SpatialEffect | None = state.find(SpatialEffect, at_start=at_start)
        self.local: LocalEffect | None = state.find(LocalEffect, at_start=at_start)
        self.independent = self.local if self.local and not self.local.correlated else None
        """The local effect, unless it is correlated between sticks. Only then can the block move its sd."""
        self.walks: list[Walk] = []
        self.outdone: Callable[[list[Walk]], bool] | None = None
        """After warm-up, the walks rest if this finds that another move does their work better."""
        self.in_turns = False
        """Whether a call tries only one axis of one walk, chosen at random."""
        self._solver = self.spatial.field if self.spatial else Solver()
        # The start is treated as a change from an unobserved zero, read once for each plot.
        plot = np.arange(state.index.n_plots)
        notional = Index(plot, np.repeat(plot, 2), np.tile([0, 1], len(plot)), np.zeros((2, 0), dtype=np.int64))
        self._index = notional if at_start else state.index
        self._visits = cells.visit_table(self._index)
        self._first = self._index.visit_bounds[:-1]
        self._sign: Floats | None = None

    def __call__(self, stream: Stream) -> None:
        self.given(stream, *readings(self.state))

    def given(self, stream: Stream, weight: Floats, shift: Floats) -> None:
        """Draw the block given any Gaussian readings of the levels, in the form that `readings` returns."""
        state, hyper, coefficients = self.state, self.state.hyper, self.state.coefficients
        means = PlotMeans(state, self._collapse)
        self._columns = np.flatnonzero(
            self._collapse & ~coefficients.varies & (coefficients.at_start | (not self._at_start))
        )
        self._design = np.ascontiguousarray(coefficients.by_visit[self._columns].T)
        shared = self._shared_local(stream)
        changes = sum(effect.value for effect in (self.spatial, self.local) if effect) - shared
        before = self._levels(np.asarray(changes), means.value)
        self._weight, self._reading = weight, shift + before
        if self._at_start:
            self._pool_visits()
        if self._sign is not state.sign:
            self._sign, self._sticks = state.sign, [self._plan(weight > 0) for weight in self._weight]

        solved, posterior, evidence = self._solve(hyper.parameters, means, [None] * state.n_sticks)
        if not np.isfinite(evidence):
            raise FloatingPointError("the plot-level covariance is not positive definite")
        first_posterior, trial = posterior, (solved, posterior, evidence)

        def log_ratio(proposed: Floats, step: Floats) -> float:
            nonlocal trial
            if self.local and self.local.correlated and hyper.changes(self.local.slot, proposed):
                return -np.inf
            trial = self._solve(proposed, means, solved)
            return hyper.prior_gain(proposed, (self.spatial, self.local, means.site)) + trial[2] - evidence

        for walk, axes in self._turns(stream):
            for _ in hyper.metropolis(stream, walk, log_ratio, axes):
                solved, posterior, evidence = trial

        change = coefficients.draw(stream, first_posterior, posterior, self._columns, self._memory)
        field, local, mean = self._draw(stream, solved, change[:, self._columns])
        if self.spatial:
            self.spatial.value = field
        if self.local:
            self.local.value = local + shared
        means.replace(mean)
        moved = self._levels(field + local, mean) - before + change @ coefficients.by_visit
        cells.add_visit_values(state.visits, moved, state.eta)

    def _turns(self, stream: Stream) -> list[tuple[Walk, list[int] | None]]:
        if self.in_turns:
            turns = [(walk, axis) for walk in self.walks for axis in range(len(walk.root))]
            return [(walk, [axis]) for walk, axis in turns[int(uniform(stream) * len(turns)) :][:1]]
        resting = not self.state.hyper.tuning and self.outdone and self.outdone(self.walks)
        return [] if resting else [(walk, None) for walk in self.walks]

    def _levels(self, changes: Floats, means: Floats) -> Floats:
        effect, at_first = self.spatial or self.local, means.take(self.state.index.visit_plot, axis=1)
        return at_first + effect.levels(changes) if effect else at_first

    def _pool_visits(self) -> None:
        first = self.state.index.visit_bounds[:-1]
        weight, pull = (np.add.reduceat(x, first, axis=1) for x in (self._weight, self._weight * self._reading))
        self._weight, self._reading = np.zeros((2, len(weight), 2 * len(first)))
        self._weight[:, 1::2], self._reading[:, 1::2] = weight, pull / np.where(weight > 0, weight, 1.0)
        self._design = np.repeat(self._design[first], 2, axis=0)

    def _local_sd(self, parameters: Floats) -> Floats:
        """Of the part of the local effect that is independent between sticks."""
        if not self.local:
            return np.zeros(self.state.n_sticks)
        share = np.linalg.eigvalsh(self.local.correlation(parameters))[0] if self.local.correlated else 1.0
        return np.sqrt(share) * parameters[self.local.sd]

    def _shared_local(self, stream: Stream) -> Floats | float:
        """Split a correlated local effect into an independent part and a shared one, and draw the shared one."""
        if not (self.local and self.local.correlated):
            return 0.0
        local, parameters = self.local, self.state.hyper.parameters
        spectrum, axes = np.linalg.eigh(local.correlation(parameters))
        unit, kept = parameters[local.sd, None] * local.root_years, (1 - spectrum[0] / spectrum)[:, None]
        noise = np.sqrt(kept * spectrum[0]) * normals(stream, *unit.shape)
        return unit * (axes @ (kept * (axes.T @ (local.value / unit)) + noise))

    def _plan(self, informed: np.ndarray) -> _Stick:
        index = self._index
        visit = np.flatnonzero(informed & (index.visit_rank > 0))
        plot = index.visit_plot[visit]
        previous = np.where(np.diff(plot, prepend=-1) == 0, np.arange(len(visit)) - 1, -1)
        before = np.where(previous < 0, self._first[plot], visit[previous])
        rows = self._solver.rows(plot, index.visit_year[before], index.visit_year[visit], previous)
        following = np.searchsorted(visit, index.interval_visit)
        inside = np.append(plot, -1)[following] == index.interval_plot
        row_of = np.where(inside, np.append(np.argsort(rows.order), -1)[following], -1)
        return _Stick(rows, visit[rows.order], before[rows.order], row_of)

    def _solve(self, parameters: Floats, means: PlotMeans, known: list) -> tuple[list[_Solved], Posterior, float]:
        """Factor each stick whose settings differ from the known ones, and integrate the block out."""
        none = np.zeros(self.state.n_sticks)
        sd, phi = (parameters[self.spatial.sd], parameters[self.spatial.range]) if self.spatial else (none, none)
        settings = zip(sd, phi, self._local_sd(parameters), means.sd(parameters), strict=True)
        solved = [
            old if old and old.settings == new else self._solve_stick(k, new)
            for k, (old, new) in enumerate(zip(known, settings, strict=True))
        ]
        products = np.array([stick.products for stick in solved])
        posterior = self.state.coefficients.posterior(parameters, products, self._columns)
        fit = sum(stick.log_det for stick in solved) + products[:, -1, -1].sum()
        return solved, posterior, posterior[2] - 0.5 * fit + means.deviations_log_prior(parameters)

    def _solve_stick(self, k: int, settings: tuple[float, float, float, float]) -> _Solved:
        sd, phi, local_sd, site_sd = settings
        stick, rows = self._sticks[k], self._sticks[k].rows
        data = self._weight[k], self._reading[k], self._design, site_sd**2 / self.state.index.plot_size
        diagonal, coupling, columns = plots.difference(stick.visit, stick.before, rows.previous, rows.plot, *data)
        if self.local:
            diagonal += local_sd**2 * (rows.end - rows.start)
        factor = self._solver.factor(rows, sd, phi, diagonal, coupling, columns)
        log_det, products = plots.first_visits(self._first, *data)
        return _Solved(settings, factor, columns, log_det + factor.log_det, products + factor.products)

    def _draw(self, stream: Stream, solved: list[_Solved], change: Floats) -> tuple[Floats, Floats, Floats]:
        """The effects given the coefficients, by correcting a prior draw (Matheron's rule), and then the plot means."""
        weight, years = self._weight, self._index.interval_years
        sd, phi, local_sd, site_sd = np.array([stick.settings for stick in solved]).T
        spread = site_sd[:, None] ** 2 / self.state.index.plot_size
        field, local = np.zeros((2, len(sd), len(years)))
        if spatial := self.spatial:
            drawn = [spatial.field.draw(stream, range_) for range_ in phi]
            field, spatial.yearly = sd[:, None] * [sums for sums, _ in drawn], [yearly for _, yearly in drawn]
        if self.local:
            local = local_sd[:, None] * np.sqrt(years) * normals(stream, *local.shape)
        variance = 1 / np.where(weight > 0, weight, 1.0)
        variance[:, self._first] = spread / (1 + spread * weight[:, self._first])
        imagined = cells.visit_levels(self._visits, field + local) + np.sqrt(variance) * normals(stream, *weight.shape)
        for k, (stick, system) in enumerate(zip(self._sticks, solved, strict=True)):
            x = system.columns @ np.append(-change[k], 1.0) - imagined[k, stick.visit] + imagined[k, stick.before]
            self._solver.solve(stick.rows, system.factor, x)
            x = np.append(x, 0.0)[stick.row_of]
            if spatial:
                sums, yearly = spatial.field.multiply(phi[k], sd[k] ** 2 * x)
                field[k] += sums
                spatial.yearly[k] = sd[k] * spatial.yearly[k] + yearly
            local[k] += local_sd[k] ** 2 * years * x

        left = self._reading - change @ self._design.T - cells.visit_levels(self._visits, field + local)
        total, pull = (np.add.reduceat(x, self._first, axis=1) for x in (weight, weight * left))
        variance = spread / (1 + spread * total)
        return field, local, variance * pull + np.sqrt(variance) * normals(stream, *variance.shape)
