"""Choose a model without the last visit, then score it on that visit: python benchmarks/validation.py --out DIR

The choice sees only the study without each plot's last visit and the events that led up to it. Within that, it holds
out the last visit again, or folds of plots where only one interval is left. It tries the formulas, then the shipped
models with the best formulas, then orders of the states, and keeps the lowest log score. The default model with plain
formulas is scored on the last visit too, for reference. The tables are printed as Markdown.

The real studies are taken from the folder that --data or LATTRAJ_DATA names. Run it again to go on after a break.
"""

import argparse
import os
import sys
import warnings
import zlib
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

import lattraj as lt
from lattraj.derived.holdout import consecutive_counts, split

_TERRAIN, _CLIMATE = "elevation + slope", "temp + cmi + drainage"
_WARMING, _SITE = "diff(temp) + diff(cmi)", "scale(temp_first) + scale(cmi_first) + scale(drainage)"
FORMULAS = {
    "plum_island": [
        (_TERRAIN, "1"),
        (_TERRAIN, "scale(elevation) + scale(slope)"),
        (_TERRAIN, "scale(elevation) + scale(slope) + scale(log1p(dist_built_1985))"),
    ],
    "quebec_forest": [
        (_CLIMATE, _WARMING),
        (_CLIMATE, _SITE),
        (f"{_CLIMATE} + lat + lon", "1"),
    ],
}
"""Pairs of initial and drift formulas. The first is the plain one."""


@dataclass(frozen=True)
class Candidate:
    model: str
    initial: str
    drift: str
    states: tuple[str, ...]

    def validate(self, study: lt.Study, out: Path, **options: Any) -> lt.Validation:
        study = study.with_formulas(initial=self.initial, drift=self.drift).with_states(self.states)
        folder = out / f"{self.model}-{zlib.crc32(repr([self, options['draws'], options['chains']]).encode()):08x}"
        return lt.validate(study, model=self.model, out=folder, resume=True, progressbar=False, **options)

    def cells(self) -> list[str]:
        return [self.model, f"`{self.initial}`", f"`{self.drift}`", ", ".join(self.states)]


def state_orders(training: lt.Study) -> list[tuple[str, ...]]:
    """The first stick sets its state against all others, so try the most lasting first, and the most entered."""
    counts = consecutive_counts(training)
    lasting = np.argsort(np.diag(counts) / np.maximum(counts.sum(axis=1), 1), kind="stable")
    entered = np.argsort(np.diag(counts) - counts.sum(axis=0), kind="stable")
    return [tuple(training.states[n] for n in order) for order in (lasting[::-1], entered)]


def choose(
    training: lt.Study, formulas: list[tuple[str, str]], models: list[str], out: Path, **options: Any
) -> tuple[Candidate, list[list[str]]]:
    """The best candidate, and a table row for each one tried."""
    scores: dict[Candidate, float] = {}
    rows = []

    def best_after(candidates: list[Candidate]) -> Candidate:
        for candidate in candidates:
            if candidate in scores:
                continue
            try:
                result = candidate.validate(training, out, **options)
            except lt.InputError as error:
                scores[candidate], figures = np.inf, [f"not fitted: {str(error).rpartition(': ')[2]}", "", ""]
            else:
                scores[candidate], markov = result.scores["log_score"][["lattraj", "markov"]]
                figures = [f"{scores[candidate]:.4f}", f"{markov:.4f}", "yes" if result.converged else "no"]
            rows.append(candidate.cells() + figures)
            print(*rows[-1], sep=" | ", file=sys.stderr, flush=True)
        return min(scores, key=scores.__getitem__)

    best = best_after([Candidate("default", *pair, training.states) for pair in formulas])
    best = best_after([replace(best, model=model) for model in models])
    return best_after([replace(best, states=order) for order in state_orders(training)]), rows


def score_rows(label: str, result: lt.Validation, models: list[str]) -> list[list[str]]:
    markov = result.scores["log_score"]["markov"]
    return [
        [
            label if model == "lattraj" else model,
            *(f"{row[name]:.4f}" for name in ("log_score", "brier_score", "calibration_error", "figure_of_merit")),
            f"{100 * row['gain_over_markov'] / markov:+.1f}% ± {100 * row['gain_se'] / markov:.1f}",
            ("yes" if result.converged else "no") if model == "lattraj" else "",
        ]
        for model, row in result.scores.loc[models].iterrows()
    ]


def print_table(title: str, header: list[str], rows: list[list[str]]) -> None:
    print(f"\n{title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print(f"| {' | '.join(row)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("studies", nargs="*", default=list(FORMULAS), help=f"by default {' and '.join(FORMULAS)}")
    parser.add_argument("--data", type=Path, default=os.environ.get("LATTRAJ_DATA"), help="the folder of studies")
    parser.add_argument("--out", type=Path, required=True, help="a folder for the fits")
    parser.add_argument("--models", nargs="*", default=lt.model_names(), help="by default, all the shipped ones")
    parser.add_argument("--folds", type=int, default=2, help="of the choice, where it holds out plots")
    parser.add_argument("--choice-draws", type=int, default=400, help="draws of the one chain of each candidate's fit")
    parser.add_argument("--draws", type=int, help="draws a chain of the final fits; by default, until converged")
    parser.add_argument("--tune", type=int)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--choose-only", action="store_true", help="stop before the last visit is looked at")
    args = parser.parse_args()
    if args.data is None or set(args.studies) - set(FORMULAS):
        parser.error(f"give --data or set LATTRAJ_DATA, and name studies among {', '.join(FORMULAS)}")
    warnings.simplefilter("ignore", lt.LattrajWarning)

    described, shared = ["Model", "Initial", "Drift", "States"], {"seed": args.seed, "tune": args.tune}
    for name in args.studies:
        study, out = lt.read_study(args.data / name), args.out / name
        training = split(study, "last", 2)[0].training
        short = {"folds": args.folds, "draws": args.choice_draws, "chains": 1}
        chosen, rows = choose(training, FORMULAS[name], args.models, out / "choice", **short, **shared)
        print_table(f"{name}, without the last visit:", [*described, "Log score", "Markov", "Converged"], rows)
        print(f"\nChosen: {'; '.join(chosen.cells())}")
        if args.choose_only:
            continue
        full = {"holdout": "last", "draws": args.draws, "chains": 4} | shared
        plain = Candidate("default", *FORMULAS[name][0], study.states)
        rows = score_rows("chosen", chosen.validate(study, out / "final", **full), ["lattraj"])
        rows += score_rows(
            "default", plain.validate(study, out / "final", **full), ["lattraj", "markov", "persistence"]
        )
        header = [
            "Forecaster",
            "Log score",
            "Brier",
            "Calibration error",
            "Figure of merit",
            "Gain ± s.e.",
            "Converged",
        ]
        print_table(f"{name}, the last visit:", header, rows)


if __name__ == "__main__":
    main()
