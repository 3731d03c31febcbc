"""Differences between groups of sites, or with their weights, that a fit does not know of."""

import warnings
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from lattraj.derived.analysis.checks.changes import has_own_noise, pair_cells
from lattraj.derived.analysis.checks.misfit import are_strata, as_finding, mending_command, misfit_by, misfits
from lattraj.derived.analysis.checks.splits import by_column
from lattraj.derived.engine.fitted_model import FittedModel
from lattraj.derived.engine.groups import Groups
from lattraj.derived.inputs.events import FEWEST_DONORS, no_events
from lattraj.errors import InputError, LattrajWarning
from lattraj.finding import Finding, relative_size
from lattraj.fitting import Fit
from lattraj.fitting.refit_commands import FitCommands
from lattraj.model.normal import Array
from lattraj.study import Study
from lattraj.study.messages import quoted
from lattraj.study.remarks import undeclared_areas
from lattraj.study.timeline import first_years, last_years
from lattraj.study.weights import class_columns, plot_regions

_LEVEL = 0.01
"""The chance of a false alarm, over all the groups and transitions that one test tries."""
_MATERIAL = 0.15
"""The least difference that matters, as a share of the smaller figure."""
_DRAWS = 20
_MOST_CLASSES = 12


class _Counts(NamedTuple):
    """The arrays are (site, kind), where a kind is a transition or an event."""

    kinds: list[str]
    observed: Array
    expected: Array
    variance: Array
    exposure: Array


class _Difference(NamedTuple):
    z: float
    kind: str
    observed: float
    expected: float
    """Both for each unit of exposure."""


def unknown_change(fit: Fit) -> list[Finding]:
    """All the ways in which change differs from the fit's by enough to matter. One command mends the bad ones."""
    if "unknown change" not in fit.cache:
        fit.cache["unknown change"] = _unknown_change(fit)
    return fit.cache["unknown change"]


def _unknown_change(fit: Fit) -> list[Finding]:
    study = fit.study
    weights = _unknown_weights(fit)
    design = {"area": weights.column} if weights else {}
    known = by_column(study, weights.column).member if weights else None
    found = misfits(fit, known)
    command = mending_command(fit, [each.split for each in found if each.status == "bad"], **design)
    findings = [replace(weights, command=command)] if weights else []
    for each in found:
        own = command if each.status == "bad" else mending_command(fit, [each.split], **design)
        findings.append(as_finding(each, own))
    return findings


def _unknown_weights(fit: Fit) -> Finding | None:
    """By the study's area, or else by a column that looks like one."""
    for area in [None, *undeclared_areas(fit.study)]:
        with suppress(InputError), warnings.catch_warnings(action="ignore", category=LattrajWarning):
            if finding := with_weights(fit, Groups.of(fit.study, area=area)):
                return finding
    return None


def unknown_differences(fit: Fit, groups: Groups, *, forecast: bool = False, events: bool = False) -> list[str]:
    """Warnings for a fitted figure or a ``forecast``, which may draw the usual ``events``. Each names its mend."""
    found = [with_weights(fit, groups), between_groups(fit, groups, forecast=forecast)]
    if events:
        found.append(_events_between_groups(fit, groups))
    return [str(each) for each in found if each]


def with_weights(fit: Fit, groups: Groups) -> Finding | None:
    """If the land changes otherwise than the sample does, and the fit is of the sample."""
    sampling = groups.sampling
    is_known = fit.is_weighted and sampling.area == fit.study.sampling.area
    if is_known or not sampling.area or not (sampling.is_unequal or fit.is_weighted):
        return None
    # Errors are told from change by the cover too, so with them the first states count.
    counts = _transitions(fit, pooled=has_own_noise(fit), first=fit.has_errors)
    found = _largest_difference(counts, sampling.site_weight, fit.site_weights, sampling.site_plot, 1)
    if found is None:
        return None
    headline = "The fit does not know the sampling design, so what it says of the land is off"
    details = [
        f"It did not weigh the plots by {quoted(sampling.area)}, and they differ with their weights: {found.kind} is "
        f"{found.observed:.1%} on the land, where the fit has {found.expected:.1%}."
    ]
    size = relative_size(found.observed, found.expected)
    return Finding("weights", "bad", headline, details, size, sampling.area, weighted_command(fit, groups))


def weighted_command(fit: Fit, groups: Groups) -> str:
    return _commands(fit).mended("weighted", area=groups.area, strata=groups.sampling.strata)


def between_groups(fit: Fit, groups: Groups, *, forecast: bool) -> str:
    """A warning if change differs between the groups by more than the fit has it."""
    if not groups.by or not len(pair_cells(fit.study)):
        return ""
    misfit = misfit_by(fit, by_column(fit.study, groups.by, as_classes=True), forecast=forecast)
    if misfit is None:
        return ""
    return (
        f"The fit cannot tell the groups of {quoted(groups.by)} apart, so its figures for them are off. "
        f"{as_finding(misfit, '').details[0]} {_mend_groups(fit, groups)}"
    )


def imputed_across_groups(fit: Fit, groups: Groups, share: float) -> str:
    """A warning if this share of the states is imputed without regard to groups whose change differs."""
    if groups.by in ("", groups.sampling.strata, *class_columns(fit.study)):
        return ""
    counts = _transitions(fit, pooled=True, first=False)
    group, found = _most_different_group(counts, groups, groups.sampling.site_weight)
    if found is None:
        return ""
    return (
        f"The {share:.0%} of the states that are imputed take no account of {quoted(groups.by)}, so its groups may "
        f"look too alike. In {quoted(group)}, {found.kind} is {found.observed:.1%} from one visit to the next, and "
        f"{found.expected:.1%} at the land's rate. {_mend_groups(fit, groups)}"
    )


def _events_between_groups(fit: Fit, groups: Groups) -> str:
    if not groups.by or groups.by in class_columns(fit.study):
        return ""
    counts = _events(fit.study, FittedModel(fit, visits=True, draws=1).columns_from("events"), groups)
    group, found = _most_different_group(counts, groups, groups.sampling.site_weight)
    if found is None:
        return ""
    return (
        f"The usual events take no account of {quoted(groups.by)}, so the figures for its groups are off. In "
        f"{quoted(group)}, {found.kind} strikes {found.observed:.1%} of the plots a year, where it is drawn for "
        f"{found.expected:.1%}. {_mend_groups(fit, groups)}"
    )


def _mend_groups(fit: Fit, groups: Groups) -> str:
    sampling = groups.sampling
    split = by_column(fit.study, groups.by, as_classes=True)
    command = mending_command(fit, [split], "groups", area=sampling.area, strata=sampling.strata)
    if are_strata(fit.study, sampling, groups.by):
        return (
            "If they come from a map of the change itself, they say nothing of later change: use the whole alone. "
            f"Otherwise, to mend it: {command}"
        )
    return f"To mend it: {command}"


def _commands(fit: Fit) -> FitCommands:
    return FitCommands(fit, fit.cache.get("folder"))


def _most_different_group(counts: _Counts, groups: Groups, weights: Array) -> tuple[str, _Difference | None]:
    found = {}
    for number, name in enumerate(groups.names):
        own = weights * (groups.site_group == number)
        if difference := _largest_difference(counts, own, weights, groups.sampling.site_plot, len(groups.names)):
            found[name] = difference
    name = max(found, key=lambda name: found[name].z, default="")
    return name, found.get(name)


def _largest_difference(counts: _Counts, asked: Array, fitted: Array, plot: Array, tests: int) -> _Difference | None:
    """The kind whose residuals under the ``asked`` weights (site) lie furthest from zero, if clearly and materially.

    The expected counts are first scaled to agree with the observed ones under the ``fitted`` weights, since misfit that
    all sites share is no difference between them. The variance is the model's or that between plots, if larger.
    """
    level = (fitted @ counts.observed) / (fitted @ counts.expected).clip(1e-300)
    residual = counts.observed - level * counts.expected
    share = (asked @ counts.expected) / (fitted @ counts.expected).clip(1e-300)
    contrast = asked[:, None] - fitted[:, None] * share
    of_plots = np.add.reduceat(contrast * residual, np.flatnonzero(np.diff(plot, prepend=-1)))
    variance = np.maximum(level * (contrast**2 * counts.variance).sum(axis=0), np.square(of_plots).sum(axis=0))

    observed = asked @ counts.observed
    expected = level * (asked @ counts.expected)
    gap = np.abs(observed - expected)
    z = gap / np.sqrt(variance.clip(1e-300)) * (gap > _MATERIAL * np.minimum(observed, expected))
    tests *= max(int(np.count_nonzero(level)), 1)
    if not len(z) or z.max() <= -ndtri(_LEVEL / 2 / tests):
        return None
    kind = int(z.argmax())
    exposure = asked @ counts.exposure[:, kind]
    return _Difference(z[kind], counts.kinds[kind], observed[kind] / exposure, expected[kind] / exposure)


def _transitions(fit: Fit, *, pooled: bool, first: bool) -> _Counts:
    """Each move and each state's losses, and perhaps the ``first`` states. ``pooled`` expects one rate everywhere."""
    model = FittedModel(fit, visits=True, draws=_DRAWS)
    study = fit.study
    size = len(study.states)
    n_sites = len(study.index.site_plot)
    cells = np.flatnonzero((study.cell_state >= 0) & ((study.cell_previous >= 0) | first))
    site = study.index.cell_site[cells]
    before = study.past.cell_before[cells]
    years = np.where(before >= 0, study.index.cell_year[cells] - study.past.cell_since[cells], 1)

    sums = np.zeros((4, n_sites * (size + 1), size))
    for draw in np.arange(model.n_draws)[:, None]:
        previous, state = (model.states_at(draw, each).ravel() for each in (before, cells))
        stays = np.arange(size) == previous[:, None]
        observed = (np.arange(size) == state[:, None]) != stays
        if pooled:
            expected = variance = np.repeat(years[:, None], size, axis=1)
        else:
            chance = model.link.probabilities(model.eta_at(draw, cells), previous, study.allowed)[0].T
            expected = np.where(stays, 1 - chance, chance)
            variance = chance * (1 - chance)
        row = site * (size + 1) + previous % (size + 1)
        for total, values in zip(sums, (observed, expected, variance, np.ones_like(stays)), strict=True):
            total += np.transpose([np.bincount(row, column, len(total)) for column in values.T]) / model.n_draws

    names = [quoted(state) for state in study.states]
    kinds = [f"the loss of {a}" if a == b else f"the change from {a} to {b}" for a in names for b in names]
    kinds += [f"the first share of {name}" for name in names]
    return _Counts(kinds, *sums.reshape(4, n_sites, -1))


def _events(study: Study, used: list[str], groups: Groups) -> _Counts:
    """Those within each plot's visits, beside the number at the rate of its region."""
    events = study.events
    sampling = groups.sampling
    assert events is not None
    first, last = first_years(study.index), last_years(study.index)
    plot = pd.Index(study.plots["plot"]).get_indexer(events["plot"])
    inside = (events["year"] > first[plot]) & (events["year"] <= last[plot])
    happened: dict[str, pd.Series] = {}
    for name in used:
        none = no_events(events)[name]
        column = events[name]
        if isinstance(none, str):
            happened |= {quoted(kind): column == kind for kind in column.dropna().unique() if kind != none}
        else:
            happened[quoted(name)] = column.fillna(none) != none
    observed = np.zeros((len(first), len(happened)))
    for kind, rows in enumerate(happened.values()):
        observed[:, kind] = np.bincount(plot, rows & inside, len(first))

    years = np.broadcast_to((last - first)[:, None], observed.shape)
    region = plot_regions(study, FEWEST_DONORS)
    in_region = (np.unique(region)[:, None] == region) * sampling.plot_weight
    expected = years * (in_region @ observed / (in_region @ years).clip(1e-300))[region]
    return _Counts(list(happened), *(each[sampling.site_plot] for each in (observed, expected, expected, years)))
