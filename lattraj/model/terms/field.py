"""A spatial field in a chain's transitions, which lasts through the years.

It has values at a few knots, with an exponential correlation, and any place interpolates between its nearest knots. The
range is fixed, since within one region the data tell only its ratio to the variance (Zhang 2004).
"""

from collections.abc import Iterator
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse
from scipy.cluster.vq import vq
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from lattraj.model.fitted.targets import Batch, Targets
from lattraj.model.normal import Array
from lattraj.model.spatial.plot_correlation import Geometry
from lattraj.model.terms.base import Source
from lattraj.model.terms.risk import RiskTerm
from lattraj.study.index import Ints

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable

NEAREST = 3
"""How many knots a place takes its value from."""
_RANGE = 2.0
"""In median distances from a knot to the next."""
_ROUNDS = 10


def spread_knots(places: Array, count: int) -> Array:
    """(knot, axis): the k-means of distinct places, begun from those furthest from each other."""
    knots = places[:1]
    distance = np.full(len(places), np.inf)
    for _ in range(count - 1):
        distance = np.minimum(distance, np.linalg.norm(places - knots[-1], axis=1))
        knots = np.vstack([knots, places[distance.argmax()]])
    for _ in range(_ROUNDS):
        nearest = vq(places, knots)[0]
        knots = np.array([places[nearest == knot].mean(axis=0) for knot in np.unique(nearest)])
    return knots


class FieldTerm(RiskTerm, kind="field"):
    """Its levels are the plots. A fit keeps the knots, as offsets in km from the middle of the plots."""

    pieces = ("sd", "knots")

    @property
    def source(self) -> Source:
        return "shared noise"

    @cached_property
    def levels(self) -> tuple[list[Any], Ints]:
        return list(self.study.plots["plot"]), self.index.site_plot[self.index.cell_site]

    @property
    def prior_levels(self) -> list[Any]:
        return list(range(1, len(self._knots) + 1))

    @cached_property
    def root(self) -> Array:
        return np.linalg.cholesky(np.exp(-cdist(self._knots, self._knots) / self._range))

    def constants(self) -> dict[str, tuple[Any, tuple[str, ...]]]:
        return {"knots": (self._knots, (f"{self.spec.name}_level", f"{self.spec.name}_axis"))}

    def declared_levels(self, values: "TensorVariable", labels: list[str]) -> "TensorVariable":
        import pytensor.tensor as pt

        from lattraj.model.symbolic.marks import Mark

        axes = [[f"knot {knot}" for knot in self.prior_levels], [""], [""], labels]
        at_knots = Mark("coefficients", name=self.spec.name, axes=axes)(values)
        knot, weight = self._nearest(self._plots)
        at_plots = (at_knots[pt.as_tensor(knot)] * weight[..., None]).sum(axis=1)
        matrix = partial(sparse.kron, self._plot_interpolation, sparse.eye_array(len(labels)), format="csr")
        return Mark("linear", matrix=matrix)(at_plots, at_knots)

    def values_at(self, draws: Ints | slice, levels: Ints) -> Array:
        return self._interpolated(draws, self._plot_interpolation[levels])

    def ahead(self, targets: Targets, batch: Batch, rng: np.random.Generator) -> Iterator[tuple[Array, Ints]]:
        points, point = targets.cached("points", lambda: np.unique(targets.places.points, axis=0, return_inverse=True))
        interpolation = targets.cached(
            ("interpolation", self.spec.name), lambda: self._interpolation(points - self._middle)
        )
        yield self._interpolated(batch.draws, interpolation), point[targets.plot]

    def _interpolated(self, draws: Ints | slice, interpolation: sparse.csr_array) -> Array:
        """(draw, point, 1, value)"""
        at_knots = self.values(draws).swapaxes(0, 1)
        at_points = interpolation.astype(np.float32) @ at_knots.reshape(len(at_knots), -1)
        return at_points.reshape(len(at_points), *at_knots.shape[1:]).swapaxes(0, 1)

    def _interpolation(self, points: Array) -> sparse.csr_array:
        """(point, knot)"""
        knot, weight = self._nearest(points)
        bounds = np.arange(0, knot.size + 1, NEAREST)
        return sparse.csr_array((weight.ravel(), knot.ravel(), bounds), (len(points), len(self._knots)))

    def _nearest(self, points: Array) -> tuple[Ints, Array]:
        """(point, nearest): the knots and their weights.

        A weight falls to zero as its knot ceases to be among the nearest, so the field has no steps. Further from the
        knots than any plot is, it fades as the correlation does.
        """
        distance, knot = self._tree.query(points, NEAREST + 1)
        weight = distance[:, -1:] - distance[:, :-1] + 1e-9 * self._range
        weight /= distance[:, :-1] + self._range / 4
        beyond = (distance[:, :1] - self._reach).clip(0)
        return knot[:, :-1], weight / weight.sum(axis=1, keepdims=True) * np.exp(-beyond / self._range)

    @cached_property
    def _plot_interpolation(self) -> sparse.csr_array:
        return self._interpolation(self._plots)

    @cached_property
    def _knots(self) -> Array:
        return self.arrays["knots"][0].astype(float)

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self._knots)

    @cached_property
    def _range(self) -> float:
        return _RANGE * float(np.median(self._tree.query(self._knots, 2)[0][:, 1]))

    @cached_property
    def _reach(self) -> float:
        return float(self._tree.query(self._plots)[0].max())

    @cached_property
    def _middle(self) -> Array:
        return Geometry.of(self.study).plots.points.mean(axis=0)

    @cached_property
    def _plots(self) -> Array:
        return Geometry.of(self.study).plots.points - self._middle
