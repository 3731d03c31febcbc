"""Read the additive structure of eta from a model's graph."""

from dataclasses import dataclass, field, replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.replace import vectorize_graph
from pytensor.tensor.random.basic import NormalRV

from lattraj.errors import InputError, UnsupportedModelError
from lattraj.model.distributions import StickBreakingRV
from lattraj.model.graphs import Point, addends, affinity, evaluator, parents, product_factors, unwrap
from lattraj.model.marks import mark_of
from lattraj.model.nuts import Standardise
from lattraj.model.terms import Part, Term
from lattraj.study import Study


@dataclass(frozen=True, eq=False)
class Addend:
    """One term of eta, with the expressions that make it up."""

    term: Term
    expression: Variable
    rv: Variable | None = None
    """The random variable of a random effect."""
    pieces: dict[str, Variable] = field(default_factory=dict)
    """Of a linear term: coefficients, matrix, damping. Of an effect: sd, range, correlation, factor (value / rv)."""
    columns: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Structure:
    study: Study
    likelihood: Variable
    eta: Variable
    addends: tuple[Addend, ...]
    point: Point
    """The model's initial point."""


def read_structure(model: pm.Model) -> Structure:
    """Split eta into terms. What is not recognised, or not distributed as its kind says, is of the kind "other"."""
    marked = [rv for rv in model.observed_RVs if is_likelihood(rv)]
    if len(marked) != 1:
        raise UnsupportedModelError("its likelihood is not the stick-breaking one that observe() declares")
    logits = marked[0].owner.inputs[-1].owner
    study, eta = logits.op.facts["study"], logits.inputs[1]
    point = model.initial_point(0)

    outer = addends(eta)
    walk = next((term for term in outer if mark_of(term, "trajectory")), None)
    parts: list[tuple[Part, Variable]] = []
    if walk is not None:
        outer.remove(walk)
        parts += [("start", term) for term in addends(walk.owner.inputs[1])]
        parts += [("change", term) for term in addends(walk.owner.inputs[2])]
    parts += [("eta", term) for term in outer]

    # Zeros and identities at the initial point would hide what a term does, so look at one beside it.
    rng = np.random.default_rng(0)
    nearby = {name: x + rng.uniform(0.05, 0.1, x.shape) if x.dtype.kind == "f" else x for name, x in point.items()}
    found = [_recognise(model, study, nearby, part, term) or _other(model, part, term) for part, term in parts]
    found = [addend if _stands_alone(model, addend, found) else _demote(model, addend) for addend in found]
    names = [addend.term.name for addend in found]
    unique = [name if names.count(name) == 1 else f"{name}_{n}" for n, name in enumerate(names, 1)]
    named = (replace(addend, term=replace(addend.term, name=name)) for addend, name in zip(found, unique, strict=True))
    return Structure(study, marked[0], eta, tuple(named), point)


def is_likelihood(rv: Variable) -> bool:
    return isinstance(rv.owner.op, StickBreakingRV) and mark_of(rv.owner.inputs[-1], "observed") is not None


def other_densities(model: pm.Model) -> dict[Variable, set[Variable]]:
    """The potentials and further likelihoods of a model, each with the free variables that it reads."""
    extra = {potential: parents(model, [potential]) for potential in model.potentials}
    return extra | {rv: parents(model, rv.owner.inputs) for rv in model.observed_RVs if not is_likelihood(rv)}


def _recognise(model: pm.Model, study: Study, point: Point, part: Part, expression: Variable) -> Addend | None:
    if part == "eta":
        return None
    if mark := mark_of(expression, "spatial", "icar", "local"):
        _, rv, *parameters = expression.owner.inputs
        if mark.facts["part"] != part or rv not in model.free_RVs:
            return None
        names = {"spatial": ("sd", "range"), "icar": ("sd",), "local": ("sd", "correlation")}[mark.kind]
        if mark.kind == "local":
            matrix = evaluator(model, parameters[1:])(point)[0]
            if not (np.allclose(matrix, matrix.T) and np.allclose(matrix.diagonal(), 1)):
                raise InputError(
                    f"The correlation of {mark.facts['name']} must be symmetric with ones on its diagonal. "
                    "pm.LKJCorr gives a Cholesky factor: pass root @ root.T."
                )
        term = Term(mark.facts["name"], mark.kind, part, kernel=mark.facts.get("kernel"))  # type: ignore[arg-type]
        return Addend(term, expression, rv, dict(zip(names, parameters, strict=True)))
    if factors := product_factors(expression):
        return _linear(model, study, point, part, expression, *factors)
    return _site_effect(model, study, point, expression) if part == "start" else None


def _linear(
    model: pm.Model, study: Study, point: Point, part: Part, expression: Variable, weights: Variable, matrix: Variable
) -> Addend | None:
    pieces = {"coefficients": weights, "matrix": matrix}
    plain = unwrap(matrix)
    if mark_of(plain, "damped"):
        _, plain, pieces["damping"] = plain.owner.inputs
    weight_values, values = evaluator(model, [weights, plain])(point)
    default = study.initial if part == "start" else study.drift
    if weight_values.shape != (len(study.states) - 1, values.shape[1]) or len(values) != len(default.matrix):
        return None
    design = mark.facts["design"] if (mark := mark_of(plain, "design")) else default
    known = design.part == part and not parents(model, [plain]) and np.array_equal(values, design.matrix)
    name = weights.name or _label(model, weights)
    term = Term(name, "linear", part, formula=design.formula if known else None, damped="damping" in pieces)
    columns = tuple(design.columns) if known else tuple(map(str, range(values.shape[1])))
    return Addend(term, expression, None, pieces, columns)


def _site_effect(model: pm.Model, study: Study, point: Point, expression: Variable) -> Addend | None:
    """Independent zero-mean Gaussians with one sd a stick, written as Normal(0, sd) or as sd * Normal(0, 1)."""
    shape = (len(study.states) - 1, len(study.index.site_plot))
    for rv in parents(model, [expression]):
        gaussian = isinstance(rv.owner.op, NormalRV) and isinstance(model.rvs_to_transforms[rv], Standardise | None)
        if (
            not gaussian
            or point[model.rvs_to_values[rv].name].shape != shape
            or affinity(expression, rv) != "elementwise"
        ):
            continue
        mean, sd = rv.owner.op.dist_params(rv.owner)
        shift, factor = (vectorize_graph(expression, {rv: pt.as_tensor(np.full((1, 1), x))}) for x in (0.0, 1.0))
        mean_value, shift_value, sd_value = evaluator(model, [mean, shift, factor * sd])(point)
        if parents(model, [mean]) or mean_value.any() or shift_value.any() or sd_value.shape[-1] != 1:
            return None
        pieces = {"sd": (pt.abs(factor) * sd)[:, 0], "factor": factor[:, 0]}
        return Addend(Term(rv.name, "site", "start"), expression, rv, pieces)
    return None


def _stands_alone(model: pm.Model, addend: Addend, found: list[Addend]) -> bool:
    """Whether a random effect has no other role: no second term, potential, likelihood or prior reads it."""
    if addend.rv is None:
        return True
    readers = [other.expression for other in found if other is not addend]
    readers += [value for rv in model.free_RVs for value in rv.owner.inputs]
    return addend.rv not in parents(model, readers).union(*other_densities(model).values())


def _demote(model: pm.Model, addend: Addend) -> Addend:
    return Addend(Term(addend.term.name, "other", addend.term.part), addend.expression, addend.rv)


def _other(model: pm.Model, part: Part, expression: Variable) -> Addend:
    return Addend(Term(expression.name or _label(model, expression), "other", part), expression)


def _label(model: pm.Model, expression: Variable) -> str:
    return "_".join(sorted(rv.name for rv in parents(model, [expression]))) or "offset"
