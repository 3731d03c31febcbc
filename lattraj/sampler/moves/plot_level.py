"""Given omega: a spatial effect, the coefficients, any local effect and each plot's mean zeta, as one Gaussian block.

The block's hyperparameters move first, with the whole block integrated out (Knorr-Held and Rue 2002). For one stick, a
visit's observations reduce to one noisy reading of the plot's level:

    reading[v] = design[v] · d + mean zeta[plot] + level[v] + N(0, 1 / weight[v]),    mean zeta ~ N(0, spread[plot])

d is a change in the coefficients. A *row* is the reading at a ``visit`` less the decayed reading ``before`` it, the
last with any weight; a plot's first row is taken given its first visit's reading. Rows are then the effects'
innovations plus tridiagonal noise. The mean zeta and a local effect join only if the spatial effect does not revert.
"""

from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from lattraj.kernels.compiling import Floats
from lattraj.model.spatial.fields import Factor, Rows, TiledField
from lattraj.model.years import decay
from lattraj.sampler.effects.local import LocalEffect
from lattraj.sampler.effects.spatial import SpatialEffect
from lattraj.sampler.moves.gibbs import linear_term
from lattraj.sampler.moves.move import Move
from lattraj.sampler.proposals.random_walk import Proposal
from lattraj.sampler.view.coefficients import Posterior
from lattraj.sampler.view.state import State
from lattraj.study.index import Index, Ints


@dataclass(frozen=True)
class _Stick:
    """The rows of one stick. ``row_of`` (interval) is the row that an interval lies in, or -1."""

    rows: Rows
    visit: Ints
    before: Ints
    row_of: Ints


class _Settings(NamedTuple):
    sd: float
    phi: float
    rate: float
    local_sd: float
    site_sd: float


class _Solved(NamedTuple):
    settings: _Settings
    factor: Factor
    columns: Floats
    log_det: float
    products: Floats


class PlotBlock(Move):
    """The block of one spatial effect."""

    needs = {"omega", "weights"}
    occasional = True
    _collapses = True

    def __init__(self, state: State, spatial: SpatialEffect, *, with_hyperparameters: bool = True) -> None:
        super().__init__(state)
        self.spatial = spatial
        self.name = f"{spatial.label} block"
        joined = self._collapses and not spatial.reverts
        plain = [local for local in state.find(LocalEffect) if not (local.correlated or local.reverts)]
        self.local = plain[0] if plain and joined and not spatial.at_start else None
        self.site = state.site if joined else None
        # The start is treated as a change from an unobserved zero, read once for each plot.
        plot = np.arange(state.index.n_plots)
        notional = Index(plot, np.repeat(plot, 2), np.tile([0, 1], len(plot)), np.zeros((2, 0), dtype=np.int64))
        self._index = notional if spatial.at_start else state.index
        self._first = self._index.visit_bounds[:-1]
        self._sign = np.zeros(0)

        # One proposal for each set of sticks that hyperparameters share, so that the others keep their factors.
        hyper = state.hyper
        groups = defaultdict(list)
        effects = [each for each in (spatial, self.local) if each]
        for c in np.flatnonzero(hyper.setting(*effects) & ~hyper.setting(state.site) & with_hyperparameters):
            slopes = np.concatenate([hyper.slopes[effect.slot, c] for effect in effects])
            groups[tuple(slopes.reshape(-1, state.n_sticks).any(axis=0))].append(c)
        self._proposals = [Proposal(self, str(own[0]), np.eye(hyper.size)[:, own], 0.3) for own in groups.values()]

    @classmethod
    def for_model(cls, state: State) -> list[Self]:
        return [
            cls(state, effect, with_hyperparameters=cls._collapses and isinstance(effect.field, TiledField))
            for effect in state.find(SpatialEffect)
        ]

    def __call__(self, rng: np.random.Generator) -> None:
        weight = self.state.visit_sums(self.state.omega)
        linear = self.state.visit_sums(linear_term(self.state))
        self.given(rng, weight, linear / np.where(weight > 0, weight, 1.0))

    def given(self, rng: np.random.Generator, weight: Floats, shift: Floats, correlation: float = 0.0) -> None:
        """Draw it given Gaussian readings: each visit's weight, and the shift that it asks for (stick, visit).

        ``correlation`` is as in `Coefficients.draw`.
        """
        state = self.state
        hyper = self.state.hyper
        design = self.state.design
        index = self.state.index
        joint = np.arange(len(design.varies)) < state.coefficients.n_joint * self._collapses
        self._columns = np.flatnonzero(joint & ~design.varies & (design.at_start | (not self.spatial.at_start)))
        self._design = by_visit = design.at_visits[:, self._columns].toarray()
        zeta = self.site.value if self.site else np.zeros((state.n_sticks, len(index.site_plot)))
        mean = np.add.reduceat(zeta, index.site_bounds[:-1], axis=1) / index.plot_size
        self._deviations = np.vecdot(zeta, zeta) - mean**2 @ index.plot_size
        before = self._levels() + mean[:, index.visit_plot]
        self._weight = weight
        self._reading = shift + before
        if self.spatial.at_start:
            self._pool_visits()
        if self._sign is not state.sign:
            self._sign, self._sticks = state.sign, [self._plan(weight > 0) for weight in self._weight]

        solved, posterior, evidence = trial = self._solve(hyper.parameters, [None] * state.n_sticks)
        if posterior is None:
            raise FloatingPointError("the plot-level covariance is not positive definite")
        first_posterior = posterior

        def log_ratio(proposed: Floats, step: Floats) -> float:
            nonlocal trial
            trial = self._solve(proposed, solved)
            return hyper.prior_gain(proposed, (self.spatial, self.local, self.site)) + trial[2] - evidence

        for proposal in self._proposals:
            for _ in proposal.steps(rng, log_ratio):
                solved, posterior, evidence = trial

        assert posterior is not None
        change = state.coefficients.draw(rng, first_posterior, posterior, self._columns, correlation)
        new_mean = self._draw(rng, solved, change[:, self._columns])
        if self.site:
            self.site.value = zeta + (new_mean - mean)[:, index.site_plot]
        moved = self._levels() + new_mean[:, index.visit_plot] - before + change[:, self._columns] @ by_visit.T
        state.eta = state.eta + state.at_cells(moved)

    def _levels(self) -> Floats:
        return self.spatial.levels() + (self.local.levels() if self.local else 0.0)

    def _set(self, field: Floats, local: Floats) -> Floats:
        """Give the effects these innovations, and return their levels at the block's own visits."""
        self.spatial.accumulate(field, self.state.hyper.parameters)
        if self.local:
            self.local.accumulate(local, self.state.hyper.parameters)
        return np.stack([0 * field, field], axis=2).reshape(len(field), -1) if self.spatial.at_start else self._levels()

    def _pool_visits(self) -> None:
        first = self.state.index.visit_bounds[:-1]
        weight, total = (np.add.reduceat(x, first, axis=1) for x in (self._weight, self._weight * self._reading))
        self._weight, self._reading = np.zeros((2, len(weight), 2 * len(first)))
        self._weight[:, 1::2] = weight
        self._reading[:, 1::2] = total / np.where(weight > 0, weight, 1.0)
        self._design = np.repeat(self._design[first], 2, axis=0)

    def _plan(self, informed: np.ndarray) -> _Stick:
        index = self._index
        visit = np.flatnonzero(informed & (index.visit_rank > 0))
        plot = index.visit_plot[visit]
        previous = np.where(np.diff(plot, prepend=-1) == 0, np.arange(len(visit)) - 1, -1)
        before = np.where(previous < 0, self._first[plot], visit[previous])
        rows = self.spatial.field.rows(plot, index.visit_year[before], index.visit_year[visit], previous)
        following = np.searchsorted(visit, index.interval_visit)
        inside = np.append(plot, -1)[following] == index.interval_plot
        row_of = np.where(inside, np.append(np.argsort(rows.order), -1)[following], -1)
        return _Stick(rows, visit[rows.order], before[rows.order], row_of)

    def _solve(self, parameters: Floats, known: list) -> tuple[list[_Solved], Posterior | None, float]:
        """Factor each stick whose settings differ from the known ones, and integrate the block out."""
        spatial = self.spatial
        index = self.state.index
        none = np.zeros(self.state.n_sticks)
        sds = [parameters[effect.sd] if effect else none for effect in (self.local, self.site)]
        settings = map(
            _Settings, *(parameters[slot].tolist() for slot in (spatial.sd, spatial.range, spatial.rate)), *sds
        )
        solved = [
            old if old and old.settings == new else self._solve_stick(k, new)
            for k, (old, new) in enumerate(zip(known, settings, strict=True))
        ]
        products = np.array([stick.products for stick in solved])
        sum_of_squares = products[:, -1, -1].sum()
        misfit = sum(stick.log_det for stick in solved) + sum_of_squares
        if self.site:
            n_deviations = len(index.site_plot) - index.n_plots
            misfit += (2 * n_deviations * np.log(sds[1]) + self._deviations / sds[1] ** 2).sum()
        if not np.isfinite(misfit):
            return solved, None, np.nan
        posterior = self.state.coefficients.posterior(parameters, products, self._columns)
        return solved, posterior, posterior.log_integral - 0.5 * misfit if posterior else np.nan

    def _solve_stick(self, k: int, settings: _Settings) -> _Solved:
        """Its products are [D r]' S⁻¹ [D r], for the design D, the readings r and their covariance S."""
        stick = self._sticks[k]
        rows = stick.rows
        weight = self._weight[k]
        data = np.column_stack([self._design, self._reading[k]])

        # The first visits are independent. A plot's mean zeta inflates the variance of its reading.
        first_weight = weight[self._first]
        inflation = 1 + settings.site_sd**2 / self.state.index.plot_size * first_weight
        first = data.take(self._first, axis=0) * np.sqrt(first_weight / inflation)[:, None]

        # The rows, whose noise is tridiagonal.
        variance = self._variances(weight, settings.site_sd)
        decayed = decay(rows.length, settings.rate)
        variance_before = variance[stick.before]
        diagonal = variance[stick.visit] + decayed**2 * variance_before + settings.local_sd**2 * rows.length
        off_diagonal = -decayed * variance_before
        carried = decayed * variance_before * weight[stick.before]
        columns = data.take(stick.visit, axis=0) - carried[:, None] * data.take(stick.before, axis=0)
        factor = self.spatial.field.factor(rows, *settings[:3], np.array([diagonal, off_diagonal]), columns)

        log_det = np.log(inflation).sum() + factor.log_det
        return _Solved(settings, factor, columns, log_det, first.T @ first + factor.products)

    def _variances(self, weight: Floats, site_sd: float) -> Floats:
        """(visit): of a reading's noise, or at a first visit that of the mean zeta given the reading."""
        variance = 1 / np.where(weight > 0, weight, 1.0)
        spread = site_sd**2 / self.state.index.plot_size
        variance[self._first] = spread / (1 + spread * weight[self._first])
        return variance

    def _draw(self, rng: np.random.Generator, solved: list[_Solved], change: Floats) -> Floats:
        """Draw the effects given the coefficients, by correcting a prior draw (Matheron's rule). Returns mean zeta."""
        index = self._index
        weight = self._weight
        covariance = self.spatial.field
        sd, phi, rate, local_sd, site_sd = np.array([stick.settings for stick in solved]).T
        field = sd[:, None] * [covariance.draw(rng, *each) for each in zip(phi.tolist(), rate.tolist(), strict=True)]
        local = local_sd[:, None] * np.sqrt(index.interval_years) * rng.standard_normal(field.shape)
        noise = np.sqrt(list(map(self._variances, weight, site_sd))) * rng.standard_normal(weight.shape)
        imagined = self._set(field, local) + noise
        for k, (stick, (settings, factor, columns, *_)) in enumerate(zip(self._sticks, solved, strict=True)):
            residual = columns @ np.append(-change[k], 1.0) - imagined[k, stick.visit]
            by_row = factor.solve(residual + decay(stick.rows.length, rate[k]) * imagined[k, stick.before])
            years_left = np.append(index.visit_year[stick.visit], 0)[stick.row_of] - index.interval_end
            by_interval = np.append(by_row, 0.0)[stick.row_of] * decay(years_left.clip(0), rate[k])
            field[k] += covariance.multiply(sd[k] ** 2 * by_interval, settings.phi, settings.rate)
            local[k] += local_sd[k] ** 2 * index.interval_years * by_interval

        left = self._reading - change @ self._design.T - self._set(field, local)
        total, linear = (np.add.reduceat(x, self._first, axis=1) for x in (weight, weight * left))
        spread = site_sd[:, None] ** 2 / self.state.index.plot_size
        variance = spread / (1 + spread * total)
        return variance * linear + np.sqrt(variance) * rng.standard_normal(variance.shape)


class SpatialAlone(PlotBlock):
    """A spatial effect given all else."""

    _collapses = False
