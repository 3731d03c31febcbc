"""Replicates of a study's observations in which the random effects are drawn anew.

A site's fitted effect is chosen to reproduce its own states, so data drawn from the fitted eta agree with the
observations under nearly any model. Here, for each posterior draw,

    eta_rep = eta - (fitted effects and memory) + (fresh effects with the same variances, and memory of the replicate),

which leaves the coefficients, and any term of the user's own, as they were fitted.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from lattraj.derived.forecasting.effects import Effects, is_portable
from lattraj.derived.forecasting.forcing import visit_columns
from lattraj.derived.forecasting.paths import DRAWN, Step, draw_paths, spread_draws
from lattraj.errors import UnsupportedModelError
from lattraj.fitting import Fit
from lattraj.model.continuation.targets import Forcing, Unit
from lattraj.study.index import Ints

_SEVERAL_SITES = 4
"""With fewer sites than this in a typical plot, a plot's effect can reproduce its observations as a site's does."""


@dataclass(frozen=True, eq=False)
class Replicate:
    """States (cell), -1 where the study has no observation."""

    new_sites: Ints
    """With fresh effects within plots. The plots keep their fitted effects, if they have several sites."""
    new_plots: Ints
    """With fresh effects at both levels."""


class Replicator:
    """Draws replicates from a fit. ``held`` names the user's own terms, which keep their fitted values."""

    def __init__(self, fit: Fit) -> None:
        if fit.limitation:
            raise UnsupportedModelError(f"This model's observations cannot be replicated: {fit.limitation}.")
        self.held = tuple(t.name for t in fit.terms if t.kind == "other" or (t.part == "visit" and not is_portable(t)))
        self.effects = Effects(
            replace(fit, terms=tuple(t for t in fit.terms if is_portable(t) and t.name in fit.latent))
        )
        index = fit.study.index
        states = fit.study.cell_state[index.rank_cell]
        self.observed = np.where(np.arange(len(states))[:, None] < index.site_visits, states, -1)
        """(rank of the visit, site)"""

    def replicates(self, count: int, rng: np.random.Generator) -> Iterator[Replicate]:
        """Replicates from draws spread evenly over the posterior."""
        draws = spread_draws(self.effects, count)
        new_plots = self._states(draws, ("site", "plot"), rng)
        keeps_plots = np.median(self.effects.study.index.plot_size) >= _SEVERAL_SITES
        for pair in zip(self._states(draws, ("site",), rng) if keeps_plots else new_plots, new_plots, strict=True):
            yield Replicate(*(states.astype(np.int64) for states in pair))

    def steps(self, draws: Ints, fresh: tuple[Unit, ...], rng: np.random.Generator, given: int = 0) -> Iterator[Step]:
        """Each plot's visits in turn, with ``fresh`` effects. The first ``given`` remember the observed states."""
        effects, study, cells = self.effects, self.effects.study, self.effects.study.index.rank_cell
        years = study.index.cell_year[cells[:, study.index.site_bounds[:-1]]]
        forcing = Forcing(study.sites, observations=visit_columns(effects, study))
        at = effects.at_sites(years[0], years, [forcing], cells=cells, fresh=fresh)
        observed = np.where((self.observed >= 0) & (np.arange(len(cells)) >= given)[:, None], DRAWN, self.observed)
        return draw_paths(effects, at, draws, rng, observed=observed)

    def _states(self, draws: Ints, fresh: tuple[Unit, ...], rng: np.random.Generator) -> np.ndarray:
        index = self.effects.study.index
        states = np.full((len(draws), len(index.cell_site)), -1, dtype=np.int8)
        for step in self.steps(draws, fresh, rng):
            seen = self.observed[step.time] >= 0
            states[step.paths[:, None], index.rank_cell[step.time, seen]] = step.state[:, seen]
        return states
