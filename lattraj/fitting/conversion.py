"""A fit of draws that were not made by lattraj's own chains."""

from collections.abc import Callable

import numpy as np
import pymc as pm
import xarray as xr

from lattraj.errors import InputError
from lattraj.fitting.arviz_groups import add_groups
from lattraj.fitting.draws import dataset, density_groups
from lattraj.fitting.identity import model_fingerprint
from lattraj.fitting.length import kept_draws, latent_quota
from lattraj.fitting.result import Fit
from lattraj.model.graph.record import Recorder
from lattraj.model.symbolic.queries import Point, evaluator
from lattraj.study import Study
from lattraj.study.messages import listing


def from_trace(trace: xr.DataTree, model: pm.Model, study: Study) -> Fit:
    """Make a `Fit` of PyMC's own draws, so that every function of lattraj takes them.

    Parameters
    ----------
    trace
        From ``pm.sample``, with every free variable. One that has no posterior, as from
        ``pm.sample_prior_predictive``, gives its prior draws: results then show what the priors imply.
    model
        The model that was sampled.
    study
        The study that the model was built from.

    Returns
    -------
    Fit

    Examples
    --------
    >>> import pymc as pm
    >>> model = lt.load_model("markov")(study)
    >>> prior = lt.from_trace(pm.sample_prior_predictive(50, model=model, random_seed=0), model, study)
    >>> lt.transitions(prior)["mean"].dims
    ('from', 'to')
    """
    for name, value, kind in ("trace", trace, xr.DataTree), ("model", model, pm.Model), ("study", study, Study):
        if not isinstance(value, kind):
            raise InputError(
                f"from_trace(trace, model, study): {name} is a {kind.__name__}, not {type(value).__name__}."
            )
    group = next((name for name in ("posterior", "prior") if name in trace.children), None)
    if group is None:
        raise InputError("The trace has neither a posterior nor a prior. Pass the result of pm.sample.")
    draws = trace[group].to_dataset().transpose("chain", "draw", ...)
    if missing := [rv.name for rv in model.free_RVs if rv.name not in draws]:
        raise InputError(
            f"The trace has no draws of {listing(missing)}. Pass the sampled model, and leave out var_names."
        )
    recorder = Recorder(model, study, transformed=False)
    values = {rv.name: draws[rv.name].values for rv in model.free_RVs}
    for (name, drawn), own in zip(values.items(), evaluator(model, model.free_RVs)(recorder.point), strict=True):
        if drawn.shape[2:] != own.shape:
            raise InputError(
                f"{name} has the shape {drawn.shape[2:]} in the trace, and {own.shape} in the model. Pass the model "
                "that was sampled."
            )
    shape = draws.sizes["chain"], draws.sizes["draw"]
    fit = fit_of(recorder, study, lambda *at: {name: drawn[at] for name, drawn in values.items()}, *shape)
    fit.tree.attrs = {
        "model": model.name or "pm.Model",
        "model_fingerprint": model_fingerprint(model, recorder.point),
        "study_fingerprint": study.fingerprint(),
        "sampler": "prior" if group == "prior" else "pymc",
    }
    if group == "posterior" and "sample_stats" in trace.children:
        stats = trace["sample_stats"].to_dataset().drop_attrs()
        numbers = [name for name, array in stats.items() if array.dtype.kind in "biuf"]
        fit.tree["sample_stats"] = stats[numbers].assign_coords(chain=np.arange(shape[0]), draw=np.arange(shape[1]))
    for name in {"log_likelihood", "prior_predictive"} & set(trace.children):
        fit.tree[name] = trace[name].to_dataset().drop_attrs()
    add_groups(fit, model, recorder, 0)
    return fit


def fit_of(recorder: Recorder, study: Study, point: Callable[[int, int], Point], chains: int, draws: int) -> Fit:
    """From the point of each chain and draw. The latent arrays are kept as thinly as those of lattraj's chains."""
    first = recorder.latent(point(0, 0))
    quota = latent_quota(sum(array.nbytes for array in first.values()) // 2, chains)
    samples = np.array([(chain, draw) for chain in range(chains) for draw in sorted(kept_draws(draws, quota))])
    latent = {
        name: np.empty((len(samples), *x.shape), np.float32 if x.dtype.kind == "f" else x.dtype)
        for name, x in first.items()
    }
    for position, at in enumerate(samples):
        for name, array in recorder.latent(point(*at)).items():
            latent[name][position] = array
    parameters = _by_draw([recorder.parameters(point(*at)) for at in np.ndindex(chains, draws)], chains)
    axes = {"chain": np.arange(chains), "draw": np.arange(draws)}
    thinned = dataset(latent, {"sample": np.arange(len(samples))}, recorder.latent_dims, recorder.coords)
    groups = {
        "posterior": dataset(parameters, axes, recorder.parameter_dims, recorder.coords),
        "latent": thinned.assign_coords(chain=("sample", samples[:, 0]), draw=("sample", samples[:, 1])),
    }
    if recorder.density_dims:
        rows = [recorder.densities(point(*at)) for at in np.ndindex(chains, draws)]
        groups |= density_groups(_by_draw(rows, chains), axes, recorder.density_dims, recorder.coords)
    return Fit(xr.DataTree.from_dict(groups), study, recorder.terms, recorder.limitation, recorder.link, recorder.own)


def _by_draw(rows: list[dict[str, np.ndarray]], chains: int) -> dict[str, np.ndarray]:
    """Arrays (chain, draw, ...), from the rows of one chain after another."""
    shape = chains, len(rows) // chains
    return {name: np.reshape([row[name] for row in rows], (*shape, *x.shape)) for name, x in rows[0].items()}
