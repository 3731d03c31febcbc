"""Decide which variables of a model the Pólya-Gamma step samples. NUTS takes the rest."""

from dataclasses import dataclass

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.basic import MvNormalRV, NormalRV, StudentTRV

from lattraj.errors import UnsupportedModelError
from lattraj.model.graph.advice import in_words, replacements
from lattraj.model.graph.structure import Structure, other_densities, read_structure
from lattraj.model.links.stick_breaking import StickBreaking
from lattraj.model.symbolic.addend import Addend
from lattraj.model.symbolic.queries import affinity, evaluator, parents, transposed, unwrap
from lattraj.study.messages import listing

_MOST_DENSE = 600
"""The step holds dense matrices over a hyperparameter's values, and over coefficients that are not independent
Gaussians. A larger variable goes to NUTS."""


@dataclass(frozen=True, eq=False)
class Assignment:
    model: pm.Model
    structure: Structure
    gaussian: dict[Addend, Variable]
    """The terms that the step draws, each with its random variable. The other terms are an offset to it."""
    hyper: tuple[Variable, ...]
    """The variables that reach eta only through the priors of those terms."""

    @property
    def owned(self) -> list[Variable]:
        mine = {*self.gaussian.values(), *self.hyper}
        return [rv for rv in self.model.free_RVs if rv in mine]

    @property
    def foreign(self) -> list[Variable]:
        mine = set(self.owned)
        return [rv for rv in self.model.free_RVs if rv not in mine]


def assign(model: pm.Model, allowed: set[Variable] | None = None) -> Assignment:
    """Find the step's share of a model, within the allowed variables. Raises if the step cannot honour the model."""
    structure = read_structure(model)
    if type(structure.link) is not StickBreaking:
        raise UnsupportedModelError("its link is not stick-breaking")
    allowed = set(model.free_RVs) if allowed is None else allowed

    gaussian: dict[Addend, Variable] = {}
    for addend in structure.addends:
        term = addend.term
        rv = _coefficients(model, structure, addend) if term.kind == "linear" else addend.rv
        plain = rv is not None and term.kind != "other" and (term.kind == "icar" or model.rvs_to_transforms[rv] is None)
        # A discrete factor can be zero, which leaves the term without a density.
        factors = parents(
            model, [piece for name, piece in addend.pieces.items() if name not in ("matrix", "level", "damping")]
        )
        if plain and rv in allowed and all(factor.dtype.startswith("float") for factor in factors):
            gaussian[addend] = rv
    if not gaussian:
        names = listing(addend.term.name for addend in structure.addends)
        reason = f"no term of eta ({names}) is a Gaussian that the step knows"
        mends = mends_for_own_terms(model, structure) or ["each term with a component, or with beta @ X.T"]
        raise UnsupportedModelError(f"{reason}. {in_words(mends)}")

    # On the value variables, since the transform of a bounded variable reads its bounds.
    given = [addend.expression for addend in structure.addends if addend not in gaussian]
    given += [addend.pieces["matrix"] for addend in gaussian if "matrix" in addend.pieces]
    in_eta = {model.values_to_rvs.get(value) for value in ancestors(model.replace_rvs_by_values(given))}
    above = parents(model, [addend.expression for addend in gaussian])
    while not (more := parents(model, [value for rv in above for value in rv.owner.inputs])) <= above:
        above |= more
    hyper = [
        rv
        for rv in model.free_RVs
        if rv in (above & allowed) - in_eta - set(gaussian.values())
        and rv.dtype.startswith("float")
        and structure.point[model.rvs_to_values[rv].name].size <= _MOST_DENSE
    ]
    assignment = Assignment(model, structure, gaussian, tuple(hyper))

    effects = {addend.rv for addend in structure.addends}
    for density, read in other_densities(model).items():
        if touched := sorted(rv.name for rv in read & (effects | set(assignment.owned))):
            what = "potential" if density in model.potentials else "second likelihood"
            raise UnsupportedModelError(f"the {what} {density.name!r} depends on {', '.join(touched)}")
    return assignment


def mends_for_own_terms(model: pm.Model, structure: Structure) -> list[str]:
    """The components that would let the step take over some of the terms that it does not know."""
    own = [addend.expression for addend in structure.addends if addend.term.is_own]
    return replacements(model, own, structure.study)


def _coefficients(model: pm.Model, structure: Structure, addend: Addend) -> Variable | None:
    """The Gaussian or t variable that a linear term's coefficients are a one-to-one affine function of."""
    expression = addend.pieces["coefficients"]
    readers = [other.expression for other in structure.addends if other is not addend]
    readers += [addend.pieces["matrix"], *(value for rv in model.free_RVs for value in rv.owner.inputs)]
    size = np.size(evaluator(model, [expression])(structure.point)[0])
    for rv in sorted(parents(model, [expression]) - parents(model, readers), key=model.free_RVs.index, reverse=True):
        forms = {affinity(each, rv) for each in (expression, transposed(unwrap(expression)))}
        independent = isinstance(rv.owner.op, NormalRV) and "elementwise" in forms
        if (
            isinstance(rv.owner.op, NormalRV | MvNormalRV | StudentTRV)
            and 0 < structure.point[model.rvs_to_values[rv].name].size == size
            and (independent or (size <= _MOST_DENSE and None not in forms))
        ):
            return rv
    return None
