"""The groups, beside the posterior, that ArviZ's predictive and prior plots read."""

from contextlib import suppress
from importlib.metadata import version
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.basic import Variable
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors

from lattraj.fitting.arviz_layout import by_transition
from lattraj.fitting.draws import Draws, rectangular
from lattraj.fitting.fitted_eta import FittedEta
from lattraj.fitting.true_state_draws import add_true_states
from lattraj.model.graph.record import Recorder
from lattraj.model.graph.wording import priors_in_words
from lattraj.model.links.base import pick_states
from lattraj.model.symbolic.queries import IN_PYTHON

_REPLICATES = 100
_PRIOR_DRAWS = 500
_BATCH = 500_000
_SUMMED = 1_000_000
"""Where eta must be summed from its terms, the replicates hold about so many states."""


class MoreGroups(NamedTuple):
    """Those that a fit has only on request."""

    log_likelihood: bool = False
    prior_predictive: bool = False


def add_groups(fit: Draws, model: pm.Model, recorder: Recorder, seed: int, *, prior_predictive: bool = False) -> None:
    """Add the groups that are sound for this model to the fit's tree."""
    rng = np.random.default_rng(seed)
    if recorder.weighted:
        fit.tree["latent"].attrs["weighted"] = 1
    if recorder.sources and not fit.limitation:
        add_true_states(fit, recorder.sources, rng)
    groups = {} if fit.limitation else _observations(fit, rng)
    # A potential may be part of the prior or of the likelihood, and an improper prior has no draws.
    if not model.potentials:
        posterior = fit.posterior
        every = recorder.parameter_expressions
        kept = {rv for rv in model.free_RVs if rv.name in posterior}
        # What depends on a latent array would cost as much as the array.
        cheap = {name: each for name, each in every.items() if set(ancestors([each])) & set(model.basic_RVs) <= kept}
        with suppress(NotImplementedError), np.errstate(all="ignore"):
            groups["log_prior"] = _log_prior(posterior, [rv for rv in model.free_RVs if rv.name in cheap])
            groups["prior"] = _prior(posterior, every if prior_predictive else cheap, rng)
    if "log_prior" in fit.tree.children:
        groups["log_prior"] = fit.tree["log_prior"].to_dataset().assign(groups.get("log_prior", {}))
    if prior_predictive:
        groups["prior_predictive"] = _prior_predictive(model, rng)
    groups["posterior"] = fit.posterior
    coefficients = [term.name for term in fit.terms if term.is_of_chain]
    for name, group in groups.items():
        if group:
            fit.tree[name] = by_transition(group, coefficients, fit.study.states)
    versions = ", ".join(f"{name} {version(name)}" for name in ("lattraj", "PyMC", "PyTensor", "NumPy"))
    fit.tree["posterior"].attrs |= {"priors": priors_in_words(model, set(fit.posterior)), "versions": versions}


def _observations(fit: Draws, rng: np.random.Generator) -> dict[str, xr.Dataset]:
    """The observed states, and states drawn from the fitted eta."""
    study = fit.study
    eta = FittedEta(fit)
    seen = np.flatnonzero(fit.study.cell_state >= 0)
    samples = rectangular(
        fit, _REPLICATES if eta.eta is not None else int(np.clip(_SUMMED // len(seen), 20, _REPLICATES))
    )
    source = eta.cell_sources(study)[seen]
    drawn = np.empty((samples.size, len(seen)), np.int8)
    for some in np.array_split(np.arange(samples.size), min(samples.size, 1 + drawn.size // _BATCH)):
        previous = eta.states_at(draws := samples.to_numpy().ravel()[some], study.past.cell_before[seen])
        probability = eta.label_chances(
            draws, fit.link.probabilities(eta.eta_at(draws, seen), previous, study.allowed), source
        )
        drawn[some] = pick_states(probability, rng.random(drawn[some].shape, np.float32))
    return {
        "observed_data": xr.Dataset({"y": ("observation", study.cell_state[seen])}, {"observation": seen}),
        "posterior_predictive": xr.Dataset(
            {"y": (("chain", "draw", "observation"), drawn.reshape(*samples.shape, -1))},
            {**samples.coords, "observation": seen},
        ),
    }


def _prior(posterior: xr.Dataset, expressions: dict[str, Variable], rng: np.random.Generator) -> xr.Dataset:
    draw = pm.compile([], list(expressions.values()), mode=IN_PYTHON, random_seed=int(rng.integers(2**31)))
    columns = zip(*([np.array(value) for value in draw()] for _ in range(_PRIOR_DRAWS)), strict=True)
    arrays = {name: np.stack(column)[None] for name, column in zip(expressions, columns, strict=True)}
    return _like(posterior.drop_vars(["chain", "draw"]), arrays).assign_coords(chain=[0], draw=np.arange(_PRIOR_DRAWS))


def _prior_predictive(model: pm.Model, rng: np.random.Generator) -> xr.Dataset:
    names = [rv.name for rv in model.observed_RVs]
    options = {"random_seed": rng, "compile_kwargs": {"mode": "FAST_COMPILE"}}
    return (
        pm.sample_prior_predictive(_REPLICATES, model, names, **options)["prior_predictive"].to_dataset().drop_attrs()
    )


def _log_prior(posterior: xr.Dataset, variables: list[Variable]) -> xr.Dataset:
    """Each variable's log density given its parents, in every draw, as from ``pm.stats.compute_log_prior``."""
    if not variables:
        return xr.Dataset()
    draws = {rv: pt.as_tensor(posterior[rv.name].to_numpy().astype(rv.dtype)) for rv in variables}
    values = {rv: rv.type() for rv in variables}
    densities = vectorize_graph(
        [pm.logp(rv, values[rv]) for rv in variables], draws | {values[rv]: draws[rv] for rv in variables}
    )
    arrays = pm.compile([], densities, mode=IN_PYTHON)()
    return _like(posterior, {rv.name: array for rv, array in zip(variables, arrays, strict=True)})


def _like(posterior: xr.Dataset, arrays: dict[str, np.ndarray]) -> xr.Dataset:
    """Arrays on the axes of the posterior's variables. A multivariate density lacks the last ones."""
    data = xr.Dataset({name: (posterior[name].dims[: array.ndim], array) for name, array in arrays.items()})
    return data.assign_coords({dim: posterior[dim] for dim in data.dims if dim in posterior.coords})
