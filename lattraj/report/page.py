"""report.html: one file that needs no network, no scripts and no other files."""

from collections.abc import Callable, Mapping, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd
import xarray as xr

from lattraj.derived.checks import predictive_checks
from lattraj.derived.forecasting.scenario_files import load_scenarios
from lattraj.errors import UnsupportedModelError
from lattraj.fitting import Fit, parallel
from lattraj.fitting.files import write_bytes
from lattraj.fitting.result import FIT_FILE
from lattraj.report import diagnostics, findings
from lattraj.report.blocks import Blocks
from lattraj.report.commands import Commands
from lattraj.report.plots.style import state_colors
from lattraj.report.saved import load_results, load_sensitivity
from lattraj.report.verdict import judge
from lattraj.study.messages import count

REPORT_FILE = "report.html"

_LARGE = 100_000
"""Past this many latent values a draw, the checks use the fewest replicates that they accept."""
_SAMPLERS = {"pg": "the Pólya-Gamma step", "gibbs": "plain Gibbs", "nuts": "NUTS", "pg+nuts": "Pólya-Gamma and NUTS"}
_SLOWEST = ("Chains", "Drivers", "Cover")


def write_report(
    fit: Fit,
    path: str | Path,
    *,
    scenarios: Mapping[str, xr.Dataset] | None = None,
    sensitivity: Sequence[xr.Dataset] | None = None,
    cores: int | None = 1,
) -> Path:
    """Write the report: the verdict, the findings and then the diagnostics.

    Parameters
    ----------
    fit
        Any fit.
    path
        An .html file, or a folder for report.html. The drivers and the backtest that are saved there are shown.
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
    folder = file.parent
    projected = load_scenarios(folder, fit) if scenarios is None else scenarios
    refits = load_sensitivity(folder, fit) if sensitivity is None else sensitivity
    drivers = next(iter(load_results(folder, fit, "drivers")), None)
    commands = Commands(fit, folder if (folder / FIT_FILE).is_file() else None)
    _ = fit.convergence  # Found once, for every process.

    parts: dict[str, Callable[[], Blocks] | None] = {
        "Cover": lambda: findings.cover(fit),
        "Drivers": lambda: findings.strongest_drivers(fit, drivers, commands),
        "Scenarios": lambda: findings.projections(projected),
        "Transitions": lambda: findings.transition_matrices(fit),
        "Places": lambda: findings.places(fit),
        "Checks": None,
        "Coefficients": lambda: diagnostics.coefficient_intervals(fit),
        "Chains": lambda: diagnostics.chains(fit),
        "Sampler": lambda: diagnostics.sampler(fit),
        "Study": lambda: diagnostics.study_facts(fit),
    }

    def make(name: str) -> Any:
        if part := parts[name]:
            return list(part())
        checks = _checks(fit)
        return judge(fit, checks, refits, commands), list(diagnostics.model_checks(checks, refits, commands))

    # Only a forked process has the fit without a copy.
    names = list(dict.fromkeys(["Checks", *_SLOWEST, *parts]))
    made = dict(
        zip(names, parallel.run_tasks(make, names, cores=cores if parallel.START_METHOD == "fork" else 1), strict=True)
    )
    verdict, made["Checks"] = made["Checks"]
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
        verdict=verdict,
        sections={name: made[name] for name in parts if made[name]},
        version=version("lattraj"),
    )
    write_bytes(file, html.encode(errors="backslashreplace"))
    return file


def _checks(fit: Fit) -> pd.DataFrame | str:
    """The predictive checks, or the reason why there are none."""
    try:
        large = len(fit.study.cell_state) * (len(fit.study.states) - 1) > _LARGE
        return predictive_checks(fit, draws=100 if large else 200)
    except UnsupportedModelError as error:
        return str(error)


def _overview(fit: Fit) -> str:
    index, attrs = fit.study.index, fit.tree.attrs
    counts = [count(index.n_plots, "plot"), count(len(index.visit_plot), "visit")]
    if fit.study.has_subplots:
        counts.insert(1, count(len(index.site_plot), "subplot"))
    first, last = index.visit_year.min(), index.visit_year.max()
    words = f"{', '.join(counts)}, {first}" + (f" to {last}." if last > first else ".")
    if "model" in attrs:
        words += f" Model: {attrs['model']}, sampled with {_SAMPLERS.get(attrs.get('sampler', ''), 'PyMC')}."
    return words
