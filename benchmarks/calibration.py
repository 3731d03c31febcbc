"""Simulation-based calibration of the step under the default priors: python benchmarks/calibration.py

Each replicate draws parameters and states from the model with PyMC's forward sampler, runs a chain from a start that
does not know them, and ranks the truth among thinned draws (Talts et al. 2018). A right sampler gives uniform ranks.
Exits with status 1 if a chi-square test, corrected for the number of quantities, rejects that at the 1% level.
Draws that are thinned by less than their autocorrelation time give too many extreme ranks, even from a right sampler.
--mixing measures that time, in long chains of the same replicates.
"""

import argparse
import math
import sys
from collections.abc import Iterator
from functools import partial
from typing import Any

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
from common import FIGURES, print_table
from distributed import Client
from scipy import stats

import lattraj as lt
from lattraj.fitting.parallel import run_tasks
from lattraj.model.graph.record import Recorder

DRAWS = 9
"""So there are ten ranks."""
MIXING_SWEEPS = 2000

type Values = dict[str, float]


def quantities(values: dict[str, Any]) -> Values:
    scale = np.hypot(values["sigma_zeta"], np.pi / 3**0.5)
    found = {name: values[name] for name in ("sigma_zeta", "sigma_xi", "sigma_epsilon", "phi") if name in values}
    found |= {f"{name} / scale": values[name] / scale for name in ("sigma_xi", "sigma_epsilon") if name in values}
    for name in ("alpha", "beta"):
        found |= {f"{name}[{k}, {j}]": value for (k, j), value in np.ndenumerate(values[name])}
    return found | {"log likelihood": values["data_logp"], "zeta[0, 0]": values["zeta"][0, 0]}


def replicates(seeds: np.ndarray, tiled: bool, thin: int, n_draws: int) -> Iterator[tuple[Values, list[Values]]]:
    """For each seed, the true quantities and their draws."""
    design = {"plots": 70, "layout": None} if tiled else {"plots": 8, "size": 1, "missing": 0.1}
    study = lt.simulate(states=3, visits=3, **design).study
    study = study.with_formulas(initial="elevation", drift="diff(temp)")
    model = lt.build_model(study, plot_method="tiled" if tiled else "exact")
    step = lt.PolyaGammaGibbs(model=model, sweeps=thin)
    recorder = Recorder(model, study)
    names = [*recorder.parameter_dims, "zeta", "y"]
    names = [name for name in names if name in model.named_vars]
    forward = [model[name] for name in names] + [
        pm.logp(model["y"].owner.op(*model["y"].owner.op.dist_params(model["y"].owner)), model["y"]).sum()
    ]
    truths = pm.draw(forward, len(seeds), random_seed=int(seeds[0]), mode="FAST_COMPILE")
    start = model.initial_point()
    for n, seed in enumerate(seeds):
        truth = {name: values[n] for name, values in zip([*names, "data_logp"], truths, strict=True)}
        pm.set_data({"observed_state": truth["y"]}, model=model)
        point = start
        warm_up = math.ceil(step.default_tune_steps / thin)
        draws = []
        step.setup_chain(np.random.default_rng(seed), warm_up, n_draws)
        for iteration in range(warm_up + n_draws):
            if iteration == warm_up:
                step.stop_tuning()
            point, (stat,) = step.step(point)
            draws.append(quantities(recorder.parameters(point) | stat | {"zeta": point["zeta"]}))
        yield quantities(truth), draws[warm_up:]


def ranks(seeds: np.ndarray, tiled: bool, thin: int) -> list[Values]:
    return [
        {name: sum(draw[name] < true for draw in draws) for name, true in truth.items()}
        for truth, draws in replicates(seeds, tiled, thin, DRAWS)
    ]


def mixing_times(seeds: np.ndarray, tiled: bool) -> list[Values]:
    """Each quantity's integrated autocorrelation time, in sweeps."""
    return [
        {name: MIXING_SWEEPS / float(az.ess(np.array([[draw[name] for draw in draws]]))) for name in truth}
        for truth, draws in replicates(seeds, tiled, 1, MIXING_SWEEPS)
    ]


def plot(counts: dict[str, np.ndarray], replicates: int) -> None:
    figure, axes = plt.subplots(4, 4, figsize=(9, 6.5), sharex=True, sharey=True, layout="constrained")
    for axis, (name, count) in zip(axes.flat, counts.items(), strict=True):
        axis.axhspan(*stats.binom.ppf([0.005, 0.995], replicates, 0.1), color="0.88")
        axis.bar(np.arange(DRAWS + 1), count, width=0.9, color="#0072B2")
        axis.set_title(name, fontsize=10)
    figure.supxlabel(
        f"Rank of the true value among {DRAWS} draws (grey: 99% range of a bar if ranks are uniform)", fontsize=10
    )
    figure.supylabel(f"Replicates, of {replicates}", fontsize=10)
    FIGURES.mkdir(exist_ok=True)
    figure.savefig(FIGURES / "calibration.png", dpi=90)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=100)
    parser.add_argument("--thin", type=int, help="sweeps between draws: 5, or 40 if tiled")
    parser.add_argument("--scheduler", help="the address of a Dask scheduler")
    parser.add_argument("--tiled", action="store_true", help="70 plots without subplots, for the utilities' block")
    parser.add_argument("--mixing", action="store_true", help="give autocorrelation times in place of the test")
    options = parser.parse_args()
    thin = options.thin or (40 if options.tiled else 5)
    client = Client(options.scheduler) if options.scheduler else None
    batches = np.array_split(np.arange(options.replicates), max(options.replicates // 25, 1))
    task = (
        partial(mixing_times, tiled=options.tiled) if options.mixing else partial(ranks, tiled=options.tiled, thin=thin)
    )
    found = [row for rows in run_tasks(task, batches, client=client) for row in rows]
    if options.mixing:
        times = {name: np.quantile([row[name] for row in found], [0.5, 0.9]) for name in found[0]}
        print_table(
            {"quantity": name, "median sweeps": f"{x[0]:.1f}", "90%": f"{x[1]:.1f}"} for name, x in times.items()
        )
        sys.exit()
    counts = {name: np.bincount([row[name] for row in found], minlength=DRAWS + 1) for name in found[0]}
    p_values = {name: stats.chisquare(count).pvalue for name, count in counts.items()}
    print_table({"quantity": name, "p": f"{p:.3f}"} for name, p in p_values.items())
    if not options.tiled:
        plot(counts, options.replicates)
    sys.exit(int(min(p_values.values()) < 0.01 / len(p_values)))
