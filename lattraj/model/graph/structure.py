"""Read the additive structure of eta from a model's graph."""

from dataclasses import dataclass, replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from lattraj.errors import InputError, UnsupportedModelError
from lattraj.model.distributions import StatesRV, StickBreakingRV
from lattraj.model.graph.advice import in_words, replacements
from lattraj.model.graph.plain import as_linear, as_site
from lattraj.model.label_errors import ErrorFacts, LabelsRV
from lattraj.model.links.base import Link
from lattraj.model.links.stick_breaking import StickBreaking
from lattraj.model.normal import Array
from lattraj.model.symbolic.addend import Addend, unmarked
from lattraj.model.symbolic.marks import Mark, mark_of
from lattraj.model.symbolic.queries import Point, addends, evaluator, parents
from lattraj.model.term import Part, Term
from lattraj.study import Study


@dataclass(frozen=True, eq=False)
class Structure:
    study: Study
    link: Link
    likelihood: Variable
    eta: Variable
    addends: tuple[Addend, ...]
    point: Point
    """The model's initial point."""
    errors: ErrorFacts | None = None
    """Of a hidden-state model. Its eta (previous, state, cell) has more cells, for the log odds of the errors."""
    weights: Array | None = None
    """(site): of its log likelihood. None if the likelihood cannot be weighted."""
    offsets: Array | None = None
    """(component, cell): what the likelihood adds to eta, for a sample that was drawn by its states."""


def read_structure(model: pm.Model) -> Structure:
    """Split eta into terms. What is not recognised, or not distributed as its kind says, is of the kind "other"."""
    marked = [rv for rv in model.observed_RVs if is_likelihood(rv)]
    if len(marked) != 1:
        mends = ["the likelihood with lt.observe(study, eta)", *replacements(model, _given_to_likelihoods(model), None)]
        raise UnsupportedModelError(f"its likelihood is not one that observe() declares. {in_words(mends)}")
    observed_mark = marked[0].owner.inputs[-1].owner
    study = observed_mark.op.facts["study"]
    link = observed_mark.op.facts.get("link", StickBreaking())
    eta = observed_mark.inputs[1]
    point = model.initial_point(0)

    outer = addends(eta)
    trajectory = next((term for term in outer if mark_of(term, "trajectory")), None)
    parts: list[tuple[Part, Variable]] = []
    if trajectory is not None:
        outer.remove(trajectory)
        parts += [("start", term) for term in addends(trajectory.owner.inputs[1])]
        parts += [("change", term) for term in addends(trajectory.owner.inputs[2])]
    parts += [("visit", term) for term in outer]

    # Zeros and identities at the initial point would hide what a term does, so look at one beside it.
    rng = np.random.default_rng(0)
    nearby = {name: x + rng.uniform(0.05, 0.1, x.shape) if x.dtype.kind == "f" else x for name, x in point.items()}
    found = [
        _recognise(model, study, link, nearby, part, term) or _other(_short_name(model, point, term), part, term)
        for part, term in parts
    ]
    found = [
        each if _stands_alone(model, each, found) else _other(each.term.name, each.term.part, each.expression, each.rv)
        for each in found
    ]
    names = [addend.term.name for addend in found]
    unique = [name if names.count(name) == 1 else f"{name}_{n}" for n, name in enumerate(names, 1)]
    named = (replace(addend, term=replace(addend.term, name=name)) for addend, name in zip(found, unique, strict=True))
    if errors := observed_mark.op.facts.get("errors"):
        eta = pt.concatenate([eta, observed_mark.inputs[2]], axis=-1)
    sampling = (observed_mark.op.facts.get(name) for name in ("weights", "offsets"))
    return Structure(study, link, marked[0], eta, tuple(named), point, errors, *sampling)


def links_of(model: pm.Model) -> list[Link]:
    """One for each of lattraj's components in the model."""
    ops = (variable.owner.op for variable in ancestors(model.observed_RVs + model.potentials) if variable.owner)
    return [op.facts.get("link", StickBreaking()) for op in ops if isinstance(op, Mark)]


def is_stick_breaking(model: pm.Model) -> bool:
    """Whether a model names no other link."""
    return all(type(link) is StickBreaking for link in links_of(model))


def is_likelihood(rv: Variable) -> bool:
    kinds = StickBreakingRV | StatesRV | LabelsRV
    return isinstance(rv.owner.op, kinds) and mark_of(rv.owner.inputs[-1], "observed") is not None


def other_densities(model: pm.Model) -> dict[Variable, set[Variable]]:
    """The potentials and further likelihoods of a model, each with the free variables that it reads."""
    extra = {potential: parents(model, [potential]) for potential in model.potentials}
    return extra | {rv: parents(model, rv.owner.inputs) for rv in model.observed_RVs if not is_likelihood(rv)}


def _given_to_likelihoods(model: pm.Model) -> list[Variable]:
    return [*model.potentials, *(each for rv in model.observed_RVs for each in rv.owner.inputs)]


def _recognise(
    model: pm.Model, study: Study, link: Link, point: Point, part: Part, expression: Variable
) -> Addend | None:
    """A component's term carries a mark. The two kinds that are written in plain PyMC are known by their form."""
    if not mark_of(expression, "term"):
        found = model, study, link, point, part, expression
        return as_linear(*found) or as_site(*found)
    addend = unmarked(expression)
    if "correlation" in addend.pieces:
        matrix = evaluator(model, [addend.pieces["correlation"]])(point)[0]
        if not (np.allclose(matrix, matrix.T) and np.allclose(matrix.diagonal(), 1)):
            raise InputError(
                f"The correlation of {addend.term.name} must be symmetric with ones on its diagonal. "
                "pm.LKJCorr gives a Cholesky factor: pass root @ root.T."
            )
    return addend if addend.term.part == part and addend.rv in model.free_RVs else None


def _stands_alone(model: pm.Model, addend: Addend, found: list[Addend]) -> bool:
    """Whether a random effect has no other role: no second term, potential, likelihood or prior reads it."""
    if addend.rv is None:
        return True
    readers = [other.expression for other in found if other is not addend]
    readers += [value for rv in model.free_RVs for value in rv.owner.inputs]
    return addend.rv not in parents(model, readers).union(*other_densities(model).values())


def _short_name(model: pm.Model, point: Point, expression: Variable) -> str:
    """That of a component or a ``pm.Deterministic`` in it, or else of its largest variable."""
    reached = list(ancestors([expression], blockers=model.free_RVs))
    named = {each: unmarked(each).term.name for each in reached if mark_of(each, "term")}
    named |= {each: "trajectory" for each in reached if mark_of(each, "trajectory")}
    named |= {each: each.name for each in model.deterministics if each.ndim}
    for variable in ancestors([expression], blockers=[*named, *model.free_RVs]):
        if variable in named:
            return named[variable]
    read = sorted(parents(model, [expression]), key=model.free_RVs.index)
    return max(read, key=lambda rv: point[model.rvs_to_values[rv].name].size).name if read else "offset"


def _other(name: str, part: Part, expression: Variable, rv: Variable | None = None) -> Addend:
    return Addend(Term(name, "other", "eta" if part == "visit" else part), expression, rv)
