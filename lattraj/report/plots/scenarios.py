"""A scenario, or the difference between two."""

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from lattraj.report.plots.matrices import heat_map, intervals, matrix_panels
from lattraj.report.plots.style import FAINT, INK, label_rows, panels, state_colors, state_legend, text, title

_SUMMARIES = ["mean", "lower", "upper"]
_MOST_PANELS = 8
"""Up to this many states each have a scale of their own, on which a rare state's trend shows."""


def plot_scenario(scenario: xr.Dataset) -> Figure:
    """Cover by year with its band, and gains and losses, beside the observed cover and a Markov chain's.

    Parameters
    ----------
    scenario
        From `project` or `compare_scenarios`.

    Returns
    -------
    matplotlib.figure.Figure
        Years past the reach of the fit's backtest are shaded.

    Examples
    --------
    >>> figure = lt.plot_scenario(scenario)
    """
    states = [str(state) for state in scenario["state"].to_numpy()]
    colors, rows = list(state_colors(states).values()), np.arange(len(states))
    apart = len(states) <= _MOST_PANELS
    if apart:
        figure, (*covers, flows) = panels(len(states) + 1, 2 if len(states) == 3 else 3, 2.5, margin=0.4)
    else:
        figure, (*covers, flows) = panels(2, 2, max(3.2, 1 + 0.2 * len(states)), margin=0.4, width_ratios=[3, 2])

    def percent(name: str) -> np.ndarray:
        return 100 * scenario[name].sel(summary=_SUMMARIES).transpose("state", "summary", ...).to_numpy()

    for n, (color, (mean, lower, upper)) in enumerate(zip(colors, percent("cover"), strict=True)):
        ax = covers[n * apart]
        ax.fill_between(scenario["year"], lower, upper, color=color, alpha=0.2, linewidth=0)
        ax.plot(scenario["year"], mean, color=color, linewidth=2)
        if "markov_cover" in scenario:
            chain, seen = (100 * scenario[name].isel(state=n) for name in ("markov_cover", "observed_cover"))
            ax.plot(scenario["year"], chain, "--", color=INK if apart else color, linewidth=1.2)
            ax.plot(seen["observed_year"], seen, "o", ms=3, color=INK if apart else color, clip_on=False)
    end, difference = int(scenario["year"].max()), bool(scenario.attrs.get("difference"))
    reach = scenario.attrs.get("tested_until", end)
    for ax, name in zip(covers, states if apart else ["Cover"], strict=True):
        if reach < end:
            ax.axvspan(max(reach, 0), end, color=FAINT, alpha=0.25, linewidth=0, zorder=0)
        if difference:
            ax.axhline(0, color=FAINT, zorder=0)
        ax.margins(x=0)
        ax.set_xlabel(f"Years since the {scenario.attrs.get('start', 'starting')} visit", fontsize=9)
        ax.yaxis.set_major_formatter("{x:g}%")
        title(ax, text(name) + ": difference" * difference)

    flows.barh(rows, percent("gain")[:, 0], 0.6, color=colors)
    flows.barh(rows, -percent("loss")[:, 0], 0.6, color=colors, alpha=0.45)
    net = percent("net")
    flows.hlines(rows, net[:, 1], net[:, 2], color="black", linewidth=1)
    flows.scatter(net[:, 0], rows, color="black", s=14, zorder=3)
    flows.axvline(0, color=FAINT, zorder=0)
    flows.use_sticky_edges = False
    label_rows(flows, [text(state, 18) for state in states])
    flows.xaxis.set_major_formatter("{x:g}%")
    flows.locator_params(axis="x", nbins=4)
    flows.set_xlabel("Share of the whole area", fontsize=9)
    title(flows, "Loss (pale), gain and net")
    keys: dict[str, Artist] = {"projected, with its band": Line2D([], [], color=FAINT, lw=4)}
    if "markov_cover" in scenario:
        keys["Markov chain"] = Line2D([], [], color=INK, ls="--")
        keys["observed"] = Line2D([], [], color=INK, ls="", marker="o", ms=3)
    if reach < end:
        keys["past the backtest"] = Patch(color=FAINT, alpha=0.25)
    figure.legend(keys.values(), keys, loc="outside upper center", ncols=4, frameon=False, fontsize=9)
    if not apart:
        state_legend(figure, states)
    return figure


def plot_scenario_transitions(scenario: xr.Dataset) -> Figure:
    """The transition matrix over a scenario's whole horizon, or the difference between two such matrices.

    Parameters
    ----------
    scenario
        From `project` or `compare_scenarios`.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> figure = lt.plot_scenario_transitions(scenario)
    """
    states = [str(state) for state in scenario["from"].to_numpy()]
    mean, lower, upper = scenario["transitions"].sel(summary=_SUMMARIES).transpose("summary", "from", "to").to_numpy()
    signed = bool(scenario.attrs.get("difference"))
    figure, (ax,) = matrix_panels(1, states)
    top = np.nanmax([0.01, *np.abs(mean).ravel()]) if signed else 1.0
    heat_map(ax, states, mean, intervals(lower, upper), top=top, signed=signed)
    ax.set_xlabel(f"After {int(scenario['year'].max())} years", fontsize=9)
    ax.set_ylabel("At the start", fontsize=9)
    return figure
