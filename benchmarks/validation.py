"""Choose a model without the last visit, then score it on that visit: python benchmarks/validation.py --out DIR

The choice sees only the study without each plot's last visit and the events that led up to it. Within that, it holds
out the last visit again, or folds of plots where only one interval is left. It tries the formulas, then the shipped
models with the best formulas, then orders of the states, and keeps the lowest log score. The default model with plain
formulas is scored on the last visit too, for reference. The tables are printed as Markdown.

Run it again to go on after a break.
"""

import argparse
import sys
import zlib
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from common import REAL, load_study, print_table

import lattraj as lt
from lattraj.derived.validation.baselines import consecutive_counts
from lattraj.derived.validation.holdout import split

_TERRAIN, (_CLIMATE, _WARMING) = REAL["plum_island"]["initial"], REAL["quebec_forest"].values()
_BUILT = "I(dist_built_1985 > 0) + log1p(dist_built_1985)"
_SITE = "scale(temp_first) + scale(cmi_first) + scale(drainage)"
FORMULAS = {
    "plum_island": [
        (_TERRAIN, "1"),
        (_TERRAIN, "scale(elevation) + scale(slope)"),
        (_TERRAIN, "scale(elevation) + scale(slope) + scale(log1p(dist_built_1985))"),
        (f"{_TERRAIN} + {_BUILT}", "1"),
    ],
    "quebec_forest": [
        (_CLIMATE, _WARMING),
        (_CLIMATE, _SITE),
        (f"{_CLIMATE} + lat + lon", "1"),
    ],
}
"""Pairs of initial and drift formulas. The first is the plain one."""
_SCORES = {
    "Log score": "log_score",
    "Brier": "brier_score",
    "Calibration error": "calibration_error",
    "Figure of merit": "figure_of_merit",
}

Row = dict[str, str]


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

    def cells(self) -> Row:
        formulas = {"Initial": f"`{self.initial}`", "Drift": f"`{self.drift}`"}
        return {"Model": self.model, **formulas, "States": ", ".join(self.states)}


def state_orders(training: lt.Study) -> list[tuple[str, ...]]:
    """The first stick sets its state against all others, so try the most lasting first, and the most entered."""
    counts = consecutive_counts(training)
    lasting = np.argsort(np.diag(counts) / np.maximum(counts.sum(axis=1), 1), kind="stable")
    entered = np.argsort(np.diag(counts) - counts.sum(axis=0), kind="stable")
    return [tuple(training.states[n] for n in order) for order in (lasting[::-1], entered)]


def choose(
    training: lt.Study, formulas: list[tuple[str, str]], models: list[str], out: Path, **options: Any
) -> tuple[Candidate, list[Row]]:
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
            rows.append(candidate.cells() | dict(zip(("Log score", "Markov", "Converged"), figures, strict=True)))
            print(*rows[-1].values(), sep=" | ", file=sys.stderr, flush=True)
        return min(scores, key=scores.__getitem__)

    best = best_after([Candidate("default", *pair, training.states) for pair in formulas])
    best = best_after([replace(best, model=model) for model in models])
    return best_after([replace(best, states=order) for order in state_orders(training)]), rows


def score_rows(label: str, result: lt.Validation, models: list[str]) -> list[Row]:
    markov = result.scores["log_score"]["markov"]
    return [
        {
            "Forecaster": label if model == "lattraj" else model,
            **{head: f"{row[name]:.4f}" for head, name in _SCORES.items()},
            "Gain ± s.e.": f"{100 * row['gain_over_markov'] / markov:+.1f}% ± {100 * row['gain_se'] / markov:.1f}",
            "Converged": ("yes" if result.converged else "no") if model == "lattraj" else "",
        }
        for model, row in result.scores.loc[models].iterrows()
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("studies", nargs="*", default=list(FORMULAS), help=f"by default {' and '.join(FORMULAS)}")
    parser.add_argument("--data", type=Path, help="the folder of real studies; by default LATTRAJ_DATA")
    parser.add_argument("--out", type=Path, required=True, help="a folder for the fits")
    parser.add_argument("--models", nargs="*", default=lt.model_names(), help="by default, all the shipped ones")
    parser.add_argument("--folds", type=int, default=2, help="of the choice, where it holds out plots")
    parser.add_argument("--choice-draws", type=int, default=400, help="draws of the one chain of each candidate's fit")
    parser.add_argument("--draws", type=int, help="draws a chain of the final fits; by default, until converged")
    parser.add_argument("--chains", type=int, default=4, help="of the final fits")
    parser.add_argument("--tune", type=int)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--choose-only", action="store_true", help="stop before the last visit is looked at")
    args = parser.parse_args()
    if set(args.studies) - set(FORMULAS):
        parser.error(f"name studies among {', '.join(FORMULAS)}")

    shared = {"seed": args.seed, "tune": args.tune}
    for name in args.studies:
        study, out = load_study(name, args.data), args.out / name
        training = split(study, "last", 2)[0].training
        short = {"folds": args.folds, "draws": args.choice_draws, "chains": 1}
        chosen, rows = choose(training, FORMULAS[name], args.models, out / "choice", **short, **shared)
        print(f"\n{name}, without the last visit:\n")
        print_table(rows)
        print(f"\nChosen: {'; '.join(chosen.cells().values())}")
        if args.choose_only:
            continue
        full = {"holdout": "last", "draws": args.draws, "chains": args.chains} | shared
        plain = Candidate("default", *FORMULAS[name][0], study.states)
        print(f"\n{name}, the last visit:\n")
        print_table(
            score_rows("chosen", chosen.validate(study, out / "final", **full), ["lattraj"])
            + score_rows("default", plain.validate(study, out / "final", **full), ["lattraj", "markov", "persistence"])
        )


if __name__ == "__main__":
    main()
