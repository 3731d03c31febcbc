"""The posterior of the coefficients."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from lattraj.errors import InputError
from lattraj.fitting import Fit
from lattraj.report.formula_names import short_name
from lattraj.report.plots.style import FAINT, INK, label_rows, panels, state_colors, text, title, wrapped

_MOST_ROWS = 12


def plot_coefficients(
    fit: Fit, *, part: str = "start", scaled: bool = True, prob: float = 0.95, most: int | None = None
) -> Figure:
    """Draw the means and intervals of the coefficients, one panel for each term.

    The axis says what they act on, which depends on the link. A panel has the 12 that lie farthest from zero.

    Parameters
    ----------
    fit
        Any fit with linear terms.
    part
        "start", "change" or "visit". A chain has "start" for its first states, and "visit" for its transitions.
    scaled
        Divide by the latent scale, where the model has one.
    prob
        The mass of the thin intervals. The thick ones hold half.
    most
        Show only so many terms: those that lie the most standard deviations from zero.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> figure = lt.plot_coefficients(fit, part="change")
    """
    if not 0 < prob < 1:
        raise InputError(f"prob must lie between 0 and 1, not {prob}.")
    found = coefficients(fit, part, scaled)
    if not found:
        raise InputError(f"The model has no coefficients for the part {part!r}; the parts are start, change and visit.")
    distance = {name: (values.mean().abs() / (values.std(ddof=0) + 1e-300)) for name, values in found.items()}
    shown = sorted(found, key=lambda name: -distance[name].max())[:most]
    found = {
        name: values.loc[:, distance[name].rank(ascending=False, method="first") <= _MOST_ROWS]
        for name, values in found.items()
        if name in shown
    }
    colors = list(state_colors(fit.study.states).values())
    most_rows = max(table.shape[1] for table in found.values())
    alike = len({tuple(values) for values in found.values()}) == 1
    figure, axes = panels(len(found), 3 if alike else 2, 0.9 + 0.22 * most_rows, margin=0.25)
    for number, (ax, (name, values)) in enumerate(zip(axes, found.items(), strict=True)):
        rows = np.arange(values.shape[1])
        labels, states = zip(*values.columns, strict=True)
        for mass, width in (prob, 1.5), (min(prob, 0.5), 4):
            lower, upper = np.quantile(values, [(1 - mass) / 2, (1 + mass) / 2], axis=0)
            ax.hlines(rows, lower, upper, colors=[colors[state] for state in states], lw=width)
        ax.scatter(values.mean(), rows, s=22, color="white", edgecolor=INK, zorder=3)
        ax.axvline(0, color=FAINT, zorder=0)
        label_rows(ax, [text(each, 36) if number % 3 == 0 or not alike else "" for each in labels])
        ax.locator_params(axis="x", nbins=3)
        title(ax, wrapped(name, 26))
    unit = ", divided by the latent scale" if scaled and "latent_scale" in fit.posterior else ""
    figure.supxlabel(fit.link.axis_label(fit.study.states) + unit, fontsize=9)
    return figure


def coefficients(fit: Fit, part: str, scaled: bool = True) -> dict[str, pd.DataFrame]:
    """The draws for each column of the part's linear terms. Their columns are a label, and the state of its colour."""
    posterior = fit.posterior
    latent = fit.latent
    names = [term.name for term in fit.terms if term.kind == "linear" and term.part == part]
    if fit.limitation:
        names = [{"start": "alpha", "change": "beta"}.get(part, "")]
    scale = posterior["latent_scale"] if scaled and "latent_scale" in posterior else xr.DataArray(1.0)
    found = dict(_of_risks(fit, part))
    dim = fit.link.dim
    components = [(label, number) for number, label in enumerate(fit.link.components(fit.study.states))]
    for name in names:
        if name in posterior and posterior[name].ndim == 4 and dim in posterior[name].dims:
            values = (posterior[name] / scale).transpose("chain", "draw", dim, ...)
        elif name in latent and dim in latent[name].dims:
            kept = {axis: latent[axis].variable for axis in ("chain", "draw") if axis in scale.dims}
            values = (latent[name] / scale.sel(kept).reset_coords(drop=True)).transpose("sample", dim, ...)
        else:
            continue
        for number, column in enumerate(values[values.dims[-1]].to_numpy()):
            draws = values.to_numpy()[..., number].reshape(-1, values.sizes[dim])
            found[f"{name}: {column}" if len(names) > 1 else str(column)] = pd.DataFrame(draws, columns=components)
    return found


def _of_risks(fit: Fit, part: str) -> Iterator[tuple[str, pd.DataFrame]]:
    states = fit.study.states
    posterior = fit.posterior
    moves = np.argwhere(fit.study.allowed[: len(states)] & ~np.eye(len(states), dtype=bool))
    for term in (term for term in fit.terms if term.kind in ("risk", "shares") and term.name in posterior):
        if term.shown_part != part:
            continue
        values = posterior[term.name].stack(sample=["chain", "draw"])
        for column, draws in zip(values[values.dims[0]].to_numpy(), values.to_numpy(), strict=True):
            if term.is_of_first_state:
                rows = {(state, k): draws[k] - draws.mean(axis=0) for k, state in enumerate(states)}
            else:
                rows = {(f"{states[j]} → {states[k]}", k): draws[j, k] for j, k in moves}
            name = term.name if column == "Intercept" else f"{term.name}: {short_name(column)}"
            yield name, pd.DataFrame(rows)
