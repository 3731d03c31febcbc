"""Replicates of a study's observations in which the random effects are drawn anew.

A site's fitted effect is chosen to reproduce its own states, so data drawn from the fitted eta agree with the
observations under nearly any model. Here, for each posterior draw,

    eta_rep = eta - (fitted effects and memory) + (fresh effects with the same variances, and memory of the replicate),

which leaves the coefficients, and any term of the user's own, as they were fitted.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from lattraj.derived.engine.fitted_model import FittedModel
from lattraj.derived.engine.paths import DRAWN, UNSEEN, draw_paths, drawn_labels, observable, spread_draws
from lattraj.model.fitted.targets import Unit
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


def replicates(model: FittedModel, count: int, rng: np.random.Generator) -> Iterator[Replicate]:
    """Replicates from draws spread evenly over the posterior."""
    draws = spread_draws(model, count)
    new_plots = drawn_states(model, draws, rng, ("site", "plot"))
    keeps_plots = np.median(model.study.index.plot_size) >= _SEVERAL_SITES
    for pair in zip(drawn_states(model, draws, rng, ("site",)) if keeps_plots else new_plots, new_plots, strict=True):
        yield Replicate(*(states.astype(np.int64) for states in pair))


def states_from_first(model: FittedModel, count: int, rng: np.random.Generator) -> Ints:
    """(path, cell): replicates that keep each site's first observation, and the effects that a forecast keeps."""
    is_first = model.study.cell_previous < 0
    fresh: tuple[Unit, ...] = ("site", "plot") if any(each.spec.part == "change" for each in model.terms) else ()
    states = drawn_states(model, spread_draws(model, count), rng, fresh, given=is_first)
    return np.where(is_first, model.study.cell_state, states)


def drawn_states(
    model: FittedModel,
    draws: Ints,
    rng: np.random.Generator,
    fresh: tuple[Unit, ...] = (),
    *,
    given: bool | NDArray[np.bool_] = False,
) -> NDArray[np.int8]:
    """(path, cell), with ``fresh`` effects. A site remembers its own draws, or the cells that are ``given``."""
    targets = model.at_visits(fresh=fresh)
    states = np.full((len(draws), len(model.study.cell_state)), -1, dtype=np.int8)
    seen = observable(model, targets)
    cells = model.study.index.rank_cell
    source = model.cell_sources(model.study)
    is_given = np.broadcast_to(given, states.shape[1])[cells]
    remembered = np.where(seen, np.where(is_given, cells, DRAWN), UNSEEN)
    for survey in draw_paths(model, targets, draws, rng, given=remembered):
        labels = drawn_labels(model, draws[survey.paths], survey, source[cells[survey.time]], rng)
        states[survey.paths[:, None], cells[survey.time, seen[survey.time]]] = labels[:, seen[survey.time]]
    return states
