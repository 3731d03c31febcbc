"""report.html: one file that needs no network, no scripts and no other files."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd
import xarray as xr

from lattraj.derived.analysis.checks.predictive import usual_checks
from lattraj.derived.analysis.validation.backtest import Backtest, backtest_of
from lattraj.derived.products.scenario_files import load_scenarios
from lattraj.errors import LattrajWarning, UnsupportedModelError
from lattraj.fitting import Fit, parallel
from lattraj.fitting.result import FIT_FILE
from lattraj.fitting.result_files import write_bytes
from lattraj.report import diagnostics, sections
from lattraj.report.blocks import Blocks, Text
from lattraj.report.commands import Commands
from lattraj.report.methods import SAMPLERS, methods
from lattraj.report.plots.style import state_colors
from lattraj.report.saved import load_results
from lattraj.report.saved_maps import map_blocks
from lattraj.report.simulations import forking_cores, quick_drivers, simulate_ahead, usual_cover
from lattraj.report.verdict import Verdict, forecast_findings, judge
from lattraj.study.messages import count

REPORT_FILE = "report.html"

_SUMMARY = ("What changed", "What goes with it")
_RESULTS = (
    "Errors",
    "Cover",
    "Drivers",
    "Backtest",
    "Scenarios",
    "Maps",
    "Transitions",
    "Durations",
    "Places",
    "Methods",
)
_DIAGNOSTICS = ("Checks", "Coefficients", "Parameters", "Sampler", "Study")


def write_report(
    fit: Fit,
    path: str | Path,
    *,
    scenarios: Mapping[str, xr.Dataset] | None = None,
    sensitivity: Sequence[xr.Dataset] | None = None,
    cores: int | None = 1,
) -> Path:
    """Write the report: what changed, what goes with it and how far to trust that, and then the details.

    Parameters
    ----------
    fit
        Any fit.
    path
        An .html file, or a folder for report.html. The results that are saved there are shown. Beside a saved fit,
        the methods are also written to methods.txt.
    scenarios
        Results of `project`, by name. By default, those saved for this fit in the report's folder.
    sensitivity
        Results of `prior_sensitivity` and `order_sensitivity`. By default, those saved there too.
    cores
        On Linux, the processes that draw the sections; None for one a core.

    Returns
    -------
    pathlib.Path
        The file.

    Examples
    --------
    >>> lt.write_report(fit, "results").name
    'report.html'
    """
    file = Path(path) if Path(path).suffix.lower() in (".html", ".htm") else Path(path) / REPORT_FILE
    write_page(fit, file, scenarios, sensitivity, cores)
    return file


def write_page(
    fit: Fit,
    file: Path,
    scenarios: Mapping[str, xr.Dataset] | None = None,
    sensitivity: Sequence[xr.Dataset] | None = None,
    cores: int | None = 1,
) -> Verdict:
    """`write_report`, for a caller that wants the verdict too."""
    folder = file.parent
    if scenarios is None:
        scenarios = load_scenarios(folder, fit)
    if sensitivity is None:
        sensitivity = load_results(folder, fit, "priors", "state order")
    commands = Commands(fit, folder if (folder / FIT_FILE).is_file() else None)
    if commands.folder:
        fit.cache.setdefault("folder", commands.folder)
    backtest = backtest_of(fit, folder)
    _ = fit.convergence  # Found once, for every process.

    saved = {each.attrs["kind"]: each for each in load_results(folder, fit, "drivers", "transitions", "durations")}
    contents = _Contents(fit, folder, saved, scenarios, sensitivity, commands, backtest)
    with warnings.catch_warnings(action="ignore", category=LattrajWarning):  # They are shown as notes.
        simulate_ahead(fit, cores, with_drivers="drivers" not in saved)
    made: dict[str, Any] = {}
    for parts in parallel.run_tasks(contents.part, contents.NAMES, cores=forking_cores(cores)):
        made |= parts
    paragraphs = methods(fit, backtest)
    made["Methods"] = [Text(words, "aside" if number else "paragraph") for number, words in enumerate(paragraphs)]

    verdict = made["verdict"]
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("lattraj.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    html = environment.get_template("page.html").render(
        overview=_overview(fit),
        simulated=bool(fit.tree.attrs.get("simulated")),
        placeholders=commands.placeholders,
        colors=state_colors(fit.study.states),
        summary={name: made[name] for name in _SUMMARY},
        verdict=verdict,
        sections=_without_repeats({name: made[name] for name in _RESULTS + _DIAGNOSTICS if made[name]}, verdict),
        version=version("lattraj"),
    )
    write_bytes(file, html.encode(errors="backslashreplace"))
    if commands.folder:
        write_bytes(folder / "methods.txt", "\n\n".join([*paragraphs, ""]).encode(errors="backslashreplace"))
    return verdict


@dataclass(frozen=True, eq=False)
class _Contents:
    """The page in parts, which can be made side by side. Each gives the blocks of some sections, by name."""

    fit: Fit
    folder: Path
    saved: Mapping[str, xr.Dataset]
    scenarios: Mapping[str, xr.Dataset]
    sensitivity: Sequence[xr.Dataset]
    commands: Commands
    backtest: Backtest | None

    NAMES = ("coefficients", "parameters", "checks", "cover", "drivers", "forecasts", "transitions", "rest")
    """The slowest come first, so that the processes finish together."""

    def part(self, name: str) -> dict[str, Any]:
        made = getattr(self, name)()
        return {title: list(blocks) if isinstance(blocks, Iterator) else blocks for title, blocks in made.items()}

    def checks(self) -> dict[str, Any]:
        try:
            table: pd.DataFrame | str = usual_checks(self.fit)
        except UnsupportedModelError as error:
            table = str(error)
        forecasts = list(forecast_findings(self.fit, self.backtest))
        verdict = judge(self.fit, table, self.sensitivity, self.commands, forecasts, backtested=bool(self.backtest))
        blocks = diagnostics.model_checks(table, verdict.having("note"), self.sensitivity, self.commands)
        return {"verdict": verdict, "Checks": blocks}

    def coefficients(self) -> dict[str, Blocks]:
        return {"Coefficients": diagnostics.coefficient_intervals(self.fit)}

    def parameters(self) -> dict[str, Blocks]:
        return {"Parameters": diagnostics.parameters(self.fit)}

    def drivers(self) -> dict[str, Any]:
        if self.fit.limitation:
            reason = Text(f"Drivers cannot be derived from this model: {self.fit.limitation}.")
            return {"What goes with it": [reason], "Drivers": []}
        saved = self.saved.get("drivers")
        result = quick_drivers(self.fit) if saved is None else saved
        return {
            "What goes with it": sections.what_goes_with_it(result),
            "Drivers": sections.strongest_drivers(result, self.commands, saved is not None),
        }

    def cover(self) -> dict[str, Blocks]:
        history = usual_cover(self.fit)
        return {
            "What changed": sections.what_changed(self.fit, history),
            "Cover": sections.cover(self.fit, history),
            "Errors": sections.errors(self.fit),
        }

    def forecasts(self) -> dict[str, Blocks]:
        return {
            "Scenarios": sections.projections(self.scenarios),
            "Maps": map_blocks(self.fit, self.folder),
            "Backtest": sections.backtest(self.backtest, self.commands),
            "Durations": sections.lasting(self.saved.get("durations"), self.commands),
        }

    def transitions(self) -> dict[str, Blocks]:
        return {"Transitions": sections.transition_matrices(self.fit, self.saved.get("transitions"))}

    def rest(self) -> dict[str, Blocks]:
        return {
            "Places": sections.places(self.fit),
            "Sampler": diagnostics.sampler(self.fit),
            "Study": diagnostics.study_facts(self.fit),
        }


def _without_repeats(made: dict[str, list[Any]], verdict: Verdict) -> dict[str, list[Any]]:
    """A caution stands once: in the verdict, or else with the first result that it bears on."""
    said = {Text(str(finding), "note") for finding in verdict.having("bad", "open")}
    kept: dict[str, list[Any]] = {name: [] for name in made}
    for name, blocks in made.items():
        for block in blocks:
            if block.kind != "note" or block not in said:
                kept[name].append(block)
            if block.kind == "note":
                said.add(block)
    return kept


def _overview(fit: Fit) -> str:
    index = fit.study.index
    attrs = fit.tree.attrs
    counts = [count(index.n_plots, "plot"), count(len(index.visit_plot), "visit")]
    if fit.study.has_subplots:
        counts.insert(1, count(len(index.site_plot), "subplot"))
    first, last = index.visit_year.min(), index.visit_year.max()
    words = f"{', '.join(counts)}, {first}" + (f" to {last}." if last > first else ".")
    if "model" in attrs:
        words += f" Model: {attrs['model']}, {SAMPLERS.get(attrs.get('sampler', ''), 'sampled with PyMC')}."
    return words
