"""Time, memory and convergence of a default `lattraj fit`: python benchmarks/fits.py --out DIR [STUDY[:MODEL] ...]"""

import argparse
import os
import sys
import time
from collections.abc import Iterator
from pathlib import Path

from common import REAL, SIMULATED, cpu_seconds, print_table, run_watched
from long_series import LONG_SERIES, long_tables

import lattraj as lt
from lattraj.study.exporting import write_folder


def write_simulated(name: str, folder: Path) -> Path:
    if name in SIMULATED:
        return lt.simulate(**SIMULATED[name]).write(folder, overwrite=True)
    tables, states = long_tables(**LONG_SERIES[name])
    return write_folder(folder, tables, {"states": states}, overwrite=True)


def fit(case: str, out: Path, seed: int, checkout: Path | None = None) -> dict[str, str]:
    """With a ``checkout``, by the version of lattraj that is in that folder."""
    name, _, model = case.partition(":")
    if name in REAL:
        arguments = [str(Path(os.environ["LATTRAJ_DATA"]) / name), *(f"--{k}={v}" for k, v in REAL[name].items())]
    else:
        arguments = [str(write_simulated(name, out / "studies" / name))]
    results = out / "_".join(filter(None, [name, model, str(seed or ""), checkout and "other"]))
    command = [str(Path(sys.executable).with_name("lattraj")), "fit", *arguments, f"--out={results}", f"--seed={seed}"]
    command += ["--overwrite", *[f"--model={model}"] * bool(model)]
    start, busy = time.time(), cpu_seconds()
    printed, memory = run_watched(command, os.environ | {"PYTHONPATH": str(checkout)} if checkout else None)
    seconds = time.time() - start
    results.with_suffix(".txt").write_text(printed)
    found = lt.load_fit(results).convergence
    return {
        "study": case + f" ({checkout.name})" if checkout else case,
        "seed": str(seed),
        "seconds": f"{seconds:.0f}",
        "CPU seconds": f"{cpu_seconds() - busy:.0f}",
        "draws": f"{found.chains} × {found.draws}",
        "R-hat": f"{found.max_rhat:.3f}",
        "ESS": f"{found.min_ess:.0f} ({found.table['ess_bulk'].idxmin().split('[')[0]})",
        "peak GB": f"{memory:.1f}",
        "fit.nc MB": f"{(results / 'fit.nc').stat().st_size / 1e6:.0f}",
    }


def rows(options: argparse.Namespace) -> Iterator[dict[str, str]]:
    for case in options.studies:
        for seed in options.seeds:
            yield fit(case, options.out, seed)
        if options.against:
            yield fit(case, options.out, options.seeds[0], options.against)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    studies = ["simulated", "plum_island", "quebec_forest", "amazon", "jornada", "shore", "desert"]
    parser.add_argument("studies", nargs="*", default=studies)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--against", type=Path, help="a checkout of another version, which fits each study too")
    print_table(rows(parser.parse_args()))
