"""The default priors, and the ones that a study.toml can put in their place."""

import difflib
from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

from lattraj.errors import InputError
from lattraj.study import Design, Study

SETTABLE = ("alpha", "beta", "sigma_zeta", "sigma_xi", "sigma_epsilon", "phi")
FAMILIES = {
    "Exponential": ("lam",),
    "Gamma": ("alpha", "beta"),
    "HalfCauchy": ("beta",),
    "HalfNormal": ("sigma",),
    "InverseGamma": ("alpha", "beta"),
    "LogNormal": ("mu", "sigma"),
    "Uniform": ("lower", "upper"),
}


def latent_scale(sigma_zeta: Any) -> TensorVariable:
    """Give sqrt(sigma_zeta² + pi²/3): the spread of a site's own effect and the logistic noise together.

    Parameters
    ----------
    sigma_zeta
        A number or a random variable.

    Returns
    -------
    TensorVariable

    Examples
    --------
    >>> import lattraj as lt
    >>> round(float(lt.latent_scale(0.0).eval(mode="FAST_COMPILE")), 2)
    1.81
    """
    return pt.sqrt(pt.square(sigma_zeta) + np.pi**2 / 3)


def column_sizes(design: Design) -> NDArray[np.float64]:
    """Give the root mean square of each column's non-zero entries. Dividing a prior's sd by it removes the units.

    Parameters
    ----------
    design
        Such as ``study.drift``.

    Returns
    -------
    numpy.ndarray
        (column); 1 for a column of zeros.

    Examples
    --------
    >>> import lattraj as lt
    >>> float(lt.column_sizes(lt.simulate(plots=12).study.initial)[0])
    1.0
    """
    matrix = np.asarray(design.matrix, dtype=float)
    size = np.sqrt(np.square(matrix).sum(axis=0) / np.maximum(np.count_nonzero(matrix, axis=0), 1))
    return np.where(size > 0, size, 1.0)


def range_limit(study: Study) -> float:
    """Give the upper limit of the default prior of phi.

    Parameters
    ----------
    study
        The study that the model is of.

    Returns
    -------
    float
        A third of the largest distance between plots, in km; 1 where all plots are at one place.

    Examples
    --------
    >>> import lattraj as lt
    >>> lt.range_limit(lt.simulate(plots=12).study) > 1
    True
    """
    return float(study.max_distance) / 3 or 1.0


def stated_prior(study: Study, name: str, **kwargs: Any) -> TensorVariable | None:
    """The prior that study.toml gives a parameter, if any: a number fixes it, and a table names its family."""
    for key in study.priors:
        if key not in SETTABLE:
            nearest = difflib.get_close_matches(key, SETTABLE, n=1, cutoff=0)[0]
            raise InputError(f"study.toml, [priors]: there is no parameter {key!r}. Did you mean {nearest!r}?")
    spec = study.priors.get(name)
    if spec is None:
        return None
    model = pm.modelcontext(None)
    model.lattraj_stated = getattr(model, "lattraj_stated", set()) | {name}
    where = f"study.toml, [priors] {name}"
    families = {"Normal": ("mu", "sigma")} if name in ("alpha", "beta") else FAMILIES
    if _is_number(spec) and spec > 0 and "Normal" not in families:
        return pt.constant(float(spec), dtype="float64")
    if not isinstance(spec, Mapping) or spec.get("family") not in families:
        example = ", ".join(f"{key} = ..." for key in next(iter(families.values())))
        raise InputError(
            f'{where}: write {{ family = "{next(iter(families))}", {example} }}. Families: {", ".join(families)}.'
        )
    numbers = {key: value for key, value in spec.items() if key != "family"}
    needed = families[spec["family"]]
    if set(numbers) != set(needed) or not all(map(_is_number, numbers.values())):
        raise InputError(f"{where}: {spec['family']} takes the numbers {' and '.join(needed)}.")
    positive = all(value > 0 for key, value in numbers.items() if key not in ("mu", "lower"))
    if not positive or not 0 <= numbers.get("lower", 0) < numbers.get("upper", np.inf):
        raise InputError(f"{where}: scales, rates and shapes must be positive, and 0 <= lower < upper.")
    return getattr(pm, spec["family"])(name, **{key: float(value) for key, value in numbers.items()}, **kwargs)


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and bool(np.isfinite(value))
