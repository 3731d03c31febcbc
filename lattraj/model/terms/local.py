"""nu: drift noise of each plot's own, which may be correlated between the sticks."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from lattraj.errors import InputError
from lattraj.model.fitted.summed_noise import Levels
from lattraj.model.fitted.targets import Batch, Targets
from lattraj.model.normal import Array, Normal
from lattraj.model.term import Term
from lattraj.model.terms.base import BaseTerm
from lattraj.model.years import root_years
from lattraj.study import Study
from lattraj.study.index import Ints

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable


def local_effect(name: str, study: Study, sigma: Any, *, correlation: Any = None, rate: Any = None) -> "TensorVariable":
    """Declare drift noise of each plot's own: N(0, years · sigma²), independent between plots and intervals.

    Parameters
    ----------
    name
        Of the term. The random variable, for one year, is named ``{name}_yearly``.
    study
        The study that the model is of.
    sigma
        The sd of one year's noise: a scalar, or one for each stick.
    correlation
        (stick, stick). By default the sticks are independent.
    rate
        With one, the level reverts to zero by exp(-rate) a year. By default it is a random walk.

    Returns
    -------
    TensorVariable
        (stick, step), to add to the ``change`` of `trajectory`.

    Examples
    --------
    >>> import pymc as pm, lattraj as lt
    >>> study = lt.simulate(plots=12).study
    >>> with pm.Model(coords=study.coords):
    ...     nu = lt.local_effect("nu", study, pm.HalfNormal("sigma_nu"), rate=pm.LogNormal("rate_nu", -2))
    """
    import pymc as pm
    import pytensor.tensor as pt

    from lattraj.model.symbolic.addend import marked
    from lattraj.model.symbolic.noise import changes, check_sticks, checked_rate, per_stick

    check_sticks(study, f"local_effect({name!r})")
    index = study.index
    n_sticks = len(study.states) - 1
    if not len(index.interval_plot):
        return pt.constant(0.0)
    sigma = per_stick(sigma, study, name)
    rate = checked_rate(rate, study, name, "change")
    covariance = pt.atleast_1d(sigma)[:, None] * (np.eye(n_sticks) if correlation is None else correlation) * sigma
    if correlation is None:
        yearly = pm.Normal(f"{name}_yearly", 0, sigma, dims=("interval", "stick"))
    elif rate is not None and rate.ndim:
        raise InputError(f"The sticks of {name} are correlated, so they revert at one rate. Make it a scalar.")
    else:
        yearly = pm.MvNormal(f"{name}_yearly", mu=0, cov=covariance, dims=("interval", "stick"))
    value = (yearly * root_years(index.interval_years[:, None], rate)).T
    return marked(
        Term(name, "local", "change", reverts=rate is not None),
        changes(value, rate, study, per_plot=True),
        yearly,
        {"value": value, "sd": sigma, "correlation": correlation, "cov": covariance, "rate": rate},
        kept={"value": ("stick", "interval"), "cov": ("stick", "other_stick"), "rate": ("stick",)},
        coords={"other_stick": list(study.states[:-1])},
    )


class LocalTerm(BaseTerm, kind="local"):
    """Each plot bridges its fitted levels.

    One year's covariance is split into the largest multiple of its diagonal that leaves a covariance behind, which
    quadrature can integrate out, and a root of the rest.
    """

    pieces = ("cov",)
    unit = "plot"
    lasts = True

    def __init__(self, term: Term, study: Study, arrays: Mapping[str, Array]) -> None:
        super().__init__(term, study, arrays)
        self._levels = Levels(study.index, arrays, by_site=False)
        covariance = arrays["cov"].astype(float)
        sd = np.sqrt(np.einsum("dkk->dk", covariance).clip(np.finfo(float).tiny))[..., None]
        values, vectors = np.linalg.eigh(covariance / sd / sd.mT)
        values = values.clip(0)[:, None]
        self._root = sd * vectors * np.sqrt(values)
        smallest = values[..., :1]
        self._independent = smallest * sd**2
        self._rest = sd * vectors * np.sqrt(values - smallest)
        self._correlated = bool((covariance * (1 - np.eye(sd.shape[1]))).any())

    def fitted(self, draws: Ints | slice, cells: Ints) -> Array:
        return self._levels.values[draws][..., self.index.cell_visit[cells]]

    def moments(self, targets: Targets, sites: Ints) -> Normal:
        mean, years = self._levels.moments(targets, targets.plot[sites])
        if not self._correlated:
            return Normal(mean, self._independent * years)
        return Normal(mean, self._independent * years, ((self._rest, np.sqrt(years)),))

    def paths(self, targets: Targets, batch: Batch, rng: np.random.Generator) -> Iterator[Array]:
        root = self._root[batch.draws].astype(np.float32)

        def noise() -> Array:
            return root @ targets.normals(rng, *root.shape[:2], len(targets.start))

        for change in self._levels.paths(targets, batch.draws, noise, known=targets.knows(self.unit)):
            yield change[..., targets.plot]
