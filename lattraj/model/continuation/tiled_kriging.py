"""Kriging under the tiled approximation of `lattraj.model.tiles`, for a field that was fitted with it.

The innovations are xi = B u + e, where the inducing values u have the covariance S, and e has a covariance D that is
block-diagonal by tile. A wanted innovation b' u + e*, whose e* has the covariance c with its own tile's e, has

    mean = c' inv(D) xi + g' E[u | xi],    variance = prior - c' inv(D) c - b' S b + g' Cov[u | xi] g,

with g = b - B' inv(D) c. A new place joins the tile of its nearest plot. After the last era nothing was fitted, and
the yearly fields have the exact kernel.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cho_factor, cho_solve

from lattraj.model.continuation.kriging import Floats, Patch, Singles, SpatialField
from lattraj.model.continuation.plot_correlation import Places
from lattraj.model.terms import Term
from lattraj.model.terms.spatial import spans
from lattraj.model.tiles import Tiling, tile_plots
from lattraj.model.years import effective_years, shared_years
from lattraj.study import Study
from lattraj.study.index import Ints


@dataclass(frozen=True, eq=False)
class TiledField(SpatialField):
    """A fitted spatial effect with the tiling that it was fitted under."""

    tiling: Tiling
    _posteriors: dict[tuple[float, float], tuple[Floats, Floats]] = field(default_factory=dict, init=False)

    @classmethod
    def of(cls, term: Term, study: Study, arrays: Mapping[str, NDArray[Any]], *more: Any) -> Self:
        return super().of(term, study, arrays, tile_plots(study, *spans(study.index, term.part)[1:]))

    def eras(self, start: Ints, end: Ints, rate: float) -> Floats:
        """(span, era): the covariance of an innovation with that of each era, scaled to unit variance."""
        edges = self.tiling.era_edges
        covariance = shared_years(start[:, None], end[:, None], edges[:-1], edges[1:], rate)
        return covariance / np.sqrt(effective_years(np.diff(edges), rate))

    def _krige(self, places: Places, start: Ints, end: Ints, wanted: NDArray[np.bool_]) -> Iterator[tuple[Any, ...]]:
        number = np.where(wanted, self.tiling.places()[0][places.nearest], -1)
        values = self.values.reshape(self.sd.size, -1)
        for phi, rate, rows in self._shared(slice(None)) if wanted.any() else ():
            fitted = values[rows].T.astype(float)
            if (phi, rate) not in self._posteriors:
                self._posteriors[phi, rate] = self._inducing(self._tiles(phi, rate), fitted, phi)
            centre, spread = self._posteriors[phi, rate]
            for tile in self._tiles(phi, rate, np.unique(number[wanted])):
                here = np.flatnonzero(number == tile.number)
                b, c = tile.covariances(places[here], start[here], end[here])
                gain = cho_solve(tile.factor, c.T).T
                g = b - gain @ tile.loadings
                mean = gain @ fitted[tile.patch.units] + g @ centre[tile.inducing]
                prior = np.kron(tile.knots, np.eye(len(self.tiling.era_edges) - 1))
                left = g @ spread[np.ix_(tile.inducing, tile.inducing)] * g
                yield rate, rows, here, mean.T, (gain * c).sum(axis=1) + (b @ prior * b - left).sum(axis=1)

    def _unconditioned(self, draws: Ints, years: Ints, rng: np.random.Generator) -> Singles:
        """Each tile has its exact field, but for its projection on the eras, which is drawn given the knots'."""
        early = years[years <= self.end.max()]
        later = super()._unconditioned(draws, years[len(early) :], rng)
        fields = np.pad(later, [(0, 0), (len(early), 0), (0, 0)])
        for phi, rate, rows in self._shared(draws) if len(early) else ():
            eras = self.eras(early - 1, early, rate) / np.sqrt(effective_years(1, rate))
            knots = self._knots(phi)
            inducing = np.linalg.cholesky(knots) @ rng.standard_normal((len(rows), len(knots), eras.shape[1]))
            for members, near in zip(self.tiling.members, self.tiling.near, strict=True):
                plots = self.correlation.plots[members[members >= 0]]
                within = self.correlation.between(plots, plots)(phi)
                weights, given = self.knot_weights(plots, near, phi), knots[np.ix_(near, near)]
                exact = np.linalg.cholesky(within) @ rng.standard_normal((len(rows), len(plots), len(early)))
                root = np.linalg.cholesky(within - weights @ given @ weights.T)
                by_era = weights @ inducing[:, near] + root @ rng.standard_normal((*exact.shape[:2], eras.shape[1]))
                tile = exact + (by_era - exact @ eras) @ eras.T
                fields[np.ix_(plots.nearest, np.arange(len(early)), rows)] = np.moveaxis(tile, 0, -1)
        return fields

    def _kriged_years(self, draws: Ints, residual: Floats, years: Ints) -> Iterator[tuple[Ints, Ints, Floats]]:
        for phi, rate, rows in self._shared(draws):
            tiles, eras = self._tiles(phi, rate), self.eras(years - 1, years, rate)
            centre = self._inducing(tiles, residual[:, rows], phi)[0]
            for tile in tiles:
                inducing, members = centre[tile.inducing], self.tiling.members[tile.number]
                plots = self.correlation.plots[members[members >= 0]]
                weights = cho_solve(tile.factor, residual[np.ix_(tile.patch.units, rows)] - tile.loadings @ inducing)
                explained = (tile.loadings.T @ weights).reshape(len(tile.knots), -1)
                by_knot = inducing.reshape(explained.shape) - tile.knots @ explained
                by_era = (self.knot_weights(plots, tile.near, phi) @ by_knot).reshape(len(plots), eras.shape[1], -1)
                across = self.correlation.between(plots, tile.plots)(phi)
                yield (
                    rows,
                    plots.nearest,
                    np.tensordot(across, tile.patch.by_year(weights, years, rate), 1) + eras @ by_era,
                )

    def knot_weights(self, places: Places, near: Ints, phi: float) -> Floats:
        """(place, near knot). A plot shares no nugget with the knot that lies on it."""
        knots, apart = self.correlation.plots[self.tiling.knots[near]], Places(places.points, places.nearest, False)
        between = self.correlation.between
        return np.linalg.solve(between(knots, knots)(phi), between(apart, knots)(phi).T).T

    def _knots(self, phi: float) -> Floats:
        knots = self.correlation.plots[self.tiling.knots]
        return self.correlation.between(knots, knots)(phi)

    def _tiles(self, phi: float, rate: float, numbers: Ints | None = None) -> list["_Tile"]:
        wanted, knots = range(len(self._tile_patches)) if numbers is None else numbers, self._knots(phi)
        return [_Tile(self, number, self._tile_patches[number], knots, phi, rate) for number in wanted]

    @cached_property
    def _tile_patches(self) -> list[Patch]:
        tile = self.tiling.places()[0][self.plot]
        return [Patch(np.flatnonzero(tile == n), self.plot, self.start, self.end) for n in range(len(self.tiling.near))]

    def _inducing(self, tiles: list["_Tile"], values: Floats, phi: float) -> tuple[Floats, Floats]:
        """The mean (inducing value, row) and covariance of u, given the innovations (interval, row)."""
        precision = np.kron(np.linalg.inv(self._knots(phi)), np.eye(len(self.tiling.era_edges) - 1))
        linear = np.zeros((len(precision), values.shape[1]))
        for tile in tiles:
            solved = cho_solve(tile.factor, tile.loadings).T
            precision[np.ix_(tile.inducing, tile.inducing)] += solved @ tile.loadings
            linear[tile.inducing] += solved @ values[tile.patch.units]
        factor = cho_factor(precision)
        return cho_solve(factor, linear), cho_solve(factor, np.eye(len(precision)))


class _Tile:
    """B (``loadings``) and the factor of D for one tile, range and rate."""

    def __init__(self, field: TiledField, number: int, patch: Patch, knots: Floats, phi: float, rate: float) -> None:
        self._field, self._phi, self._rate, self.number, self.patch = field, phi, rate, number, patch
        self.near, self.plots = field.tiling.near[number], field.correlation.plots[patch.plots]
        self.inducing, self.knots = field.tiling.inducing()[number], knots[np.ix_(self.near, self.near)]
        self._weights = field.knot_weights(self.plots, self.near, phi)[patch.member]
        self._eras = field.eras(patch.start, patch.end, rate)
        self.loadings, covariance = self.covariances(self.plots[patch.member], patch.start, patch.end)
        self.factor = cho_factor(covariance)

    def covariances(self, places: Places, start: Ints, end: Ints) -> tuple[Floats, Floats]:
        """b (place, inducing value) and c (place, interval)."""
        field, patch = self._field, self.patch
        weights, eras = field.knot_weights(places, self.near, self._phi), field.eras(start, end, self._rate)
        exact = field.correlation.between(places, self.plots)(self._phi)[:, patch.member]
        exact *= shared_years(start[:, None], end[:, None], patch.start, patch.end, self._rate)
        loadings = (weights[:, :, None] * eras[:, None]).reshape(len(places), len(self.inducing))
        return loadings, exact - (weights @ self.knots @ self._weights.T) * (eras @ self._eras.T)
