"""Observed change beside fitted change, in classes of the pairs of consecutive observations."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special, stats

from lattraj.derived.analysis.checks.replicates import drawn_states
from lattraj.derived.engine.fitted_model import FittedModel
from lattraj.derived.engine.paths import spread_draws
from lattraj.fitting import Fit
from lattraj.model.normal import Array
from lattraj.model.terms.walk import WalkTerm
from lattraj.study import Study
from lattraj.study.index import Ints
from lattraj.study.messages import quoted

MATERIAL = 0.2
"""A figure is materially wrong if it and the observed one differ by this share of the smaller."""
LEAST_SHARE = 0.05
"""And by this share of all the change in its class."""
HORIZON = 30
"""The years over which the pace of a forecast is judged."""
_DRAWS = 20
_REPLICATES = 50
_MOST_MOVES = 12
_FEWEST_CHANGES = 5
_TINY = 1e-12


class Kinds(NamedTuple):
    """Of change: any at all, then the losses of some states, then the commonest moves."""

    names: list[str]
    counted: Array
    """(from, to, kind): 1 for the moves that a kind counts."""
    is_move: Array
    """(kind)"""

    @classmethod
    def of(cls, study: Study) -> "Kinds":
        size = len(study.states)
        cells = pair_cells(study)
        counts = np.zeros((size, size))
        np.add.at(counts, (study.cell_previous[cells], study.cell_state[cells]), 1)
        changes = 1 - np.eye(size)
        counts *= changes
        commonest = np.argsort(-counts, axis=None, kind="stable")[:_MOST_MOVES]
        moves = [divmod(int(move), size) for move in commonest if counts.flat[move] >= _FEWEST_CHANGES]

        states = [quoted(state) for state in study.states]
        unit = np.eye(size)
        masks = {"the share that changes": changes}
        for origin in dict.fromkeys(origin for origin, _ in moves):
            if np.count_nonzero(counts[origin]) > 1:
                masks[f"the loss of {states[origin]}"] = unit[:, [origin]] * changes
        for origin, target in moves:
            masks[f"the change from {states[origin]} to {states[target]}"] = np.outer(unit[origin], unit[target])
        is_move = np.arange(len(masks)) >= len(masks) - len(moves)
        return cls(list(masks), np.stack(list(masks.values()), axis=-1).astype(np.float32), is_move)

    @property
    def at_risk(self) -> Array:
        """(from, kind)"""
        return self.counted.max(axis=1)


class Comparison(NamedTuple):
    """The arrays are (class, kind). The rates are shares of the sites at risk."""

    names: list[str]
    """Of the kinds."""
    observed: Array
    fitted: Array
    z: Array
    """Of the difference between a class and the others, beyond that which the fit has. It is Gaussian under the fit."""
    is_off: Array
    """Whether the fitted rate is materially wrong."""
    is_material: Array
    """Whether that is so beyond any misfit of the whole."""

    @property
    def n_tests(self) -> int:
        """Two classes give one test."""
        return max(len(self.z) - (len(self.z) == 2), 1) * self.z.shape[1]

    def largest(self, level: float, n_tests: int) -> tuple[int, int] | None:
        """The class and the kind of the largest difference that is material, and too clear for chance."""
        is_clear = np.abs(self.z) > -special.ndtri(level / 2 / n_tests)
        gap = np.abs(self.observed - self.fitted) * (is_clear & self.is_material)
        if not gap.any():
            return None
        one_class, kind = np.unravel_index(gap.argmax(), gap.shape)
        return int(one_class), int(kind)


@dataclass(frozen=True, eq=False)
class Changes:
    """The arrays are (pair, kind). Where labels may be wrong, the observed states are draws of the true ones."""

    kinds: Kinds
    observed: Array
    expected: Array
    at_risk: Array
    weight: Array
    """(pair)"""
    replicated: Ints | None = None
    """(replicate, pair): the position of each move in the flattened matrix."""

    def compare(self, member: Ints, cluster: Ints) -> Comparison:
        """``member`` (pair) is the class, or -1 for none. Pairs of one ``cluster`` (pair) may change together.

        The expected counts are first scaled to the observed total, since misfit that all classes share tells of none.
        The z is the signed root of the binomial deviance, over that of the dispersion between clusters.
        """
        weight = self.weight * (member >= 0)
        member = member.clip(0)
        by_class = _summing(member, weight)
        observed = by_class @ self.observed
        fitted = by_class @ self.expected
        exposure = (by_class @ self.at_risk).clip(_TINY)
        level = observed.sum(axis=0) / fitted.sum(axis=0).clip(_TINY)
        expected = (level * fitted).clip(_TINY, exposure * (1 - 1e-6))

        binomial = _summing(member, weight**2) @ (self.expected * (1 - self.expected).clip(0.05))
        dispersion, df = self._dispersion(member, cluster, weight, observed / fitted.clip(_TINY), binomial)
        variance = np.maximum(level * dispersion * binomial, exposure**2 * self._replicated_variance(member, weight))
        share = expected / expected.sum(axis=0)
        of_contrast = (1 - share) ** 2 * variance + share**2 * (variance.sum(axis=0) - variance)

        stayed = (exposure - observed).clip(0)
        deviance = 2 * (special.rel_entr(observed, expected) + special.rel_entr(stayed, exposure - expected))
        t = np.sqrt(deviance.clip(0) * expected * (1 - expected / exposure) / of_contrast.clip(_TINY))
        z = -special.ndtri(stats.t.sf(t, max(df, 1)).clip(1e-300)) * np.sign(observed - expected) * (df > 0)

        all_change = np.maximum(observed, fitted)[:, :1]
        is_off = differ(observed, fitted, all_change)
        is_material = is_off & differ(observed, expected, all_change)
        return Comparison(self.kinds.names, observed / exposure, fitted / exposure, z, is_off, is_material)

    def explained_by(self, member: Ints) -> "Changes":
        """As if the fit had each of these classes right."""
        by_class = _summing(member + 1, self.weight)
        factor = (by_class @ self.observed) / (by_class @ self.expected).clip(_TINY)
        expected = np.minimum(self.expected * factor[member + 1].astype(np.float32), self.at_risk)
        return replace(self, expected=expected)

    def _dispersion(
        self, member: Ints, cluster: Ints, weight: Array, ratio: Array, binomial: Array
    ) -> tuple[Array, int]:
        """(class, kind): the variance between clusters over the binomial one; and its degrees of freedom.

        It is that within the class or within all classes, whichever is larger, and at least one.
        """
        n_classes = len(ratio)
        keys, part = np.unique(cluster * n_classes + member, return_inverse=True)
        part_class = keys % n_classes
        by_part = _summing(part, weight)
        residuals = by_part @ self.observed - ratio[part_class] * (by_part @ self.expected)
        n_parts = np.bincount(part_class, np.bincount(part, weight) > 0, n_classes)[:, None]
        squares = _summing(part_class, np.ones(len(keys))) @ residuals**2
        unbiased = ratio * binomial * (n_parts - 1).clip(0) / n_parts.clip(1)
        own = squares / unbiased.clip(_TINY) * (n_parts > 1)
        pooled = squares.sum(axis=0) / unbiased.sum(axis=0).clip(_TINY)
        return np.maximum(np.maximum(own, pooled), 1), int((n_parts - 1).clip(0).sum())

    def _replicated_variance(self, member: Ints, weight: Array) -> Array:
        """(class, kind): that of the rates between replicates, in which nearby plots share their noise."""
        if self.replicated is None:
            return np.zeros(1)
        size = len(self.kinds.counted)
        n_classes = member.max() + 1
        tables = np.array(
            [np.bincount(member * size**2 + moves, weight, n_classes * size**2) for moves in self.replicated]
        )
        tables = tables.reshape(-1, n_classes, size, size)
        exposure = tables.sum(axis=-1) @ self.kinds.at_risk
        return (np.tensordot(tables, self.kinds.counted, 2) / exposure.clip(_TINY)).var(axis=0)


def pair_cells(study: Study) -> Ints:
    """(pair): the later of two consecutive observations of a site."""
    return np.flatnonzero((study.cell_state >= 0) & (study.cell_previous >= 0))


def has_own_noise(fit: Fit) -> bool:
    """Whether the fitted eta follows each site's own changes by noise, which a forecast draws afresh."""
    return any(term.part == "change" for term in fit.terms)


def changes_of(fit: Fit, *, forecast: bool = True) -> Changes:
    """As the fit expects them of a ``forecast``, or else with every effect as it was fitted."""
    is_replicated = forecast and has_own_noise(fit)
    if ("changes", is_replicated) not in fit.cache:
        fit.cache["changes", is_replicated] = _replicated(fit) if is_replicated else _fitted(fit)[0]
    return fit.cache["changes", is_replicated]


def changes_across_years(fit: Fit) -> tuple[Changes, Changes]:
    """As the fit expects them without its effects of the years, and with those that it gives a forecast."""
    if has_own_noise(fit) or not fit.link.reads_previous:
        return changes_of(fit), changes_of(fit)
    fit.cache["changes", False], timeless, coming = _fitted(fit, across_years=True)
    return timeless, coming


def _fitted(fit: Fit, *, across_years: bool = False) -> list[Changes]:
    model = FittedModel(fit, visits=True, draws=_DRAWS)
    study = fit.study
    kinds = Kinds.of(study)
    cells = pair_cells(study)
    observed, at_risk, *expected = np.zeros((5 if across_years else 3, len(cells), len(kinds.names)), np.float32)
    rng = np.random.default_rng(0)
    for draw in np.arange(model.n_draws)[:, None]:
        previous = model.states_at(draw, study.past.cell_before[cells]).ravel()
        observed += kinds.counted[previous, model.states_at(draw, cells).ravel()] / model.n_draws
        at_risk += kinds.at_risk[previous] / model.n_draws
        etas = [model.eta_at(draw, cells)]
        if across_years:
            etas += _in_other_years(model, draw, cells, previous, etas[0], rng)
        for total, eta in zip(expected, etas, strict=True):
            chance = model.link.probabilities(eta, previous, study.allowed)[0].T
            for origin, counted in enumerate(kinds.counted):
                total[previous == origin] += chance[previous == origin] @ counted / model.n_draws
    weight = fit.site_weights[study.index.cell_site[cells]]
    return [Changes(kinds, observed, each, at_risk, weight) for each in expected]


def _in_other_years(
    model: FittedModel, draw: Ints, cells: Ints, previous: Array, eta: Array, rng: np.random.Generator
) -> Iterator[Array]:
    """eta without the effects of the years. Then with a walk's mean over the years to come, and any survey's noise."""
    latest = np.full_like(cells, cells[model.study.index.cell_year[cells].argmax()])
    coming = np.zeros_like(eta)
    for term in model.terms:
        if isinstance(term, WalkTerm):
            mean_decay = np.exp(-term.rate * np.arange(1, HORIZON + 1)).mean()
            coming += mean_decay * term.after(draw, latest, previous)
        elif term.spec.group == "year":
            coming += term.after(draw, rng.permutation(cells), previous)
        else:
            continue
        eta = eta - term.after(draw, cells, previous)
    yield eta
    yield eta + coming


def _replicated(fit: Fit) -> Changes:
    """A pair's chance of a move is the share of its replicates at risk that make it."""
    model = FittedModel(fit, visits=True)
    study = fit.study
    kinds = Kinds.of(study)
    cells = pair_cells(study)
    states = drawn_states(model, spread_draws(model, _REPLICATES), np.random.default_rng(0), ("site", "plot"))
    before = states[:, study.past.cell_before[cells]].astype(np.int16)
    after = states[:, cells]

    moved = sum(kinds.counted[pair] for pair in zip(before, after, strict=True))
    exposed = sum(kinds.at_risk[origins] for origins in before)
    overall = np.sum(moved, axis=0) / np.sum(exposed, axis=0).clip(1)
    chance = np.where(exposed > 0, moved / np.maximum(exposed, 1), overall)

    previous = study.cell_previous[cells]
    at_risk = kinds.at_risk[previous]
    observed = kinds.counted[previous, study.cell_state[cells]]
    weight = fit.site_weights[study.index.cell_site[cells]]
    return Changes(kinds, observed, at_risk * chance, at_risk, weight, before * len(study.states) + after)


def _summing(member: Ints, weight: Array) -> sparse.csr_array:
    """(class, row): the matrix that adds up the weighted rows of each class."""
    return sparse.csr_array((weight, (member, np.arange(len(member)))))


def differ(one: Any, other: Any, all_change: Any) -> Any:
    """Whether two counts do so materially, among so many changes."""
    gap = np.abs(one - other)
    return (gap > MATERIAL * np.minimum(one, other)) & (gap > LEAST_SHARE * all_change)
