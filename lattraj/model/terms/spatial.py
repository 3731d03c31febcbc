"""xi: a Gaussian field over the plots, with a Matérn correlation in space."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from itertools import repeat
from typing import TYPE_CHECKING, Any

import numpy as np

from lattraj.errors import InputError, LattrajWarning
from lattraj.model.fitted.summed_noise import Levels
from lattraj.model.fitted.targets import Batch, Targets, Unit
from lattraj.model.normal import Array, Normal
from lattraj.model.spatial.correlation import NUGGET, correlation, unit_field
from lattraj.model.spatial.kriging import Kriging
from lattraj.model.term import Part, Term
from lattraj.model.terms.base import BaseTerm, Source
from lattraj.model.years import decay, shared_years, spans
from lattraj.study import Study
from lattraj.study.index import Ints
from lattraj.study.timeline import visit_before

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable


_TILED_FROM_PLOTS = 600
_TILED_FROM_SPANS = 8_000
MOST_EXACT_SPANS = 15_000


def plot_effect(
    name: str,
    study: Study,
    sigma: Any,
    phi: Any,
    *,
    kernel: str = "exponential",
    part: Part = "change",
    method: str = "auto",
    rate: Any = None,
) -> "TensorVariable":
    """Declare a Gaussian field over the plots: Cov = sigma² · (years in common) · correlation(distance / phi).

    Parameters
    ----------
    name
        Of the term and its random variable.
    study
        The study that the model is of.
    sigma, phi
        The sd of one year's noise and the range in km: scalars, or one for each stick.
    kernel
        "exponential", "matern32" or "matern52".
    part
        "change" for drift noise, or "start" for one value a plot, with no factor of years.
    method
        "exact" is a ``pm.MvNormal``, "tiled" approximates it at a cost linear in the plots, and "auto" chooses by the
        study's size.
    rate
        With one, the level reverts to zero by exp(-rate) a year. By default it is a random walk.

    Returns
    -------
    TensorVariable
        (stick, step) or (stick, site), to add to that part of `trajectory`.

    Examples
    --------
    >>> import pymc as pm, lattraj as lt
    >>> study = lt.simulate(plots=12).study
    >>> with pm.Model(coords=study.coords):
    ...     xi = lt.plot_effect("xi", study, pm.HalfNormal("sigma_xi"), pm.Uniform("phi", 0, lt.range_limit(study)))
    """
    import pymc as pm
    import pytensor.tensor as pt

    from lattraj.model.spatial.tiles import TiledNormal, tile_plots
    from lattraj.model.symbolic.addend import marked
    from lattraj.model.symbolic.noise import changes, check_sticks, checked_rate, per_stick

    check_sticks(study, f"plot_effect({name!r})")
    rate = checked_rate(rate, study, name, part)
    plot, start, end = spans(study.index, part)
    if not len(plot):
        return pt.constant(0.0)
    sigma = per_stick(sigma, study, name)
    phi = per_stick(phi, study, name)
    dims = ("stick", "plot" if part == "start" else "interval")
    tiled = None
    if _is_tiled(name, method, study.index.n_plots, len(plot)):
        tiled = TiledNormal(tile_plots(study, start, end), kernel, plot, start, end, len(study.states) - 1)
        effect = tiled.declare(name, sigma, phi, dims, rate)
    else:
        opens = pt.as_tensor_variable(1.0 * start)
        closes = pt.as_tensor_variable(1.0 * end)
        years = shared_years(
            opens[:, None], closes[:, None], opens, closes, 0 if rate is None else rate[..., None, None]
        )
        nearness = correlation(kernel, study.distances(), phi[..., None, None], pt.exp)
        nearness += NUGGET * pt.eye(study.index.n_plots)
        covariance = sigma[..., None, None] ** 2 * years * nearness[..., plot, :][..., plot]
        effect = pm.MvNormal(name, mu=0, cov=covariance, dims=dims)
    return marked(
        Term(name, "spatial", part, kernel=kernel, reverts=rate is not None, tiled=tiled is not None),
        effect[:, study.index.site_plot] if part == "start" else changes(effect, rate, study, per_plot=True),
        effect,
        {"value": effect, "sd": sigma, "range": phi, "rate": rate},
        kept={"sd": ("stick",), "value": dims, "range": ("stick",), "rate": ("stick",)},
        facts={"tiled": tiled, "study": study},
    )


def _is_tiled(name: str, method: str, n_plots: int, n_spans: int) -> bool:
    if method not in ("auto", "exact", "tiled"):
        raise InputError(f"method must be 'auto', 'exact' or 'tiled', not {method!r}.")
    if method == "exact" and n_spans > MOST_EXACT_SPANS:
        raise InputError(
            f"The exact {name} would need a dense matrix over {n_spans:,} intervals; the limit is "
            f"{MOST_EXACT_SPANS:,}. Use the method 'tiled'."
        )
    if method == "auto" and (n_plots > _TILED_FROM_PLOTS or n_spans > _TILED_FROM_SPANS):
        warnings.warn(
            f"With {n_plots:,} plots, {name} uses the tiled approximation to the plot effect. The method 'exact' "
            "(--plot-effect exact) overrides this, and 'tiled' keeps it without this note.",
            LattrajWarning,
            stacklevel=3,
        )
        return True
    return method == "tiled"


class SpatialTerm(BaseTerm, kind="spatial"):
    """The innovation since a plot's latest visit is kriged, in space and time, from the fitted ones of all plots."""

    pieces = ("sd", "range")
    unit = "plot"
    lasts = True

    def __init__(self, term: Term, study: Study, arrays: Mapping[str, Array]) -> None:
        super().__init__(term, study, arrays)
        kind: Callable[..., Kriging] = Kriging.of
        if term.tiled:  # It imports PyMC, which reading any other fit can do without.
            from lattraj.model.spatial.tiled_kriging import TiledKriging

            kind = TiledKriging.of
        self._field = kind(term, study, arrays)
        self._levels = Levels(study.index, arrays, by_site=False)
        self.order = arrays["range"][:, 0]

    @property
    def source(self) -> Source | None:
        return None if self.spec.part == "start" else "shared noise"

    @property
    def shared_by(self) -> Unit | None:
        return None

    def fitted(self, draws: Ints | slice, cells: Ints) -> Array:
        visit = self.index.cell_visit[cells]
        if self.spec.part == "start":
            return self.arrays[""][draws][..., self.index.visit_plot[visit]]
        return self._levels.values[draws][..., visit]

    def moments(self, targets: Targets, sites: Ints) -> Normal:
        if not targets.are_fitted:
            return Normal(*self._innovation(targets, 0, sites))
        plots = np.arange(len(targets.start))
        mean, variance = (
            each[..., targets.plot[sites]] for each in targets.cached(self, lambda: self._innovation(targets, 0, plots))
        )
        lost = 1 - decay(np.abs(targets.years[0] - targets.start)[targets.plot[sites]], self._levels.rate())
        return Normal(
            mean - lost * self._levels.at(slice(None), visit_before(self.index, targets.start), targets.plot[sites]),
            variance,
        )

    def place_moments(self, targets: Targets) -> tuple[Array, Array]:
        first, which = targets.distinct_points
        mean, variance = self._innovation(targets, 0, first)
        return mean.astype(np.float32)[..., which], variance.astype(np.float32)[..., which]

    def wide_noise(self, targets: Targets, middle: Array, everywhere: Array, rng: np.random.Generator) -> Array:
        first, which = targets.distinct_points
        points = targets.places.points[first] - middle
        kernel = self.spec.kernel or "exponential"
        fields = [[unit_field(points, kernel, phi, rng) for phi in ranges] for ranges in self.arrays["range"]]
        return np.array(fields)[..., which]

    def paths(self, targets: Targets, batch: Batch, rng: np.random.Generator) -> Iterator[Array]:
        if not targets.are_fitted:
            changes = self._at_new_places(targets, batch.draws, rng)
            return repeat(next(changes)) if self.spec.part == "start" else changes
        if self.spec.part == "start":
            year = np.ones((1, len(targets.start)), np.int64)
            return repeat(next(self._field.draw(batch.draws, year - 1, year, rng, known=False))[..., targets.plot])
        return (change[..., targets.plot] for change in self._at_plots(targets, batch.draws, rng))

    def _at_plots(self, targets: Targets, draws: Ints, rng: np.random.Generator) -> Iterator[Array]:
        if not targets.knows(self.unit):
            yield from self._field.draw(
                draws, np.broadcast_to(targets.start, targets.years.shape), targets.years, rng, known=False
            )
            return
        plots = np.arange(len(targets.start))
        visits = np.array([visit_before(self.index, year) for year in targets.years])
        since = self.index.visit_year[visits]
        first = self._levels.at(draws, visit_before(self.index, targets.start), plots)
        innovations = self._field.draw(draws, since, targets.years, rng, known=True)
        for visit, years, innovation in zip(visits, targets.years - since, innovations, strict=True):
            level = decay(years, self._levels.rate(draws)) * self._levels.at(draws, visit, plots) + innovation
            yield (level - first).astype(np.float32)

    def _at_new_places(self, targets: Targets, draws: Ints, rng: np.random.Generator) -> Iterator[Array]:
        """Given the fit, a place's successive innovations are taken as independent, as they are after the visits."""
        level = np.zeros(1)
        for time, years in enumerate(np.abs(targets.years - targets.previous_years)):
            mean, variance = (each[draws] for each in self._innovation(targets, time, targets.plot))
            innovation = mean + np.sqrt(variance) * targets.normals(rng, *mean.shape)
            level = decay(years, self._levels.rate(draws)) * level + innovation
            yield level.astype(np.float32)

    def _innovation(self, targets: Targets, time: int, plots: Ints) -> tuple[Array, Array]:
        """Mean and variance since the time before. Back in time it has a minus sign."""
        start, end = targets.previous_years[time, plots], targets.years[time, plots]
        if self.spec.part == "start":
            start, end = np.zeros_like(start), np.ones_like(start)
        mean, variance = self._field.moments(targets.places[plots], np.minimum(start, end), np.maximum(start, end))
        return np.sign(end - start) * mean, variance
