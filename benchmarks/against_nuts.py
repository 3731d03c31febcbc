"""The step's posterior against a long NUTS run, on a cut of each real study: python benchmarks/against_nuts.py

NUTS samples lean_model.py, which shares no code with the step. Differences are in units of their Monte Carlo error.
Exits with status 1 if any is above 4.
"""

import argparse
import sys

import arviz as az
import numpy as np
import nutpie
import xarray as xr
from common import PARAMETERS, diagnostics, load_study, print_table
from lean_model import lean_model

import lattraj as lt

CUTS = {"plum_island": 4, "quebec_forest": 30}
"""How many plots, evenly spread over the study's list."""


def compare(name: str, draws: int) -> dict[str, str]:
    study = load_study(name)
    study = study.subset(study.plots["plot"].iloc[np.linspace(0, len(study.plots) - 1, CUTS[name]).astype(int)])
    ours = lt.fit(study, draws=draws // 2, chains=2, seed=0, progressbar=False).posterior
    names = [parameter for parameter in PARAMETERS if parameter in ours]
    compiled = nutpie.compile_pymc_model(lean_model(study), var_names=names)
    tree = nutpie.sample(compiled, draws=draws, tune=500, chains=2, seed=0, progress_bar=False, adaptation="draw_diag")
    both = ours[names], tree.posterior.dataset[names]

    def flat(values: xr.Dataset) -> np.ndarray:
        return np.concatenate([np.ravel(values[parameter]) for parameter in names])

    row = {"study": f"{name}, {CUTS[name]} plots"}
    for label, estimate in (("mean", xr.Dataset.mean), ("sd", xr.Dataset.std)):
        first, second = (flat(estimate(posterior, ("chain", "draw"))) for posterior in both)
        scores = (first - second) / np.hypot(*(flat(az.mcse(posterior, method=label)) for posterior in both))
        row[f"largest z of a {label}"] = f"{abs(scores).max():.1f}"
    found = [diagnostics(posterior) for posterior in both]
    return row | {
        "parameters": str(len(scores)),
        "smallest ESS (step, NUTS)": ", ".join(f"{each['ess']:.0f}" for each in found),
        "R-hat": ", ".join(f"{each['rhat']:.3f}" for each in found),
        "divergences": str(int(tree.sample_stats["diverging"].sum())),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=1200)
    draws = parser.parse_args().draws
    table = [compare(name, draws) for name in CUTS]
    print_table(table)
    sys.exit(int(any(float(value) > 4 for row in table for key, value in row.items() if key.startswith("largest"))))
