"""What every command shares: it replaces no input, and its advice names its own options."""

import functools
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import click

from lattraj.errors import InputError, TooLargeError
from lattraj.protection import check_replaceable, protecting

_MAKE_STUDIES = ("cut", "simulate", "demo")
_MAKE_FITS = ("fit", "demo", "validate")
_SMALLER = {
    "--draws": "fewer --draws",
    "--every": "a larger --every",
    "--periods": "fewer --periods",
    "--by": "fewer groups in --by",
    "--simulations": "fewer --simulations",
    "--spacing": "a wider --spacing",
    "--cores": "fewer --cores",
}


def guarded(command: click.Command) -> click.Command:
    callback = command.callback
    assert callback is not None

    @functools.wraps(callback)
    def run(**options: Any) -> Any:
        inputs = list(_files({name: value for name, value in options.items() if name != "out"}))
        try:
            with protecting(functools.partial(_kept_as, str(command.name), inputs)):
                if isinstance(options.get("out"), Path):
                    check_replaceable(options["out"])
                return callback(**options)
        except (MemoryError, TooLargeError) as error:
            flags = {flag for parameter in command.params for flag in parameter.opts}
            mends = [words for flag, words in _SMALLER.items() if flag in flags]
            reason = error.reason if isinstance(error, TooLargeError) else "There is not enough memory."
            raise InputError(f"{reason} Use {', '.join(mends)}{' or ' if mends else ''}a smaller study.") from error

    command.callback = run
    return command


def _files(value: Any) -> Iterator[Path]:
    """The existing files that some options name."""
    if isinstance(value, Mapping | list | tuple):
        for each in value.values() if isinstance(value, Mapping) else value:
            yield from _files(each)
    elif isinstance(value, str | Path):
        yield from (Path(name) for name in (value, str(value).partition("=")[2]) if os.path.isfile(name))


def _kept_as(command: str, inputs: list[Path], file: Path) -> str | None:
    from lattraj.study.reading.joining import TABLES

    if any(map(file.samefile, inputs)):
        return "an input of this command"
    file = file.resolve()
    if file.name == "fit.nc" and command not in _MAKE_FITS:
        return "a saved fit"
    is_table = file.stem.lower() in TABLES or file.name.lower() == "study.toml"
    is_its_own = command in _MAKE_STUDIES or command == file.stem.lower() == "climate"
    if is_table and not is_its_own and any(each.stem.lower() == "observations" for each in file.parent.iterdir()):
        return "a table of a study"
    return None
