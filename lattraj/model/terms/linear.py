"""Coefficients times a design: ``beta @ X.T``."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from lattraj.errors import InputError
from lattraj.model.fitted.row_products import survey_values
from lattraj.model.fitted.summed_noise import accumulate
from lattraj.model.fitted.targets import Batch, Targets
from lattraj.model.normal import Array, Normal
from lattraj.model.term import Term
from lattraj.model.terms.base import BaseTerm
from lattraj.study import Design, Study
from lattraj.study.formulas.visit import VisitDesign
from lattraj.study.index import Ints

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable


def design_matrix(name: str, design: Design) -> "TensorVariable":
    """Declare the matrix of a design, as ``pm.Data`` that a fit can extend to other years and places.

    Parameters
    ----------
    name
        Of the data.
    design
        ``study.initial``, ``study.drift``, ``study.visit`` or ``study.design(part, formula)``.

    Returns
    -------
    TensorVariable
        (site, column), (step, column) or (cell, column). Write the term as ``coefficients @ matrix.T``.

    Examples
    --------
    >>> import pymc as pm, lattraj as lt
    >>> study = lt.simulate(plots=12).study
    >>> with pm.Model(coords=study.coords):
    ...     start = pm.Normal("alpha", dims=("stick", "initial_term")) @ lt.design_matrix("H", study.initial).T
    """
    import pymc as pm

    from lattraj.model.symbolic.marks import Mark

    return Mark("design", design=design)(pm.Data(name, np.asarray(design.matrix, dtype=float)))


def damped(matrix: "TensorVariable", study: Study, factor: Any) -> "TensorVariable":
    """Multiply every column of a drift matrix but the intercept by a factor for each plot.

    Parameters
    ----------
    matrix
        From `design_matrix`.
    study
        The study that the model is of.
    factor
        (plot): numbers or a random variable.

    Returns
    -------
    TensorVariable
        (step, column), to use in the matrix's place.

    Examples
    --------
    >>> import pymc as pm, lattraj as lt
    >>> study = lt.simulate(plots=12).study
    >>> with pm.Model(coords=study.coords):
    ...     X = lt.damped(lt.design_matrix("X", study.drift), study, pm.Beta("response", 2, 2, dims="plot"))
    """
    import pytensor.tensor as pt

    from lattraj.model.symbolic.marks import Mark, mark_of

    if not (mark := mark_of(matrix, "design")):
        raise InputError("damped() takes the result of design_matrix().")
    responds = np.array([column != "Intercept" for column in mark.facts["design"].columns])
    by_step = pt.as_tensor_variable(factor)[study.index.site_plot[study.index.step_site]]
    return Mark("damped")(matrix * pt.switch(responds, by_step[:, None], 1.0), matrix, factor)


class LinearTerm(BaseTerm, kind="linear"):
    """The formula gives the rows for other places and years. Any damping (draw, plot) spares only the intercept."""

    pieces = ("damping",)

    def __init__(self, term: Term, study: Study, arrays: Mapping[str, Array]) -> None:
        super().__init__(term, study, arrays)
        self.design = study.design(term.part, str(term.formula))  # type: ignore[arg-type]
        self.designs = [self.design]

    def fitted(self, draws: Ints | slice, cells: Ints) -> Array:
        index = self.index
        matrix = self.design.matrix
        if self.spec.part == "change":
            return accumulate(index, self._times(draws, matrix, index.site_plot[index.step_site]))[..., cells]
        site = index.cell_site[cells]
        return self._times(draws, matrix[cells if self.spec.part == "visit" else site], index.site_plot[site])

    @property
    def obstacle_at_new_places(self) -> str | None:
        if self.spec.damped:
            return "its damping is known only for the fitted plots. Predict at those, or fit a model without damping."
        return None

    def moments(self, targets: Targets, sites: Ints) -> Normal:
        values = self.arrays[""]
        if isinstance(self.design, VisitDesign) and len(sites) == len(targets.plot):
            return Normal(self._at_survey(targets, self.design, targets.every_draw(len(values)), 0)[..., sites])
        mean = np.empty((*values.shape[:2], len(sites)))
        for member, draws in targets.members(self.design, targets.every_draw(len(mean)).member):
            rows, row = targets.rows(self.design, member, 0, targets.history)
            mean[draws] = self._times(draws, rows[row[sites]], targets.plot[sites])
        return Normal(mean)

    def paths(self, targets: Targets, batch: Batch, rng: np.random.Generator) -> Iterator[Array]:
        for time in range(len(targets.years)):
            if isinstance(self.design, VisitDesign):
                yield self._at_survey(targets, self.design, batch, time)
                continue
            values = np.empty((len(batch.draws), self.arrays[""].shape[1], len(targets.plot)), np.float32)
            for member, paths in targets.members(self.design, batch.member):
                rows, row = targets.rows(self.design, member, time, targets.history)
                plot = np.empty(len(rows), np.int64)
                plot[row] = targets.plot
                values[paths] = self._times(batch.draws[paths], rows.astype(np.float32), plot)[..., row]
            yield values

    def _at_survey(self, targets: Targets, design: VisitDesign, batch: Batch, time: int) -> Array:
        table = self.arrays[""][batch.draws].mT[:, None, None]
        return survey_values(targets, design, batch, time, table, np.zeros_like(targets.plot))

    def _times(self, draws: Ints | slice, rows: Array, plot: Ints) -> Array:
        coefficients = self.arrays[""][draws].astype(rows.dtype)
        if not self.spec.damped:
            return coefficients @ rows.T
        responds = np.array([column != "Intercept" for column in self.design.columns])
        damped = (coefficients * responds) @ rows.T * self.arrays["damping"][draws][:, None, plot]
        return (coefficients * ~responds) @ rows.T + damped
