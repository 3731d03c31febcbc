"""Transitions of a cut's land, as they were counted on the whole maps and as their rates go on."""

from itertools import pairwise
from typing import Any

import numpy as np

from lattraj.derived.analysis.past.fitted import MATRIX, PATHS, VECTOR, yearly_rates
from lattraj.derived.analysis.past.periods import Periods
from lattraj.derived.engine.map_groups import MapGroups
from lattraj.derived.engine.summaries import SUMMARIES, row_shares, summarised
from lattraj.model.normal import Array
from lattraj.study.land.state_values import StateValues

_TOTALS = ("hectares", "hectares_per_year", "changed", "value", "stock", "stock_change")
"""The variables whose groups add up to the whole."""


def map_transitions(
    periods: Periods, groups: MapGroups, values: StateValues | None, *, prob: float, notes: list[str]
) -> dict[str, Any]:
    """The variables of `transitions`, for the whole and any regions."""
    counts = groups.counts
    last = int(counts.years[-1])
    years = list(periods.years or (counts.years if periods.consecutive else counts.years[[0, -1]]))
    amounts = groups.amounts(max(years[-1], last + 1), PATHS)
    if years[-1] > last:
        notes.append(f"{years[-1]} is past the last map, of {last}, so that is a forecast from the maps' rates.")
    if between := [year for year in years if year < last and year not in counts.years]:
        notes.append(f"There is no map of {between[0]}. A change falls in any year between two maps with equal chance.")

    by_region = np.stack([amounts.flows(start, end) for start, end in pairwise(years)], axis=2)
    timed = by_region * np.diff(years)[:, None, None]
    length = np.diff(years).astype(float)
    if periods.consecutive:
        by_region, timed, length = (
            each.mean(axis=-3 % each.ndim, keepdims=True) for each in (by_region, timed, length)
        )
    flows = groups.of_regions(by_region)
    is_change = 1 - np.eye(flows.shape[-1])
    changed = (flows * is_change).sum(axis=(-2, -1))

    paths = {
        "hectares": (MATRIX, flows),
        "hectares_per_year": (MATRIX, np.where(is_change, flows / length[:, None, None], np.nan)),
        "changed": (("group", "period"), changed),
    }
    for name, rates in yearly_rates(flows, groups.of_regions(timed)).items():
        paths[name] = MATRIX if name == "per_year" else VECTOR, rates
    arrays: dict[str, Any] = {}
    if values:
        unit = groups.unit_values(values, PATHS)
        moves = groups.of_regions(by_region * (unit[..., None, :] - unit[..., None])[:, :, None])
        arrays["year"] = [years[0], years[-1]] if periods.consecutive else years
        stock = groups.of_regions(np.stack([(amounts.cover(year) * unit).sum(axis=-1) for year in arrays["year"]], -1))
        paths["value"] = MATRIX, moves
        paths["stock"] = ("group", "year"), stock
        paths["stock_change"] = ("group", "year"), stock - stock[..., :1]

    arrays |= {name: (("summary", *dims), summarised(each, prob)) for name, (dims, each) in paths.items()}
    arrays |= {name: (MATRIX, each) for name, each in zip(SUMMARIES, summarised(row_shares(flows), prob), strict=True)}
    arrays["hectares_se"] = MATRIX, _sd(flows)
    arrays["changed_se"] = ("group", "period"), _sd(changed)
    if not periods.listed:
        arrays["draws"] = ("sample", *MATRIX), row_shares(flows)
    return arrays


def with_sampled_groups(whole: dict[str, Any], sampled: dict[str, Any]) -> dict[str, Any]:
    """The counted whole, with groups as the plots have them. Their totals are scaled to add up to it."""
    arrays = dict(whole)
    for name in whole.keys() - {"year"}:
        dims, counted = whole[name]
        estimate, groups = np.split(sampled[name][1], [1], axis=dims.index("group"))
        if name in _TOTALS:
            groups = groups * np.divide(
                counted[:1], estimate[:1], out=np.ones_like(counted[:1]), where=estimate[:1] != 0
            )
        arrays[name] = dims, np.concatenate([counted, groups], axis=dims.index("group"))
    return arrays


def _sd(paths: Array) -> Array:
    """Exactly zero where they agree."""
    return (paths - paths[0]).std(axis=0)
