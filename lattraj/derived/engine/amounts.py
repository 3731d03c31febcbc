"""How much will change, from the transitions that were counted on whole maps.

The log of each transition's yearly hazard is a level, plus a slow Ornstein-Uhlenbeck process, plus good and bad years.
Given the two sds it is Gaussian, so their posterior is summed on a grid and the later years are drawn exactly.
"""

from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import special, stats

from lattraj.derived.engine.paths import survey_years
from lattraj.derived.engine.summaries import row_shares
from lattraj.fitting.memory_limits import check_result
from lattraj.model.normal import Array
from lattraj.study.index import Ints
from lattraj.study.map_counts import MapCounts

_TIME_SCALE = 20.0
"""Of the slow process, in years, as in the model chain."""
_SDS = np.geomspace(0.05, 1.5, 12)
_PRIOR = stats.norm.logpdf(np.log(_SDS), np.log(0.3), 0.7)
_LEVEL_SD = 10.0
_USUAL_CORRELATION = 0.3
_PRIOR_INTERVALS = 5
"""Transitions share their good and bad years that much, as surely as if so many intervals had shown it."""
_BALANCING_ROUNDS = 50


class Amounts:
    """Paths of the transitions after the last map, up to the year ``end``, with surveys about ``step`` years apart."""

    def __init__(self, counts: MapCounts, allowed: Array, end: int, step: int | None, paths: int, seed: int) -> None:
        self.counts = counts
        self.paths = paths
        self._allowed = allowed
        self._rng = np.random.default_rng([seed, 4])
        last = counts.years[-1:]
        step = step or max(round(float(np.median(np.diff(counts.years)))), 1)
        self.years = np.append(last, survey_years(last, np.array([end]), step))
        """Of the last map, and of the surveys after it."""
        check_result(len(self.years) * paths * len(counts.regions) * allowed.size)
        self._past = counts.of_intervals()
        self.steps = self._with_regions(self._drawn_matrices())
        """(step, path, region, from, to), in hectares."""

    def cover(self, year: int) -> Array:
        """(path, region, state), in hectares, on straight lines between the surveys."""
        if year <= self.years[0]:
            return np.tile(self.counts.cover(year), (self.paths, 1, 1))
        at_surveys = np.concatenate([self.steps[:1].sum(axis=-1), self.steps.sum(axis=-2)])
        weights = [np.interp(year, self.years, unit) for unit in np.eye(len(self.years))]
        return np.tensordot(weights, at_surveys, 1)

    def flows(self, start: int, end: int) -> Array:
        """(path, region, from, to), in hectares."""
        if end <= self.years[0]:
            return np.tile(self.counts.flows(start, end), (self.paths, 1, 1, 1))
        size = len(self._allowed)
        flows = self.cover(start)[..., None] * np.eye(size)
        n_steps = 0.0
        if start < self.years[0]:
            flows[:] = self.counts.flows(start, self.years[0])
        for step, (opens, closes) in zip(self.steps, pairwise(self.years.tolist()), strict=True):
            share = max(min(end, closes) - max(start, opens), 0) / (closes - opens)
            flows = flows @ (share * _chances(step) + (1 - share) * np.eye(size))
            n_steps += share
        if start < self.years[0] or n_steps > 1:
            flows = flows * self._memory(end - start)
        return _balanced(flows, self.cover(start), self.cover(end))

    @cached_property
    def usual_matrix(self) -> Array:
        """(from, to): the mean chances of the first step."""
        return _chances(self.steps[0].sum(axis=(0, 1)))

    def _memory(self, years: int) -> Array:
        """(from, to): the flows of the latest period of this length, over those of its intervals as a Markov chain.

        Changes that are undone make that less than one.
        """
        maps = self.counts.years
        first = min(int(np.abs(maps - (maps[-1] - years)).argmin()), len(maps) - 2)
        chained = self._past[first].sum(axis=0)
        for interval in self._past[first + 1 :]:
            chained = chained @ _chances(interval.sum(axis=0))
        one_cell = self.counts.total / self.counts.of_intervals("cells")[0].sum()
        return (self.counts.flows(maps[first], maps[-1]).sum(axis=0) + one_cell) / (chained + one_cell)

    def _drawn_matrices(self) -> Array:
        """(step, path, from, to): the chances of the whole land."""
        size = len(self._allowed)
        cells = self.counts.of_intervals("cells").sum(axis=1)
        hazards = _hazards(self._past.sum(axis=1), np.diff(self.counts.years))
        at_risk = cells.sum(axis=-1, keepdims=True)
        moves = np.argwhere(self._allowed & ~np.eye(size, dtype=bool) & at_risk.any(axis=0))
        origin, target = moves.T

        # Half a cell keeps the log of a year with no such change finite, and its Poisson variance says how little that
        # tells. A transition that never happened gets half a cell over all the years.
        least = 0.5 / at_risk.clip(1) / np.diff(self.counts.years)[:, None, None]
        logs = np.log(np.maximum(hazards, least))[:, origin, target]
        errors = np.where(at_risk > 0, 1 / (cells + 0.5), 1e6)[:, origin, target]
        hazards = hazards + least / len(least) * (at_risk > 0) * ~cells.any(axis=0)
        normals = self._correlated_normals(logs)
        drawn = np.zeros((len(self.years) - 1, self.paths, size, size))
        for move, (a, b) in enumerate(moves):
            drawn[:, :, a, b] = self._drawn_hazards(
                hazards[:, a, b], logs[:, move], errors[:, move], normals[..., move]
            )

        total = drawn.sum(axis=-1, keepdims=True)
        leaving = -np.expm1(-total * np.diff(self.years)[:, None, None, None])
        return drawn / total.clip(1e-300) * leaving + np.eye(size) * (1 - leaving)

    def _correlated_normals(self, logs: Array) -> Array:
        """(step, path, move), correlated between the moves as their past ups and downs were."""
        n_moves = logs.shape[1]
        changes = np.diff(logs, axis=0)
        standard = changes / np.sqrt(np.square(changes).sum(axis=0) / max(len(changes), 1) + _SDS[0] ** 2)
        usual = _USUAL_CORRELATION + (1 - _USUAL_CORRELATION) * np.eye(n_moves)
        covariance = standard.T @ standard + _PRIOR_INTERVALS * usual
        sd = np.sqrt(covariance.diagonal())
        root = np.linalg.cholesky(covariance / np.outer(sd, sd))
        normals = self._rng.standard_normal((len(self.years) - 1, self.paths, n_moves)) @ root.T
        return special.ndtri((stats.rankdata(normals, axis=1) - 0.5) / self.paths)

    def _drawn_hazards(self, hazards: Array, logs: Array, errors: Array, normals: Array) -> Array:
        """(step, path) of one transition. Their mean is a weighted mean of the past hazards."""
        n_past = len(logs)
        middles = np.append(_middles(self.counts.years), _middles(self.years))
        slow = np.exp(-np.abs(middles - middles[:, None]) / _TIME_SCALE)
        slow_sd, yearly_sd = (each.reshape(-1, 1, 1) for each in np.meshgrid(_SDS, _SDS))
        covariance = _LEVEL_SD**2 + slow_sd**2 * slow + yearly_sd**2 * np.eye(len(middles))
        of_past = covariance[:, :n_past, :n_past] + np.diag(errors)
        across = covariance[:, :n_past, n_past:]

        centred = logs - np.average(logs, weights=1 / errors)
        squares = np.linalg.solve(of_past, centred) @ centred
        posterior = special.softmax(
            np.add.outer(_PRIOR, _PRIOR).ravel() - (squares + np.linalg.slogdet(of_past)[1]) / 2
        )
        point = self._rng.choice(len(posterior), self.paths, p=posterior)

        weights = np.linalg.solve(of_past, across)
        roots = np.linalg.cholesky(covariance[:, n_past:, n_past:] - across.mT @ weights)
        drawn = np.exp(centred @ weights[point] + np.einsum("pst,tp->ps", roots[point], normals)).T
        mean_weights = np.tensordot(posterior, weights, 1).clip(0)
        wanted = hazards @ mean_weights / mean_weights.sum(axis=0)
        return drawn * (wanted / drawn.mean(axis=1))[:, None]

    def _with_regions(self, matrices: Array) -> Array:
        """The whole's flows, shared among the regions by their cover, their past rates and those rates' noise."""
        past = self._past
        expected = past.sum(axis=-1, keepdims=True) * _chances(past.sum(axis=1))[:, None]
        small = 1e-3 * expected.sum(axis=1, keepdims=True).mean(axis=0) / past.shape[1] + 1e-9
        recency = np.exp((self.counts.years[1:] - self.years[0]) / _TIME_SCALE)
        relative = (np.tensordot(recency, past, 1) + small) / (np.tensordot(recency, expected, 1) + small)
        residuals = np.log((past + small) / (relative * expected + small))
        squares = (np.square(residuals) * past).sum(axis=0) / (past.sum(axis=0) + small) * len(past)
        sd = np.sqrt((squares + 0.3**2) / len(past)).clip(max=_SDS[-1])

        unit = np.eye(past.shape[-1])
        cover = np.tile(self.counts.cover(self.years[0]), (self.paths, 1, 1))
        steps = []
        for matrix in matrices:
            whole = cover.sum(axis=1)[:, None, :, None] * matrix[:, None]
            pull = relative * np.exp(sd * self._rng.standard_normal((self.paths, *sd.shape)) - sd**2 / 2)
            flows = cover[..., None] * matrix[:, None] * np.where(unit, 1, pull)
            for _ in range(_BALANCING_ROUNDS if len(self.counts.regions) > 1 else 1):
                flows *= whole / flows.sum(axis=1, keepdims=True).clip(1e-300)
                flows *= (cover / flows.sum(axis=-1).clip(1e-300))[..., None]
            steps.append(flows)
            cover = flows.sum(axis=-2)
        return np.array(steps)


def _hazards(flows: Array, gaps: Ints) -> Array:
    """(interval, from, to): the constant yearly hazards of competing moves that give these flows."""
    chances = _chances(flows) * (1 - np.eye(flows.shape[-1]))
    leaving = chances.sum(axis=-1, keepdims=True)
    return chances / leaving.clip(1e-300) * -np.log1p(-leaving.clip(max=0.999)) / gaps[:, None, None]


def _chances(flows: Array) -> Array:
    """Each row as shares. A state that has no land stays."""
    return np.where(flows.any(axis=-1, keepdims=True), row_shares(flows), np.eye(flows.shape[-1]))


def _middles(years: Ints) -> Array:
    return (years[1:] + years[:-1]) / 2


def _balanced(flows: Array, starts: Array, ends: Array) -> Array:
    """With these sums of rows and of columns, by iterative proportional fitting."""
    flows = flows.copy()
    for _ in range(20 * _BALANCING_ROUNDS):
        flows *= (ends / flows.sum(axis=-2).clip(1e-300))[..., None, :]
        flows *= (starts / flows.sum(axis=-1).clip(1e-300))[..., None]
        if np.allclose(flows.sum(axis=-2), ends, rtol=1e-7, atol=1e-6):
            break
    return flows
