"""The draws of a fit with their study, and how they are laid out in a tree."""

import hashlib
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from lattraj.fitting.arviz_layout import as_fitted
from lattraj.model.links.base import Link
from lattraj.model.links.stick_breaking import StickBreaking
from lattraj.model.normal import Array
from lattraj.model.term import Term
from lattraj.study import Study
from lattraj.study.weights import likelihood_weights

if TYPE_CHECKING:
    from lattraj.model.own.expression import OwnExpression


@dataclass(frozen=True, eq=False)
class Draws:
    """The fields of a `Fit`."""

    tree: xr.DataTree
    study: Study
    terms: tuple[Term, ...]
    limitation: str | None = None
    link: Link = field(default_factory=StickBreaking)
    own: Mapping[str, "OwnExpression"] | None = field(default=None, repr=False)
    """:meta private: The model's own terms that can be forecast, by name. None while its graph is not at hand."""
    cache: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False)
    """:meta private: Results that several products need."""

    @property
    def posterior(self) -> xr.Dataset:
        """Every draw of the parameters (chain, draw, ...)."""
        return as_fitted(self.tree["posterior"].to_dataset())

    @property
    def latent(self) -> xr.Dataset:
        """A thinned set of draws of the large arrays (sample, ...). ``chain`` and ``draw`` point into the posterior."""
        return as_fitted(self.tree["latent"].to_dataset())

    @property
    def has_errors(self) -> bool:
        """Whether the model allows for wrong labels, so that its results are about true states."""
        return "true_states" in self.tree.children

    @property
    def is_weighted(self) -> bool:
        """Whether the likelihood weighed the sites by the study's area, as it does where those differ and it can."""
        return bool(self.tree["latent"].attrs.get("weighted"))

    @property
    def site_weights(self) -> Array:
        """:meta private: (site): what each counted for in the likelihood."""
        return likelihood_weights(self.study) if self.is_weighted else np.ones(len(self.study.index.site_plot))


def fit_digest(fit: Draws) -> str:
    """Tells one fit from another, and is the same after saving."""
    if "eta" in fit.latent:
        values = fit.latent["eta"].transpose("sample", ..., "cell")[:, 0, :100].to_numpy()
    else:
        values = next(fit.latent[term.name] for term in fit.terms if term.name in fit.latent).to_numpy()
    return hashlib.sha256(fit.study.fingerprint().encode() + values.astype("<f4").tobytes()).hexdigest()[:16]


def rectangular(fit: Draws, most: int | None = None) -> xr.DataArray:
    """The positions (chain, draw) in ``latent`` of the draws that every chain kept, or of `most` of them in all."""
    chain, draw = (fit.latent[name].to_numpy() for name in ("chain", "draw"))
    chains = np.unique(chain)
    draws, counts = np.unique(draw, return_counts=True)
    draws = draws[counts == len(chains)]
    if most is not None and len(draws) > (each := max(most // len(chains), 1)):
        draws = draws[np.arange(each) * len(draws) // each]
    positions = np.flatnonzero(np.isin(draw, draws))
    positions = positions[np.lexsort([draw[positions], chain[positions]])]
    return xr.DataArray(positions.reshape(len(chains), -1), {"chain": chains, "draw": draws})


def dataset(
    arrays: Mapping[str, Array], leading: dict[str, Array], dims: Mapping[str, Any], coords: Mapping[str, Any]
) -> xr.Dataset:
    """Arrays whose ``dims`` follow the ``leading`` axes."""
    used = {dim for name in arrays for dim in dims[name]}
    labels = {dim: _labels(values) for dim, values in coords.items() if dim in used}
    return xr.Dataset({name: ((*leading, *dims[name]), array) for name, array in arrays.items()}, leading | labels)


def density_groups(
    arrays: Mapping[str, Array], axes: dict[str, Array], dims: Mapping[str, Any], coords: Mapping[str, Any]
) -> dict[str, xr.Dataset]:
    """The groups ``log_likelihood`` and ``log_prior``, from those of a recorder's densities that are in the arrays."""
    groups: dict[str, xr.Dataset] = {}
    for key in (key for key in dims if key in arrays):
        group, _, name = key.partition(" ")
        found = dataset({name: arrays[key]}, axes, {name: dims[key]}, coords)
        groups[group] = groups[group].assign(found) if group in groups else found
    return groups


def _labels(values: list[Any]) -> Array:
    """Numbers, or else text: NetCDF holds nothing more."""
    if all(isinstance(value, int | float | np.number) for value in values):
        return np.array(values)
    return np.array([str(value) for value in values])
