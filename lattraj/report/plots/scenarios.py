"""A scenario, or the difference between two."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from lattraj.report.plots.matrices import heat_map, intervals, matrix_panels
from lattraj.report.plots.style import FAINT, label_rows, panels, state_colors, state_legend, text, title

_SUMMARIES = ["mean", "lower", "upper"]


def plot_scenario(scenario: xr.Dataset) -> Figure:
    """Cover by year with its band, and each state's gains and losses, from `project` or `compare_scenarios`."""
    states = [str(state) for state in scenario["state"].to_numpy()]
    colors, rows = list(state_colors(states).values()), np.arange(len(states))
    figure, (cover, flows) = panels(2, 2, max(3.2, 1 + 0.2 * len(states)), width_ratios=[3, 2])

    def percent(name: str) -> np.ndarray:
        return 100 * scenario[name].sel(summary=_SUMMARIES).transpose("state", "summary", ...).to_numpy()

    for color, (mean, lower, upper) in zip(colors, percent("cover"), strict=True):
        cover.fill_between(scenario["year"], lower, upper, color=color, alpha=0.2, linewidth=0)
        cover.plot(scenario["year"], mean, color=color, linewidth=2)
    cover.axhline(0, color=FAINT, zorder=0)
    cover.margins(x=0)
    cover.set_xlabel(f"Years since each plot's {scenario.attrs.get('start', 'starting')} visit", fontsize=9)
    cover.yaxis.set_major_formatter("{x:g}%")
    title(cover, "Difference in cover" if scenario.attrs.get("difference") else "Cover")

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
    state_legend(figure, states)
    return figure


def plot_scenario_transitions(scenario: xr.Dataset) -> Figure:
    """The transition matrix over a scenario's whole horizon, or the difference between two such matrices."""
    states = [str(state) for state in scenario["from"].to_numpy()]
    mean, lower, upper = scenario["transitions"].sel(summary=_SUMMARIES).transpose("summary", "from", "to").to_numpy()
    signed = bool(scenario.attrs.get("difference"))
    figure, (ax,) = matrix_panels(1, states)
    top = np.nanmax([0.01, *np.abs(mean).ravel()]) if signed else 1.0
    heat_map(ax, states, mean, intervals(lower, upper), top=top, signed=signed)
    ax.set_xlabel(f"After {int(scenario['year'].max())} years", fontsize=9)
    ax.set_ylabel("At the start", fontsize=9)
    return figure
