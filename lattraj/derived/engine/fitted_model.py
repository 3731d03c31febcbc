"""The terms of a fit, ready to be carried to other years and places."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from lattraj.errors import UnsupportedModelError
from lattraj.fitting import Fit
from lattraj.fitting.fitted_eta import FittedEta
from lattraj.fitting.result import require_eta
from lattraj.model.fitted.targets import Forcing, Targets, Unit
from lattraj.model.normal import Array
from lattraj.model.spatial.plot_correlation import Geometry
from lattraj.model.term import Term
from lattraj.model.terms.base import BaseTerm
from lattraj.study.formulas.history import History
from lattraj.study.index import Ints
from lattraj.study.timeline import cell_of, visit_before


class FittedModel(FittedEta):
    """The draws of a fit's terms, with no graph. Raises UnsupportedModelError for a term that cannot be carried.

    At any targets, eta is the `remainder` plus the terms that are `asked`. A chain saves no eta, so all its terms are
    asked, and its remainder is zero.

    At the fitted sites the start is known through eta, whatever its terms; ``new_places`` needs each of them. For the
    study's own ``visits`` no term is refused: those that are `held` keep their fitted values.
    """

    def __init__(self, fit: Fit, *, new_places: bool = False, visits: bool = False, draws: int | None = None) -> None:
        require_eta(fit, "Forecasts")
        super().__init__(fit, draws=draws, sites=not new_places)  # Maps send this object to every worker.
        if not visits:
            self._refuse_what_cannot_be_carried(new_places)
        self.geometry = Geometry.of(fit.study)
        self._read = [term for term in self.terms if new_places or term.spec.part != "start"]
        self.designs = [design for term in self._read for design in term.designs]
        """Those whose rows a forecast needs."""
        remembers = any(design.uses_memory for design in self.designs)
        self.has_memory = remembers or bool(fit.study.impossible) or self.link.reads_previous
        """Whether a state depends on the site's earlier observations, so that forecasts go survey by survey."""
        self.has_moments = all(term.has_moments for term in self.terms)
        first_own = next((n for n, term in enumerate(self.terms) if term.spec.is_own), 0)
        self.streams = [first_own if term.spec.is_own else n for n, term in enumerate(self.terms)]
        """(term): which random numbers it takes. Own terms may read one variable, and so all take the same."""

    def columns_from(self, home: str) -> list[str]:
        """What a forecast reads from "sites", "climate", "events" or "observations", as a variable or as a group."""
        return list({name: None for term in self._read for name, place in term.homes.items() if place == home})

    def at_sites(self, start: Ints, years: Ints, forcings: Sequence[Forcing], **more: Any) -> Targets:
        """The fitted sites in ``years`` (time, plot) after a visit in ``start`` (plot), with the states seen before."""
        index = self.study.index
        visits = np.bincount(index.visit_plot, index.visit_year < years[0][index.visit_plot])
        return Targets(self.geometry.plots, index.site_plot, start, years, forcings, self._history(visits), **more)

    def at_visits(self, forcing: Forcing | None = None, fresh: tuple[Unit, ...] = (), *, ends: bool = False) -> Targets:
        """Each plot's own visits in turn. With ``ends`` only its first and last, where there is no memory."""
        study = self.study
        index = self.study.index
        cells = index.rank_cell[[0, -1]] if ends and not self.has_memory else index.rank_cell
        years = index.cell_year[cells[:, index.site_bounds[:-1]]]
        forcing = forcing or Forcing(study.sites, observations=study.observations)
        return self.at_sites(years[0], years, [forcing], cells=cells, fresh=fresh)

    def history_at(self, targets: Targets, draws: Ints) -> History:
        """That of the targets, with each draw's true states in place of any labels."""
        if self.true is None or not targets.are_fitted:
            return targets.history
        index = self.study.index
        last = np.where(index.cell_year[index.rank_cell] == targets.history.year, index.rank_cell, -1).max(axis=0)
        return replace(targets.history, previous=self.states_at(draws, last))

    def asked(self, targets: Targets) -> list[BaseTerm]:
        """The terms that differ at the targets from the fitted eta of `remainder`."""
        if not targets.are_fitted or self.eta is None:
            return self.terms
        if targets.cells is None:
            return [term for term in self.terms if term.spec.part != "start"]
        changed = targets.forcings[0].changed
        return [
            term
            for term in self.terms
            if not targets.knows(term.unit) or term.reads_states or changed & term.homes.keys()
        ]

    def remainder(self, targets: Targets, draws: Ints | slice, sites: Ints) -> Array:
        """(draw, component, time or 1, site): the fitted eta that the `asked` terms add to."""
        if not targets.are_fitted or self.eta is None:
            return np.zeros((1, 1, 1, 1), np.float32)
        index = self.study.index
        terms = self.asked(targets)
        if targets.cells is None:
            cells = cell_of(index, visit_before(index, targets.start)[targets.plot[sites]], sites)[None]
            terms = [term for term in terms if term.spec.part == "visit"]
        else:
            cells = targets.cells[:, sites]
        eta = self.eta_at(draws, cells.ravel())
        for term in terms:
            eta -= term.fitted(draws, cells.ravel())
        return eta.reshape(*eta.shape[:2], *cells.shape)

    def _refuse_what_cannot_be_carried(self, new_places: bool) -> None:
        for term in self.held:
            if new_places or term.part != "start":
                raise cannot_be_carried(term, term.obstacle or self.ask_for_model, new_places=new_places)
        for each in self.terms:
            if new_places and each.obstacle_at_new_places:
                raise cannot_be_carried(each.spec, each.obstacle_at_new_places, new_places=True)

    def _history(self, visits: Ints) -> History:
        """After each plot's first so many ``visits``."""
        designs = [design for design in self.designs if design.part == "visit"]
        wanted = visits[self.study.index.site_plot]
        histories = self.study.past.histories(designs)
        history = next(histories)
        for rank, later in zip(range(int(visits.max()) if self.has_memory else 0), histories, strict=False):
            pick: Any = partial(np.where, wanted > rank)
            arrays = {
                name: pick(getattr(later, name), getattr(history, name)) for name in ("previous", "year", "visits")
            }
            shares = {word: pick(later.shares[word], values) for word, values in history.shares.items()}
            history = replace(later, shares=shares, **arrays)
        return history


def cannot_be_carried(term: Term, reason: str, *, new_places: bool = False) -> UnsupportedModelError:
    where = "to new places" if new_places else "to other years"
    return UnsupportedModelError(f"The term {term.name!r} cannot be carried {where}: {reason}")
