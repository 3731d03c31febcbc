"""A scenario's paths, added up over the sites."""

from typing import NamedTuple

import numpy as np

from lattraj.derived.engine.groups import Groups
from lattraj.derived.engine.map_groups import drawn_values
from lattraj.derived.engine.paths import is_last_survey, surveyed
from lattraj.derived.engine.summaries import row_shares
from lattraj.derived.inputs.projection import Projection
from lattraj.model.fitted.targets import Targets
from lattraj.model.normal import Array
from lattraj.study.index import Ints
from lattraj.study.land.state_values import StateValues


class Sums(NamedTuple):
    """Each is (path, group, ...), with the whole as the first group."""

    totals: Array
    """Its sites or its hectares."""
    cover: Array
    """(year, state), in shares of those."""
    flows: Array
    """(from, to), likewise, from the start to the end."""
    stock: Array
    """(year): hectares times values."""


def scenario_sums(
    projection: Projection,
    usual: Projection | None,
    groups: Groups,
    years: Ints,
    values: StateValues | None,
    *,
    expected: bool,
) -> Sums:
    """In ``years`` (year, plot), on straight lines between each plot's surveys:

        cover[path, group, year, k] = sum over the group's sites and their surveys of
                                      site's weight · `_interpolation_weights` · share[path, k, site] / total.

    ``usual`` goes with a scenario that starts in a given year: it has the same paths without the changes. A line to the
    first survey after that year would take the changes back in time. So the cover is the usual one, plus a difference
    that is zero until the changes start.
    """
    site_values = None
    if values is not None:
        site_values = _SiteValues(drawn_values(values, projection.draws, projection.seed), values.row)

    tally = _tally(projection, groups, years, [projection.from_year], site_values, expected)
    cover = tally.cover[0]
    stock = tally.stock[0]
    if usual is not None:
        without = _tally(usual, groups, years, [0, projection.from_year], site_values, expected)
        cover = without.cover[0] + (cover - without.cover[1])
        stock = without.stock[0] + (stock - without.stock[1])

    totals = groups.path_totals(np.arange(projection.draws))
    n_paths, n_groups, size, _ = tally.flows.shape
    flows = _shares(tally.flows.reshape(n_paths, n_groups, 1, size**2), totals, groups).reshape(n_paths, -1, size, size)
    return Sums(groups.with_whole(totals), _shares(cover, totals, groups), flows, groups.with_whole(stock))


def _shares(sums: Array, totals: Array, groups: Groups) -> Array:
    """Along the last axis of sums (path, group, a, b), with the whole first.

    The sums were made in single precision. Each group's are brought to its exact total, so that the groups add up.
    """
    exact = np.nan_to_num(row_shares(sums)) * totals[:, :, None, None]
    return row_shares(groups.with_whole(exact))


class _SiteValues(NamedTuple):
    drawn: Array
    """(path, row of the table of values)"""
    row: Ints
    """(state, site)"""


class _Tally(NamedTuple):
    cover: Array
    """(from year, path, group, year, state)"""
    stock: Array
    """(from year, path, group, year)"""
    flows: Array
    """(path, group, from, to)"""


def _tally(
    projection: Projection,
    groups: Groups,
    years: Ints,
    from_years: list[int],
    values: _SiteValues | None,
    expected: bool,
) -> _Tally:
    """The weighted sums of the sites. Those by year are zero before each of the ``from_years``."""
    targets = projection.targets
    size = len(projection.model.study.states)
    cover = np.array([groups.zeros(projection.draws, len(years), size) for _ in from_years])
    stock = np.zeros(cover.shape[:-1])
    flows = groups.zeros(projection.draws, size, size)
    is_end = is_last_survey(targets)
    for survey in projection.surveys():
        shares = survey.shares(expected)
        if values is not None:
            value = (shares * values.drawn[survey.paths][:, values.row]).sum(axis=1, keepdims=True)
        for number, from_year in enumerate(from_years):
            weight = _interpolation_weights(targets, survey.time, years, from_year)
            near = np.flatnonzero(weight.any(axis=1))
            factors = weight[near].astype(np.float32)[:, targets.plot]
            entries = np.ix_(survey.paths, range(len(groups.totals)), near)
            cover[number][entries] += groups.sums(shares, factors, survey.paths).mT
            if values is not None:
                stock[number][entries] += groups.sums(value, factors, survey.paths)[:, :, 0]
        if survey.time == 0:
            first = shares
        elif is_end[survey.time].any():
            flows[survey.paths] += groups.sums(first, shares * is_end[survey.time], survey.paths)
    return _Tally(cover, stock, flows)


def _interpolation_weights(targets: Targets, time: int, years: Ints, from_year: int) -> Array:
    """(year, plot): of one survey, in lines through the surveys. They start no earlier than ``from_year`` - 1."""
    year = targets.years[time]
    before = np.maximum(targets.previous_years[time], from_year - 1)
    after = np.where(targets.years > year, targets.years, targets.years[-1]).min(axis=0)
    gap = np.where(years < year, year - before, after - year).clip(1)
    weight = (1 - np.abs(years - year) / gap).clip(0)
    return weight * surveyed(targets)[time] * (years >= from_year)
