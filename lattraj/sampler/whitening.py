"""Each random effect as a linear map of standard normals, for the Hamiltonian move."""

import math

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from lattraj.sampler.effects import Effect, LocalEffect, SpatialEffect, SubplotEffect
from lattraj.sampler.fields import ExactField
from lattraj.sampler.kernels import smooth
from lattraj.sampler.kernels.simd import Floats
from lattraj.sampler.layouts import Lanes, lanes_by_rank

_MOST_SPANS, _MOST_NODES, _MOST_LAYOUTS = 650, 500, 8
"""Past these, dense maps cost more than they gain, and the effect only follows its sd."""
_GRID = 0.2
"""The spacing, in log range, of the Cholesky factors that a trajectory interpolates."""


class Whitening:
    """This base has no normals of its own: the effect only grows with its sd. ``held`` parameters must not change."""

    size = 0

    def __init__(self, effect: Effect) -> None:
        self.effect, self.held = effect, slice(effect.sd.stop, effect.slot.stop)

    def enter(self, parameters: Floats) -> Floats:
        """The normals behind the effect's current value."""
        self._unit = self.effect.value / parameters[self.effect.sd, None]
        return np.zeros(0)

    def value(self, white: Floats, parameters: Floats, exact: bool) -> Floats:
        """It may be approximate where it only guides a trajectory."""
        return self._unit * parameters[self.effect.sd, None]

    def pull(self, slope: Floats, parameters: Floats, by_parameter: Floats) -> Floats:
        """Turn a slope in the latest value into one in its normals, and add that in any range to ``by_parameter``."""
        return np.zeros(0)


class _Local(Whitening):
    effect: LocalEffect

    def __init__(self, effect: LocalEffect) -> None:
        super().__init__(effect)
        self.size = (effect.sd.stop - effect.sd.start) * len(effect.root_years)

    def enter(self, parameters: Floats) -> Floats:
        self._root = np.linalg.cholesky(self.effect.correlation(parameters))
        return np.linalg.solve(self._root, self.effect.value / self._scale(parameters)).ravel()

    def value(self, white: Floats, parameters: Floats, exact: bool) -> Floats:
        return self._root @ white.reshape(len(self._root), -1) * self._scale(parameters)

    def pull(self, slope: Floats, parameters: Floats, by_parameter: Floats) -> Floats:
        return (self._root.T @ (slope * self._scale(parameters))).ravel()

    def _scale(self, parameters: Floats) -> Floats:
        return parameters[self.effect.sd, None] * self.effect.root_years


class _Spatial(Whitening):
    effect: SpatialEffect

    def __init__(self, effect: SpatialEffect, field: ExactField) -> None:
        super().__init__(effect)
        self._field, self.held = field, slice(0, 0)
        self.size = (effect.sd.stop - effect.sd.start) * field.n_spans
        self._roots: dict[float, Floats] = {}

    def enter(self, parameters: Floats) -> Floats:
        white = self.effect.value / parameters[self.effect.sd, None]
        for sticks, phi in self._groups(parameters):
            white[sticks] = solve_triangular(self._root(phi), white[sticks].T, lower=True, check_finite=False).T
        return white.ravel()

    def value(self, white: Floats, parameters: Floats, exact: bool) -> Floats:
        sd = parameters[self.effect.sd, None]
        white = white.reshape(len(sd), -1)
        value, self._by_range = np.empty_like(white), np.empty_like(white)
        for sticks, phi in self._groups(parameters):
            below, above, share = self._bracket(phi)
            low, high = white[sticks] @ below.T, white[sticks] @ above.T
            value[sticks] = white[sticks] @ self._root(phi).T if exact else low + share * (high - low)
            self._by_range[sticks] = (high - low) / (_GRID * phi)
        return value * sd

    def pull(self, slope: Floats, parameters: Floats, by_parameter: Floats) -> Floats:
        slope = slope * parameters[self.effect.sd, None]
        by_parameter[self.effect.range] += np.vecdot(slope, self._by_range)
        for sticks, phi in self._groups(parameters):
            below, above, share = self._bracket(phi)
            slope[sticks] = (1 - share) * slope[sticks] @ below + share * slope[sticks] @ above
        return slope.ravel()

    def _groups(self, parameters: Floats) -> list[tuple[slice, float]]:
        ranges = parameters[self.effect.range].tolist()
        if len(set(ranges)) == 1:
            return [(slice(None), ranges[0])]
        return [(slice(k, k + 1), phi) for k, phi in enumerate(ranges)]

    def _bracket(self, phi: float) -> tuple[Floats, Floats, float]:
        node, share = divmod(math.log(phi) / _GRID, 1)
        return self._root(math.exp(node * _GRID)), self._root(math.exp((node + 1) * _GRID)), share

    def _root(self, phi: float) -> Floats:
        root = self._roots.pop(phi, None)
        if root is None:
            root = cholesky(self._field.covariance(phi).T, lower=True, overwrite_a=True, check_finite=False)
            if len(self._roots) > 48:
                del self._roots[next(iter(self._roots))]
        self._roots[phi] = root
        return root


class _Subplots(Whitening):
    """Each layout's fields are drawn in the eigenbasis of its Laplacian."""

    def __init__(self, effect: SubplotEffect, layouts: list[Lanes]) -> None:
        super().__init__(effect)
        self._layouts: list[tuple[Lanes, slice, Floats, Floats]] = []
        for lanes in layouts:
            band, n = lanes.laplacian, len(lanes.laplacian)
            spectrum, axes = np.linalg.eigh(sum(np.diag(band[: n - b, b], -b) for b in range(band.shape[1])))
            place = slice(self.size, self.size + len(lanes.where) * (n - 1))
            self._layouts.append((lanes, place, axes[:, 1:] / np.sqrt(spectrum[1:]), spectrum[1:]))
            self.size = place.stop

    def enter(self, parameters: Floats) -> Floats:
        self._value, flat = np.zeros_like(self.effect.value), self.effect.value.ravel()
        return np.concatenate(
            [
                smooth.gather(lanes.where, 1 / self._scale(lanes, parameters), flat) @ (root * spectrum)
                for lanes, _, root, spectrum in self._layouts
            ],
            axis=None,
        )

    def value(self, white: Floats, parameters: Floats, exact: bool) -> Floats:
        for lanes, place, root, _ in self._layouts:
            unit = white[place].reshape(-1, root.shape[1]) @ root.T
            smooth.scatter(lanes.where, self._scale(lanes, parameters), unit, self._value.ravel())
        return self._value

    def pull(self, slope: Floats, parameters: Floats, by_parameter: Floats) -> Floats:
        pulls = [
            (smooth.gather(lanes.where, self._scale(lanes, parameters), slope.ravel()) @ root).ravel()
            for lanes, _, root, _ in self._layouts
        ]
        return pulls[0] if len(pulls) == 1 else np.concatenate(pulls)

    def _scale(self, lanes: Lanes, parameters: Floats) -> Floats:
        return parameters[self.effect.sd][lanes.stick] * lanes.root_years


def whitening(effect: Effect, n_sticks: int) -> Whitening:
    if isinstance(effect, LocalEffect):
        return _Local(effect)
    if isinstance(effect, SpatialEffect) and isinstance(effect.field, ExactField):
        if effect.field.n_spans <= _MOST_SPANS:
            return _Spatial(effect, effect.field)
    elif isinstance(effect, SubplotEffect):
        by_layout = zip(*lanes_by_rank(effect, n_sticks).values(), strict=True)
        layouts = [
            Lanes(ranks[0].laplacian, *map(np.concatenate, list(zip(*ranks, strict=True))[1:])) for ranks in by_layout
        ]
        if len(layouts) <= _MOST_LAYOUTS and max(len(lanes.laplacian) for lanes in layouts) <= _MOST_NODES:
            return _Subplots(effect, layouts)
    return Whitening(effect)
