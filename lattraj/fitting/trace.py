"""A fit as PyMC's own functions need it: a posterior that holds every variable of the model."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace

from lattraj.errors import InputError, UnsupportedModelError
from lattraj.fitting.arviz_layout import as_fitted
from lattraj.fitting.draws import Draws, rectangular
from lattraj.fitting.identity import is_model_of
from lattraj.model.graph.record import Recorder
from lattraj.model.graph.structure import read_structure


def full_trace(fit: Draws, model: pm.Model) -> xr.DataTree:
    """See `Fit.trace`."""
    if not isinstance(model, pm.Model):
        raise InputError(f"trace takes a pm.Model, not {type(model).__name__}: for example lt.build_model(fit.study).")
    if not is_model_of(fit, model):
        raise InputError(
            f"This is not the model that was fitted ({fit.tree.attrs.get('model', 'not recorded')}). Build it from "
            "fit.study as it was, and edit it only after taking the trace."
        )
    samples = rectangular(fit)
    latent = fit.latent.drop_vars(["chain", "draw", "sample"]).isel(sample=samples)
    posterior = fit.posterior.sel(samples.coords)
    structure = None if fit.limitation else read_structure(model)
    addends = structure.addends if structure else ()
    effects = {each.term.name: each.rv for each in addends if each.term.kind != "other" and each.rv is not None}
    own = [variable.name for variable in model.free_RVs + model.deterministics if variable not in effects.values()]
    posterior = posterior.assign({name: latent[name] for name in own if name not in posterior})
    expressions = Recorder(model, fit.study, structure).latent_expressions
    for name, rv in effects.items():
        dims = model.named_vars_to_dims.get(rv.name) or [None] * rv.ndim
        dims = [dim or f"{rv.name}_dim_{axis}" for axis, dim in enumerate(dims)]
        values = _effect(model, rv, expressions[name], latent[name].to_numpy(), posterior)
        posterior[rv.name] = ("chain", "draw", *dims), values
    coords = {dim: list(labels) for dim, labels in model.coords.items() if labels is not None and dim in posterior.dims}
    groups = {
        "posterior": posterior.assign_coords(coords),
        "constant_data": xr.Dataset(
            {
                data.name: ([f"{data.name}_dim_{axis}" for axis in range(data.ndim)], data.get_value())
                for data in model.data_vars
                if hasattr(data, "get_value")
            }
        ),
    }
    for name in ("sample_stats", "observed_data", "prior"):
        if name in fit.tree.children:
            group = as_fitted(fit.tree[name].to_dataset())
            groups[name] = group.sel(samples.coords) if name == "sample_stats" else group
    return xr.DataTree.from_dict(groups)


def _effect(model: pm.Model, rv: Variable, recorded: Variable, arrays: np.ndarray, known: xr.Dataset) -> np.ndarray:
    """The draws (chain, draw, ...) of a random variable, from arrays that hold its values rescaled and rearranged."""
    value = rv.type()
    given = [other for other in model.free_RVs if other is not rv and other.name in known]
    inputs = {other: other.type() for other in given} | {rv: value}
    # Single precision breaks a constraint such as a zero sum. A round trip through the transform restores it.
    transform = model.rvs_to_transforms[rv]
    restored = value
    if transform is not None:
        restored = transform.backward(transform.forward(value, *rv.owner.inputs), *rv.owner.inputs)
    record, restore = (
        pm.compile(
            list(inputs.values()),
            graph_replace(pt.as_tensor(output), inputs, strict=False),
            mode="FAST_COMPILE",
            on_unused_input="ignore",
        )
        for output in (recorded, restored)
    )
    shape = model.eval_rv_shapes()[rv.name]
    number = np.arange(1.0, np.prod(shape) + 1).reshape(shape)
    result = np.zeros((*arrays.shape[:2], number.size))
    for at in np.ndindex(arrays.shape[:2]):
        parents = [known[other.name].to_numpy()[at].astype(other.dtype) for other in given]
        factor = record(*parents, np.ones(shape))
        used = factor != 0
        source = record(*parents, number)[used] / factor[used] - 1
        if not np.allclose(source, source.round(), rtol=0, atol=1e-3):
            raise UnsupportedModelError(f"The draws of {rv.name} cannot be recovered from this fit. Use pm.sample.")
        result[at][source.round().astype(int)] = arrays[at][used] / factor[used]
        result[at] = restore(*parents, result[at].reshape(shape)).ravel()
    return result.reshape(*arrays.shape[:2], *shape)
