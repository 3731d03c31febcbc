"""The random effects as the sweep holds them: in the units of eta, each with its density and its share of eta."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable

from lattraj.model.distributions import ZeroSum
from lattraj.model.graphs import Point
from lattraj.model.structure import Addend
from lattraj.sampler.fields import Field
from lattraj.sampler.hyper import Hyper
from lattraj.sampler.kernels import cells
from lattraj.sampler.kernels.simd import Floats
from lattraj.study.index import Index


class Effect(ABC):
    """A zero-mean Gaussian term. ``sd`` and ``slot`` locate its scale (stick) and all its parameters."""

    def __init__(self, hyper: Hyper, addend: Addend, value: Variable, index: Index, n_sticks: int) -> None:
        self.name, self.label, self.at_start = value.name, addend.term.name, addend.term.part == "start"
        self.index, self.visits = index, cells.visit_table(index)
        self.sd = self.slot = hyper.reserve(addend.pieces["sd"], n_sticks, positive=True)
        self.value = np.zeros((n_sticks, 0))

    @abstractmethod
    def load(self, point: Point, parameters: Floats) -> None: ...

    @abstractmethod
    def store(self, point: dict[str, Any], parameters: Floats) -> None: ...

    @abstractmethod
    def add_to(self, eta: Floats, value: Floats) -> None:
        """Add the share of eta (stick, cell) that belongs to a value of this effect."""

    @abstractmethod
    def log_prior(self, parameters: Floats) -> float:
        """Up to a constant."""

    def log_jacobian(self, parameters: Floats) -> float:
        """Of the map from the model's variable to the value, up to a constant."""
        return 0.0

    def replace(self, value: Floats) -> None:
        self.value = value

    def rescale(self, factor: Floats) -> None:
        self.value *= factor[:, None]

    def _also(self, hyper: Hyper, expression: Variable, size: int) -> slice:
        place = hyper.reserve(expression, size)
        self.slot = slice(self.slot.start, place.stop)
        return place


def scale_density(sd: Floats, count: int, squares: Floats) -> float:
    """The log density of ``count`` Gaussians a stick with this sum of squares, as a function of their sd."""
    return -float((count * np.log(sd) + 0.5 * squares / sd**2).sum())


class SiteEffect(Effect):
    """value (stick, site)."""

    def __init__(self, hyper: Hyper, addend: Addend, value: Variable, index: Index, n_sticks: int) -> None:
        super().__init__(hyper, addend, value, index, n_sticks)
        self._factor = hyper.reserve(addend.pieces["factor"], n_sticks)

    def load(self, point: Point, parameters: Floats) -> None:
        self.value = np.ascontiguousarray(point[self.name] * parameters[self._factor, None])

    def store(self, point: dict[str, Any], parameters: Floats) -> None:
        point[self.name] = self.value / parameters[self._factor, None]

    def add_to(self, eta: Floats, value: Floats) -> None:
        cells.add_site_values(self.visits, value, eta)

    def log_prior(self, parameters: Floats) -> float:
        return scale_density(parameters[self.sd], self.value.shape[1], np.vecdot(self.value, self.value))

    def log_jacobian(self, parameters: Floats) -> float:
        return self.value.shape[1] * np.log(np.abs(parameters[self._factor])).sum()


class PlotEffect(Effect):
    """value (stick, plot) at the start, or (stick, interval)."""

    def levels(self, value: Floats) -> Floats:
        """The share of eta (stick, visit)."""
        return value.take(self.index.visit_plot, axis=1) if self.at_start else cells.visit_levels(self.visits, value)

    def add_to(self, eta: Floats, value: Floats) -> None:
        cells.add_visit_values(self.visits, self.levels(value), eta)


class SpatialEffect(PlotEffect):
    def __init__(
        self, hyper: Hyper, addend: Addend, value: Variable, index: Index, n_sticks: int, field: Field
    ) -> None:
        super().__init__(hyper, addend, value, index, n_sticks)
        self.range, self.field = self._also(hyper, addend.pieces["range"], n_sticks), field
        self.yearly: list[Floats] = []
        """For each stick, the yearly part of the plot-level block's latest draw. See `Field`."""

    def load(self, point: Point, parameters: Floats) -> None:
        self.value = np.array(point[self.name], order="C")

    def store(self, point: dict[str, Any], parameters: Floats) -> None:
        point[self.name] = self.value.copy()

    def log_prior(self, parameters: Floats) -> float:
        log_det, squares = self.field.quadratic(self.value, parameters[self.range])
        return scale_density(parameters[self.sd], self.value.shape[1], squares) - 0.5 * log_det


class LocalEffect(PlotEffect):
    def __init__(self, hyper: Hyper, addend: Addend, value: Variable, index: Index, n_sticks: int) -> None:
        super().__init__(hyper, addend, value, index, n_sticks)
        self.correlated: bool = addend.expression.owner.op.facts["correlated"]
        self._correlation = self._also(hyper, addend.pieces["correlation"], n_sticks**2)
        self.root_years = np.sqrt(index.interval_years)

    def correlation(self, parameters: Floats) -> Floats:
        return parameters[self._correlation].reshape(len(self.value), -1)

    def covariance(self, parameters: Floats) -> Floats:
        return self.correlation(parameters) * np.outer(parameters[self.sd], parameters[self.sd])

    def load(self, point: Point, parameters: Floats) -> None:
        self.value = np.ascontiguousarray(point[self.name].T * self.root_years)

    def store(self, point: dict[str, Any], parameters: Floats) -> None:
        point[self.name] = np.ascontiguousarray((self.value / self.root_years).T)

    def log_prior(self, parameters: Floats) -> float:
        spectrum, axes = np.linalg.eigh(self.covariance(parameters))
        if spectrum[0] <= 0:
            return -np.inf
        yearly = axes.T @ self.value / self.root_years
        return scale_density(np.sqrt(spectrum), yearly.shape[1], np.vecdot(yearly, yearly))


class SubplotEffect(Effect):
    """value (stick, cell): what the effect adds to a site's eta at that visit, to stay there."""

    def __init__(
        self, hyper: Hyper, addend: Addend, value: Variable, index: Index, n_sticks: int, transform: ZeroSum
    ) -> None:
        super().__init__(hyper, addend, value, index, n_sticks)
        self._transform = transform
        self._cells = index.site_first_cell if self.at_start else index.step_cell
        self._edges = self._cells[addend.rv.owner.inputs[2].eval().reshape(2, -1)]  # type: ignore[union-attr]
        self.years = np.ones(len(index.visit_plot))
        """(visit): the variance of the value there, in units of sd²."""
        if not self.at_start:
            self.years[index.interval_visit] = index.interval_years
        self._cell_years = self.years[index.cell_visit]
        self._free, self._last = self._cells[self._transform.free], self._cells[self._transform.last]
        self._root_years = np.sqrt(self._cell_years[self._free])
        self._part = self._transform.part[self._transform.free]
        self.roughness: Floats | None = None
        """(stick): the sum over edges of squared differences for one year, if it is known."""

    def load(self, point: Point, parameters: Floats) -> None:
        root, part = self._transform.root, self._part
        self.value, self.roughness = np.zeros((len(self.value), len(self._cell_years))), None
        for row, unit, sd in zip(self.value, point[self.name], parameters[self.sd], strict=True):
            free = unit * self._root_years * sd
            row[self._last] = last = -np.bincount(part, free, len(root)) / root
            row[self._free] = free + (last / (1 + root))[part]

    def store(self, point: dict[str, Any], parameters: Floats) -> None:
        shift = self.value.take(self._last, axis=1) / (1 + self._transform.root)
        free = self.value.take(self._free, axis=1) - shift.take(self._part, axis=1)
        point[self.name] = free / self._root_years / parameters[self.sd, None]

    def add_to(self, eta: Floats, value: Floats) -> None:
        cells.add_running_sums(self.visits, value, eta)

    def log_prior(self, parameters: Floats) -> float:
        if self.roughness is None:
            steps = self.value.take(self._edges[0], axis=1) - self.value.take(self._edges[1], axis=1)
            self.roughness = steps**2 @ (1 / self._cell_years[self._edges[0]])
        return scale_density(parameters[self.sd], len(self._free), self.roughness)

    def log_jacobian(self, parameters: Floats) -> float:
        return len(self._free) * np.log(parameters[self.sd]).sum()

    def replace(self, value: Floats) -> None:
        self.value, self.roughness = value, None

    def rescale(self, factor: Floats) -> None:
        super().rescale(factor)
        if self.roughness is not None:
            self.roughness = self.roughness * factor**2
