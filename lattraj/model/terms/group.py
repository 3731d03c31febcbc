"""Group effects: Gaussian coefficients for each class of a column, such as a region, an observer or the year."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from lattraj.errors import InputError
from lattraj.model.fitted.group_levels import GroupLevels, repeat_last
from lattraj.model.fitted.row_products import survey_values
from lattraj.model.fitted.summed_noise import accumulate
from lattraj.model.fitted.targets import Batch, Targets, Unit
from lattraj.model.normal import Array, Normal
from lattraj.model.term import Term
from lattraj.model.terms.base import BaseTerm
from lattraj.study import Study
from lattraj.study.formulas.design import Part
from lattraj.study.formulas.visit import VisitDesign
from lattraj.study.index import Ints

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable


def group_effect(
    name: str, study: Study, group: str, sigma: Any, *, part: Part = "start", formula: str = "1"
) -> "TensorVariable":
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
    import pymc as pm
    import pytensor.tensor as pt

    from lattraj.model.symbolic.addend import marked
    from lattraj.model.symbolic.noise import check_sticks

    check_sticks(study, f"group_effect({name!r})")
    design = study.design(part, formula)
    labels, level = study.groups(group, part)
    if not design.matrix.size:
        return pt.constant(0.0)
    sigma = pt.abs(pt.as_tensor_variable(sigma).astype("float64"))
    if sigma.ndim < 2:
        sigma = pt.atleast_1d(sigma)[:, None]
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


def survey_effect(name: str, study: Study, sigma: Any, *, formula: str = "1") -> "TensorVariable":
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


class GroupTerm(BaseTerm, kind="group"):
    """A fitted level keeps its coefficients, and any other has its own from their prior."""

    takes_particles = True

    def __init__(self, term: Term, study: Study, arrays: Mapping[str, Array]) -> None:
        super().__init__(term, study, arrays)
        self.design = study.design(term.part, term.formula or "1")  # type: ignore[arg-type]
        self._levels = GroupLevels(study, str(term.group), self.design.part)
        self.designs = [self.design]
        self.unit = self._levels.unit
        self.lasts = term.part != "visit" or (term.group in study.site_columns and not self.reads_states)

    @property
    def shared_by(self) -> Unit | None:
        return "plot" if self.spec.group == "plot" else None

    def covariance(self, before: Array, now: Array, years: Ints) -> Array:
        """The same coefficients act in every year."""
        return np.sqrt(before * now)

    def fitted(self, draws: Ints | slice, cells: Ints) -> Array:
        rows = {"start": self.index.cell_site[cells], "visit": cells}.get(self.spec.part, slice(None))
        values = _times(self.arrays[""][draws], self._levels.level[rows], self.design.matrix[rows])
        return accumulate(self.index, values)[..., cells] if self.spec.part == "change" else values

    def moments(self, targets: Targets, sites: Ints) -> Normal:
        values = self.arrays[""]
        label, _, level = self._levels.at(targets, 0)
        level = level[label[sites]]
        mean, variance = np.empty((2, *values.shape[:2], len(sites)))
        for member, draws in targets.members(self.design, targets.every_draw(len(mean)).member):
            rows, row = targets.rows(self.design, member, 0, targets.history)
            rows = rows[row[sites]]
            mean[draws] = _times(values[draws], level, rows) * (level >= 0)
            variance[draws] = self.arrays["sd"][draws] ** 2 @ rows.T**2 * (level < 0)
        return Normal(mean, variance)

    def paths(self, targets: Targets, batch: Batch, rng: np.random.Generator) -> Iterator[Array]:
        tables = self._levels.paths(targets, batch, rng, np.moveaxis(self.arrays[""], 1, -1), self.arrays["sd"].mT)
        for time, (table, label) in enumerate(repeat_last(tables)):
            if isinstance(self.design, VisitDesign):
                yield survey_values(targets, self.design, batch, time, table[:, :, None], label)
                continue
            values = np.empty((len(table), table.shape[-1], len(targets.plot)), np.float32)
            level = np.broadcast_to(label, (len(table), len(targets.plot)))[:, None]
            for member, paths in targets.members(self.design, batch.member):
                rows, row = targets.rows(self.design, member, time, targets.history)
                by_column = zip(table[paths].transpose(2, 0, 3, 1), rows[row].T.astype(np.float32), strict=True)
                values[paths] = sum(np.take_along_axis(own, level[paths], axis=2) * x for own, x in by_column)
            yield values


def _times(coefficients: Array, level: Ints, rows: Array) -> Array:
    """(draw, component, row) for coefficients (draw, component, level, column) and rows (..., row, column)."""
    columns = range(rows.shape[-1])
    return np.asarray(sum(coefficients[..., column][..., level] * rows[..., None, :, column] for column in columns))
