"""Weighted sums over the sites, by group."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from lattraj.derived.engine.summaries import SUMMARIES
from lattraj.errors import InputError, warn_of
from lattraj.fitting.memory_limits import check_result
from lattraj.model.normal import Array
from lattraj.study import Study
from lattraj.study.formulas.bar_terms import levels
from lattraj.study.index import Ints
from lattraj.study.messages import WARNING, listing
from lattraj.study.reading.values import column_name, labels
from lattraj.study.sampling import Sampling, filled_column

_MOST_GROUPS = 500
_FEWEST_PLOTS = 5
_MOST_FACTORS, _FEWEST_REPLICATES = 10_000_000, 200
"""Past so many factors of plots, later paths use the bootstrap's replicates again."""
_MOST_ROUNDS = 200
_BALANCED = 1e-9


@dataclass(frozen=True, eq=False)
class Groups:
    """The group of each site, and what it counts for: one, or its hectares.

    With an area the plots are a sample of the land, whose error comes from a Bayesian bootstrap of each stratum's
    plots, with a replicate for each of the ``paths``. The groups play no part in that, so they never change the whole.
    """

    sampling: Sampling
    site_group: Ints
    names: tuple[str, ...] = ()
    by: str = ""
    seed: int = 0
    paths: int = 1000
    resampled: bool = False

    @classmethod
    def of(
        cls,
        study: Study,
        by: str | None = None,
        area: str | None = None,
        strata: str | None = None,
        *,
        seed: int = 0,
        paths: int = 1000,
    ) -> "Groups":
        """``by`` names a column of the plots or subplots. ``area`` and ``strata`` stand in for the study's own."""
        group = np.zeros(len(study.index.site_plot), np.int64)
        names: tuple[str, ...] = ()
        if by is not None:
            names, group = levels(labels(filled_column(study.sites, by, "by")).to_numpy(object))
            if len(names) > _MOST_GROUPS:
                raise InputError(f"--by {by} makes {len(names):,} groups. Name a column with at most {_MOST_GROUPS}.")
        sampling = study.sampling_with(area, strata)
        warn_of(note.removeprefix(WARNING) for note in sampling.notes if note not in study.sampling.notes)
        return cls(sampling, group, names, column_name(by or ""), seed, paths, bool(sampling.area))

    @property
    def area(self) -> str:
        return self.sampling.area

    @cached_property
    def totals(self) -> Array:
        """(group): its sites or its hectares."""
        return np.bincount(self.site_group, self.sampling.site_weight)

    @property
    def attrs(self) -> dict[str, str]:
        """What a result keeps of its groups."""
        about = "Intervals are about the sampled sites, each of which counts alike, and not the land around them."
        if self.resampled:
            about = "Each site counts alike, and intervals include the error of sampling the plots at random."
        if self.area:
            about = " ".join([self.sampling.description, *(note.removeprefix(WARNING) for note in self.sampling.notes)])
            about += " Intervals are about that land, and include the error of sampling the plots."
            if (few := np.count_nonzero(self._plot_weights, axis=0) < _FEWEST_PLOTS).any():
                where = f"in {listing(np.array(self.names)[few])}" if self.by else "here"
                about += f" With under {_FEWEST_PLOTS} plots, as {where}, that error is poorly known."
        return {"by": self.by, "area": self.area, "strata": self.sampling.strata, "intervals": about}

    def path_weights(self, paths: Ints) -> Array:
        """(path, site). A plot is drawn as a whole, so that the errors of its groups add up."""
        factor = self._factors[paths % len(self._factors)].astype(np.float32)
        return factor[:, self.sampling.site_plot] * self._site_weight

    def path_totals(self, paths: Ints) -> Array:
        """(path, group): the `totals` on these paths. They vary unless each group is made of whole strata."""
        if not self.resampled:
            return np.tile(self.totals, (len(paths), 1))
        return (self._factors @ self._plot_weights)[paths % len(self._factors)]

    def sums(self, values: Array, factors: Array | None = None, paths: Ints | None = None) -> Array:
        """(path, group, a, b): the weighted sums of values (path, a, site) times factors ([path,] b, site), or ones.

        The numbers of the ``paths`` seed their bootstrap weights.
        """
        weight = self.path_weights(paths)[:, None] if self.resampled and paths is not None else self._site_weight[None]
        weighted = weight if factors is None else factors * weight
        return np.stack([values[..., sites] @ weighted[..., sites].mT for sites in self._members], axis=1, dtype=float)

    def zeros(self, paths: int, *shape: int) -> Array:
        check_result(paths * len(self.totals) * np.prod(shape, dtype=float))
        return np.zeros((paths, len(self.totals), *shape))

    def with_whole(self, sums: Array) -> Array:
        """(path, the whole and then any groups, ...) from `sums`."""
        return np.concatenate([sums.sum(axis=1, keepdims=True), sums], axis=1) if self.by else sums

    def result(self, stacked: xr.Dataset) -> xr.Dataset:
        """From variables whose ``group`` is that of `with_whole`: those of the whole, and ``group_NAME`` for each."""
        stacked = stacked.assign(total=("group", self.with_whole(self.totals[None])[0])).assign_attrs(self.attrs)
        parts = stacked.isel(group=slice(1, None)).assign_coords(group=list(self.names))
        grouped = {f"group_{name}": array for name, array in parts.items() if self.by and "group" in array.dims}
        return stacked.isel(group=0, drop=True).assign(grouped)

    @cached_property
    def _members(self) -> list[Ints | slice]:
        size = len(self.totals)
        return [np.flatnonzero(self.site_group == group) for group in range(size)] if size > 1 else [slice(None)]

    @cached_property
    def _site_weight(self) -> Array:
        return self.sampling.site_weight.astype(np.float32)

    @cached_property
    def _plot_weights(self) -> Array:
        """(plot, group): a plot's subplots may lie in several groups."""
        weights = np.zeros((len(self.sampling.plot_stratum), len(self.totals)))
        np.add.at(weights, (self.sampling.site_plot, self.site_group), self.sampling.site_weight)
        return weights

    @cached_property
    def _factors(self) -> Array:
        """(replicate, plot): on its weight. Each replicate keeps each stratum's hectares.

        For n plots the Dirichlet's parameter is (n - 2) / n, which gives a mean its usual variance s² / n. With an area
        the bootstrap is balanced: each plot's factors average one, so that it adds no Monte Carlo error to a mean.
        """
        stratum = self.sampling.plot_stratum
        weight = self.sampling.plot_weight
        shape = (1 - 2 / self.sampling.stratum_plots[stratum]).clip(0.1)
        replicates = min(self.paths, max(_MOST_FACTORS // len(weight), _FEWEST_REPLICATES))
        factors = np.array([np.random.default_rng([self.seed, path]).gamma(shape) for path in range(replicates)])
        factors = factors.clip(1e-12)
        to_strata = sparse.csr_array((weight, (np.arange(len(weight)), stratum)))
        for _ in range(_MOST_ROUNDS):
            drawn = factors @ to_strata
            factors *= np.divide(to_strata.sum(axis=0), drawn, out=np.ones_like(drawn), where=drawn > 0)[:, stratum]
            mean = factors.mean(axis=0)
            if not self.area or np.abs(mean - 1).max() < _BALANCED:
                break
            factors /= mean
        return factors


def of_groups(result: xr.Dataset, *, whole: bool = False) -> xr.Dataset:
    """A result whose variables are those of its groups, if it has any. The ``whole`` comes first among them."""
    parts = {str(name).removeprefix("group_"): array for name, array in result.items() if "group" in array.dims}
    for name, array in parts.items() if whole else ():
        parts[name] = xr.concat([result[name].expand_dims(group=["(all)"]), array], "group").transpose(*array.dims)
    return result.drop_dims("group", errors="ignore").assign(parts)


def tidy(array: xr.DataArray) -> pd.DataFrame:
    """A table with a column for each ``summary``. Any groups come first."""
    dims = sorted((dim for dim in array.dims if dim != "summary"), key=lambda dim: dim != "group")
    return array.to_dataset("summary").to_dataframe(dims).reset_index()


def named_groups(table: pd.DataFrame, result: xr.Dataset) -> pd.DataFrame:
    """The column of the groups takes the name that it has in the study, unless another column has that name."""
    by = result.attrs.get("by", "")
    return table if by in table else table.rename(columns={"group": by})


def stock_table(result: xr.Dataset) -> pd.DataFrame:
    """The value of the land in each year, and its change since the first."""
    result = of_groups(result)
    table = tidy(result["stock"])
    table[["change", "change_lower", "change_upper"]] = tidy(result["stock_change"])[SUMMARIES].to_numpy()
    return named_groups(table, result)
