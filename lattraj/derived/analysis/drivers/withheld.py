"""The covariates that get no figure, since it would lack the part of some term."""

from collections.abc import Collection

from lattraj.derived.engine.fitted_model import FittedModel
from lattraj.study.messages import listing

_FITTED_TO_DATA = (
    "it may rest on such data in a way that cannot be given other values, such as a variable's prior. It follows a "
    "covariate that it reads from lt.design_matrix, or that is the mean or the one measurement of a pm.Normal."
)


def withheld(model: FittedModel, covariates: list[str], changed: Collection[str]) -> tuple[list[str], list[str]]:
    """Their names, and a note on each such term. The ``covariates`` are those that the other terms read."""
    study = model.study
    tables = [table for table in (study.sites, study.climate, study.events, study.observations) if table is not None]
    columns = {name for table in tables for name in table} - {"plot", "subplot", "year", "state"}
    in_formulas = [name for design in study.designs for name in design.variables]
    wanted = [*covariates, *(name for name in (*in_formulas, *changed) if name in columns)]

    doubts: list[tuple[str, Collection[str] | None, str]] = []
    doubts += [(term.name, term.reads, term.obstacle or model.ask_for_model) for term in model.held]
    doubts += [(term.spec.name, term.ignores, _FITTED_TO_DATA) for term in model.terms if term.ignores != frozenset()]
    found: dict[str, None] = {}
    notes = []
    for term, reads, reason in doubts:
        names = dict.fromkeys(wanted if reads is None else sorted(set(reads) & {*columns, *wanted}))
        found |= names
        lacking = f", so there is no figure for {listing(names)}" if names else ""
        if names or reason != _FITTED_TO_DATA:
            notes.append(f"The term {term!r} keeps its fitted values{lacking}: {reason}")
    return list(found), notes
