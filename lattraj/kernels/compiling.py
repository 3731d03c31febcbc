"""Numba's compiler with a disk cache that is never stale, and that is optional."""

import hashlib
import re
import warnings
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray

from lattraj.errors import LattrajWarning

Floats = NDArray[np.float64]
Singles = NDArray[np.float32]
Reals = NDArray[Any]
"""Of either precision, the same throughout a call."""

_ROOT = Path(__file__).parents[2]


@cache
def _digest(module: str) -> str:
    """Of a module's source and that of the kernels which it imports. Numba itself looks at the one file's date."""
    file = _ROOT.joinpath(*module.split(".")).with_suffix(".py")
    source = file.read_text(encoding="utf-8") if file.is_file() else ""
    imports = re.findall(r"^from (lattraj[\w.]*kernels[\w.]*) import (.+)", source, re.MULTILINE)
    used = [each for home, names in imports for each in (home, *(f"{home}.{name}" for name in names.split(", ")))]
    return hashlib.sha256("".join([source, *map(_digest, used)]).encode()).hexdigest()[:10]


@cache
def _warn_of_no_cache() -> None:
    warnings.warn(
        "No folder for compiled code can be written, so the sampler is compiled anew in every run. "
        "Set NUMBA_CACHE_DIR to a folder that you can write to.",
        LattrajWarning,
        stacklevel=2,
    )


def _compiled(function: Callable[..., Any], fastmath: set[str]) -> Any:
    function.__qualname__ += f"_{_digest(function.__module__)}"  # The cache's files are named after it.
    compile_ = partial(numba.njit, function, error_model="numpy", fastmath=fastmath, nogil=True, no_cfunc_wrapper=True)
    try:
        return compile_(cache=True)
    except RuntimeError:
        _warn_of_no_cache()
        return compile_()


kernel = partial(_compiled, fastmath={"contract"})
summing_kernel = partial(_compiled, fastmath={"contract", "reassoc", "nsz"})
"""May reorder a sum, which vectorising it needs."""
inline = numba.njit(forceinline=True, error_model="numpy", fastmath={"contract"}, no_cpython_wrapper=True)
"""For a small function that only kernels call."""
