"""``lattraj check``: read a study and say what was read."""

import warnings
from pathlib import Path
from typing import Any

import click

from lattraj.cli.options import study_options
from lattraj.errors import LattrajWarning


@click.command()
@click.argument("study", type=click.Path(path_type=Path))
@study_options
def check(study: Path, **options: Any) -> None:
    """Check a study and print what was read.

    STUDY is a folder of tables, or a workbook with one sheet a table. Options override its study.toml.
    """
    from lattraj.study import read_study

    with warnings.catch_warnings(action="ignore", category=LattrajWarning):  # The description lists them.
        checked = read_study(study, **options)
    click.echo(checked.describe())
