"""Cover through the years, as observed and as fitted, and the flows between states."""

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from lattraj.derived.analysis.checks.replicates import drawn_states
from lattraj.derived.analysis.past.counted import land_in
from lattraj.derived.engine.fitted_model import FittedModel
from lattraj.derived.engine.groups import Groups
from lattraj.derived.engine.paths import spread_draws
from lattraj.derived.engine.summaries import SUMMARIES, summarised
from lattraj.fitting import Fit
from lattraj.study import Study
from lattraj.study.index import Ints
from lattraj.study.land.flows import Flows, Land, visit_years
from lattraj.study.map_counts import MapCounts

_DRAWS = 100
_PROB = 0.95


class Panel:
    """The study's sites in every year: on straight lines between their observations, and held beyond them.

    Plots that are visited in different years then always add up to the same landscape.
    """

    def __init__(self, study: Study) -> None:
        index = study.index
        seen = np.flatnonzero(study.cell_state >= 0)
        self.cells = seen[np.argsort(index.cell_site[seen], kind="stable")]
        """The observed cells, by site and year."""
        self.n_states = len(study.states)
        self.state = study.cell_state[self.cells]
        self.years, self._time = np.unique(index.cell_year[self.cells], return_inverse=True)
        opens = np.diff(index.cell_site[self.cells], prepend=-1) > 0
        self.first = np.flatnonzero(opens)
        self.later = np.flatnonzero(~opens)
        self.last = np.append(self.first[1:], len(self.cells)) - 1
        weight = study.sampling.site_weight[index.cell_site[self.cells]]
        self._weight = weight / weight[self.first].sum()
        self.site_share = self._weight[self.first]
        """(site): its share of the land, or else of the sites."""
        self.aligned = bool((np.bincount(self._time) > 0.9 * len(self.first)).all())
        """Whether nearly all sites were seen in each year of the study."""

    def cover(self, state: Ints) -> NDArray[np.float64]:
        """(year, state): the shares of the whole, for a state at each of ``cells``."""
        after = self.later[state[self.later - 1] != state[self.later]]
        before = after - 1
        opens = self._time[before]
        closes = self._time[after]

        # A change moves cover at a steady pace from the observation before it to the one after.
        pace = self._weight[after] / (self.years[closes] - self.years[opens])
        size = len(self.years) * self.n_states
        change_of_slope = np.zeros(size)
        for time, sign in (opens, 1), (closes, -1):
            change_of_slope += sign * np.bincount(time * self.n_states + state[after], pace, size)
            change_of_slope -= sign * np.bincount(time * self.n_states + state[before], pace, size)
        slope = change_of_slope.reshape(-1, self.n_states).cumsum(axis=0)[:-1]
        changes = slope * np.diff(self.years)[:, None]
        cover = np.vstack([self.shares(state[self.first]), changes]).cumsum(axis=0)
        return cover.round(12) + 0.0  # Adding zero removes the sign from -0.0.

    def shares(self, states: Ints) -> NDArray[np.float64]:
        """(state): the shares of the whole, for states (..., site). Any leading axes are averaged."""
        weights = np.broadcast_to(self.site_share, states.shape)
        return (np.bincount(states.ravel(), weights.ravel(), self.n_states) / weights.sum()).round(12)

    def flows(self, before: Ints, after: Ints, sites: NDArray[np.bool_]) -> NDArray[np.float64]:
        """(from, to): the shares of the whole, for two states (site) at some of the sites."""
        shares = np.bincount((before * self.n_states + after)[sites], self.site_share[sites], self.n_states**2)
        return shares.reshape(self.n_states, self.n_states)

    def surveys(self, most: int) -> tuple[Ints, Ints]:
        """Up to `most` years from the first to the last, and each site's latest state (year, site) by then."""
        count = min(most, int((self.last - self.first).max()) + 1)
        times = np.unique(np.linspace(0, len(self.years) - 1, count).round().astype(int))
        made = np.add.reduceat(self._time <= times[:, None], self.first, axis=1, dtype=np.int64)
        return self.years[times], self.state[self.first + np.maximum(made - 1, 0)]


def cover_history(fit: Fit) -> xr.Dataset:
    """The ``cover`` (year, state) of a `Panel`, and each state's ``gain`` and ``loss`` from first to last observation.

    ``ends`` (end, state) is the cover at those two observations.

    Along ``summary`` are the observed value and, unless eta is not known, the mean and central 95% of states drawn from
    the fitted eta, or of the true states. All are shares of the sites.

    With an area they are shares of the land, and the mean and the interval are those of its estimate from the labels or
    the true states. There are ``changed`` hectares too, with their standard error.
    """
    study = fit.study
    panel = Panel(fit.study)
    if study.counted and not fit.has_errors:
        return _of_maps(study.counted)
    if study.sampling.area and len(study.index.interval_plot):
        return _of_land(fit, panel)
    states = [panel.state]
    if not fit.limitation:
        model = FittedModel(fit, visits=True)
        draws = spread_draws(model, _DRAWS)
        rng = np.random.default_rng(0)
        drawn = drawn_states(model, draws, rng, given=True) if model.true is None else model.true[draws]
        states += list(drawn[:, panel.cells].astype(np.int64))
    # From the observed first states: under a model with memory, the later ones are drawn given those.
    revisited = panel.first < panel.last
    flows = []
    for state in states:
        start = state[panel.first] if fit.has_errors else panel.state[panel.first]
        flows.append(panel.flows(start, state[panel.last], revisited))
    moved = np.array(flows) * (1 - np.eye(panel.n_states))

    def summary(values: NDArray[np.float64]) -> list[NDArray[np.float64]]:
        return [values[0], *summarised(values[1:] if len(values) > 1 else np.full_like(values, np.nan))]

    cover = np.array(summary(np.array([panel.cover(state) for state in states])))
    return xr.Dataset(
        {
            "cover": (("summary", "year", "state"), cover),
            "ends": (("summary", "end", "state"), cover[:, [0, -1]]),
            "gain": (("summary", "state"), summary(moved.sum(axis=1))),
            "loss": (("summary", "state"), summary(moved.sum(axis=2))),
        },
        {"summary": ["observed", *SUMMARIES], "year": panel.years, "state": list(study.states)},
        {"aligned": int(panel.aligned), "true": int(fit.has_errors)},
    )


def _of_maps(counts: MapCounts) -> xr.Dataset:
    cover = np.array([counts.cover(year).sum(axis=0) for year in counts.years]) / counts.total
    moved = counts.flows(*counts.years[[0, -1]]).sum(axis=0) * (1 - np.eye(len(counts.states)))
    exact = xr.Dataset(
        {
            "cover": (("year", "state"), cover),
            "ends": (("end", "state"), cover[[0, -1]]),
            "gain": ("state", moved.sum(axis=0) / counts.total),
            "loss": ("state", moved.sum(axis=1) / counts.total),
            "changed": moved.sum(),
        },
        {"year": counts.years, "state": list(counts.states)},
        {"aligned": 1, "true": 0, "hectares": counts.total, "of_maps": 1},
    )
    return exact.expand_dims(summary=["observed", *SUMMARIES]).assign(changed_se=0.0)


def _of_land(fit: Fit, panel: Panel) -> xr.Dataset:
    study = fit.study
    total = fit.study.sampling.total
    years = np.vstack([visit_years(study), np.repeat(panel.years[:, None], study.index.n_plots, axis=1)])
    lands = [Land.of(study, study.sampling, years)]
    if fit.has_errors:
        lands.append(land_in(fit, Groups.of(study), years))
    figures = [Flows(land, [0, 1], _PROB).figures() for land in lands]
    for land, of_land in zip(lands, figures, strict=True):
        of_land["cover"] = np.stack([land.cover(time, _PROB) for time in range(len(years))], axis=2)

    def summary(name: str) -> NDArray[np.float64]:
        return np.concatenate([figures[0][name][:1, 0], figures[-1][name][:, 0]])

    return xr.Dataset(
        {
            "cover": (("summary", "year", "state"), summary("cover")[:, 2:] / total),
            "ends": (("summary", "end", "state"), summary("cover")[:, :2] / total),
            "gain": (("summary", "state"), summary("gained") / total),
            "loss": (("summary", "state"), summary("lost") / total),
            "changed": ("summary", summary("changed")),
            "changed_se": figures[-1]["changed_se"][0],
        },
        {"summary": ["observed", *SUMMARIES], "year": panel.years, "state": list(study.states)},
        {"aligned": int(panel.aligned), "true": int(fit.has_errors), "hectares": total},
    )
