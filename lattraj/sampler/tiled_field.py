"""The sampler's side of the tiled plot effect. lattraj/model/tiles.py defines it."""

from typing import NamedTuple

import numpy as np

from lattraj.model.tiles import Tiling
from lattraj.sampler.fields import Factor, Field, Rows
from lattraj.sampler.kernels import tiled
from lattraj.sampler.kernels.frontal import Fronts
from lattraj.sampler.kernels.random import Stream, normals
from lattraj.sampler.kernels.simd import Floats, vector_exp
from lattraj.study.index import Ints


class _Spatial(NamedTuple):
    within: Floats
    explained: Floats
    local: Floats
    weights: Floats
    knots: Floats
    precision: Floats
    """Of the inducing values (knot, era)."""
    log_det: float


class TiledField(Field):
    """In each period, a tile's field is its ``yearly`` part, which the knots do not explain, plus its kriged knots.

    The knots' means over an era are shared by all tiles; each tile has its own copy of their deviations from those.
    """

    def __init__(self, plot: Ints, start: Ints, end: Ints, tiling: Tiling, kernel: str, n_sticks: int) -> None:
        super().__init__(plot, start, end, tiling.members, n_sticks)
        self.tiling, self._kernel = tiling, kernel
        self._tile, self._member = tiling.places()
        self._eras = tiling.eras(self.years - self.lengths, self.years)
        self._era_rates = self._eras / np.maximum(self.lengths, 1)[:, None]
        self._where, self._n_inducing = tiling.inducing(), len(tiling.between_knots) * self._eras.shape[1]

    def factor(self, rows: Rows, sd: float, phi: float, diagonal: Floats, coupling: Floats, columns: Floats) -> Factor:
        spatial = self._spatial(phi)
        if "eras" not in rows.derived:
            rows.derived["eras"] = np.ascontiguousarray(self.tiling.eras(rows.start, rows.end).T)
        eras = rows.derived["eras"]
        spans = self._member[rows.plot], rows.start, rows.end, eras, rows.previous
        field = spatial.within, spatial.explained, spatial.weights, spatial.precision, sd
        panels, log_det, products = tiled.factor(
            rows.fronts.pivots, self._where, *spans, *field, diagonal, coupling, columns
        )
        return Factor(panels, log_det + spatial.log_det, products)

    def solve(self, rows: Rows, factor: Factor, x: Floats) -> None:
        tiled.solve(rows.fronts.pivots, self._where, self._n_inducing, factor.panels, x)

    def draw(self, stream: Stream, phi: float) -> tuple[Floats, Floats]:
        spatial, near = self._spatial(phi), self.tiling.near
        yearly = self._noise(stream) @ self._root(phi).mT
        shared = np.linalg.cholesky(spatial.knots) @ normals(stream, len(spatial.knots), self._eras.shape[1])
        own = np.sqrt(self.lengths)[:, None] * normals(stream, len(near), len(self.lengths), near.shape[1])
        own = own @ np.linalg.cholesky(spatial.knots[near[:, :, None], near[:, None]]).mT
        knots = own + self._eras @ (shared[near].mT - self._era_rates.T @ own)
        return self._sums(yearly + knots @ spatial.weights.mT), yearly

    def multiply(self, phi: float, x: Floats) -> tuple[Floats, Floats]:
        spatial, near, spread = self._spatial(phi), self.tiling.near, self._spread(x)
        yearly, pull = spread @ (spatial.local), spread @ spatial.weights
        shared = np.zeros((len(spatial.knots), self._eras.shape[1]))
        np.add.at(shared, near, pull.mT @ self._era_rates)
        own = pull @ spatial.knots[near[:, :, None], near[:, None]]
        knots = own + self._eras @ ((spatial.knots @ shared)[near].mT - self._era_rates.T @ own)
        return self._sums(yearly + knots @ spatial.weights.mT), yearly

    def precision(self, phi: float) -> Floats:
        spatial = self._spatial(phi)
        return self._remember(phi, "precision", lambda: np.linalg.inv(spatial.local))

    def draw_inducing(self, stream: Stream, value: Floats, phi: Floats) -> Floats:
        """The inducing values (stick, knot and era) given the sums (stick, span), both at unit scale."""
        drawn, rows = normals(stream, len(value), self._n_inducing), self.all_rows
        for shared in np.unique(phi):
            panels = self.unit_factor(shared).panels
            for k in np.flatnonzero(phi == shared):
                tiled.draw_inducing(rows.fronts.pivots, self._where, panels, value[k, rows.order], drawn[k])
        return drawn

    def given_inducing(self, sd: float, phi: float, inducing: Floats) -> tuple[Floats, Floats, Floats, float]:
        """Correlations in tiles, the part that knots explain, the kriged values (plot, era), and their log density."""
        spatial, by_knot = self._spatial(phi), inducing.reshape(-1, self._eras.shape[1])
        kriged = (spatial.weights @ by_knot[self.tiling.near])[self._tile, self._member]
        squares = inducing @ spatial.precision @ inducing / sd**2
        return (
            spatial.within,
            spatial.explained,
            kriged,
            -0.5 * (squares + spatial.log_det) - inducing.size * np.log(sd),
        )

    def by_tile(self, plot: Ints) -> tuple[Ints, Ints, Ints]:
        """The order that sorts a list of plots by tile, where each tile then begins, and the plots' members."""
        order = np.argsort(self._tile[plot], kind="stable")
        bounds = np.searchsorted(self._tile[plot[order]], np.arange(len(self.members) + 1))
        return order, bounds, self._member[plot[order]]

    def _root(self, phi: float) -> Floats:
        spatial = self._spatial(phi)
        return self._remember(phi, "root", lambda: np.linalg.cholesky(spatial.local))

    def _spatial(self, phi: float) -> _Spatial:
        def compute() -> _Spatial:
            within, explained, weights, knots = self.tiling.spatial(self._kernel, phi, vector_exp, np.linalg.solve)
            n_eras = self._eras.shape[1]
            precision, log_det = np.kron(np.linalg.inv(knots), np.eye(n_eras)), n_eras * np.linalg.slogdet(knots)[1]
            weights = np.ascontiguousarray(weights)
            return _Spatial(within, explained, within - explained, weights, knots, precision.astype(float), log_det)

        return self._remember(phi, "spatial", compute)

    def _arrange(self, plot: Ints, start: Ints, end: Ints, previous: Ints) -> tuple[Ints, Fronts]:
        order, bounds, _ = self.by_tile(plot)
        return order, Fronts(bounds, bounds, np.arange(len(plot)))
