"""The true states of a hidden-state model, drawn given the labels, and what they say against the model."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from lattraj.finding import Finding
from lattraj.fitting.draws import Draws
from lattraj.fitting.fitted_eta import FittedEta
from lattraj.kernels.hidden import posterior_states
from lattraj.model.label_sources import Sources, every_previous, moves_of, observed_chains
from lattraj.model.normal import Array
from lattraj.study import Study
from lattraj.study.land.flows import label_shares, visit_years
from lattraj.study.messages import count, listing, quoted
from lattraj.study.reversals import third_cells

_BATCH = 2_000_000
_JUDGED = 50
_NEAR_LEAST = 0.05
_FEWEST_THIRD = 30
_RECURRING, _CONFLICT = 2.0, 3.5
"""In standard errors."""
_MOVED_POINTS, _MOVED_SHARE = 0.02, 0.35
"""A state's share has changed much if by this much of the whole, and by this share of itself."""


def add_true_states(fit: Draws, sources: Sources, rng: np.random.Generator) -> None:
    """Give the fit a ``true_state`` for each latent draw, and the ``probability`` of each state over all of them."""
    fit.tree["latent"].attrs["sources"] = sources.to_json()
    study = fit.study
    model = FittedEta(fit)
    assert model.errors is not None
    size = len(study.states)
    previous = every_previous(study)

    def eta(draws: slice, cells: Array) -> Array:
        return np.stack([model.eta_at(draws, cells, before) for before in previous[:, cells]], axis=1)

    # Cells whose eta is alike in one draw are alike in all.
    keys = rng.random(size**2) @ eta(slice(1), np.arange(previous.shape[1])).reshape(size**2, -1)
    distinct, row = np.unique(keys + 1j * (previous[0] < 0), return_index=True, return_inverse=True)[1:]
    chains, cells = observed_chains(study, row, sources.of_cells(study))
    drawn = np.full((model.n_draws, len(row)), -1, np.int8)
    total = np.zeros((len(cells), size))
    for first in range(0, model.n_draws, step := max(_BATCH // (len(distinct) * size**2), 1)):
        for draw, values in enumerate(eta(slice(first, first + step), distinct), first):
            moves = moves_of(fit.link, values.astype(float), previous[:, distinct], study.allowed)
            _, found, drawn[draw, cells] = posterior_states(chains, moves, model.errors[draw], rng.random(len(cells)))
            total += found
    fit.tree["latent/true_state"] = xr.DataArray(drawn, dims=("sample", "cell"))
    coords = {"observation": np.sort(cells), "state": list(study.states)}
    probability = (total[np.argsort(cells)] / model.n_draws).astype(np.float32)
    fit.tree["true_states"] = xr.Dataset({"probability": (tuple(coords), probability)}, coords)


def error_cautions(fit: Draws) -> Iterator[Finding]:
    """Signs that the true states are not what their names say."""
    model = FittedEta(fit, draws=_JUDGED)
    study = fit.study
    if model.sources is None or model.errors is None or model.true is None:
        return
    states = np.array(study.states)
    cells = _assessed_cells(study)
    pairs = (model.true[:, cells] + len(states) * study.cell_state[cells]).ravel()
    weights = np.tile(study.sampling.effective_weights[study.index.cell_site[cells]], model.n_draws)
    joint = np.bincount(pairs, weights, len(states) ** 2).reshape(len(states), -1) / model.n_draws
    joint += 0.5 * np.eye(len(states))
    if study.accuracy is not None:
        yield from _against_assessment(states, joint, study.accuracy.to_numpy())
        yield from _undated_assessment(study)
    else:
        errors = model.errors[:, model.sources.mean].mean(axis=0)
        yield from _mostly_wrong(states, joint, errors, model.sources.least)
        if (third := len(third_cells(study.past.cell_before))) < _FEWEST_THIRD:
            detail = (
                f"Only {count(third, 'observation')} came after two others of the same site. Give an accuracy "
                "assessment (--accuracy)."
            )
            yield Finding("prior errors", "open", "The errors rest mostly on their prior", [detail])
    if reason := _recurrence(study, model.true, model.errors, model.sources.of_cells(study)):
        detail = (
            f"{reason} The model takes errors to be independent, so it counts lasting ones as real change, and "
            "overstates that. Real back-and-forth change looks the same: only ground truth can tell them apart."
        )
        yield Finding("recurring errors", "open", "Errors seem to recur at the same sites", [detail])


def _assessed_cells(study: Study) -> Array:
    """Each site's observation nearest the year of the assessment, or all observations if that is not known."""
    cells = np.flatnonzero(study.cell_state >= 0)
    if not isinstance(study.accuracy_year, int):
        return cells
    cells = cells[np.argsort(np.abs(study.index.cell_year[cells] - study.accuracy_year), kind="stable")]
    return cells[np.unique(study.index.cell_site[cells], return_index=True)[1]]


def _undated_assessment(study: Study) -> Iterator[Finding]:
    """How often a label is right depends on the cover, so the year matters if some state's share has changed much."""
    if study.accuracy_year is not None:
        return
    years = np.median(visit_years(study), axis=1).astype(np.int64)
    first, last = label_shares(study, years)
    moved = np.abs(last - first)
    if (large := (moved > _MOVED_POINTS) & (moved > _MOVED_SHARE * np.minimum(first, last))).any():
        state = np.argmax(moved * large)
        detail = (
            f"It is taken to be of all years' labels together, but {quoted(study.states[state])} goes from "
            f"{first[state]:.0%} of them in {years[0]} to {last[state]:.0%} in {years[1]}. If it is of one year's, the "
            "errors and the real change are off: fit again with --accuracy-year YEAR. If it is of all, say "
            "--accuracy-year all."
        )
        yield Finding("undated assessment", "open", "The year of the accuracy assessment is not given", [detail])


def _against_assessment(states: Array, joint: Array, counts: Array) -> Iterator[Finding]:
    """Both tables count each label (row) with each true state: ``joint`` in the fit, ``counts`` in the assessment."""
    right = joint.diagonal() / joint.sum(axis=1)
    hits = counts.diagonal()
    samples = counts.sum(axis=1)
    spread = np.sqrt(np.maximum(right * (1 - right), 0.05) * (1 / (samples + 1e-9) + 1 / joint.sum(axis=1)))
    if (lost := np.abs(hits / samples.clip(1) - right) > np.maximum(_CONFLICT * spread, _NEAR_LEAST)).any():
        found = (f"{quoted(states[k])} {right[k]:.0%} against {hits[k] / samples[k]:.0%}" for k in np.flatnonzero(lost))
        yield _changed_meaning(
            states[lost],
            "The sequences of labels have overruled the assessment on how often the label is right "
            f"({', '.join(found)}). Check that the assessment is of these labels and read the right way round. Then "
            "forbid some errors, or merge confused states.",
        )


def _mostly_wrong(states: Array, joint: Array, errors: Array, least: tuple[float, ...]) -> Iterator[Finding]:
    right = joint.diagonal() / joint.sum(axis=1)
    if (lost := (errors.diagonal() < np.maximum(least, 0.5) + _NEAR_LEAST) | (right < 0.5)).any():
        yield _changed_meaning(
            states[lost],
            "About half or more of its labels are taken for errors, or of its sites for mislabelled, so it no longer "
            "stands for what the label does. Give an accuracy assessment (--accuracy), forbid some errors, or merge it "
            "with the state that it is taken for.",
        )


def _changed_meaning(states: Array, detail: str) -> Finding:
    return Finding("changed meaning", "bad", f"A state has changed its meaning: {listing(states)}", [detail])


def _recurrence(study: Study, true: Array, errors: Array, source: Array) -> str:
    """Under the model, the errors of a posterior draw are independent given its true states.

    So the products of their residuals at one site have mean zero and a known variance. The mean of the resulting z over
    the draws varies less than a standard normal.
    """
    seen = np.flatnonzero(study.cell_state >= 0)
    site = study.index.cell_site[seen]
    scores = []
    rates = []

    def pairs(values: Array) -> float:
        return float(np.square(np.bincount(site, values)).sum() - np.square(values).sum()) / 2

    for state, matrices in zip(true[:, seen], errors, strict=True):
        chance = 1 - matrices[source[seen], state, state]
        wrong = 1.0 * (state != study.cell_state[seen])
        scores.append(pairs(wrong - chance) / np.sqrt(pairs(chance * (1 - chance)) + 1))
        rates.append([pairs(wrong), pairs(chance)])
    if np.mean(scores) < _RECURRING:
        return ""
    found, expected = np.mean(rates, axis=0)
    return f"About {found:,.0f} pairs of wrong labels share a site, where chance would give {expected:,.0f}."
