"""report.html: one file that needs no network, no scripts and no other files."""

from collections.abc import Mapping, Sequence
from importlib.metadata import version
from pathlib import Path

import jinja2
import pandas as pd
import xarray as xr

from lattraj.derived.checks import predictive_checks
from lattraj.derived.forecasting.scenario_files import load_scenarios
from lattraj.errors import UnsupportedModelError
from lattraj.fitting import Fit
from lattraj.fitting.files import write_bytes
from lattraj.report import sections
from lattraj.report.plots.style import state_colors
from lattraj.report.saved import load_sensitivity
from lattraj.report.verdict import judge

REPORT_FILE = "report.html"

_LARGE = 100_000
"""Past this many latent values a draw, the checks use the fewest replicates that they accept."""


def write_report(
    fit: Fit,
    path: str | Path,
    *,
    scenarios: Mapping[str, xr.Dataset] | None = None,
    sensitivity: Sequence[xr.Dataset] | None = None,
) -> Path:
    """Write the report to an .html file, or to report.html in a folder, and return the file's path.

    ``scenarios`` maps names to results of `project`, and ``sensitivity`` holds results of `prior_sensitivity` and
    `order_sensitivity`. By default, both are those saved for this fit in the report's folder.
    """
    file = Path(path) if Path(path).suffix.lower() in (".html", ".htm") else Path(path) / REPORT_FILE
    scenarios = load_scenarios(file.parent, fit) if scenarios is None else scenarios
    sensitivity = load_sensitivity(file.parent, fit) if sensitivity is None else sensitivity
    checks: pd.DataFrame | str
    try:
        large = len(fit.study.cell_state) * (len(fit.study.states) - 1) > _LARGE
        checks = predictive_checks(fit, draws=100 if large else 200)
    except UnsupportedModelError as error:
        checks = str(error)

    parts = {
        "Chains": sections.chains(fit),
        "Coefficients": sections.coefficient_intervals(fit),
        "Transitions": sections.transition_matrices(fit),
        "Places": sections.places(fit),
        "Scenarios": sections.projections(scenarios),
        "Checks": sections.model_checks(checks, sensitivity),
        "Study": sections.study_facts(fit),
    }
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("lattraj.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    html = environment.get_template("page.html").render(
        overview=sections.overview(fit),
        colors=state_colors(fit.study.states),
        verdict=judge(fit, checks, sensitivity),
        sections={name: blocks for name, part in parts.items() if (blocks := list(part))},
        version=version("lattraj"),
    )
    write_bytes(file, html.encode(errors="backslashreplace"))
    return file
