"""What a fitted term must answer to be forecast and replicated."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lattraj.model.continuation.targets import Batch, Targets, Unit
from lattraj.model.terms import Term
from lattraj.study import Design, Study
from lattraj.study.index import Ints

Array = NDArray[Any]


@dataclass(frozen=True, eq=False)
class Normal:
    """N(mean, diag(variance)) (draw, stick, site), plus ``scale * (root @ z)`` for each factor's standard normal z."""

    mean: Any = 0.0
    variance: Any = 0.0
    factors: tuple[tuple[Array, Array], ...] = ()
    """Pairs of a root (draw, stick, stick) and a scale (draw, stick, site): the noise that ties sticks together."""

    def __add__(self, other: "Normal") -> "Normal":
        return Normal(self.mean + other.mean, self.variance + other.variance, self.factors + other.factors)


class Continuation(ABC):
    """The posterior draws of one term, and their continuation.

    A term of the start or of a visit is asked for its value, and a term of the change for how far it moves after the
    targets' ``start``. ``arrays`` has the term's arrays in a fit (see `Term`) with the draws first, by the ends of
    their names: "" for the values, "sd", "range" and so on.
    """

    unit: Unit | None = None
    """What has values of its own, which a replicate draws afresh. None for coefficients, which it keeps."""
    design: Design | None = None
    """What the term reads from the tables."""
    order: Array | None = None
    """(draw): draws that are close in this share work, and should go in one batch."""

    def __init__(self, term: Term, study: Study, arrays: Mapping[str, Array]) -> None:
        self.term, self.study, self.index, self.arrays = term, study, study.index, arrays

    @abstractmethod
    def fitted(self, draws: Ints | slice, cells: Ints) -> Array:
        """(draw, stick, cell): the term's part of the fitted eta."""

    @abstractmethod
    def moments(self, at: Targets, sites: Ints) -> Normal:
        """The distribution at some of the targets' sites, in their one year and given each posterior draw."""

    @abstractmethod
    def paths(self, at: Targets, batch: Batch, rng: np.random.Generator) -> Iterator[Array]:
        """Joint draws (path, stick, site), for each of the targets' times in turn."""

    def site_prior(self) -> tuple[Any, Any] | None:
        """For an effect on each site's start: its independent variance and its ICAR variance (draw, stick)."""
        return None
