"""A saved fit, joined again with the model that was fitted."""

from dataclasses import replace

import numpy as np

from lattraj.errors import InputError
from lattraj.fitting.draws import Draws
from lattraj.fitting.fitted_eta import FittedEta
from lattraj.fitting.identity import ModelLike, model_differences, model_fingerprint, resolve_model
from lattraj.model.graph.own_terms import read_own_terms
from lattraj.model.graph.structure import read_structure
from lattraj.study.messages import listing


def with_model[Fit: Draws](fit: Fit, model: ModelLike, name: str) -> Fit:
    """The fit with the expressions of its own terms, from the model that was fitted. Any other is refused."""
    built = resolve_model(model, fit.study)[1]
    recorded = fit.tree.attrs.get("model_fingerprint")
    differences = model_differences(recorded, model_fingerprint(built)) if recorded else ["what it records"]
    if differences:
        fitted = fit.tree.attrs.get("model_file") or fit.tree.attrs.get("model", "not recorded")
        raise InputError(
            f"{name} is not the model that was fitted ({fitted}): they differ in {listing(differences)}, so it does "
            "not reproduce the fit. Give the model as it was then, or fit this one."
        )
    if fit.limitation or not any(term.is_own for term in fit.terms):
        return fit
    terms, own = read_own_terms(built, read_structure(built))
    terms = tuple(new if new.is_own else old for old, new in zip(fit.terms, terms, strict=True))
    fit = replace(fit, terms=terms, own=own)

    fitted = FittedEta(fit, draws=2)
    if not fitted.held and fitted.eta is not None:
        total = sum(term.fitted(slice(None), np.arange(len(fit.study.cell_state))) for term in fitted.terms)
        if not np.allclose(total, fitted.eta, rtol=0, atol=1e-3 * (1 + np.abs(fitted.eta).max())):
            raise InputError(f"{name} does not reproduce the fit: its terms do not add up to the saved eta. Fit again.")
    return fit
