"""The sd and rate of a local effect that is the only noise of a study without subplots, as in the model `memory`.

Such noise can stand in for the logistic noise, while the coefficients grow with it. Along that ridge, the effect's z
pin its sd more tightly the more plots there are. The residuals of kernels/residuals.py do so far less, and so they are
held fixed instead. They are nearly standard normal, which is also how new ones are proposed.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy.special import expit

from lattraj.kernels.compiling import Floats
from lattraj.model.terms.local import LocalEffect
from lattraj.sampler.kernels.residuals import transform
from lattraj.sampler.moves.move import Move
from lattraj.sampler.proposals.overrelaxation import Overrelaxation
from lattraj.sampler.proposals.random_walk import Proposal
from lattraj.sampler.view.state import State

_FEWEST_TURNS, _MOST_TURNS, _LEVELS_A_TURN = 2, 4, 20_000
"""The more levels there are, the shorter a turn's steps are against the posterior's sd."""
_CORRELATION = -0.85
"""Of the overrelaxation. It can be strong, since a sweep has several turns."""
_NUDGE, _LEARNING, _RIDGE = 0.01, 0.15, 0.03**2


class _Mapped(NamedTuple):
    coefficients: Floats
    rest: Floats
    """eta without the level."""
    residual: Floats
    level: Floats
    log_weight: Floats
    """(series): the density of its residuals and observations, over the standard normal one of its residuals."""


class LocalScale(Move):
    """The data pin the coefficients tightly to a curved ridge, so they follow it. They change linearly in two
    summaries of the noise, with slopes that warm-up learns.

    A series is the levels of one stick at one plot. They are numbered from the longest, as the kernel needs.
    """

    leaves_stale = {"omega"}

    def __init__(self, state: State, local: LocalEffect) -> None:
        super().__init__(state)
        self.name, self._local, hyper, index = f"{local.label} scale", local, state.hyper, state.index
        self._proposal = Proposal(self, "walk", np.eye(hyper.size)[:, hyper.setting(local)], 0.1)
        self._overrelaxation = Overrelaxation(self._proposal, _CORRELATION)
        self._slopes = self.learnt["slopes"] = np.zeros((2, *state.coefficients.value.shape))

        stick, interval = np.indices(local.value.shape).reshape(2, -1)
        plot, rank = index.interval_plot[interval], index.visit_rank[index.interval_visit[interval]]
        self._order = np.lexsort((stick, plot, -np.diff(index.visit_bounds)[plot], rank))
        self._bounds = np.cumsum(np.bincount(rank))
        self._series = np.arange(len(rank)) - self._bounds[rank[self._order] - 1]
        self._places = local.places().take(self._order)
        cells = np.arange(state.eta.size, dtype=float).reshape(state.eta.shape)
        self._cells = local.rows(cells).take(self._order).astype(int)
        self._stick, self._usual_rank = stick[self._order], round(rank.mean())
        self._usual_places = local.places()[:, np.argsort(index.interval_years)[len(index.interval_years) // 2]]
        self._turns = min(max(len(rank) // _LEVELS_A_TURN, _FEWEST_TURNS), _MOST_TURNS)

    @classmethod
    def for_model(cls, state: State) -> list[Self]:
        alone = state.find(LocalEffect) if len(state.effects) == 1 and state.index.plot_size.max() == 1 else []
        return [cls(state, local) for local in alone if not local.correlated and state.hyper.setting(local).any()]

    def __call__(self, rng: np.random.Generator) -> None:
        state, local, coefficients = self.state, self._local, self.state.coefficients
        rest, self._sign = state.eta - state.share(local), state.sign.take(self._cells)
        self._along = np.array([state.design.whole.times(each).take(self._cells) for each in self._slopes])
        self._now = self._map(
            state.hyper.parameters, coefficients.value, rest.take(self._cells), level=local.value.take(self._order)
        )
        for _ in range(self._turns):
            self._redraw(rng)
            for _ in self._proposal.steps(rng, self._log_ratio) if self.tuning else ():
                self._now = self._trial
            for _ in self._overrelaxation.steps(rng, self._log_ratio, [*range(len(self._proposal.root))]):
                self._now = self._trial
        rest += state.design.whole.times(self._now.coefficients - coefficients.value)
        coefficients.value, local.value = self._now.coefficients, np.empty(local.value.shape)
        local.value.put(self._order, self._now.level)
        state.eta = rest + state.share(local)
        if self.tuning:
            self._learn(rng)

    def _summaries(self, parameters: Floats) -> Floats:
        """(2, stick): the sd of all noise at a usual visit, and the covariance of successive visits over that."""
        sd, decay = (x.take(self._usual_places) for x in self._local.autoregression(parameters))
        variance = sd**2 * (decay[:, None] ** (2 * np.arange(self._usual_rank))).sum(axis=1)
        total = np.sqrt(np.pi**2 / 3 + variance)
        return np.array([total, decay * variance / total])

    def _learn(self, rng: np.random.Generator) -> None:
        """Take part of a Newton step to the slopes at which the expected force on the coefficients stays as it is.

        A nudge changes that force directly, and by reweighting the residuals, which a second draw of them measures.
        Coefficients that act on first visits stay put.
        """
        state, coefficients, design, now = self.state, self.state.coefficients, self.state.design, self._now
        at_first = abs(design.at_visits[state.index.visit_bounds[:-1]]).sum(axis=0)
        columns, parameters = np.flatnonzero(at_first[: coefficients.n_joint] == 0), state.hyper.parameters

        def misfit(mapped: _Mapped) -> Floats:
            return self._sign * expit(-self._sign * (mapped.rest + mapped.level))

        def force(parameters: Floats, mapped: _Mapped, extra: Floats | float = 0.0) -> Floats:
            (by_cell := np.zeros(state.eta.shape)).put(self._cells, misfit(mapped) + extra)
            prior = coefficients.prior_slope(parameters, mapped.coefficients, np.zeros_like(parameters))
            return prior[:, columns] + design.whole.pull(columns, by_cell)

        information = design.whole.gram(columns, abs(state.sign) * expit(state.eta) * expit(-state.eta))
        precision, before = coefficients.precision(parameters, information, columns), force(parameters, now)
        self._redraw(rng)
        centred, self._now = misfit(now) - misfit(self._now), now
        changes, summaries = [], []
        for direction in self._proposal.directions.T:
            moved = self._moved(nudged := state.hyper.evaluate(state.hyper.position + _NUDGE * direction))
            extra = centred * (moved.log_weight - now.log_weight).take(self._series)
            changes.append(force(nudged, moved, extra) - before)
            summaries.append(self._summaries(nudged) - self._summaries(parameters))
        change, by = np.stack(changes, axis=-1) / _NUDGE, np.transpose(summaries) / _NUDGE
        if change.size and np.isfinite(change).all():
            newton = np.linalg.solve(precision, change.reshape(len(precision), -1, len(changes))).reshape(change.shape)
            found = np.linalg.solve(by @ by.mT + _RIDGE * np.eye(2), by @ newton.mT)
            self._slopes[..., columns] += _LEARNING * found.swapaxes(0, 1)

    def _redraw(self, rng: np.random.Generator) -> None:
        """An independence step for each series."""
        now = self._now
        new = self._map(self.state.hyper.parameters, now.coefficients, now.rest, rng.standard_normal(len(now.level)))
        taken = now.log_weight - new.log_weight < rng.standard_exponential(len(new.log_weight))
        entries = taken.take(self._series)
        self._now = now._replace(
            residual=np.where(entries, new.residual, now.residual),
            level=np.where(entries, new.level, now.level),
            log_weight=np.where(taken, new.log_weight, now.log_weight),
        )

    def _log_ratio(self, proposed: Floats, step: Floats) -> float:
        self._trial = self._moved(proposed)
        return self._log_density(proposed, self._trial) - self._log_density(self.state.hyper.parameters, self._now)

    def _log_density(self, parameters: Floats, mapped: _Mapped) -> float:
        prior = parameters[0] + self.state.coefficients.log_prior(parameters, mapped.coefficients)
        return prior + mapped.log_weight.sum()

    def _moved(self, parameters: Floats) -> _Mapped:
        now, change = self._now, self._summaries(parameters) - self._summaries(self.state.hyper.parameters)
        coefficients = now.coefficients + np.einsum("sk,skc->kc", change, self._slopes)
        rest = now.rest + np.einsum("se,se->e", change.take(self._stick, axis=1), self._along)
        return self._map(parameters, coefficients, rest, now.residual)

    def _map(
        self,
        parameters: Floats,
        coefficients: Floats,
        rest: Floats,
        residual: Floats | None = None,
        level: Floats | None = None,
    ) -> _Mapped:
        """From the residuals to the levels, or the reverse."""
        back = residual is None
        residual, level = (np.empty(len(rest)) if x is None else x for x in (residual, level))
        sd, decay = (x.take(self._places) for x in self._local.autoregression(parameters))
        z, slope = transform(self._bounds, sd, decay, self._sign, rest, level, residual, back)
        margin = self._sign * (rest + level)
        log_weight = (residual**2 - z**2) / 2 + np.minimum(margin, 0) + np.log(slope / (1 + np.exp(-abs(margin))))
        return _Mapped(coefficients, rest, residual, level, np.bincount(self._series, log_weight))
