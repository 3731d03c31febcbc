"""Score the shipped models on real studies: python benchmarks/validation.py amazon jornada --out DIR

By default it backtests each model after rolling cuts, with short fits. Each fit is made once, and serves both its
model's row and the trials of auto, which chooses at each cut from the years up to it. With --last it scores each plot's
last visit instead, from fits that run until they converge. The tables are printed as Markdown.

Run it again to go on after a break. Use a new folder once the library has changed.
"""

import argparse
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from common import REAL, load_study, print_table

import lattraj as lt
from lattraj.derived.analysis.validation.baselines import MARKOV_CHAINS
from lattraj.derived.analysis.validation.holdout import split
from lattraj.derived.analysis.validation.model_choice import CANDIDATES, choose_for
from lattraj.derived.analysis.validation.refitting import SHORT, Refits
from lattraj.derived.analysis.validation.scores import in_band, interval_score

Row = dict[str, str]


def backtest(study: lt.Study, out: Path, args: argparse.Namespace, sampling: dict[str, Any]) -> Iterator[Row]:
    folds = split(study, "after", cuts=args.cuts, horizon=args.horizon)
    refits = Refits(SHORT | sampling, out, cores=args.cores, short=True)
    refits.attempts([(model, fold) for model in args.models if model != "auto" for fold in folds])
    results = {}
    for model in args.models:
        names = [choice.model for choice in choose_for(folds, args.horizon, refits)] if model == "auto" else None
        forecasts = refits.forecasts(list(zip(names or [model] * len(folds), folds, strict=True)))
        results[f"`{model}`" + (f" ({', '.join(names)})" if names else "")] = lt.Validation.of(
            "after", folds, forecasts
        )

    any_one = next(iter(results.values()))
    far = int(np.ceil(np.ptp(study.index.visit_year) / 3))
    spans = {
        "All later visits": any_one.forecasts["surveys_ahead"].to_numpy() > 0,
        "One survey ahead": any_one.forecasts["surveys_ahead"].to_numpy() == 1,
        f"{far} years or more": any_one.forecasts["years_ahead"].to_numpy() >= far,
    }
    spans = {span: cases for span, cases in spans.items() if cases.any()}
    print(f"Cuts in {', '.join(str(fold.cut) for fold in folds)}. In brackets, the gain over the better chain ± s.e.\n")
    for label, result in results.items():
        cells = {span: _against_markov(result, cases) for span, cases in spans.items()}
        bands = f"{in_band(result.cover):.0%}, {100 * interval_score(result.cover):.1f}"
        yield {"Forecaster": label, **cells, "Cover in its band, interval score": bands}
    for chain in MARKOV_CHAINS:
        cells = {span: f"{-any_one.log_probabilities(chain)[cases].mean():.4f}" for span, cases in spans.items()}
        yield {"Forecaster": f"baseline {chain}", **cells, "Cover in its band, interval score": ""}


def last_visit(study: lt.Study, out: Path, args: argparse.Namespace, sampling: dict[str, Any]) -> Iterator[Row]:
    for model in args.models:
        folder = out / "-".join([model, *(f"{name}{value}" for name, value in sampling.items() if name != "resume")])
        result = lt.validate(study, holdout="last", model=model, out=folder, cores=args.cores, **sampling)
        converged = "yes" if result.converged else "no"
        yield {"Forecaster": f"`{model}`", "Last visit": _against_markov(result), "Converged": converged}
    for chain in MARKOV_CHAINS:
        score = f"{result.scores['log_score'][chain]:.4f}"
        yield {"Forecaster": f"baseline {chain}", "Last visit": score, "Converged": ""}


def _against_markov(result: lt.Validation, cases: np.ndarray | None = None) -> str:
    found = result.against_markov(cases)
    gain = 1 - found["log_score"] / found["markov"]
    error = found["error"] / found["markov"]
    return f"{found['log_score']:.4f} ({gain:+.1%} ± {100 * error:.1f})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("studies", nargs="+", choices=list(REAL))
    parser.add_argument("--data", type=Path, help="the folder of real studies; by default LATTRAJ_DATA")
    parser.add_argument("--out", type=Path, required=True, help="a folder for the fits and forecasts")
    parser.add_argument("--models", nargs="+", default=[*CANDIDATES, "auto"], choices=[*lt.model_names(), "auto"])
    parser.add_argument("--last", action="store_true", help="score the last visit instead")
    parser.add_argument("--cuts", nargs="+", type=int, default=[], help="by default, those of lattraj validate")
    parser.add_argument("--horizon", type=int, help="at which auto chooses; by default, all that it can test")
    for name in ("draws", "tune", "chains", "cores"):
        parser.add_argument(f"--{name}", type=int)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()

    sampling = {name: value for name in (*SHORT, "seed") if (value := getattr(args, name)) is not None}
    for name in args.studies:
        print(f"\n{name}\n")
        study = load_study(name, args.data)
        began = time.monotonic()
        score = last_visit if args.last else backtest
        print_table(list(score(study, args.out / name / score.__name__, args, sampling | {"resume": True})))
        print(f"\n{time.monotonic() - began:.0f} s")


if __name__ == "__main__":
    main()
