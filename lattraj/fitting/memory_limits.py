"""An estimate of a fit's memory, and a refusal before any of it is taken."""

import contextlib
import os
from dataclasses import dataclass
from pathlib import Path

import psutil

from lattraj.errors import InputError, TooLargeError
from lattraj.fitting.length import latent_quota
from lattraj.study import Study

LIMIT_VARIABLE = "LATTRAJ_MEMORY_GB"
_LIBRARIES = 500e6
_WORKER = 100e6
_WORKING_ARRAYS = 40
"""About how many arrays the size of eta a process holds while it samples."""
_COPIES = 4
"""Of a result's paths, on their way to its summaries and its file."""
_SMALL = 1e6


@dataclass(frozen=True)
class Sizes:
    """Bytes of eta in double precision, of one draw of the parameters, and of one latent draw."""

    eta: int
    parameters: int
    latent: int

    @classmethod
    def guessed(cls, study: Study) -> "Sizes":
        """For the default model, without building it."""
        sticks = len(study.states) - 1
        eta = 8 * sticks * len(study.cell_state)
        return cls(eta, 8 * (2 * sticks * (len(study.initial.columns) + len(study.drift.columns)) + 8), eta)

    def stored(self, chains: int, draws: int) -> int:
        """Bytes of the draws that the fit keeps."""
        return chains * (draws * self.parameters + min(draws, latent_quota(self.latent, chains)) * self.latent)

    def peak(self, chains: int, draws: int, workers: int) -> float:
        """The stored draws count three times: in the chains, in the fit, and in the image of its file."""
        sampling = (workers + 1) * _WORKING_ARRAYS * self.eta + workers * _WORKER + 4 * chains * self.eta
        return _LIBRARIES + sampling + 3 * self.stored(chains, draws)


def check_memory(sizes: Sizes, *, chains: int, draws: int, workers: int) -> None:
    needed = sizes.peak(chains, draws, workers)
    limit = memory_limit()
    if needed > limit:
        raise InputError(
            f"This fit needs about {needed / 1e9:,.1f} GB of memory, and the limit is {limit / 1e9:,.1f} GB. Use fewer "
            f"draws, chains or cores, merge states or fit fewer plots. To set another limit, set {LIMIT_VARIABLE}."
        )


def check_result(values: float) -> None:
    """Before making a result that has so many numbers on all its paths."""
    needed = _LIBRARIES + _COPIES * 8 * values
    limit = memory_limit()
    if needed > limit and values > _SMALL:
        raise TooLargeError(
            f"This result needs about {needed / 1e9:,.1f} GB of memory, and the limit is {limit / 1e9:,.1f} GB. "
            f"{LIMIT_VARIABLE} sets another."
        )


def memory_limit() -> float:
    """In bytes: the user's choice, or else the least of the machine's, the container's and the process's limits."""
    if chosen := os.environ.get(LIMIT_VARIABLE):
        with contextlib.suppress(ValueError):
            if float(chosen) > 0:
                return float(chosen) * 1e9
        raise InputError(f"{LIMIT_VARIABLE} must be a positive number of gigabytes, not {chosen!r}.")
    limits = [psutil.virtual_memory().total]
    for file in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(file).read_text()))
    if hasattr(psutil, "RLIMIT_AS") and (cap := psutil.Process().rlimit(psutil.RLIMIT_AS)[0]) > 0:
        limits.append(cap)
    return min(limits)
