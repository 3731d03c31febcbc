"""Decide which variables of a model the Pólya-Gamma step samples. NUTS takes the rest."""

from dataclasses import dataclass

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.basic import MvNormalRV, NormalRV

from lattraj.errors import UnsupportedModelError
from lattraj.model.graphs import affinity, evaluator, parents
from lattraj.model.structure import Addend, Structure, other_densities, read_structure

_MOST_HYPERPARAMETERS = 64
"""The step moves these by random walks, which suit only a few; a larger variable goes to NUTS."""
_MOST_COEFFICIENTS = 600
"""The step factors a dense matrix of this size several times a sweep."""


@dataclass(frozen=True, eq=False)
class Division:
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


def divide(model: pm.Model, allowed: set[Variable] | None = None) -> Division:
    """Find the step's share of a model, within the allowed variables. Raises if the step cannot honour the model."""
    structure = read_structure(model)
    if all(addend.term.part == "eta" for addend in structure.addends):
        raise UnsupportedModelError("eta is not trajectory(...) plus further terms, so the link has changed")
    allowed = set(model.free_RVs) if allowed is None else allowed

    gaussian: dict[Addend, Variable] = {}
    for addend in structure.addends:
        term = addend.term
        rv = _coefficients(model, structure, addend) if term.kind == "linear" else addend.rv
        taken = term.kind != "linear" and any((a.term.kind, a.term.part) == (term.kind, term.part) for a in gaussian)
        plain = rv is not None and term.kind != "other" and (term.kind == "icar" or model.rvs_to_transforms[rv] is None)
        # A discrete factor can be zero, which leaves the term without a density.
        factors = parents(model, [piece for name, piece in addend.pieces.items() if name not in ("matrix", "damping")])
        if plain and rv in allowed and not taken and all(factor.dtype.startswith("float") for factor in factors):
            gaussian[addend] = rv
    if not gaussian:
        raise UnsupportedModelError("no term of eta is a Gaussian that the step knows")

    # On the value variables, since the transform of a bounded variable reads its bounds.
    given = [addend.expression for addend in structure.addends if addend not in gaussian]
    given += [addend.pieces["matrix"] for addend in gaussian if addend.term.kind == "linear"]
    in_eta = {model.values_to_rvs.get(value) for value in ancestors(model.replace_rvs_by_values(given))}
    above = parents(model, [addend.expression for addend in gaussian])
    while not (more := parents(model, [value for rv in above for value in rv.owner.inputs])) <= above:
        above |= more
    hyper = [
        rv
        for rv in model.free_RVs
        if rv in (above & allowed) - in_eta - set(gaussian.values())
        and rv.dtype.startswith("float")
        and structure.point[model.rvs_to_values[rv].name].size <= _MOST_HYPERPARAMETERS
    ]
    division = Division(model, structure, gaussian, tuple(hyper))

    effects = {addend.rv for addend in structure.addends}
    for density, read in other_densities(model).items():
        if touched := sorted(rv.name for rv in read & (effects | set(division.owned))):
            what = "potential" if density in model.potentials else "second likelihood"
            raise UnsupportedModelError(f"the {what} {density.name!r} depends on {', '.join(touched)}")
    return division


def _coefficients(model: pm.Model, structure: Structure, addend: Addend) -> Variable | None:
    """The Gaussian variable that a linear term's coefficients are a one-to-one affine function of, if there is one."""
    expression = addend.pieces["coefficients"]
    readers = [other.expression for other in structure.addends if other is not addend]
    readers += [addend.pieces["matrix"], *(value for rv in model.free_RVs for value in rv.owner.inputs)]
    size = np.size(evaluator(model, [expression])(structure.point)[0])
    for rv in sorted(parents(model, [expression]) - parents(model, readers), key=model.free_RVs.index, reverse=True):
        if (
            isinstance(rv.owner.op, NormalRV | MvNormalRV)
            and 0 < structure.point[model.rvs_to_values[rv].name].size == size <= _MOST_COEFFICIENTS
            and affinity(expression, rv)
        ):
            return rv
    return None
