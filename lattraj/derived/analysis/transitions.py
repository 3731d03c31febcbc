"""The transitions of a period, and the yearly rates that go with them."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from lattraj.derived.analysis.differences import between_groups, unknown_differences, with_weights
from lattraj.derived.analysis.past.counted import counted_transitions, is_forecast, with_true_weights
from lattraj.derived.analysis.past.fitted import MATRIX, PATHS, fitted_transitions, long_run_cover
from lattraj.derived.analysis.past.of_maps import map_transitions, with_sampled_groups
from lattraj.derived.analysis.past.periods import Periods
from lattraj.derived.engine.groups import Groups, named_groups, of_groups
from lattraj.derived.engine.map_groups import on_maps
from lattraj.derived.engine.summaries import SUMMARIES, row_shares
from lattraj.derived.inputs.yearly_tables import Source
from lattraj.errors import InputError, warn_of
from lattraj.fitting.draws import fit_digest
from lattraj.fitting.result import Fit, require_eta
from lattraj.fitting.unseen import FEWEST_SEEN, seldom_seen
from lattraj.study.land.state_values import read_values
from lattraj.study.limits import check_mass


def transitions(
    fit: Fit,
    *,
    between: tuple[int, int] | None = None,
    consecutive: bool = False,
    periods: str | Iterable[int] | None = None,
    by: str | None = None,
    area: str | None = None,
    strata: str | None = None,
    values: Source | None = None,
    expected: bool = False,
    prob: float = 0.95,
    seed: int = 0,
) -> xr.Dataset:
    """The transitions of the land, or without an area the fitted transition matrix, beside the observed one.

    With an area, each observed state counts for its site's hectares, whatever the model. States that were not observed
    are imputed from those that were, and the intervals allow for that and for the sampling of plots within strata.

    A cut's transitions are counted on its whole maps, and have no sampling error.

    Without an area, a first state y0 and a last state y1 are drawn for every site from each latent draw, and

        M[a, b] = #{y0 = a and y1 = b} / #{y0 = a}.

    Where the model has memory, y0 is the observed state, and each visit remembers the states drawn at those before.
    By default, fitted and observed values count the sites seen at both the first and the last visit of their plot.

    With the model hidden, both ways count the true states given all the labels.

    Parameters
    ----------
    fit
        Any fit with latent draws.
    between
        Two calendar years. A change between two visits falls in any of their years with equal chance, and past the
        study events go on as usual. The observed values count the sites that were seen in both years. The fitted matrix
        leaves out plots that had not been visited by the first.
    consecutive
        Pool the pairs of consecutive visits. ``hectares`` are then those of a plot's average interval.
    periods
        Rising calendar years, or "all" for the survey years. Each consecutive pair is a period as for ``between``.
    by, area, strata, values
        As for `project`.
    expected
        In the fitted matrix, let probabilities stand in for the drawn states: M[a, b] = sum(p0[a] p1[b]) / sum(p0[a]).
        The model hidden refuses it, and with an area there is no fitted matrix.
    prob, seed
        The mass of the equal-tailed intervals, and the seed of the states.

    Returns
    -------
    xarray.Dataset
        ``mean``, ``lower``, ``upper``, ``observed`` and ``count``, all (from, to), and ``draws`` (sample, from,
        to). A state in which no such site starts has a row of NaN, and the attribute ``note`` names it. The attribute
        ``estimate`` is "counted" or "fitted". ``seldom_seen`` (from, to) marks fitted figures that owe much to the
        prior.
        The rest have a first dimension ``summary``. ``per_year`` (from, to) is the share of a state that goes to
        another in an average year, and ``loss`` and ``gain`` (state) are the shares of its start and its end that a
        state loses and gains in one: the intensities of Aldwaik and Pontius (2012). For a chain, ``long_run`` (state)
        is where cover would settle at the expected rates of all consecutive visits, whatever the period.
        With an area there are ``hectares`` and ``hectares_per_year`` (from, to), and ``changed``, the hectares that end
        in another state; ``hectares_se`` and ``changed_se`` are standard errors. With values there are ``value`` (from,
        to), and ``stock`` and ``stock_change`` (year). With ``periods`` there are no draws, and a dimension ``period``
        has a ``start`` and an ``end``. With ``by`` there are ``group_mean`` and so on.

    Examples
    --------
    >>> lt.transitions(fit)["mean"].dims
    ('from', 'to')
    >>> lt.transitions(fit, consecutive=True)["per_year"].dims
    ('summary', 'from', 'to')
    """
    check_mass(prob)
    require_eta(fit, "Transitions")
    study = fit.study
    states = list(fit.study.states)
    asked = Periods.of(study, between, consecutive, periods)
    groups = Groups.of(study, by, area, strata, seed=seed, paths=max(PATHS, fit.latent.sizes["sample"]))
    groups = replace(groups, resampled=groups.resampled or fit.has_errors)
    state_values = None if values is None else read_values(values, study, groups.area)
    is_counted = bool(groups.area and len(study.index.interval_plot))
    if expected and fit.has_errors and not is_counted:
        raise InputError("With wrong labels, a fit holds draws of the true states alone. Leave out expected=True.")

    notes: list[str] = []
    digest = fit_digest(fit)
    if is_counted:
        fit = with_true_weights(fit, groups, notes)
    maps = on_maps(fit, groups)
    groups = maps or groups
    rests_on_fit = not maps and (not is_counted or fit.has_errors or is_forecast(fit, asked))
    if rests_on_fit:
        ahead = is_forecast(fit, asked)
        notes += unknown_differences(fit, groups, forecast=ahead, events=ahead)
    notes.append(asked.short_note(study))
    tally, seen = asked.observed(study, groups)
    if maps:
        arrays = map_transitions(asked, maps, state_values, prob=prob, notes=notes)
        if maps.are_counted:
            seen = np.where(is_forecast(fit, asked), np.nan, arrays["hectares"][1][0])
        else:
            sampled = counted_transitions(fit, asked, groups, state_values, prob=prob, notes=notes)
            arrays = with_sampled_groups(arrays, sampled)
    elif is_counted:
        arrays = counted_transitions(fit, asked, groups, state_values, prob=prob, notes=notes)
    else:
        arrays = fitted_transitions(fit, asked, groups, tally, expected=expected, prob=prob, notes=notes)
    warn_of(filter(None, notes))
    is_unused = np.isnan(arrays["mean"][1][0]).all(axis=(0, 2))
    notes.append(_unused_note(np.array(states)[is_unused].tolist(), len(states), asked))

    arrays |= {"observed": (MATRIX, row_shares(seen)), "count": (MATRIX, tally.astype(np.int64))}
    if not study.is_of_cells and (long_run := long_run_cover(fit, groups, prob)) is not None:
        if not rests_on_fit:
            notes.append(_leave_out_doubtful(long_run, fit, groups))
        arrays["long_run"] = ("summary", "group", "state"), long_run
    if not is_counted:
        arrays["seldom_seen"] = ("from", "to"), seldom_seen(fit) & (tally[0].sum(axis=0) < FEWEST_SEEN)
    coords = {"from": states, "to": states, "state": states, "summary": SUMMARIES}
    attrs = {"kind": "transitions", "fit": digest, "period": str(asked), "prob": prob}
    attrs |= {"estimate": "counted" if is_counted else "fitted", "expected": int(expected and not is_counted)}
    if maps:
        attrs["of_maps"] = 1
    result = xr.Dataset(arrays, coords, attrs | {"true": int(fit.has_errors), "consecutive": int(consecutive)})
    if asked.listed:
        ends = {"start": ("period", list(asked.years[:-1])), "end": ("period", list(asked.years[1:]))}
        result = result.drop_vars("draws", errors="ignore").assign_coords(ends)
    else:
        result = result.isel(period=0)
    if not asked.years and not is_counted:
        result = result.assign_coords(fit.latent["sample"].coords)
    return groups.result(result).assign_attrs(note=" ".join(filter(None, notes)))


def usual_transitions(fit: Fit) -> xr.Dataset:
    """Those that both `lattraj fit` and its report show, made once."""
    if "transitions" not in fit.cache:
        fit.cache["transitions"] = transitions(fit)
    return fit.cache["transitions"]


def transition_table(result: xr.Dataset) -> pd.DataFrame:
    """A row for each pair of states, in each group and period."""
    result = of_groups(result)
    columns = result[[*SUMMARIES, "observed"]]
    for name in "per_year", "hectares", "hectares_se", "hectares_per_year", "value", "seldom_seen":
        if name in result and "summary" in result[name].dims:
            ends = zip(SUMMARIES, ("", "_lower", "_upper"), strict=True)
            columns = columns.assign({name + end: result[name].sel(summary=which, drop=True) for which, end in ends})
        elif name in result:
            columns[name] = result[name]
    table = columns.to_dataframe(result["mean"].dims).reset_index()
    if "period" in table:
        position = table.columns.get_loc("period")
        for name in "end", "start":
            table.insert(position, name, table.pop(name))
    return named_groups(table.drop(columns="period", errors="ignore"), result)


def _leave_out_doubtful(long_run: np.ndarray, fit: Fit, groups: Groups) -> str:
    """Among counted figures this one is fitted. Blank it (summary, group, state) where the fit is off, and say so."""
    if with_weights(fit, groups):
        long_run[:] = np.nan
        return "The long-run cover is left out, since it comes from the fit, which does not weigh the plots."
    if between_groups(fit, groups, forecast=True):
        long_run[:, 1:] = np.nan
        return "The groups' long-run cover is left out, since it comes from the fit, which cannot tell them apart."
    return ""


def _unused_note(unused: list[str], n_states: int, asked: Periods) -> str:
    if len(unused) == n_states:
        return "No site was seen at both ends of the period, so there are no transitions."
    if not unused:
        return ""
    rows = "its row is" if len(unused) == 1 else "their rows are"
    note = f"No revisited site starts in {' or '.join(unused)}, so {rows} undefined (NaN)."
    if not asked.years and not asked.consecutive:
        note += " `lattraj transitions --consecutive` also counts the later visits."
    return note
