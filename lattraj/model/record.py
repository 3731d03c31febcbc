"""What a fit keeps of a draw: the parameters every time, and the large latent arrays now and then."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.graph.basic import Variable

from lattraj.errors import InputError, UnsupportedModelError
from lattraj.model.graphs import Point, evaluator, parents
from lattraj.model.priors import latent_scale
from lattraj.model.structure import Addend, Structure, read_structure
from lattraj.model.terms import Term
from lattraj.study import Study

_LATENT_DIMS = {"plot", "site", "interval", "step", "cell", "observation"}
_LARGEST_PARAMETER = 500
"""A variable without named dimensions counts as latent if it has more values than this."""

Named = dict[str, tuple[Variable, tuple[str, ...]]]


class Recorder:
    """Turns the points of a chain into named arrays. See `Term` for the contents of `latent`."""

    def __init__(self, model: pm.Model, study: Study) -> None:
        self.coords: dict[str, Any] = {dim: list(labels) for dim, labels in model.coords.items() if labels is not None}
        self.terms: tuple[Term, ...] = ()
        self.limitation: str | None = None
        structure = None
        try:
            structure = read_structure(model)
        except UnsupportedModelError as error:
            self.limitation = str(error)
        point = structure.point if structure else model.initial_point(0)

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
            self.terms = tuple(addend.term for addend in structure.addends)
            small = small | {
                name: entry for name, entry in _scaled(model, structure, small).items() if name not in small
            }
            large["eta"] = structure.eta, ("stick", "cell")
            for addend in structure.addends:
                large |= self._term_arrays(addend, study)

        self.parameter_dims = {name: dims for name, (_, dims) in small.items()}
        self.latent_dims = {name: dims for name, (_, dims) in large.items()}
        self._parameters = evaluator(model, [variable for variable, _ in small.values()])
        self._latent = evaluator(model, [variable for variable, _ in large.values()])

    def parameters(self, point: Point) -> dict[str, NDArray[Any]]:
        return dict(zip(self.parameter_dims, map(np.array, self._parameters(point)), strict=True))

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

    def _term_arrays(self, addend: Addend, study: Study) -> Named:
        term, pieces, index = addend.term, addend.pieces, study.index
        name, at_start = term.name, term.part == "start"
        every_stick = np.ones(len(study.states) - 1)
        arrays: Named = {}
        if term.kind == "linear":
            self.coords[f"{name}_column"] = list(addend.columns)
            arrays[name] = pieces["coefficients"], ("stick", f"{name}_column")
            if term.damped:
                arrays[f"{name}_damping"] = pieces["damping"], ("plot",)
        elif term.kind == "local":
            assert addend.rv is not None
            self.coords["other_stick"] = list(study.states[:-1])
            covariance = pieces["sd"][:, None] * pieces["correlation"] * pieces["sd"]
            arrays[name] = addend.rv.T * np.sqrt(index.interval_years), ("stick", "interval")
            arrays[f"{name}_cov"] = covariance, ("stick", "other_stick")
        elif term.kind != "other":
            arrays[f"{name}_sd"] = pieces["sd"] * every_stick, ("stick",)
            if term.kind == "spatial":
                arrays[name] = addend.rv, ("stick", "plot" if at_start else "interval")
                arrays[f"{name}_range"] = pieces["range"] * every_stick, ("stick",)
            else:
                arrays[name] = addend.expression, ("stick", "site" if at_start else "step")
        return arrays


def _scaled(model: pm.Model, structure: Structure, small: Named) -> Named:
    """alpha and beta in units of the latent scale, which the data determine far better than the raw values."""
    site = next((addend for addend in structure.addends if addend.term.kind == "site"), None)
    if site is None or not parents(model, [site.pieces["sd"]]):
        return {}
    scale = latent_scale(site.pieces["sd"])
    shared = evaluator(model, [scale])(structure.point)[0].size == 1
    scaled: Named = {"latent_scale": (pt.sum(scale), ()) if shared else (scale, ("stick",))}
    for name in ("alpha", "beta"):
        if name in small and len(small[name][1]) == 2 and small[name][1][0] == "stick":
            scaled[f"{name}_scaled"] = small[name][0] / scale[:, None], small[name][1]
    return scaled
