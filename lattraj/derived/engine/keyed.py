"""Paths at many new places whose random numbers belong to the place, so that a map may be cut into any chunks."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from lattraj.derived.engine.survey_moments import SurveyMoments, next_survey
from lattraj.kernels import keyed
from lattraj.model.fitted.targets import Batch, Forcing, Targets
from lattraj.model.normal import Array, stratified_normals
from lattraj.model.terms.base import BaseTerm
from lattraj.study import Design, Study
from lattraj.study.formulas.history import History
from lattraj.study.formulas.rows import VisitRows
from lattraj.study.formulas.visit import VisitDesign
from lattraj.study.index import Ints

_CACHED_ROWS = 200_000
"""The designs of later surveys are kept from one batch of paths to the next, up to this many rows in all."""


@dataclass(frozen=True, eq=False, kw_only=True)
class KeyedTargets(Targets):
    """New places, of which those that are alike in all respects share a row of the designs: their ``plot``."""

    distinct: Targets
    """With one site for each row, and the year in which it was last seen."""
    keys: keyed.Keys
    """(site)"""
    position: Ints
    """(2, site) on a grid, in which squares of ``side`` share a plot's effects."""
    side: int
    middle: Array
    """The origin of the spatial fields."""
    _surveys: dict[int, Targets] = field(default_factory=dict, init=False)

    @cached_property
    def row(self) -> Ints:
        return self.plot

    def at_time(self, time: int) -> Targets:
        """The rows at one survey."""
        if time in self._surveys:
            return self._surveys[time]
        history = replace(self.distinct.history, year=self.years[time - 1]) if time else self.distinct.history
        target = replace(self.distinct, years=self.years[[time]], history=history)
        return self._surveys.setdefault(time, target) if time * len(self.start) <= _CACHED_ROWS else target

    def survey(self, design: VisitDesign, member: int, time: int, history: History) -> VisitRows:
        return (targets := self.at_time(time)).survey(design, member, 0, targets.history)

    def groups(self, study: Study, column: str, time: int) -> tuple[Ints, NDArray[Any]]:
        label, names = self.at_time(time).groups(study, column, 0)
        return label[self.row], names

    def uniforms(self, rng: np.random.Generator, *shape: int) -> NDArray[np.float32]:
        streams = keyed.new_keys(rng, math.prod(shape[:-1]))
        return keyed.uniforms(streams, self.keys).reshape(*shape[:-1], -1)

    def normals(self, rng: np.random.Generator, *shape: int) -> NDArray[np.float32]:
        return ndtri(self.uniforms(rng, *shape).clip(1e-7, 1 - 1e-7))

    def _sums(self, design: Design, forcing: Forcing) -> tuple[NDArray[Any], Ints]:
        sums, row = replace(self.distinct, years=self.years)._sums(design, forcing)
        return sums, row[self.row]

    def plot_normals(self, rng: np.random.Generator, paths: int, size: int) -> tuple[NDArray[np.float32], Ints]:
        squares, label = np.unique(self.squares(rng), return_inverse=True)
        uniforms = keyed.uniforms(keyed.new_keys(rng, paths * size), squares).clip(1e-7, 1 - 1e-7)
        return ndtri(uniforms).reshape(paths, size, -1).mT, label

    def squares(self, rng: np.random.Generator) -> keyed.Keys:
        """(site): the key of its square, on a grid with a random origin."""
        down, across = (self.position + rng.integers(self.side, size=(2, 1))) // self.side
        return keyed.combined(keyed.combined(np.zeros_like(self.keys), down), across)


@dataclass(eq=False, kw_only=True)
class BatchAmongOthers(Batch):
    """Paths at places whose neighbours include other sites, which keep their states."""

    whole: History
    places: Ints

    def advance(self, state: NDArray[np.int8], year: Ints) -> None:
        seen = np.full((*state.shape[:-1], len(self.whole.year)), -1, np.int8)
        years = self.whole.year.copy()
        seen[..., self.places] = state
        years[self.places] = year
        self.whole = self.whole.advance(seen, years)
        self.history = self.whole if len(self.places) == len(years) else self.whole.take(self.places)


def gaussian_paths(
    terms: Sequence[BaseTerm],
    targets: KeyedTargets,
    survey: SurveyMoments,
    level: Array,
    variance: Array,
    rng: np.random.Generator,
) -> Iterator[Array]:
    """The sum of terms with moments, survey by survey, from levels (path, component, site) and their variances.

    The terms have a draw for each path, and read no states. The first ``survey`` may hold others too.
    """
    plots = targets.squares(rng)
    eta = np.empty_like(level)
    for time in range(len(targets.years)):
        survey = next_survey(terms, targets.at_time(time), survey, survey.mean.shape) if time else survey
        moments = _shared_noise(terms, targets, survey, rng)
        for path, streams in enumerate(keyed.new_keys(rng, len(level), 2, level.shape[1])):
            keyed.advance_levels(
                level[path], variance[path], moments[path], targets.row, streams, targets.keys, plots, eta[path]
            )
        yield eta


def _shared_noise(
    terms: Sequence[BaseTerm], targets: KeyedTargets, survey: SurveyMoments, rng: np.random.Generator
) -> Array:
    """(path, 5, component, row), as `advance_levels` takes it: what many places share is drawn, and the rest is not."""
    zeros = np.zeros_like(survey.mean)
    normals = stratified_normals(rng, 1 + len(terms), zeros.shape[1], len(zeros)).mT[..., None]
    mean = survey.mean + np.sqrt(survey.passing) * normals[-1]
    shared = zeros.copy()
    of_plot = zeros.copy()
    of_site = survey.noise.copy()
    for term, normal in zip(terms, normals, strict=False):
        if term.spec.name not in survey.innovations or term.shared_by == "site":
            continue
        of_site -= (variance := survey.innovations[term.spec.name])
        if term.shared_by == "plot":
            of_plot += variance
        else:
            shared += np.sqrt(variance) * term.wide_noise(targets.at_time(0), targets.middle, normal, rng)
    of_site[of_site < 1e-6 * survey.noise] = 0
    return np.stack([mean, survey.persistence, shared, of_site, of_plot], axis=1, dtype=np.float32)
