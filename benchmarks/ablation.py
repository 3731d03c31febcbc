"""The smallest ESS a CPU second with each move left out: python benchmarks/ablation.py [STUDY[:MODEL] ...]

A chain warms up with the whole schedule. From there it runs once with all moves, and once without each. A cell is the
rate as a multiple of the whole schedule's.
"""

import argparse
import time

import numpy as np
from arviz_stats.base import array_stats
from common import load_study, print_table, some_plots

import lattraj as lt
from lattraj.fitting.parallel import run_tasks
from lattraj.model.record import Recorder

CUTS = {"simulated": 50, "plum_island": 50, "quebec_forest": 150, "amazon": 50, "jornada": 30, "desert": 12}
CUTS |= {"quebec_forest_full": 700}
"""How many plots of each study."""


def ablate(task: tuple[str, int]) -> dict[str, str]:
    (name, _, model_name), draws = task[0].partition(":"), task[1]
    study = some_plots(load_study(name), CUTS.get(name))
    model = lt.load_model(model_name or "default")(study)
    step, recorder = lt.PolyaGammaGibbs(model=model, rng=0), Recorder(model, study)
    step.chain, start, whole = 2, recorder.point, step.sweep
    for _ in range(step.default_tune_steps):
        start = step.step(start)[0]
    step.stop_tuning()

    def rate(left_out: str | None) -> float:
        sweep = [move for move in whole if move.name != left_out]
        step.sweep = [move for move in sweep if all(any(d in each.needs for each in sweep) for d in move.draws)]
        point, rows, began = start, [], time.process_time()
        for _ in range(draws):
            point = step.step(point)[0]
            rows.append(np.concatenate(list(recorder.parameters(point).values()), axis=None))
        seconds = time.process_time() - began
        return min(array_stats.ess(x[None], method="bulk") if np.ptp(x) else 0 for x in np.transpose(rows)) / seconds

    full = rate(None)
    row = {"study": task[0], "plots": str(study.index.n_plots), "schedule": step.schedule, "ESS/s": f"{full:.2g}"}
    return row | {move.name: f"{rate(move.name) / full:.2f}" for move in whole if not move.draws}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=[*CUTS, "jornada:memory", "amazon:memory"])
    parser.add_argument("--draws", type=int, default=400)
    parser.add_argument("--cores", type=int)
    options = parser.parse_args()
    table = run_tasks(ablate, [(name, options.draws) for name in options.studies], cores=options.cores)
    columns = dict.fromkeys((column for row in table for column in row), "")
    print_table(columns | row for row in table)
