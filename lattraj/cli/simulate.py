"""`lattraj simulate`."""

import warnings
from pathlib import Path
from typing import Any

import click

from lattraj.cli.terminal import printable
from lattraj.errors import LattrajWarning


def _numbers(context: click.Context, option: click.Parameter, entries: tuple[str, ...]) -> dict[str, float]:
    try:
        return {name.strip(): float(value) for name, _, value in (entry.partition("=") for entry in entries)}
    except ValueError:
        raise click.BadParameter("give a name and a number, as in sigma_zeta=1.") from None


@click.command()
@click.argument("folder", metavar="DIR", type=click.Path(path_type=Path))
@click.option("--plots", type=int, default=200, metavar="N", help="Plots. By default, 200.")
@click.option("--seed", type=int, default=0, metavar="N", help="The same seed gives the same study. By default, 0.")
@click.option("--states", type=int, default=5, metavar="N", help="States. By default, the paper's five.")
@click.option(
    "--layout", type=click.Choice(["hexagon", "square", "none"]), default="hexagon", help="The shape of the subplots."
)
@click.option("--size", type=int, metavar="N", help="Rings of hexagons (3), or the side of the square (6).")
@click.option("--visits", type=int, default=2, metavar="N", help="Visits to each plot. By default, 2.")
@click.option("--span", type=int, metavar="YEARS", help="Years that the visits spread over. By default, 1977-2010.")
@click.option("--missing", type=float, default=0.0, metavar="SHARE", help="The share of observations to leave out.")
@click.option("--visit", metavar="FORMULA", help='Terms of one visit, such as "previous + temp + (1 | year)".')
@click.option(
    "--impossible", metavar="FROM=TO", multiple=True, help="A transition that cannot happen. Repeat it for more."
)
@click.option("--initial-groups", metavar="TERMS", help='Bar terms of the initial state, such as "(1 | region)".')
@click.option("--drift-groups", metavar="TERMS", help="Bar terms of the drift.")
@click.option("--regions", type=int, default=6, metavar="N", help="Classes of the column region. By default, 6.")
@click.option(
    "--set",
    "parameters",
    metavar="NAME=NUMBER",
    multiple=True,
    callback=_numbers,
    help="A true value, such as sigma_zeta=1 or rate_xi=0.2. Repeat it for more.",
)
@click.option("--overwrite", is_flag=True, help="Replace a study that is already in DIR.")
def simulate(folder: Path, layout: str, overwrite: bool, **options: Any) -> None:
    """Write a simulated study and its true parameters."""
    from lattraj.study import simulation
    from lattraj.study.exporting import check_folder

    check_folder(folder, overwrite, ["truth.csv", "truth.nc"])
    options["layout"] = None if layout == "none" else layout
    with warnings.catch_warnings(action="ignore", category=LattrajWarning):  # The description lists them.
        result = simulation.simulate(**options)
    result.write(folder, overwrite=overwrite)
    click.echo(result.study.describe())
    click.echo(printable(f"\nWrote the simulated study to {folder}, with its true values in truth.csv and truth.nc."))
