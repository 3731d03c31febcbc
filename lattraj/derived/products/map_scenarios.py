"""A scenario of a cut. Its amounts follow the counted maps, and the model's paths add what the scenario changes."""

from itertools import pairwise

import numpy as np
import xarray as xr

from lattraj.derived.engine.map_groups import MapGroups
from lattraj.derived.engine.summaries import row_shares
from lattraj.derived.products.scenario_sums import Sums
from lattraj.model.normal import Array
from lattraj.study.index import Ints
from lattraj.study.land.state_values import StateValues


def map_sums(
    groups: MapGroups,
    years: Ints,
    paths: int,
    step: int,
    values: StateValues | None,
    simulated: Sums | None,
    usual: Sums | None,
) -> Sums:
    """In some calendar years. The sites' ``simulated`` sums add their difference from the ``usual`` ones.

    They also share the whole among any groups that were not counted.
    """
    amounts = groups.amounts(max(int(years[-1]), int(groups.counts.years[-1]) + 1), paths, step)
    by_region = np.stack([amounts.cover(year) for year in years], axis=2)
    cover = groups.of_regions(by_region)
    flows = groups.of_regions(amounts.flows(years[0], years[-1]))
    stock = np.zeros(cover.shape[:-1])
    if values:
        stock = groups.of_regions((by_region * groups.unit_values(values, paths)[:, :, None]).sum(axis=-1))

    if simulated and not groups.are_counted:
        assert usual is not None
        cover = _shared_out(cover, usual.cover * usual.totals[:, :, None, None])
        flows = _shared_out(flows, usual.flows * usual.totals[:, :, None, None])
        stock = _shared_out(stock, usual.stock)
    totals = flows.sum(axis=(-2, -1))
    if simulated and usual:
        cover = (cover + np.nan_to_num(simulated.cover - usual.cover) * totals[:, :, None, None]).clip(0)
        flows = (flows + np.nan_to_num(simulated.flows - usual.flows) * totals[:, :, None, None]).clip(0)
        stock = stock + simulated.stock - usual.stock
    return Sums(totals, row_shares(cover), flows / flows.sum(axis=(-2, -1), keepdims=True), stock)


def _shared_out(whole: Array, sampled: Array) -> Array:
    """(path, the whole and then the groups, ...). What the sample lacks goes by the groups' sizes."""
    parts = sampled[:, 1:]
    sizes = np.abs(parts).sum(axis=tuple(range(2, parts.ndim)), keepdims=True)
    parts = np.where(parts.sum(axis=1, keepdims=True) != 0, parts, sizes + 1e-300)
    return np.concatenate([whole, whole * parts / parts.sum(axis=1, keepdims=True)], axis=1)


def counted_reference(groups: MapGroups, years: Ints, times: Ints) -> xr.Dataset:
    """As `reference_cover`, for the calendar ``years`` that the scenario calls ``times``."""
    counts = groups.counts
    observed = row_shares(np.array([counts.cover(year).sum(axis=0) for year in counts.years]))
    intervals = counts.of_intervals().sum(axis=1)
    is_change = 1 - np.eye(len(counts.states))
    exposure = np.tensordot(np.diff(counts.years), intervals, 1).sum(axis=1, keepdims=True)
    yearly = is_change * intervals.sum(axis=0) / exposure.clip(1e-300)
    yearly += np.diag(1 - yearly.sum(axis=1))
    markov = [row_shares(counts.cover(min(years[0], counts.years[-1])).sum(axis=0))]
    for before, year in pairwise(years):
        if year <= counts.years[-1]:
            markov.append(row_shares(counts.cover(year).sum(axis=0)))
        elif before < counts.years[-1]:
            markov.append(observed[-1] @ np.linalg.matrix_power(yearly, year - counts.years[-1]))
        else:
            markov.append(markov[-1] @ np.linalg.matrix_power(yearly, year - before))
    arrays = {"observed_cover": (("observed_year", "state"), observed), "markov_cover": (("year", "state"), markov)}
    coords = {"observed_year": counts.years - years[0] + times[0], "year": times, "state": list(counts.states)}
    return xr.Dataset(arrays, coords)
