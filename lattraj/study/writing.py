"""Files written whole or not at all."""

import os
import re
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pandas as pd

from lattraj.protection import check_replaceable

_FORMULA = re.compile(r"'*(?:\s*[=+\-@]|[\t\r])")
_NUMBER = re.compile(r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?")


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path beside ``path``, which replaces it only if the block ends without an error."""
    target = Path(path)
    check_replaceable(target)
    partial = target.with_name(f".{target.stem}.{secrets.token_hex(4)}.partial{target.suffix}")
    try:
        yield partial
        with partial.open("rb+") as written:
            os.fsync(written.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def write_table(frame: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write a UTF-8 CSV file without the frame's index.

    Text that a spreadsheet would run as a formula gets an apostrophe in front, which ``read_table`` takes off again.
    """
    safe = frame.copy()
    for position, dtype in enumerate(frame.dtypes):
        if not (pd.api.types.is_numeric_dtype(dtype) or pd.api.types.is_datetime64_any_dtype(dtype)):
            safe.isetitem(position, frame.iloc[:, position].astype(object).map(_escape))
    with atomic_path(path) as partial:
        header = [_escape(str(name)) for name in frame.columns]
        safe.to_csv(partial, index=False, header=header, encoding="utf-8", lineterminator="\n")


def _escape(value: object) -> object:
    if isinstance(value, str) and _FORMULA.match(value) and not _NUMBER.fullmatch(value):
        return "'" + value
    return value


def unescape(text: str) -> str:
    """Take off the apostrophe that ``write_table`` puts before a formula."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text
