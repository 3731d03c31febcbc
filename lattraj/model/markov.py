"""The terms of a Markov chain on the sticks."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pytensor.tensor import TensorVariable

from lattraj.model.terms.linear import design_matrix
from lattraj.study import Study, limits

_NOTHING = "initial(1)"
"""A factor with no columns."""
_VISITS_A_KNOT, _MOST_KNOTS = 8, 8
"""It takes several visits a knot to tell a lasting shift from single good and bad years."""


class Markov:
    """The linear terms of a Markov chain under stick-breaking, as in the model ``memory``. Make it inside the model.

    Its formulas are visit formulas with no intercept. Every method returns eta (stick, cell).

    Parameters
    ----------
    study
        The study that the model is of.

    Attributes
    ----------
    covariates, drivers, position
        Factors for those formulas: the study's initial formula, its drift formula summed over the gap, and its
        coordinates, which hold their value beyond the plots' extent. A factor is zero if the study has nothing for it.
    around, era
        Likewise, ``(sqrt(neighbours) + sqrt(surroundings))``, and a linear spline in the year from 16 visits a site on.
    stay
        (stick, previous): the change in eta that favours staying. A state's own stick breaks and earlier ones hold.
    usual_gap
        The median years between visits; 1 if there are no later visits.

    Examples
    --------
    >>> with pm.Model(coords=study.coords):
    ...     markov = lt.Markov(study)
    ...     eta = markov.term("first", "first", 0, 3) + markov.term("transition", "previous", markov.stay, 3)
    ...     eta += markov.shrunk(pm.HalfNormal.dist(0.5), covariates=f"previous:{markov.covariates}")
    ...     y = lt.observe(study, eta)
    """

    def __init__(self, study: Study) -> None:
        self._study = study
        self._model = pm.modelcontext(None)
        initial, drift = (design.fixed if design.columns else "1" for design in (study.initial, study.drift))
        self.covariates = f"initial({initial})"
        self.drivers = f"total({drift})"
        self.position = position_factor(study) or _NOTHING
        surrounded = study.has_subplots or study.surroundings is not None
        self.around = "(sqrt(neighbours) + sqrt(surroundings))" if surrounded else _NOTHING
        knots = min(int(np.median(study.index.site_visits)) // _VISITS_A_KNOT, _MOST_KNOTS)
        self.era = f"bs(year, df={knots}, degree=1)" if knots > 1 else _NOTHING
        shape = (len(study.states) - 1, len(study.states))
        own_stick = np.eye(*shape)
        earlier_sticks = np.triu(np.ones(shape), 1)
        self.stay = own_stick - earlier_sticks
        gaps = study.index.interval_years
        self.usual_gap = float(np.median(gaps)) if len(gaps) else 1.0

    def term(self, name: str, formula: str, mean: Any, sd: Any) -> TensorVariable:
        """Declare Gaussian coefficients (stick, column) of a formula's columns.

        Parameters
        ----------
        name
            Of the coefficients.
        formula
            A visit formula, to which no intercept is added.
        mean, sd
            Of their prior.

        Returns
        -------
        TensorVariable
        """
        design = self._study.design("visit", f"0 + {formula}")
        self._model.add_coord(f"{name}_term", design.columns)
        return pm.Normal(name, mean, sd, dims=("stick", f"{name}_term")) @ design_matrix(f"X_{name}", design).T

    def shrunk(self, sd: TensorVariable, **formulas: str) -> TensorVariable:
        """Declare terms whose coefficients have mean zero and a learnt sd for each term, ``sigma_term``.

        A term for which the study has no data is left out. One that begins "previous:" and would pass the limit of 200
        columns has one set of coefficients for all previous states.

        Parameters
        ----------
        sd
            The prior of each term's sd, such as ``pm.LogNormal.dist(-1, 1)``.
        **formulas
            Each term's name and formula.

        Returns
        -------
        TensorVariable
            Their sum. Give all of a model's such terms in one call.
        """
        kept = {name: fitting for name, formula in formulas.items() if (fitting := self._fitting(formula))}
        if not kept:
            return pt.constant(0.0)
        self._model.add_coord("term", list(kept))
        sigma = self._model.register_rv(change_dist_size(sd, len(kept)), "sigma_term", dims=("term",))
        return sum(self.term(name, formula, 0, sigma[at]) for at, (name, formula) in enumerate(kept.items()))

    def _fitting(self, formula: str) -> str | None:
        """The formula as this study can hold it; None if all its columns are zero."""
        study = self._study
        if formula.startswith("previous:"):
            shared = formula.replace("previous:", "I(1 - first):", 1)
            if len(study.states) * len(study.design("visit", f"0 + {shared}").columns) > limits.DESIGN_COLUMNS:
                formula = shared
        return formula if study.design("visit", f"0 + {formula}").matrix.any() else None


def position_factor(study: Study) -> str | None:
    """Straight lines in the coordinates that vary, and whose names no covariate has taken. None if there are none."""
    if not study.has_coordinates:
        return None
    tables = (table for table in (study.climate, study.events) if table is not None)
    taken = set(study.initial.variables).union(*tables)
    axes = zip(("lon", "lat") if study.geographic else ("x_km", "y_km"), study.coordinates.T, strict=True)
    lines = [f"bs({axis}, df=1)" for axis, values in axes if np.ptp(values) and axis not in taken]
    return f"initial({' + '.join(lines)})" if lines else None
