"""The pieces that a model file adds up. Call them inside ``with pm.Model(coords=study.coords)``.

Each effect returns an array (stick, site) for the part "start" and (stick, step) for the part "change".
A standard deviation or range is a scalar, or has one value for each stick. Its sign is ignored.
"""

import warnings
from importlib import import_module
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from lattraj.errors import InputError, LattrajWarning
from lattraj.model.distributions import StickBreaking, ZeroSumICAR
from lattraj.model.kernels import NUGGET, correlation
from lattraj.model.marks import Mark
from lattraj.model.terms import Part
from lattraj.model.tiles import TiledNormal, tile_plots
from lattraj.study import Design, Study
from lattraj.study.index import Index, Ints

_TILED_FROM_PLOTS, _TILED_FROM_SPANS, MOST_EXACT_SPANS = 600, 8_000, 15_000


def design_matrix(name: str, design: Design) -> TensorVariable:
    """The matrix (site or step, column) of a design, as ``pm.Data`` that a fit can extend to other years and places."""
    return Mark("design", design=design)(pm.Data(name, np.asarray(design.matrix, dtype=float)))


def damped(matrix: TensorVariable, study: Study, factor: Any) -> TensorVariable:
    """A drift matrix from `design_matrix` with every column but the intercept multiplied by ``factor`` (plot)."""
    if not (matrix.owner and isinstance(matrix.owner.op, Mark) and matrix.owner.op.kind == "design"):
        raise InputError("damped() takes the result of design_matrix().")
    responds = np.array([column != "Intercept" for column in matrix.owner.op.facts["design"].columns])
    by_step = pt.as_tensor_variable(factor)[study.index.site_plot[study.index.step_site]]
    return Mark("damped")(matrix * pt.switch(responds, by_step[:, None], 1.0), matrix, factor)


def spans(index: Index, part: Part) -> tuple[Ints, Ints, Ints]:
    """The plot, start and end of each value of a plot effect. At the start, all plots share one notional year."""
    if part == "start":
        plots = np.arange(index.n_plots)
        return plots, np.zeros_like(plots), np.ones_like(plots)
    return index.interval_plot, index.interval_start, index.interval_end


def plot_effect(
    name: str,
    study: Study,
    sigma: Any,
    phi: Any,
    *,
    kernel: str = "exponential",
    part: Part = "change",
    method: str = "auto",
) -> TensorVariable:
    """A Gaussian field over the plots: Cov(v, w) = sigma² · (years that v and w share) · correlation(distance / phi).

    For the part "start" there is one value a plot, and no factor of years. The ``method`` "exact" is a ``pm.MvNormal``,
    "tiled" approximates it at a cost linear in the plots, and "auto" chooses by the study's size.
    """
    _check_part(part)
    plot, start, end = spans(study.index, part)
    if not len(plot):
        return _nothing()
    sigma, phi = _per_stick(sigma, study, name), _per_stick(phi, study, name)
    dims, tiled = ("stick", "plot" if part == "start" else "interval"), None
    if _is_tiled(name, method, study.index.n_plots, len(plot)):
        tiled = TiledNormal(tile_plots(study, start, end), kernel, plot, start, end, len(study.states) - 1)
        effect = tiled.declare(name, sigma, phi, dims)
    else:
        opens, closes = pt.as_tensor_variable(1.0 * start), pt.as_tensor_variable(1.0 * end)
        shared_years = pt.maximum(pt.minimum(closes[:, None], closes) - pt.maximum(opens[:, None], opens), 0)
        nearness = correlation(kernel, study.distances(), phi[..., None, None], pt.exp)
        nearness += NUGGET * pt.eye(study.index.n_plots)
        covariance = sigma[..., None, None] ** 2 * shared_years * nearness[..., plot, :][..., plot]
        effect = pm.MvNormal(name, mu=0, cov=covariance, dims=dims)
    spread = study.index.site_plot if part == "start" else study.index.step_interval
    return Mark("spatial", name=name, part=part, kernel=kernel, tiled=tiled)(effect[:, spread], effect, sigma, phi)


def _is_tiled(name: str, method: str, n_plots: int, n_spans: int) -> bool:
    if method not in ("auto", "exact", "tiled"):
        raise InputError(f"method must be 'auto', 'exact' or 'tiled', not {method!r}.")
    if method == "exact" and n_spans > MOST_EXACT_SPANS:
        raise InputError(
            f"The exact {name} would need a dense matrix over {n_spans:,} intervals; the limit is "
            f"{MOST_EXACT_SPANS:,}. Use the method 'tiled'."
        )
    if method == "auto" and (n_plots > _TILED_FROM_PLOTS or n_spans > _TILED_FROM_SPANS):
        warnings.warn(
            f"With {n_plots:,} plots, {name} uses the tiled approximation to the plot effect. The method 'exact' "
            "(--plot-effect exact) overrides this, and 'tiled' keeps it without this note.",
            LattrajWarning,
            stacklevel=3,
        )
        return True
    return method == "tiled"


def subplot_effect(name: str, study: Study, sigma: Any, *, part: Part = "change") -> TensorVariable:
    """An ICAR field within each plot: N(0, years · sigma² · pinv(R - W)), with no factor of years at the start.

    The random variable, at unit scale, is named ``{name}_unit``.
    """
    _check_part(part)
    index = study.index
    edges, parts = (index.edges, index.site_part) if part == "start" else _step_graph(index)
    if not edges.size:
        return _nothing()
    sigma = _per_stick(sigma, study, name)
    unit = ZeroSumICAR(f"{name}_unit", edges, parts, dims=("stick", "site" if part == "start" else "step"))
    root_years = 1.0 if part == "start" else np.sqrt(index.interval_years[index.step_interval])
    return Mark("icar", name=name, part=part)(sigma[..., None] * root_years * unit, unit, sigma)


def local_effect(name: str, study: Study, sigma: Any, *, correlation: Any = None) -> TensorVariable:
    """Drift noise of each plot's own: N(0, years · sigma²), with an optional correlation (stick, stick).

    The random variable, for one year, is named ``{name}_yearly``.
    """
    index, n_sticks = study.index, len(study.states) - 1
    if not len(index.interval_plot):
        return _nothing()
    sigma = _per_stick(sigma, study, name) * np.ones(n_sticks)
    dims = ("interval", "stick")
    if correlation is None:
        yearly = pm.Normal(f"{name}_yearly", 0, sigma, dims=dims)
    else:
        yearly = pm.MvNormal(f"{name}_yearly", mu=0, cov=sigma[:, None] * correlation * sigma, dims=dims)
    value = (yearly.T * np.sqrt(index.interval_years))[:, index.step_interval]
    mark = Mark("local", name=name, part="change", correlated=correlation is not None)
    return mark(value, yearly, sigma, np.eye(n_sticks) if correlation is None else correlation)


def trajectory(study: Study, start: Any, change: Any) -> TensorVariable:
    """eta (stick, cell): each site's ``start`` (stick, site) plus its ``change`` (stick, step) up to each visit."""
    index, n_sticks = study.index, len(study.states) - 1
    n_sites, n_steps = len(index.site_plot), len(index.step_cell)
    pieces = [pt.broadcast_to(start, (n_sticks, n_sites)), pt.broadcast_to(change, (n_sticks, n_steps))]
    rank = index.visit_rank[index.cell_visit]
    # A table (visit, site) of positions in the pieces. Entries past a site's last visit are never read.
    table = np.zeros((rank.max() + 1, n_sites), dtype=np.int64)
    table[0] = np.arange(n_sites)
    table[rank[index.step_cell], index.step_site] = n_sites + np.arange(n_steps)
    eta = pt.concatenate(pieces, axis=1)[:, table].cumsum(axis=1)[:, rank, index.cell_site]
    return Mark("trajectory")(eta, start, change)


def observe(study: Study, eta: Any) -> TensorVariable:
    """The likelihood ``y``: each observed cell is a stick-breaking draw from eta (stick, cell)."""
    import_module("lattraj.sampler")  # Registers the step, however this module was reached.
    seen = np.flatnonzero(study.cell_state >= 0)
    pm.modelcontext(None).add_coord("observation", seen)
    states = pm.Data("observed_state", study.cell_state[seen], dims="observation")
    logits = Mark("observed", study=study)(pt.as_tensor_variable(eta).T[seen], eta)
    return StickBreaking("y", logits, observed=states, dims="observation")


def _step_graph(index: Index) -> tuple[Ints, Ints]:
    """The subplot graph repeated for every interval: edges (2, edge) between steps, and each step's part."""
    edges = index.edges[:, np.argsort(index.edges[0], kind="stable")]
    bounds = np.searchsorted(edges[0], index.site_bounds)
    counts = np.diff(bounds)[index.interval_plot]
    interval = np.repeat(np.arange(len(counts)), counts)
    plot = index.interval_plot[interval]
    edge = bounds[plot] + np.arange(len(interval)) - (np.cumsum(counts) - counts)[interval]
    shift = np.searchsorted(index.step_interval, interval) - index.site_bounds[plot]
    label = index.step_interval * len(index.site_plot) + index.site_part[index.step_site]
    return edges[:, edge] + shift, np.unique(label, return_inverse=True)[1]


def _per_stick(value: Any, study: Study, name: str) -> TensorVariable:
    value = pt.as_tensor_variable(value).astype("float64")
    if value.ndim > 1 or value.type.shape not in {(), (None,), (1,), (len(study.states) - 1,)}:
        raise InputError(f"The scale and range of {name} must be scalars or have one value for each stick.")
    return pt.abs(value)


def _check_part(part: str) -> None:
    if part not in ("start", "change"):
        raise InputError(f"part must be 'start' or 'change', not {part!r}.")


def _nothing() -> TensorVariable:
    return pt.constant(0.0)
