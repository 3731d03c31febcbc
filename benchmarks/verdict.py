"""Can the report's verdict be believed? python benchmarks/verdict.py [sound] [faults] [real]

sound   Studies simulated from `chain` as it was fitted to real ones, and fitted again: how many get a cross?
faults  Simulated studies with one fault each: how many get a cross that names its cause?
real    The verdict on each real study, and what is left of it after following its advice.
"""

import argparse
import os
import shlex
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from common import REAL, load_study, print_table
from scipy.special import softmax

import lattraj as lt
from lattraj.cli import main
from lattraj.cli.options import prepared
from lattraj.derived.analysis.checks.replicates import replicates
from lattraj.derived.engine.fitted_model import FittedModel
from lattraj.finding import Finding
from lattraj.report.verdict import forecast_findings, judge

Row = dict[str, str]
STATES = np.array(["Forest", "Shrub", "Cleared"])
SOUND = ["quebec_forest", "cav", "cerrado_truth", "jornada", "utah_ice"]
CAUSES = {
    "a missing region": "region",
    "a missed curve": "elevation",
    "unequal weights": "hectares",
    "a lasting treatment": "thinning",
    "a change of pace": "year",
}


def findings(fit: lt.Fit, *statuses: str) -> list[Finding]:
    return judge(fit, lt.predictive_checks(fit), forecasts=list(forecast_findings(fit, None))).having(*statuses)


def sound(options: argparse.Namespace) -> Iterator[Row]:
    for name in SOUND:
        study = load_study(name)
        model = FittedModel(lt.fit(study, model="chain", seed=0), visits=True)
        crosses = []
        for seed, replicate in enumerate(replicates(model, options.repeats, np.random.default_rng(0))):
            fit = lt.fit(_with_states(study, replicate.new_plots), model="chain", seed=seed)
            crosses.append([finding.kind for finding in findings(fit, "bad")])
        kinds = Counter(kind for each in crosses for kind in each)
        yield {
            "simulated from": name,
            "with a cross": f"{sum(map(bool, crosses))} of {len(crosses)}",
            "for": _counted(kinds),
        }


def _with_states(study: lt.Study, states: np.ndarray) -> lt.Study:
    seen = np.flatnonzero(states >= 0)
    keys = [name for name in ("plot", "subplot") if name in study.observations]
    table = study.sites[keys].iloc[study.index.cell_site[seen]]
    return study.with_observations(
        table.assign(year=study.index.cell_year[seen], state=np.array(study.states)[states[seen]])
    )


def planted(fault: str, odds_ratio: float, plots: int, seed: int, surveys: int = 9) -> lt.Study:
    """Uneven gaps, good and bad years, and columns that explain nothing. The fault multiplies the odds of change."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"plot": range(plots), "x_km": rng.uniform(0, 100, plots), "y_km": rng.uniform(0, 100, plots)})
    table["region"] = rng.choice(["Hills", "Plain", "Coast"], plots, p=[0.45, 0.3, 0.25])
    table["soil"] = rng.choice(["Clay", "Sand"], plots)
    table["elevation"] = rng.uniform(0, 2000, plots)
    table["slope"] = rng.gamma(2, 3, plots)
    is_dense = rng.random(plots) < 0.5
    table["hectares"] = np.where(is_dense, 10, 200) if fault == "unequal weights" else 100
    years = 1980 + rng.integers(3, 7, surveys).cumsum()
    thinned = np.where(rng.random(plots) < 0.3, rng.choice(years[1:-1], plots), 9999)
    events = pd.DataFrame({"plot": range(plots), "year": thinned, "thinning": 1})[thinned < 9999]

    seen = [rng.choice(3, plots, p=[0.6, 0.25, 0.15])]
    for survey in range(1, surveys):
        is_hit = {
            "a missing region": table["region"] == "Coast",
            "a missed curve": np.exp(-(((table["elevation"] - 1000) / 400) ** 2)),
            "unequal weights": is_dense,
            "a lasting treatment": thinned <= years[survey],
            "a change of pace": np.full(plots, survey > 0.6 * surveys),
        }[fault]
        leaving = -3.2 + np.log((years[survey] - years[survey - 1]) / 5) + rng.normal(0, 0.1) + 0.04 * table["slope"]
        leaving = np.asarray(leaving + np.log(odds_ratio) * is_hit)
        chance = softmax(leaving[:, None] * (np.arange(3) != seen[-1][:, None]), axis=1)
        seen.append((rng.random((plots, 1)) > chance.cumsum(axis=1)[:, :-1]).sum(axis=1))
    rows = {"plot": np.tile(range(plots), surveys), "year": np.repeat(years, plots), "state": STATES[np.ravel(seen)]}
    return lt.Study.from_tables(pd.DataFrame(rows), table, events=events, states=list(STATES), initial="slope")


def faults(options: argparse.Namespace) -> Iterator[Row]:
    for fault in options.faults:
        right = []
        others: Counter[str] = Counter()
        for seed in range(options.repeats):
            study = planted(fault, options.odds_ratio, options.plots, seed, options.surveys)
            fit = lt.fit(study, model=options.model, sampler="laplace", seed=seed, draws=200)
            found = findings(fit, "bad", "open")
            named = [each for each in found if each.column == CAUSES[fault]]
            right += named[:1]
            others.update(each.column or each.kind for each in found if each.status == "bad" and each not in named)
        statuses = Counter(each.status for each in right)
        size = f"{np.median([each.size for each in right]):.0%}" if right else ""
        row = {
            "fault": fault,
            "crossed": f"{statuses['bad']} of {options.repeats}",
            "questioned": str(statuses["open"]),
        }
        yield row | {"median size": size, "other crosses": _counted(others)}


def real(options: argparse.Namespace) -> Iterator[Row]:
    for name in options.studies:
        attrs = {"study_folder": str(Path(os.environ["LATTRAJ_DATA"], name))}
        found = findings(lt.fit(load_study(name), model="chain", seed=0, attrs=attrs), "bad", "open")
        crosses = [each for each in found if each.status == "bad"]
        row = {"study": name, "crosses": " ".join(f"{each.headline}. {each.details[0]}" for each in crosses)}
        row["questions"] = ", ".join(each.kind for each in found if each.status == "open")
        row["crosses after the advice"] = ""
        if command := next((each.command for each in crosses if each.command), ""):
            left = findings(_followed(command), "bad")
            row["crosses after the advice"] = " ".join(f"{each.headline}. {each.details[0]}" for each in left) or "none"
        yield row


def _followed(command: str) -> lt.Fit:
    options = main.commands["fit"].make_context("fit", shlex.split(command)[2:]).params
    with prepared(options.pop("folder"), options) as (study, arguments):
        return lt.fit(study, model=arguments["model"], seed=0)


def _counted(kinds: Counter[str]) -> str:
    return ", ".join(f"{kind} ({number})" for kind, number in kinds.most_common())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", default=["sound", "faults", "real"])
    parser.add_argument("--repeats", type=int, default=20)
    parser.add_argument("--faults", nargs="+", default=list(CAUSES))
    parser.add_argument("--model", default="chain")
    parser.add_argument("--odds-ratio", type=float, default=2)
    parser.add_argument("--plots", type=int, default=1000)
    parser.add_argument("--surveys", type=int, default=9)
    parser.add_argument("--studies", nargs="+", default=list(REAL))
    options = parser.parse_args()
    for part in options.parts:
        print_table({"sound": sound, "faults": faults, "real": real}[part](options))
        print()
