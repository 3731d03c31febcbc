"""What whoever is handed a forecast should be told about its model."""

import numpy as np
from numpy.typing import NDArray

from lattraj.derived.analysis.checks.predictive import usual_checks
from lattraj.derived.analysis.checks.sizes import check_findings
from lattraj.derived.analysis.cover import Panel
from lattraj.derived.analysis.differences import unknown_change
from lattraj.derived.analysis.validation.backtest import backtest_of, was_chosen
from lattraj.derived.engine.fitted_model import FittedModel
from lattraj.derived.engine.paths import checked_step
from lattraj.derived.inputs.projection import Projection, Span
from lattraj.finding import Finding, Status
from lattraj.fitting import Fit
from lattraj.fitting.unseen import unknown_exits
from lattraj.study.messages import count, quoted
from lattraj.study.remarks import visits_at_changes
from lattraj.study.timeline import last_years

_OF_THE_WHOLE = ("pace", "after event")
_OF_SITES = (*_OF_THE_WHOLE, "class", "curve")
"""The kinds of misfit that move a forecast."""
_PATHS = 60
_SHARE, _POINTS, _AGREEING = 0.1, 0.002, 0.75
"""A projected trend counts if it moves a state by this share of its cover (or of the rest), by this much of the whole,
and that way on this share of the paths."""


def cautions(fit: Fit, years: int, *, of_sites: bool = False) -> list[str]:
    """Warnings for a forecast ``years`` after the typical plot's last visit: of the whole, or ``of_sites`` one by one.

    The fit's other findings do not bear on it, and stay in the report.
    """
    backtest = backtest_of(fit)
    notes = backtest.cautions(years) if backtest and years > 0 else []
    kinds = _OF_SITES if of_sites else _OF_THE_WHOLE
    findings = [each for each in unknown_change(fit) if each.kind in kinds and each.status == "bad"]
    if years > 0 and len(fit.study.index.interval_plot) and not (of_sites and follows_counts(fit)):
        findings += [each for each in check_findings(fit, usual_checks(fit)) if each.status == "bad"]
        findings += unknown_exits(fit.study)
        findings += reversed_trends(fit, years)
    return notes + list(map(str, findings))


def follows_counts(fit: Fit) -> bool:
    """Whether its forecasts take their amounts from a cut's whole maps."""
    return bool(fit.study.counted and not fit.has_errors and FittedModel(fit, visits=True, draws=1).has_memory)


def years_past(fit: Fit, year: int | NDArray[np.int64]) -> int:
    """How far a calendar year, or one for each plot, lies after the typical plot's last visit."""
    return int(np.median(year - last_years(fit.study.index)))


def unforced_cover(fit: Fit, years: int, *, events: bool = False) -> NDArray[np.float64]:
    """(path, state): the expected cover ``years`` after the last visit, in its climate, with usual or no events."""
    model = FittedModel(fit)
    cover = np.zeros((_PATHS, len(fit.study.states)))
    sampling = fit.study.sampling
    span = Span.of(fit.study, years, None, "last")
    rates = dict[str, float]() if events else None
    for survey in Projection(model, span, checked_step(model, None), event_rate=rates, draws=_PATHS).surveys():
        cover[survey.paths] = survey.probability @ (sampling.site_weight / sampling.total)
    return cover


def reversed_trends(fit: Fit, years: int) -> list[Finding]:
    """If, in so many years with no change in the drivers, a state moves against its observed trend.

    A trend that turns only without events, or only with the usual ones, is the scenario's doing and not the model's.
    A random walk that spreads turns trends by itself. A chain may rightly do so, as when it returns to its usual pace.
    """
    if cause := visits_at_changes(fit.study):
        return [Finding("timing", "bad", "Forecasts from these visits are biased", [cause])]
    if ("reversed trends", years) not in fit.cache:
        turns = _turns(fit, unforced_cover(fit, years))
        if turns and FittedModel(fit).columns_from("events"):
            turns = {k: turns[k] for k in _turns(fit, unforced_cover(fit, years, events=True)) if k in turns}
        fit.cache["reversed trends", years] = list(turns.values())
    words = fit.cache["reversed trends", years]
    if not words:
        return []
    test = "the backtest bears it out" if backtest_of(fit) else "a backtest (lattraj validate) agrees"
    detail = (
        f"In {count(years, 'year')} with no change in the drivers, {'; '.join(words)}. Do not rely on it unless "
        f"{test}{'' if was_chosen(fit) else ', and try --model auto'}."
    )
    status: Status = "open" if fit.link.reads_previous else "bad"
    return [Finding("trend", status, "The projected trend opposes the observed one", [detail])]


def _turns(fit: Fit, cover: NDArray[np.float64]) -> dict[int, str]:
    study = fit.study
    panel = Panel(fit.study)
    ends = FittedModel(fit, draws=_PATHS).states_at(slice(None), panel.cells[[panel.first, panel.last]])
    first, now = (panel.shares(states) for states in np.moveaxis(ends, -2, 0))
    change = cover - now
    trend = now - first
    mean = change.mean(axis=0)
    is_large = np.abs(mean) > np.maximum(_SHARE * np.minimum(now, 1 - now), _POINTS)
    paths_agree = (change * mean > 0).mean(axis=0) >= _AGREEING
    clear = is_large & paths_agree
    # A state with no net change has no trend to oppose while it stays within the cover that it has had.
    if (clear & (trend == 0)).any():
        seen = panel.cover(panel.state)
        clear &= (trend != 0) | (now + mean < seen.min(axis=0)) | (now + mean > seen.max(axis=0))
    words = {}
    for k in np.flatnonzero(clear & (mean * trend <= 0)).tolist():
        projected = "rises" if mean[k] > 0 else "falls"
        observed = {-1: "fell", 0: "did not change", 1: "rose"}[int(np.sign(trend[k]))]
        span = f"from {now[k]:.1%} to {now[k] + mean[k]:.1%}"
        words[k] = f"{quoted(study.states[k])} {projected} {span}, where it {observed} in the study"
    return words
