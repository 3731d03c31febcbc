"""A scenario, or the difference between two."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from lattraj.report.plots.matrices import heat_map, intervals, matrix_panels
from lattraj.report.plots.style import FAINT, INK, label_rows, panels, state_colors, state_legend, text, title

_SUMMARIES = ["mean", "lower", "upper"]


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
    """
    states = [str(state) for state in scenario["state"].to_numpy()]
    colors, rows = list(state_colors(states).values()), np.arange(len(states))
    figure, (cover, flows) = panels(2, 2, max(3.2, 1 + 0.2 * len(states)), width_ratios=[3, 2])

    def percent(name: str) -> np.ndarray:
        return 100 * scenario[name].sel(summary=_SUMMARIES).transpose("state", "summary", ...).to_numpy()

    for color, (mean, lower, upper) in zip(colors, percent("cover"), strict=True):
        cover.fill_between(scenario["year"], lower, upper, color=color, alpha=0.2, linewidth=0)
        cover.plot(scenario["year"], mean, color=color, linewidth=2)
    if not scenario.attrs.get("difference"):
        _references(cover, scenario, colors)
    _untested(cover, scenario)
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


def _references(ax: Axes, scenario: xr.Dataset, colors: list[str]) -> None:
    if "markov_cover" not in scenario:  # Saved scenarios need not have them.
        return
    observed, markov = (100 * scenario[name].transpose("state", ...) for name in ("observed_cover", "markov_cover"))
    for color, seen, chain in zip(colors, observed, markov, strict=True):
        ax.plot(chain["year"], chain, "--", color=color, linewidth=1.2)
        ax.scatter(
            seen["observed_year"], seen, s=10, color=color, edgecolors=INK, linewidths=0.4, zorder=3, clip_on=False
        )
    keys = [
        Line2D([], [], color=INK, **style) for style in ({"lw": 2}, {"ls": "--"}, {"ls": "", "marker": "o", "ms": 3})
    ]
    labels = "projected", "Markov chain", "observed"
    ax.legend(keys, labels, loc="upper center", bbox_to_anchor=(0.5, -0.18), ncols=3, frameon=False, fontsize=8)


def _untested(ax: Axes, scenario: xr.Dataset) -> None:
    end = int(scenario["year"].max())
    if (reach := scenario.attrs.get("tested_until", end)) < end:
        ax.axvspan(max(reach, 0), end, color=FAINT, alpha=0.25, linewidth=0, zorder=0)
        ax.text(0.995, 1.01, "shaded: untested", transform=ax.transAxes, ha="right", va="bottom", fontsize=8, color=INK)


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
