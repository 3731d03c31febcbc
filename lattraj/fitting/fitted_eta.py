"""The terms of a fit, and their sum at the study's own cells."""

import shlex
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from lattraj.errors import UnsupportedModelError
from lattraj.fitting.draws import Draws
from lattraj.fitting.migrations import migrate_term
from lattraj.model.label_sources import Sources
from lattraj.model.normal import Array
from lattraj.model.term import Term
from lattraj.model.terms.base import BaseTerm, class_of
from lattraj.study import Study
from lattraj.study.index import Ints


class FittedEta:
    """The draws of eta and of its ``terms``. Those that are ``held`` are known only as a part of eta.

    ``draws`` limits the posterior draws to so many, evenly spaced. Without ``sites``, nothing is held that has a value
    for each fitted site.
    """

    def __init__(self, fit: Draws, *, draws: int | None = None, sites: bool = True) -> None:
        self.study = fit.study
        self.link = fit.link
        total = fit.latent.sizes["sample"]
        self.n_draws = min(total, draws or total)
        self.n_components = len(fit.link.components(fit.study.states))
        kept = slice(None) if self.n_draws == total else np.arange(self.n_draws) * total // self.n_draws
        latent = fit.latent if sites else fit.latent.drop_dims(["site", "step", "cell"], errors="ignore")
        self.latent = latent.isel(sample=kept)
        self.sources = Sources.from_json(latent.attrs["sources"]) if "sources" in latent.attrs else None
        self.errors: Array | None = None
        """Of a hidden-state model: (draw, source, true, seen), as `Sources` has them."""
        if self.sources:
            errors = fit.posterior["errors"].sel({dim: self.latent[dim] for dim in ("chain", "draw")}).to_numpy()
            self.errors = self.sources.completed(errors.reshape(self.n_draws, -1, *errors.shape[-2:]))
        self.true = self._array("true_state") if "true_state" in latent else None
        """(draw, cell): its true states, or -1 where there is no label."""
        self.ask_for_model = ask_for_model(fit)
        self.terms: list[BaseTerm] = []
        self.held: list[Term] = []
        for term in fit.terms:
            if fit.own and term.name in fit.own:
                self.terms.append(_own_term(fit, term, kept, sites))
            elif term.is_own or (kind := class_of(term)) is None:
                self.held.append(term)
            else:
                ends = (*kind.pieces, "rate") if term.reverts else kind.pieces
                names = {"": term.name} | {end: f"{term.name}_{end}" for end in ends}
                arrays = {end: self._array(name) for end, name in names.items() if name in latent}
                if "" in arrays or not sites:
                    self.terms.append(kind(migrate_term(fit, term), fit.study, arrays))

    @cached_property
    def eta(self) -> Array | None:
        """(draw, component, cell). A fit need not hold it if it holds every term."""
        if "eta" not in self.latent:
            return None
        return self.latent["eta"].transpose("sample", self.link.dim, "cell").to_numpy()

    def eta_at(self, draws: Ints | slice, cells: Ints, previous: Array | None = None) -> Array:
        """(draw, component, cell): eta, given the states before each cell. A chain can be given other ``previous``."""
        if self.eta is not None:
            return self.eta[draws][..., cells]
        if self.held:
            raise UnsupportedModelError(f"The term {self.held[0].name!r} is unknown: {self.ask_for_model}")
        if previous is None:
            previous = self.states_at(draws, self.study.past.cell_before[cells])
        return np.asarray(sum(term.after(draws, cells, previous) for term in self.terms))

    def states_at(self, draws: Ints | slice, cells: Ints) -> NDArray[np.int8]:
        """The observed states (cell), or the true ones (draw, cell); -1 for a negative cell or an unobserved one."""
        states = self.study.cell_state if self.true is None or (cells < 0).all() else self.true[draws]
        return np.where(cells >= 0, states[..., cells.clip(0)], -1).astype(np.int8)

    def label_chances(self, draws: Ints, probability: Array, source: Ints) -> Array:
        """(draw, label, site) from the probabilities of the true states, for sites of these sources."""
        if self.errors is None:
            return probability
        result = np.empty_like(probability)
        for one in np.unique(source):
            result[..., source == one] = self.errors[draws, one].mT @ probability[..., source == one]
        return result

    def cell_sources(self, study: Study) -> Ints:
        return self.sources.of_cells(study) if self.sources else np.zeros_like(study.cell_state)

    def _array(self, name: str) -> Array:
        return self.latent[name].transpose("sample", ...).to_numpy()


def ask_for_model(fit: Draws) -> str:
    """The end of a sentence about a term that only the model's file defines."""
    file = shlex.quote(str(fit.tree.attrs.get("model_file", "FILE")))
    return (
        f"it is the model's own, and a saved fit holds no code. Name the model's file with --model {file}, or in "
        "Python with lt.load_fit(folder, model=...)."
    )


def _own_term(fit: Draws, term: Term, kept: Ints | slice, sites: bool) -> BaseTerm:
    from lattraj.model.terms.other import OwnTerm

    def draws_of(name: str) -> Array:
        if name in fit.posterior:
            return fit.posterior[name].sel(chain=fit.latent["chain"], draw=fit.latent["draw"]).to_numpy()
        return fit.latent[name].transpose("sample", ...).to_numpy()

    assert fit.own is not None
    expression = fit.own[term.name]
    n_draws = fit.latent.sizes["sample"]
    if ("own", term.name) not in fit.cache:
        fit.cache["own", term.name] = expression.by_draw(draws_of, n_draws) | {"": np.arange(n_draws)}
    unused = [] if sites else [residual.name for residual in expression.inputs.residuals.values()]
    arrays = {name: values[kept] for name, values in fit.cache["own", term.name].items() if name not in unused}
    return OwnTerm(term, fit.study, arrays, expression)
