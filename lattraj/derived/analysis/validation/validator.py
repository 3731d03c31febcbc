"""Refit without some visits, forecast them, and score the forecasts."""

import re
import shutil
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from lattraj.derived.analysis.validation.backtest import BACKTEST_FILE, Backtest
from lattraj.derived.analysis.validation.holdout import Fold, Holdout, default_holdout, split
from lattraj.derived.analysis.validation.model_choice import Choice, checked_horizon, choose_for, is_auto
from lattraj.derived.analysis.validation.refitting import SHORT, Refits, recalled, recorded, short_sampling
from lattraj.derived.analysis.validation.result import Validation
from lattraj.derived.engine.fitted_model import cannot_be_carried
from lattraj.errors import InputError, UnsupportedModelError, warn_of
from lattraj.fitting.result import FIT_FILE
from lattraj.study import Study
from lattraj.study.limits import whole_number

_FOLDS = 5


def validate(
    study: Study,
    *,
    holdout: Holdout | None = None,
    folds: int = 5,
    cuts: Iterable[int] | int | None = None,
    model: Callable[[Study], Any] | str | Path | None = None,
    horizon: int | None = None,
    out: str | Path | None = None,
    client: Any = None,
    cores: int | None = None,
    progressbar: bool = True,
    **options: Any,
) -> Validation:
    """Refit without some visits, and score the forecasts of them against Markov chains and persistence.

    Parameters
    ----------
    study
        The whole study.
    holdout
        "after" trains on the visits up to each of the `cuts` and scores every later one. "last" holds out the last
        visit of every revisited plot. "plots" makes `folds` fits, in each of which a share of the plots give only the
        first visit that their forecast starts from. By default "after" with cuts, or else "last" if some plot has
        three visits.
    folds, cuts
        The number of folds of plots, and the calendar years of the cuts: by default up to three.
    model
        As for `fit`, but not a ``pm.Model``: it is built anew for each training study. "auto" chooses a shipped model
        for each fold from that fold's training data alone.
    horizon
        The years ahead at which "auto" judges its candidates.
    out
        A folder for the score tables, and for each fold's checkpoints and fit unless folds run on a cluster.
    client, cores, progressbar
        Where the folds run, or the chains of a single fold, and whether to show their progress.
    **options
        ``sampler``, ``draws``, ``tune``, ``chains``, ``seed``, ``resume`` and ``overwrite``, as for `fit`. Unless
        ``draws`` is given, the fits of "after" are short.

    Returns
    -------
    Validation

    Notes
    -----
    A case is a site at a held-out visit, and one with no earlier state in training is not scored. The default cuts fall
    where about 30%, 50% and 75% of the intervals had ended, and short fits are one chain of 100 + 150 draws. Plots are
    dealt into the same folds whatever the seed. Held-out events are averaged over those of training intervals that
    began in the plot's commonest state. With memory, visits past the first are averaged over 100 to 400 paths, whose
    Monte Carlo error on average makes the log score worse.

    "markov" adds one to each count. "markov_continuous" is fitted by maximum likelihood, with a tenth of a departure
    from each state to keep its rates above zero. "persistence" stays with chance (stays + 1) / (pairs + 2), and spreads
    the rest evenly. For the figure of merit each state loses as many sites as the forecast expects: those likeliest to
    change, each to its likeliest other state. Standard errors give neighbouring years Bartlett's weights.

    Examples
    --------
    >>> short = {"draws": 20, "tune": 20, "chains": 1, "cores": 1, "progressbar": False}
    >>> list(lt.validate(study, holdout="plots", folds=2, **short).scores.index)
    ['lattraj', 'markov', 'markov_continuous', 'persistence']
    """
    if not isinstance(study, Study):
        raise InputError(f"validate takes a Study, not {type(study).__name__}. Read a folder with read_study(folder).")
    years = [] if cuts is None else list(cuts) if isinstance(cuts, Iterable) else [cuts]
    design = {
        "holdout": holdout,
        "folds": None if folds == _FOLDS else folds,
        "cuts": years or None,
        "horizon": horizon,
    }
    options = recalled(out, options | design)
    holdout, folds, years, horizon = (options.pop(name) for name in design)
    folds = _FOLDS if folds is None else folds
    years = years or []
    holdout = holdout or ("after" if years else default_holdout(study))
    horizon = checked_horizon(model, horizon)
    if holdout not in ("last", "plots", "after"):
        raise InputError(f"holdout must be 'last', 'plots' or 'after', not {holdout!r}.")
    if years and holdout != "after":
        raise InputError(f"--cut is for --holdout after, not {holdout}.")
    if out is not None and Path(out, "scores.csv").exists() and not (options.get("resume") or options.get("overwrite")):
        raise InputError(f"{out} holds a validation already. Choose another folder, or use --resume or --overwrite.")
    if options.get("resume") and out is None:
        raise InputError("resume needs out, the folder of the run to go on with.")
    parts = split(study, holdout, whole_number("folds", folds, 2, 100_000), years, horizon)
    if not any(len(fold.site) for fold in parts):
        raise InputError("No site is seen both at a held-out visit and before it, so there is nothing to score.")

    if not is_auto(model):
        parts = _accepted(model, parts, holdout == "after" and not years)

    options = {name: value for name, value in options.items() if value is not None}
    where: dict[str, Any] = {"client": client, "cores": cores, "progressbar": progressbar}
    with recorded(out, options | {"holdout": holdout, "folds": folds, "cuts": years or None, "horizon": horizon}):
        result = _scored(model, holdout, parts, horizon, Path(out) if out else None, options, where)
    warn_of(result.notes)
    if out is not None:
        result.save(out)
        if options.get("overwrite"):
            _remove_other_folds(Path(out), parts)
        Path(out, BACKTEST_FILE).unlink(missing_ok=True)
        if holdout != "last":
            Backtest.of(result, *_identity(model, study)).save(out)
    return result


def _scored(
    model: Any,
    holdout: Holdout,
    parts: list[Fold],
    horizon: int | None,
    out: Path | None,
    options: dict[str, Any],
    where: dict[str, Any],
) -> Validation:
    short = holdout == "after" and "draws" not in options
    refits = Refits(SHORT | options if short else options, out, keep_fits=True, short=short, **where)
    models = [model] * len(parts)
    choices = None
    if is_auto(model):
        sampling = short_sampling(options) | {"resume": options.get("resume", False)}
        trials = Refits(sampling, out and out / "forecasts", short=True, **where)
        choices = choose_for(parts, horizon, trials)
        models = [choice.model for choice in choices]
        # The trials at later cuts have made most of the fits that are needed, unless longer ones are asked for.
        refits = (
            trials if holdout == "after" and all(refits.options.get(key) == sampling[key] for key in SHORT) else refits
        )

    result = Validation.of(holdout, parts, refits.forecasts(list(zip(models, parts, strict=True))))
    return replace(result, choices=None if choices is None else _choice_table(parts, choices))


def _accepted(model: Any, parts: list[Fold], may_drop: bool) -> list[Fold]:
    """The folds, without any default cuts that leave the model too little to learn from."""
    try:
        _check_model(model, parts[0].training)
    except InputError as error:
        if not may_drop or len(parts) == 1:
            raise
        later = _accepted(model, parts[1:], may_drop)
        warn_of([f"Left out the cut in {parts[0].cut}, since the model refuses the visits up to then: {error}"])
        return later
    return parts


def _remove_other_folds(out: Path, parts: Sequence[Fold]) -> None:
    """The fits of a validation that this one has replaced."""
    for folder in set(out.iterdir()) - {out / fold.name for fold in parts}:
        if re.fullmatch(r"(cut|fold)-\d+|last-visit", folder.name) and folder.is_dir():
            (folder / FIT_FILE).unlink(missing_ok=True)
            shutil.rmtree(folder / "checkpoint", ignore_errors=True)
            with suppress(OSError):
                folder.rmdir()


def _choice_table(folds: Sequence[Fold], choices: Sequence[Choice]) -> pd.DataFrame:
    tables = {
        fold.name: choice.comparison.assign(reason=np.where(choice.comparison["chosen"], choice.reason, ""))
        for fold, choice in zip(folds, choices, strict=True)
    }
    return pd.concat(tables, names=["fold"]).reset_index("fold").reset_index(drop=True)


def _identity(model: Any, study: Study) -> tuple[str, str, str]:
    """The model's name, the study's fingerprint, and the model's unless it is a shipped one."""
    from lattraj.fitting.identity import model_fingerprint, resolve_model

    if model is None or (isinstance(model, str) and not Path(model).is_file()):
        return model or "default", study.fingerprint(), ""
    name, built = resolve_model(model, study)
    return name, study.fingerprint(), model_fingerprint(built)


def _check_model(model: Any, training: Study) -> None:
    """Refuse before sampling what could not be forecast after it."""
    import pymc as pm

    from lattraj.fitting.identity import resolve_model
    from lattraj.model.graph.own_terms import read_own_terms
    from lattraj.model.graph.structure import read_structure

    if isinstance(model, pm.Model):
        raise InputError("A pm.Model holds the held-out visits too. Pass the function or file that builds it.")
    if model is not None:
        try:
            built = resolve_model(model, training)[1]
            terms = read_own_terms(built, read_structure(built))[0]
        except UnsupportedModelError as error:
            raise UnsupportedModelError(f"Forecasts cannot be derived from this model: {error}.") from error
        for term in terms:
            if term.obstacle and term.part != "start":
                raise cannot_be_carried(term, term.obstacle)
