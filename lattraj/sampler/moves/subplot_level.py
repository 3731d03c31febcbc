"""Given omega, with zeta integrated out: an ICAR effect, one visit at a time, and then its sd."""

from typing import NamedTuple

import numpy as np

from lattraj.sampler.effects import SubplotEffect
from lattraj.sampler.hyper import Walk
from lattraj.sampler.kernels import banded, walks
from lattraj.sampler.kernels.random import Stream, fill_normal
from lattraj.sampler.kernels.simd import Floats
from lattraj.sampler.layouts import lanes_by_rank
from lattraj.sampler.state import State

_TYPICAL_VARIANCE = 0.4
"""About the diagonal of pinv(R - W) for compact plots. It shapes a proposal, so the posterior does not depend on it."""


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
        self._lanes = lanes_by_rank(effect, state.n_sticks)
        self._ranks = list(self._lanes)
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
