"""The posterior of the parameters: how the chains move, and where the coefficients lie."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from numpy.typing import NDArray
from scipy.stats import rankdata

from lattraj.errors import InputError
from lattraj.fitting import Fit
from lattraj.report.plots.style import FAINT, INK, label_rows, panels, state_colors, text, title
from lattraj.study.messages import suggestion

_CHAIN_COLORS = ("#332288", "#999933", "#882255", "#999999")
_CHAIN_LINES = ("-", "--", ":", "-.")
_RANK_BINS = 10


def plot_traces(fit: Fit, *, var_names: Sequence[str] | None = None) -> Figure:
    """Each chain's draws in order. Of a variable with several values, the one that mixes worst is shown."""
    series = _slowest(fit, var_names)
    figure, axes = panels(len(series), 3, 1.6, margin=0.3)
    for ax, (name, values) in zip(axes, series.items(), strict=True):
        for chain, draws in enumerate(values):
            ax.plot(draws, color=_CHAIN_COLORS[chain % 4], linewidth=0.5, alpha=0.7, rasterized=True)
        ax.locator_params(nbins=3)
        title(ax, text(name, 36))
    _chain_legend(figure, fit, dashed=False)
    return figure


def plot_ranks(fit: Fit, *, var_names: Sequence[str] | None = None) -> Figure:
    """Each chain's share of its draws in each tenth of all draws. Chains that agree are flat at 10%."""
    series = _slowest(fit, var_names)
    figure, axes = panels(len(series), 3, 1.5, margin=0.3, sharey=True)
    edges = np.linspace(0, 1, _RANK_BINS + 1)
    for ax, (name, values) in zip(axes, series.items(), strict=True):
        ranks = (rankdata(values).reshape(values.shape) - 0.5) / values.size
        for chain, rank in enumerate(ranks):
            share = 100 * np.histogram(rank, edges)[0] / len(rank)
            ax.stairs(share, edges, baseline=None, color=_CHAIN_COLORS[chain % 4], ls=_CHAIN_LINES[chain // 4 % 4])
        ax.axhline(100 / _RANK_BINS, color=FAINT, zorder=0)
        ax.set_xticks([0, 1], ["lowest", "highest"])
        ax.yaxis.set_major_formatter("{x:.0f}%")
        title(ax, text(name, 36))
    axes[0].set_ylim(0, max(20, axes[0].get_ylim()[1]))
    _chain_legend(figure, fit, dashed=True)
    return figure


def plot_coefficients(
    fit: Fit, *, part: Literal["start", "change"] = "start", scaled: bool = True, prob: float = 0.95
) -> Figure:
    """Means and intervals of the coefficients of the initial state or of the drift, one panel for each term.

    A state's coefficient acts on the log odds of that state against all later ones, so the last state has none.
    ``scaled`` divides by the latent scale, where the model has one.
    """
    if not 0 < prob < 1:
        raise InputError(f"prob must lie between 0 and 1, not {prob}.")
    found = coefficients(fit, part, scaled)
    if not found:
        raise InputError(f"The model has no coefficients for the part {part!r}; the parts are 'start' and 'change'.")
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


def _slowest(fit: Fit, names: Sequence[str] | None) -> dict[str, NDArray[np.float64]]:
    """Draws (chain, draw) of each variable's value with the lowest bulk effective sample size."""
    from arviz_stats.base import array_stats

    known = [str(name) for name in fit.posterior.data_vars]
    if not names:
        names = [name for name in known if name not in ("latent_scale", "alpha_scaled", "beta_scaled")]
    series = {}
    for name in [names] if isinstance(names, str) else names:
        if name not in known:
            raise InputError(f"The posterior has no variable {name!r}.{suggestion(name, known)}")
        variable = fit.posterior[name].transpose(..., "chain", "draw")
        values = variable.to_numpy().astype(float).reshape(-1, *variable.shape[-2:])
        moving = np.flatnonzero(np.ptp(values, axis=(1, 2)) > 0)
        worst = moving[np.argmin(array_stats.ess(values[moving]))] if len(moving) and values.shape[2] > 3 else 0
        position = np.unravel_index(worst, variable.shape[:-2])
        labels = [str(variable[dim].to_numpy()[at]) for dim, at in zip(variable.dims, position, strict=False)]
        series[f"{name}[{', '.join(labels)}]" if labels else name] = values[worst]
    return series


def _chain_legend(figure: Figure, fit: Fit, dashed: bool) -> None:
    chains = range(min(fit.posterior.sizes["chain"], 8 if dashed else 4))
    lines = [Line2D([], [], color=_CHAIN_COLORS[chain % 4], ls=_CHAIN_LINES[chain // 4]) for chain in chains]
    labels = [f"chain {chain}" for chain in chains]
    figure.legend(lines, labels, loc="outside lower center", ncols=8, frameon=False, fontsize=9)
