"""Cover and transitions in the years after a visit, under a chosen climate."""

import hashlib
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray
from scipy.special import expit

from lattraj.derived.forecasting.effects import Effects
from lattraj.derived.forecasting.forcing import Drift, Forcing, read_events, variables_from
from lattraj.derived.forecasting.paths import draw_paths
from lattraj.derived.forecasting.scenario_climate import ScenarioClimate
from lattraj.derived.forecasting.yearly_tables import Source, check_mass, whole_number
from lattraj.errors import InputError, LattrajWarning
from lattraj.fitting import Fit
from lattraj.model.continuation.timeline import cell_of, last_years
from lattraj.model.sticks import from_breaks
from lattraj.study import Study, limits
from lattraj.study.index import Ints
from lattraj.study.messages import count, listing

Floats = NDArray[np.float64]

_SHARED = ("fit", "start", "years", "every", "draws", "seed", "expected")
"""Two scenarios have the same random numbers if these agree."""


def project(
    fit: Fit,
    *,
    years: int,
    change: Mapping[str, float] | None = None,
    climate: Source | Sequence[Source] | None = None,
    events: Source | None = None,
    start: Literal["first", "last"] = "first",
    expected: bool = False,
    draws: int = 200,
    every: int = 1,
    prob: float = 0.95,
    seed: int = 0,
) -> xr.Dataset:
    """Carry every subplot ``years`` on from its plot's first or last visit.

        eta[t] = eta[start] + X[start+1..t] beta + noise[start+1..t]

    Up to a plot's last visit the climate and events are the observed ones, and the noise is tied to its fitted sums.

    Parameters
    ----------
    change
        For climate variables, the total change from the starting visit to the end. Others stay as at the last visit.
    climate
        A table or file with ``year``, ``plot`` and climate variables for the years after the last visit. Several of
        them, or one with a ``member`` column, form an ensemble whose members get equal shares of the paths.
    events
        A table or file of events after the last visit. By default there are none.
    expected
        Use the state probabilities in place of drawn states, which leaves out the sampling noise.
    draws, every
        The number of paths, and the years between the points at which cover is given.

    Returns
    -------
    ``cover`` (year, state), ``transitions`` (from, to), and ``gain``, ``loss`` and ``net`` (state) as shares of all
    subplots, each with a first dimension ``summary``: the mean, and the interval of mass `prob` from lower to upper.
    ``year`` counts from the starting visit. ``cover_draws`` and ``flow_draws`` hold each path's shares.
    """
    years = whole_number("years", years, 1, limits.YEAR_SPAN)
    draws, every = whole_number("draws", draws, 1, 100_000), whole_number("every", every, 1, limits.YEAR_SPAN)
    seed = whole_number("seed", seed, 0, 2**63 - 1)
    check_mass(prob)
    if start not in ("first", "last"):
        raise InputError(f"start must be 'first' or 'last', not {start!r}.")
    effects, study, index = Effects(fit), fit.study, fit.study.index
    visit = index.visit_bounds[:-1] if start == "first" else index.visit_bounds[1:] - 1
    times = np.union1d(np.arange(0, years, every), [years])
    designs = [linear.design for linear in effects.linear("change")]
    if not any(term.part == "change" for term in fit.terms):
        raise InputError("This fit says nothing about change, so it cannot be projected. Plots need a second visit.")
    weather = ScenarioClimate(
        study, variables_from(designs, "climate"), index.visit_year[visit], years, change, climate
    )
    if weather.n_members > draws:
        raise InputError(f"The ensemble has {weather.n_members} members, so it needs at least as many draws.")
    happenings, notes = _scenario_events(study, variables_from(designs, "events"), events)
    drifts = _drifts(effects, index.visit_year[visit], times, weather.tables(), happenings)
    notes = weather.notes + notes
    for note in notes:
        warnings.warn(note, LattrajWarning, stacklevel=2)

    noise, chance, shuffle = np.random.default_rng(seed).spawn(3)
    posterior, member = np.arange(draws) * effects.n_draws // draws, shuffle.permutation(draws) % weather.n_members
    cover, flow = np.zeros((draws, len(times), len(study.states))), np.zeros((draws, *[len(study.states)] * 2))
    for paths, time, eta in draw_paths(effects, visit, times, drifts, posterior, member, noise):
        shares = _state_shares(eta, None if expected else chance)
        cover[paths, time] = shares.mean(axis=2)
        if time == 0:
            first = shares
        elif time == len(times) - 1:
            flow[paths] = first.astype(float) @ shares.swapaxes(1, 2) / shares.shape[2]

    seen = study.cell_state[cell_of(index, visit[index.site_plot], np.arange(len(index.site_plot)))]
    unused = ~np.isin(np.arange(len(study.states)), seen)
    if unused.any():
        notes.append(f"No site starts in {listing(np.array(study.states)[unused])}: such a row of transitions is NaN.")
    with np.errstate(invalid="ignore"):
        matrices = np.where(unused[:, None], np.nan, flow / flow.sum(axis=2, keepdims=True))
    states = list(study.states)
    coords = {"year": times, "state": states, "from": states, "to": states, "member": ("path", member)}
    coords["calendar_year"] = "year", int(np.median(index.visit_year[visit])) + times
    settings = fit_digest(fit), start, years, every, draws, seed, int(expected)
    description = _describe(years, start, weather, climate is not None, events is not None)
    attrs = dict(zip(_SHARED, settings, strict=True)) | {"description": description, "notes": "\n".join(notes)}
    return _summarise(cover, flow, matrices, coords, attrs | {"prob": prob})


def compare_scenarios(scenario: xr.Dataset, baseline: xr.Dataset) -> xr.Dataset:
    """``scenario`` minus ``baseline``, path by path, in the layout of `project`.

    Both have the same posterior draws and noise, so the interval is that of the difference which their forcing makes.
    """
    require_shared(scenario.attrs, baseline.attrs)
    cover, flow, matrices = (
        scenario[name].to_numpy() - baseline[name].to_numpy()
        for name in ("cover_draws", "flow_draws", "transition_draws")
    )
    notes = dict.fromkeys(f"{scenario.attrs['notes']}\n{baseline.attrs['notes']}".splitlines())
    attrs = scenario.attrs | {
        "description": f"The difference between two scenarios. {scenario.description} Minus: {baseline.description}",
        "notes": "\n".join(filter(None, notes)),
        "difference": 1,
    }
    return _summarise(cover, flow, matrices, scenario.drop_vars(["member", "summary"], errors="ignore").coords, attrs)


def require_shared(ours: Mapping[Any, Any], theirs: Mapping[Any, Any]) -> None:
    """Refuse the settings of two scenarios that do not have the same random numbers."""
    for name in _SHARED:
        if ours.get(name) is None or ours[name] != theirs.get(name):
            raise InputError(
                f"Scenarios share their random numbers only if they agree in {', '.join(_SHARED)}. These differ in "
                f"{name}: {ours.get(name)} and {theirs.get(name)}. Project one of them again."
            )


def fit_digest(fit: Fit) -> str:
    """Tells one fit from another, and is the same after saving."""
    eta = fit.latent["eta"].transpose("sample", "stick", "cell")[:, 0, :100].to_numpy().astype("<f4")
    return hashlib.sha256(fit.study.fingerprint().encode() + eta.tobytes()).hexdigest()[:16]


def _scenario_events(study: Study, names: list[str], source: Source | None) -> tuple[pd.DataFrame | None, list[str]]:
    """The study's events up to each plot's last visit, and the user's after it."""
    own, plots = study.events, study.plots["plot"]
    if source is not None and not names:
        raise InputError("The table of events would have no effect, because the fitted drift uses no events.")
    if not names or own is None:
        return None, []
    last = pd.Series(last_years(study.index), plots)
    past, given = own[own["year"] <= own["plot"].map(last)], read_events(study, source, plots)
    if given is None:
        return past, [f"The scenario has no events ({listing(names)}) after the last visit. Give some with --events."]
    future = given["year"] > given["plot"].map(last)
    early = count(int((~future).sum()), "row")
    notes = [] if future.all() else [f"Left out {early} of events: up to a plot's last visit the observed ones count."]
    return pd.concat([past, given[future]]), notes


def _drifts(
    effects: Effects, start: Ints, times: Ints, climates: Iterable[pd.DataFrame | None], events: pd.DataFrame | None
) -> list[Drift]:
    """Each linear term with its rows (member, time, row, column), summed from the start."""
    sites, plot, linears = effects.study.sites, effects.study.index.site_plot, effects.linear("change")
    ends = start[plot] + times[:, None]
    begins = np.concatenate([ends[:1], ends[:-1]])
    drifts: list[Drift] = []
    rows: list[list[NDArray[np.float32]]] = [[] for _ in linears]
    for climate in climates:
        drifts = [Forcing(sites, plot, climate, events).drift(linear, begins, ends) for linear in linears]
        for members, drift in zip(rows, drifts, strict=True):
            members.append(drift.rows.cumsum(axis=0).astype(np.float32))
    return [Drift(one.linear, np.stack(members), one.row, one.plot) for one, members in zip(drifts, rows, strict=True)]


def _state_shares(eta: NDArray[np.float32], rng: np.random.Generator | None) -> NDArray[np.float32]:
    """(path, state, site): the probabilities for eta (path, stick, site), or indicators of drawn states."""
    shares = from_breaks(expit(eta), axis=1)
    if rng is None:
        return shares
    reached = rng.random((len(eta), 1, eta.shape[2]), dtype=np.float32) >= shares[:, :-1].cumsum(axis=1)
    return (reached.sum(axis=1, keepdims=True) == np.arange(shares.shape[1])[:, None]).astype(np.float32)


def _summarise(cover: Floats, flow: Floats, matrices: Floats, coords: Any, attrs: dict[Any, Any]) -> xr.Dataset:
    moved = flow * (1 - np.eye(flow.shape[1]))
    gain, loss = moved.sum(axis=1), moved.sum(axis=2)
    draws = {"cover": (("year", "state"), cover), "transitions": (("from", "to"), matrices)}
    by_state = {name: (("state",), values) for name, values in (("gain", gain), ("loss", loss), ("net", gain - loss))}
    tails = [(1 - attrs["prob"]) / 2, (1 + attrs["prob"]) / 2]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Mean of empty slice|All-NaN slice")
        variables = {
            name: (("summary", *dims), [np.nanmean(values, axis=0), *np.nanquantile(values, tails, axis=0)])
            for name, (dims, values) in (draws | by_state).items()
        }
    paths = {
        "cover_draws": (("path", "year", "state"), cover),
        "flow_draws": (("path", "from", "to"), flow),
        "transition_draws": (("path", "from", "to"), matrices),
    }
    return xr.Dataset(variables | paths, coords, attrs).assign_coords(summary=["mean", "lower", "upper"])


def _describe(years: int, start: str, weather: ScenarioClimate, table: bool, events: bool) -> str:
    parts = [f"{name} {value:+g}" for name, value in weather.change.items()]
    if table:
        parts.append(f"an ensemble of {weather.n_members} climates" if weather.n_members > 1 else "a climate table")
    if events:
        parts.append("a table of events")
    forcing = " and ".join(parts) or "no further change in climate"
    return f"{count(years, 'year')} from each plot's {start} visit, with {forcing}."
