"""What a posterior's shape says about the model, whether or not the chains have converged."""

from collections.abc import Iterator, Sequence

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from lattraj.finding import Finding
from lattraj.fitting.arviz_layout import as_fitted
from lattraj.fitting.draws import Draws
from lattraj.fitting.unseen import unknown_exits
from lattraj.model.term import Term
from lattraj.study import Study, remarks
from lattraj.study.geometry import cartesian
from lattraj.study.messages import WARNING, listing

_FEWEST_DRAWS = 100
"""Shorter chains sit apart whatever the posterior."""


def cautions(tree: xr.DataTree, study: Study, terms: Sequence[Term]) -> tuple[Finding, ...]:
    """What the reader of this fit must know."""
    visit = [study.design("visit", term.formula) for term in terms if term.part == "visit" and term.formula]
    memory = any(design.uses_states for design in visit)
    return (
        *_unused(study, terms),
        *unknown_exits(study),
        *_dropped(terms),
        *_adjacency(study, terms),
        *_chains_apart(as_fitted(tree["posterior"].to_dataset())),
        *_short_ranges(tree, study, terms, memory),
        *_ridge(study, terms, memory),
    )


def unweighted(fit: Draws) -> Iterator[Finding]:
    """A caution if the study's sites differ in weight, and the fit took no notice."""
    sampling = fit.study.sampling
    if sampling.is_unequal and not fit.is_weighted:
        detail = (
            f"The sites' hectares differ {sampling.spread:,.3g}-fold, and it counts them alike. Past transitions are "
            "counted and hold, but drivers and forecasts are about the land only if the weights say nothing of change "
            "beyond the formulas. The models chain and hidden weigh the plots."
        )
        yield Finding("unweighted", "open", "This model does not weigh the plots", [detail])


def _unused(study: Study, terms: Sequence[Term]) -> Iterator[Finding]:
    """The variables of the study's formulas that no term reads. Nothing can be said if a term may read any."""
    if not terms or any(term.is_own and term.reads is None for term in terms):
        return
    designs = [study.design(t.part, t.formula) for t in terms if t.formula and t.kind != "shares"]  # type: ignore[arg-type]
    read = {name for design in designs for name in design.variables} | {term.group for term in terms}
    read |= {name for term in terms for name in term.reads or ()}
    for name, design in zip(("initial", "drift", "visit"), study.designs, strict=False):
        asked = [*design.variables, *(group for _, group in design.groups)]
        if (left := [each for each in asked if each not in read]) and (
            name == "initial" or len(study.index.interval_plot)
        ):
            headline = f"The model leaves out {listing(left)} of the {name} formula"
            detail = "No result depends on it: the models chain and memory use all three formulas."
            yield Finding("unused", "open", headline, [detail])


def _dropped(terms: Sequence[Term]) -> Iterator[Finding]:
    if names := [term.name for term in terms if term.dropped]:
        detail = (
            "There the transitions differ only through the pull of each state. To have it anyway, add a term with "
            'parts=["own"] to the model.'
        )
        yield Finding("dropped", "note", f'The part "own" of {listing(names)} was dropped for its size', [detail])


def _adjacency(study: Study, terms: Sequence[Term]) -> Iterator[Finding]:
    """A model with a spatial drift has the subplots' effect wherever some are neighbours."""
    if any(term.kind in ("icar", "spatial") for term in terms) and (lines := remarks.adjacency(study).lines):
        details = [line.removeprefix(WARNING) for line in lines]
        yield Finding("adjacency", "note", "Not all subplots are joined to the others", details)


def chains_on_their_way(posterior: xr.Dataset) -> list[int]:
    """Those that end far from where they began, in a range or scale in which the chains sit apart."""
    moving = np.zeros(posterior.sizes["chain"], dtype=bool)
    for _, values in _apart(posterior):
        first, _, last = (np.quantile(third, [0.1, 0.9], axis=0) for third in np.array_split(values, 3))
        moving |= ((first[0] > last[1]) | (last[0] > first[1])).any(axis=1)
    return np.flatnonzero(moving).tolist()


def _apart(posterior: xr.Dataset) -> Iterator[tuple[str, np.ndarray]]:
    """Ranges and scales (draw, chain, entry) in which the central 80% of one chain lies wholly above another's."""
    if posterior.sizes["draw"] < _FEWEST_DRAWS:
        return
    for name in (str(name) for name in posterior.data_vars if str(name).startswith(("phi", "sigma"))):
        values = posterior[name].transpose("draw", "chain", ...).to_numpy()
        values = values.reshape(*values.shape[:2], -1)
        low, high = np.quantile(values, [0.1, 0.9], axis=0)
        if (apart := low.max(axis=0) > high.min(axis=0)).any():
            yield name, values[..., apart]


def _chains_apart(posterior: xr.Dataset) -> Iterator[Finding]:
    medians = {name: np.median(values[..., 0], axis=0) for name, values in _apart(posterior)}
    found = [f"{name} (medians from {each.min():.3g} to {each.max():.3g})" for name, each in medians.items()]
    if chains_on_their_way(posterior):
        detail = (
            f"The chains sit apart in {' and '.join(found)}, and one ends far from where it began. Fit again with a "
            "longer warm-up (--tune)."
        )
        yield Finding("warm-up", "open", "A chain was still on its way after warm-up", [detail])
    elif found:
        detail = (
            f"The chains sit apart in {' and '.join(found)}. If a longer warm-up (--tune) leaves them there, the share "
            "of chains in a mode says nothing of its weight, and more draws will not help: choose a model or a prior "
            "that rules one of them out."
        )
        yield Finding("modes", "open", "The posterior may have two modes", [detail])


def _short_ranges(tree: xr.DataTree, study: Study, terms: Sequence[Term], memory: bool) -> Iterator[Finding]:
    fields = [term for term in terms if term.kind == "spatial" and f"{term.name}_range" in tree["latent"]]
    if not fields or len(places := np.unique(cartesian(study.coordinates, study.geographic), axis=0)) < 2:
        return
    spacing = np.median(KDTree(places).query(places, k=2)[0][:, 1])
    for term in fields:
        phi = float(tree["latent"][f"{term.name}_range"].median("sample").min())
        if phi >= spacing:
            continue
        if term.part != "change" or any(other.kind == "local" for other in terms):
            advice = "Independent plot effects would describe these data about as well."
        elif memory:
            advice = "The model `flexible` shows how to give plots noise of their own, so that phi can describe space."
        else:
            advice = "Use `--model memory`, or `--model flexible`, which gives plots noise of their own."
        detail = (
            f"It is about {_rounded(phi)} km, and a typical plot is {_rounded(spacing)} km from its nearest. So "
            f"{term.name} stands in for noise of each plot's own: phi is no scale of the landscape, and a new place "
            f"learns little from its neighbours. {advice}"
        )
        yield Finding("range", "open", "The range phi is below the spacing of the plots", [detail])


def _ridge(study: Study, terms: Sequence[Term], memory: bool) -> Iterator[Finding]:
    if memory and study.index.visit_rank.max() == 1 and any(term.kind == "site" for term in terms):
        detail = (
            "With two visits, memory of the previous state and lasting differences between sites explain persistence "
            "equally well. The next survey's forecast is little affected, but their coefficients and longer "
            "projections rest on the priors. A third visit tells them apart."
        )
        yield Finding("ridge", "open", "Expect a ridge or two modes", [detail])


def _rounded(km: float) -> str:
    return np.format_float_positional(km, 2, fractional=False, trim="-")
