"""Cover as it was observed, and as a Markov chain would carry it on, by years since each plot's starting visit."""

import numpy as np
import xarray as xr
from scipy.linalg import expm

from lattraj.derived.analysis.validation.baselines import markov_rates, powers
from lattraj.derived.inputs.yearly_tables import fill_years
from lattraj.model.normal import Array
from lattraj.study import Study
from lattraj.study.index import Ints
from lattraj.study.sampling import Sampling
from lattraj.study.timeline import first_years, last_years


def reference_cover(study: Study, start: Ints, times: Ints, sampling: Sampling) -> xr.Dataset:
    """``observed_cover`` (observed_year, state) and ``markov_cover`` (year, state), counted from ``start`` (plot).

    A plot's cover lies on straight lines between its visits, and the continuous-time chain goes on from its last. The
    observed cover follows the mean change of the plots that span each year, as long as they hold half of the sites.
    """
    index = study.index
    first = first_years(index) - start
    last = last_years(index) - start
    years = np.arange(first.min(), last.max() + 1)
    visit_year = index.visit_year - start[index.visit_plot]
    by_plot = _plot_cover(study, visit_year - years[0], len(years))
    weight = sampling.plot_weight / sampling.total

    # The observed cover adds up the yearly changes, from the mean cover in the first of the times.
    spanning = weight @ ((first[:, None] < years[1:]) & (years[1:] <= last[:, None]))
    change = np.tensordot(weight, np.diff(by_plot), axes=1) / spanning.clip(1e-12)
    summed = np.pad(change.cumsum(axis=1), [(0, 0), (1, 0)]).T
    anchor = times[0] - years[0]
    observed = (summed - summed[anchor] + weight @ by_plot[..., anchor]).clip(0, 1)
    covered = weight @ ((first[:, None] <= years) & (years <= last[:, None]))
    shown = (covered >= 0.5) & np.isin(years, visit_year)

    # The chain takes on the plots whose visits end in each year.
    yearly = expm(markov_rates(study, sampling.effective_weights))
    over_years = powers(yearly, max(int(times.max() - last.min()), 1))
    markov = np.zeros((len(times), len(study.states)))
    for end in np.unique(last):
        cover = np.tensordot(weight[last == end], by_plot[last == end], axes=1).T
        known = cover[np.minimum(times, end) - years[0]]
        markov += np.vecmat(known, over_years[np.maximum(times - end, 0)])

    arrays = {
        "observed_cover": (("observed_year", "state"), observed[shown]),
        "markov_cover": (("year", "state"), markov),
    }
    return xr.Dataset(arrays, {"observed_year": years[shown], "year": times, "state": list(study.states)})


def _plot_cover(study: Study, visit_position: Ints, n_years: int) -> Array:
    """(plot, state, year): the shares at each visit, on straight lines between them and held beyond them."""
    index = study.index
    seen = study.cell_state >= 0
    counts = np.zeros((len(index.visit_plot), len(study.states)))
    np.add.at(counts, (index.cell_visit[seen], study.cell_state[seen]), 1)
    cover = np.full((index.n_plots, len(study.states), n_years), np.nan)
    cover[index.visit_plot, :, visit_position] = counts / counts.sum(axis=1, keepdims=True)
    return fill_years(cover.reshape(-1, n_years)).reshape(cover.shape)
