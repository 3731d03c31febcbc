"""The groups, beside the posterior, that ArviZ's predictive and prior plots read.

There is no ``log_likelihood``. Given a site's own fitted effect, leaving its observation out says little about
forecasts, and importance sampling fails; `validate` refits instead.
"""

from contextlib import suppress

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.basic import Variable
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors

from lattraj.fitting.result import Fit
from lattraj.model.graph.record import Recorder
from lattraj.model.sticks import draw_states, force

_REPLICATES, _PRIOR_DRAWS = 100, 500


def add_groups(fit: Fit, model: pm.Model, recorder: Recorder, seed: int) -> None:
    """Add the groups that are sound for this model to the fit's tree."""
    rng = np.random.default_rng(seed)
    groups = {} if fit.limitation else _observations(fit, rng)
    # A potential may be part of the prior or of the likelihood, and an improper prior has no draws.
    if not model.potentials:
        posterior, free = fit.posterior, set(model.free_RVs)
        kept = {rv for rv in free if rv.name in posterior}
        # What depends on a latent array would cost as much as the array.
        cheap = {
            name: expression
            for name, expression in recorder.expressions.items()
            if name in posterior and set(ancestors([expression])) & set(model.basic_RVs) <= kept
        }
        with suppress(NotImplementedError), np.errstate(all="ignore"):
            groups["log_prior"] = _log_prior(posterior, [rv for rv in model.free_RVs if rv.name in cheap])
            groups["prior"] = _prior(posterior, cheap, rng)
    for name, group in groups.items():
        if group:
            fit.tree[name] = group


def rectangular(fit: Fit, most: int | None = None) -> xr.DataArray:
    """The positions (chain, draw) in ``latent`` of the draws that every chain kept, or of `most` of them in all."""
    chain, draw = (fit.latent[name].to_numpy() for name in ("chain", "draw"))
    chains, (draws, counts) = np.unique(chain), np.unique(draw, return_counts=True)
    draws = draws[counts == len(chains)]
    if most is not None and len(draws) > (each := max(most // len(chains), 1)):
        draws = draws[np.arange(each) * len(draws) // each]
    positions = np.flatnonzero(np.isin(draw, draws))
    positions = positions[np.lexsort([draw[positions], chain[positions]])]
    return xr.DataArray(positions.reshape(len(chains), -1), {"chain": chains, "draw": draws})


def _observations(fit: Fit, rng: np.random.Generator) -> dict[str, xr.Dataset]:
    """The observed states, and states drawn from the fitted eta."""
    study, samples = fit.study, rectangular(fit, _REPLICATES)
    seen = np.flatnonzero(study.cell_state >= 0)
    eta = fit.latent["eta"].transpose("sample", "cell", "stick").to_numpy()
    forced = study.forced_sticks[study.cell_previous[seen]]
    drawn = np.empty((*samples.shape, len(seen)), np.min_scalar_type(-len(study.states)))
    for position, sample in np.ndenumerate(samples.to_numpy()):
        drawn[position] = draw_states(force(eta[sample, seen], forced), rng)
    return {
        "observed_data": xr.Dataset({"y": ("observation", study.cell_state[seen])}, {"observation": seen}),
        "posterior_predictive": xr.Dataset(
            {"y": (("chain", "draw", "observation"), drawn)}, {**samples.coords, "observation": seen}
        ),
    }


def _prior(posterior: xr.Dataset, expressions: dict[str, Variable], rng: np.random.Generator) -> xr.Dataset:
    draw = pm.compile([], list(expressions.values()), mode="FAST_COMPILE", random_seed=int(rng.integers(2**31)))
    columns = zip(*([np.array(value) for value in draw()] for _ in range(_PRIOR_DRAWS)), strict=True)
    arrays = {name: np.stack(column)[None] for name, column in zip(expressions, columns, strict=True)}
    return _like(posterior.drop_vars(["chain", "draw"]), arrays).assign_coords(chain=[0], draw=np.arange(_PRIOR_DRAWS))


def _log_prior(posterior: xr.Dataset, variables: list[Variable]) -> xr.Dataset:
    """Each variable's log density given its parents, in every draw, as from ``pm.stats.compute_log_prior``."""
    if not variables:
        return xr.Dataset()
    draws = {rv: pt.as_tensor(posterior[rv.name].to_numpy().astype(rv.dtype)) for rv in variables}
    values = {rv: rv.type() for rv in variables}
    densities = vectorize_graph(
        [pm.logp(rv, values[rv]) for rv in variables], draws | {values[rv]: draws[rv] for rv in variables}
    )
    arrays = pm.compile([], densities, mode="FAST_COMPILE")()
    return _like(posterior, {rv.name: array for rv, array in zip(variables, arrays, strict=True)})


def _like(posterior: xr.Dataset, arrays: dict[str, np.ndarray]) -> xr.Dataset:
    """Arrays on the axes of the posterior's variables. A multivariate density lacks the last ones."""
    data = xr.Dataset({name: (posterior[name].dims[: array.ndim], array) for name, array in arrays.items()})
    return data.assign_coords({dim: posterior[dim] for dim in data.dims if dim in posterior.coords})
