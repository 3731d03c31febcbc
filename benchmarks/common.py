"""The studies that the benchmarks share, and their tables."""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import arviz as az
import numpy as np
import psutil
import xarray as xr
from long_series import LONG_SERIES, long_series

import lattraj as lt

FIGURES = Path(__file__).parents[1] / "docs" / "figures"
PARAMETERS = ("alpha", "beta", "sigma_zeta", "sigma_xi", "sigma_epsilon", "phi")
_QUEBEC = {"initial": "temp + cmi + drainage", "drift": "diff(temp) + diff(cmi)"}
REAL: dict[str, dict[str, str]] = {
    "plum_island": {"initial": "elevation + slope"},
    "quebec_forest": _QUEBEC,
    "quebec_forest_full": _QUEBEC,
    "amazon": {},
    "jornada": {},
    "itanhanga": {},
    "cav": {},
    "cerrado_truth": {},
    "qikiqtaruk": {},
    "utah_ice": {},
}
_YEARLY = {"plots": 15, "layout": "square", "size": 10, "visits": 20, "span": 19, "states": 3}
_CENTURY = {"plots": 100, "layout": None, "visits": 60, "span": 100, "states": 3}
SIMULATED: dict[str, dict[str, Any]] = {
    "simulated": {},
    "simulated_25": {"plots": 25},
    "century_turnover": _CENTURY | {"parameters": {"sigma_zeta": 1, "sigma_xi": 0.5}},
    "yearly_one_start": _YEARLY
    | {
        "shares": (1, 0, 0),
        "parameters": {"sigma_zeta": 1, "sigma_xi": 0.5, "sigma_epsilon": 0.5, "beta": {"Intercept": [-0.4, 0]}},
    },
}

warnings.simplefilter("ignore", lt.LattrajWarning)


def load_study(name: str, data: Path | None = None, **design: int) -> lt.Study:
    """A real study from the folder ``data`` or LATTRAJ_DATA, or a simulated one with these changes to its design."""
    if name in SIMULATED:
        return lt.simulate(**SIMULATED[name] | design).study
    if name in LONG_SERIES:
        return long_series(**LONG_SERIES[name] | design)
    if not (folder := data or os.environ.get("LATTRAJ_DATA")):
        sys.exit(f"Set LATTRAJ_DATA to the folder that holds {name}.")
    return lt.read_study(Path(folder) / name, **REAL[name])


def edited(name: str, passages: dict[str, str]) -> Callable[[lt.Study], Any]:
    """A shipped model with some passages replaced."""
    source = lt.model_source(name)
    names = {}
    for old, new in passages.items():
        assert source.count(old) == 1
        source = source.replace(old, new)
    exec(source, names)
    return names["build"]


def some_plots(study: lt.Study, n: int | None) -> lt.Study:
    """So many plots, evenly spread over the study's list; or all."""
    names = study.plots["plot"]
    return study.subset(names.iloc[np.linspace(0, len(names) - 1, n).astype(int)]) if n else study


def diagnostics(posterior: xr.Dataset) -> dict[str, Any]:
    """The worst bulk ESS, tail ESS and R-hat over the model's parameters."""
    table = az.summary(
        posterior[[name for name in PARAMETERS if name in posterior]], kind="diagnostics", round_to="none"
    )
    slowest = str(table["ess_bulk"].idxmin()).split("[")[0]
    return {
        "ess": table["ess_bulk"].min(),
        "tail": table["ess_tail"].min(),
        "rhat": table["r_hat"].max(),
        "slowest": slowest,
    }


def cpu_seconds() -> float:
    """Of the child processes that have ended."""
    return os.times().children_user + os.times().children_system


def run_lattraj(words: list[str], folder: Path, checkout: Path | None) -> tuple[float, float]:
    """A command's seconds on the clock, and of CPU time. It runs in ``folder``, with the code of any ``checkout``."""
    environment = dict(os.environ)
    if checkout:
        environment["PYTHONPATH"] = str(checkout)
    program = Path(sys.executable).with_name("lattraj")
    clock = time.perf_counter()
    cpu = cpu_seconds()
    subprocess.run([program, *words], cwd=folder, env=environment, check=True, capture_output=True)
    return time.perf_counter() - clock, cpu_seconds() - cpu


def run_watched(command: list[str], environment: Mapping[str, str] | None = None) -> tuple[str, float]:
    """What a command prints, and the peak gigabytes of it and its children, with shared pages counted once."""
    with tempfile.TemporaryFile("w+") as output:
        child = psutil.Popen(command, stdout=output, env=environment)
        peak = 0
        while child.poll() is None:
            with suppress(psutil.Error):
                memory = [process.memory_full_info() for process in (child, *child.children(recursive=True))]
                peak = max(peak, sum(getattr(each, "pss", each.uss) for each in memory))
            time.sleep(1.5)
        if child.returncode:
            raise subprocess.CalledProcessError(child.returncode, command)
        output.seek(0)
        return output.read(), peak / 1e9


def print_table(rows: Iterable[Mapping[str, object]]) -> None:
    """As Markdown, each row as soon as it is ready."""
    for n, row in enumerate(rows):
        if n == 0:
            print("| " + " | ".join(row) + " |\n|" + " --- |" * len(row))
        print("| " + " | ".join(map(str, row.values())) + " |", flush=True)
