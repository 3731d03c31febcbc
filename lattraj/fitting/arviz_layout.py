"""Draws as a fit's tree lays them out for ArviZ, and as they were fitted.

In a chain, to stay has no coefficient. ArviZ would summarise and plot those zeros, so the tree has the other entries of
each (from, to) along one axis, ``transition``. And Laplace's method gives one run of draws, where ArviZ's
rank plots and R-hat want several chains, so the tree has them dealt into up to four.
"""

from collections.abc import Collection, Sequence

import numpy as np
import xarray as xr

_FEWEST_IN_A_CHAIN = 4


def by_transition(draws: xr.Dataset, names: Collection[str], states: Sequence[str]) -> xr.Dataset:
    """With those of the named variables that end in (from, to) along ``transition``."""
    origin, target = np.nonzero(~np.eye(len(states), dtype=bool))
    arrays = {
        name: ((*draws[name].dims[:-2], "transition"), draws[name].to_numpy()[..., origin, target])
        for name in names
        if name in draws and draws[name].dims[-2:] == ("from", "to")
    }
    if not arrays or "transition" in draws.variables:
        return draws
    labels = [f"{states[j]} → {states[k]}" for j, k in zip(origin.tolist(), target.tolist(), strict=True)]
    return draws.assign(arrays).assign_coords(transition=("transition", labels, {"of": "from, to"}))


def deal_into_chains(tree: xr.DataTree) -> None:
    """Of a tree with one chain, as far as its length allows."""
    total = tree["posterior"].sizes["draw"]
    n_chains = next((n for n in (4, 2) if total % n == 0 and total // n >= _FEWEST_IN_A_CHAIN), 1)
    if n_chains == 1:
        return
    facts = {"dealt_into": total // n_chains}
    for name in {"posterior", "log_prior", "log_likelihood"} & set(tree.children):
        dealt = _in_chains(tree[name].to_dataset(), n_chains)
        tree[name] = dealt.assign_coords(draw=dealt["draw"].assign_attrs(facts))
    latent = tree["latent"].to_dataset()
    chain, draw = np.divmod(latent["draw"].to_numpy(), total // n_chains)
    tree["latent"] = latent.assign_coords(chain=("sample", chain), draw=("sample", draw, facts))


def as_fitted(draws: xr.Dataset) -> xr.Dataset:
    """A group of the tree, without either change."""
    length = draws["draw"].attrs.get("dealt_into") if "draw" in draws.coords else None
    if length and "sample" in draws.dims:
        draw = length * draws["chain"].to_numpy() + draws["draw"].to_numpy()
        return draws.assign_coords(chain=("sample", 0 * draw), draw=("sample", draw))
    return _as_matrices(_in_chains(draws, 1) if length else draws)


def _in_chains(draws: xr.Dataset, n_chains: int) -> xr.Dataset:
    length = draws.sizes["chain"] * draws.sizes["draw"] // n_chains
    variables = {name: draws.variables[name] for name in draws.data_vars}
    arrays = {name: (x.dims, x.to_numpy().reshape(n_chains, length, *x.shape[2:])) for name, x in variables.items()}
    coords = {name: draws.variables[name] for name in draws.coords}
    return xr.Dataset(arrays, coords | {"chain": np.arange(n_chains), "draw": np.arange(length)}, draws.attrs)


def _as_matrices(draws: xr.Dataset) -> xr.Dataset:
    if "transition" not in draws.coords or "of" not in draws["transition"].attrs:
        return draws
    is_move = ~np.eye(draws.sizes["from"], dtype=bool)
    arrays = {}
    for name, variable in draws.variables.items():
        if name in draws.data_vars and variable.dims[-1] == "transition":
            matrices = np.zeros((*variable.shape[:-1], *is_move.shape), variable.dtype)
            matrices[..., is_move] = variable.to_numpy()
            arrays[name] = (*variable.dims[:-1], "from", "to"), matrices
    return draws.assign(arrays).drop_vars("transition")
