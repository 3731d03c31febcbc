"""The simulated states of single sites, and how long they last."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from lattraj.derived.analysis.differences import unknown_differences
from lattraj.derived.engine.fitted_model import FittedModel
from lattraj.derived.engine.groups import Groups, named_groups, of_groups, tidy
from lattraj.derived.engine.paths import checked_step
from lattraj.derived.engine.summaries import SUMMARIES, monte_carlo_note, summarised
from lattraj.derived.inputs.projection import Projection, Span
from lattraj.derived.inputs.yearly_tables import Source
from lattraj.derived.products.forecast_cautions import cautions, years_past
from lattraj.errors import InputError, warn_of
from lattraj.fitting import Fit
from lattraj.fitting.draws import fit_digest
from lattraj.fitting.memory_limits import memory_limit
from lattraj.fitting.unseen import never_followed
from lattraj.model.normal import Array
from lattraj.study import Study, limits
from lattraj.study.limits import check_mass, whole_number
from lattraj.study.messages import count, listing
from lattraj.study.timeline import usual_gap

_SURVEYS = 30
_LONGEST = 100
_FEWEST_STEPS = 2
_UNENDING = 0.5
"""A state of whose spells the horizon cuts off more than this share gets a note."""


def paths(
    fit: Fit,
    *,
    years: int | None = None,
    to: int | None = None,
    change: Mapping[str, float] | None = None,
    climate: Source | Sequence[Source] | None = None,
    events: Source | None = None,
    event_rate: Mapping[str, float] | None = None,
    start: Literal["first", "last"] | None = None,
    draws: int = 200,
    every: int = 1,
    step: int | None = None,
    seed: int = 0,
) -> xr.DataArray:
    """Simulate the state of each site in each year, for sums of your own.

    These are the paths that `project` sums. A change between two simulated surveys falls in any of their years with
    equal chance. A size that memory cannot hold is refused.

    Parameters
    ----------
    fit, years, to, change, climate, events, event_rate, start, draws, every, step, seed
        As for `project`.

    Returns
    -------
    xarray.DataArray
        (path, year, site): positions in the attribute ``states``. The sites are the rows of ``fit.study.sites``.

    Examples
    --------
    >>> states = lt.paths(fit, years=5, start="last", draws=20)
    >>> (states == study.states.index("Forest")).mean("site").dims
    ('path', 'year')
    """
    model = FittedModel(fit)
    study = fit.study
    sites = fit.study.sites
    span = Span.of(study, years, to, start)
    step = checked_step(model, step)
    times, calendar = span.axis(whole_number("every", every, 1, limits.YEAR_SPAN))
    shape = whole_number("draws", draws, 1, 100_000), len(times), len(sites)
    if 2 * (size := np.prod(shape, dtype=float)) > memory_limit():
        raise InputError(
            f"{shape[0]:,} paths of {shape[1]:,} years and {shape[2]:,} sites take {size / 1e9:,.1f} GB, over half of "
            "the memory. Ask for fewer draws, or for every so many years (every=). lt.project sums them as it goes."
        )
    forcing: dict[str, Any] = {"change": change, "climate": climate, "events": events, "event_rate": event_rate}
    projection = Projection(model, span, step, calendar, draws=draws, seed=seed, **forcing)
    warn_of(unknown_differences(fit, Groups.of(study), forecast=True))
    warn_of(projection.notes + cautions(fit, years_past(fit, span.ends)))
    states = np.empty(shape, np.int8)
    for some, values in projection.states_in(calendar):
        states[some] = values
    coords = {name: ("site", sites[name].to_numpy(str)) for name in ("plot", "subplot") if name in sites}
    attrs = {"states": list(study.states), "description": projection.description}
    return xr.DataArray(states, {"year": times, **coords}, ("path", "year", "site"), "state", attrs)


def durations(
    fit: Fit,
    *,
    years: int | None = None,
    event_rate: Mapping[str, float] | None = None,
    by: str | None = None,
    area: str | None = None,
    strata: str | None = None,
    draws: int = 200,
    step: int | None = None,
    prob: float = 0.95,
    seed: int = 0,
) -> xr.Dataset:
    """Say how long each state lasts, and how soon a site first reaches it.

    The sites go on from their last visit, in its climate and with the usual events. A state's duration is the years
    that sites spend in it, over the number of times that they leave it. That allows for the spells that the horizon
    cuts off, taking them to end at the rate of the others. A spell that falls between two surveys is not seen, so a
    duration belongs to its ``step``: more frequent surveys would find shorter ones. A state that was never seen to stay
    or to leave has none (NaN).

    Parameters
    ----------
    fit
        Any fit that can be projected.
    years
        The horizon. By default 30 surveys, or as many as fit into 100 years.
    step
        The years between simulated surveys. By default, the median gap between the visits.
    event_rate, by, area, strata, draws, prob, seed
        As for `project`.

    Returns
    -------
    xarray.Dataset
        ``median`` (state) is the posterior median in years, and ``duration`` (summary, state) has the interval and the
        mean, which pools the spells of all paths. ``cut_off`` (summary, state) is the share of the spells that still go
        on at the horizon, and ``counted`` (state) is the duration in the observations. ``is_short`` (state) marks one
        of under two steps. ``reached`` (summary, year, from, to) is the chance that a site which starts in one state
        has been in another within so many years. With ``by``, ``group_duration`` and so on have a dimension ``group``.

    Examples
    --------
    >>> lt.durations(fit, draws=20)["duration"].dims
    ('summary', 'state')
    """
    check_mass(prob)
    model = FittedModel(fit)
    study = fit.study
    states = list(fit.study.states)
    step = usual_gap(study.index) if step is None else whole_number("step", step, 1, limits.YEAR_SPAN)
    if years is None:
        years = step * min(_SURVEYS, max(_LONGEST // step, 1))
    span = Span.of(study, years, None, "last")
    groups = Groups.of(study, by, area, strata, seed=seed, paths=draws)
    rates = event_rate or {}
    projection = Projection(model, span, step, event_rate=rates, draws=draws, seed=seed, sampling=groups.sampling)
    times = projection.targets.years[:, 0] - span.begins[0]
    spells = _spells(projection, groups, times)
    horizon = int(times[-1])

    with np.errstate(invalid="ignore", divide="ignore"):
        lasting = spells.spent / spells.left
        pooled = spells.spent.sum(axis=0) / spells.left.sum(axis=0)
        cut_off = summarised(spells.going / (spells.going + spells.left), prob)
        reached = np.where(np.eye(len(states)), np.nan, spells.reached / spells.started[:, :, None, :, None])
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        quantiles = [0.5, (1 - prob) / 2, (1 + prob) / 2]
        median, lower, upper = np.nanquantile(lasting, quantiles, axis=0, method="inverted_cdf")
    duration = np.array([pooled, lower, upper])
    is_unknown = never_followed(study)
    for values in median, duration, cut_off:
        values[..., is_unknown] = np.nan
    reached[..., is_unknown, :] = np.nan
    is_short = median < _FEWEST_STEPS * step

    notes = unknown_differences(fit, groups, forecast=True, events=projection.has_usual_events)
    notes += projection.notes + cautions(fit, horizon)
    if not model.has_memory:
        notes.append(
            "This model has no memory: it draws each survey's state afresh, so more frequent surveys (--step) find "
            "shorter spells. For durations, prefer a model with memory, such as chain."
        )
    notes += _duration_notes(np.array(states), median[0], cut_off[0, 0], step, horizon)
    with np.errstate(divide="ignore"):
        notes += monte_carlo_note(np.log(lasting[:, 0]), prob)
    warn_of(notes)

    to_years = np.array([np.interp(np.arange(horizon + 1), times, unit) for unit in np.eye(len(times))])
    reached_by_year = np.einsum("sgtab,ty->sgyab", summarised(reached, prob), to_years)
    arrays = {
        "median": (("group", "state"), median),
        "duration": (("summary", "group", "state"), duration),
        "is_short": (("group", "state"), is_short),
        "cut_off": (("summary", "group", "state"), cut_off),
        "counted": (("group", "state"), _counted(study, groups)),
        "reached": (("summary", "group", "year", "from", "to"), reached_by_year),
    }
    coords = {"summary": SUMMARIES, "year": np.arange(horizon + 1), "state": states, "from": states, "to": states}
    attrs = {"kind": "durations", "fit": fit_digest(fit), "years": horizon, "step": step, "prob": prob}
    attrs |= {"description": projection.description, "notes": "\n".join(notes)}
    return groups.result(xr.Dataset(arrays, coords, attrs))


class _Spells(NamedTuple):
    """Sums of sites (path, group, state), with the whole first."""

    spent: Array
    """Years."""
    left: Array
    going: Array
    """At the horizon."""
    started: Array
    reached: Array
    """(path, group, time, from, to)"""


def _spells(projection: Projection, groups: Groups, times: Array) -> _Spells:
    size = len(projection.model.study.states)
    spent, left, going, started = (groups.zeros(projection.draws, size) for _ in range(4))
    reached = groups.zeros(projection.draws, len(times), size, size)
    first = seen = before = np.zeros(0, np.float32)
    for survey in projection.surveys():
        now = survey.shares()
        some = survey.paths
        if survey.time == 0:
            first = now
            seen = now.copy()
            started[some] = groups.sums(first, None, some)[..., 0]
        else:
            spent[some] += groups.sums(before, None, some)[..., 0] * (times[survey.time] - times[survey.time - 1])
            left[some] += groups.sums(before * (1 - survey.probability), None, some)[..., 0]
            reached[some, :, survey.time] = groups.sums(first, np.maximum(seen, survey.probability), some)
            np.maximum(seen, now, out=seen)
        if survey.time + 1 == len(times):
            going[some] = groups.sums(now, None, some)[..., 0]
        before = now
    return _Spells(*map(groups.with_whole, (spent, left, going, started, reached)))


def _duration_notes(states: Array, median: Array, cut_off: Array, step: int, horizon: int) -> Iterator[str]:
    never = np.isposinf(median)
    if never.any():
        yield f"No site ever leaves {listing(states[never])}."
    if (is_short := median < _FEWEST_STEPS * step).any():
        yield (
            f"The duration of {listing(states[is_short])} is under two survey intervals of {count(step, 'year')}. "
            "Such surveys miss many of its spells, so it may be far too long."
        )
    if (is_long := (cut_off > _UNENDING) & ~never).any():
        yield (
            f"Most spells of {listing(states[is_long])} still go on after {count(horizon, 'year')}, so their durations "
            "rest on the rate at which the others ended."
        )


def _counted(study: Study, groups: Groups) -> np.ndarray:
    """(group, state): the years from an observation of the state to the next, over the times that the next differs."""
    cells = np.flatnonzero((study.cell_state >= 0) & (study.cell_previous >= 0))
    site = study.index.cell_site[cells]
    before = study.cell_previous[cells]
    sums = groups.zeros(2, len(study.states))
    years = study.index.cell_year[cells] - study.past.cell_since[cells]
    for total, values in zip(sums, (years, study.cell_state[cells] != before), strict=True):
        np.add.at(total, (groups.site_group[site], before), values * groups.sampling.site_weight[site])
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.divide(*groups.with_whole(sums))


def duration_tables(result: xr.Dataset) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The durations with what was simulated, and the chances of having reached each state."""
    result = of_groups(result)
    lasting = tidy(result["duration"])
    reached = tidy(result["reached"]).dropna(subset="mean")
    simulated = {"horizon": result.attrs["years"], "step": result.attrs["step"]}
    lasting = lasting.assign(
        cut_off=tidy(result["cut_off"])["mean"], counted=result["counted"].to_numpy().ravel(), **simulated
    )
    for name in "median", "is_short":
        lasting[name] = result[name].to_numpy().ravel()
    return named_groups(lasting, result), named_groups(reached, result)


def central_durations(result: xr.Dataset) -> xr.DataArray:
    """(summary, ...), with the median in the mean's place. Release 0.3.0 saved no median."""
    duration = result["duration"]
    return duration.where(duration["summary"] != "mean", result["median"]) if "median" in result else duration
