"""The periods for which transitions are asked, and the sites that were seen at both ends of each."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from lattraj.derived.engine.fitted_model import FittedModel
from lattraj.derived.engine.groups import Groups
from lattraj.derived.engine.paths import FAR_STEP
from lattraj.derived.inputs.projection import Projection, Span
from lattraj.errors import InputError
from lattraj.fitting.unseen import unknown_exits
from lattraj.model.normal import Array
from lattraj.study import Study, limits
from lattraj.study.index import Ints
from lattraj.study.limits import whole_number
from lattraj.study.messages import count
from lattraj.study.timeline import cell_of, last_years, usual_gap, visit_before


@dataclass(frozen=True)
class Periods:
    """Those between some calendar ``years``, or without any, one period that follows each plot's own visits."""

    years: tuple[int, ...] = ()
    consecutive: bool = False
    listed: bool = False
    """Whether the result has a dimension for them."""

    @classmethod
    def of(
        cls, study: Study, between: tuple[int, int] | None, consecutive: bool, periods: str | Iterable[int] | None
    ) -> "Periods":
        """From the arguments of `transitions`."""
        if (between is not None) + consecutive + (periods is not None) > 1:
            raise InputError("Choose one of --between, --consecutive and --periods.")
        if between is not None:
            if np.shape(between) != (2,):
                raise InputError(f"between takes two calendar years, not {between!r}.")
            return cls(_rising(study, between, ["The first year of --between", "The second year of --between"]))
        if periods is None:
            return cls(consecutive=consecutive)
        if isinstance(periods, str) and periods == "all":
            years = np.unique(study.index.visit_year).tolist()
        else:
            years = [] if isinstance(periods, str) or not isinstance(periods, Iterable) else list(periods)
        if len(years) < 2:
            raise InputError(
                "--periods takes two or more calendar years, as in 2000,2010,2020, or 'all' for a study with two or "
                "more survey years."
            )
        names = ["The first year of --periods", *(f"The year of --periods after {year}" for year in years[:-1])]
        return cls(_rising(study, years, names), listed=True)

    def __str__(self) -> str:
        if not self.years:
            return "from each visit to the next" if self.consecutive else "from the first visit to the last"
        words = f"from {self.years[0]} to {self.years[-1]}"
        return f"in {count(len(self.years) - 1, 'period')} {words}" if self.listed else words

    def observed(self, study: Study, groups: Groups) -> tuple[Array, Array]:
        """(group, period, from, to), with the whole first: the sites that were seen at both ends, and their weight."""
        size = len(study.states)
        pairs = list(self._pairs(study))
        tally, weighted = groups.zeros(2, len(pairs), size, size)
        for period, cells in enumerate(pairs):
            cells = cells[:, (cells[0] != cells[1]) & (study.cell_state[cells] >= 0).all(axis=0)]
            site = study.index.cell_site[cells[0]]
            position = groups.site_group[site], period, *study.cell_state[cells]
            np.add.at(tally, position, 1)
            weight = groups.sampling.site_weight[site]
            if self.consecutive and groups.area:  # A plot's hectares count once, however often it was visited.
                weight = weight / (study.index.site_visits[site] - 1)
            np.add.at(weighted, position, weight)
        tally, weighted = groups.with_whole(np.array([tally, weighted]))
        return tally, weighted

    def projection(self, model: FittedModel, groups: Groups, paths: int, notes: list[str]) -> tuple[Projection, Array]:
        """From each plot's visit at or before the first year to that at or after the last; and the years (time, plot).

        Past the last visit, surveys are simulated as `project` does for the last year.
        """
        index = model.study.index
        step = usual_gap(index)
        years = np.repeat(np.array(self.years)[:, None], index.n_plots, axis=1)
        begins = index.visit_year[visit_before(index, years[0])]
        following = index.visit_year[np.minimum(visit_before(index, years[-1] - 1) + 1, index.visit_bounds[1:] - 1)]
        ends = np.maximum(following, years[-1])
        span = Span(begins, ends, "last", through=model.true is not None)
        projection = Projection(
            model, span, step, event_rate={}, draws=paths, seed=groups.seed, sampling=groups.sampling
        )
        if (past := last_years(index) < self.years[-1]).any():
            notes.append(
                f"{self.years[-1]} is past the last visit of {count(int(past.sum()), 'plot')}, for which it is a "
                "forecast."
            )
            notes += projection.notes
            notes += map(str, unknown_exits(model.study))
        return projection, years

    def short_note(self, study: Study) -> str:
        """A warning if a period is far shorter than the gaps in which it lies."""
        gaps = study.index.interval_years
        if not self.years or not len(gaps):
            return ""
        shortest = int(np.diff(self.years).min())
        usual = int(np.quantile(gaps, 0.025, method="nearest"))
        if shortest * FAR_STEP >= usual:
            return ""
        return (
            f"A period of {count(shortest, 'year')} is far shorter than the gaps between visits, of {usual} years or "
            "more. Its change is a share of theirs, which misses what was undone within a gap, so it may be far off."
        )

    def _pairs(self, study: Study) -> Iterable[Ints]:
        """For each period, the cells (2, pair) at its two ends."""
        index = study.index
        sites = np.arange(len(study.index.site_plot))
        if self.consecutive:
            yield np.array([index.rank_cell[:-1].ravel(), index.rank_cell[1:].ravel()])
        elif not self.years:
            yield np.array([index.site_first_cell, index.site_last_cell])
        for ends in pairwise(self.years):
            visits = np.array([visit_before(index, np.full(index.n_plots, year)) for year in ends])
            cells = cell_of(index, visits[:, index.site_plot], sites)
            yield cells[:, np.equal(ends, index.cell_year[cells].T).all(axis=1)]


def _rising(study: Study, years: Sequence[int], names: list[str]) -> tuple[int, ...]:
    least = int(study.index.visit_year.min())
    latest = int(study.index.visit_year.max()) + limits.YEAR_SPAN
    checked = []
    for name, year in zip(names, years, strict=True):
        checked.append(whole_number(name, year, least, latest))
        least = checked[-1] + 1
    return tuple(checked)
