"""How much the transitions depend on the order of the states: python benchmarks/state_order.py [--data FOLDER]

Fits each study in its own order, reversed, commonest state first and rarest first, and prints a Markdown table of the
largest changes in the expected transition matrix.
The real studies are taken from the folder that --data or LATTRAJ_DATA names.
"""

import argparse
import os
from pathlib import Path

import numpy as np

import lattraj as lt
from lattraj.derived.sensitivity import largest_shifts

REAL = {
    "plum_island": {"initial": "elevation + slope"},
    "quebec_forest": {"initial": "temp + cmi + drainage", "drift": "diff(temp) + diff(cmi)"},
}
COLUMNS = [
    "Study",
    "Span",
    "Largest shift",
    "In",
    "With the order",
    "MC error",
    "Posterior sd",
    "Mean shift",
    "Converged",
]


def rows(name: str, study: lt.Study, seed: int, **sampling: int | None) -> list[list[str]]:
    """Shifts and their errors in percentage points, for each span."""
    fit = lt.fit(study, seed=seed, progressbar=False, **sampling)
    result = lt.order_sensitivity(fit, seed=seed + 1, progressbar=False, **sampling)
    return [
        [
            name,
            "first to last visit" if shift["span"] == "observed" else f"{result.attrs['years']} years on",
            f"{100 * shift['shift']:+.1f}",
            f"{shift['from']} → {shift['to']}",
            shift["variant"],
            f"{100 * shift['mcse']:.2f}",
            f"{100 * shift['sd']:.1f}",
            f"{100 * float(np.abs(result['shift'].sel(span=shift['span'])[1:]).mean()):.2f}",
            f"{int(result['converged'].sum())} of {result.sizes['variant']}",
        ]
        for shift in largest_shifts(result)
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path, default=os.environ.get("LATTRAJ_DATA"))
    parser.add_argument("--studies", nargs="+", choices=["simulated", *REAL], default=["simulated", *REAL])
    parser.add_argument("--plots", type=int, default=200, help="plots in the simulated study")
    parser.add_argument("--seed", type=int, default=0)
    for name in ("draws", "tune", "cores"):
        parser.add_argument(f"--{name}", type=int)
    options = parser.parse_args()
    if set(options.studies) & set(REAL) and not options.data:
        parser.error("name the folder of real studies with --data, or pass --studies simulated")

    print("Shifts, errors and sds are in percentage points.\n")
    for row in COLUMNS, ["---"] * len(COLUMNS):
        print("|", " | ".join(row), "|")
    for name in options.studies:
        if name in REAL:
            study = lt.read_study(options.data / name, **REAL[name])
        else:
            study = lt.simulate(plots=options.plots, seed=options.seed).study
        for row in rows(name, study, options.seed, draws=options.draws, tune=options.tune, cores=options.cores):
            print("|", " | ".join(row), "|", flush=True)


if __name__ == "__main__":
    main()
