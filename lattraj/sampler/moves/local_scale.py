"""The sd and rate of a local effect that is the only noise of a study without subplots, as in the model `memory`.

Such noise can stand in for the logistic noise, while the coefficients grow with it. Along that ridge, the effect's z
pin its sd more tightly the more plots there are. The residuals of kernels/residuals.py do so far less, and so they are
held fixed instead. They are nearly standard normal, which is also how new ones are proposed.
"""

from typing import NamedTuple, Self

import numpy as np

from lattraj.kernels.compiling import Floats
from lattraj.model.terms.local import LocalEffect
from lattraj.sampler.kernels.residuals import transform
from lattraj.sampler.moves.move import Move
from lattraj.sampler.proposals.overrelaxation import Overrelaxation
from lattraj.sampler.proposals.random_walk import Proposal
from lattraj.sampler.view.design import Design
from lattraj.sampler.view.state import State

_TURNS = 3


class _Mapped(NamedTuple):
    log_growth: float
    residual: Floats
    level: Floats
    log_weight: Floats
    """(series): the density of its residuals and observations, over the standard normal one of its residuals."""


class LocalScale(Move):
    """The proposal's first direction is a change of scale, in which the coefficients that leave first visits alone
    grow too. It has no turn of its own, but warm-up learns what share of it the later axes take.

    A series is the levels of one stick at one plot. They are numbered from the longest, as the kernel needs.
    """

    leaves_stale = {"omega"}

    def __init__(self, state: State, local: LocalEffect) -> None:
        super().__init__(state)
        self.name, self._local, hyper, index = f"{local.label} scale", local, state.hyper, state.index
        own = np.eye(hyper.size)[:, hyper.setting(local)]
        self._proposal = Proposal(self, "walk", np.column_stack([state.scaling(), own]), 0.1)
        self._overrelaxation = Overrelaxation(self._proposal)
        self._design: Design | None = None

        stick, interval = np.indices(local.value.shape).reshape(2, -1)
        plot, rank = index.interval_plot[interval], index.visit_rank[index.interval_visit[interval]]
        self._order = np.lexsort((stick, plot, -np.diff(index.visit_bounds)[plot], rank))
        self._bounds = np.cumsum(np.bincount(rank))
        self._series = np.arange(len(rank)) - self._bounds[rank[self._order] - 1]
        self._places = local.places().take(self._order)

    @classmethod
    def for_model(cls, state: State) -> list[Self]:
        alone = state.find(LocalEffect) if len(state.effects) == 1 and state.index.plot_size.max() == 1 else []
        return [cls(state, local) for local in alone if not local.correlated and state.hyper.setting(local).any()]

    def __call__(self, rng: np.random.Generator) -> None:
        state, local, coefficients = self.state, self._local, self.state.coefficients
        if self._design is not state.design:
            first_visits = state.design.at_visits[state.index.visit_bounds[:-1]]
            self._design, self._grows = state.design, abs(first_visits).sum(axis=0) == 0
        growing = state.design.whole.times(coefficients.value * self._grows)
        staying = state.eta - state.share(local) - growing
        self._sign, self._growing, self._staying = (
            local.rows(x).take(self._order) for x in (state.sign, growing, staying)
        )
        self._now = self._map(state.hyper.parameters, 0.0, level=local.value.take(self._order))
        for _ in range(_TURNS):
            self._redraw(rng)
            for _ in self._proposal.steps(rng, self._log_ratio) if self.tuning else ():
                self._now = self._trial
            for _ in self._overrelaxation.steps(rng, self._log_ratio, [*range(1, len(self._proposal.root))]):
                self._now = self._trial
        coefficients.value, local.value = self._grown(self._now), np.empty(local.value.shape)
        local.value.put(self._order, self._now.level)
        state.eta = staying + np.exp(self._now.log_growth) * growing + state.share(local)

    def _redraw(self, rng: np.random.Generator) -> None:
        """An independence step for each series."""
        now = self._now
        new = self._map(self.state.hyper.parameters, now.log_growth, rng.standard_normal(len(now.level)))
        taken = now.log_weight - new.log_weight < rng.standard_exponential(len(new.log_weight))
        entries = taken.take(self._series)
        self._now = now._replace(
            residual=np.where(entries, new.residual, now.residual),
            level=np.where(entries, new.level, now.level),
            log_weight=np.where(taken, new.log_weight, now.log_weight),
        )

    def _log_ratio(self, proposed: Floats, step: Floats) -> float:
        self._trial = self._map(proposed, self._now.log_growth + step[0], self._now.residual)
        return self._log_density(proposed, self._trial) - self._log_density(self.state.hyper.parameters, self._now)

    def _log_density(self, parameters: Floats, mapped: _Mapped) -> float:
        log_jacobian = mapped.log_growth * self.state.n_sticks * self._grows.sum()
        prior = parameters[0] + self.state.coefficients.log_prior(parameters, self._grown(mapped))
        return prior + log_jacobian + mapped.log_weight.sum()

    def _grown(self, mapped: _Mapped) -> Floats:
        return self.state.coefficients.value * np.exp(mapped.log_growth * self._grows)

    def _map(
        self, parameters: Floats, log_growth: float, residual: Floats | None = None, level: Floats | None = None
    ) -> _Mapped:
        """From the residuals to the levels, or the reverse."""
        back, rest = residual is None, self._staying + np.exp(log_growth) * self._growing
        residual, level = (np.empty(len(rest)) if x is None else x for x in (residual, level))
        sd, decay = (x.take(self._places) for x in self._local.autoregression(parameters))
        z, slope = transform(self._bounds, sd, decay, self._sign, rest, level, residual, back)
        margin = self._sign * (rest + level)
        log_weight = (residual**2 - z**2) / 2 + np.minimum(margin, 0) + np.log(slope / (1 + np.exp(-abs(margin))))
        return _Mapped(log_growth, residual, level, np.bincount(self._series, log_weight))
