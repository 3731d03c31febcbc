"""The posterior of the coefficients."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from numpy.typing import NDArray

from lattraj.errors import InputError
from lattraj.fitting import Fit
from lattraj.report.plots.style import FAINT, INK, label_rows, panels, state_colors, text, title


def plot_coefficients(
    fit: Fit, *, part: str = "start", scaled: bool = True, prob: float = 0.95, most: int | None = None
) -> Figure:
    """Draw the means and intervals of the coefficients, one panel for each term.

    A state's coefficient acts on the log odds of that state against all later ones, so the last state has none.

    Parameters
    ----------
    fit
        Any fit with linear terms.
    part
        "start", "change" or "visit".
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
    distance = {
        name: (abs(values.mean(axis=0)) / (values.std(axis=0) + 1e-300)).max() for name, values in found.items()
    }
    found = {name: found[name] for name in found if name in sorted(found, key=lambda name: -distance[name])[:most]}
    sticks = fit.study.states[:-1]
    colors, rows = list(state_colors(fit.study.states).values())[:-1], np.arange(len(sticks))
    figure, axes = panels(len(found), 3, 0.75 + 0.22 * len(sticks), margin=0.25)
    for number, (ax, (name, values)) in enumerate(zip(axes, found.items(), strict=True)):
        for mass, width in (prob, 1.5), (min(prob, 0.5), 4):
            lower, upper = np.quantile(values, [(1 - mass) / 2, (1 + mass) / 2], axis=0)
            ax.hlines(rows, lower, upper, colors=colors, lw=width)
        ax.scatter(values.mean(axis=0), rows, s=22, color="white", edgecolor=INK, zorder=3)
        ax.axvline(0, color=FAINT, zorder=0)
        label_rows(ax, [text(stick, 22) if number % 3 == 0 else "" for stick in sticks])
        ax.locator_params(axis="x", nbins=3)
        title(ax, text(name, 30))
    unit = ", divided by the latent scale" if scaled and "latent_scale" in fit.posterior else ""
    figure.supxlabel(f"Log odds of the state against all later states{unit}", fontsize=9)
    return figure


def coefficients(fit: Fit, part: str, scaled: bool = True) -> dict[str, NDArray[np.float64]]:
    """Draws (draw, stick) for each column of the part's linear terms."""
    names = [term.name for term in fit.terms if term.kind == "linear" and term.part == part]
    if fit.limitation:
        names = [{"start": "alpha", "change": "beta"}.get(part, "")]
    scale = fit.posterior["latent_scale"] if scaled and "latent_scale" in fit.posterior else xr.DataArray(1.0)
    found = {}
    for name in names:
        if name in fit.posterior and fit.posterior[name].ndim == 4 and "stick" in fit.posterior[name].dims:
            values = (fit.posterior[name] / scale).transpose("chain", "draw", "stick", ...)
        elif name in fit.latent:
            kept = {dim: fit.latent[dim].variable for dim in ("chain", "draw") if dim in scale.dims}
            values = (fit.latent[name] / scale.sel(kept).reset_coords(drop=True)).transpose("sample", "stick", ...)
        else:
            continue
        for number, column in enumerate(values[values.dims[-1]].to_numpy()):
            draws = values.to_numpy()[..., number].reshape(-1, values.sizes["stick"])
            found[f"{name}: {column}" if len(names) > 1 else str(column)] = draws
    return found
