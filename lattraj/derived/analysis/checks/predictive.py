"""Posterior predictive checks: do studies drawn from the fitted model look like the observed one?"""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from lattraj.derived.analysis.checks.replicates import replicates
from lattraj.derived.analysis.checks.statistics import study_statistics
from lattraj.derived.engine.fitted_model import FittedModel
from lattraj.errors import InputError
from lattraj.fitting import Fit
from lattraj.fitting.result import require_eta

Floats = NDArray[np.float64]

LEVEL = 0.01
"""A check fails where its p-value is at most this."""
_LARGE = 100_000
"""Past this many latent values a draw, the usual checks have the fewest replicates that can fail."""
_COLUMNS = ["check", "statistic", "part", "observed", "mean", "lower", "upper", "z", "tail", "p_value", "flagged"]


def predictive_checks(fit: Fit, *, draws: int = 200, seed: int = 0) -> pd.DataFrame:
    """Compare the observed states with replicates whose random effects are drawn anew.

    Parameters
    ----------
    fit
        Of a model whose likelihood comes from `observe`. Any other raises `UnsupportedModelError`.
    draws, seed
        The number of replicates, and their seed.

    Returns
    -------
    pandas.DataFrame
        One row for each statistic, with the columns

        - ``check``: "transitions" (counts, first to last visit), "steps" (counts between consecutive observations),
          "undone" (the share of changes that the next observation reverses),
          "spread" (variance of a share between plots, relative to independent subplots) or "neighbours" (agreement
          beyond chance);
        - ``statistic``, and ``part``: whether it describes the "start" or the "change";
        - ``observed``, and the replicates' ``mean`` and central 95% (``lower``, ``upper``);
        - ``z``: how far the observed value lies from the replicates, in standard deviations;
        - ``tail``: the share of replicates in which this statistic lies as far out;
        - ``p_value``: the share of replicates in which any statistic of the same check lies as far out;
        - ``flagged``: whether that is at most 0.01.

        ``attrs["notes"]`` lists what could not be checked, and ``attrs["held"]`` the model's own terms that kept their
        fitted values.

    Notes
    -----
    In a weighted fit, the sites count in every statistic as they did in its likelihood.

    Site, subplot and local effects, and group effects within one plot, are drawn anew. Those of regions and years are
    kept, like coefficients. Spatial plot effects are kept too, which sharpens the checks, except for the statistics
    between plots, or where the typical plot has under four subplots and they could reproduce single observations.

    Examples
    --------
    >>> checks = lt.predictive_checks(fit, draws=100)
    >>> missed = checks[checks["flagged"]]
    """
    if draws < 1 / LEVEL:
        raise InputError(f"draws must be at least {1 / LEVEL:.0f} for a check to be able to fail, not {draws}.")
    require_eta(fit, "Replicates")
    model = FittedModel(fit, visits=True)
    groups = study_statistics(fit.study, fit.site_weights)
    held = tuple(term.name for term in model.held if term.kind != "linear" or term.part == "visit")
    values = [[group.compute(fit.study.cell_state)] for group in groups]
    for replicate in replicates(model, draws, np.random.default_rng(seed)):
        for group, column in zip(groups, values, strict=True):
            column.append(group.compute(replicate.new_plots if group.between_plots else replicate.new_sites))

    tables = []
    for check in dict.fromkeys(group.check for group in groups):
        members = [number for number, group in enumerate(groups) if group.check == check]
        rows = [(check, label, groups[number].part) for number in members for label in groups[number].labels]
        matrix = np.concatenate([values[number] for number in members], axis=1)
        defined = np.isfinite(matrix[0]) & np.isfinite(matrix[1:]).any(axis=0)
        if defined.any():
            names = pd.DataFrame(rows, columns=_COLUMNS[:3])[defined]
            tables.append(names.assign(**_compare(check, matrix[:, defined])))
    table = pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(columns=_COLUMNS).astype({"flagged": bool})
    table.attrs = {"draws": draws, "held": held, "notes": _notes(set(table["check"]), held)}
    return table


def usual_checks(fit: Fit) -> pd.DataFrame:
    """The checks that the report shows and forecasts warn of, made once for a fit."""
    if "checks" not in fit.cache:
        large = len(fit.study.cell_state) * (len(fit.study.states) - 1) > _LARGE
        fit.cache["checks"] = predictive_checks(fit, draws=100 if large else 200)
    return fit.cache["checks"]


def _compare(check: str, values: Floats) -> dict[str, NDArray[np.generic]]:
    """The result columns for values (1 + replicate, statistic), whose first row is observed.

    The observed row is standardised together with the replicates, so that all rows are exchangeable under the model
    and the rank of the largest |z| gives a p-value that allows for the number of statistics.
    """
    if check in ("transitions", "steps"):
        # The root steadies a count's variance. Without a floor, a single rare transition would outweigh all others.
        steady = np.sqrt(values + 3 / 8)
        least_sd = 0.35
    else:
        steady = np.log(values + 0.1) if check == "spread" else values
        least_sd = 1e-3

    def distance(reference: Floats) -> Floats:
        return (steady - np.nanmean(reference, axis=0)) / np.maximum(np.nanstd(reference, axis=0), least_sd)

    pooled = np.nan_to_num(np.abs(distance(steady)))
    p_value = (pooled.max(axis=1)[:, None] >= pooled[0]).mean(axis=0)
    lower, upper = np.nanquantile(values[1:], [0.025, 0.975], axis=0)
    return {
        "observed": values[0],
        "mean": np.nanmean(values[1:], axis=0),
        "lower": lower,
        "upper": upper,
        "z": distance(steady[1:])[0],
        "tail": (pooled >= pooled[0]).mean(axis=0),
        "p_value": p_value,
        "flagged": p_value <= LEVEL,
    }


def _notes(checked: set[str], held: tuple[str, ...]) -> tuple[str, ...]:
    needs = {
        "transitions": "The transition table is not checked: nothing was observed at both a first and a last visit.",
        "spread": "The spread between plots is not checked: it needs two plots with several subplots, and two states.",
        "neighbours": "Agreement between neighbours is not checked: it needs adjacent subplots or three plots, and "
        "two states among them.",
    }
    notes = [note for check, note in needs.items() if check not in checked]
    if held:
        notes.append(
            f"The model's own terms ({', '.join(held)}) cannot be drawn anew and keep their fitted values. "
            "If they vary from site to site, the checks can hardly fail."
        )
    return tuple(notes)
