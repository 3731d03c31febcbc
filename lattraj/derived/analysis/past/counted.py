"""Transitions of the land, from the observed states. Only true states and years past the study come from the model."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from lattraj import fitting
from lattraj.derived.analysis.differences import imputed_across_groups, weighted_command, with_weights
from lattraj.derived.analysis.past.fitted import MATRIX, PATHS, VECTOR
from lattraj.derived.analysis.past.periods import Periods
from lattraj.derived.engine.fitted_model import FittedModel
from lattraj.derived.engine.groups import Groups
from lattraj.derived.engine.paths import spread_draws
from lattraj.derived.engine.summaries import SUMMARIES, row_shares
from lattraj.errors import LattrajWarning
from lattraj.fitting import Fit
from lattraj.model.normal import Array
from lattraj.study.index import Ints
from lattraj.study.land.flows import Flows, Land, visit_years
from lattraj.study.land.imputation import PATHS as IMPUTATIONS
from lattraj.study.land.state_values import StateValues
from lattraj.study.land.stocks import change_in_stock, stock, value_of_moves
from lattraj.study.messages import quoted
from lattraj.study.timeline import last_years

_DIMS: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(["hectares", "hectares_per_year", "per_year", "value"], ("summary", *MATRIX)),
    **dict.fromkeys(["loss", "gain"], ("summary", *VECTOR)),
    "hectares_se": MATRIX,
    "changed": ("summary", "group", "period"),
    "changed_se": ("group", "period"),
}
_NOTED = 0.01
"""The share of the land from which on its imputed states are spoken of."""


def land_in(fit: Fit, groups: Groups, years: Ints) -> Land:
    """The labels, or else the true states, in ``years`` (time, plot) within the study's."""
    true = None
    if fit.has_errors:
        model = FittedModel(fit, visits=True)
        assert model.true is not None
        true = model.true[spread_draws(model, min(model.n_draws, PATHS))]
    site_group = groups.site_group if groups.by else None
    return Land.of(fit.study, groups.sampling, years, true=true, site_group=site_group, seed=groups.seed)


def with_true_weights(fit: Fit, groups: Groups, notes: list[str]) -> Fit:
    """The true states depend on the sampling design. If the shipped model hidden did not know it, fit that again."""
    attrs = fit.tree.attrs
    if not fit.has_errors or attrs.get("model") != "hidden" or not with_weights(fit, groups):
        return fit
    notes.append(
        f"The fit did not weigh the plots by {quoted(groups.area)}, so these true states come from a new fit of hidden "
        f"that does. For the other results, make that fit too: {weighted_command(fit, groups)}"
    )
    key = "weighted", groups.area, groups.sampling.strata
    if key not in fit.cache:
        with warnings.catch_warnings(action="ignore", category=LattrajWarning):
            study = fit.study.with_sampling(groups.area, groups.sampling.strata)
            fit.cache[key] = fitting.fit(study, model="hidden", seed=int(attrs.get("seed", 0)), progressbar=False)
        fit.cache[key].tree.attrs |= {name: attrs[name] for name in ("study_folder", "accuracy_file") if name in attrs}
    if not (found := fit.cache[key].convergence).reliable:
        notes.append(found.provisional)
    return fit.cache[key]


def is_forecast(fit: Fit, periods: Periods) -> bool:
    """Whether the periods go on past the study's last survey."""
    return max(periods.years, default=0) > int(fit.study.index.visit_year.max())


def counted_transitions(
    fit: Fit, periods: Periods, groups: Groups, values: StateValues | None, *, prob: float, notes: list[str]
) -> dict[str, Any]:
    """The variables of `transitions`."""
    if not periods.years:
        land = land_in(fit, groups, visit_years(fit.study, consecutive=periods.consecutive))
        times = [list(range(len(land.years)))]
    else:
        years = np.repeat(np.array(periods.years)[:, None], fit.study.index.n_plots, axis=1)
        land = land_in(fit, groups, years.clip(max=fit.study.index.visit_year.max()))
        if is_forecast(fit, periods):
            land = _with_forecast(land, fit, periods, groups, notes)
        times = [[time, time + 1] for time in range(len(years) - 1)]
    if (borrowed := land.share_of(land.borrowed)) >= _NOTED:
        notes.append(imputed_across_groups(fit, groups, borrowed))
    within = land.years <= fit.study.index.visit_year.max()
    notes += _imputation_notes(land, within[:, groups.sampling.site_plot])

    found = []
    for period in times:
        flows = Flows(land, period, prob)
        figures = flows.figures()
        if values:
            figures["value"] = value_of_moves(flows, values)
        found.append(figures)
    names = [name for name in _DIMS if name in found[0]]
    arrays: dict[str, Any] = {
        name: (_DIMS[name], np.stack([figures[name] for figures in found], axis=_DIMS[name].index("period")))
        for name in names
    }
    shares = np.stack([figures["share"] for figures in found], axis=2)
    arrays |= {name: (MATRIX, matrix) for name, matrix in zip(SUMMARIES, shares, strict=True)}
    if not periods.listed:
        arrays["draws"] = ("sample", *MATRIX), _resampled(flows, groups)[:, :, None]
    if values:
        arrays |= _stocks(land, values, [0, *(period[-1] for period in times)], prob)
    return arrays


def _with_forecast(land: Land, fit: Fit, periods: Periods, groups: Groups, notes: list[str]) -> Land:
    """With the model's paths after each plot's last visit. Under hidden, they start from the same true states."""
    paths = len(land.states) if fit.has_errors else IMPUTATIONS
    projection, years = periods.projection(FittedModel(fit), groups, paths, notes)
    ahead = (years > last_years(fit.study.index))[:, groups.sampling.site_plot]
    states = land.states[np.arange(paths) % len(land.states)]
    for some, forecast in projection.states_in(years):
        states[some] = np.where(ahead, forecast, states[some])
    return replace(land, years=years, states=states, spanned=land.spanned | ahead, borrowed=land.borrowed & ~ahead)


def _imputation_notes(land: Land, within: Array) -> list[str]:
    """``within`` (time, site) marks the years that are no forecast."""
    times = within.any(axis=1)
    between = land.share_of((land.spanned & ~land.observed)[times])
    beyond = land.share_of(~land.spanned[times])
    notes = []
    if between >= _NOTED:
        notes.append(
            f"On average in these years, {between:.0%} of the land was between two observations. Its changes are "
            "dated by those of the sites that were seen, or else spread evenly over the gap."
        )
    if beyond >= _NOTED:
        notes.append(
            f"On average in these years, {beyond:.0%} of the land was not yet or no longer observed. It is taken to "
            "have changed as the observed land of its stratum did."
        )
    return notes


def _resampled(flows: Flows, groups: Groups) -> Array:
    """(sample, group, from, to): the matrix under the bootstrap of the plots, with the paths in turn."""
    size = flows.size
    sums = groups.zeros(PATHS, size, size)
    for sample, total in enumerate(sums):
        cell = groups.site_group * size**2 + flows.move[sample % len(flows.move)]
        amount = flows.share * groups.path_weights(np.array([sample]))
        total += np.bincount(cell.ravel(), amount.ravel(), total.size).reshape(total.shape)
    return row_shares(groups.with_whole(sums))


def _stocks(land: Land, values: StateValues, times: list[int], prob: float) -> dict[str, Any]:
    """At the start and at each period's end. Where plots have years of their own, ``year`` is the median."""
    stocks = np.stack([stock(land, values, time, prob) for time in times], axis=-1)
    changes = np.zeros_like(stocks)
    for position, time in enumerate(times[1:], 1):
        changes[..., position] = change_in_stock(Flows(land, [0, time], prob), values)
    dims = "summary", "group", "year"
    years = np.median(land.years[times], axis=1).astype(np.int64)
    return {"stock": (dims, stocks), "stock_change": (dims, changes), "year": years}
