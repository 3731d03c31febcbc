"""The errors of the labels in PyMC, and the likelihood of the labels with the true states summed out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable

from lattraj.errors import InputError
from lattraj.kernels.hidden import posterior_states
from lattraj.model.label_sources import Sources, every_previous, observed_chains
from lattraj.model.links.base import Link, pick_states
from lattraj.model.normal import Array
from lattraj.study import Study
from lattraj.study.impossible import allowed, impossible_pairs
from lattraj.study.messages import listing, quoted
from lattraj.study.reversals import third_cells
from lattraj.study.sampling import effective_size

ASSESSMENT = ("assessment", "label_counts")
"""The observed variables that an accuracy assessment adds."""


@dataclass(frozen=True, eq=False)
class ErrorFacts:
    """What Laplace's method must know of the errors, beside their log odds."""

    sources: Sources
    wrong: Array
    """(true, seen): the errors that can happen."""
    assessed: Array | None
    """(true, seen): the counts of an accuracy assessment."""
    label_counts: Array
    """(seen): the land's shares of the labels that were assessed, times the effective number of sites."""


class LabelErrors:
    """The chance of each label given the true state, for `observe`. Make it inside the model.

    It declares ``errors`` (true, seen). An accuracy assessment of the study informs it through the true cover:
    P(true j | seen i) is proportional to cover[j] errors[j, i], and the cover is that which gives the land's labels
    in the study's ``accuracy_year``, or else over all its years.

    Parameters
    ----------
    study
        The study that the model is of. Without an assessment, it needs three visits.
    odds
        (true, seen): the log odds of each wrong label against the right one. The diagonal is not read. With ``by``,
        (source, true, seen), with the sources in alphabetical order.
    least
        Each label is right with at least this chance. By default a half, or less for a state whose labels may be
        worse by the assessment. Without such a bound, many labels can bend a state to another meaning.
    forbidden
        Errors that cannot happen, from the true state to the label, as ``["Dead=*", "Well=Severe"]``.
    true
        Visits without error: "first", or a column of the observations that holds yes or 1 for them; or a list of those.
    by
        A column, such as the observer or the image source, whose values have their own matrices. An assessment is then
        of their mean.

    Examples
    --------
    >>> study = lt.simulate(plots=12, size=1, visits=3).study
    >>> with pm.Model(coords=study.coords):
    ...     risks = lt.Risks(study, hidden=True)
    ...     eta = risks.first("first", "1", 2) + risks.term("leaving", "1", {"own": 2, "pace": 2}, mean=-3)
    ...     errors = lt.LabelErrors(study, pm.Normal("odds", -3, 1), true="first")
    ...     y = lt.observe(study, eta, link=lt.CompetingRisks(), errors=errors)
    """

    def __init__(
        self,
        study: Study,
        odds: Any,
        *,
        least: float | None = None,
        forbidden: Any = None,
        true: str | Sequence[str] = (),
        by: str | None = None,
    ) -> None:
        size = len(study.states)
        counts = study.accuracy
        if counts is None and not (study.cell_state[third_cells(study.past.cell_before)] >= 0).any():
            raise InputError(
                "No site was seen three times, and two visits cannot tell a wrong label from a real change: both look "
                "the same. Give an accuracy assessment (--accuracy FILE), or fit the model chain."
            )
        if least is not None and not 0 <= least < 1:
            raise InputError(f"least is a chance, from 0 up to but not including 1, not {least!r}.")
        sources = Sources.of(study, by, (true,) if isinstance(true, str) else tuple(true))
        wrong = allowed(impossible_pairs(forbidden, study.states), study.states)[:-1] & ~np.eye(size, dtype=bool)
        self._source = sources.of_cells(study)
        said = _label_counts(study, self._source < sources.mean)
        assessed = None if counts is None else counts.to_numpy().T
        lowest = np.full(size, 0.5) if assessed is None else _lowest_accuracy(assessed, said).clip(max=0.5)
        sources = replace(sources, least=tuple(lowest.tolist()) if least is None else (least,) * size)
        self._facts = ErrorFacts(sources, wrong, assessed, said)
        _check_possible(study, self._facts, self._source)

        odds = pt.as_tensor(odds, dtype="float64")
        shape = (len(sources.names), size, size)
        found = np.shape(pm.draw(odds, mode="FAST_COMPILE"))
        if found not in (shape, (size, size), ()):
            needed = shape if by else (size, size)
            axes = f"({listing(sources.names, most=20)}; true; seen)" if by else "(true, seen)"
            raise InputError(f"The odds of the errors need the shape {needed}, {axes}, not {found}.")
        self._odds = odds * np.broadcast_to(wrong, shape).astype(float)
        free = pt.special.softmax(self._odds - 1e4 * (~wrong & ~np.eye(size, dtype=bool)), axis=-1)
        self._errors = np.diag(sources.least) + sources.room * free
        model = pm.modelcontext(None)
        model.add_coords(
            {"true": list(study.states), "seen": list(study.states)} | ({"source": sources.names} if by else {})
        )
        if by:
            pm.Deterministic("errors", self._errors, dims=("source", "true", "seen"))
        else:
            pm.Deterministic("errors", self._errors[0], dims=("true", "seen"))
        self._mean = pt.tensordot(np.array(sources.shares), self._errors, 1)
        if self._facts.assessed is not None:
            self._assess(self._facts.assessed, said)

    def _assess(self, assessed: Array, said: Array) -> None:
        odds = pm.Normal("cover_odds", np.log((said + 1) / (said + 1).sum()), 2, dims="true")
        joint = pt.special.softmax(odds)[:, None] * self._mean
        pm.Multinomial(ASSESSMENT[0], assessed.sum(axis=0), (joint / joint.sum(axis=0)).T, observed=assessed.T)
        pm.Multinomial(ASSESSMENT[1], said.sum(), joint.sum(axis=0), observed=said)
        self._odds = pt.concatenate([self._odds, odds[None, None] * np.eye(len(said))[None, :, :1]])

    def likelihood(self, study: Study, eta: TensorVariable, link: Link) -> tuple[list[Any], TensorVariable, ErrorFacts]:
        """:meta private: The parameters of `Labels`, and the log odds (true, seen, each source and any cover)."""
        if eta.ndim != 3 or link.dim != "state":
            raise InputError(
                "With errors, eta is that of each true previous state. Make its terms with lt.Risks(study, "
                "hidden=True), and pass link=lt.CompetingRisks()."
            )
        seen = np.flatnonzero(study.cell_state >= 0)
        size = len(study.states)
        index = study.index
        flat = eta[..., pt.as_tensor(seen)].transpose(1, 0, 2).reshape((size, -1))
        logs = link.allowed_logs(flat, every_previous(study)[:, seen].ravel(), study.allowed)
        real = (np.arange(len(index.rank_cell))[:, None] < index.site_visits) & (study.cell_state[index.rank_cell] >= 0)
        table = np.where(real, np.searchsorted(seen, index.rank_cell), -1)
        errors = pt.concatenate([self._errors, self._mean[None], np.eye(size)[None]])[pt.as_tensor(self._source[seen])]
        moves = logs.reshape((size, len(seen), size)).transpose(1, 0, 2)
        return [table, errors, moves], self._odds.transpose(1, 2, 0), self._facts


def _label_counts(study: Study, may_be_wrong: Array) -> Array:
    """See `ErrorFacts`."""
    hectares = study.sampling.site_weight
    if study.assessed_cover:
        shares = np.array([dict(study.assessed_cover)[state] for state in study.states])
    else:
        weights = hectares[study.index.cell_site[may_be_wrong]]
        shares = np.bincount(study.cell_state[may_be_wrong], weights, len(study.states)) / weights.sum()
    return np.round(shares * effective_size(hectares)).astype(np.int64)


def _lowest_accuracy(assessed: Array, said: Array) -> Array:
    """(true): a chance of a right label that the assessment alone all but rules out."""
    given = np.random.default_rng(0).gamma(assessed + 0.5, size=(2000, *assessed.shape))
    joint = given / given.sum(axis=1, keepdims=True) * (said + 0.5)
    return (np.einsum("njj->nj", joint) / joint.sum(axis=2)).min(axis=0).round(2) * 0.8


def _check_possible(study: Study, facts: ErrorFacts, source: Array) -> None:
    """Refuse labels or an assessment that the model gives no chance."""
    states = study.states
    possible = facts.wrong | np.eye(len(study.states), dtype=bool)
    if facts.assessed is not None and (ruled_out := np.argwhere((facts.assessed > 0) & ~possible)).size:
        true, seen = (quoted(states[n]) for n in ruled_out[0])
        raise InputError(f"The assessment found {true} labelled as {seen}, which is forbidden. Allow that error.")
    chains, cells = observed_chains(study, (study.cell_previous >= 0).astype(np.int64), source)
    moves = np.array([np.ones_like(possible), study.allowed[:-1]], float)
    errors = facts.sources.completed(np.array([possible] * facts.sources.mean, float))
    if len(bad := np.flatnonzero(~np.isfinite(posterior_states(chains, moves, errors, np.empty(0))[0]))):
        own = cells[chains.bounds[bad[0]] : chains.bounds[bad[0] + 1]]
        course = ", ".join(f"{states[study.cell_state[cell]]} in {study.index.cell_year[cell]}" for cell in own)
        raise InputError(
            f"Plot {quoted(study.sites['plot'].iloc[study.index.cell_site[own[0]]])} is {course}, which no true states "
            "could give. Correct the labels, or allow more transitions or errors, or mark fewer visits as true."
        )


class LabelsRV(RandomVariable):
    name = "labels"
    signature = "(s),(t,s),(n,k,k),(n,k,k)->(n)"
    dtype = "int64"
    _print_name = ("Labels", "\\operatorname{Labels}")

    @classmethod
    def rng_fn(
        cls, rng: np.random.Generator, weight: Array, table: Array, errors: Array, logs: Array, size: Any
    ) -> Array:
        table, errors, logs = (x.reshape(x.shape[-axes:]) for x, axes in ((table, 2), (errors, 3), (logs, 3)))
        shape = [] if size is None else list(size)
        true = np.zeros((*shape, len(table.T)), np.int64)
        seen = np.empty((*shape, len(logs)), np.int64)
        for visit in table:
            sites = visit >= 0
            at = visit[visit >= 0]
            true[..., sites] = pick_states(np.exp(logs[at, true[..., sites]]).mT, rng.random((*shape, len(at))))
            seen[..., at] = pick_states(errors[at, true[..., sites]].mT, rng.random((*shape, len(at))))
        return seen


class Labels(pm.Discrete):
    """The labels (observation) of hidden Markov chains.

    ``table`` (visit, site) holds positions among the observations, or -1. ``errors`` is (observation, true, seen), and
    ``logs`` (observation, from, to) are those of the true moves, alike in every row at a site's first observation.
    Each site's log likelihood counts ``weight`` (site) times.
    """

    rv_op = LabelsRV()

    @classmethod
    def dist(cls, table: Array, errors: Any, logs: Any, weight: Any = 1.0, **kwargs: Any) -> TensorVariable:
        # The products are taken in pairs, so the visits are padded to a power of two.
        table = np.pad(table, [(0, 2 ** (len(table) - 1).bit_length() - len(table)), (0, 0)], constant_values=-1)
        return super().dist(
            [pt.as_tensor(weight * np.ones(table.shape[1])), pt.as_tensor(table), errors, logs], **kwargs
        )

    def support_point(rv: TensorVariable, size: Any, weight: Any, table: Any, errors: Any, logs: Any) -> TensorVariable:
        return pt.zeros_like(rv)

    def logp(value: TensorVariable, weight: Any, table: Any, errors: Any, logs: Any) -> TensorVariable:
        return site_log_likelihoods(value, weight, table, errors, logs).sum()


def site_log_likelihoods(value: TensorVariable, weight: Any, table: Any, errors: Any, logs: Any) -> TensorVariable:
    """The forward algorithm: a site's likelihood is the sum of a row of the product of its visits' matrices."""
    steps = pt.exp(logs) * errors[pt.arange(value.shape[0]), :, value][:, None, :]
    products = pt.concatenate([steps, pt.eye(logs.shape[-1])[None]])[table]
    total = 0.0
    for _ in range(table.type.shape[0].bit_length() - 1):
        products = (products[0::2, :, :, :, None] * products[1::2, :, None]).sum(axis=-2)
        scale = products.sum(axis=(-2, -1), keepdims=True)
        products = products / scale
        total = total + pt.log(scale).sum(axis=(0, 2, 3))
    return weight * (total + pt.log(products[0, :, 0].sum(axis=-1)))
