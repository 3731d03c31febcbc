"""What a fit carries of a backtest of its model."""

import json
import warnings
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from lattraj.derived.analysis.validation.result import Validation
from lattraj.derived.analysis.validation.scores import LEAST_IN_BAND, in_band, interval_score
from lattraj.errors import LattrajWarning
from lattraj.finding import Finding, Status
from lattraj.fitting import Fit
from lattraj.fitting.result_files import write_bytes
from lattraj.study.messages import count, listing

BACKTEST_FILE = "backtest.json"

_SMALL_LOSS, _LARGE_LOSS = 0.01, 0.05
"""A model loses to the Markov chain if it is worse by the first share and a standard error, or by the second."""


@dataclass(frozen=True, eq=False)
class Backtest:
    """The tables of a backtest, without its cases."""

    model: str
    study_fingerprint: str
    model_fingerprint: str
    """Empty for a shipped model, which its name identifies."""
    horizon: int
    """The longest that was tested, in years."""
    gains: pd.DataFrame
    """`Validation.against_markov` for each ``span`` of horizons."""
    horizons: pd.DataFrame | None
    cover: pd.DataFrame | None
    """These two are None where folds of plots stood in for cuts."""
    comparison: pd.DataFrame | None = None
    reason: str = ""
    """Of the model "auto"."""

    @classmethod
    def of(cls, result: Validation, model: str, study_fingerprint: str, model_fingerprint: str = "") -> Self:
        years, surveys = (result.forecasts[name].to_numpy() for name in ("years_ahead", "surveys_ahead"))
        horizon = int(np.median(years) if result.cover is None else years.max())
        spans = {"one survey ahead": surveys == 1}
        if (far := (surveys > 1) & (3 * years > horizon)).any():
            spans[f"{years[far].min()} to {horizon} years ahead".removeprefix(f"{horizon} to ")] = far
        rows = [{"span": span} | result.against_markov(cases) for span, cases in spans.items() if cases.any()]
        horizons = None if result.cover is None else result.horizons
        return cls(model, study_fingerprint, model_fingerprint, horizon, pd.DataFrame(rows), horizons, result.cover)

    @property
    def summary(self) -> str:
        """A few sentences on how the model fared."""
        if self.cover is None:
            return f"In folds of plots, the log score was {self._against(self.gains)}. Long horizons are untested."
        inside = in_band(self.cover)
        return (
            f"In a backtest from {listing(self.cover['cut'].unique(), quote=False)}, the log score was "
            f"{self._against(self.gains)}. The 95% bands of cover held {inside:.0%} of the observed values, with an "
            f"interval score of {100 * interval_score(self.cover):.3g} points (lower is better)."
        )

    @property
    def lost(self) -> pd.Series:
        """For each span of horizons, whether the model did clearly worse than the Markov chain."""
        markov = self.gains["markov"]
        loss = self.gains["log_score"] - self.gains["markov"]
        return (loss > _LARGE_LOSS * markov) | (loss > self.gains["error"].clip(_SMALL_LOSS * markov))

    @property
    def narrow(self) -> Finding | None:
        """If the bands of cover held too little."""
        if self.cover is None or (held := in_band(self.cover)) >= LEAST_IN_BAND:
            return None
        detail = f"They held {held:.0%} of the observed values, not 95%, so projected cover is less sure than it looks."
        return Finding("bands", "open", "The bands of cover were too narrow in the backtest", [detail])

    @property
    def findings(self) -> list[Finding]:
        gain = self.gains["markov"] - self.gains["log_score"]
        status: Status = "open"
        headline = "Forecasts about as well as a Markov chain"
        if self.lost.any():
            status = "bad"
            headline = "Forecasts worse than a Markov chain, at some horizon"
        elif (gain > 2 * self.gains["error"]).any():
            status = "good"
            headline = "Forecasts better than a Markov chain, at some horizon"
        size = float((gain / self.gains["markov"]).abs().max())
        return [Finding("backtest", status, headline, [self.summary], size), *filter(None, [self.narrow])]

    def cautions(self, years: float) -> list[str]:
        """Warnings for a forecast so many years after the last visit."""
        notes = []
        if self.lost.any():
            notes.append(
                f"This model lost to a Markov chain in its backtest: it was {self._against(self.gains[self.lost])}."
            )
        if self.narrow:
            notes.append(str(self.narrow))
        if years > self.horizon:
            notes.append(
                f"The backtest reaches {count(self.horizon, 'year')} ahead, and this goes {years:.0f} years past the "
                "last visit. The later years are untested."
            )
        return notes

    @staticmethod
    def _against(gains: pd.DataFrame) -> str:
        clauses: list[str] = []
        for row in gains.itertuples():
            change = row.log_score / row.markov - 1
            comparison = "better" if change < 0 else "worse"
            if not clauses:
                comparison += " than the Markov chain"
            clauses.append(f"{abs(change):.1%} {comparison} {row.span} ({standard_error(row.error / row.markov)})")
        return ", and ".join(clauses)

    def to_json(self) -> str:
        values = {each.name: getattr(self, each.name) for each in fields(self)}
        return json.dumps(values, default=lambda table: table.to_dict("list"))

    @classmethod
    def from_json(cls, text: str) -> Self:
        values: dict[str, Any] = json.loads(text)
        return cls(**values | {name: pd.DataFrame(value) for name, value in values.items() if isinstance(value, dict)})

    def save(self, folder: str | Path) -> None:
        write_bytes(Path(folder, BACKTEST_FILE), self.to_json().encode())

    def is_of(self, fit: Fit) -> bool:
        """Whether it tested this fit's model on this fit's study."""
        if self.study_fingerprint != fit.study.fingerprint():
            return False
        if not self.model_fingerprint:
            return self.model == fit.tree.attrs.get("model")
        from lattraj.fitting.identity import model_differences

        return not model_differences(self.model_fingerprint, fit.tree.attrs.get("model_fingerprint", "{}"))


def standard_error(share: float) -> str:
    return f"standard error {share:.1%}" if np.isfinite(share) else "one plot and one year give no standard error"


def was_chosen(fit: Fit) -> bool:
    """Whether the model "auto" chose this fit's model."""
    return bool((backtest := backtest_of(fit)) and backtest.reason)


def backtest_of(fit: Fit, folder: str | Path | None = None) -> Backtest | None:
    """The fit's backtest, if it has one: from `validate` in a folder or just below it, or else from the model "auto".

    One that is found in the folder stays with the fit, so that its projections and predictions carry it.
    """
    files = [] if folder is None else [*Path(folder).glob(BACKTEST_FILE), *Path(folder).glob(f"*/{BACKTEST_FILE}")]
    for file in sorted(files, key=lambda file: -file.stat().st_mtime):
        try:
            backtest = Backtest.from_json(file.read_text(encoding="utf-8"))
        except (OSError, ValueError, TypeError, AttributeError):
            warnings.warn(f"Skipped {file}, which is damaged. Run the backtest again.", LattrajWarning, stacklevel=2)
            continue
        if backtest.is_of(fit):
            if (own := backtest_of(fit)) and own.reason:
                backtest = replace(backtest, comparison=own.comparison, reason=own.reason)
            fit.tree.attrs["backtest"] = backtest.to_json()
            break
    return Backtest.from_json(fit.tree.attrs["backtest"]) if "backtest" in fit.tree.attrs else None
