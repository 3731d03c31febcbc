"""One year of ICAR noise at unit scale, N(0, pinv(R - W)) within each plot."""

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cholesky, solve_triangular

from lattraj.study.index import Index, Ints

Floats = NDArray[np.float64]


class SubplotNoise:
    """Draws and variances for every site. Plots with the same layout share one matrix root."""

    def __init__(self, index: Index) -> None:
        edges = np.sort(index.edges, axis=0)
        edges = edges[:, np.lexsort(edges[::-1])]
        bounds = np.searchsorted(edges[0], index.site_bounds)
        layouts: dict[tuple[int, bytes], tuple[Ints, list[int]]] = {}
        for plot in np.flatnonzero(np.diff(bounds)):
            local = edges[:, bounds[plot] : bounds[plot + 1]] - index.site_bounds[plot]
            layouts.setdefault((int(index.plot_size[plot]), local.tobytes()), (local, []))[1].append(int(plot))

        self.variance = np.zeros(len(index.site_plot))
        self._layouts, self._roots = [], []
        for (size, _), (local, plots) in layouts.items():
            sites = index.site_bounds[plots][:, None] + np.arange(size)
            root = _root(local, index.site_part[sites[0]])
            self.variance[sites] = np.square(root).sum(axis=0)
            self._layouts.append((sites.ravel(), root.astype(np.float32)))
            self._roots.append((sites, root))

    def full_conditionals(
        self, values: NDArray[np.floating], independent: Floats, icar: Floats, wanted: Ints
    ) -> tuple[Floats, Floats]:
        """The conditional mean, less the value, and the variance (draw, stick, wanted) of a site given the others.

        ``values`` (draw, stick, site) are N(0, independent · I + icar · pinv(R - W)), with variances (draw, stick).
        ``wanted`` is sorted. For the precision matrix Q, the results are -(Q u)[s] / Q[s, s] and 1 / Q[s, s].
        """
        centre = -values[..., wanted].astype(float)
        variance = np.repeat(independent[..., None], len(wanted), axis=2)
        for sites, root in self._roots if icar.any() else []:
            here = np.isin(sites, wanted)
            sites, here = sites[here.any(axis=1)], here[here.any(axis=1)]
            if not len(sites):
                continue
            spectrum, vectors = np.linalg.eigh(root.T @ root)
            precision = (1 / (independent[..., None] + icar[..., None] * spectrum.clip(0)))[:, :, None]
            diagonal = precision @ np.square(vectors).T
            residual = (values[..., sites] @ vectors * precision) @ vectors.T / diagonal
            position = np.searchsorted(wanted, sites[here])
            centre[..., position] = -residual[..., here]
            variance[..., position] = 1 / np.broadcast_to(diagonal, residual.shape)[..., here]
        return centre, variance

    def draw(self, shape: tuple[int, ...], rng: np.random.Generator) -> NDArray[np.float32]:
        """Independent fields (*shape, site)."""
        fields = np.zeros((int(np.prod(shape)), len(self.variance)), dtype=np.float32)
        for sites, root in self._layouts:
            normals = rng.standard_normal((len(fields) * len(sites) // len(root), len(root)), dtype=np.float32)
            values = (normals @ root).reshape(len(fields), -1)
            if len(sites) == len(self.variance):
                return values.reshape(*shape, -1)
            fields[:, sites] = values
        return fields.reshape(*shape, -1)


def _root(edges: Ints, part: Ints) -> Floats:
    """A with A'A = pinv(R - W) = (I - P) inv(R - W + P) (I - P), where P averages within each connected part."""
    together = part[:, None] == part
    average = together / together.sum(axis=0)
    laplacian = np.diag(np.bincount(edges.ravel(), minlength=len(part)).astype(float))
    laplacian[edges[0], edges[1]] = laplacian[edges[1], edges[0]] = -1
    return solve_triangular(cholesky(laplacian + average, lower=True), np.eye(len(part)) - average, lower=True)
