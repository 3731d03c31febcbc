"""Which of the figures in a report can be relied on, and what to try next."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from lattraj.derived.analysis.checks.sizes import check_findings
from lattraj.derived.analysis.differences import unknown_change
from lattraj.derived.analysis.validation.backtest import Backtest, was_chosen
from lattraj.derived.products.forecast_cautions import follows_counts, reversed_trends
from lattraj.derived.products.sensitivity import largest_shifts
from lattraj.errors import InputError, LattrajWarning
from lattraj.finding import Finding
from lattraj.fitting import Fit
from lattraj.fitting.convergence import Approximation, Convergence
from lattraj.report.commands import Commands
from lattraj.report.remedies import Advice, remedies
from lattraj.study import remarks
from lattraj.study.messages import Notes
from lattraj.study.reversals import undone_notes
from lattraj.study.timeline import first_years, last_years

_LONGEST_TREND = 30
_GRAVEST_FIRST = ("bad", "open", "good", "note")


@dataclass(frozen=True)
class Verdict:
    findings: Sequence[Finding]
    advice: Sequence[Advice]

    def having(self, *statuses: str) -> list[Finding]:
        return [finding for finding in self.findings if finding.status in statuses]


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
    commands = commands or Commands(fit)
    findings = [
        *fit.convergence.findings,
        *_fit_findings(fit, checks),
        *forecasts,
        *map(sensitivity_finding, sensitivity),
        *_data_findings(fit),
    ]
    findings.sort(key=lambda finding: _GRAVEST_FIRST.index(finding.status))

    advice = list(_mends(fit, findings, commands))
    if isinstance(checks, pd.DataFrame):
        is_order_checked = any(result.attrs["kind"] == "state order" for result in sensitivity)
        advice += remedies(fit, checks[checks["flagged"]], commands, is_order_checked)
    if fit.limitation:
        advice.append(Advice("Check this model with PyMC's own tools, which take fit.trace(model)."))
    elif not any(finding.status == "bad" for finding in findings):
        advice += _further_checks(fit, commands, backtested, bool(sensitivity))
    return Verdict(findings, advice)


def forecast_findings(fit: Fit, backtest: Backtest | None) -> Iterator[Finding]:
    """How the model fared in its backtest, and whether it turns the observed trend round within the study's span."""
    if backtest:
        yield from backtest.findings
    yield from trend_findings(fit)


def trend_findings(fit: Fit) -> list[Finding]:
    spans = last_years(fit.study.index) - first_years(fit.study.index)
    if spans.any() and not follows_counts(fit):
        # A model that cannot be projected has no trend to be warned of.
        with suppress(InputError), warnings.catch_warnings(action="ignore", category=LattrajWarning):
            return reversed_trends(fit, min(int(np.median(spans[spans > 0])), _LONGEST_TREND))
    return []


def sensitivity_finding(result: xr.Dataset) -> Finding:
    kind = result.attrs["kind"]
    subject = "the priors" if kind == "priors" else "the order of the states"
    shifts = largest_shifts(result)
    details = [
        f"{shift['title']}: {shift['cell']} moves by {100 * shift['shift']:+.1f} points with "
        f"“{shift['variant']}” (Monte Carlo error {100 * shift['mcse']:.1f}, posterior sd {100 * shift['sd']:.1f})."
        for shift in shifts
    ]
    details += result.attrs["notes"].splitlines()
    if not shifts:
        return Finding(kind, "open", f"No results to compare across {subject}", details)
    if not result["converged"].all():
        details.append("Not all of the compared fits converged, so these differences may be sampling error.")
        return Finding(kind, "open", f"Dependence on {subject} is uncertain", details)
    if any(shift["matters"] for shift in shifts):
        return Finding(kind, "bad", f"Some results depend on {subject}", details)
    return Finding(kind, "good", f"No clear dependence on {subject}", details)


def _fit_findings(fit: Fit, checks: pd.DataFrame | str) -> list[Finding]:
    """Any misfit, and if none moves a figure, a finding that says so."""
    if isinstance(checks, str):
        return [Finding("fit", "open", "Fit to the data not checked", [checks])]
    if checks.empty:
        return [Finding("fit", "open", "Fit to the data not checked", checks.attrs["notes"])]
    findings = [*unknown_change(fit), *check_findings(fit, checks)]
    if any(finding.status == "bad" for finding in findings):
        return findings

    details = ["No figure is materially off in the whole, by period, by any column of the plots, or around events."]
    if any(finding.status == "open" for finding in findings):
        details = ["No other figure is materially off."]
    caveats = [] if fit.convergence.reliable else [fit.convergence.provisional]
    if checks.attrs["held"]:
        caveats.append(checks.attrs["notes"][-1])
    if caveats:
        return [*findings, Finding("fit", "open", "No misfit found so far", details + caveats)]
    return [*findings, Finding("fit", "good", "Fits the observed change", details)]


def _data_findings(fit: Fit) -> Iterator[Finding]:
    study = fit.study
    if not fit.has_errors and (undone := Notes(undone_notes(study.cell_state, study.past.cell_before)).warnings):
        yield Finding("undone", "open", "Some changes may be wrong labels", undone)
    told_apart = {*remarks.adjacency(study).warnings, remarks.visits_at_changes(study)}
    if doubts := [note for note in Notes(list(study.notes)).warnings if note not in told_apart]:
        yield Finding("data", "open", "Warnings about the data", doubts)


def _mends(fit: Fit, findings: Sequence[Finding], commands: Commands) -> Iterator[Advice]:
    found = fit.convergence
    if isinstance(found, Convergence) and not found.converged:
        longer = "" if found.mixed else commands.lengthen(found.wanted)
        yield Advice("First get the chains to converge, as described above.", longer)
    for command in dict.fromkeys(finding.command for finding in findings if finding.command):
        headlines = "; ".join(f"“{finding.headline}”" for finding in findings if finding.command == command)
        yield Advice(f"To mend {headlines}:", command)
    if isinstance(found, Approximation) and not found.reliable:
        yield Advice("Exact draws take longer, and show how far off the approximation is.", commands.exact())
    if any(finding.kind == "undone" for finding in findings):
        yield Advice("Tell real change from wrong labels, with the model hidden.", commands.fit("hidden"))

    is_doubted = any(each.status == "bad" and each.kind in ("backtest", "trend", "counts") for each in findings)
    if is_doubted and fit.study.index.visit_rank.max() > 1 and not fit.has_errors and not was_chosen(fit):
        yield Advice("For forecasts, let a backtest choose the model.", commands.fit("auto"))


def _further_checks(fit: Fit, commands: Commands, backtested: bool, has_sensitivity: bool) -> Iterator[Advice]:
    if not backtested and commands.backtest():
        yield Advice("Test the model's forecasts on held-out data.", commands.backtest())
    if has_sensitivity:
        return
    if fit.link.reads_previous:
        yield Advice("See how much the answer depends on the priors.", commands.report("--priors"))
    else:
        command = commands.report("--priors", "--state-order")
        yield Advice("See how much the answer depends on the priors and the order of the states.", command)
