"""Transitions of the sampled sites as the model has them: the paper's posterior predictive matrix."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from lattraj.derived.analysis.past.periods import Periods
from lattraj.derived.engine.fitted_model import FittedModel
from lattraj.derived.engine.groups import Groups
from lattraj.derived.engine.paths import DRAWN, UNSEEN, draw_paths, is_last_survey, observable
from lattraj.derived.engine.summaries import SUMMARIES, monte_carlo_note, row_shares, summarised
from lattraj.derived.inputs.projection import Projection
from lattraj.fitting import Fit
from lattraj.model.normal import Array
from lattraj.study.index import Ints
from lattraj.study.messages import count, listing
from lattraj.study.timeline import first_years

PATHS = 200
MATRIX = ("group", "period", "from", "to")
VECTOR = ("group", "period", "state")


@dataclass(frozen=True, eq=False)
class _Pairs:
    """The two states of the sites that are counted, as shares (path, state, site), and the years between (site)."""

    paths: Ints
    start: Array
    end: Array
    years: Array
    period: int = 0


def fitted_transitions(
    fit: Fit, periods: Periods, groups: Groups, tally: Array, *, expected: bool, prob: float, notes: list[str]
) -> dict[str, Any]:
    """The variables of `transitions`, given the ``tally`` of `Periods.observed`."""
    model = FittedModel(fit, visits=not periods.years)
    notes.append(held_note(model))
    if periods.years:
        projection, years = periods.projection(model, groups, PATHS, notes)
        if late := int((first_years(fit.study.index) > periods.years[0]).sum()):
            notes.append(f"Left out {count(late, 'plot')} that had not been visited by {periods.years[0]}.")
            if periods.listed:
                notes.append("Each joins in the first period that begins at or after its first visit.")
        pairs = _in_years(projection, years, expected)
        n_paths = PATHS
    elif fit.has_errors:
        pairs = _true_pairs(model, periods.consecutive)
        n_paths = model.n_draws
    else:
        pairs = _at_visits(model, periods.consecutive, expected, groups.seed)
        n_paths = model.n_draws
    flows, timed = _summed(pairs, groups, n_paths, tally.shape[1:])
    if not periods.years:
        is_seen = tally[-len(groups.totals) :].any(axis=-1, keepdims=True)
        flows = flows * is_seen
        timed = timed * is_seen
    flows = groups.with_whole(flows)
    timed = groups.with_whole(timed)
    if empty := [name for name, sums in zip(groups.names, flows[0, 1:], strict=False) if not sums.any()]:
        notes.append(f"No site of {listing(empty)} is counted, so the whole leaves out that part.")

    draws = row_shares(flows)
    notes += monte_carlo_note(draws[:, 0], prob, "Fit with more --draws.")
    arrays: dict[str, Any] = {name: (MATRIX, x) for name, x in zip(SUMMARIES, summarised(draws, prob), strict=True)}
    arrays["draws"] = ("sample", *MATRIX), draws
    for name, values in yearly_rates(flows, timed).items():
        arrays[name] = ("summary", *(MATRIX if name == "per_year" else VECTOR)), summarised(values, prob)
    return arrays


def long_run_cover(fit: Fit, groups: Groups, prob: float) -> Array | None:
    """(summary, group, state) of a chain: its limit from the final cover, at the expected rates of all its intervals.

    It is NaN if that reaches a state of whose transitions nothing is known.
    """
    model = FittedModel(fit, visits=True, draws=PATHS // 2)
    if not model.has_memory or any(term.part == "change" for term in fit.terms):
        return None
    size = len(fit.study.states)
    sums = _summed(_at_visits(model, True, True, groups.seed), groups, model.n_draws, (1, size, size))
    flows, timed = (groups.with_whole(each[:, :, 0]) for each in sums)
    yearly = yearly_rates(flows, timed)["per_year"]
    unit = np.eye(size)
    is_unknown = np.isnan(yearly[..., 0])
    yearly = np.where(is_unknown[..., None], unit, yearly)

    # Staying half of the time keeps the limit, and rules out cycles.
    limit = (unit + yearly) / 2
    for _ in range(30):
        limit = row_shares(limit @ limit)
    final_cover = row_shares(flows.sum(axis=-2))
    shares = np.vecmat(final_cover, limit)
    reaches_unknown = (shares * is_unknown).sum(axis=-1, keepdims=True) > 0
    return summarised(np.where(reaches_unknown, np.nan, shares), prob)


def held_note(model: FittedModel) -> str:
    """A warning of the terms after the start that lattraj cannot carry from one visit to the next."""
    held = [term for term in model.held if term.part != "start"]
    if not held:
        return ""
    return (
        f"The model's own terms ({listing(term.name for term in held)}) keep their fitted values at every visit. If "
        "they read earlier states, those are the observed ones and not the simulated ones. "
        f"As for {held[0].name!r}, {held[0].obstacle or model.ask_for_model}"
    )


def _at_visits(model: FittedModel, consecutive: bool, expected: bool, seed: int) -> Iterator[_Pairs]:
    """From each visit to the next, or from the first to the last, for the sites that were observed at both."""
    targets = model.at_visits(ends=not consecutive)
    assert targets.cells is not None
    seen = model.study.cell_state[targets.cells] >= 0
    years = targets.years[:, targets.plot]
    is_observed = observable(model, targets)
    is_end = is_observed if consecutive else is_observed & is_last_survey(targets)

    # With memory, a pair starts from the observed state.
    given = np.where(is_observed, DRAWN, UNSEEN)
    if model.has_memory or any(term.part in ("visit", "eta") for term in model.held):
        starts = slice(None) if consecutive else slice(1)
        given[starts] = np.where(is_observed[starts], targets.cells[starts], UNSEEN)

    start: Array = np.zeros(0)
    for survey in draw_paths(model, targets, np.arange(model.n_draws), np.random.default_rng(seed), given=given):
        before = survey.time - 1 if consecutive else 0
        if survey.time and (counted := is_end[survey.time] & seen[before]).any():
            end = replace(survey, known=np.array([-1], np.int8)).shares(expected)
            yield _Pairs(survey.paths, start, end, (years[survey.time] - years[before]) * counted)
        if consecutive or survey.time == 0:
            start = survey.shares(expected)


def _true_pairs(model: FittedModel, consecutive: bool) -> Iterator[_Pairs]:
    index = model.study.index
    codes = np.arange(len(model.study.states))[:, None]
    for paths in np.array_split(np.arange(model.n_draws), min(model.n_draws, 1 + len(index.site_plot) // 1000)):
        for cells in pairwise(index.rank_cell if consecutive else index.rank_cell[[0, -1]]):
            start, end = ((model.states_at(paths, each)[:, None] == codes).astype(np.float32) for each in cells)
            yield _Pairs(paths, start, end, index.cell_year[cells[1]] - index.cell_year[cells[0]])


def _in_years(projection: Projection, years: Ints, expected: bool) -> Iterator[_Pairs]:
    """Between consecutive ``years`` (time, plot), for the plots that had been visited by the first of the two."""
    index = projection.model.study.index
    codes = np.arange(len(projection.model.study.states), dtype=np.int8)[:, None]
    lengths = (np.diff(years, axis=0) * (first_years(index) <= years[:-1]))[:, index.site_plot]
    for paths, states, chances in projection.chances_in(years, expected=expected):
        shares = ((states[:, [time]] == codes).astype(np.float32) for time in range(len(years)))
        for period, (start, end) in enumerate(pairwise(shares)):
            if chances is not None:
                end = np.where(np.isnan(chances[:, period + 1]), end, chances[:, period + 1])
            yield _Pairs(paths, start, end, lengths[period], period)


def _summed(pairs: Iterator[_Pairs], groups: Groups, n_paths: int, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """(path, group, period, from, to): the sums of the sites, and of their years."""
    flows, timed = (groups.zeros(n_paths, *shape) for _ in range(2))
    for pair in pairs:
        flows[pair.paths, :, pair.period] += groups.sums(pair.start, pair.end * (pair.years > 0), pair.paths)
        end_times_years = pair.end * pair.years.astype(np.float32)
        timed[pair.paths, :, pair.period] += groups.sums(pair.start, end_times_years, pair.paths)
    return flows, timed


def yearly_rates(flows: Array, timed: Array) -> dict[str, Array]:
    """From the sums (..., from, to) of the sites, and of their years."""
    unit = np.eye(flows.shape[-1])
    moved = flows * (1 - unit)
    with np.errstate(invalid="ignore"):
        rates = moved / timed.sum(axis=-1, keepdims=True)
        gain = moved.sum(axis=-2) / timed.sum(axis=-2)
    loss = rates.sum(axis=-1)
    return {"per_year": rates + unit * (1 - loss[..., None]), "loss": loss, "gain": gain}
