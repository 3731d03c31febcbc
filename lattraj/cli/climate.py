"""`lattraj climate`."""

from pathlib import Path

import click

from lattraj.cli.rasters import pairs
from lattraj.cli.terminal import printable
from lattraj.errors import InputError


@click.command()
@click.argument("plots", type=click.Path(path_type=Path))
@click.argument("files", nargs=-1, required=True, metavar="NETCDF...", type=click.Path(path_type=Path))
@click.option(
    "--variable",
    "variables",
    multiple=True,
    required=True,
    metavar="NAME=RECIPE",
    callback=pairs(str, str),
    help="A column and its VARIABLE[:STATISTIC[:MONTHS]], such as temp=tas:mean:7. Repeat it for each.",
)
@click.option("--years", type=(int, int), metavar="FIRST LAST", help="The years to read. By default, all.")
@click.option("--out", required=True, metavar="FILE", type=click.Path(path_type=Path), help="The CSV table to write.")
@click.option("--overwrite", is_flag=True, help="Replace --out if it exists.")
def climate(
    plots: Path,
    files: tuple[Path, ...],
    variables: dict[str, str],
    years: tuple[int, int] | None,
    out: Path,
    overwrite: bool,
) -> None:
    """Draw yearly climate at the plots from gridded NetCDF files.

    PLOTS is a study folder, or a table with plot, lon and lat.
    """
    from lattraj.raster import extract_climate
    from lattraj.study import read_study
    from lattraj.study.reading import read_table
    from lattraj.study.writing import write_table

    if out.exists() and not overwrite:
        raise InputError(f"{out} already exists. Choose another name, or replace it with --overwrite.")
    # The study's own formulas may need the very climate that is yet to be made.
    places = read_study(plots, initial="1", drift="1").plots if plots.is_dir() else read_table(plots)
    table = extract_climate(files, places, variables, years=years)
    out.parent.mkdir(parents=True, exist_ok=True)
    write_table(table, out)
    for name, unit in table.attrs["units"].items():
        click.echo(printable(f"{name}: {table[name].min():.4g} to {table[name].max():.4g} ({unit})"))
    span = f"{table['year'].min()}-{table['year'].max()}"
    click.echo(printable(f"Wrote {span} at {table['plot'].nunique():,} plots to {out}."))
