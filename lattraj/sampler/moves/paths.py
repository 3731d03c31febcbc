"""Given the thresholds: the plot effects of plots with few sites, one plot at a time.

Omega holds eta within about sqrt(2 |eta|) of where it is. Where a plot's change is spread over many sites that is room
enough, but a lone site's path would only creep. Here it ranges over all that its observations allow.
"""

import numpy as np

from lattraj.sampler.effects import LocalEffect, PlotEffect, SpatialEffect
from lattraj.sampler.kernels import cells, paths
from lattraj.sampler.kernels.random import Stream
from lattraj.sampler.kernels.simd import Floats
from lattraj.sampler.moves.plot_level import PlotMeans
from lattraj.sampler.state import State


def free_paths(state: State, stream: Stream) -> None:
    """It needs the yearly field that the plot-level block has just drawn, so it must come next after that block."""
    index, parameters = state.index, state.hyper.parameters
    first, means = index.visit_bounds[:-1], PlotMeans(state, integrate=True)
    lower, upper = paths.visit_room(state.visits, state.sign, state.threshold, state.eta)
    start, start_variance = means.value.copy(), means.sd(parameters)[:, None] ** 2 / index.plot_size
    moved = np.zeros_like(lower)

    def scan(effect: PlotEffect, k: int) -> None:
        residual, variance, step = np.zeros((3, len(state.visits)))
        residual[first], variance[first] = start[k], start_variance[k]
        path = index.visit_bounds, residual, variance, lower[k], upper[k], step
        if isinstance(effect, LocalEffect):
            residual[index.interval_visit], variance[index.interval_visit] = _given_other_sticks(effect, parameters, k)
            paths.update_independent(stream, *path)
        elif isinstance(effect, SpatialEffect):
            field = effect.field
            tiles = field.members, field.precision(parameters[effect.range][k]), effect.yearly[k]
            period = np.searchsorted(field.years, index.visit_year)
            paths.update_field(stream, *tiles, parameters[effect.sd][k] ** 2 * field.lengths, period, *path)
        effect.value[k] += step[index.interval_visit] - step[index.interval_visit - 1]
        start[k] += step[first]
        moved[k] += step

    effects = [effect for kind in (SpatialEffect, LocalEffect) if (effect := state.find(kind, at_start=False))]
    for effect in effects:
        for k in range(state.n_sticks):
            scan(effect, k)
    means.replace(start)
    cells.add_visit_values(state.visits, moved, state.eta)


def _given_other_sticks(effect: LocalEffect, parameters: Floats, k: int) -> tuple[Floats, Floats]:
    """The residual and variance (interval) of one stick's values."""
    row = np.linalg.inv(effect.covariance(parameters))[k]
    return row @ effect.value / row[k], effect.root_years**2 / row[k]
