"""What `fit` does for the model "auto", before it fits the one that is chosen."""

from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from lattraj.derived.analysis.validation.backtest import Backtest
from lattraj.derived.analysis.validation.model_choice import Choice, checked_horizon, choose, trial_folds
from lattraj.derived.analysis.validation.refitting import Refits, recalled, recorded, short_sampling, trial_sampler
from lattraj.fitting.result import FIT_FILE
from lattraj.fitting.running.output import Output
from lattraj.fitting.running.progress import Display
from lattraj.study import Study
from lattraj.study.writing import write_table


def chosen_options(
    study: Study,
    model: object,
    asked: dict[str, Any],
    where: dict[str, Any],
    out: str | Path | None,
    *,
    resume: bool,
    overwrite: bool,
) -> tuple[str, str, dict[str, Any]]:
    """The best model, its backtest as JSON, and the options of `fit` for it: those ``asked``, or a resumed run's."""
    trials = None if out is None else Path(out, "auto")
    given = recalled(trials, asked | {"horizon": checked_horizon(model, asked["horizon"]), "resume": resume})
    # Longer chains for the fit are no reason to make the trials again.
    first = recalled(trials, given | {"draws": None}) if resume else given
    refits = Refits(short_sampling(first) | {"resume": resume}, trials and trials / "forecasts", short=True, **where)
    output = nullcontext() if out is None else Output(Path(out), resume=resume, overwrite=overwrite)
    with output, recorded(trials, first):
        choice = choose(trial_folds(study, given["horizon"]), given["horizon"], refits)

    backtest = _backtest(study, choice)
    if trials:
        for name in ("comparison", "horizons", "cover"):
            file = trials / f"{name}.csv"
            file.unlink(missing_ok=True)
            if (table := getattr(backtest, name)) is not None:
                write_table(table, file)
    table = choice.comparison.drop(columns="chosen").to_string(index=False, float_format="{:.4f}".format)
    Display(where["progressbar"]).say(f"\n{table}\n\n{choice.reason}\n{backtest.summary}\n")

    options = given | {"sampler": trial_sampler(choice.model, given["sampler"])}
    if resume and Path(str(out), FIT_FILE).exists():
        options["draws"] = asked["draws"]
    return choice.model, backtest.to_json(), options


def _backtest(study: Study, choice: Choice) -> Backtest:
    """That of the chosen model, with the other candidates' scores by horizon."""
    backtest = Backtest.of(choice.results[choice.model], choice.model, study.fingerprint())
    if (horizons := backtest.horizons) is not None:
        others = {f"model {name}": each.horizons for name, each in choice.results.items() if name != choice.model}
        rows = [table[table["model"] == "lattraj"].assign(model=name) for name, table in others.items()]
        horizons = pd.concat([horizons, *rows], ignore_index=True)
    return replace(backtest, horizons=horizons, comparison=choice.comparison, reason=choice.reason)
