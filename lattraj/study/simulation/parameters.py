"""The terms and true parameters of a simulated study, calibrated to Table 1 of the paper."""

import difflib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr

from lattraj.errors import InputError
from lattraj.study.simulation.survey import Floats, Survey

STATES = ("Forest", "Tall Shrub", "Low Shrub", "Barren", "Other")
SHARES = np.array([592, 455, 4230, 1128, 995]) / 7400
"""The row sums of Table 1."""

SIGMAS = {"sigma_zeta": 36.0, "sigma_xi": 0.33, "sigma_epsilon": 0.6}
PHI = 60.0
OFF = ("sigma_nu", "rate_xi", "rate_epsilon", "rate_nu")
"""The parameters that are zero unless given: each plot's own noise, and the yearly rates at which noise reverts."""
NAMES = ("alpha", "beta", *SIGMAS, "phi", *OFF)

# One value for each stick: Forest, Tall Shrub, Low Shrub, Barren. The paper reports signs alone, and only some.
ALPHA = {
    "temp": (20.0, 10.0, 20.0, -8.0),
    "slope": (3.0, 12.0, -30.0, 48.0),
    "beers(aspect)": (-4.0, -3.0, 6.0, -4.0),
    "elevation": (-22.0, -20.0, -64.0, 32.0),
    "slope:beers(aspect)": (-5.0, 3.0, -5.0, 5.0),
}
BETA = {
    "Intercept": (0.12, 0.1, 0.005, 0.005),
    "diff(temp)": (0.8, 0.2, 0.1, -0.6),
    "diff(precip)": (0.5, -3.0, -2.5, 0.5),
}


@dataclass(frozen=True)
class Parameters:
    """The true values. ``alpha`` is (stick, initial term) and ``beta`` is (stick, drift term)."""

    alpha: Floats
    beta: Floats
    sigma_zeta: float
    sigma_xi: float
    sigma_epsilon: float
    phi: float
    sigma_nu: float
    rate_xi: float
    rate_epsilon: float
    rate_nu: float


def initial_columns(survey: Survey) -> dict[str, Floats]:
    """h by term, each (plot,) and standardised. A handful of plots gets only the terms it can tell apart."""
    count = len(survey.plots)
    slope, aspect, elevation = (survey.plots[name].to_numpy() for name in ("slope", "aspect", "elevation"))
    beers = 1 + np.cos(np.radians(45 - aspect))
    temp = survey.temp[np.arange(count), survey.visit_years[:, 0] - survey.years[0]]
    raw = dict(zip(ALPHA, (temp, slope, beers, elevation, slope * beers), strict=True))
    kept = list(raw)[: 2 * count // 3]
    return {"Intercept": np.ones(count)} | {name: (raw[name] - raw[name].mean()) / raw[name].std() for name in kept}


def drift_columns(survey: Survey) -> dict[str, Floats]:
    """x by term, each (plot, year): the row for the step into that year. Few intervals get fewer terms."""
    changes = (np.diff(values, axis=1, prepend=values[:, :1]) for values in (survey.temp, survey.precip))
    columns = dict(zip(BETA, (np.ones_like(survey.temp), *changes), strict=True))
    return dict(list(columns.items())[: 1 + survey.visit_years[:, 1:].size // 3])


def true_parameters(
    initial: Mapping[str, Floats], drift: Mapping[str, Floats], shares: Floats, given: Mapping[str, Any]
) -> Parameters:
    """The defaults with the given values in their place.

    Defaults other than phi keep their ratio to the latent scale, sqrt(sigma_zeta² + pi²/3), when sigma_zeta is given.
    The intercepts of alpha that are not given are solved for, so that the expected initial shares are ``shares``.
    """
    sigma_zeta = spread(given, "sigma_zeta", SIGMAS["sigma_zeta"])
    ratio = latent_scale(sigma_zeta) / latent_scale(SIGMAS["sigma_zeta"])
    sticks = len(shares) - 1
    remaining = np.cumsum(shares[::-1])[::-1][:-1]
    conditional = np.divide(shares[:-1], remaining, out=np.full(sticks, 0.5), where=remaining > 0)

    alpha = np.column_stack([np.resize(ALPHA.get(name, np.nan), sticks) for name in initial]) * ratio
    alpha[(conditional == 0) | (conditional == 1), 1:] = 0
    replace_coefficients(alpha, list(initial), given, "alpha")
    _solve_intercepts(alpha, np.column_stack(list(initial.values())), conditional, sigma_zeta)
    beta = np.column_stack([np.resize(BETA[name], sticks) for name in drift]) * ratio
    replace_coefficients(beta, list(drift), given, "beta")
    phi = spread(given, "phi", PHI)
    if phi == 0:
        raise InputError("The parameter phi must be above 0. To switch the plot effect off, set sigma_xi to 0.")
    noise = (spread(given, name, SIGMAS[name] * ratio) for name in ("sigma_xi", "sigma_epsilon"))
    return Parameters(
        alpha, beta, sigma_zeta, next(noise), next(noise), phi, *(spread(given, name, 0.0) for name in OFF)
    )


def latent_scale(sigma_zeta: float) -> float:
    return float(np.hypot(sigma_zeta, np.pi / 3**0.5))


def _solve_intercepts(alpha: Floats, h: Floats, conditional: Floats, sigma_zeta: float) -> None:
    """Fill the NaN intercepts, stick by stick, taking E expit(m + zeta) as Phi(m / latent scale)."""
    scale = latent_scale(sigma_zeta)
    at_risk = np.ones(len(h))

    def excess(intercept: float, rest: Floats, share: float) -> float:
        return float(at_risk @ (ndtr((intercept + rest) / scale) - share))

    for row, share in zip(alpha, conditional, strict=True):
        rest = h[:, 1:] @ row[1:]
        reach = np.abs(rest).max()
        if np.isnan(row[0]) and share in (0, 1):
            row[0] = (2 * share - 1) * (reach + 5 * sigma_zeta + 12)
        elif np.isnan(row[0]):
            row[0] = brentq(excess, -reach - 40 * scale, reach + 40 * scale, args=(rest, share))
        at_risk *= np.maximum(ndtr(-(row[0] + rest) / scale), 1e-9)
        at_risk /= at_risk.max()


def replace_coefficients(values: Floats, terms: list[str], given: Mapping[str, Any], name: str) -> None:
    """Write given coefficients into values (stick, term): an array for all of them, or a mapping by term."""
    if name not in given:
        return
    if isinstance(given[name], Mapping):
        check_names(given[name], terms, f"term of {name}")
        parts = [(values[:, terms.index(term)], value) for term, value in given[name].items()]
    else:
        parts = [(values, given[name])]
    for target, value in parts:
        try:
            target[...] = np.asarray_chkfinite(value, dtype=float)
        except (TypeError, ValueError):
            raise InputError(
                f"The parameter {name} needs finite numbers for {len(values)} sticks and the terms {', '.join(terms)}: "
                "one number, a (stick, term) array, or a mapping from a term to its value on each stick."
            ) from None


def spread(given: Mapping[str, Any], name: str, default: float) -> float:
    value = given.get(name, default)
    if not isinstance(value, int | float | np.integer | np.floating) or not 0 <= value < np.inf:
        raise InputError(f"The parameter {name} must be a finite number, 0 or more, not {value!r}.")
    return float(value)


def check_names(given: Mapping[str, Any], known: list[str], kind: str) -> None:
    for name in given:
        if name not in known:
            nearest = difflib.get_close_matches(str(name), known, n=1, cutoff=0)[0]
            raise InputError(f"There is no {kind} {name!r}. Did you mean {nearest!r}? Choose from {', '.join(known)}.")
