"""A latent trajectory over the regions in which each state is the most probable."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array
from matplotlib.figure import Figure
from numpy.typing import ArrayLike, NDArray

from lattraj.errors import InputError, UnsupportedModelError
from lattraj.fitting import Fit
from lattraj.fitting.fitted_eta import FittedEta
from lattraj.model.links.base import Link
from lattraj.model.links.stick_breaking import StickBreaking
from lattraj.model.sticks import state_probabilities
from lattraj.report.plots.maps import find
from lattraj.report.plots.style import INK, panels, state_colors, state_legend, text, title
from lattraj.study import Study
from lattraj.study.impossible import allowed

Floats = NDArray[np.float64]

_PATHS = 15
_PIXELS = 300


def plot_trajectory(fit: Fit, *, plot: str | None = None, subplot: str | None = None) -> Figure:
    """One site's posterior mean path through its visits, with a few draws, over the most probable states.

    The dots have the colour of the observed state. The default is a site that ends in another state than it began in.
    Past three states the picture is a slice through two components of eta, with the others held at the site's mean.

    Parameters
    ----------
    fit
        Of a model whose likelihood comes from `observe`.
    plot, subplot
        The site's names.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> figure = lt.plot_trajectory(fit, plot="P03")
    """
    if fit.limitation:
        raise UnsupportedModelError(f"This model has no latent trajectory to draw: {fit.limitation}.")
    study = fit.study
    index = fit.study.index
    site = _site(study, plot, subplot)
    cells = np.flatnonzero(index.cell_site == site)
    draws = FittedEta(fit).eta_at(slice(None), cells).mT.astype(float)
    years = index.visit_year[index.cell_visit[cells]]
    observed = study.cell_state[cells]
    path = draws.mean(axis=0)
    others = draws[:: max(1, len(draws) // _PATHS)]
    figure, ax, points = _draw(fit.link, path, others, study.states, years, observed[observed >= 0])
    palette = np.array([*state_colors(study.states).values(), "#ffffff"])
    ax.scatter(
        points[:, 0], points[:, 1], c=palette[observed], s=70 if len(cells) < 15 else 25, edgecolors=INK, zorder=4
    )
    names = study.sites.iloc[site]
    title(ax, f"Plot {text(names['plot'])}" + (f", subplot {text(names['subplot'])}" if study.has_subplots else ""))
    return figure


def plot_path(eta: ArrayLike, states: Sequence[str]) -> Figure:
    """Any path eta (year, stick) over the most probable states, as in the paper's illustration of the model.

    Parameters
    ----------
    eta
        (year, stick).
    states
        Their names, one more than the sticks.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> figure = lt.plot_path([[-0.4, 0.8], [-0.3, -0.5], [-0.2, -2]], ["Shrub", "Forest", "Barren"])
    """
    path = np.asarray(eta, dtype=float)
    if path.ndim != 2 or path.shape[1] != len(states) - 1 or not path.size or not np.isfinite(path).all():
        raise InputError(f"eta must be finite, with a row for each year and {len(states) - 1} columns, one a stick.")
    likeliest = state_probabilities(path).argmax(axis=1)
    figure, ax, points = _draw(StickBreaking(), path, path[None][:0], states, np.arange(len(path)), likeliest)
    ax.scatter(points[[0, -1], 0], points[[0, -1], 1], c=["white", INK], s=50, edgecolors=INK, zorder=4)
    return figure


def _draw(
    link: Link,
    path: Floats,
    others: Floats,
    states: Sequence[str],
    years: NDArray[np.int64],
    visited: NDArray[np.int64],
) -> tuple[Figure, Axes, Floats]:
    """Draw a path (year, component) and fainter others (draw, year, component). Returns its points (year, xy) too."""
    paths = np.concatenate([path[None], others])
    size = path.shape[1]
    ends = [*visited[:1], *visited[-1:], *visited, *range(size)]
    shown = sorted([each for each in dict.fromkeys(ends) if each < size][:2])
    points = paths[..., shown]
    if size == 1:
        points = np.concatenate([np.broadcast_to(years[:, None], points.shape), points], axis=-1)
    low, high = points.min(axis=(0, 1)), points.max(axis=(0, 1))
    odds = slice(-len(shown), None)
    low[odds] = np.minimum(low[odds], -2)
    high[odds] = np.maximum(high[odds], 2)
    low, high = low - 0.1 * (high - low) - 0.5, high + 0.1 * (high - low) + 0.5

    grid = np.stack(np.meshgrid(*np.linspace(low, high, _PIXELS).T), axis=-1)
    eta = np.tile(path.mean(axis=0), (_PIXELS, _PIXELS, 1))
    eta[..., shown] = grid[..., odds]
    likeliest = link.probabilities(eta.mT, np.full(_PIXELS, -1), allowed((), tuple(states))).argmax(axis=-2)
    tints = 0.55 + 0.45 * to_rgba_array(list(state_colors(states).values()))[:, :3]

    figure, (ax,) = panels(1, 1, 4.2)
    ax.imshow(tints[likeliest], origin="lower", extent=(low[0], high[0], low[1], high[1]), aspect="auto")
    for other in points[1:]:
        ax.plot(*other.T, color=INK, alpha=0.2, linewidth=0.7)
    ax.plot(*points[0].T, color=INK, linewidth=1.6)
    label: dict[str, Any] = {
        "textcoords": "offset points",
        "fontsize": 9,
        "bbox": {"fc": "white", "ec": "none", "pad": 1},
    }
    for at, offset in {len(years) - 1: (9, 9), 0: (9, -15)}.items():
        ax.annotate(str(years[at]) if years[0] else f"year {years[at]}", points[0, at], offset, **label)
    names = [link.axis_label([text(state, 18) for state in states], component) for component in shown]
    ax.set_xlabel(names[0] if size > 1 else "Year", fontsize=9)
    ax.set_ylabel(names[-1], fontsize=9)
    if size == 1:
        ax.locator_params(axis="x", integer=True)
    state_legend(figure, states, shown=[states[state] for state in np.union1d(likeliest, visited).tolist()])
    return figure, ax, points[0]


def _site(study: Study, plot: str | None, subplot: str | None) -> int:
    index = study.index
    sites = np.arange(len(index.site_plot))
    if plot is not None:
        sites = sites[index.site_plot == find(study.plots["plot"].to_list(), plot, "plot")]
    if subplot is not None:
        if plot is None or not study.has_subplots:
            raise InputError("subplot= needs a study with subplots, and plot= beside it.")
        return int(sites[find(study.sites["subplot"].iloc[sites].to_list(), subplot, "subplot")])
    first, last = study.cell_state[index.site_first_cell[sites]], study.cell_state[index.site_last_cell[sites]]
    changed = (first != last) & (first >= 0) & (last >= 0)
    kind = np.where(changed, first * len(study.states) + last + 1, 0)
    frequency = np.bincount(kind)[kind] * changed
    return int(sites[np.lexsort([np.bincount(index.cell_site)[sites], frequency])[-1]])
