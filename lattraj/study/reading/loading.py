"""One table from a file, as people save them."""

import os
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from lattraj.errors import InputError
from lattraj.study import limits
from lattraj.study.messages import Notes, count, listing, quoted
from lattraj.study.reading import dates, files, locations
from lattraj.study.reading.table import ALIASES, STANDARD, Table
from lattraj.study.reading.values import column_name, number
from lattraj.study.writing import unescape

_TITLE_ROWS = 50


def read_table(
    path: str | os.PathLike[str],
    *,
    required: tuple[str, ...] = (),
    columns: Mapping[str, str] | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    crs: Any = None,
) -> pd.DataFrame:
    """Read a delimited text file, a sheet of a workbook, a Parquet file or a GIS file.

    Column names come back in lower case with underscores for spaces. ``plot``, ``subplot`` and ``state`` are text,
    ``year`` is an integer, and every other column holds floats if all its values are numbers, and text otherwise.

    Parameters
    ----------
    required
        Columns that the table must have.
    columns
        For each standard name, the name that the file uses.
    sheet, encoding
        The sheet of a workbook, and the code page of a text file that is not Unicode.
    crs
        The projection of map coordinates, from which the table gets ``lon`` and ``lat``.
    """
    notes = Notes()
    table = load(Path(path), columns or {}, notes, sheet=sheet, encoding=encoding, crs=crs).named(columns or {})
    table.require(*required)
    table = locations.with_degrees(table.typed(notes), crs, notes)
    if "year" in table:
        dates.check_centuries(table, notes)
    notes.announce()
    return table.frame.reset_index(drop=True)


def load_source(
    source: str | os.PathLike[str] | pd.DataFrame, what: str, columns: tuple[str, ...], notes: Notes
) -> Table:
    """A file or a DataFrame of ``what``, with its columns named. The ``columns`` show which row is the header."""
    if isinstance(source, str | os.PathLike):
        return load(Path(source).expanduser(), {name: name for name in columns}, notes).named({})
    return Table.of(source, f"the table of {what}").named({})


def load(
    path: Path,
    columns: Mapping[str, str],
    notes: Notes,
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    crs: Any = None,
) -> Table:
    """The cells under a file's header, not yet named or typed."""
    files.check_file(path)
    if path.suffix.lower() in files.PARQUET_SUFFIXES:
        return Table.of(files.parquet_frame(path), path.name)
    if path.suffix.lower() in locations.GIS_FORMATS:
        return locations.gis_table(path, crs, notes)
    known = {*STANDARD, *ALIASES, *map(column_name, columns.values()), *columns}
    if path.suffix.lower() in files.WORKBOOK_SUFFIXES:
        rows = files.sheet_rows(path, sheet, known)
        delimiter = None
    else:
        rows, delimiter = files.text_rows(path, encoding, notes)
    source = f"{path.name} (sheet {sheet})" if sheet else path.name
    if not rows:
        raise InputError(f"{source} is empty. It needs a header row and the rows under it.")
    top = _header_position(rows, known, {"plot", "subplot", "year", "date", *map(column_name, columns.values())})
    if top:
        notes.add(f"{source}: skipped {count(top, 'title row')} above the header in row {rows[top][0]}.")
    return Table(_body(rows[top][1], rows[top + 1 :], source, notes), source, delimiter)


def _header_position(rows: files.Rows, known: set[str], keys: set[str]) -> int:
    """The first row with most known column names; failing that, the first that is as wide as the table.

    Names such as R, Row or State are classes too, so one that comes again in its column does not count. A row with one
    of the ``keys`` goes first, and the others count only if they hold no number and nothing that comes again.
    """
    top = [cells for _, cells in rows[:_TITLE_ROWS]]
    filled = [sum(map(bool, cells)) for cells in top]
    usual = max(Counter(filled).items(), key=lambda item: (item[1], item[0]))[0]
    seen = Counter(cell for cells in set(map(tuple, top)) for cell in enumerate(cells) if cell[1])

    def hits(cells: list[str]) -> tuple[bool, int]:
        names = known.intersection(map(column_name, cells))
        if names & keys:
            return True, len(names & {column_name(cell) for place, cell in enumerate(cells) if seen[place, cell] == 1})
        data = any(seen[place, cell] > 1 or number(cell) is not None for place, cell in enumerate(cells) if cell)
        return False, 0 if data else sum(len(name) > 1 for name in names)

    wide = [position for position in range(len(top)) if filled[position] >= min(usual, 2)]
    best = max(wide, key=lambda position: hits(top[position]))
    return best if any(hits(top[best])) else next(position for position in wide if filled[position] >= usual - 1)


def _body(header: list[str], rows: files.Rows, source: str, notes: Notes) -> pd.DataFrame:
    body = [(line, cells) for line, cells in rows if cells != header]
    if len(body) < len(rows):
        notes.add(f"{source}: skipped {count(len(rows) - len(body), 'repeat')} of the header.")
    if len(body) > 1 and _is_units(body[0][1], body[1][1]):
        notes.add(f"{source}: skipped row {body[0][0]}, which looks like units: {listing(filter(None, body[0][1]))}.")
        del body[0]
    if body and all(len(cells) == len(header) + 1 for _, cells in body) and _has_row_names(body):
        header = ["", *header]
    width = len(header)
    if width * len(body) > limits.TABLE_VALUES or width > limits.TABLE_COLUMNS:
        raise InputError(
            f"{source} is too large: it has {width:,} columns and {len(body):,} rows, and the limits are "
            f"{limits.TABLE_COLUMNS:,} columns and {limits.TABLE_VALUES:,} values."
        )
    named = max(position for position, name in enumerate(header, start=1) if name)
    for line, cells in body:
        if len(cells) < named or any(cells[width:]):
            raise InputError(
                f"{source}, row {line}: {count(len(cells), 'value')} under a header of {named}, starting with "
                f"{quoted(cells[0])}. Give every row all its columns, put quotation marks around values that hold the "
                "delimiter (such as decimal commas), and remove remarks under the table."
            )
        cells[:] = [unescape(cell) for cell in cells[:width]] + [""] * (width - len(cells))
    return pd.DataFrame([cells for _, cells in body], [line for line, _ in body], header, dtype=object)


def _is_units(first: list[str], second: list[str]) -> bool:
    """A row without a name in front and without numbers, that has words where the next row has numbers."""
    above_numbers = any(cell and below[-1:].isdigit() for cell, below in zip(first, second, strict=False))
    return not first[0] and bool(second[0]) and above_numbers and not any(cell[-1:].isdecimal() for cell in first)


def _has_row_names(body: files.Rows) -> bool:
    """R's write.table starts each row with a distinct number, and gives that column no header."""
    names = {cells[0] for _, cells in body}
    return len(names) == len(body) and all(map(str.isdigit, names)) and any(cells[-1] for _, cells in body)
