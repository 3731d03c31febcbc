"""Scenarios kept beside their fit, in the folder ``scenarios``."""

import re
import warnings
from pathlib import Path

import pandas as pd
import xarray as xr

from lattraj.derived.engine.groups import named_groups, of_groups, stock_table, tidy
from lattraj.derived.engine.summaries import SUMMARIES
from lattraj.derived.products.scenarios import with_summaries
from lattraj.errors import InputError, LattrajWarning
from lattraj.fitting import Fit
from lattraj.fitting.draws import fit_digest
from lattraj.fitting.result_files import write_bytes
from lattraj.netcdf import netcdf_image, read_dataset
from lattraj.study.messages import quoted
from lattraj.study.writing import write_table

_NAME = re.compile(r"\w[\w.+=-]{0,119}")
_VARIABLES = {"cover", "transitions", "gain", "loss", "net", "cover_draws", "flow_draws", "transition_draws"}


def scenario_path(folder: str | Path, name: str) -> Path:
    if not _NAME.fullmatch(name):
        raise InputError(
            f"{quoted(name)} cannot name a scenario's files. Use up to 120 letters, digits and the signs _ . + = -"
        )
    return Path(folder) / "scenarios" / f"{name}.nc"


def save_scenario(scenario: xr.Dataset, folder: str | Path, name: str) -> Path:
    """Write NAME.nc and the tables NAME-cover.csv, NAME-transitions.csv and NAME-changes.csv in folder/scenarios.

    A scenario with values has NAME-values.csv too.

    Parameters
    ----------
    scenario
        From `project` or `compare_scenarios`.
    folder
        The fit's, so that its report shows the scenario.
    name
        Of the scenario and its files.

    Returns
    -------
    pathlib.Path
        NAME.nc

    Examples
    --------
    >>> lt.save_scenario(scenario, "results", "unchanged").name
    'unchanged.nc'
    """
    file = scenario_path(folder, name)
    write_bytes(file, netcdf_image(scenario))
    file.with_name(f"{name}-values.csv").unlink(missing_ok=True)
    for kind, table in scenario_tables(scenario).items():
        write_table(table, file.with_name(f"{name}-{kind}.csv"))
    return file


def scenario_tables(scenario: xr.Dataset) -> dict[str, pd.DataFrame]:
    """Tidy tables of the cover, the transitions, the changes and any values, each with mean, lower and upper."""
    stocks = {"values": stock_table(scenario)} if "stock" in scenario else {}
    scenario = of_groups(scenario)

    def changes(ending: str) -> xr.DataArray:
        arrays = {name: scenario[name + ending] for name in ("gain", "loss", "net")}
        return xr.Dataset(arrays).to_dataarray("change").transpose(..., "change")

    shares = {"cover": scenario["cover"], "transitions": scenario["transitions"], "changes": changes("")}
    tables = {kind: tidy(array) for kind, array in shares.items()}
    if "hectares" in scenario:
        hectares = scenario["hectares"], scenario["transition_hectares"], changes("_hectares")
        for table, array in zip(tables.values(), hectares, strict=True):
            table[["hectares", "hectares_lower", "hectares_upper"]] = tidy(array)[SUMMARIES].to_numpy()
    if "seldom_seen" in scenario:
        tables["transitions"] = tables["transitions"].merge(scenario["seldom_seen"].to_series().reset_index())
    tables = {kind: named_groups(table, scenario) for kind, table in tables.items()} | stocks
    for table in tables.values():
        if "calendar_year" in table:
            table.insert(table.columns.get_loc("year") + 1, "calendar_year", table.pop("calendar_year"))
    return tables


def load_scenario(file: Path) -> xr.Dataset:
    try:
        scenario = read_dataset(file)
        if missing := (_VARIABLES - set(scenario)) | ({"fit", "description", "notes", "prob"} - set(scenario.attrs)):
            raise KeyError(missing.pop())
    except (OSError, KeyError, ValueError, RuntimeError) as error:
        raise InputError(f"{file} is damaged, or is no scenario. Run `lattraj project` for it again.") from error
    if "hectares" in scenario and "transition_hectares" not in scenario:  # As release 0.3.0 saved it.
        scenario = with_summaries(scenario)
    return scenario


def load_scenarios(folder: str | Path, fit: Fit) -> dict[str, xr.Dataset]:
    """The saved scenarios of a fit, by name. Damaged files and those of another fit are skipped with a warning.

    Parameters
    ----------
    folder
        As given to `save_scenario`.
    fit
        That made them.

    Returns
    -------
    dict of xarray.Dataset

    Examples
    --------
    >>> file = lt.save_scenario(scenario, "results", "unchanged")
    >>> list(lt.load_scenarios("results", fit))
    ['unchanged']
    """
    scenarios = {}
    for file in sorted(Path(folder, "scenarios").glob("[!.]*.nc")):
        try:
            scenario = load_scenario(file)
            if fit.limitation or scenario.attrs["fit"] != fit_digest(fit):
                raise InputError(f"{file} was made from another fit. Run `lattraj project` for it again.")
            scenarios[file.stem] = scenario
        except InputError as error:
            warnings.warn(f"Skipped a scenario: {error}", LattrajWarning, stacklevel=2)
    return scenarios
