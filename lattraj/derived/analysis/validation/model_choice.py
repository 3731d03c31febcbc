"""The model "auto": the shipped model that forecasts a study best, or a simpler one that does as well."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from lattraj.derived.analysis.validation.forecasts import Forecast
from lattraj.derived.analysis.validation.holdout import Fold, Holdout, default_cuts, split
from lattraj.derived.analysis.validation.refitting import Refits
from lattraj.derived.analysis.validation.result import Validation
from lattraj.derived.analysis.validation.scores import LEAST_IN_BAND, in_band
from lattraj.errors import InputError
from lattraj.study import Study, limits
from lattraj.study.limits import whole_number
from lattraj.study.messages import count

CANDIDATES = ("markov", "chain", "default", "memory")
"""From the simplest and quickest."""
_PLOT_FOLDS = 3
_LEAST_ERROR = 0.005
"""The share of a log score that may be the Monte Carlo error of short fits."""


@dataclass(frozen=True, eq=False)
class Choice:
    model: str
    comparison: pd.DataFrame
    """For each candidate ``model``: its ``log_score``, how far that is ``behind`` the best, the gap's ``error``,
    and after cuts the share of the observed cover that lay ``in_band``."""
    reason: str
    results: dict[str, Validation]


def checked_horizon(model: object, horizon: int | None) -> int | None:
    if horizon is not None and not is_auto(model):
        raise InputError(
            "--horizon says how far ahead --model auto should judge its candidates. Give both, or neither."
        )
    return None if horizon is None else whole_number("horizon", horizon, 1, limits.YEAR_SPAN)


def is_auto(model: object) -> bool:
    return isinstance(model, str) and model == "auto"


def trial_folds(study: Study, horizon: int | None) -> list[Fold]:
    """Where the candidates are tried: after cuts, or in folds of plots where no plot has three visits."""
    if study.index.visit_rank.max() > 1 and (cuts := default_cuts(study, horizon)):
        return split(study, "after", cuts=cuts)
    revisited = len(np.unique(study.index.interval_plot))
    if revisited < 2:
        raise InputError("--model auto needs at least two revisited plots to try its candidates on. Name a model.")
    return split(study, "plots", min(_PLOT_FOLDS, revisited))


def choose(folds: Sequence[Fold], horizon: int | None, refits: Refits, *, until: int | None = None) -> Choice:
    """Take the simplest candidate whose log score is within a standard error of the best (Breiman's rule).

    One whose bands of cover were too narrow gives way to any other within that error. With ``until``, later cases
    do not count.
    """
    holdout: Holdout = "plots" if folds[0].cut is None else "after"
    attempts = iter(refits.attempts([(model, fold) for model in CANDIDATES for fold in folds]))
    results = {}
    refusals = []
    for model in CANDIDATES:
        own = [next(attempts) for _ in folds]
        if errors := [each for each in own if isinstance(each, InputError)]:
            refusals.append(f"{model} could not be fitted: {errors[0]}")
        else:
            results[model] = Validation.of(holdout, folds, [each for each in own if isinstance(each, Forecast)])
    if not results:
        raise InputError(" ".join(refusals))

    any_one = next(iter(results.values()))
    cases, span = _judged(any_one, horizon, until)
    losses = {model: -result.log_probabilities("lattraj")[cases] for model, result in results.items()}
    means = {model: any_one.mean(loss, cases) for model, loss in losses.items()}
    best = min(means, key=lambda model: means[model])
    table = pd.DataFrame(
        [
            (model, means[model], means[model] - means[best], any_one.standard_error(loss - losses[best], cases))
            for model, loss in losses.items()
        ],
        columns=["model", "log_score", "behind", "error"],
    )
    table["error"] = table["error"].clip(_LEAST_ERROR * means[best])
    close = table["model"][~(table["behind"] > table["error"])].tolist()
    trusted = close
    if holdout == "after":
        held = {model: in_band(result.cover, until) for model, result in results.items()}
        table["in_band"] = table["model"].map(held)
        trusted = [model for model in close if held[model] >= LEAST_IN_BAND] or close
    chosen = trusted[0]
    if narrow := close[: close.index(chosen)]:
        why = (
            f"Its log score {span} was {'the best' if chosen == best else 'within a standard error of the best'}. "
            f"The simpler {' and '.join(narrow)} scored about as well, but the cover too often left the bands."
        )
    elif chosen != best:
        why = f"{best} had the best log score {span}, but the simpler {chosen} was within a standard error of it."
    else:
        is_simplest = chosen == table["model"][0]
        simpler = "" if is_simplest else ", and each simpler model was more than a standard error behind"
        why = f"It had the best log score {span}{simpler}."
    reason = " ".join([f"Chose {chosen}.", why, *refusals])
    return Choice(chosen, table.assign(chosen=table["model"] == chosen), reason, results)


def choose_for(folds: Sequence[Fold], horizon: int | None, refits: Refits) -> list[Choice]:
    """A choice for each fold of a validation, from its training data alone.

    Cuts share their trials: those before the first cut, and each earlier cut, are scored up to the cut in question.
    """
    trials = [trial_folds(fold.training, horizon) for fold in (folds if folds[0].cut is None else folds[:1])]
    if folds[0].cut is not None:
        cuts = [fold.cut for fold in trials[0] if fold.cut is not None]
        earlier = split(folds[0].study, "after", cuts=cuts) if cuts else []
        trials = [[*earlier, *folds[:n]] or trials[0] for n in range(len(folds))]
    refits.attempts([(model, fold) for own in trials for fold in own for model in CANDIDATES])
    return [choose(own, horizon, refits, until=fold.cut) for fold, own in zip(folds, trials, strict=True)]


def _judged(result: Validation, horizon: int | None, until: int | None) -> tuple[NDArray[np.bool_], str]:
    """The cases in the second half of the horizon, or of the nearest that can be tested, or else all; in words too."""
    years = result.forecasts["years_ahead"].to_numpy()
    cases = result.forecasts["year"].to_numpy() <= (until or np.inf)
    if not cases.any():
        raise InputError("No site is seen twice in the training data, so --model auto has nothing to choose by.")
    if result.holdout == "plots":
        return cases, "in folds of plots (there are too few visits for cuts, so long horizons are untested)"
    if horizon is not None:
        reach = years[cases & (years >= horizon)].min(initial=years[cases].max())
        cases &= (years <= reach) & (2 * years > reach)
    low, high = years[cases].min(), years[cases].max()
    short = f" (the study allows no test at {horizon})" * int(high < (horizon or 0))
    return cases, f"{f'{low} to ' * int(low < high)}{count(int(high), 'year')} ahead{short}"
