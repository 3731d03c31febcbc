"""What a saved fit remembers about each additive term of its model."""

from dataclasses import dataclass
from typing import Literal

Kind = Literal["linear", "site", "spatial", "local", "icar", "other"]
Part = Literal["start", "change", "eta"]


@dataclass(frozen=True)
class Term:
    """One addend of the first visit's eta (part "start"), of its change over an interval, or of eta itself.

    A fit's ``latent`` group holds, for each kept draw:

    ======= ============================================= ====================================================
    kind    ``name``                                      beside it
    ======= ============================================= ====================================================
    linear  coefficients (stick, ``name_column``)         if damped, ``name_damping`` (plot), which multiplies
                                                          every column but the intercept
    site    independent effects (stick, site)             ``name_sd`` (stick)
    spatial (stick, plot) at the start, (stick, interval) ``name_sd``, ``name_range`` (stick)
    local   independent between plots (stick, interval)   ``name_cov`` (stick, other_stick)
    icar    (stick, site) at the start, (stick, step)     ``name_sd`` (stick)
    other   nothing: it is known only through ``eta``
    ======= ============================================= ====================================================

    Values in part "change" are sums over the interval; their sd and covariance are for one year.
    """

    name: str
    kind: Kind
    part: Part
    formula: str | None = None
    """Of a linear term whose matrix is the study's design for this formula; None for any other matrix."""
    kernel: str | None = None
    """Of a spatial term."""
    damped: bool = False
