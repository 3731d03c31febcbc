"""What each section of the report says and shows."""

import warnings
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from lattraj.derived.transitions import transitions
from lattraj.fitting import Fit
from lattraj.fitting.convergence import ESS_TARGET, RHAT_LIMIT
from lattraj.report.blocks import Image, Table, Text, image
from lattraj.report.plots.checks import CHECK_TITLES, plot_checks, plot_sensitivity
from lattraj.report.plots.maps import plot_map, plot_subplots
from lattraj.report.plots.matrices import plot_transitions
from lattraj.report.plots.parameters import coefficients, plot_coefficients, plot_ranks, plot_traces
from lattraj.report.plots.scenarios import plot_scenario, plot_scenario_transitions
from lattraj.report.plots.trajectory import plot_trajectory
from lattraj.report.verdict import sensitivity_finding
from lattraj.study.messages import count

Blocks = Iterator[Text | Table | Image]

_SAMPLERS = {"pg": "the Pólya-Gamma step", "gibbs": "plain Gibbs", "nuts": "NUTS", "pg+nuts": "Pólya-Gamma and NUTS"}


def overview(fit: Fit) -> str:
    index, attrs = fit.study.index, fit.tree.attrs
    counts = [count(index.n_plots, "plot"), count(len(index.visit_plot), "visit")]
    if fit.study.has_subplots:
        counts.insert(1, count(len(index.site_plot), "subplot"))
    first, last = index.visit_year.min(), index.visit_year.max()
    words = f"{', '.join(counts)}, {first}" + (f" to {last}." if last > first else ".")
    if "model" in attrs:
        words += f" Model: {attrs['model']}, sampled with {_SAMPLERS.get(attrs.get('sampler', ''), 'PyMC')}."
    return words


def chains(fit: Fit) -> Blocks:
    from arviz_stats import summary

    table = fit.convergence.table
    with warnings.catch_warnings(action="ignore"):
        bounds = summary(fit.posterior, kind="stats", ci_prob=0.95, ci_kind="eti", round_to="none")
    values = table.join(bounds.iloc[:, 2:4].set_axis(["lower", "upper"], axis=1))
    rows = [
        [str(name), *(_number(row[column]) for column in ("mean", "sd", "lower", "upper"))]
        + [_number(row["r_hat"], ".3f"), _number(row["ess_bulk"], ",.0f"), _number(row["ess_tail"], ",.0f")]
        for name, row in values.iterrows()
    ]
    good = (values["r_hat"] <= RHAT_LIMIT) & (values[["ess_bulk", "ess_tail"]] >= ESS_TARGET).all(axis=1)
    yield Text(
        "R-hat compares the chains with each other, and the effective sample size (ESS) says how many independent "
        f"draws they are worth. The summary marks any R-hat above {RHAT_LIMIT} and any ESS below {ESS_TARGET}."
    )
    columns = ["Parameter", "Mean", "sd", "2.5%", "97.5%", "R-hat", "Bulk ESS", "Tail ESS"]
    yield Table("ArviZ summary", columns, rows, set(np.flatnonzero(~good)))
    yield image(plot_ranks(fit), "Ranks: chains that agree lie flat at 10%. Each variable shows its slowest value.")
    yield image(plot_traces(fit), "Traces: chains that have mixed overlap, with no trend.")


def coefficient_intervals(fit: Fit) -> Blocks:
    states = fit.study.states
    parts = [part for part in ("start", "change") if coefficients(fit, part)]
    if not parts:
        yield Text("This model has no linear terms that lattraj recognises. The summary lists its parameters.", "note")
        return
    if fit.limitation:
        yield Text("This model has a likelihood of its own. What follows holds only if that breaks sticks.", "note")
    later = f" Those of {states[1]} weigh it against the states after it, given that a site is not {states[0]}."
    yield Text(
        "Coefficients are conditional log odds. The model goes through the states in order, and asks of each whether "
        f"a site is in it or in a later one. A positive coefficient of {states[0]} favours it over all others."
        f"{later * (len(states) > 2)} {states[-1]} is what remains, and has no coefficients. A state's cover also "
        "depends on the coefficients of the states before it, so read its gains and losses from the transitions."
    )
    if "latent_scale" in fit.posterior:
        yield Text(
            "The data say little about the common size of the raw coefficients, so they are shown divided by the "
            "latent scale, the spread between sites that no term explains. The summary has both forms."
        )
    marks = "Means with 50% and 95% intervals."
    if "start" in parts:
        yield image(plot_coefficients(fit), f"Initial state, with the covariates standardised. {marks}")
    if "change" in parts:
        caption = f"Drift: the intercept is the change in a year, and other terms are in their own units. {marks}"
        yield image(plot_coefficients(fit, part="change"), caption)


def transition_matrices(fit: Fit) -> Blocks:
    if fit.limitation:
        yield Text(f"Transitions cannot be derived from this model: {fit.limitation}.", "note")
        return
    table = transitions(fit)
    if table.attrs["note"]:
        yield Text(table.attrs["note"], "note")
    if table["count"].any():
        yield Text(
            "Each row takes the sites that began in one state, and shows the share of them in each state at the last "
            "visit. The fitted matrix uses each site's own fitted trajectory, so it lies near the observed one under "
            "most models. The checks are the test of the model."
        )
        yield image(plot_transitions(table), "All transitions. Intervals hold 95%.")
        yield image(plot_transitions(table, off_diagonal=True), "The changes alone, on a scale of their own.")


def places(fit: Fit) -> Blocks:
    study = fit.study
    what = "commonest state, and the share of its subplots that" if study.has_subplots else "state, and whether it"
    yield image(plot_map(study), f"Each plot's observed {what} changed between its first and last visit.")
    if study.has_subplots:
        yield image(plot_subplots(study), "The plot in which the most subplots changed. White ones were not observed.")
    if not fit.limitation:
        sliced = " The other sticks are held at the site's mean." * (len(study.states) > 3)
        caption = (
            "One site's latent trajectory (the posterior mean, with single draws in grey) over the regions in which "
            f"each state is the most probable. Dots have the colour of the observed state.{sliced}"
        )
        yield image(plot_trajectory(fit), caption)


def projections(scenarios: Mapping[str, xr.Dataset]) -> Blocks:
    for name, scenario in scenarios.items():
        yield Text(name, "heading")
        yield Text(scenario.attrs.get("description", ""))
        yield from (Text(note, "note") for note in scenario.attrs.get("notes", "").splitlines())
        bands = f"Bands and intervals hold {scenario.attrs.get('prob', 0.95):.0%}."
        yield image(plot_scenario(scenario), f"Projected cover, and each state's losses and gains by the end. {bands}")
        yield image(plot_scenario_transitions(scenario), "Projected transitions over the whole horizon.")


def model_checks(checks: pd.DataFrame | str, sensitivity: Sequence[xr.Dataset]) -> Blocks:
    yield Text("Predictive checks", "heading")
    if isinstance(checks, str):
        yield Text(checks, "note")
    else:
        yield from _predictive(checks)
    for kind, heading, flag in (
        ("priors", "Priors", "--priors"),
        ("state order", "Order of the states", "--state-order"),
    ):
        yield Text(heading, "heading")
        results = [result for result in sensitivity if result.attrs["kind"] == kind]
        for result in results:
            yield from _sensitivity(result)
        if not results:
            yield Text("Not run, because it fits the model again several times. To add it to this report:")
            yield Text(f"lattraj report DIR {flag}", "code")


def study_facts(fit: Fit) -> Blocks:
    yield Text(fit.study.describe(), "code")


def _predictive(checks: pd.DataFrame) -> Blocks:
    if not checks.empty:
        yield Text(
            f"The study was replicated {checks.attrs['draws']} times from the posterior, with the random effects drawn "
            "anew. One statistic in twenty falls outside its band by chance, so a statistic counts as missed only if "
            "at most 1% of replicates stray as far in any statistic of the same check."
        )
        yield image(plot_checks(checks), "Observed statistics against their replicates.")
        rows = [
            [CHECK_TITLES[row["check"]], row["statistic"]]
            + [_number(row[name]) for name in ("observed", "mean", "lower", "upper")]
            + [f"{row['p_value']:.3f}"]
            for _, row in checks.iterrows()
        ]
        columns = ["Check", "Statistic", "Observed", "Replicated", "2.5%", "97.5%", "p"]
        yield Table("All statistics", columns, rows, set(np.flatnonzero(checks["flagged"])), labels=2)
    yield from (Text(note, "note") for note in checks.attrs["notes"])


def _sensitivity(result: xr.Dataset) -> Blocks:
    finding = sensitivity_finding(result)
    yield Text(" ".join([f"{finding.headline}.", *finding.details]))
    if result["shift"].notnull().any():
        yield image(plot_sensitivity(result), "The expected transitions that move most, with 95% intervals.")
    if "parameters" in result:
        values = result["parameters"].transpose("parameter", "variant", "summary")
        rows = [
            [str(name), *("{} ({} to {})".format(*map(_number, summary)) for summary in row)]
            for name, row in zip(values["parameter"].to_numpy(), values.to_numpy(), strict=True)
        ]
        yield Table("Means and 95% intervals", ["Parameter", *map(str, values["variant"].to_numpy())], rows)


def _number(value: float, form: str | None = None) -> str:
    return format(value, form or (",.0f" if abs(value) >= 100 else ".3g")) if np.isfinite(value) else "–"
