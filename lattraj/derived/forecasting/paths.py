"""Joint draws of eta at every fitted site in the years after a visit."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from lattraj.derived.forecasting.effects import Effects, Walk
from lattraj.derived.forecasting.forcing import Drift
from lattraj.derived.forecasting.integrals import covariance_root
from lattraj.model.continuation.timeline import interval_holding, last_years, step_of
from lattraj.study.index import Ints

Singles = NDArray[np.float32]

_SITE_VALUES = 400_000
_FIELD_VALUES = 60_000_000
"""The most values in a batch's eta, which should stay in the cache, and in its yearly spatial fields."""


def draw_paths(
    effects: Effects,
    visit: Ints,
    times: Ints,
    drifts: Sequence[Drift],
    draws: Ints,
    member: Ints,
    rng: np.random.Generator,
) -> Iterator[tuple[Ints, int, Singles]]:
    """Yield (paths, position in ``times``, eta (path, stick, site)), batch by batch and in the order of time.

    Plot i starts from its fitted eta at ``visit[i]``, and ``times`` counts the years since, from 0. Path p takes the
    posterior draw ``draws[p]`` and the forcing ``member[p]``. The rows of each drift are (member, time, ...), summed
    from the start. The noise is conditioned on its fitted sums, and its random numbers do not depend on the drift.
    """
    index, fields = effects.study.index, effects.spatial("change")
    start = index.visit_year[visit]
    first_cells = np.flatnonzero(np.isin(index.cell_visit, visit))
    observed = int((last_years(index) - start).max())
    steps = np.union1d(np.arange(1, min(observed, times[-1]) + 1), times[1:])
    intervals = [interval_holding(index, start + step) for step in steps]

    last_year = int(start.max() + times[-1])
    n_years = max(last_year, int(index.visit_year.max())) - int(index.visit_year.min())
    size = min(_SITE_VALUES // len(index.site_plot), _FIELD_VALUES // (index.n_plots * n_years * max(len(fields), 1)))
    size = max(size // effects.n_sticks, 1)
    # Paths with like ranges go together, so that a batch needs few factors.
    order = np.argsort(fields[0].ranges[draws, 0], kind="stable") if fields else np.arange(len(draws))
    for paths in np.split(order, np.arange(size, len(order), size)):
        batch = draws[paths]
        first = effects.eta[batch][..., first_cells].astype(np.float32)
        yield paths, 0, first
        sums = [(field.yearly(batch, last_year, rng), start - field.start.min()) for field in fields]
        bridges = [_Bridge(effects, walk, batch, icar=True) for walk in effects.icar_walks()]
        bridges += [_Bridge(effects, walk, batch, icar=False) for walk in effects.local_walks()]
        for step, years, interval in zip(steps, np.diff(steps, prepend=0), intervals, strict=True):
            for bridge in bridges:
                bridge.advance(start + step, int(years), interval, rng)
            time = int(np.searchsorted(times, step))
            if times[time] != step:
                continue
            by_plot = np.zeros((len(batch), effects.n_sticks, index.n_plots), dtype=np.float32)
            eta, plots = first.copy(), np.arange(index.n_plots)
            for total, position in sums:
                by_plot += total[:, :, plots, position + step] - total[:, :, plots, position]
            for bridge in bridges:
                if bridge.icar:
                    eta += bridge.total
                else:
                    by_plot += bridge.total
            eta += np.repeat(by_plot, index.plot_size, axis=2)
            for drift in drifts:
                for one in np.unique(member[paths]):
                    among = member[paths] == one
                    eta[among] += drift.linear.apply(drift.rows[one, time], drift.plot, batch[among])[..., drift.row]
            yield paths, time, eta


class _Bridge:
    """A random walk of each site or plot that is tied to its fitted sum over every interval.

    With n years of an interval left and r of its sum to go, the next year brings r / n + sqrt(1 - 1 / n) z, where z
    is a free year's noise. Past the last visit it brings z.
    """

    def __init__(self, effects: Effects, walk: Walk, batch: Ints, *, icar: bool) -> None:
        self.icar, self._effects, self._values = icar, effects, walk.values[batch]
        index = effects.study.index
        self._plot = index.site_plot if icar else np.arange(index.n_plots)
        self._spread = (walk.spread[batch][..., None] if icar else covariance_root(walk.spread[batch])).astype("f4")
        self.total = np.zeros((len(batch), effects.n_sticks, len(self._plot)), dtype=np.float32)
        self._left = np.zeros_like(self.total)

    def advance(self, year: Ints, years: int, interval: Ints, rng: np.random.Generator) -> None:
        """Move on to ``year`` (plot), which lies in ``interval`` (plot) or past the last visit (-1)."""
        index = self._effects.study.index
        spread = self._spread * np.float32(years**0.5)
        if self.icar:
            change = spread * self._effects.subplot_noise.draw(self.total.shape[:2], rng)
        else:
            change = spread @ rng.standard_normal(self.total.shape, dtype=np.float32)
        if (interval >= 0).any():
            year, interval = year[self._plot], interval[self._plot]
            entering = np.flatnonzero((interval >= 0) & (year == index.interval_start[interval] + 1))
            value = step_of(index, interval[entering], entering) if self.icar else interval[entering]
            self._left[..., entering] = self._values[..., value]
            share = np.where(interval >= 0, 1 / np.maximum(index.interval_end[interval] - year + 1, 1), 0).astype("f4")
            change = share * self._left + np.sqrt(1 - share) * change
            self._left -= change
        self.total += change
