"""A study from its folder, or from one workbook with a sheet for each table."""

import os
import re
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from lattraj.errors import InputError
from lattraj.study import limits
from lattraj.study.accuracy import Assessment
from lattraj.study.core import Study, study_from_tables
from lattraj.study.messages import WARNING, Notes, listing, nearest, printable, quoted, suggestion
from lattraj.study.reading import files, loading, locations, map_tables
from lattraj.study.reading.joining import TABLES, column_entries
from lattraj.study.reading.values import column_name

_SETTINGS: dict[str, tuple[Any, str]] = {
    "states": (list, 'a list, as in states = ["Forest", "Other"]'),
    "initial": (str, 'text, as in initial = "elevation + slope"'),
    "drift": (str, 'text, as in drift = "diff(temp)"'),
    "visit": (str, 'text, as in visit = "previous + rain"'),
    "impossible": (list, 'a list, as in impossible = ["Built=Forest"]'),
    "nearest_year": (bool, "true or false"),
    "missing_covariates": (str, '"drop" or "fill"'),
    "same_year": (str, '"first" or "last"'),
    "accuracy": (str, 'a file, as in accuracy = "accuracy.csv"'),
    "accuracy_year": (int | str, 'a year, as in accuracy_year = 2020, or "all"'),
    "area": (str, 'a column of the plots, as in area = "hectares"'),
    "strata": (str, 'a column of the plots, as in strata = "stratum"'),
    "label_errors": (bool, "true or false"),
    "encoding": (str, 'text, as in encoding = "cp1250"'),
    "crs": (str | int, 'a projection, as in crs = "EPSG:32619"'),
    "recode": (dict, "a table, [recode]"),
    "columns": (dict, "a table, [columns]"),
    "priors": (dict, "a table, [priors]"),
    "cut": (dict, "a table, [cut]"),
}
_SUFFIXES = (*files.TEXT_SUFFIXES, *files.WORKBOOK_SUFFIXES, *files.PARQUET_SUFFIXES)
_UNREADABLE = (".xls", ".ods", ".numbers", ".rds", ".rdata", ".gz", ".zip", ".json", ".pkl")
_PLACES = (*locations.GIS_FORMATS, ".kml", ".kmz", ".gpx", ".dbf", ".xls", ".ods")


def read_study(
    folder: str | os.PathLike[str],
    *,
    initial: str | None = None,
    drift: str | None = None,
    visit: str | None = None,
    impossible: Any = None,
    states: Sequence[str] | None = None,
    recode: Mapping[Any, Any] | None = None,
    columns: Mapping[str, Any] | None = None,
    nearest_year: bool = False,
    crs: Any = None,
    missing_covariates: str | None = None,
    same_year: str | None = None,
    accuracy: Assessment | None = None,
    label_errors: bool = False,
    accuracy_year: int | str | None = None,
    area: str | None = None,
    strata: str | None = None,
) -> Study:
    """Read and check a study folder, or a workbook with one sheet a table. Options override its study.toml.

    Parameters
    ----------
    folder
        Its path.
    initial, drift
        Right-hand sides, such as ``"slope * beers(aspect)"`` and ``"diff(temp)"``. The default is an intercept alone.
    visit
        The terms of one visit alone, such as ``"previous + rain"``. The default is none.
    impossible
        Transitions that cannot happen, as ``["Built=Forest"]``, ``[("Built", "Forest")]`` or ``{"Built": "*"}``.
    states
        All the states, in the order of the sticks. The default is alphabetical.
    recode
        Recorded classes to merge, as ``{"Forest": ["Spruce", "Birch"]}`` or ``{"Spruce": "Forest"}``.
    columns
        For each standard column, its name in the files, as ``{"plot": "Site ID"}``.
    nearest_year
        Let the nearest year of climate stand in for a missing one, instead of refusing.
    crs
        The projection of the plots' ``x`` and ``y``, such as ``"EPSG:32619"``.
    missing_covariates
        Where plots lack a covariate of the formulas: "drop" those plots, or "fill" the gaps with the median or the
        commonest class. The default is to refuse.
    same_year
        Of several dated visits in one year, keep the "first" or the "last". The default is to refuse if they differ.
    accuracy
        A file or DataFrame with the counts of an accuracy assessment, for the model hidden. Its rows are the mapped
        classes, and its columns the reference classes.
    label_errors
        Whether the labels may be wrong, as they may with an assessment. Impossible pairs of them are then read.
    accuracy_year
        The year of the labels that were assessed, or "all" if they were of every year, as is assumed without it.
    area
        The column of the plots with the hectares that each stands for. Fits then weigh the plots, and results are about
        the land. A name that gives another unit, such as ``acres`` or ``area_km2``, is honoured.
    strata
        The column of the plots with the strata within which they were drawn.

    Returns
    -------
    Study

    Notes
    -----
    How tables are read:

    - ``longitude``, ``long``, ``latitude``, ``column``, ``neighbor`` and ``date`` stand for the standard headers, and
      ``x_m`` and ``y_m`` for ``x`` and ``y``, which are otherwise in the projection's own unit. Of several GIS layers,
      ``plots`` is read.
    - Distances are straight lines for ``x_km`` and ``y_km`` without a ``crs``, and otherwise WGS 84 geodesics. Metres
      in those columns are refused past 20,100, and a span over 6,000 km is a warning.
    - Where nothing shows what ``1,234`` means, it is a decimal in a file with semicolons, and otherwise an error once a
      formula uses it.
    - Years that count from 0 or 1 are accepted. Under ``same_year``, dates in which day and month could be swapped are
      refused where that changes the choice.
    - ``missing_covariates`` looks at the study's own formulas, not at those in a model file. A plot is dropped if any
      of its subplots has a gap, and the median is the lower of two middle values.
    - In the tables that lattraj writes, a label that begins with ``=``, ``+``, ``-`` or ``@`` gets an apostrophe, so
      that spreadsheets keep it as text. Reading takes it off.

    Examples
    --------
    >>> folder = lt.simulate(plots=12).write("my_study")
    >>> lt.read_study(folder, drift="diff(temp)").drift.columns
    ('Intercept', 'diff(temp)')
    """
    path = Path(folder)
    notes = Notes()
    try:
        if not path.exists():
            raise InputError(f"The study {path} does not exist.")
        if not path.is_dir() and path.suffix.lower() not in files.WORKBOOK_SUFFIXES:
            raise InputError(f"{path} is not a study. Give the folder that holds the tables, or an .xlsx workbook.")
        options = _read_settings(path if path.is_dir() else path.parent, notes)
        found = _find_tables(path, notes)
    except OSError as error:
        raise InputError(f"{error.filename or path} cannot be read: {error.strerror}.") from None
    passed: dict[str, Any] = {
        "initial": initial,
        "drift": drift,
        "states": states,
        "recode": recode,
        "columns": columns,
    }
    passed |= {"visit": visit, "impossible": impossible, "crs": crs}
    passed |= {"missing_covariates": missing_covariates, "same_year": same_year, "accuracy": accuracy}
    passed |= {"accuracy_year": accuracy_year, "area": area, "strata": strata}
    if "accuracy" in options:
        options["accuracy"] = (path if path.is_dir() else path.parent) / options["accuracy"]
    options |= {key: value for key, value in passed.items() if value is not None}
    options["nearest_year"] = nearest_year or options.get("nearest_year", False)
    options["label_errors"] = label_errors or options.get("label_errors", False)
    encoding = options.pop("encoding", None)
    entries = column_entries(options.get("columns", {}))
    given = {}
    try:
        for name, (file, sheet) in found.items():
            if name == "map_context":
                given[name] = map_tables.read_context(file)
                continue
            names = {ours: theirs for scope, ours, theirs in entries if name in scope}
            given[name] = loading.load(file, names, notes, sheet=sheet, encoding=encoding, crs=options.get("crs"))
        return study_from_tables(given, notes, **options)
    except InputError as error:
        # A guessed encoding or a misnamed file is often the cause.
        raise InputError("\n".join([str(error), *(WARNING + line for line in notes.warnings)])) from None


def _read_settings(folder: Path, notes: Notes) -> dict[str, Any]:
    path = next((file for file in sorted(folder.iterdir()) if file.name.lower() == "study.toml"), None)
    if path is None:
        for file in sorted(folder.iterdir()):
            if nearest(file.name, ["study.toml"], cutoff=0.82):
                notes.warn(f"{printable(file.name)} is not read. If it holds the settings, name it study.toml.")
        return {}
    files.check_file(path, limits.SETTINGS_BYTES)
    try:
        settings = tomllib.loads(re.sub(r"\r+\n?", "\n", files.read_text(path, None, notes)).replace("\xa0", " "))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(
            f'study.toml is not valid TOML: {printable(error)}. Text goes in straight quotes (").'
        ) from None
    for key, value in settings.items():
        if key not in _SETTINGS:
            raise InputError(
                f"study.toml has the unknown setting {quoted(key)}.{suggestion(key, _SETTINGS)} "
                f"The settings are {', '.join(_SETTINGS)}."
            )
        if not isinstance(value, _SETTINGS[key][0]):
            raise InputError(f"In study.toml, {key} must be {_SETTINGS[key][1]}.")
        if isinstance(value, dict) and (astray := [name for name in value if _is_astray(name, value[name], key)]):
            raise InputError(f"In study.toml, {astray[0]} stands under [{key}]. Move it above the first [table].")
    return settings


def _is_astray(name: str, value: Any, table: str) -> bool:
    """A setting under a table's heading. A column or a class may well be called visit, but holds no formula."""
    if name in ("visit", "impossible"):
        return table != "priors" and bool(re.search(r"[+*(=]|^previous$", str(value)))
    if name in ("area", "strata"):
        return table == "cut"
    return name in _SETTINGS and name != "cut" and table != "priors"


def _find_tables(path: Path, notes: Notes) -> dict[str, tuple[Path, str | None]]:
    """The file, and the sheet in it, of each table."""
    entries = [file for file in sorted(path.iterdir()) if file.name[0] not in ".~"] if path.is_dir() else [path]
    places: list[tuple[str, Path, str | None]] = []
    for file in entries:
        name = column_name(file.name.partition(".")[0])
        suffix = file.suffix.lower()
        if suffix in files.WORKBOOK_SUFFIXES and (name not in TABLES or file == path):
            try:
                places += [(column_name(sheet), file, sheet) for sheet in files.sheet_names(file)]
            except InputError as error:
                if file == path:
                    raise
                notes.warn(str(error))
        elif suffix in _SUFFIXES:
            whole = all(part.lower() in _SUFFIXES for part in file.suffixes)  # Windows hides one, so people add two.
            places.append((name if whole else column_name(file.stem), file, None))

    def title(file: Path, sheet: str | None) -> str:
        return f"{file.name} (sheet {sheet})" if sheet else file.name

    found: dict[str, tuple[Path, str | None]] = {}
    for name, file, sheet in places:
        if name in found:
            raise InputError(f"Both {title(*found[name])} and {title(file, sheet)} hold the {name}. Remove one.")
        if name in TABLES:
            found[name] = file, sheet
    maps = [
        file for file in entries if column_name(file.stem) == "plots" and file.suffix.lower() in locations.GIS_FORMATS
    ]
    if maps and "plots" in found:
        notes.add(f"{maps[0].name} is not read, since {title(*found['plots'])} holds the plots.")
    elif len(maps) > 1:
        raise InputError(f"Both {maps[0].name} and {maps[1].name} hold the plots. Remove one.")
    elif maps:
        found["plots"] = maps[0], None
    strays = {name: title(file, sheet) for name, file, sheet in places if name not in TABLES}
    for name in (name for name in TABLES if name not in found):
        near = nearest(name, strays, cutoff=0.75)
        other = [file.name for file in entries if file.name.lower().startswith(name) and file.suffix in _UNREADABLE]
        if other and other[0].endswith((".zip", ".gz")):
            raise InputError(f"{other[0]} is an archive, a format that lattraj does not read. Unpack it.")
        if other:
            raise InputError(f"{other[0]} is in a format that lattraj does not read. Save it as CSV, .xlsx or Parquet.")
        hint = f" Is it {quoted(strays[near])}? Then name it '{name}'." if near else ""
        if name == "observations" or (name == "plots" and near):
            holds = listing([title(file, sheet) for _, file, sheet in places]) or "no tables"
            raise InputError(f"{path} has no table of {name} ({name}.csv, .xlsx or .parquet); it holds {holds}.{hint}")
        if near:
            notes.warn(f"The study has no table of {name}.{hint}")
    unread = [*strays.values(), *(file.name for file in entries if file.suffix.lower() in _PLACES)]
    if "plots" not in found and unread:
        notes.warn(
            f"The study has no table of plots, and does not read {listing(unread)}. If one holds the plots, name it "
            "'plots', as CSV, .xlsx, Parquet, GeoPackage, shapefile or GeoJSON."
        )
    return found
