"""ESS per second of each sampler, side by side: python benchmarks/samplers.py

Each sampler runs two chains on two cores, in a process of its own, for the same model. Every run stops at a time limit,
and NUTS and plain Gibbs get as long a warm-up (up to 1,000 and 120 iterations) as fits in about half of it. Time runs
from the first iteration, so it holds the warm-up but not the compilation, which is reported beside it.
"""

import argparse
import json
import logging
import os
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr
from common import PARAMETERS, diagnostics, load_study, print_table, run_watched
from lean_model import lean_model

import lattraj as lt

STUDIES = ("simulated", "plum_island", "quebec_forest", "simulated_25")
SAMPLERS = ("pg", "gibbs", "pymc", "nutpie")
CHAINS = 2
_FEWEST_DRAWS = 20
"""With fewer draws a chain, an estimate of ESS means nothing."""
_STEPS_IN_A_DRAW = 400
"""Leapfrog steps to expect of NUTS here, for planning its warm-up."""


class Result(NamedTuple):
    posterior: xr.Dataset
    start: float
    tuned: float
    """The clock at the first iteration, and at the end of warm-up."""
    tune: int
    iterations: int
    """Of all chains, with warm-up."""
    credit: float = 1.0
    """The factor on ESS for draws that the posterior leaves out, because the chains went at different speeds."""


def kept(model: pm.Model) -> list[str]:
    return [name for name in PARAMETERS if name in model.named_vars]


def through_pymc(model: pm.Model, limit: float, tune: int, **options: Any) -> Result:
    clock: dict[str, float] = {}

    def stop_in_time(trace: Any, draw: Any) -> None:
        now = time.time()
        clock.setdefault("start", now)
        clock["iterations"] = clock.get("iterations", 0) + 1
        if draw.tuning:
            clock["tuned"] = now
        if now - clock["start"] > limit:
            raise KeyboardInterrupt

    settings = {"chains": CHAINS, "cores": CHAINS, "random_seed": 1, "quiet": True, "compute_convergence_checks": False}
    try:
        posterior = pm.sample(
            100_000, tune=tune, model=model, var_names=kept(model), callback=stop_in_time, **settings, **options
        ).posterior.dataset
    except ValueError as error:
        if "Not enough samples" not in str(error):
            raise
        posterior = xr.Dataset()
    return Result(posterior, clock["start"], clock["tuned"], tune, int(clock["iterations"]))


def run_step(study: lt.Study, limit: float, collapsed: bool) -> Result:
    model = lt.build_model(study)
    step = lt.PolyaGammaGibbs(model=model, collapsed=collapsed)
    point, tune = step.step(model.initial_point())[0], step.default_tune_steps
    if not collapsed:
        start = time.perf_counter()
        step.step(point)
        tune = min(tune, int(0.5 * limit / (time.perf_counter() - start)))
    return through_pymc(model, limit, tune, step=step)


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
    return through_pymc(model, limit, plan_for(model, limit), nuts_sampler="pymc")


def run_nutpie(study: lt.Study, limit: float, adaptation: str) -> Result:
    import nutpie

    model = lean_model(study)
    tune, compiled = plan_for(model, limit), nutpie.compile_pymc_model(model, var_names=kept(model))
    start = time.time()
    draws = 30 * tune
    sampler = nutpie.sample(
        compiled,
        draws=draws,
        tune=tune,
        chains=CHAINS,
        cores=CHAINS,
        seed=1,
        progress_bar=False,
        adaptation=adaptation,
        blocking=False,
    )
    try:
        tree = sampler.wait(timeout=limit)
    except TimeoutError:
        tree = sampler.abort()
    warm, later = (np.nan_to_num(tree[group]["n_steps"].values) for group in ("warmup_sample_stats", "sample_stats"))
    print(f"steps in each iteration: {warm[0, ::10]} then {later[0, ::10]}", file=sys.stderr)
    made, posterior = np.count_nonzero(later, axis=1), tree.posterior.dataset[kept(model)]
    if made.min() >= _FEWEST_DRAWS:
        posterior, credit = posterior.isel(draw=slice(made.min())), made.mean() / made.min()
    else:
        # One chain is stuck in warm-up. Judge the other by its halves, and suppose that both did as well.
        best, half = posterior.isel(chain=made.argmax(), drop=True).drop_vars("draw"), made.max() // 2
        posterior = xr.concat([best.isel(draw=slice(n * half, (n + 1) * half)) for n in range(2)], "chain")
        posterior, credit = posterior.assign_coords(chain=[0, 1], draw=np.arange(half)), CHAINS
    print(f"draws of each chain: {made}", file=sys.stderr)
    tuned = start + (time.time() - start) * float(warm.sum() / (warm.sum() + later.sum()))
    return Result(posterior, start, tuned, tune, int(np.count_nonzero(warm) + made.sum()), float(credit))


def run_numpyro(study: lt.Study, limit: float) -> Result:
    """NumPyro's own driver cannot be stopped part way, so each chain steps its compiled kernel in a thread."""
    import jax
    from numpyro.infer.hmc import hmc
    from pymc.sampling.jax import get_jaxified_graph, get_jaxified_logp

    model, rng = lean_model(study), np.random.default_rng(1)
    density, centre = get_jaxified_logp(model), list(model.initial_point().values())
    gradient = jax.jit(jax.value_and_grad(density))
    tune = plan_warm_up(lambda: jax.block_until_ready(gradient(centre)), limit)
    outputs = model.replace_rvs_by_values([model[name] for name in kept(model)])
    record = jax.jit(get_jaxified_graph(inputs=model.value_vars, outputs=outputs))
    begin, advance = hmc(lambda point: -density(point), algo="NUTS")
    starts = [[value + rng.uniform(-1, 1, value.shape) for value in centre] for _ in range(CHAINS)]
    states = [begin(point, tune, rng_key=jax.random.key(chain)) for chain, point in enumerate(starts)]
    advance = jax.jit(advance).lower(states[0]).compile()
    record(*centre)
    start = time.time()

    def run_chain(state: Any) -> tuple[list[Any], float, int]:
        draws, tuned = [], start
        while time.time() - start < limit:
            state = jax.block_until_ready(advance(state))
            if state.i > tune:
                draws.append(record(*state.z))
            else:
                tuned = time.time()
        return draws, tuned, int(state.i)

    with ThreadPoolExecutor(CHAINS) as pool:
        chains, tuned, iterations = zip(*pool.map(run_chain, states), strict=True)
    n, posterior = min(map(len, chains)), xr.Dataset()
    for position, name in enumerate(kept(model) if n else []):
        values = np.array([[draw[position] for draw in chain[:n]] for chain in chains])
        posterior[name] = ("chain", "draw", *model.named_vars_to_dims.get(name, ())), values
    return Result(posterior, start, float(np.mean(tuned)), tune, sum(iterations))


RUNS: dict[str, Callable[[lt.Study, float], Result]] = {
    "pg": lambda study, limit: run_step(study, limit, collapsed=True),
    "gibbs": lambda study, limit: run_step(study, limit, collapsed=False),
    "pymc": run_pymc,
    "nutpie": lambda study, limit: run_nutpie(study, limit, "diag"),
    "nutpie_draw_diag": lambda study, limit: run_nutpie(study, limit, "draw_diag"),
    "numpyro": run_numpyro,
}


def measure_here(name: str, sampler: str, limit: float) -> None:
    logging.getLogger("pymc").setLevel(logging.ERROR)
    study, began = load_study(name), time.time()
    posterior, start, tuned, tune, iterations, credit = RUNS[sampler](study, limit)
    found = {"compile": start - began, "seconds": time.time() - start, "sampling": time.time() - tuned}
    found |= {"tune": tune, "draws": posterior.sizes.get("draw", 0), "iterations": iterations}
    if found["draws"] >= _FEWEST_DRAWS and posterior.sizes["chain"] == CHAINS:
        found |= diagnostics(posterior)
        found["ess"] *= credit
        found["tail"] *= credit
    print(json.dumps(found))


def measure(name: str, sampler: str, limit: float) -> dict[str, Any]:
    threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    threads["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false"
    printed, memory = run_watched([sys.executable, __file__, "--here", name, sampler, str(limit)], os.environ | threads)
    return json.loads(printed.splitlines()[-1]) | {"memory": memory}


def rows(options: argparse.Namespace) -> Iterator[dict[str, object]]:
    limits = dict(zip(options.samplers, np.broadcast_to(options.seconds, len(options.samplers)), strict=True))
    for name in options.studies:
        ours = None
        for sampler, limit in limits.items():
            found = measure(name, sampler, limit)
            # With too few draws for an estimate, credit the sampler with an independent draw at every iteration.
            rate = found.get("ess", found["iterations"]) / found["seconds"]
            known, converged = "ess" in found, found.get("rhat", 2) <= 1.05 and found["ess"] >= 100
            ours, at_most = rate if sampler == "pg" else ours, "" if converged else "≤ "
            yield {
                "study": name,
                "sampler": sampler,
                "seconds": f"{found['seconds']:.0f}",
                "iterations": f"{found['tune']} + {found['draws']}" if known else found["iterations"] // CHAINS,
                "bulk ESS": f"{found['ess']:.0f} ({found['slowest']})" if known else "",
                "tail ESS": f"{found['tail']:.0f}" if known else "",
                "R-hat": f"{found['rhat']:.2f}" if known else "",
                "ESS/s": f"{at_most}{rate:.3g}",
                "without warm-up": f"{at_most}{found['ess'] / found['sampling']:.3g}" if known else "",
                "pg's lead": "" if sampler == "pg" or not ours else f"{'' if converged else '≥ '}{ours / rate:.0f} ×",
                "compile s": f"{found['compile']:.0f}",
                "GB": f"{found['memory']:.1f}",
            }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", nargs="+", default=STUDIES)
    parser.add_argument(
        "--samplers", nargs="+", default=SAMPLERS, choices=RUNS, help="numpyro needs the group benchmark"
    )
    parser.add_argument("--seconds", nargs="+", type=float, default=[600], help="one limit, or one for each sampler")
    parser.add_argument("--here", nargs=3, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.here:
        measure_here(*arguments.here[:2], float(arguments.here[2]))
    else:
        print_table(rows(arguments))
