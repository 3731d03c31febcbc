"""Splitting a study into what a forecaster may see and what it is scored on."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd

from lattraj.errors import InputError
from lattraj.model.continuation.timeline import cell_of, last_years
from lattraj.study import Study, limits
from lattraj.study.index import Ints

Holdout = Literal["last", "plots"]


@dataclass(frozen=True, eq=False)
class Fold:
    """A training study with all the plots and sites, and the cases to forecast from it: sites at their last visit."""

    training: Study
    year: Ints
    """(plot): the year of the last visit, held out or not."""
    site: Ints
    previous: Ints
    """(case): the state in which the site was last seen in training."""
    gap: Ints
    """(case): the intervals since then."""
    observed: Ints
    unscored: int
    """Held-out sites that were never seen in training, so that no forecast from a previous state exists."""


def default_holdout(study: Study) -> Holdout:
    return "last" if study.index.visit_rank.max() > 1 else "plots"


def split(study: Study, holdout: Holdout, folds: int) -> list[Fold]:
    """For "last", one fold without each revisited plot's last visit; for "plots", folds that keep only a first visit.

    The plots are dealt into folds at random, and always in the same way, so that models are scored on equal terms.
    """
    index = study.index
    visits = np.diff(index.visit_bounds)
    revisited = np.flatnonzero(visits > 1)
    if holdout == "last":
        if visits.max() < 3:
            raise InputError(
                "No plot has three visits, so without the last ones nothing is left to learn change from. "
                "Use --holdout plots."
            )
        return [_fold(study, np.maximum(visits - 1, 1))]
    if not 2 <= folds <= len(revisited):
        raise InputError(
            f"There must be at least 2 folds, and a revisited plot for each. The study has {len(revisited)} of those."
        )
    dealt = np.random.default_rng(0).permutation(revisited)
    return [_fold(study, np.where(np.isin(np.arange(len(visits)), dealt[n::folds]), 1, visits)) for n in range(folds)]


def _fold(study: Study, kept: Ints) -> Fold:
    """Keep each plot's first ``kept`` visits, and no event that follows them."""
    index = study.index
    until = pd.Series(index.visit_year[index.visit_bounds[:-1] + kept - 1], study.plots["plot"])

    def before(table: pd.DataFrame) -> pd.DataFrame:
        return table[table["year"] <= table["plot"].map(until)].reset_index(drop=True)

    training = study.with_observations(before(study.observations))
    if (events := study.events) is not None:
        training = training.with_events(before(events))
        # Even the list of the kinds of event must come from the training years alone.
        training = replace(
            training, classes={name: each for name, each in training.classes.items() if name not in events}
        )

    latest = np.full(len(index.site_plot), -1)
    known = np.flatnonzero((index.visit_rank < kept[index.visit_plot])[index.cell_visit] & (study.cell_state >= 0))
    np.maximum.at(latest, index.cell_site[known], known)
    held = (kept < np.diff(index.visit_bounds))[index.site_plot] & (study.cell_state[index.site_last_cell] >= 0)
    site = np.flatnonzero(held & (latest >= 0))
    last, latest = index.site_last_cell[site], latest[site]
    gap = index.cell_visit[last] - index.cell_visit[latest]
    states = study.cell_state
    return Fold(training, last_years(index), site, states[latest], gap, states[last], int(held.sum()) - len(site))


def consecutive_counts(study: Study) -> np.ndarray:
    """(from, to): the sites seen at both ends of an interval."""
    index, size = study.index, len(study.states)
    start = study.cell_state[cell_of(index, index.interval_visit[index.step_interval] - 1, index.step_site)]
    end = study.cell_state[index.step_cell]
    both = (start >= 0) & (end >= 0)
    return np.bincount(start[both] * size + end[both], minlength=size**2).reshape(size, size).astype(float)


def borrowed_events(training: Study, year: Ints, n: int, rng: np.random.Generator) -> list[pd.DataFrame]:
    """``n`` tables of events from each plot's last visit to ``year`` (plot), which stand in for the unknown ones.

    A plot goes through the events of training intervals that began in its own commonest state, and of any intervals
    once one has run out. The intervals are sampled systematically in the order of their events, so that each kind of
    event comes up in nearly its true share of the tables.
    """
    index, events, names = training.index, training.events, training.plots["plot"].to_numpy()
    assert events is not None
    # An event lies in the interval that ends with the first visit of its plot in or after its year.
    plot, when, stride = pd.Index(names).get_indexer(events["plot"]), events["year"].to_numpy(), limits.LAST_YEAR + 1
    interval = np.searchsorted(index.interval_plot * stride + index.interval_end, plot * stride + when)
    interval = interval.clip(max=len(index.interval_plot) - 1)
    after = when - index.interval_start[interval]
    inside = (index.interval_plot[interval] == plot) & (after > 0) & (after <= index.interval_years[interval])
    pool = events.assign(_interval=interval, year=after)[inside]
    kind = np.zeros(len(index.interval_plot), dtype=np.int64)
    kind[pool["_interval"]] = pool.groupby(list(events.columns[2:]), dropna=False).ngroup() + 1

    seen = training.cell_state >= 0
    tally = np.zeros((len(index.visit_plot), len(training.states)))
    np.add.at(tally, (index.cell_visit[seen], training.cell_state[seen]), 1)
    began, begins = tally.argmax(axis=1)[index.interval_visit - 1], tally.argmax(axis=1)[index.visit_bounds[1:] - 1]

    def donors(among: Ints, n_plots: int) -> Ints:
        ordered = among[np.lexsort((rng.random(len(among)), kind[among]))]
        share = (rng.permuted(np.tile(np.arange(n), (n_plots, 1)), axis=1) + rng.random((n_plots, 1))) / n
        return ordered[(share * len(ordered)).astype(np.int64)]

    everyone, donor = np.arange(len(kind)), np.zeros((len(names), n), dtype=np.int64)
    for state in np.unique(begins):
        among = np.flatnonzero(began == state)
        donor[begins == state] = donors(among if len(among) else everyone, int((begins == state).sum()))
    start = np.repeat(last_years(index)[:, None], n, axis=1)
    pieces: list[pd.DataFrame] = []
    # A span takes another interval only while more than half a typical one is left.
    while (left := (year[:, None] - start) > (np.median(index.interval_years) / 2 if pieces else 0)).any():
        row, table = np.nonzero(left)
        taken = pd.DataFrame({"_interval": donor[left], "_row": row, "_table": table, "_start": start[left]})
        pieces.append(taken.merge(pool, on="_interval"))
        start, donor = start + index.interval_years[donor], donors(everyone, len(names))
    drawn = pd.concat(pieces)
    drawn = drawn.assign(plot=names[drawn["_row"]], year=drawn["year"] + drawn["_start"])
    return [drawn.loc[drawn["_table"] == table, events.columns] for table in range(n)]
