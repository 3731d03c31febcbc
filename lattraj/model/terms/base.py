"""What a kind of term must answer to be forecast and replicated."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from importlib import import_module
from importlib.util import find_spec
from typing import Any, ClassVar, Literal, Self

import numpy as np

from lattraj.model.fitted.targets import Batch, Targets, Unit
from lattraj.model.normal import Array, Normal
from lattraj.model.term import Term
from lattraj.model.years import decay
from lattraj.study import Design, Study
from lattraj.study.formulas.visit import VisitDesign
from lattraj.study.index import Ints

Source = Literal["drift", "shared noise", "local noise"]

_KINDS: dict[str, type["BaseTerm"]] = {}


class BaseTerm(ABC):
    """A term of a study's eta. A subclass names its kind, as in ``class Walk(BaseTerm, kind="walk")``.

    A term of the start or of a visit is asked for its value, and a term of the change for how far it moves after the
    targets' ``start``. ``arrays`` has the term's arrays in a fit (see `Term`) with the draws first, by the ends of
    their names: "" for the values, and the `pieces`.
    """

    pieces: ClassVar[tuple[str, ...]] = ("sd",)
    """What a fit keeps beside the values, and beside the rate of a term that reverts."""
    designs: Sequence[Design] = ()
    """What the term reads from the tables."""
    unit: Unit | None = None
    """What has values of its own, which a replicate draws afresh. None for coefficients, which it keeps."""
    lasts = False
    """Whether it is unknown at a new place, and carries over from one survey to the next."""
    has_moments = True
    """Whether it has `moments`. A model with a term that has none is forecast by its paths alone."""
    takes_particles = False
    """Whether its paths at new places follow `Batch.particle`, as those of a lasting term without moments must."""
    order: Array | None = None
    """(draw): draws that are close in this share work, and should go in one batch."""

    def __init_subclass__(cls, kind: str) -> None:
        _KINDS[kind] = cls

    def __init__(self, term: Term, study: Study, arrays: Mapping[str, Array]) -> None:
        self.spec = term
        """What the fit records of it."""
        self.study = study
        self.index = study.index
        self.arrays = arrays

    def take(self, draws: Ints) -> Self:
        """The term with these of its draws."""
        return type(self)(self.spec, self.study, {name: values[draws] for name, values in self.arrays.items()})

    @property
    def reads_states(self) -> bool:
        """Whether it depends on the earlier states."""
        return any(design.uses_states for design in self.designs)

    @property
    def groups(self) -> list[str]:
        """The columns whose classes have coefficients of their own."""
        return [self.spec.group] if self.spec.group else []

    @property
    def homes(self) -> dict[str, str]:
        """Each column that it reads, as a variable or as a group, with the name of its table."""
        homes = {name: home for design in self.designs for name, home in design.homes.items()}
        for group in self.groups:
            if group not in ("plot", "year"):
                homes[group] = "sites" if group in self.study.site_columns else "observations"
        return homes

    @property
    def ignores(self) -> frozenset[str] | None:
        """The columns that it was fitted to, but cannot follow to other values. None if any may be."""
        return frozenset()

    # At the study's own cells

    @abstractmethod
    def fitted(self, draws: Ints | slice, cells: Ints) -> Array:
        """(draw, component, cell): the term's part of the fitted eta."""

    def after(self, draws: Ints | slice, cells: Ints, previous: Array) -> Array:
        """The same after the states ``previous`` (cell) or (draw, cell). Only a chain can be given others."""
        return self.fitted(draws, cells)

    @property
    def source(self) -> Source | None:
        """What the change that it brings is put down to."""
        if self.spec.part == "start":
            return None
        if "year" in self.groups:
            return "shared noise"
        if self.unit is not None:
            return "local noise"
        if self.spec.part == "change" or self.homes:
            return "drift"
        return None

    def owed_to_source(self, draws: Ints | slice, cells: Ints, previous: Array) -> Array:
        """`after`, without the columns of a visit formula that read only the site's past."""
        if self.source != "drift" or self.groups or not isinstance(self.designs[0], VisitDesign):
            return self.after(draws, cells, previous)
        without = copy.copy(self)
        without.arrays = {**self.arrays, "": self._only(self.designs[0].of_covariates)}
        return without.after(draws, cells, previous)

    def _only(self, columns: Array) -> Array:
        """The values, with zeros but for these columns of the design."""
        return self.arrays[""] * columns

    def site_prior(self) -> tuple[Any, Any] | None:
        """For an effect on each site's start: its independent variance and its ICAR variance (draw, component)."""
        return None

    # In other years and at other places

    @property
    def obstacle_at_new_places(self) -> str | None:
        """Why it has no value there, with the mend."""
        return None

    @abstractmethod
    def paths(self, targets: Targets, batch: Batch, rng: np.random.Generator) -> Iterator[Array]:
        """Joint draws (path, component, site), for each of the targets' times in turn."""

    def moments(self, targets: Targets, sites: Ints) -> Normal:
        """The distribution at some of the targets' sites, in their one year and given each posterior draw."""
        raise NotImplementedError

    def place_moments(self, targets: Targets) -> tuple[Any, Any]:
        """The mean and the variance (draw, component, place) at all of some new places."""
        normal = self.moments(targets, targets.plot)
        tied = (np.square(root).sum(axis=-1, keepdims=True) * scale**2 for root, scale in normal.factors)
        return normal.mean, sum(tied, normal.variance)

    def covariance(self, before: Array, now: Array, years: Ints) -> Array:
        """Of a lasting term at a new place, between two surveys so many years apart that have these variances."""
        whole = np.sqrt(before * now)
        if self.spec.part != "change":
            return whole
        rate = self.arrays["rate"][..., None] if self.spec.reverts else 0.0
        return np.minimum(whole, decay(years, rate) * before).astype(np.float32)

    @property
    def shared_by(self) -> Unit | None:
        """What shares one value of its noise on a map. None for noise that reaches further than a plot."""
        return self.unit

    def wide_noise(self, targets: Targets, middle: Array, everywhere: Array, rng: np.random.Generator) -> Array:
        """Standard normals (draw, component, place or 1) for such noise, about a point in the ``middle``."""
        return everywhere


def class_of(term: Term) -> type[BaseTerm] | None:
    """None for a kind that a model file defines, until that has been run."""
    module = f"{__package__}.{term.kind}"
    if term.kind not in _KINDS and term.kind.isidentifier() and find_spec(module):
        import_module(module)
    return _KINDS.get(term.kind)
