"""`fit` as users call it: that of `lattraj.fitting`, with the model "auto" too."""

import inspect
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from lattraj.derived.validation.backtest import Backtest
from lattraj.derived.validation.choice import Choice, checked_horizon, choose, is_auto, trial_folds
from lattraj.derived.validation.refitting import SHORT, Refits, short_sampling
from lattraj.fitting import Fit, fitter
from lattraj.fitting.running.checkpoint import Output
from lattraj.fitting.running.progress import Display
from lattraj.study import Study
from lattraj.study.writing import write_table

_HORIZON = """horizon
    With ``model="auto"``, which backtests the shipped models markov, default and memory and fits the best: the years
    ahead at which to judge them. By default, all that the study can test.
"""


def fit(study: Study, *, model: Any = None, horizon: int | None = None, **options: Any) -> Fit:
    horizon = checked_horizon(model, horizon)
    if not is_auto(model):
        return fitter.fit(study, model=model, **options)
    _SIGNATURE.bind(study, **options)
    out, resume, overwrite = options.get("out"), bool(options.get("resume")), bool(options.get("overwrite"))
    counts = {name: options[name] for name in (*SHORT, "cores", "seed") if name in options}
    fitter.check_options(study, out, resume, overwrite, **counts)
    sampling = short_sampling(options) | {"resume": resume}
    where = {name: options[name] for name in ("client", "cores", "progressbar") if name in options}
    refits = Refits(sampling, out and Path(out, "auto", "forecasts"), short=True, **where)
    if out is None:
        choice = choose(trial_folds(study, horizon), horizon, refits)
    else:
        with Output(Path(out), resume=resume, overwrite=overwrite):
            choice = choose(trial_folds(study, horizon), horizon, refits)
    backtest = _backtest(study, choice)
    for name in ("comparison", "horizons", "cover") if out else ():
        if (table := getattr(backtest, name)) is not None:
            write_table(table, Path(str(out), "auto", f"{name}.csv"))
    table = choice.comparison.drop(columns="chosen").to_string(index=False, float_format="{:.4f}".format)
    Display(refits.progressbar).say(f"\n{table}\n\n{choice.reason}\n{backtest.summary}\n")
    options["attrs"] = {**(options.get("attrs") or {}), "backtest": backtest.to_json()}
    return fitter.fit(study, model=choice.model, **options)


def _backtest(study: Study, choice: Choice) -> Backtest:
    """That of the chosen model, with the other candidates' scores by horizon."""
    backtest = Backtest.of(choice.results[choice.model], choice.model, study.fingerprint())
    if (horizons := backtest.horizons) is not None:
        others = {f"model {name}": each.horizons for name, each in choice.results.items() if name != choice.model}
        rows = [table[table["model"] == "lattraj"].assign(model=name) for name, table in others.items()]
        horizons = pd.concat([horizons, *rows], ignore_index=True)
    return replace(backtest, horizons=horizons, comparison=choice.comparison, reason=choice.reason)


_SIGNATURE = inspect.signature(fitter.fit)
_PARAMETERS = [*_SIGNATURE.parameters.values(), inspect.signature(fit).parameters["horizon"]]
fit.__signature__ = _SIGNATURE.replace(parameters=_PARAMETERS)  # type: ignore[attr-defined]
fit.__doc__ = (inspect.getdoc(fitter.fit) or "").replace("\nReturns\n", f"{_HORIZON}\nReturns\n")
