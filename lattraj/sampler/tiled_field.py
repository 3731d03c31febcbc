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
        self._tiling, self._kernel = tiling, kernel
        self._tile, self._member = tiling.places()
        self._eras = tiling.eras(self.years - self.lengths, self.years)
        self._era_rates = self._eras / np.maximum(self.lengths, 1)[:, None]
        n_eras = self._eras.shape[1]
        self._where = (tiling.near[:, :, None] * n_eras + np.arange(n_eras)).reshape(len(tiling.near), -1)
        self._n_inducing = len(tiling.between_knots) * n_eras

    def factor(self, rows: Rows, sd: float, phi: float, diagonal: Floats, coupling: Floats, columns: Floats) -> Factor:
        spatial = self._spatial(phi)
        if "eras" not in rows.derived:
            rows.derived["eras"] = np.ascontiguousarray(self._tiling.eras(rows.start, rows.end).T)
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
        spatial, near = self._spatial(phi), self._tiling.near
        yearly = self._noise(stream) @ self._root(phi).mT
        shared = np.linalg.cholesky(spatial.knots) @ normals(stream, len(spatial.knots), self._eras.shape[1])
        own = np.sqrt(self.lengths)[:, None] * normals(stream, len(near), len(self.lengths), near.shape[1])
        own = own @ np.linalg.cholesky(spatial.knots[near[:, :, None], near[:, None]]).mT
        knots = own + self._eras @ (shared[near].mT - self._era_rates.T @ own)
        return self._sums(yearly + knots @ spatial.weights.mT), yearly

    def multiply(self, phi: float, x: Floats) -> tuple[Floats, Floats]:
        spatial, near, spread = self._spatial(phi), self._tiling.near, self._spread(x)
        yearly, pull = spread @ (spatial.within - spatial.explained), spread @ spatial.weights
        shared = np.zeros((len(spatial.knots), self._eras.shape[1]))
        np.add.at(shared, near, pull.mT @ self._era_rates)
        own = pull @ spatial.knots[near[:, :, None], near[:, None]]
        knots = own + self._eras @ ((spatial.knots @ shared)[near].mT - self._era_rates.T @ own)
        return self._sums(yearly + knots @ spatial.weights.mT), yearly

    def precision(self, phi: float) -> Floats:
        spatial = self._spatial(phi)
        return self._remember(phi, "precision", lambda: np.linalg.inv(spatial.within - spatial.explained))

    def _root(self, phi: float) -> Floats:
        spatial = self._spatial(phi)
        return self._remember(phi, "root", lambda: np.linalg.cholesky(spatial.within - spatial.explained))

    def _spatial(self, phi: float) -> _Spatial:
        def compute() -> _Spatial:
            within, explained, weights, knots = self._tiling.spatial(self._kernel, phi, vector_exp, np.linalg.solve)
            n_eras = self._eras.shape[1]
            precision, log_det = np.kron(np.linalg.inv(knots), np.eye(n_eras)), n_eras * np.linalg.slogdet(knots)[1]
            return _Spatial(within, explained, np.ascontiguousarray(weights), knots, precision.astype(float), log_det)

        return self._remember(phi, "spatial", compute)

    def _arrange(self, plot: Ints, start: Ints, end: Ints, previous: Ints) -> tuple[Ints, Fronts]:
        order = np.argsort(self._tile[plot], kind="stable")
        bounds = np.searchsorted(self._tile[plot][order], np.arange(len(self.members) + 1))
        return order, Fronts(bounds, bounds, np.arange(len(plot)))
