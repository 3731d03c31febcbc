"""Which model a fit is of. A model is known by what it computes, so comments and renamed files change nothing."""

import json
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pymc as pm

from lattraj.errors import InputError
from lattraj.fitting.draws import Draws
from lattraj.model import build_model, load_model
from lattraj.model.graph.densities import log_densities
from lattraj.model.symbolic.queries import Point, evaluator
from lattraj.study import Study

type ModelLike = pm.Model | Callable[[Study], pm.Model] | str | Path | None


def resolve_model(model: ModelLike, study: Study) -> tuple[str, pm.Model]:
    """A name to show, and the model built for the study."""
    if model is None or (isinstance(model, str) and model == "default" and not Path(model).is_file()):
        return "default", build_model(study)
    if isinstance(model, pm.Model):
        return model.name or "pm.Model", model
    if isinstance(model, str | Path):
        return Path(model).name, load_model(model)(study)
    built = model(study) if callable(model) else model
    if not isinstance(built, pm.Model):
        raise InputError(
            "model must be a pm.Model, a function build(study) that returns one, a file with such a function or a "
            f"shipped model's name. It gave {type(built).__name__}."
        )
    return getattr(model, "__name__", "build"), built


def model_fingerprint(model: pm.Model, centre: Point | None = None) -> str:
    """Each variable's log density, and each deterministic's weighted sum, at two fixed points, as JSON.

    They lie about the model's initial point, ``centre``.
    """
    variables = model.free_RVs + model.observed_RVs + model.potentials
    densities = log_densities(model)
    deterministics = evaluator(model, model.deterministics)
    centre = centre or model.initial_point(0)
    rng = np.random.default_rng(0)
    numbers: dict[str, list[float]] = {variable.name: [] for variable in variables + model.deterministics}
    for spread in (0.1, 1.0):
        point = {
            name: np.asarray(x + spread * rng.standard_normal(x.shape), x.dtype) if x.dtype.kind == "f" else x
            for name, x in sorted(centre.items())
        }
        with np.errstate(all="ignore"):
            for entry, value in zip(numbers.values(), densities(point) + deterministics(point), strict=True):
                entry.append(float(np.ravel(value) @ np.linspace(1, 2, np.size(value))))
    return json.dumps(numbers)


def model_differences(old: str, new: str) -> list[str]:
    """The variables in which two fingerprints differ by more than two machines' rounding."""
    before, after = json.loads(old), json.loads(new)
    if added_or_dropped := sorted(before.keys() ^ after.keys()):
        return added_or_dropped
    return [name for name in before if not np.allclose(before[name], after[name], 1e-8, 1e-9, equal_nan=True)]


def is_model_of(fit: Draws, model: ModelLike) -> bool:
    """Whether this is the model that was fitted. False for a fit that does not record its model."""
    recorded = fit.tree.attrs.get("model_fingerprint")
    if recorded is None:
        return False
    return not model_differences(recorded, model_fingerprint(resolve_model(model, fit.study)[1]))
