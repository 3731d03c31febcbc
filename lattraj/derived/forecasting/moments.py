"""The distribution of eta in one year, which is Gaussian given a posterior draw."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from lattraj.derived.forecasting.effects import Effects
from lattraj.derived.forecasting.forcing import Forcing
from lattraj.derived.forecasting.integrals import Shifts, correlated_probabilities, covariance_root
from lattraj.model.continuation.timeline import cell_of, interval_holding, step_of, visit_before
from lattraj.model.sticks import state_probabilities
from lattraj.study.index import Ints

Floats = NDArray[np.float64]

CHUNK_VALUES = 2_000_000
"""The most values (draw, stick, place) to hold at once."""


@dataclass(frozen=True, eq=False)
class Moments:
    """eta[draw, :, place] ~ N(mean, diag(variance) + years · covariance)."""

    mean: Floats
    """(draw, stick, place)"""
    variance: Floats
    """(draw, stick, place)"""
    covariance: Floats
    """(draw, stick, stick): one year of local drift."""
    years: Floats
    """(place)"""

    def probabilities(self, shifts: Shifts | None = None) -> Floats:
        """State probabilities (draw, state, place), with the noise integrated out."""
        return correlated_probabilities(self.mean, self.variance, self.covariance, self.years, shifts)

    def band(self, prob: float, rng: np.random.Generator) -> Floats:
        """The central interval (2, place, state) of the probabilities, over the draws and the noise."""
        eta = self.mean + np.sqrt(self.variance) * rng.standard_normal(self.mean.shape)
        if self.covariance.any():
            eta += covariance_root(self.covariance) @ rng.standard_normal(self.mean.shape) * np.sqrt(self.years)
        return np.quantile(state_probabilities(eta.swapaxes(1, 2)), [(1 - prob) / 2, (1 + prob) / 2], axis=0)


def site_moments(
    effects: Effects, year: Ints, forcings: Sequence[Forcing], wanted: Ints
) -> Iterator[tuple[Ints, Moments]]:
    """eta in ``year`` (plot) for chunks of the ``wanted`` sites. The draws take the forcings in turn.

    eta moves on from the plot's latest visit, or back from its first. Independent noise t years into an interval of
    T years has t / T of the interval's fitted sum as its mean, and t (T - t) / T years of variance.
    """
    index = effects.study.index
    visit = visit_before(index, year)
    anchor = index.visit_year[visit]
    elapsed, interval = np.abs(year - anchor), interval_holding(index, year)
    inside = interval >= 0
    share = np.zeros(index.n_plots)
    share[inside] = elapsed[inside] / index.interval_years[interval[inside]]
    years = elapsed * (1 - share)

    shape = (effects.n_draws, effects.n_sticks, index.n_plots)
    plot_mean, plot_variance = np.zeros(shape), np.zeros(shape)
    for field in effects.spatial("change"):
        mean, variance = field.moments(effects.geometry.plots, np.minimum(anchor, year), np.maximum(anchor, year))
        plot_mean += np.sign(year - anchor) * mean
        plot_variance += variance
    for walk in effects.local_walks():
        plot_mean[..., inside] += share[inside] * walk.values[..., interval[inside]]
    spans = anchor[index.site_plot], year[index.site_plot]
    drifts = [[forcing.drift(linear, *spans) for linear in effects.linear("change")] for forcing in forcings]
    icar_walks, covariance = effects.icar_walks(), effects.local_covariance()

    for sites in chunks(wanted, effects.n_draws * effects.n_sticks):
        plot = index.site_plot[sites]
        mean = effects.eta[..., cell_of(index, visit[plot], sites)] + plot_mean[..., plot]
        variance = plot_variance[..., plot]
        for turn, terms in enumerate(drifts):
            draws = slice(turn, None, len(drifts))
            for drift in terms:
                mean[draws] += drift.linear.apply(drift.rows[drift.row[sites]], plot, draws)
        for walk in icar_walks:
            within = inside[plot]
            step = step_of(index, interval[plot[within]], sites[within])
            mean[..., within] += share[plot[within]] * walk.values[..., step]
            variance += walk.spread[..., None] ** 2 * (years[plot] * effects.subplot_noise.variance[sites])
        yield sites, Moments(mean, variance, covariance, years[plot])


def chunks(places: Ints, values_each: int) -> list[Ints]:
    size = max(CHUNK_VALUES // values_each, 1)
    return [places[first : first + size] for first in range(0, len(places), size)]
