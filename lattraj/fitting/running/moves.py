"""What the Pólya-Gamma step did in each chain, as a group of the fit."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from lattraj.sampler.step import PolyaGammaState

_COUNTS = ("proposed", "accepted", "failures", "seconds")


def move_records(states: Sequence[Any]) -> xr.Dataset:
    """From each chain's ``sampling_state``: the counts (chain, move) since warm-up, and ``search`` (chain).

    It is empty if the step did not run.
    """
    own = [
        method
        for state in states
        for method in getattr(state, "methods", [state])
        if isinstance(method, PolyaGammaState) and method.moves
    ]
    if len(own) != len(states):
        return xr.Dataset()
    names = list(dict.fromkeys(name for state in own for name in state.moves))
    counts = np.array([[state.moves.get(name, np.zeros(len(_COUNTS))) for name in names] for state in own], dtype=float)
    return xr.Dataset(
        {name: (("chain", "move"), counts[..., n]) for n, name in enumerate(_COUNTS)}
        | {"search": ("chain", np.array([state.search for state in own], dtype=object))},
        coords={"chain": np.arange(len(own)), "move": names},
        attrs={"schedule": own[0].schedule},
    )
