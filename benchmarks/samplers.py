"""Effective samples per second of each sampler, side by side: python benchmarks/samplers.py

Each sampler runs two chains on two cores, in a process of its own, for the same model. Every run stops at a time limit,
and NUTS gets as long a warm-up (up to 1,000 iterations) as fits in about half of its limit. Time runs from the first
iteration, so it holds the warm-up but not the compilation, which is reported beside it.
"""

import argparse
import json
import logging
import os
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from common import PARAMETERS, diagnostics, load_study, print_table, run_watched
from lean_model import lean_model

import lattraj as lt

STUDIES = ("simulated", "plum_island", "quebec_forest", "simulated_25")
SAMPLERS = ("pg", "gibbs", "pymc", "nutpie")
CHAINS = 2
_STEPS_IN_A_DRAW = 250
"""Leapfrog steps to expect of NUTS here, for planning its warm-up."""

Result = tuple[xr.Dataset, float, float, int]
"""The posterior, the clock at the first iteration and at the end of warm-up, and the warm-up's length."""


def kept(model: pm.Model) -> list[str]:
    return [name for name in PARAMETERS if name in model.named_vars]


def through_pymc(model: pm.Model, limit: float, tune: int, **options: Any) -> Result:
    clock: dict[str, float] = {}

    def stop_in_time(trace: Any, draw: Any) -> None:
        now = time.time()
        clock.setdefault("start", now)
        if draw.tuning:
            clock["tuned"] = now
        if now - clock["start"] > limit:
            raise KeyboardInterrupt

    settings = {"chains": CHAINS, "cores": CHAINS, "random_seed": 1, "quiet": True, "compute_convergence_checks": False}
    tree = pm.sample(
        100_000, tune=tune, model=model, var_names=kept(model), callback=stop_in_time, **settings, **options
    )
    return tree.posterior.dataset, clock["start"], clock["tuned"], tune


def run_step(study: lt.Study, limit: float, collapsed: bool) -> Result:
    model = lt.build_model(study)
    step = lt.PolyaGammaGibbs(model=model, **({} if collapsed else {"collapsed": False, "sweeps": 10}))
    step.step(model.initial_point())
    return through_pymc(model, limit, step.default_tune_steps, step=step)


def plan_warm_up(gradient: Callable[[], object], limit: float) -> int:
    gradient()
    start = time.perf_counter()
    for _ in range(20):
        gradient()
    seconds = (time.perf_counter() - start) / 20
    print(f"one gradient takes {seconds * 1e3:.2f} ms", file=sys.stderr)
    return int(np.clip(0.5 * limit / (_STEPS_IN_A_DRAW * seconds), 20, 1000))


def plan_for(model: pm.Model, limit: float) -> int:
    function = model.logp_dlogp_function(ravel_inputs=True)
    function.set_extra_values({})
    point = np.concatenate([np.ravel(value) for value in model.initial_point().values()])
    return plan_warm_up(lambda: function(point), limit)


def run_pymc(study: lt.Study, limit: float) -> Result:
    model = lean_model(study)
    return through_pymc(model, limit, plan_for(model, limit), nuts_sampler="pymc", init="jitter+adapt_diag_grad")


def run_nutpie(study: lt.Study, limit: float) -> Result:
    import nutpie

    model = lean_model(study)
    tune, compiled = plan_for(model, limit), nutpie.compile_pymc_model(model, var_names=kept(model))
    start = time.time()
    draws = 30 * tune
    sampler = nutpie.sample(
        compiled, draws=draws, tune=tune, chains=CHAINS, cores=CHAINS, seed=1, progress_bar=False, blocking=False
    )
    try:
        tree = sampler.wait(timeout=limit)
    except TimeoutError:
        tree = sampler.abort()
    steps = [float(tree[group]["n_steps"].sum()) for group in ("warmup_sample_stats", "sample_stats")]
    posterior = tree.posterior.dataset[kept(model)].dropna("draw")
    return posterior, start, start + (time.time() - start) * steps[0] / sum(steps), tune


def run_numpyro(study: lt.Study, limit: float) -> Result:
    """NumPyro cannot be stopped part way, so its draws are planned like its warm-up, and compiling is timed too."""
    import jax
    from pymc.sampling.jax import get_jaxified_logp

    model = lean_model(study)
    gradient, point = jax.jit(jax.value_and_grad(get_jaxified_logp(model))), list(model.initial_point().values())
    tune, start = plan_warm_up(lambda: jax.block_until_ready(gradient(point)), limit), time.time()
    tree = pm.sample(
        tune,
        tune=tune,
        chains=CHAINS,
        model=model,
        nuts_sampler="numpyro",
        var_names=kept(model),
        random_seed=1,
        quiet=True,
    )
    return tree.posterior.dataset, start, (start + time.time()) / 2, tune


RUNS: dict[str, Callable[[lt.Study, float], Result]] = {
    "pg": lambda study, limit: run_step(study, limit, collapsed=True),
    "gibbs": lambda study, limit: run_step(study, limit, collapsed=False),
    "pymc": run_pymc,
    "nutpie": run_nutpie,
    "numpyro": run_numpyro,
}


def measure_here(name: str, sampler: str, limit: float) -> None:
    logging.getLogger("pymc").setLevel(logging.ERROR)
    study, began = load_study(name), time.time()
    try:
        posterior, start, tuned, tune = RUNS[sampler](study, limit)
    except ValueError as error:
        if "Not enough samples" not in str(error):
            raise
        posterior = None
    if posterior is None or posterior.sizes["draw"] < 4 or posterior.sizes["chain"] < CHAINS:
        print(json.dumps({}))
        return
    times = {"compile": start - began, "seconds": time.time() - start, "sampling": time.time() - tuned}
    print(json.dumps(diagnostics(posterior) | times | {"tune": tune, "draws": posterior.sizes["draw"]}))


def measure(name: str, sampler: str, limit: float) -> dict[str, Any]:
    threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    printed, memory = run_watched([sys.executable, __file__, "--here", name, sampler, str(limit)], os.environ | threads)
    return json.loads(printed.splitlines()[-1]) | {"memory": memory}


def rows(options: argparse.Namespace) -> Iterator[dict[str, object]]:
    limits = dict(zip(options.samplers, np.broadcast_to(options.seconds, len(options.samplers)), strict=True))
    for name in options.studies:
        ours = None
        for sampler, limit in limits.items():
            found = measure(name, sampler, limit)
            cells = [f"{limit:.0f}", "warm-up unfinished", *[""] * 8]
            if "ess" in found:
                rate, converged = found["ess"] / found["seconds"], found["rhat"] <= 1.05 and found["ess"] >= 100
                ours = rate if sampler == "pg" else ours
                cells = [
                    f"{found['seconds']:.0f}",
                    f"{found['tune']} + {found['draws']}",
                    f"{found['ess']:.0f} ({found['slowest']})",
                    f"{found['tail']:.0f}",
                    f"{found['rhat']:.2f}",
                    f"{'' if converged else '≤ '}{rate:.3g}",
                    f"{'' if converged else '≤ '}{found['ess'] / found['sampling']:.3g}",
                    "" if sampler == "pg" or not ours else f"{'' if converged else '≥ '}{ours / rate:.0f} ×",
                    f"{found['compile']:.0f}",
                    f"{found['memory']:.1f}",
                ]
            heads = (
                "seconds",
                "iterations",
                "bulk ESS",
                "tail ESS",
                "R-hat",
                "ESS/s",
                "without warm-up",
                "pg's lead",
                "compile s",
                "GB",
            )
            yield {"study": name, "sampler": sampler} | dict(zip(heads, cells, strict=True))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", nargs="+", default=STUDIES)
    parser.add_argument("--samplers", nargs="+", default=SAMPLERS, choices=RUNS, help="numpyro needs `--with numpyro`")
    parser.add_argument("--seconds", nargs="+", type=float, default=[600], help="one limit, or one for each sampler")
    parser.add_argument("--here", nargs=3, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.here:
        measure_here(*arguments.here[:2], float(arguments.here[2]))
    else:
        print_table(rows(arguments))
