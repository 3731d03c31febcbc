"""The opening of the report, in plain words: converged or not, fits or not, and what to try next."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from lattraj.derived.analysis.true_states import error_matrix, real_change
from lattraj.derived.analysis.validation.backtest import Backtest, was_chosen
from lattraj.derived.products.cautions import reversed_trends
from lattraj.derived.products.sensitivity import largest_shifts
from lattraj.errors import InputError, LattrajWarning
from lattraj.fitting import Fit
from lattraj.fitting.convergence import Approximation, Convergence, Diagnostics
from lattraj.fitting.true_states import CHANGED_MEANING
from lattraj.report.commands import Commands
from lattraj.study.messages import WARNING
from lattraj.study.reversals import undone_notes
from lattraj.study.timeline import first_years, last_years

_LONGEST_TREND = 30


@dataclass(frozen=True)
class Finding:
    status: Literal["good", "bad", "open", "result"]
    headline: str
    details: Sequence[str] = ()


@dataclass(frozen=True)
class Advice:
    reason: str
    command: str = ""


@dataclass(frozen=True)
class Verdict:
    findings: Sequence[Finding]
    advice: Sequence[Advice]
    cautions: Sequence[Finding] = ()


def judge(
    fit: Fit,
    checks: pd.DataFrame | str,
    sensitivity: Sequence[xr.Dataset] = (),
    commands: Commands | None = None,
    forecasts: Sequence[Finding] = (),
    *,
    backtested: bool = False,
) -> Verdict:
    """``checks`` is the table of `predictive_checks`, or the reason why there is none."""
    found, commands = fit.convergence, commands or Commands(fit)
    headline, _, detail = found.verdict.partition(": ")
    findings = [Finding("good" if found.reliable else "bad", headline, [detail[:1].upper() + detail[1:]])]
    if fit.has_errors:
        headline, detail = real_change(error_matrix(fit))
        findings.insert(0, Finding("result", headline, [detail]))
    findings += [_fit_finding(checks, found), *forecasts]
    findings += map(sensitivity_finding, sensitivity)
    parts = (words.partition(". ") for words in found.cautions)
    cautions = [Finding("bad" if name.startswith(CHANGED_MEANING) else "open", name, [rest]) for name, _, rest in parts]
    undone = [] if fit.has_errors else undone_notes(fit.study.cell_state, fit.study.past.cell_before)
    if doubts := [note.removeprefix(WARNING) for note in (*fit.study.notes, *undone) if note.startswith(WARNING)]:
        findings.append(Finding("open", "Warnings about the data", doubts))

    advice = []
    if isinstance(found, Convergence) and not found.converged:
        longer = "" if found.mixed else commands.lengthen(found.wanted)
        advice.append(Advice("First get the chains to converge, as described above.", longer))
    if isinstance(found, Approximation) and not found.reliable:
        advice.append(Advice("Exact draws take longer, and show how far off the approximation is.", commands.exact()))
    if undone:
        advice.append(Advice("Tell real change from wrong labels, with the model hidden.", commands.fit("hidden")))
    doubted = any(finding.status == "bad" for finding in forecasts)
    if doubted and fit.study.index.visit_rank.max() > 1 and not fit.has_errors and not was_chosen(fit):
        advice.append(Advice("For forecasts, let a backtest choose the model.", commands.fit("auto")))
    if isinstance(checks, pd.DataFrame) and checks["flagged"].any():
        ordered = any(result.attrs["kind"] == "state order" for result in sensitivity)
        advice += _remedies(fit, checks[checks["flagged"]], commands, ordered)
    elif found.reliable and not fit.limitation:
        if not backtested and commands.backtest():
            advice.append(Advice("Test the model's forecasts on held-out data.", commands.backtest()))
        if not sensitivity and fit.link.reads_previous:
            advice.append(Advice("See how much the answer depends on the priors.", commands.report("--priors")))
        elif not sensitivity:
            command = commands.report("--priors", "--state-order")
            advice.append(Advice("See how much the answer depends on the priors and the order of the states.", command))
    elif fit.limitation:
        advice.append(Advice("Check this model with PyMC's own tools, which take fit.trace(model)."))
    return Verdict(findings, advice, cautions)


def forecast_findings(fit: Fit, backtest: Backtest | None) -> Iterator[Finding]:
    """How the model fared in its backtest, and whether it turns the observed trend round within the study's span."""
    if backtest:
        if backtest.lost.any():
            yield Finding("bad", "Forecasts worse than a Markov chain, at some horizon", [backtest.summary])
        elif (backtest.gains["markov"] - backtest.gains["log_score"] > 2 * backtest.gains["error"]).any():
            yield Finding("good", "Forecasts better than a Markov chain, at some horizon", [backtest.summary])
        else:
            yield Finding("open", "Forecasts about as well as a Markov chain", [backtest.summary])
        if backtest.narrow:
            headline, _, detail = backtest.narrow.partition(". ")
            yield Finding("open", headline, [detail])
    spans = last_years(fit.study.index) - first_years(fit.study.index)
    if spans.any():
        # A model that cannot be projected has no trend to be warned of.
        with suppress(InputError), warnings.catch_warnings(action="ignore", category=LattrajWarning):
            notes = reversed_trends(fit, min(int(np.median(spans[spans > 0])), _LONGEST_TREND))
            for headline, _, detail in (note.partition(". ") for note in notes):
                yield Finding("bad", headline, [detail])


def sensitivity_finding(result: xr.Dataset) -> Finding:
    subject = "the priors" if result.attrs["kind"] == "priors" else "the order of the states"
    shifts, details = largest_shifts(result), []
    for shift in shifts:
        details.append(
            f"{shift['title']}: {shift['cell']} moves by {100 * shift['shift']:+.1f} points with "
            f"“{shift['variant']}” (Monte Carlo error {100 * shift['mcse']:.1f}, posterior sd {100 * shift['sd']:.1f})."
        )
    details += result.attrs["notes"].splitlines()
    if not shifts:
        return Finding("open", f"No results to compare across {subject}", details)
    if not result["converged"].all():
        details.append("Not all of the compared fits converged, so these differences may be sampling error.")
        return Finding("open", f"Dependence on {subject} is uncertain", details)
    if any(shift["matters"] for shift in shifts):
        return Finding("bad", f"Some results depend on {subject}", details)
    return Finding("good", f"No clear dependence on {subject}", details)


def _fit_finding(checks: pd.DataFrame | str, found: Diagnostics) -> Finding:
    if isinstance(checks, str):
        return Finding("open", "Fit to the data not checked", [checks])
    if checks.empty:
        return Finding("open", "Fit to the data not checked", checks.attrs["notes"])
    caveats = [] if found.reliable else [found.provisional]
    if checks.attrs["held"]:
        caveats.append(checks.attrs["notes"][-1])
    missed = checks[checks["flagged"]].sort_values("z", key=abs, ascending=False)
    if missed.empty:
        summary = f"Data replicated from the model resemble the observations in all {len(checks)} statistics checked."
        if caveats:
            return Finding("open", "No misfit found so far", [summary, *caveats])
        return Finding("good", "Fits the data", [summary])
    shown = missed.groupby([missed["check"].replace("steps", "transitions"), "part"]).head(1)
    details = [_describe(row) for row in shown.itertuples()]
    if len(missed) > len(shown):
        details.append(f"The checks below mark {len(missed) - len(shown)} more.")
    return Finding("bad", "Does not fit the data in every respect", details + caveats)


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
    when = "from first to last visit" if row.check == "transitions" else "between consecutive visits"
    return (
        f"{row.statistic} {when}: {row.observed:,.0f} observed; the model gives {row.lower:,.0f} to {row.upper:,.0f}."
    )


def _remedies(fit: Fit, missed: pd.DataFrame, commands: Commands, order_checked: bool) -> list[Advice]:
    """The shipped models that address what was missed and that the fit does not already contain, likeliest first."""
    study, terms = fit.study, {(term.kind, term.part) for term in fit.terms}
    formulas = [term.formula for term in fit.terms if term.part == "change" and term.formula]
    used = {variable for formula in formulas for variable in study.design("change", formula).variables}
    events = set() if study.events is None else set(study.events.columns) - {"plot", "year"}
    start, change = missed[missed["part"] == "start"], missed[missed["part"] == "change"]
    counts = change["check"].isin(["transitions", "steps"]).any()

    def model(name: str, reason: str) -> Advice:
        if study.has_coordinates or name == "chain":
            return Advice(f"{reason} Try the model {name}.", commands.fit(name))
        return Advice(f"{reason} The model {name} allows for that, but needs coordinates in plots.csv.")

    advice = []
    if fit.link.reads_previous:  # The other shipped models lack what a chain has.
        return [
            Advice(f"Covariates and group effects ({flags}) may explain {what}.")
            for flags, what, missed in (
                ("--initial", "the first states", start),
                ("--initial, --drift, --visit", "where and when change happens", change),
            )
            if len(missed)
        ]
    if (start["z"] > 0).any() and not {("spatial", "start"), ("icar", "start")} & terms:
        advice.append(model("spatial_start", "The initial cover is more clustered than the model allows."))
    elif len(start):
        advice.append(Advice("The initial pattern is missed. Revise its covariates (--initial) or its spatial terms."))
    if len(change):
        if events - used:
            advice.append(model("disturbance", "The study records events that the drift does not use."))
        if (change["check"] == "steps").any() and ("linear", "visit") not in terms:
            advice.append(model("chain", "A site's next state may depend on its last."))
        if ("local", "change") not in terms:
            advice.append(model("flexible", "States and plots may differ in how much they change."))
        if counts and study.index.visit_rank.max() > 1 and "year" not in used:
            advice.append(model("trend", "The rate of change may not be constant."))
        if counts and len(study.states) > 2 and not order_checked:
            reason = "Which state gives way to which depends on their order in the model. Measure by how much."
            advice.append(Advice(reason, commands.report("--state-order")))
        advice.append(Advice("Covariates of the drift (--drift) may explain where change happens."))
    return advice
