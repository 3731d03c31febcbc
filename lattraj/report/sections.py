"""The sections that say what changed, and what goes with it."""

import warnings
from collections.abc import Mapping

import numpy as np
import xarray as xr

from lattraj.derived.analysis.drivers.associations import (
    driver_tables,
    is_clear,
    points,
    sentences,
    strongest,
    with_figures,
)
from lattraj.derived.analysis.transitions import transitions, usual_transitions
from lattraj.derived.analysis.true_states import error_matrix, real_change
from lattraj.derived.analysis.validation.backtest import Backtest
from lattraj.errors import LattrajWarning
from lattraj.fitting import Fit
from lattraj.report.blocks import Blocks, Table, Text, if_drawn, image
from lattraj.report.commands import Commands
from lattraj.report.plots.backtest import plot_backtest, plot_horizons
from lattraj.report.plots.cover import plot_changes, plot_cover, plot_flows
from lattraj.report.plots.drivers import plot_drivers, plot_responses
from lattraj.report.plots.durations import plot_durations
from lattraj.report.plots.maps import plot_map, plot_subplots
from lattraj.report.plots.matrices import plot_errors, plot_transitions
from lattraj.report.plots.periods import plot_periods
from lattraj.report.plots.scenarios import plot_groups, plot_scenario, plot_scenario_transitions
from lattraj.report.plots.trajectory import plot_trajectory
from lattraj.report.saved import outdated_note
from lattraj.report.tables import (
    change_table,
    changed_text,
    duration_table,
    estimate_text,
    intensity_table,
    scenario_table,
    value_table,
)
from lattraj.study.describing import changed_words
from lattraj.study.messages import count

_MOST_DRIVERS = 6
_MOST_LEADING = 3


def errors(fit: Fit) -> Blocks:
    if fit.has_errors:
        found = error_matrix(fit)
        source = "the accuracy assessment and the" if fit.study.assessment else "the"
        yield Text(
            f"The errors were learnt from {source} sequences of labels. Every fitted result below is about the true "
            "states, and what is called observed was counted from the labels. Backtests and checks score the labels."
        )
        yield image(plot_errors(found), "How the sites of each true state are labelled, with 95% intervals.")


def what_changed(fit: Fit, history: xr.Dataset) -> Blocks:
    """The first part of the summary, from the `cover_history`."""
    observed = 100 * history.sel(summary="observed", drop=True)
    whole = "the land" if "changed" in history else "the sites"
    if not len(fit.study.index.interval_plot):
        shares = (f"{state} {share:.1f}%" for state, share in observed["cover"][-1].to_series().items())
        yield Text(f"No plot was visited twice. The cover is {', '.join(shares)}.")
        return
    estimate = ""
    if "changed" in history:
        estimate = changed_words(history["changed"].to_numpy()[1:], float(history["changed_se"]), history.hectares)
    if fit.has_errors:
        true = 100 * history.sel(summary="mean")
        yield Text(". ".join(real_change(error_matrix(fit))))
        yield Text(f"True states: {_what_changed(true, history.aligned, whole, estimate)}")
        yield Text(f"As counted: {_what_changed(observed, history.aligned, whole)}")
    else:
        yield Text(_what_changed(observed, history.aligned, whole, estimate))


def cover(fit: Fit, history: xr.Dataset) -> Blocks:
    if not len(fit.study.index.interval_plot):
        return
    ragged = " Every site counts in every year, on straight lines between its observations."
    if history.attrs.get("of_maps"):
        yield Text("Counted on the whole maps.")
    elif "changed" in history:
        yield Text(fit.study.sampling.description)
        ragged = " Where a site was not observed, its state is imputed."
    caption = "Cover by year. Each state has its own scale."
    yield image(plot_cover(history), caption if history.aligned else caption + ragged)
    if history["gain"].sel(summary="observed").any():
        yield image(plot_changes(history), "Observed losses and gains, from each site's first observation to its last.")
    yield from if_drawn(plot_flows, fit, "Observed flows. A band has the colour of the state that it leaves.")


def _what_changed(observed: xr.Dataset, aligned: bool, whole: str, estimate: str = "") -> str:
    years = observed["year"].to_numpy()
    ends = observed["ends"].to_pandas()
    span = f"From {years[0]} to {years[-1]}" if aligned else "From their first observations to their last"
    net = ends.iloc[1] - ends.iloc[0]
    moves = [
        f"{state} {verb} most, from {ends[state].iloc[0]:.1f}% to {ends[state].iloc[1]:.1f}% of the cover."
        for state, verb in ((net.idxmin(), "fell"), (net.idxmax(), "rose"))
        if abs(net[state]) > 1e-9
    ]
    changed = estimate or f"{observed['gain'].sum():.1f}% of {whole} ended in another state."
    return " ".join([f"{span}, {changed}", *moves])


def what_goes_with_it(result: xr.Dataset) -> Blocks:
    """The second part of the summary, from `drivers`."""
    if not result.sizes["variable"]:
        yield Text("The model has no covariates. Name some in its formulas (--initial, --drift, --visit).")
    elif not with_figures(result).sizes["variable"]:
        yield Text("No covariate has a figure.")
    elif n_clear := int(strongest(result)["clear"].sum()):
        years = result.attrs["years"]
        after = f" after {count(years, 'year')}" if years else ""
        yield Text(f"Associations with the cover{after}, in percentage points ({result.attrs['prob']:.0%} intervals):")
        yield from (Text(words, "item") for words in sentences(result, min(n_clear, _MOST_LEADING)))
    else:
        yield Text("No covariate has a clear association: every interval includes zero.")


def strongest_drivers(result: xr.Dataset, commands: Commands, was_saved: bool) -> Blocks:
    yield from _notes(result)
    yield from _associations(result, commands, was_saved)


def _associations(result: xr.Dataset, commands: Commands, was_saved: bool) -> Blocks:
    if not with_figures(result).sizes["variable"]:
        return
    top = strongest(result)[:_MOST_DRIVERS]
    years = result.attrs["years"]
    when = f" after {years} years" if years else ""
    yield Text(
        f"What the cover would have been{when} had one covariate been different at "
        f"every site, in percentage points with {result.attrs['prob']:.0%} intervals. These are associations: "
        f"something that the model leaves out may cause both. {result.attrs.get('intervals', '')}"
    )
    yield from (Text(words, "item") for words in sentences(result, int(top["clear"].sum()))[_MOST_LEADING:])
    yield image(
        plot_drivers(result, most=_MOST_DRIVERS), "Each panel has its own scale. A rise in the climate is gradual."
    )
    flows = driver_tables(result)["drivers-transitions"].dropna()
    flows = flows[flows["variable"].isin(top["variable"]) & is_clear(flows)]
    if len(flows := flows.iloc[np.argsort(-(flows["mean"].abs() * flows["count"]), kind="stable")][:_MOST_DRIVERS]):
        rows = [[row["contrast"], f"{row['from']} → {row['to']}", points(row)] for _, row in flows.iterrows()]
        yield Table("", ["Change", "Main transitions", "Points"], rows, labels=2)
    if "group" in result.dims:
        table = driver_tables(result, groups=True)["drivers"].merge(top[["variable", "state"]])
        rows = [[row["contrast"], row["state"], row.iloc[0], points(row)] for _, row in table.iterrows()]
        yield Table(f"By {result.attrs['by']}", ["Change", "State", result.attrs["by"], "Points"], rows, labels=3)
    if result.sizes["curve"]:
        yield image(plot_responses(result), "Response curves: cover at the last visit, if all sites had this value.")
    elif not was_saved:
        yield Text("To write the tables, and to add response curves to this report:")
        yield Text(f"{commands.run('drivers')}\n{commands.report()}", "command")


def backtest(result: Backtest | None, commands: Commands) -> Blocks:
    if result is None:
        if commands.backtest():
            yield Text(
                "The model's forecasts are untested. This fits it again without some visits, and scores it on them:"
            )
            yield Text(f"{commands.backtest()}\n{commands.report()}", "command")
        return
    yield Text(result.summary, "lead")
    if result.reason:
        yield Text(result.reason)
    if result.cover is not None:
        yield image(plot_backtest(result), "Cover as forecast from earlier visits, and as it was then observed.")
        yield image(plot_horizons(result), "The log score of those forecasts, site by site, beside simple forecasters.")


def transition_matrices(fit: Fit, saved: xr.Dataset | None) -> Blocks:
    if fit.limitation:
        yield Text(f"Transitions cannot be derived from this model: {fit.limitation}.", "note")
        return
    study = fit.study
    seen = fit.study.cell_previous[fit.study.cell_state >= 0]
    lacking = set(seen[seen >= 0]) - set(np.flatnonzero(study.observed_transitions().sum("to")))
    with warnings.catch_warnings(action="ignore", category=LattrajWarning):
        table = transitions(fit, consecutive=True) if lacking else usual_transitions(fit)
    if fit.has_errors or "hectares" in table:
        yield Text(estimate_text(table))
    elif table["count"].any():
        yield Text(
            "Each row takes the sites that were in one state, and shows the share of them in each state later. The "
            "fitted matrix uses each site's own fitted effects, so it lies near the observed one under most models. "
            "The checks are the test of the model."
        )
    for result in [table] + ([] if saved is None else [saved]):
        by = f", by {result.attrs['by']}" if result.attrs["by"] else ""
        yield Text(f"{result.attrs['period'].capitalize()}{by}", "heading")
        yield from _notes(result)
        if result.attrs.get("estimate", "fitted") != table.attrs["estimate"]:
            yield Text(estimate_text(result))
        if "period" in result.dims:
            yield image(plot_periods(result), f"Each transition by period. {result.attrs['intervals']}")
            yield change_table(result)
        elif result["mean"].notnull().any():
            if "changed" in result and result is not table:
                yield Text(changed_text(result), "lead")
            yield image(plot_transitions(result), f"All transitions. {result.attrs['intervals']}")
            if result is table:
                yield image(plot_transitions(result, off_diagonal=True), "The changes alone, on a scale of their own.")
            yield from (change_table(result), intensity_table(result))
        if "stock" in result:
            yield value_table(result)


def _notes(result: xr.Dataset) -> Blocks:
    if outdated := outdated_note(result):
        yield Text(outdated, "lead")
    notes = [result.attrs.get("note", ""), *result.attrs.get("notes", "").splitlines()]
    yield from (Text(note, "note") for note in notes if note)


def lasting(saved: xr.Dataset | None, commands: Commands) -> Blocks:
    if saved is not None:
        yield Text(f"{saved.attrs['description']} A spell that falls between two surveys is not seen.")
        yield from _notes(saved)
        yield image(plot_durations(saved), f"Durations, and first arrivals. {saved.attrs['intervals']}")
        yield duration_table(saved)
    elif commands.can_forecast and any(term.part != "start" for term in commands.of.terms):
        yield Text("To add how long each state lasts, and how soon it is first reached:")
        yield Text(f"{commands.run('durations')}\n{commands.report()}", "command")


def places(fit: Fit) -> Blocks:
    study = fit.study
    what = "commonest state, and the share of its subplots that" if study.has_subplots else "state, and whether it"
    if study.has_coordinates:
        caption = f"Each plot's observed {what} changed between its first and last visit."
        if study.is_of_cells:
            caption += " Changed cells were sampled far more densely."
        yield image(plot_map(study), caption)
    if study.has_subplots:
        yield image(plot_subplots(study), "The plot in which the most subplots changed. White ones were not observed.")
    if not fit.limitation and not fit.link.reads_previous:
        is_sliced = len(fit.link.components(study.states)) > 2
        sliced = " The rest of eta is held at the site's mean." if is_sliced else ""
        caption = (
            "One site's latent trajectory (the posterior mean, with single draws in grey) over the regions in which "
            f"each state is the most probable. Dots have the colour of the observed state.{sliced}"
        )
        yield image(plot_trajectory(fit), caption)


def projections(scenarios: Mapping[str, xr.Dataset]) -> Blocks:
    for name, scenario in scenarios.items():
        yield Text(name, "heading")
        yield Text(scenario.attrs.get("description", ""))
        yield from _notes(scenario)
        bands = (
            f"Bands and intervals hold {scenario.attrs.get('prob', 0.95):.0%}. {scenario.attrs.get('intervals', '')}"
        )
        yield image(plot_scenario(scenario), f"Projected cover, and each state's losses and gains by the end. {bands}")
        if "group" in scenario.dims:
            yield image(plot_groups(scenario), f"By {scenario.attrs['by']}.")
        yield scenario_table(scenario)
        if "stock" in scenario:
            yield value_table(scenario)
        yield image(plot_scenario_transitions(scenario), "Projected transitions over the whole horizon.")
