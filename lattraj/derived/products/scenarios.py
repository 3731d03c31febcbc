"""Cover and transitions in the years after a visit, under a chosen climate."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from lattraj.derived.analysis.differences import unknown_differences
from lattraj.derived.analysis.validation.backtest import backtest_of
from lattraj.derived.engine.fitted_model import FittedModel
from lattraj.derived.engine.groups import Groups
from lattraj.derived.engine.map_groups import MapGroups, on_maps
from lattraj.derived.engine.paths import checked_step
from lattraj.derived.engine.summaries import SUMMARIES, monte_carlo_note, row_shares, summarised, summarised_shares
from lattraj.derived.inputs.projection import Projection, Span
from lattraj.derived.inputs.yearly_tables import Source
from lattraj.derived.products.forecast_cautions import cautions, years_past
from lattraj.derived.products.map_scenarios import counted_reference, map_sums
from lattraj.derived.products.reference_cover import reference_cover
from lattraj.derived.products.scenario_sums import Sums, scenario_sums
from lattraj.errors import InputError, warn_of
from lattraj.fitting import Fit
from lattraj.fitting.draws import fit_digest
from lattraj.fitting.memory_limits import check_result
from lattraj.fitting.unseen import seldom_seen, unknown_exits
from lattraj.study import limits
from lattraj.study.index import Ints
from lattraj.study.land.state_values import StateValues, read_values
from lattraj.study.limits import check_mass, whole_number
from lattraj.study.messages import listing
from lattraj.study.timeline import cell_of, visit_before

_SHARED = ("fit", "to", "start", "years", "every", "draws", "seed", "expected", "step", "by", "area", "strata")
"""Two scenarios can be compared path by path if these agree."""
_DRAWS = ("cover_draws", "flow_draws", "transition_draws", "stock_draws")


def project(
    fit: Fit,
    *,
    years: int | None = None,
    to: int | None = None,
    change: Mapping[str, float] | None = None,
    climate: Source | Sequence[Source] | None = None,
    events: Source | None = None,
    event_rate: Mapping[str, float] | None = None,
    from_year: int | None = None,
    start: Literal["first", "last"] | None = None,
    by: str | None = None,
    area: str | None = None,
    strata: str | None = None,
    values: Source | None = None,
    expected: bool = False,
    draws: int = 200,
    every: int = 1,
    step: int | None = None,
    prob: float = 0.95,
    seed: int = 0,
) -> xr.Dataset:
    """Carry every subplot from its plot's last visit ``to`` a calendar year, or ``years`` on from a visit.

    A chain, and any other model with memory, simulates a survey every `step` years, each from the states of the one
    before. The paper's model goes straight to each year:

        eta[t] = eta[start] + X[start+1..t] beta + noise[start+1..t]

    Up to a plot's last visit the climate and events are the observed ones, and the noise is tied to its fitted sums.

    Parameters
    ----------
    fit
        The fitted model.
    years, to
        One of them: how far to go from each plot's starting visit, or the calendar year in which all plots end.
    change
        For climate variables, the total change from the starting visit to the end. Others stay as at the last visit.
    climate
        A table or file with ``year``, ``plot`` and climate variables for the years after the last visit. Several of
        them, or one with a ``member`` column, form an ensemble whose members get equal shares of the paths.
    events
        A table or file of events after the last visit. It stands in for the usual events of the kinds that it holds.
    event_rate
        Factors on the study's own rates of some kinds of event; the others go on as usual. With ``to``, all go on by
        default. With ``years``, there are no events unless this or ``events`` is given.
    from_year
        The first calendar year in which the climate and the events differ from the usual ones. By default, the year
        after each plot's last visit.
    start
        The starting visit for ``years``. By default, the first.
    by
        A column of the plots or subplots, for each of whose values the results are also given.
    area, strata
        Columns of the plots: the hectares that each stands for, and the strata within which they were drawn. The
        results are then about that land, with the error of sampling the plots. By default, the study's own. An
        empty area lets every site count alike.
    values
        With an area: a table or file of each ``state``'s ``value`` a hectare, with any ``sd`` of that value, and any
        one column of the plots by which they differ.
    expected
        Use the state probabilities in place of drawn states, which leaves out the sampling noise.
    draws, every
        The number of paths, and the years between the points at which cover is given.
    step
        With memory, the years between simulated surveys: by default, the median gap between the visits.
    prob, seed
        The mass of the intervals, and the seed of the paths.

    Returns
    -------
    xarray.Dataset
        ``cover`` (year, state), ``transitions`` (from, to), and ``gain``, ``loss`` and ``net`` (state) as shares of
        the ``total`` of subplots or hectares, each with a first dimension ``summary``: the mean, and the interval from
        lower to upper. With an area, ``hectares``, ``transition_hectares``, ``gain_hectares`` and so on are the same in
        hectares. With values, ``stock`` (year) is the land's value, and ``stock_change`` its change since the first
        year. ``year`` is the calendar year with ``to``, and otherwise counts from the starting visit.
        ``cover_draws`` and ``flow_draws`` hold each path's shares, and
        ``observed_cover`` and ``markov_cover`` what to set the cover against. With ``by``, ``group_cover`` and so on
        have a dimension ``group``.

    Examples
    --------
    >>> warmer = lt.project(fit, years=10, start="last", change={"temp": 0.5}, draws=20)
    >>> warmer["cover"].sel(summary="mean", year=10).dims
    ('state',)
    """
    check_mass(prob)
    model = FittedModel(fit)
    study = fit.study
    every = whole_number("every", every, 1, limits.YEAR_SPAN)
    span = Span.of(study, years, to, start)
    step = checked_step(model, step)
    draws = whole_number("draws", draws, 1, 100_000)
    seed = whole_number("seed", seed, 0, 2**63 - 1)
    groups = Groups.of(study, by, area, strata, seed=seed, paths=draws)
    state_values = None if values is None else read_values(values, study, groups.area)
    times, calendar = span.axis(every)
    check_result(draws * (1 + len(groups.names)) * len(times) * (len(study.states) + 1))

    # The scenario's paths. If its changes start in a given year, `usual` has the same paths without them.
    paths_with = partial(Projection, model, span, step, calendar, draws=draws, seed=seed, sampling=groups.sampling)
    forcing: dict[str, Any] = {"change": change, "climate": climate, "events": events, "event_rate": event_rate}
    usual = None
    if from_year is not None:
        forcing["from_year"] = whole_number("--from-year", from_year, int(span.begins.min()), int(span.ends.min()))
        usual = paths_with(event_rate=None if event_rate is None else {})
    projection = paths_with(**forcing)

    # Their sums: over the sites, or for a cut over its whole maps.
    maps = on_maps(fit, groups) if model.has_memory else None
    if maps:
        groups = maps
        is_forced = any(value is not None and np.size(value) for value in forcing.values())
        unforced = paths_with(event_rate={}) if is_forced or not maps.are_counted else None
        found = _of_maps(projection, usual, unforced, maps, every, state_values, is_forced=is_forced)
    else:
        found = _of_sites(fit, projection, usual, groups, every, state_values, expected=expected)
    notes = found.notes + monte_carlo_note(found.sums.cover[:, 0, -1], prob)
    warn_of(notes)
    if found.is_unused.any():
        unused = listing(np.array(study.states)[found.is_unused])
        notes.append(f"No site starts in {unused}: such a row of transitions is NaN.")

    paths = _draws(found, times, study.states).assign_coords(member=("path", projection.member))
    paths.attrs = {
        "fit": fit_digest(fit),
        "to": span.to,
        "start": span.start,
        "years": years or 0,
        "every": every,
        "draws": draws,
        "seed": seed,
        "expected": int(expected),
        "step": step,
        "description": found.description,
        "prob": prob,
        "notes": "\n".join(notes),
    }
    if not maps:
        paths["seldom_seen"] = ("from", "to"), seldom_seen(fit)
    if not maps and (backtest := backtest_of(fit)):
        reach = times[0] + backtest.horizon - years_past(fit, calendar[0])
        paths.attrs |= {"backtest": backtest.summary, "tested_until": reach}
        paths.coords["tested"] = "year", times <= reach
    if groups.area:
        paths["total_draws"] = ("path", "group"), found.sums.totals
    if state_values:
        paths["stock_draws"] = ("path", "group", "year"), found.sums.stock
        paths.attrs["values"] = state_values.digest
    return with_summaries(groups.result(paths)).assign(found.reference)


class _Projected(NamedTuple):
    sums: Sums
    calendar: Ints
    """(year, plot or 1): the calendar years of the sums."""
    is_unused: NDArray[np.bool_]
    """(state): whether nothing starts in it."""
    reference: xr.Dataset
    """The observed cover, and that of a Markov chain."""
    description: str
    notes: list[str]


def _of_sites(
    fit: Fit,
    projection: Projection,
    usual: Projection | None,
    groups: Groups,
    every: int,
    values: StateValues | None,
    *,
    expected: bool,
) -> _Projected:
    study = fit.study
    span = projection.span
    times, calendar = span.axis(every)
    notes = unknown_differences(fit, groups, forecast=True, events=projection.has_usual_events)
    notes += projection.notes + cautions(fit, years_past(fit, span.ends))

    # With an area the figures are of the land, where the chance of the sampled sites' own states averages out.
    sums = scenario_sums(projection, usual, groups, calendar, values, expected=expected or bool(groups.area))

    visit = visit_before(study.index, span.begins)[study.index.site_plot]
    starting_states = study.cell_state[cell_of(study.index, visit, np.arange(len(visit)))]
    is_unused = ~np.isin(np.arange(len(study.states)), starting_states)
    reference = reference_cover(study, calendar[0] - times[0], times, groups.sampling)
    return _Projected(sums, calendar, is_unused, reference, projection.description, notes)


def _of_maps(
    projection: Projection,
    usual: Projection | None,
    unforced: Projection | None,
    maps: MapGroups,
    every: int,
    values: StateValues | None,
    *,
    is_forced: bool,
) -> _Projected:
    """The amounts come from the maps' counts. Any ``unforced`` paths show how far the sites' forcing moves them."""
    span = projection.span
    times, plot_calendar = span.axis(every)
    with_forcing = without_forcing = None
    if unforced is not None:
        with_forcing = scenario_sums(projection, usual, maps, plot_calendar, values, expected=True)
        without_forcing = scenario_sums(unforced, None, maps, plot_calendar, values, expected=True)

    origin = 0 if span.to else maps.counts.years[0 if span.start == "first" else -1]
    years = origin + times
    sums = map_sums(maps, years, projection.draws, projection.step, values, with_forcing, without_forcing)

    notes = list(map(str, unknown_exits(projection.model.study)))
    description = f"From the map of {years[0]} to {years[-1]}, at the rates of the whole maps."
    if is_forced:
        notes = projection.notes + notes
        description = projection.description
    is_unused = ~sums.flows[0, 0].any(axis=1)
    return _Projected(sums, years[:, None], is_unused, counted_reference(maps, years, times), description, notes)


def _draws(found: _Projected, times: Ints, states: Sequence[str]) -> xr.Dataset:
    matrix = "path", "group", "from", "to"
    arrays = {
        "cover_draws": (("path", "group", "year", "state"), found.sums.cover),
        "flow_draws": (matrix, found.sums.flows),
        "transition_draws": (matrix, np.where(found.is_unused[:, None], np.nan, row_shares(found.sums.flows))),
    }
    coords: dict[str, Any] = {"year": times, "state": list(states), "from": list(states), "to": list(states)}
    coords["calendar_year"] = "year", np.median(found.calendar, axis=1).astype(np.int64)
    return xr.Dataset(arrays, coords)


def compare_scenarios(scenario: xr.Dataset, baseline: xr.Dataset) -> xr.Dataset:
    """``scenario`` minus ``baseline``, path by path, in the layout of `project`.

    Both have the same posterior draws and noise, so the interval is that of the difference which their forcing makes.

    Parameters
    ----------
    scenario, baseline
        From `project`, with the same fit, years, groups, values, draws and seed.

    Returns
    -------
    xarray.Dataset

    Examples
    --------
    >>> warmer = lt.project(fit, years=10, change={"temp": 0.5}, draws=20)
    >>> lt.compare_scenarios(warmer, scenario)["net"].dims
    ('summary', 'state')
    """
    for name in _SHARED:
        # Scenarios of earlier releases lack the settings that they could not have.
        if (ours := scenario.attrs.get(name) or None) != (theirs := baseline.attrs.get(name) or None):
            raise InputError(
                f"Scenarios share their random numbers only if they agree in {', '.join(_SHARED)}. These differ in "
                f"{name}: {ours or 0} and {theirs or 0}. Project one of them again."
            )
    if scenario.attrs.get("values") != baseline.attrs.get("values"):
        raise InputError("The two scenarios were not given the same --values. Project both with one table, or none.")
    if ("total_draws" in scenario) != ("total_draws" in baseline):
        raise InputError(
            "One scenario's hectares are of lattraj 0.3.0, which sampled plots otherwise. Project it again."
        )
    names = [prefix + name for name in _DRAWS for prefix in ("", "group_") if prefix + name in scenario]
    paths = scenario[[name for name in scenario if str(name).endswith(("total", "total_draws"))]].assign(
        {name: scenario[name].copy(data=scenario[name].to_numpy() - baseline[name].to_numpy()) for name in names}
    )
    notes = dict.fromkeys(f"{scenario.attrs['notes']}\n{baseline.attrs['notes']}".splitlines())
    return with_summaries(paths.drop_vars("member", errors="ignore")).assign_attrs(
        description=f"The difference between two scenarios. {scenario.description} Minus: {baseline.description}",
        notes="\n".join(filter(None, notes)),
        difference=1,
    )


def with_summaries(paths: xr.Dataset) -> xr.Dataset:
    """The draws of the whole and of any groups, with their summaries."""
    arrays = {}
    prob = paths.attrs["prob"]
    for prefix in ("", "group_") if "group" in paths.dims else ("",):
        cover = paths[f"{prefix}cover_draws"]
        flow = paths[f"{prefix}flow_draws"]
        moved = flow.where(flow["from"] != flow["to"], 0)
        gain = moved.sum("from").rename(to="state")
        loss = moved.sum("to").rename({"from": "state"})
        shares = {"cover": cover, "gain": gain, "loss": loss, "net": gain - loss}
        draws = {"transitions": paths[f"{prefix}transition_draws"]}
        fixed_total = xr.ones_like(flow.sum(["from", "to"])) * paths.get(f"{prefix}total", 1)
        total = paths.get(f"{prefix}total_draws", fixed_total)
        if paths.attrs.get("area"):
            draws |= {"hectares": cover * total, "transition_hectares": flow * total}
            draws |= {f"{name}_hectares": shares[name] * total for name in ("gain", "loss", "net")}
        if (stock := paths.get(f"{prefix}stock_draws")) is not None:
            draws |= {"stock": stock, "stock_change": stock - stock.isel(year=0, drop=True)}
        for name, values in shares.items():
            summaries = summarised_shares(values.to_numpy(), total.to_numpy(), prob)
            arrays[prefix + name] = ("summary", *values.dims[1:]), summaries
        for name, values in draws.items():
            arrays[prefix + name] = ("summary", *values.dims[1:]), summarised(values.to_numpy(), prob)
    return paths.assign(arrays).assign_coords(summary=SUMMARIES)
