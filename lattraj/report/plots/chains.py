"""Diagnostic plots, with one panel for each variable: of one with several values, that which mixes worst."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator

from lattraj.errors import InputError
from lattraj.fitting import Fit
from lattraj.fitting.arviz_layout import as_fitted
from lattraj.fitting.convergence import ESS_TARGET, FEWEST_DRAWS, Convergence, labelled
from lattraj.report.plots.style import FAINT, INK, panels, text, title
from lattraj.study.messages import suggestion

_CHAIN_COLORS = ("#332288", "#999933", "#882255", "#44aa99", "#cc6677", "#88ccee", "#aa4499", "#999999")
_DERIVED = ("latent_scale", "alpha_scaled", "beta_scaled")


def plot_traces(fit: Fit, *, var_names: Sequence[str] | None = None) -> Figure:
    """Draw each chain's draws in order, with ``arviz.plot_trace``.

    Parameters
    ----------
    fit
        Any fit.
    var_names
        Variables of the posterior. Of one with several values, the one with the lowest ESS is shown.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> figure = lt.plot_traces(fit, var_names=["sigma_xi", "phi"])
    """
    line = {"width": 0.5, "alpha": 0.7, "rasterized": True}
    tree = _slowest(fit, var_names, flat=True)
    return _draw("plot_trace", tree, _chains(fit), visuals={"trace": line, "xlabel": False})


def plot_ranks(fit: Fit, *, var_names: Sequence[str] | None = None) -> Figure:
    """Draw how each chain's ranks depart from uniform, with ``arviz.plot_rank``.

    Chains that agree stay near zero. Where the ESS allows it, they are thinned and given a 99% band.

    Parameters
    ----------
    fit, var_names
        As for `plot_traces`.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> figure = lt.plot_ranks(fit, var_names=["phi"])
    """
    tree = _slowest(fit, var_names)
    if fit.posterior.sizes["chain"] == 1:
        draws = tree["posterior"].to_dataset().squeeze("chain", drop=True)
        half = draws.sizes["draw"] // 2
        halves = [draws.isel(draw=slice(n * half, (n + 1) * half)).drop_vars("draw") for n in range(2)]
        tree["posterior"] = xr.concat(halves, "chain").assign_coords(chain=[0, 1], draw=range(half))
        keys = dict(zip(("first half", "second half"), _CHAIN_COLORS, strict=False))
    else:
        keys = _chains(fit)
    # The band is for independent draws. Thinning slow chains that far would leave too few to show that they differ.
    band = isinstance(found := fit.convergence, Convergence) and found.min_ess >= ESS_TARGET / 2
    visuals = {"ecdf_lines": {"width": 1}, "xlabel": False, "remove_axis": False, "credible_interval": band and {}}
    stats = {"ecdf_pit": {"n_simulations": 1000 if band else 2}}
    options: dict[str, Any] = {"method": "envelope", "envelope_prob": 0.99, "thin": band, "stats": stats}
    return _draw("plot_rank", _long_enough(tree), keys, visuals=visuals, **options)


def plot_ess(fit: Fit, *, var_names: Sequence[str] | None = None) -> Figure:
    """Draw the effective sample size as the draws accumulate, with ``arviz.plot_ess_evolution``.

    It grows in a straight line for chains that mix.

    Parameters
    ----------
    fit, var_names
        As for `plot_traces`.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> figure = lt.plot_ess(fit, var_names=["phi"])
    """
    tree = _long_enough(_slowest(fit, var_names))
    keys = {"bulk": INK, "tail": "#9e9ac8", str(ESS_TARGET): FAINT}
    visuals: dict[str, Any] = {"xlabel": False, "ylabel": False, "min_ess": {"color": FAINT}}
    for kind in ("bulk", "tail"):
        visuals |= {f"ess_{kind}": False, f"ess_{kind}_line": {"color": keys[kind]}}
    points = min(6, fit.posterior.sizes["draw"] // 4)
    return _draw("plot_ess_evolution", tree, keys, by=None, visuals=visuals, n_points=points, min_ess=ESS_TARGET)


def plot_prior_posterior(fit: Fit, *, var_names: Sequence[str] | None = None) -> Figure:
    """Draw the prior against the posterior, as cumulative distributions.

    Where the two lie close, the data have said little. A positive parameter has a log scale.

    Parameters
    ----------
    fit, var_names
        As for `plot_traces`. The fit must have the group ``prior``.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> figure = lt.plot_prior_posterior(fit, var_names=["phi"])
    """
    tree = _slowest(fit, var_names, prior=True)
    keys = {"prior": "#9e9ac8", "posterior": INK}
    names = list(tree["prior"].data_vars)
    figure, axes = panels(len(names), 3, 1.5, margin=0.3)
    for ax, name in zip(axes, names, strict=True):
        for group, color in keys.items():
            draws = tree[group][str(name)].to_numpy()
            ax.ecdf(draws[np.isfinite(draws)], color=color)
        if min(tree[group][str(name)].min() for group in keys) > 0:
            ax.set_xscale("log")
            ax.xaxis.set_major_locator(LogLocator(numticks=4))
            ax.xaxis.set_major_formatter("{x:g}")
            ax.minorticks_off()
        else:
            ax.locator_params(axis="x", nbins=3)
        ax.set_yticks([0, 0.5, 1])
    return _labelled(figure, axes, names, keys)


def _slowest(fit: Fit, names: Sequence[str] | None, *, prior: bool = False, flat: bool = False) -> xr.DataTree:
    """A tree of scalar variables, named by their labels. ``flat`` says that the plot can show stuck chains."""
    wanted = ["posterior", "prior"] if prior else ["posterior"]
    groups = {name: as_fitted(fit.tree[name].to_dataset()) for name in wanted if name in fit.tree.children}
    if prior and "prior" not in groups:
        raise InputError("This fit holds no draws from its prior. pm.sample_prior_predictive gives them.")
    known = [str(name) for name in groups["prior" if prior else "posterior"].data_vars]
    ess = fit.convergence.table.filter(like="ess_").min(axis=1).fillna(0).to_dict()
    series: dict[str, dict[str, xr.DataArray]] = {group: {} for group in groups}
    for name in [names] if isinstance(names, str) else names or [name for name in known if name not in _DERIVED]:
        if name not in known:
            raise InputError(f"The posterior has no variable {name!r}.{suggestion(name, known)}")
        labels = labelled(name, groups["posterior"][name])
        # A constant has no ESS, and nothing to show, unless nothing moved: then the chains are stuck.
        moved = labels.keys() & ess.keys() if ess or not flat else labels.keys()
        if label := min(moved, key=lambda label: (ess.get(label, 0), label), default=None):
            for group, data in groups.items():
                values = data[name].isel(labels[label], drop=True)
                series[group][label.replace("/", "∕")] = values.astype(float)
    if not series["posterior"]:
        raise InputError("None of these variables varies, so there is nothing to draw.")
    return xr.DataTree.from_dict({group: xr.Dataset(variables) for group, variables in series.items()})


def _long_enough(tree: xr.DataTree) -> xr.DataTree:
    if tree["posterior"].sizes["draw"] < FEWEST_DRAWS:
        raise InputError(f"This plot needs {FEWEST_DRAWS} draws a chain, or twice that of a single chain.")
    return tree


def _chains(fit: Fit) -> dict[str, str]:
    return {f"chain {n}": _CHAIN_COLORS[n % len(_CHAIN_COLORS)] for n in range(fit.posterior.sizes["chain"])}


def _draw(name: str, tree: xr.DataTree, keys: dict[str, str], by: str | None = "chain", **options: Any) -> Figure:
    """Let ArviZ draw on our own panels, which need no pyplot. ``keys`` has the colours along the dimension ``by``."""
    import arviz_plots

    data = tree["posterior"].to_dataset()
    figure, axes = panels(len(data), 3, 1.5, margin=0.3)
    plots = xr.Dataset({variable: ((), np.array(ax, dtype=object)) for variable, ax in zip(data, axes, strict=True)})
    layout = xr.DataTree.from_dict({"/": xr.Dataset({"figure": np.array(figure, dtype=object)}), "plot": plots})
    colors: dict[str, Any] = {"aes": {"color": [by]}, "color": list(keys.values())} if by else {}
    collection = arviz_plots.PlotCollection(data, layout, backend="matplotlib", **colors)
    options["visuals"] |= {"title": False}
    # Short or stuck chains draw warnings, and the verdict has said what there is to say.
    with warnings.catch_warnings(action="ignore"):
        getattr(arviz_plots, name)(tree, plot_collection=collection, **options)
    for ax in axes:
        ax.locator_params(nbins=3)
    figure.legends.clear()
    return _labelled(figure, axes, list(data), keys)


def _labelled(figure: Figure, axes: Sequence[Axes], names: Sequence[Any], keys: dict[str, str]) -> Figure:
    for name, ax in zip(names, axes, strict=True):
        ax.tick_params(labelsize=9)
        title(ax, text(name, 36))
    lines = [Line2D([], [], color=color) for color in keys.values()][: len(_CHAIN_COLORS)]
    figure.legend(lines, list(keys)[: len(lines)], loc="outside lower center", ncols=8, frameon=False, fontsize=9)
    return figure
