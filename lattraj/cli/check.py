"""``lattraj check``: read a study and say what was read."""

import warnings
from pathlib import Path

import click

from lattraj.errors import LattrajWarning


@click.command()
@click.argument("study", type=click.Path(path_type=Path))
@click.option("--initial", metavar="FORMULA", help='Covariates of the initial state, such as "elevation + slope".')
@click.option("--drift", metavar="FORMULA", help='Covariates of the yearly change, such as "diff(temp)".')
@click.option("--states", metavar="A,B,...", help="All the states, in order.")
@click.option("--nearest-year", is_flag=True, help="Let the nearest year of climate stand in for a missing one.")
def check(study: Path, initial: str | None, drift: str | None, states: str | None, nearest_year: bool) -> None:
    """Check STUDY, and print what was read with the observed transitions.

    STUDY is a folder of tables, or a workbook with one sheet a table. Options override its study.toml.
    """
    from lattraj.study import read_study

    order = None if states is None else states.split(",")
    with warnings.catch_warnings(action="ignore", category=LattrajWarning):  # The description lists them.
        checked = read_study(study, initial=initial, drift=drift, states=order, nearest_year=nearest_year)
    click.echo(checked.describe())
