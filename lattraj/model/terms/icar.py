"""epsilon: an intrinsic conditional autoregression (Besag, York and Mollié 1991) over the subplots of each plot."""

from collections.abc import Iterator, Mapping
from itertools import repeat
from typing import TYPE_CHECKING, Any

import numpy as np

from lattraj.model.fitted.summed_noise import Levels
from lattraj.model.fitted.targets import Batch, Targets
from lattraj.model.normal import Array, Normal
from lattraj.model.spatial.subplots import SubplotNoise
from lattraj.model.term import Part, Term
from lattraj.model.terms.base import BaseTerm
from lattraj.model.years import root_years
from lattraj.study import Study
from lattraj.study.index import Index, Ints

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable


def subplot_effect(name: str, study: Study, sigma: Any, *, part: Part = "change", rate: Any = None) -> "TensorVariable":
    """Declare an ICAR field within each plot: N(0, years · sigma² · pinv(R - W)), with no years at the start.

    Parameters
    ----------
    name
        Of the term. The random variable, at unit scale, is named ``{name}_unit``.
    study
        The study that the model is of.
    sigma
        A scalar, or one for each stick.
    part
        "change" for drift noise, or "start" for the first visit.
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
    ...     epsilon = lt.subplot_effect("epsilon", study, pm.HalfNormal("sigma_epsilon"))
    """
    import pytensor.tensor as pt

    from lattraj.model.distributions import ZeroSumICAR
    from lattraj.model.symbolic.addend import marked
    from lattraj.model.symbolic.noise import changes, check_sticks, checked_rate, per_stick

    check_sticks(study, f"subplot_effect({name!r})")
    index = study.index
    rate = checked_rate(rate, study, name, part)
    edges, parts = (index.edges, index.site_part) if part == "start" else _step_graph(index)
    if not edges.size:
        return pt.constant(0.0)
    sigma = per_stick(sigma, study, name)
    dims = ("stick", "site" if part == "start" else "step")
    unit = ZeroSumICAR(f"{name}_unit", edges, parts, dims=dims)
    years = 1.0 if part == "start" else root_years(index.interval_years[index.step_interval, None], rate).T
    value = sigma[..., None] * years * unit
    return marked(
        Term(name, "icar", part, reverts=rate is not None),
        changes(value, rate, study, per_plot=False),
        unit,
        {"value": value, "sd": sigma, "rate": rate},
        kept={"sd": ("stick",), "value": dims, "rate": ("stick",)},
        facts={"parts": parts},
    )


def _step_graph(index: Index) -> tuple[Ints, Ints]:
    """The subplot graph repeated for every interval: edges (2, edge) between steps, and each step's part."""
    edges = index.edges[:, np.argsort(index.edges[0], kind="stable")]
    bounds = np.searchsorted(edges[0], index.site_bounds)
    counts = np.diff(bounds)[index.interval_plot]
    interval = np.repeat(np.arange(len(counts)), counts)
    plot = index.interval_plot[interval]
    edge = bounds[plot] + np.arange(len(interval)) - (np.cumsum(counts) - counts)[interval]
    shift = np.searchsorted(index.step_interval, interval) - index.site_bounds[plot]
    label = index.step_interval * len(index.site_plot) + index.site_part[index.step_site]
    return edges[:, edge] + shift, np.unique(label, return_inverse=True)[1]


class IcarTerm(BaseTerm, kind="icar"):
    """Each site bridges its fitted levels. A new place has the mean variance of the study's subplots."""

    unit = "site"
    lasts = True

    def __init__(self, term: Term, study: Study, arrays: Mapping[str, Array]) -> None:
        super().__init__(term, study, arrays)
        self._noise = SubplotNoise(study.index)
        self._levels = Levels(study.index, arrays, by_site=True)

    def fitted(self, draws: Ints | slice, cells: Ints) -> Array:
        if self.spec.part == "start":
            return self.arrays[""][draws][..., self.index.cell_site[cells]]
        return self._levels.values[draws][..., cells]

    def moments(self, targets: Targets, sites: Ints) -> Normal:
        mean, years = (0.0, 1.0) if self.spec.part == "start" else self._levels.moments(targets, sites)
        variance = self._noise.variance[sites] if targets.are_fitted else self._noise.variance.mean()
        return Normal(mean, self.arrays["sd"][..., None] ** 2 * (variance * years))

    def paths(self, targets: Targets, batch: Batch, rng: np.random.Generator) -> Iterator[Array]:
        sd = self.arrays["sd"][batch.draws, :, None].astype(np.float32)

        def noise() -> Array:
            if targets.are_fitted:
                return sd * self._noise.draw(sd.shape[:2], rng)
            return sd * float(self._noise.variance.mean()) ** 0.5 * targets.normals(rng, *sd.shape)

        if self.spec.part == "start":
            return repeat(noise())
        return self._levels.paths(targets, batch.draws, noise, known=targets.knows(self.unit))

    def site_prior(self) -> tuple[Any, Any] | None:
        return (0.0, self.arrays["sd"] ** 2) if self.spec.part == "start" else None
