"""What a fit keeps of a draw: the parameters every time, and the large latent arrays now and then."""

import warnings
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.graph.basic import Variable

from lattraj.errors import InputError, LattrajWarning, UnsupportedModelError
from lattraj.model.graph.densities import log_likelihoods, log_priors
from lattraj.model.graph.own_terms import read_own_terms
from lattraj.model.graph.structure import Structure, read_structure
from lattraj.model.links.stick_breaking import StickBreaking
from lattraj.model.own.expression import OwnExpression
from lattraj.model.priors import latent_scale
from lattraj.model.symbolic.addend import Addend
from lattraj.model.symbolic.queries import Point, evaluator, of_variables, parents
from lattraj.model.term import Term
from lattraj.study import Study

_LATENT_DIMS = {"plot", "site", "interval", "step", "cell", "observation"}
_LARGEST_PARAMETER = 500
"""A variable without named dimensions counts as latent if it has more values than this."""

Named = dict[str, tuple[Variable, tuple[str, ...]]]


class Recorder:
    """Turns the points of a chain into named arrays. See `Term` for the contents of `latent`."""

    def __init__(
        self,
        model: pm.Model,
        study: Study,
        structure: Structure | None = None,
        *,
        transformed: bool = True,
        log_likelihood: bool = False,
    ) -> None:
        """Pass the model's structure if it has been read already.

        Unless they are ``transformed``, as a sampler's are, points hold the values of the random variables.
        """
        self.coords: dict[str, Any] = {"stick": list(study.states[:-1]), "plot": list(study.plots["plot"])}
        self.coords |= {dim: list(labels) for dim, labels in model.coords.items() if labels is not None}
        self.terms: tuple[Term, ...] = ()
        self.own: dict[str, OwnExpression] = {}
        self.limitation: str | None = None
        try:
            structure = structure or read_structure(model)
        except UnsupportedModelError as error:
            self.limitation = str(error)
        self.weighted = bool(structure and structure.weights is not None and study.sampling.is_unequal)
        self.sources = structure.errors.sources if structure and structure.errors else None
        if (
            structure
            and self.sources
            and (own := [each.term.name for each in structure.addends if not each.term.is_of_chain])
        ):
            self.limitation = f"its true states have terms that are not of lt.Risks ({', '.join(own)})"
            structure = None
        self.link = structure.link if structure else StickBreaking()
        self.coords[self.link.dim] = self.link.components(study.states)
        self.point = point = structure.point if structure else model.initial_point(0)

        effects = {addend.rv for addend in structure.addends if addend.term.kind != "other"} if structure else set()
        variables = [variable for variable in model.free_RVs + model.deterministics if variable not in effects]
        small: Named = {}
        large: Named = {}
        for variable, value in zip(variables, evaluator(model, variables)(point), strict=True):
            declared = model.named_vars_to_dims.get(variable.name, ())
            dims = tuple(
                declared[axis] if axis < len(declared) and declared[axis] else f"{variable.name}_dim_{axis}"
                for axis in range(value.ndim)
            )
            is_large = _LATENT_DIMS & set(dims) or (not declared and value.size > _LARGEST_PARAMETER)
            (large if is_large else small)[variable.name] = variable, dims
        if structure:
            self._check_study(model, structure, study)
            self.terms, self.own = read_own_terms(model, structure)
            _warn_of_unused_formulas(study, self.terms)
            small = small | {
                name: entry for name, entry in _scaled(model, structure, small).items() if name not in small
            }
            # The terms of a chain give eta back at little cost, and it is far larger than they are.
            if not all(term.is_of_chain for term in self.terms):
                large["eta"] = structure.eta, (self.link.dim, "cell")
            for addend in structure.addends:
                arrays = self._term_arrays(addend)
                if addend.term.is_own and addend.pieces.get("value") not in model.free_RVs:
                    # Its forecasts need the variable whose name these coefficients may have.
                    arrays = {name: entry for name, entry in arrays.items() if name not in large}
                large |= arrays

        self.parameter_expressions = {name: variable for name, (variable, _) in small.items()}
        self.latent_expressions = {name: variable for name, (variable, _) in large.items()}
        self.parameter_dims = {name: dims for name, (_, dims) in small.items()}
        self.latent_dims = {name: dims for name, (_, dims) in large.items()}
        _check_names(self.parameter_dims | self.latent_dims)
        compiled = evaluator if transformed else of_variables
        self._parameters = compiled(model, [variable for variable, _ in small.values()])
        self._latent = compiled(model, [variable for variable, _ in large.values()])

        densities: Named = {}
        if log_likelihood:
            priors = log_priors(model, [rv for rv in model.free_RVs if rv.name not in small])
            densities |= {f"log_likelihood {name}": entry for name, entry in log_likelihoods(model).items()}
            densities |= {f"log_prior {name}": entry for name, entry in priors.items()}
        self.density_dims = {name: dims for name, (_, dims) in densities.items()}
        """By the names of their group and of their variable, with a space between."""
        self._densities = compiled(model, [variable for variable, _ in densities.values()]) if densities else None

    def parameters(self, point: Point) -> dict[str, NDArray[Any]]:
        return dict(zip(self.parameter_dims, map(np.array, self._parameters(point)), strict=True))

    def densities(self, point: Point) -> dict[str, NDArray[Any]]:
        values = self._densities(point) if self._densities else []
        return {name: np.array(each, np.float32) for name, each in zip(self.density_dims, values, strict=True)}

    def latent(self, point: Point) -> dict[str, NDArray[Any]]:
        return dict(zip(self.latent_dims, map(np.array, self._latent(point)), strict=True))

    @staticmethod
    def _check_study(model: pm.Model, structure: Structure, study: Study) -> None:
        states = evaluator(model, [model.rvs_to_values[structure.likelihood]])(structure.point)[0]
        same = structure.study is study or structure.study.fingerprint() == study.fingerprint()
        if not same or not np.array_equal(states, study.cell_state[study.cell_state >= 0]):
            raise InputError(
                "The model holds other observations than the study, so the fit would be compared with the wrong data. "
                "Build the model from the study that you pass, for example from study.with_observations(table)."
            )

    def _term_arrays(self, addend: Addend) -> Named:
        name = addend.term.name
        self.coords |= {dim.format(name): labels for dim, labels in addend.coords.items()}
        return {f"{name}_{end}" if end else name: entry for end, entry in addend.kept_pieces(self.coords).items()}


def _warn_of_unused_formulas(study: Study, terms: tuple[Term, ...]) -> None:
    designs = [design for design in (study.initial, study.drift, study.visit) if design]
    grouped = {
        (part, t.group) for t in terms for part in ("start", "change", "visit") if t.is_of_chain or t.part == part
    }
    grouped |= {(design.part, name) for design in designs for term in terms for name in term.reads or ()}
    unused = [f"({x} | {by})" for design in designs for x, by in design.groups if (design.part, by) not in grouped]
    if study.visit and study.visit.columns and not any(term.part in ("visit", "eta") for term in terms):
        unused.append("the visit formula")
    if unused:
        message = f"The model leaves out {' and '.join(unused)}. Add lt.formula_terms(study, part, unit) to it."
        warnings.warn(message, LattrajWarning, stacklevel=2)


def _scaled(model: pm.Model, structure: Structure, small: Named) -> Named:
    """alpha and beta in units of the latent scale, which the data determine far better than the raw values."""
    site = next((addend for addend in structure.addends if addend.term.kind == "site"), None)
    if site is None or structure.link != StickBreaking() or not parents(model, [site.pieces["sd"]]):
        return {}
    scale = latent_scale(site.pieces["sd"])
    shared = evaluator(model, [scale])(structure.point)[0].size == 1
    scaled: Named = {"latent_scale": (pt.sum(scale), ()) if shared else (scale, ("stick",))}
    for name in ("alpha", "beta"):
        if name in small and len(small[name][1]) == 2 and small[name][1][0] == "stick":
            scaled[f"{name}_scaled"] = small[name][0] / scale[:, None], small[name][1]
    return scaled


def _check_names(variables: dict[str, tuple[str, ...]]) -> None:
    """Refuse, before any sampling, names that a fit's file cannot hold."""
    own_axes = {"chain", "draw", "sample"}
    model_axes = {dim for dims in variables.values() for dim in dims}
    clashes = (variables.keys() & (own_axes | model_axes)) | (model_axes & own_axes)
    clashes |= {name for name in model_axes if "/" in name}
    if clashes:
        raise InputError(
            f"Rename {', '.join(map(repr, sorted(clashes)))} in the model. A name cannot hold a slash, be chain, draw "
            "or sample, or serve both a variable and a dimension."
        )
