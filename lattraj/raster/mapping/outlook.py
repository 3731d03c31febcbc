"""From a model's chances to the forecast that is written: its amounts, any zones and demand, and its intervals."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special, stats

from lattraj.derived.engine.summaries import row_shares
from lattraj.errors import InputError
from lattraj.raster.base import Floats
from lattraj.raster.mapping import store
from lattraj.raster.mapping.adjusting import Adjusted, Zone
from lattraj.raster.mapping.geotiff import windows
from lattraj.raster.mapping.patches import Patches, patch_sizes, patches_like, with_years
from lattraj.raster.series import Series, carried_on
from lattraj.study.messages import quoted

_SAME_LAND = 0.05
"""A map is of the counted land if their hectares differ by less than this share."""
_TRIAL_WINDOWS = 8


@dataclass(frozen=True, eq=False)
class Source:
    """What a model says of a map."""

    chances: store.Store
    flows: Floats
    """(path, from, to), in hectares: of its simulations, or of the counted maps' forecast."""
    is_counted: bool
    follows_counts: bool
    """Whether counted flows set the amounts, or only their spread."""


class Outlook:
    """``chances`` are those to write, ``paths`` (path, from, to) their hectares, and ``notes`` say what was done."""

    def __init__(
        self,
        source: Source,
        past: Series,
        year: int,
        zones: Sequence[Zone],
        demand: Mapping[int, float],
        seed: int,
    ) -> None:
        self._source = source
        self._past = past
        self._year = year
        self._seed = seed
        self._states = past.states
        self._demand = demand
        self.notes: list[str] = []

        size = len(self._states)
        self.chances = Adjusted(source.chances, np.ones((size, size)))
        self.flows = self.chances.moments().flows
        if source.is_counted:
            self._follow_counts()
        self._usual_paths = self.paths = self._own_paths()
        if zones:
            self._close(zones)
        if demand:
            self._meet(demand, has_zones=bool(zones))

    def areas(self, prob: float = 0.95) -> pd.DataFrame:
        """Hectares of each state, and of the cells that end in another state than they were last seen in."""
        lower, upper = np.quantile(_totals(self.paths), [(1 - prob) / 2, (1 + prob) / 2], axis=0)
        known = np.append(self.paths.mean(axis=0).sum(axis=1), 0)
        mean = np.append(self.flows.sum(axis=0), self._by_window[0].sum())
        columns = {"known_ha": known, "mean_ha": mean, "lower_ha": lower, "upper_ha": upper}
        return pd.DataFrame({"state": [*self._states, "(changed)"]} | columns).round(2)

    def patches(self) -> Patches:
        if len(self._past.years) < 2:
            self.notes.append(
                "One map shows no patches of change, so simulated cells change singly. Give two with --from."
            )
        changed, slope = self._by_window
        at_even_shares = np.searchsorted(
            changed.cumsum(), (np.arange(_TRIAL_WINDOWS) + 0.5) / _TRIAL_WINDOWS * changed.sum()
        )
        every = windows(self._source.chances.grid, store.SIDE)
        trial = [self.chances.of(self._source.chances.read(every[number])) for number in np.unique(at_even_shares)]
        variance = _totals(self.paths)[:, -1].var() - self._patch_hectares * changed.sum()
        return with_years(patches_like(self._past_patches, trial, self._seed), max(variance, 0) ** 0.5, slope.sum())

    def _follow_counts(self) -> None:
        counted = self._source.flows
        if not self._source.follows_counts:
            return
        if abs(self.flows.sum() / counted[0].sum() - 1) > _SAME_LAND:
            self.notes.append(
                f"This map has {self.flows.sum():,.0f} ha, and the cut's had {counted[0].sum():,.0f}. So its amounts "
                "are the model's own, and do not follow the counted maps."
            )
            return
        shares = row_shares(counted.mean(axis=0))
        wanted = np.where(np.isnan(shares), self.flows, shares * self.flows.sum(axis=1, keepdims=True))
        self.chances = self.chances.with_flows(wanted)
        self.flows = self.chances.moments().flows

    def _own_paths(self) -> Floats:
        """The counted maps' ups and downs hold the chance of their patches already. A model's cells are independent."""
        if self._source.is_counted:
            return _rescaled(self._source.flows, self.flows)
        one_cell = self.flows.sum() / max(sum(len(chances.start) for chances in self.chances), 1)
        return self._with_patches(self._source.flows, max(self._patch_hectares - one_cell, 0))

    def _close(self, zones: Sequence[Zone]) -> None:
        for zone in zones:
            if not any(zone.land.inside(chances.window)[chances.usable].any() for chances in self._source.chances):
                raise InputError(
                    f"The zone {zone.land.path} holds no cell of the map. Check its extent and its projection. In a "
                    "raster, a cell lies in the zone unless it is zero or no data."
                )
        before = _totals(self.flows)[-1]
        self.chances = Adjusted(self.chances.source, self.chances.factors, zones)
        self.flows = self.chances.moments().flows
        self.paths = _rescaled(self.paths, self.flows)
        avoided = before - _totals(self.flows)[-1]
        if self._demand:
            self.notes.append(
                f"The zones close {avoided:,.0f} ha of change. What the demand needs of it moves elsewhere."
            )
        else:
            self.notes.append(f"The zones avoid {avoided:,.0f} ha of change. Without a --demand, none moves elsewhere.")

    def _meet(self, demand: Mapping[int, float], *, has_zones: bool) -> None:
        own = _totals(self._usual_paths)
        self.chances = self.chances.with_totals(demand, self._states)
        self.flows = self.chances.moments().flows
        is_fixed = np.isin(np.arange(len(self._states)), list(demand))
        is_fixed = is_fixed[:, None] | is_fixed
        by_chance = self._with_patches(np.broadcast_to(self.flows, self.paths.shape), self._patch_hectares)
        self.paths = _rescaled(np.where(is_fixed, by_chance, self.paths), self.flows)
        for state, hectares in demand.items():
            mean = own[:, state].mean()
            lower, upper = np.quantile(own[:, state], [0.025, 0.975])
            self.notes.append(
                f"The demand for {quoted(self._states[state])} is {abs(hectares - mean):,.0f} ha "
                f"{'above' if hectares > mean else 'below'} the model's own forecast"
                f"{' without the zones' if has_zones else ''}, and lies "
                f"{'within' if lower <= hectares <= upper else 'outside'} "
                f"its 95% band of {lower:,.0f} to {upper:,.0f} ha."
            )

    def _with_patches(self, paths: Floats, patch: float) -> Floats:
        """With the variance that patches of so many hectares add. The same seed gives the same quantiles."""
        if not patch:
            return paths
        quantiles = np.broadcast_to(((np.arange(len(paths)) + 0.5) / len(paths))[:, None, None], paths.shape)
        quantiles = np.random.default_rng([self._seed, 5]).permuted(quantiles, axis=0)
        leaving = 1 - np.nan_to_num(row_shares(paths))
        scale = (patch * leaving).clip(1e-9)
        drawn = np.where(paths > 0, stats.gamma.ppf(quantiles, (paths / scale).clip(1e-9)) * scale, 0)
        return with_stays(drawn, paths.sum(axis=-1))

    @cached_property
    def _past_patches(self) -> Floats:
        """The `patch_sizes` between the last map and the one that lies about as far before it as the forecast after."""
        *earlier, last = self._past.years
        grid = self._source.chances.grid
        sizes = patch_sizes(np.zeros((1, 1), bool))
        if not earlier:
            return sizes
        first = min(earlier, key=lambda year: abs(2 * last - year - self._year))
        for window in windows(grid, store.SIDE):
            before, after = carried_on(self._past.read(window))[[earlier.index(first), -1]]
            sizes += patch_sizes((before != after) & (before >= 0))
        return sizes

    @cached_property
    def _patch_hectares(self) -> float:
        """Of the patch in which a changed cell lay, on average."""
        cells = sum(len(chances.start) for chances in self._source.chances)
        return self.flows.sum() / cells * max(self._past_patches[-1] / max(self._past_patches[0], 1), 1)

    @cached_property
    def _by_window(self) -> Floats:
        """(2, window): the hectares that change, and their slope in a shift of every cell's Gaussian quantile."""
        sums = []
        for chances in self.chances:
            density = np.exp(-np.square(special.ndtri(chances.change.clip(0, 1))) / 2) / np.sqrt(2 * np.pi)
            sums.append([chances.change @ chances.hectares, density @ chances.hectares])
        return np.transpose(sums)


def _totals(flows: Floats) -> Floats:
    """(..., state and then the change)"""
    changed = flows.sum(axis=(-2, -1)) - np.trace(flows, axis1=-2, axis2=-1)
    return np.concatenate([flows.sum(axis=-2), changed[..., None]], axis=-1)


def _rescaled(paths: Floats, flows: Floats) -> Floats:
    """Paths with the same ups and downs about other mean flows."""
    mean = paths.mean(axis=0)
    relative = np.divide(paths, mean, out=np.ones_like(paths), where=mean > 0)
    return with_stays(relative * flows, flows.sum(axis=-1))


def with_stays(paths: Floats, starts: Floats) -> Floats:
    """What does not move stays, and no more can move than there is."""
    unit = np.eye(paths.shape[-1])
    moves = paths * (1 - unit)
    moves *= np.minimum(starts / moves.sum(axis=-1).clip(1e-300), 1)[..., None]
    return moves + unit * (starts - moves.sum(axis=-1))[..., None]
