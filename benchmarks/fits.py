"""Time, memory and convergence of a default `lattraj fit`: python benchmarks/fits.py --out DIR [STUDY ...]"""

import argparse
import os
import sys
import time
from pathlib import Path

from common import REAL, SIMULATED, diagnostics, print_table, run_watched

import lattraj as lt


def cpu_seconds() -> float:
    return os.times().children_user + os.times().children_system


def fit(name: str, out: Path) -> dict[str, str]:
    if name in SIMULATED:
        arguments = [str(out / "studies" / name)]
        lt.simulate(**SIMULATED[name]).write(arguments[0], overwrite=True)
    else:
        arguments = [
            str(Path(os.environ["LATTRAJ_DATA"]) / name),
            *(f"--{key}={value}" for key, value in REAL[name].items()),
        ]
    command = [
        str(Path(sys.executable).with_name("lattraj")),
        "fit",
        *arguments,
        "--out",
        str(out / name),
        "--seed=0",
        "--overwrite",
    ]
    start, busy = time.time(), cpu_seconds()
    printed, memory = run_watched(command)
    seconds = time.time() - start
    (out / f"{name}.txt").write_text(printed)
    posterior = lt.load_fit(out / name).posterior
    found = diagnostics(posterior)
    return {
        "study": name,
        "seconds": f"{seconds:.0f}",
        "CPU seconds": f"{cpu_seconds() - busy:.0f}",
        "draws": f"{posterior.sizes['chain']} × {posterior.sizes['draw']}",
        "R-hat": f"{found['rhat']:.3f}",
        "bulk ESS": f"{found['ess']:.0f} ({found['slowest']})",
        "tail ESS": f"{found['tail']:.0f}",
        "peak GB": f"{memory:.1f}",
        "fit.nc MB": f"{(out / name / 'fit.nc').stat().st_size / 1e6:.0f}",
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=["simulated", "plum_island", "quebec_forest", "simulated_25"])
    parser.add_argument("--out", type=Path, required=True)
    options = parser.parse_args()
    print_table(fit(name, options.out) for name in options.studies)
