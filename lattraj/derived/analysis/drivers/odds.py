"""Each transition's odds ratio for a step of each covariate, and the ratios of those for interactions.

One interval of every revisited plot, the middle one, is taken with and without the step. The log odds of a move against
staying differ by the terms that read the covariate, and that difference is averaged over the sites. So the result does
not depend on how a formula's columns are centred or scaled.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np
import xarray as xr

from lattraj.derived.analysis.drivers.contrasts import Contrast, Covariate, middle_visits
from lattraj.derived.engine.fitted_model import FittedModel
from lattraj.derived.engine.summaries import summarised
from lattraj.model.fitted.targets import Batch, Forcing
from lattraj.model.normal import Array
from lattraj.study.timeline import cell_of


def odds_ratios(
    model: FittedModel, covariates: Sequence[Covariate], steps: Mapping[str, float], site_weight: Array, prob: float
) -> xr.DataArray:
    """(summary, effect, from, to) of a chain. The mean is the geometric one, and a move that cannot happen is NaN.

    As in a regression table, a covariate's own ratio is at the reference classes of those that it interacts with.
    """
    found = _LogOdds(model, site_weight)
    pairs = {pair for term in model.terms for design in term.designs for pair in design.interactions}
    interacting = [pair for pair in combinations(covariates, 2) if frozenset(each.name for each in pair) in pairs]

    def contrasts(covariate: Covariate, tables: Forcing) -> Iterator[Contrast]:
        return covariate.within(tables).contrasts(steps.get(covariate.name), in_one_interval=True)

    effects: dict[str, tuple[str, Array]] = {}
    for covariate in covariates:
        tables = covariate.tables
        for pair in (pair for pair in interacting if covariate in pair):
            partner = pair[1] if pair[0] is covariate else pair[0]
            tables = next((contrast.before for contrast in contrasts(partner, tables)), tables)
        for contrast in contrasts(covariate, tables):
            effects[contrast.name] = contrast.words, found.difference(covariate.name, contrast)
    for first, second in interacting:
        for one in contrasts(first, first.tables):
            for given_before, given_after in zip(
                contrasts(second, one.before), contrasts(second, one.after), strict=True
            ):
                change = found.difference(second.name, given_after) - found.difference(second.name, given_before)
                effects[f"{one.name}:{given_after.name}"] = (
                    f"the interaction of ({one.words}) and ({given_after.words})",
                    change,
                )

    size = len(model.study.states)
    effects = {name: effect for name, effect in effects.items() if effect[1].any()}
    logs = np.reshape([logs for _, logs in effects.values()], (-1, model.n_draws, size, size)).swapaxes(0, 1)
    can_happen = model.study.allowed[:-1] & ~np.eye(size, dtype=bool)
    coords = {
        "effect": np.array(list(effects), dtype=str),
        "effect_words": ("effect", np.array([words for words, _ in effects.values()], dtype=str)),
    }
    ratios = np.where(can_happen, np.exp(summarised(logs, prob)), np.nan)
    return xr.DataArray(ratios, coords, ("summary", "effect", "from", "to"))


class _LogOdds:
    def __init__(self, model: FittedModel, site_weight: Array) -> None:
        index = model.study.index
        visit = middle_visits(index)
        cells = cell_of(index, visit[index.site_plot], np.arange(len(index.site_plot)))
        start = index.visit_year[visit - (index.visit_rank[visit] > 0)]
        self._model = model
        self._targets = model.at_sites(start, index.visit_year[visit][None], [], cells=cells[None])
        self._weight = site_weight * (self._targets.history.previous >= 0)

    def difference(self, name: str, contrast: Contrast) -> Array:
        """(draw, from, to)"""
        return self._of_readers(name, contrast.after) - self._of_readers(name, contrast.before)

    def _of_readers(self, name: str, tables: Forcing) -> Array:
        """The mean of the terms of the transitions that read the covariate."""
        model = self._model
        targets = replace(self._targets, forcings=[tables])
        draws = np.arange(model.n_draws)
        size = len(model.study.states)
        total = np.zeros((model.n_draws, size, size))
        for term in (term for term in model.terms if name in term.homes and not term.spec.is_of_first_state):
            for origin in range(size):
                history = replace(targets.history, previous=np.full(len(targets.plot), origin, np.int8))
                values = next(
                    term.paths(targets, Batch(draws, np.zeros_like(draws), history), np.random.default_rng(0))
                )
                total[:, origin] += values @ (self._weight / max(self._weight.sum(), 1e-300))
        return total
