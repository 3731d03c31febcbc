"""A fit's forecast of the cases of a fold."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from lattraj.derived.analysis.validation.holdout import Fold
from lattraj.derived.engine.fitted_model import FittedModel
from lattraj.derived.engine.moments import chunks, site_moments
from lattraj.derived.engine.own_effects import own_shifts
from lattraj.derived.engine.paths import draw_paths, drawn_labels, spread_draws
from lattraj.derived.inputs.events import borrowed_events
from lattraj.derived.inputs.forcing import completed_climate, visit_columns
from lattraj.fitting import Fit
from lattraj.model.fitted.targets import Forcing, Targets
from lattraj.study.timeline import last_years

Floats = NDArray[np.float64]

PATHS, _FEWEST_PATHS, _PLOT_YEARS = 400, 100, 40_000_000
"""Paths, which are fewer where they would draw the noise of more than so many plots and years."""
_MOST_PATHS, _SIMULATED_STATES = 4000, 4_000_000
"""A small study gets more paths, up to so many states in all, since few sites do not average their noise away."""
_BACKTEST_DRAWS = 400
_EVENT_TABLES, _EVENT_ROWS = (10, 100), 400_000
"""The fewest and the most tables of borrowed events, and the rows of a design that they should make between them."""


@dataclass(frozen=True, eq=False)
class Forecast:
    """What is kept of one fit."""

    probability: Floats
    """(case, state)"""
    cover: Floats
    """(year, state, 2): the central 95% of the simulated cover of the cases of each year, for a cut."""
    draws: int
    converged: bool
    notes: list[str] = field(default_factory=list)


def forecast(fit: Fit, fold: Fold) -> Forecast:
    """From the fit of a fold's training study, averaged over unknown events. It is of the labels, errors and all.

    The noise and each site's own effect are integrated out. With memory that holds for the first held-out visit; at
    later ones the paths remember states drawn at those between, and the probabilities of the last step are averaged.
    """
    model = FittedModel(fit, draws=None if fold.cut is None else _BACKTEST_DRAWS)
    study = fit.study
    rng = np.random.default_rng(0)
    size = len(study.states)
    if not len(fold.cell):
        return Forecast(np.zeros((0, size)), np.zeros((0, size, 2)), model.n_draws, fit.convergence.reliable)
    targets = model.at_sites(last_years(study.index), fold.years, _forcings(model, fold, rng))
    needs_paths = (model.has_memory & (fold.time > 0)) | (not model.has_moments)

    probability = _integrated(model, targets, fold, ~needs_paths, rng)
    band = np.zeros((len(np.unique(fold.year)), size, 2))
    if fold.cut is not None or needs_paths.any():
        on_paths, cover = _simulated(model, targets, fold, rng)
        probability[needs_paths] = on_paths[needs_paths]
        band = np.moveaxis(np.quantile(cover, [0.025, 0.975], axis=0, method="inverted_cdf"), 0, -1)
    return Forecast(probability, band, model.n_draws, fit.convergence.reliable)


def _integrated(
    model: FittedModel, targets: Targets, fold: Fold, is_wanted: NDArray[np.bool_], rng: np.random.Generator
) -> Floats:
    """(case, state): the probabilities of the wanted cases, from the moments of eta."""
    probability = np.zeros((len(fold.cell), len(model.study.states)))
    by_time = {time: replace(targets, years=fold.years[[time]]) for time in np.unique(fold.time[is_wanted])}
    for sites in chunks(np.unique(fold.site[is_wanted]), model.n_draws * model.n_components):
        shifts = own_shifts(model, sites, rng)
        for time, one in by_time.items():
            cases = np.flatnonzero((fold.time == time) & np.isin(fold.site, sites))
            for some, eta in site_moments(model, one, fold.site[cases]):  # At most one chunk.
                of_some = shifts and [(weight, shift[..., np.searchsorted(sites, some)]) for weight, shift in shifts]
                by_draw = model.link.mean_probabilities(eta, one.history.previous[some], model.study.allowed, of_some)
                probability[cases] = by_draw.mean(axis=0).T
    return probability


def _simulated(model: FittedModel, targets: Targets, fold: Fold, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """The mean probabilities (case, label), and the cover (path, year, label) of each year's cases."""
    n_paths = _count_paths(model, fold)
    codes = np.arange(len(model.study.states))
    years, year = np.unique(fold.year, return_inverse=True)
    weight = fold.weight
    probability = np.zeros((len(fold.cell), len(codes)))
    cover = np.zeros((n_paths, len(years), len(codes)))

    draws = spread_draws(model, n_paths)
    case_source = model.cell_sources(fold.study)[fold.cell]
    source = np.zeros_like(targets.plot)
    for survey in draw_paths(model, targets, draws, rng, member=rng.permutation(n_paths) % len(targets.forcings)):
        now = fold.time == survey.time
        source[fold.site[now]] = case_source[now]
        chances = model.label_chances(draws[survey.paths], survey.probability, source)
        probability[now] += chances.sum(axis=0, dtype=float).T[fold.site[now]] / n_paths

        labels = drawn_labels(model, draws[survey.paths], survey, source, rng)
        for one_year in np.unique(year[now]):
            cases = np.flatnonzero(now & (year == one_year))
            cover[survey.paths, one_year] += (labels[:, None, fold.site[cases]] == codes[:, None]) @ weight[cases]
    return probability, cover / np.bincount(year, weight)[:, None].clip(1e-300)


def _count_paths(model: FittedModel, fold: Fold) -> int:
    index = model.study.index
    wanted = PATHS
    if not model.has_moments:
        wanted = np.clip(_SIMULATED_STATES // (len(index.site_plot) * max(len(fold.years), 1)), PATHS, _MOST_PATHS)
    plot_years = index.n_plots * int(fold.years.max() - index.visit_year.min() + 1)
    return int(np.clip(_PLOT_YEARS // plot_years, _FEWEST_PATHS, wanted))


def _forcings(model: FittedModel, fold: Fold, rng: np.random.Generator) -> list[Forcing]:
    """The climate and the visits' own covariates are taken as known, and the events are not."""
    study = model.study
    spans = (model.study.index.visit_year, fold.years[-1])
    climate = completed_climate(study, model.columns_from("climate"), None, *spans)
    forcing = Forcing(study.sites, climate, None, visit_columns(model, fold.study))
    if not model.columns_from("events"):
        return [forcing]
    count = min(model.n_draws, int(np.clip(_EVENT_ROWS // (len(fold.years) * len(forcing.sites)), *_EVENT_TABLES)))
    tables = borrowed_events(study, fold.years[-1], count, rng)
    return [replace(forcing, events=pd.concat([study.events, table])) for table in tables]
