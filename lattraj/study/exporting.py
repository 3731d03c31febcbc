"""Writing the tables of a study as a study folder."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd
import tomli_w

from lattraj.errors import InputError
from lattraj.study.reading.joining import TABLES
from lattraj.study.writing import atomic_path, write_table


def check_folder(folder: Path, overwrite: bool, extra: Iterable[str] = ()) -> list[Path]:
    """Refuse a folder that holds a study, unless it may be replaced. Returns the files that would be replaced."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Name a folder for the study.")
    names = dict.fromkeys([*(f"{name}.csv" for name in TABLES), "study.toml", *extra])
    existing = [folder / name for name in names if (folder / name).exists()]
    if existing and not overwrite:
        raise InputError(
            f"{folder} already holds {', '.join(path.name for path in existing)}. "
            "Choose another folder, or replace them with --overwrite (overwrite=True in Python)."
        )
    return existing


def write_folder(
    folder: str | os.PathLike[str],
    tables: Mapping[str, pd.DataFrame],
    settings: Mapping[str, Any],
    *,
    overwrite: bool,
    extra: Mapping[str, bytes] | None = None,
) -> Path:
    """Write each table as NAME.csv, the settings as study.toml, and any extra files.

    An old study is removed first and the observations are written last, so an interrupted run never leaves a
    readable mixture of two studies.
    """
    folder = Path(folder)
    files = {"study.toml": tomli_w.dumps(settings).encode(), **(extra or {})}
    try:
        for path in check_folder(folder, overwrite, files):
            path.unlink()
        folder.mkdir(parents=True, exist_ok=True)
        for name, content in files.items():
            with atomic_path(folder / name) as partial:
                partial.write_bytes(content)
        for name in sorted(tables, key=TABLES.index, reverse=True):
            write_table(tables[name], folder / f"{name}.csv")
    except OSError as error:
        raise InputError(f"Cannot write the study to {folder}: {error.strerror or error}.") from error
    return folder
