"""Events in years whose own are not known: those of a backtest, and business as usual."""

from collections.abc import Mapping
from numbers import Real

import numpy as np
import pandas as pd

from lattraj.errors import InputError
from lattraj.study import Study, limits
from lattraj.study.index import Ints
from lattraj.study.messages import listing, quoted, suggestion
from lattraj.study.reading.values import NO_EVENT, column_name
from lattraj.study.sampling import Sampling
from lattraj.study.timeline import last_years
from lattraj.study.weights import plot_regions

_HIGHEST_RATE = 10
FEWEST_DONORS = 5
"""Regions with fewer plots share their events."""

type Rates = dict[tuple[str, str | None], float]
"""Factors on the rate of the events in a column, or of one class of them."""


def borrowed_events(
    training: Study, year: Ints, n: int, rng: np.random.Generator, sampling: Sampling | None = None
) -> list[pd.DataFrame]:
    """``n`` tables of events from each plot's last visit to ``year`` (plot), which stand in for the unknown ones.

    A plot goes through the events of training intervals that began in its own commonest state, and of any intervals
    once one has run out. The intervals are sampled systematically in the order of their events, so that each kind of
    event comes up in nearly its true share of the tables. Each is rotated by a random number of years, since surveys
    often date an event by the visit that found it.

    The intervals are those of the plot's own region, where the formulas name one, each with a chance in proportion to
    its plot's hectares.
    """
    index = training.index
    events = training.events
    names = training.plots["plot"].to_numpy()
    assert events is not None
    pool = _by_interval(training, events)
    kind = np.zeros(len(index.interval_plot), dtype=np.int64)
    kind[pool["_interval"]] = pool.groupby(list(events.columns[2:]), dropna=False).ngroup() + 1

    seen = training.cell_state >= 0
    tally = np.zeros((len(index.visit_plot), len(training.states)))
    np.add.at(tally, (index.cell_visit[seen], training.cell_state[seen]), 1)
    commonest = tally.argmax(axis=1)
    interval_state = commonest[index.interval_visit - 1]
    last_state = commonest[index.visit_bounds[1:] - 1]

    sampling = sampling or training.sampling
    weight = sampling.plot_weight[index.interval_plot].clip(1e-12) if sampling.area else np.ones(len(kind))
    region = plot_regions(training, FEWEST_DONORS)

    def sampled(among: Ints, n_plots: int) -> Ints:
        ordered = among[np.lexsort((rng.random(len(among)), kind[among]))]
        share = (rng.permuted(np.tile(np.arange(n), (n_plots, 1)), axis=1) + rng.random((n_plots, 1))) / n
        bounds = weight[ordered].cumsum()
        return ordered[np.searchsorted(bounds[:-1], share * bounds[-1], side="right")]

    def donors(*, by_state: bool) -> Ints:
        """(plot, table): an interval from the narrowest of its state and region, its region, and the study."""
        chosen = np.zeros((len(names), n), dtype=np.int64)
        state = last_state if by_state else np.full_like(last_state, -1)
        for own_region, own_state in np.unique(np.c_[region, state], axis=0):
            near = region[index.interval_plot] == own_region
            pools = near & (interval_state == own_state), near, np.ones_like(near)
            plots = (region == own_region) & (state == own_state)
            chosen[plots] = sampled(np.flatnonzero(next(pool for pool in pools if pool.any())), int(plots.sum()))
        return chosen

    # Each plot borrows one interval after another, until they reach its year.
    donor = donors(by_state=True)
    start = np.repeat(last_years(index)[:, None], n, axis=1)
    pieces: list[pd.DataFrame] = []
    while (left := year[:, None] > start).any():
        row, table = np.nonzero(left)
        length = index.interval_years[donor[left]]
        taken = {"_interval": donor[left], "_row": row, "_table": table, "_start": start[left], "_length": length}
        pieces.append(pd.DataFrame(taken | {"_turn": rng.integers(length)}).merge(pool, on="_interval"))
        start = start + index.interval_years[donor]
        donor = donors(by_state=False)
    drawn = pd.concat(pieces, ignore_index=True)
    when = drawn["_start"] + 1 + (drawn["year"] + drawn["_turn"]) % drawn["_length"]
    drawn = drawn.assign(plot=names[drawn["_row"]], year=when)[when <= year[drawn["_row"]]]
    rows = drawn.groupby("_table").indices
    drawn = drawn[events.columns]
    return [drawn.iloc[rows.get(table, [])] for table in range(n)]


def _by_interval(study: Study, events: pd.DataFrame) -> pd.DataFrame:
    """The events within the study's intervals, each with its ``_interval``. ``year`` counts from the start of that."""
    index = study.index
    plot = pd.Index(study.plots["plot"]).get_indexer(events["plot"])
    when = events["year"].to_numpy()

    # An event lies in the interval that ends with the first visit of its plot in or after its year.
    stride = limits.LAST_YEAR + 1
    interval = np.searchsorted(index.interval_plot * stride + index.interval_end, plot * stride + when)
    interval = interval.clip(max=len(index.interval_plot) - 1)
    after = when - index.interval_start[interval]
    inside = (index.interval_plot[interval] == plot) & (after > 0) & (after <= index.interval_years[interval])
    return events.assign(_interval=interval, year=after)[inside]


def usual_events(
    study: Study, year: Ints, n: int, rates: Rates, seed: int, sampling: Sampling | None = None, from_year: int = 0
) -> list[list[pd.DataFrame]]:
    """For each of ``n`` futures, the layers of `borrowed_events` whose sum has the scaled rates.

    A factor below one thins the first layer, and one above adds more. With one seed, the events at a lower rate are
    among those at a higher one. Before ``from_year`` every factor is one.
    """
    futures: list[list[pd.DataFrame]] = [[] for _ in range(n)]
    for layer in range(int(np.ceil(max(1, 0, *rates.values())))):
        rng = np.random.default_rng([seed, layer])
        for future, table in zip(futures, borrowed_events(study, year, n, rng, sampling), strict=True):
            rank = layer + rng.random(len(table))
            kept = {}
            for name, none in no_events(table).items():
                factor = np.full(len(table), rates.get((name, None), 1.0))
                for (column, kind), value in rates.items():
                    factor[(table[name] == kind).to_numpy(bool) & (column == name)] = value
                factor[table["year"].to_numpy() < from_year] = 1
                kept[name] = np.where(rank < factor, table[name], none)
            future.append(table.assign(**kept))
    return futures


def overlaid(tables: list[pd.DataFrame]) -> pd.DataFrame:
    """One row for each plot and year, with the first event that any of the tables has of each kind."""
    table = pd.concat(tables, ignore_index=True)
    if (shared := table.duplicated(["plot", "year"], keep=False)).any():
        none = no_events(table)
        both = table[shared]
        merged = both.mask(both.isin({name: [none[name]] for name in none})).groupby(["plot", "year"]).first()
        return pd.concat([table[~shared], merged.fillna(none).reset_index()], ignore_index=True)
    return table


def no_events(events: pd.DataFrame) -> dict[str, float | str]:
    """What each column holds in a year without its kind of event."""
    names = events.columns.drop(["plot", "year"])
    return {name: 0.0 if pd.api.types.is_numeric_dtype(events[name]) else NO_EVENT for name in names}


def checked_rates(study: Study, used: list[str], given: Mapping[str, float]) -> Rates:
    """A name is one of the ``used`` columns of the events, or a class in one of them."""
    if not isinstance(given, Mapping):
        raise InputError('event_rate must give each kind of event its factor, such as {"logging": 0.5}.')
    known: dict[str, tuple[str, str | None]] = {}
    if (events := study.events) is not None:
        for name in (name for name in used if no_events(events)[name] == NO_EVENT):
            known |= {column_name(kind): (name, kind) for kind in events[name].dropna().unique() if kind != NO_EVENT}
    known |= {name: (name, None) for name in used}
    for name, factor in given.items():
        if column_name(str(name)) not in known:
            offered = f"{suggestion(str(name), known)} It uses {listing(known) or 'none'}."
            raise InputError(f"--event-rate: the fitted model uses no events called {quoted(name)}.{offered}")
        if not isinstance(factor, Real) or not 0 <= factor <= _HIGHEST_RATE:  # type: ignore[operator]
            raise InputError(f"--event-rate: the factor of {name} must be from 0 to {_HIGHEST_RATE}, not {factor!r}.")
    return {known[column_name(name)]: float(factor) for name, factor in given.items()}
