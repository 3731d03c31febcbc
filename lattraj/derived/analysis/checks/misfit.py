"""Where the fit has change wrong by enough to move a reported figure, and what would mend that."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from lattraj.derived.analysis.checks.changes import (
    HORIZON,
    Changes,
    Comparison,
    changes_across_years,
    changes_of,
    pair_cells,
)
from lattraj.derived.analysis.checks.splits import Split, breaks, splits
from lattraj.finding import Finding, Status, relative_size
from lattraj.fitting import Fit
from lattraj.fitting.refit_commands import FitCommands
from lattraj.study import Study
from lattraj.study.index import Ints
from lattraj.study.messages import quoted
from lattraj.study.sampling import Sampling

LEVEL = 0.02
"""The chance of a false alarm, over all the splits, classes and kinds of change."""
_PACE_LEVEL = 0.1
"""The breaks that are tried overlap, so false alarms are far rarer than that."""
_SHARP = 4.0
"""A step of so many sds between the years on either side is no slow wander, such as a forecast allows for."""
_MOST_CAUSES = 5
_SQUARES = 20
"""Along each side of a map."""

_HEADLINES = {
    "class": "Figures by {} are off",
    "curve": "Figures along {} are off",
    "period": "Figures by period are off",
    "event": "The effect of {} is missed",
    "after event": "The lasting effect of {} is missed",
    "pace": "The pace has changed, and forecasts do not follow it",
}


class Misfit(NamedTuple):
    split: Split
    found: Comparison
    cell: tuple[int, int]
    """The class and the kind of change that are furthest off."""
    status: Status = "bad"


def misfits(fit: Fit, known: Ints | None = None) -> list[Misfit]:
    """The splits by which change differs materially from the fit's. Each is tested given the clearer ones.

    Misfit by the classes ``known`` (pair) is told elsewhere.
    """
    if not len(pair_cells(fit.study)):
        return []
    pace = _change_of_pace(fit)
    plots = _plots(fit.study)
    changes = changes_of(fit)
    as_fitted = {split: changes.compare(split.member, plots) for split in splits(fit.study)}
    n_tests = sum(found.n_tests for found in as_fitted.values())
    candidates = [split for split, found in as_fitted.items() if found.largest(LEVEL, n_tests)]

    causes: list[Misfit] = []
    while candidates and len(causes) < _MOST_CAUSES:
        if known is not None:
            changes = changes.explained_by(known)
        scored = []
        for split in candidates:
            rest = changes.compare(split.member, plots)
            found = as_fitted[split]._replace(z=rest.z, is_material=rest.is_material & as_fitted[split].is_off)
            if cell := found.largest(LEVEL, n_tests):
                scored.append((_explained(found, changes), _judged(fit.study, Misfit(split, found, cell))))
        if not scored:
            break
        causes.append(max(scored, key=lambda pair: pair[0])[1])
        known = causes[-1].split.member
        candidates = [each.split for _, each in scored if each is not causes[-1]]
    return causes + ([pace] if pace else [])


def misfit_by(fit: Fit, split: Split, *, forecast: bool) -> Misfit | None:
    """The same for one split that the user has asked for."""
    found = changes_of(fit, forecast=forecast).compare(split.member, _plots(fit.study))
    cell = found.largest(LEVEL, found.n_tests)
    return Misfit(split, found, cell) if cell else None


def _judged(study: Study, misfit: Misfit) -> Misfit:
    """Strata may be drawn from a map of the change itself, and then no model should follow them."""
    if misfit.split.kind == "class" and are_strata(study, study.sampling, misfit.split.column):
        return misfit._replace(status="open")
    return misfit


def _explained(found: Comparison, changes: Changes) -> float:
    """The deviance of the moves that a split explains, less twice its number of parameters."""
    z = found.z[:, changes.kinds.is_move] if changes.kinds.is_move.any() else found.z
    n_classes = len(z)
    return float((np.square(z) - 2).sum() * (n_classes - 1) / n_classes)


def _change_of_pace(fit: Fit) -> Misfit | None:
    """A step that good and bad years would not give, after which change differs from what is forecast."""
    study = fit.study
    if study.counted or not (candidates := list(breaks(study))):  # Forecasts follow a cut's counts.
        return None
    timeless, coming = changes_across_years(fit)
    years = study.index.cell_year[pair_cells(study)]
    tested = {}
    for split in candidates:
        step = timeless.compare(split.member, years)
        ahead = coming.compare(split.member, years)
        is_late = np.array([[False], [True]])
        is_same_way = (ahead.observed - ahead.fitted) * step.z > 0
        is_judged = is_late & is_same_way & ~timeless.kinds.is_move
        tested[split] = ahead._replace(z=step.z, is_material=ahead.is_off & is_judged)
    n_tests = len(candidates) * int((~timeless.kinds.is_move).sum())

    split = max(tested, key=lambda split: (np.abs(tested[split].z) * tested[split].is_material).max())
    cell = tested[split].largest(_PACE_LEVEL, n_tests)
    if cell is None:
        return None
    is_sharp = _sharpness(timeless, split.member, years, cell[1]) > _SHARP
    return Misfit(split, tested[split], cell, "bad" if is_sharp else "open")


def _sharpness(changes: Changes, is_late: Ints, years: Ints, kind: int) -> float:
    """The step in the log of observed over expected change, in sds between the years on either side."""
    year = np.unique(years, return_inverse=True)[1]
    observed, expected = (
        np.bincount(year, changes.weight * each[:, kind]) for each in (changes.observed, changes.expected)
    )
    logs = np.log((observed + 0.5) / (expected + 0.5))
    side = 1 * (np.bincount(year, is_late) > 0)
    means = np.bincount(side, expected * logs) / np.bincount(side, expected)
    variance = np.average(np.square(logs - means[side]), weights=expected) * len(logs) / (len(logs) - 2)
    return float(abs(means[1] - means[0]) / np.sqrt(variance + 1e-12))


def as_finding(misfit: Misfit, command: str) -> Finding:
    split, found, cell, status = misfit
    one_class, kind = cell
    observed = found.observed[cell]
    fitted = found.fitted[cell]
    source = f"forecasts for {HORIZON} years go on at" if split.kind == "pace" else "the fit has"
    headline = _HEADLINES[split.kind].format(quoted(split.column))
    details = [
        f"{split.labels[one_class]}, {found.names[kind]} is {percent(observed)} from one visit to the next, where "
        f"{source} {percent(fitted)}."
    ]
    if status == "open" and split.kind == "pace":
        headline = "The pace may have changed"
        details.append("It may as well be a run of good or bad years, as the forecast takes it to be.")
    elif status == "open":
        details.append(
            "These are the strata of the sample. If they come from a map of the change itself, they say nothing of "
            "later change: use the whole alone, and mend nothing."
        )
    return Finding(split.kind, status, headline, details, relative_size(observed, fitted), split.column, command)


def mending_command(fit: Fit, mended: Sequence[Split], ending: str = "mended", **options: str) -> str:
    """The fit again, with the terms that allow for these splits, and with these other options."""
    study = fit.study
    formulas = {"initial": study.formulas[0], "drift": study.formulas[1], "visit": study.visit_formula or "1"}
    for split in mended:
        for name, term in split.terms.items():
            if formulas[name] == "1":
                formulas[name] = term
            elif term not in formulas[name].split(" + "):
                formulas[name] += f" + {term}"
            options[name] = formulas[name]
        if "initial" in split.terms and study.sites[split.column].isna().any() and not study.missing_covariates:
            options["missing-covariates"] = "fill"
    return FitCommands(fit, fit.cache.get("folder")).mended(ending, **options)


def percent(share: float) -> str:
    return f"{share:.1%}" if share >= 0.01 or not share else f"{share:.2%}"


def are_strata(study: Study, sampling: Sampling, column: str) -> bool:
    """Whether they are declared so, or settle the plots' unequal weights."""
    weights = pd.Series(sampling.plot_weight[sampling.site_plot]).groupby(study.sites[column].to_numpy())
    return column == sampling.strata or (sampling.is_unequal and bool((weights.nunique() == 1).all()))


def _plots(study: Study) -> Ints:
    """(pair): the clusters that may change together. Single cells do so with those near them."""
    if study.is_of_cells:
        places = study.coordinates - study.coordinates.min(axis=0)
        row, column = (_SQUARES * places / (np.ptp(places, axis=0) + 1e-9)).astype(np.int64).T
        return (row * _SQUARES + column)[study.index.cell_site[pair_cells(study)]]
    return study.index.site_plot[study.index.cell_site[pair_cells(study)]]
