"""What a saved fit remembers about each additive term of eta."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any, Literal

Part = Literal["start", "change", "visit", "eta"]


@dataclass(frozen=True)
class Term:
    """One addend of the first visit's eta (part "start"), of its change over an interval, or of one visit alone.

    The part "eta" is an addend of eta itself that lattraj does not recognise.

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
    group   (stick, ``name_level``, ``name_column``)      ``name_sd`` (stick, ``name_column``)
    other   nothing: see `is_own`
    ======= ============================================= ====================================================

    A chain's kinds are risk, shares, smooth, walk, field and context. Their ``name`` is (``name_level``,
    ``name_column``, ``name_value``), with values for the ``risk_parts`` of `lattraj.model.links.competing_risks.basis`,
    and beside it is ``name_sd`` (``name_value``). A walk holds its innovations at its knots, and has ``name_rate``; a
    field likewise, and has ``name_knots``.

    Values in part "change" are innovations over the interval (see `lattraj.model.years`); their sd and covariance are
    for one year. A term that reverts also has ``name_rate`` (stick).
    """

    name: str
    kind: str
    """The name of its module in `lattraj.model.terms`."""
    part: Part
    formula: str | None = None
    """Of a linear or group term whose matrix is the study's design for this formula; None for any other matrix."""
    kernel: str | None = None
    """Of a spatial term."""
    damped: bool = False
    group: str | None = None
    """The column whose classes are the levels of a group term."""
    reverts: bool = False
    tiled: bool | None = None
    """Whether a spatial term is the tiled approximation; None if the fit did not record that."""
    risk_parts: str | None = None
    """Of a chain's term: "first", or some of "pace pull own". Its `part` is always "visit"."""
    dropped: str | None = None
    """A part that was asked for, and left out for its size."""
    reads: tuple[str, ...] | None = None
    """The columns that an own term may read; None for any."""
    obstacle: str | None = None
    """Why an own term has values only in the study's rows, with the mend."""

    def __post_init__(self) -> None:
        if self.reads is not None:
            object.__setattr__(self, "reads", tuple(self.reads))

    def to_saved(self) -> dict[str, Any]:
        fields = asdict(self)
        fields["parts"] = fields.pop("risk_parts")
        return fields

    @classmethod
    def from_saved(cls, saved: Mapping[str, Any]) -> "Term":
        fields = {name: value for name, value in saved.items() if name != "parts"}
        return cls(**fields, risk_parts=saved.get("parts"))

    @property
    def parts(self) -> str | None:
        """The name of `risk_parts` in release 0.3.0."""
        return self.risk_parts

    @property
    def is_of_chain(self) -> bool:
        return bool(self.risk_parts)

    @property
    def is_of_first_state(self) -> bool:
        """Whether it is a chain's, and acts on the state in which a site is first seen."""
        return self.risk_parts == "first"

    @property
    def shown_part(self) -> Part:
        """The part under which results list it: a chain's first states count as its start."""
        return "start" if self.is_of_first_state else self.part

    @property
    def is_own(self) -> bool:
        """Whether a fit knows it only as a part of ``eta``, so that it takes the model's graph to go further."""
        return self.kind == "other" or self.part == "eta" or (self.kind == "linear" and self.formula is None)
