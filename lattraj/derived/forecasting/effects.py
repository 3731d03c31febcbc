"""The terms of a fit, ready to be carried to other years and places."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from lattraj.errors import UnsupportedModelError
from lattraj.fitting import Fit
from lattraj.fitting.migrations import migrate_term
from lattraj.model.continuation.interface import Array, Continuation
from lattraj.model.continuation.targets import Forcing, Targets
from lattraj.model.continuation.timeline import cell_of, visit_before
from lattraj.model.spatial.plot_correlation import Geometry
from lattraj.model.terms import Term
from lattraj.model.terms.kinds import CONTINUATIONS
from lattraj.study.formulas.history import History
from lattraj.study.index import Ints


class Effects:
    """The draws of a fit's terms. Raises UnsupportedModelError for a term that cannot be carried.

    At the fitted sites the start is known through eta, whatever its terms; ``new_places`` needs each of them.
    ``draws`` limits the posterior draws to so many, evenly spaced.
    """

    def __init__(self, fit: Fit, *, new_places: bool = False, draws: int | None = None) -> None:
        require_portable(fit.terms, fit.limitation, new_places=new_places)
        self.study, self.geometry = fit.study, Geometry(fit.study.coordinates, fit.study.geographic)
        latent, total = fit.latent, fit.latent.sizes["sample"]
        self.n_draws, self.n_sticks = min(total, draws or total), len(fit.study.states) - 1
        kept = slice(None) if self.n_draws == total else np.arange(self.n_draws) * total // self.n_draws
        if new_places:  # Maps send this object to every worker.
            latent = latent.drop_dims(["site", "step", "cell"], errors="ignore")
        else:
            self.eta: Array = latent["eta"].transpose("sample", "stick", "cell").to_numpy()[kept]

        def continued(term: Term) -> Continuation:
            ends = ["", "sd", "range", "cov", "damping", *["rate"] * term.reverts]
            names = {end: f"{term.name}_{end}" if end else term.name for end in ends}
            arrays = {end: latent[name].transpose("sample", ...) for end, name in names.items() if name in latent}
            return CONTINUATIONS[term.kind](term, fit.study, {end: a.to_numpy()[kept] for end, a in arrays.items()})

        self.terms = [continued(migrate_term(fit, term)) for term in fit.terms if is_portable(term)]
        self.designs = [t.design for t in self.terms if t.design and (new_places or t.term.part != "start")]
        """Those whose rows a forecast needs."""
        self.has_memory = bool(fit.study.impossible) or any(design.uses_memory for design in self.designs)
        """Whether a state depends on the site's earlier observations, so that forecasts go survey by survey."""

    def columns_from(self, home: str) -> list[str]:
        """What a forecast reads from "sites", "climate", "events" or "observations", as a variable or as a group."""
        names = [name for design in self.designs for name, place in design.homes.items() if place == home]
        for term in (each.term for each in self.terms if each.design in self.designs):
            if term.group not in (None, "plot", "year"):
                names += [str(term.group)] * (home == ("sites" if term.group in self._site_columns else "observations"))
        return list(dict.fromkeys(names))

    @cached_property
    def _site_columns(self) -> set[str]:
        return set(self.study.sites)

    def at_sites(self, start: Ints, years: Ints, forcings: Sequence[Forcing], **more: Any) -> Targets:
        """The fitted sites in ``years`` (time, plot) after a visit in ``start`` (plot), with the states seen before."""
        index = self.study.index
        visits = np.bincount(index.visit_plot, index.visit_year < years[0][index.visit_plot])
        return Targets(self.geometry.plots, index.site_plot, start, years, forcings, self._history(visits), **more)

    def asked(self, at: Targets) -> list[Continuation]:
        """The terms that differ at the targets from the fitted eta of `remainder`."""
        if at.cells is not None:
            return [t for t in self.terms if not at.knows(t.unit) or (t.design is not None and t.design.uses_states)]
        return [term for term in self.terms if not at.fitted or term.term.part != "start"]

    def remainder(self, at: Targets, draws: Ints | slice, sites: Ints) -> Array:
        """(draw, stick, time or 1, site): the fitted eta that the `asked` terms add to."""
        if not at.fitted:
            return np.zeros((1, 1, 1, 1), np.float32)
        index, terms = self.study.index, self.asked(at)
        if at.cells is None:
            cells = cell_of(index, visit_before(index, at.start)[at.plot[sites]], sites)[None]
            terms = [term for term in terms if term.term.part == "visit"]
        else:
            cells = at.cells[:, sites]
        eta = self.eta[draws][..., cells.ravel()] - sum(term.fitted(draws, cells.ravel()) for term in terms)
        return eta.reshape(*eta.shape[:2], *cells.shape)

    def _history(self, visits: Ints) -> History:
        """After each plot's first so many ``visits``."""
        designs = [design for design in self.designs if design.part == "visit"]
        wanted, histories = visits[self.study.index.site_plot], self.study.past.histories(designs)
        history = next(histories)
        for rank, later in zip(range(int(visits.max()) if self.has_memory else 0), histories, strict=False):
            pick: Any = partial(np.where, wanted > rank)
            arrays = {
                name: pick(getattr(later, name), getattr(history, name)) for name in ("previous", "year", "visits")
            }
            shares = {word: pick(later.shares[word], values) for word, values in history.shares.items()}
            history = replace(later, shares=shares, **arrays)
        return history


def is_portable(term: Term) -> bool:
    """Whether the fit knows the term by itself, rather than only as a part of eta."""
    return term.kind in CONTINUATIONS and term.part != "eta" and (term.kind != "linear" or term.formula is not None)


def require_portable(terms: Iterable[Term], limitation: str | None, *, new_places: bool = False) -> None:
    """Refuse a model with a term that cannot be carried to other years, or to new places."""
    if limitation:
        raise UnsupportedModelError(f"Forecasts cannot be derived from this model: {limitation.rstrip('.')}.")
    for term in terms:
        if reason := _obstacle(term, new_places):
            where = "to new places" if new_places else "to other years"
            raise UnsupportedModelError(f"The term {term.name!r} cannot be carried {where}: {reason}")


def _obstacle(term: Term, new_places: bool) -> str | None:
    if term.part == "start" and not new_places:
        return None
    if not is_portable(term):
        return (
            "the fit knows its value only at the visits. Write it with design_matrix(name, study.design(part, "
            "formula)), group_effect(), plot_effect(), subplot_effect() or local_effect(), and fit again."
        )
    if term.damped and new_places:
        return "its damping is known only for the fitted plots. Predict at those, or fit a model without damping."
    return None
