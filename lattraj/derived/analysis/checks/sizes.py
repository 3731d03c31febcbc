"""The predictive checks that failed, judged by whether they move a reported figure."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from lattraj.derived.analysis.checks.changes import differ
from lattraj.derived.analysis.checks.replicates import states_from_first
from lattraj.derived.analysis.checks.statistics import study_statistics
from lattraj.derived.engine.fitted_model import FittedModel
from lattraj.finding import Finding, relative_size
from lattraj.fitting import Fit

_COUNTS = {"transitions": "from first to last visit", "steps": "between consecutive visits"}
_REPLICATES = 40


def check_findings(fit: Fit, checks: pd.DataFrame) -> Iterator[Finding]:
    """A count of transitions that is materially off is bad. Clustering and undone changes are notes."""
    missed = checks[checks["flagged"]].sort_values("z", key=abs, ascending=False)
    counts = missed[missed["check"].isin(_COUNTS)]
    if len(counts):
        yield _of_counts(fit, counts)
    patterns = missed.drop(counts.index).groupby(["check", "part"]).head(1)
    if len(patterns):
        details = [_describe(row) for row in patterns.itertuples()]
        details.append("That moves no total or rate, but simulated sites are not arranged as the real ones are.")
        yield Finding("pattern", "note", "The pattern among sites is missed", details)


def _of_counts(fit: Fit, missed: pd.DataFrame) -> Finding:
    """A forecast with memory starts from the observed states, so misfit of the first states does not move it."""
    study = fit.study
    tables = {str(each.check): each for each in study_statistics(study, fit.site_weights) if each.check in _COUNTS}
    model = FittedModel(fit, visits=True)
    replicated = states_from_first(model, _REPLICATES, np.random.default_rng(0)) if model.has_memory else None
    for row in missed.itertuples():
        table = tables[str(row.check)]
        observed = float(row.observed)  # type: ignore[arg-type]
        fitted = float(row.mean)  # type: ignore[arg-type]
        if replicated is not None:
            fitted = np.mean([table.compute(states) for states in replicated], axis=0)[
                table.labels.index(row.statistic)
            ]
        matrix = table.compute(study.cell_state).reshape(len(study.states), -1)
        if differ(observed, fitted, matrix.sum() - matrix.trace()):
            counts = (
                f"{row.statistic} {_COUNTS[str(row.check)]}: {observed:,.0f} were observed, where the model gives "
                f"{fitted:,.0f}."
            )
            size = relative_size(observed, fitted)
            if study.counted and model.has_memory and not fit.has_errors:
                details = [counts, "Forecasts follow the whole maps, but durations may be off."]
                return Finding("counts", "note", "The plots' simulated change is off", details, size)
            details = [counts, "Its forecasts of that transition are likely to be as far off."]
            return Finding("counts", "bad", "The amount of change is off", details, size)
    details = [_describe(next(missed.itertuples())), "That is too little to move a forecast from the observed states."]
    return Finding("counts", "note", "Some counts of transitions are missed", details)


def _describe(row: Any) -> str:
    if row.check == "spread":
        return (
            f"{row.statistic}: the variance between plots is {row.observed:.1f} times that of independent subplots; "
            f"the model gives {row.lower:.1f} to {row.upper:.1f}."
        )
    if row.check == "undone":
        return f"{row.statistic}: {row.observed:.0%} of them; the model gives {row.lower:.0%} to {row.upper:.0%}."
    if row.check == "neighbours":
        return (
            f"{row.statistic}: their agreement beyond chance is {row.observed:.2f}; "
            f"the model gives {row.lower:.2f} to {row.upper:.2f}."
        )
    when = _COUNTS[row.check]
    return (
        f"{row.statistic} {when}: {row.observed:,.0f} observed; the model gives {row.lower:,.0f} to {row.upper:,.0f}."
    )
