"""The results that a report must simulate. Each is made once for a fit, and they can be made side by side."""

import warnings
from collections.abc import Callable, Hashable
from contextlib import suppress
from functools import partial
from typing import Any

import xarray as xr

from lattraj.derived.analysis.checks.predictive import usual_checks
from lattraj.derived.analysis.cover import cover_history
from lattraj.derived.analysis.differences import unknown_change
from lattraj.derived.analysis.drivers.associations import drivers
from lattraj.derived.analysis.transitions import usual_transitions
from lattraj.errors import LattrajWarning
from lattraj.fitting import Fit, parallel
from lattraj.report.verdict import trend_findings


def quick_drivers(fit: Fit) -> xr.Dataset:
    if "drivers" not in fit.cache:
        with warnings.catch_warnings(action="ignore", category=LattrajWarning):  # They are shown as notes.
            fit.cache["drivers"] = drivers(fit, curves=False, odds=False, draws=100)
    return fit.cache["drivers"]


def usual_cover(fit: Fit) -> xr.Dataset:
    if "cover" not in fit.cache:
        fit.cache["cover"] = cover_history(fit)
    return fit.cache["cover"]


def forking_cores(cores: int | None) -> int:
    """Only a forked process has the fit without a copy."""
    return parallel.count_cores(cores) if parallel.START_METHOD == "fork" else 1


def simulate_ahead(fit: Fit, cores: int | None, *, with_drivers: bool = True) -> None:
    """Put them all in the fit's cache, if there are cores to share the work. Otherwise each is made when asked for."""
    if fit.limitation or forking_cores(cores) == 1 or "cover" in fit.cache:
        return
    # The slowest come first, so that the processes finish together.
    tasks: list[Callable[[Fit], Any]] = [usual_transitions, usual_checks, unknown_change, trend_findings, usual_cover]
    if with_drivers:
        tasks.insert(0, quick_drivers)
    with suppress(parallel.WorkerLostError):
        for entries in parallel.run_tasks(partial(_added_to_cache, fit), tasks, cores=cores):
            fit.cache.update(entries)


def _added_to_cache(fit: Fit, task: Callable[[Fit], Any]) -> dict[Hashable, Any]:
    known = set(fit.cache)
    with suppress(Exception):  # Whoever asks for that result meets the error, and the others are not lost.
        task(fit)
    return {key: value for key, value in fit.cache.items() if key not in known}
