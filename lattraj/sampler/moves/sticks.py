"""Given omega: a local effect that is correlated between sticks, with its covariance moved first."""

import numpy as np

from lattraj.sampler.effects import LocalEffect
from lattraj.sampler.hyper import Walk
from lattraj.sampler.kernels import cells, plots
from lattraj.sampler.kernels.random import Stream, normals
from lattraj.sampler.kernels.simd import Floats
from lattraj.sampler.moves.plot_level import PlotMeans, readings
from lattraj.sampler.state import State


class CorrelatedBlock:
    """The effect and each plot's mean zeta are integrated out by a Kalman filter, then drawn by Matheron's rule."""

    def __init__(self, state: State, local: LocalEffect) -> None:
        self.state, self.local = state, local
        self.walks: list[Walk] = []
        self._years = np.zeros(len(state.visits))
        self._years[state.index.interval_visit] = state.index.interval_years

    def __call__(self, stream: Stream) -> None:
        state, local, hyper, index = self.state, self.local, self.state.hyper, self.state.index
        means = PlotMeans(state, integrate=True)
        before = local.levels(local.value) + means.value.take(index.visit_plot, axis=1)
        weight, reading = readings(state)
        reading += before

        def smooth(parameters: Floats, target: Floats) -> tuple[float, Floats]:
            spread = means.sd(parameters)[:, None] ** 2 / index.plot_size[index.visit_plot]
            return plots.smooth_sticks(state.visits, self._years, weight, target, spread, local.covariance(parameters))

        evidence = trial = smooth(hyper.parameters, reading)[0] + means.deviations_log_prior(hyper.parameters)

        def log_ratio(proposed: Floats, step: Floats) -> float:
            nonlocal trial
            if np.linalg.eigvalsh(local.correlation(proposed))[0] < 1e-12:
                return -np.inf
            trial = smooth(proposed, reading)[0] + means.deviations_log_prior(proposed)
            return hyper.prior_gain(proposed, (local, means.site)) + trial - evidence

        for walk in self.walks:
            for _ in hyper.metropolis(stream, walk, log_ratio):
                evidence = trial

        covariance = local.covariance(hyper.parameters)
        spread = means.sd(hyper.parameters)[:, None] ** 2 / index.plot_size
        value = np.linalg.cholesky(covariance) @ normals(stream, *local.value.shape) * local.root_years
        mean = np.sqrt(spread) * normals(stream, *spread.shape)
        noise = normals(stream, *weight.shape) / np.sqrt(np.where(weight > 0, weight, 1.0))
        pull = smooth(hyper.parameters, reading - local.levels(value) - mean.take(index.visit_plot, axis=1) - noise)[1]
        local.value = value + covariance @ pull[:, index.interval_visit] * index.interval_years
        mean += spread * pull[:, index.visit_bounds[:-1]]
        means.replace(mean)
        after = local.levels(local.value) + mean.take(index.visit_plot, axis=1)
        cells.add_visit_values(state.visits, after - before, state.eta)
