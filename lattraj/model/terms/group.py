"""Group effects: Gaussian coefficients for each class of a column, such as a region, an observer or the year."""

import zlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from lattraj.errors import InputError
from lattraj.model.continuation.interface import Array, Continuation, Normal
from lattraj.model.continuation.levels import accumulate
from lattraj.model.continuation.targets import Batch, Targets
from lattraj.model.terms import Term
from lattraj.model.terms.effect import marked
from lattraj.study import Design, Study
from lattraj.study.formulas.design import Part
from lattraj.study.index import Ints


def group_effect(
    name: str, study: Study, group: str, sigma: Any, *, part: Part = "start", formula: str = "1"
) -> TensorVariable:
    """Declare ``(formula | group)``: independent N(0, sigma²) coefficients for each level of a group and each stick.

    A forecast keeps the values of the fitted levels, and draws those of any other afresh.

    Parameters
    ----------
    name
        Of the term and its random variable (stick, ``{name}_level``, ``{name}_column``).
    study
        The study that the model is of.
    group
        A column of the plots or subplots, or "plot". In the part "visit", also "year" or a column of the observations.
    sigma
        A scalar, one for each stick, or (stick, column), where either axis may have length one.
    part
        "start", "change" (a yearly rate) or "visit".
    formula
        The covariates whose coefficients vary between the levels.

    Returns
    -------
    TensorVariable
        (stick, site) or (stick, step) to add to that part of `trajectory`, or (stick, cell) to add to its result.

    Examples
    --------
    >>> import pymc as pm, lattraj as lt
    >>> study = lt.simulate(plots=12).study
    >>> with pm.Model(coords=study.coords):
    ...     rates = lt.group_effect("rate", study, "plot", pm.HalfNormal("sigma_rate"), part="change")
    """
    design, sigma = study.design(part, formula), pt.abs(pt.as_tensor_variable(sigma).astype("float64"))
    labels, level = study.groups(group, part)
    if not design.matrix.size:
        return pt.constant(0.0)
    sigma = sigma if sigma.ndim > 1 else pt.atleast_1d(sigma)[:, None]
    shape = len(study.states) - 1, len(design.columns)
    if sigma.ndim > 2 or any(n not in (None, 1, full) for n, full in zip(sigma.type.shape, shape, strict=True)):
        raise InputError(f"The scale of {name} must be a scalar, have one value for each stick, or be (stick, column).")
    coords = {f"{name}_level": list(labels), f"{name}_column": list(design.columns)}
    pm.modelcontext(None).add_coords(coords)
    effect = pm.Normal(name, 0, sigma[:, None], dims=("stick", *coords))
    matrix = pt.as_tensor_variable(np.asarray(design.matrix, dtype=float))
    return marked(
        Term(name, "group", part, formula=formula, group=group),
        (effect[:, level] * matrix).sum(axis=-1),
        effect,
        {"value": effect, "sd": sigma, "coefficients": effect, "matrix": matrix, "level": level},
        kept={"value": ("stick", *coords), "sd": ("stick", f"{name}_column")},
        coords=coords,
    )


def survey_effect(name: str, study: Study, sigma: Any, *, formula: str = "1") -> TensorVariable:
    """Declare good and bad years: a Gaussian value for each calendar year and stick, which all plots share.

    It is the `group_effect` of "year" in the part "visit", so a forecast draws it afresh for each later year.

    Parameters
    ----------
    name, study, sigma, formula
        As for `group_effect`. With ``formula="0 + previous"``, each previous state has its own years.

    Returns
    -------
    TensorVariable
        (stick, cell), to add to eta.

    Examples
    --------
    >>> import pymc as pm, lattraj as lt
    >>> study = lt.simulate(plots=12).study
    >>> with pm.Model(coords=study.coords):
    ...     years = lt.survey_effect("survey", study, pm.HalfNormal("sigma_survey"))
    """
    return group_effect(name, study, "year", sigma, part="visit", formula=formula)


class GroupContinuation(Continuation):
    """A fitted level keeps its values. Any other is drawn from N(0, sd²), once for all the sites that share it.

    Where every level lies within one plot they are the plots' own effects, which replicates draw afresh.
    """

    design: Design

    def __init__(self, term: Term, study: Study, arrays: Mapping[str, Array]) -> None:
        super().__init__(term, study, arrays)
        self.design = study.design(term.part, term.formula or "1")  # type: ignore[arg-type]
        labels, self._level = study.groups(str(term.group), self.design.part)
        self._labels, index = pd.Index(labels), self.index
        plot = index.site_plot[{"change": index.step_site, "visit": index.cell_site}.get(term.part, slice(None))]
        if term.group != "year" and len(np.unique(self._level * index.n_plots + plot)) == len(labels):
            self.unit = "plot"

    def fitted(self, draws: Ints | slice, cells: Ints) -> Array:
        rows = {"start": self.index.cell_site[cells], "visit": cells}.get(self.term.part, slice(None))
        values = _times(self.arrays[""][draws], self._level[rows], self.design.matrix[rows])
        return accumulate(self.index, values)[..., cells] if self.term.part == "change" else values

    def moments(self, at: Targets, sites: Ints) -> Normal:
        values, (label, _, level) = self.arrays[""], self._levels_at(at, 0)
        level = level[label[sites]]
        mean, variance = np.empty((2, *values.shape[:2], len(sites)))
        for member, draws in at.members(self.design, np.arange(len(mean)) % len(at.forcings)):
            rows, row = at.rows(self.design, member, 0, at.history)
            rows = rows[row[sites]]
            mean[draws] = _times(values[draws], level, rows) * (level >= 0)
            variance[draws] = self.arrays["sd"][draws] ** 2 @ rows.T**2 * (level < 0)
        return Normal(mean, variance)

    def paths(self, at: Targets, batch: Batch, rng: np.random.Generator) -> Iterator[Array]:
        sd, seed = self.arrays["sd"][batch.draws], int(rng.integers(2**63))
        for time in range(len(at.years)):
            label, names, level = self._levels_at(at, time)
            table = self.arrays[""][batch.draws[:, None], :, level].swapaxes(1, 2).astype(np.float32)
            # A level's seed comes from its name, so that it has the same values at every time and in every chunk.
            for new in np.flatnonzero(level < 0):
                table[:, :, new] = np.random.default_rng([seed, zlib.crc32(names[new].encode())]).normal(0, sd)
            values = np.empty((*sd.shape[:2], len(at.plot)), np.float32)
            for member, paths in at.members(self.design, batch.member):
                rows, row = at.rows(self.design, member, time, batch.history_of(paths))
                values[paths] = _times(table[paths], label, rows[..., row, :].astype(np.float32))
            yield values

    def _levels_at(self, at: Targets, time: int) -> tuple[Ints, Array, Ints]:
        """Each site's position among the names of the groups there, those names, and their fitted levels or -1."""

        def compute() -> tuple[Ints, Array, Ints]:
            tables = {"covariates": at.forcings[0].sites, "observations": at.observations(time)}
            sites, year = np.arange(len(at.plot)), at.years[time, at.plot]
            label, names = pd.factorize(self.study.group_labels(str(self.term.group), sites, year, **tables))
            if not at.fitted and self.term.group == "plot":
                return np.zeros_like(label), np.array([""]), np.array([-1])
            fresh = self.unit in at.fresh
            return label, names, np.full(len(names), -1) if fresh else self._labels.get_indexer(names)

        return at.cached((self, time), compute)


def _times(coefficients: Array, level: Ints, rows: Array) -> Array:
    """(draw, stick, row) for coefficients (draw, stick, level, column) and rows (..., row, column)."""
    columns = range(rows.shape[-1])
    return np.asarray(sum(coefficients[..., column][..., level] * rows[..., None, :, column] for column in columns))
