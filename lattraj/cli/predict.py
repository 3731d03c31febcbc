"""`lattraj predict`."""

from pathlib import Path
from typing import Any

import click

from lattraj.cli.options import fitted_model_option, step_option
from lattraj.cli.project import load_for_forecast
from lattraj.cli.rasters import MAP_OPTIONS, map_options, pairs, write_map
from lattraj.cli.terminal import printable
from lattraj.errors import InputError

_FILE = click.Path(path_type=Path)


@click.command()
@click.argument("folder", metavar="DIR", type=_FILE)
@click.option("--year", required=True, type=int, metavar="Y", help="The calendar year.")
@click.option(
    "--at", metavar="PLACES", type=_FILE, help="A table of new places, or the raster that gives a map its grid."
)
@click.option(
    "--from",
    "past",
    multiple=True,
    metavar="YEAR=MAP",
    help="An earlier class map to go on from; repeat it for each. For a table of places, a file of known states.",
)
@click.option("--out", required=True, metavar="FILE", type=_FILE, help="A CSV table, NetCDF (.nc) or maps (.tif).")
@click.option("--climate", metavar="FILE", type=_FILE, help="Climate for further years, or of the new places.")
@click.option(
    "--change",
    multiple=True,
    metavar="NAME=VALUE",
    callback=pairs(str, float),
    help="For new places and maps: the change in a climate variable since the last visit.",
)
@click.option("--events", metavar="FILE", type=_FILE, help="Events in further years, or at the new places.")
@step_option
@click.option(
    "--seed", type=int, default=0, metavar="N", help="For the intervals and simulated surveys. By default, 0."
)
@map_options
@fitted_model_option
@click.option("--overwrite", is_flag=True, help="Replace --out if it exists.")
def predict(folder: Path, out: Path, overwrite: bool, model: str | None, **options: Any) -> None:
    """Give each state's probability in a year, at the fitted subplots, at new places or as a map."""
    if out.is_dir():
        raise InputError(f"{out} is a folder. Give --out the name of a file, such as prediction.csv.")
    if out.exists() and not overwrite:
        raise InputError(f"{out} exists already. Choose another file, or use --overwrite.")
    if out.suffix.lower() in (".tif", ".tiff"):
        write_map(folder, lambda: load_for_forecast(folder, model), out, overwrite, options)
    elif any([options.pop(name) for name in MAP_OPTIONS]) or str(options["at"]).lower().endswith((".tif", ".tiff")):
        raise InputError("Rasters and the options for maps were given. For a map, --out must end in .tif.")
    else:
        _write_table(folder, model, out, options)


def _write_table(folder: Path, model: str | None, out: Path, options: dict[str, Any]) -> None:
    from lattraj.derived.products import prediction
    from lattraj.fitting.result_files import write_bytes
    from lattraj.netcdf import netcdf_image
    from lattraj.study.partials import remove_partials
    from lattraj.study.writing import write_table

    if out.suffix.lower() in (".xlsx", ".xls", ".parquet"):
        raise InputError(f"Predictions cannot be written as {out.suffix}. Give --out a .csv or .nc file.")
    if len(past := options["past"]) > 1 or (past and "=" in past[0] and not Path(past[0]).exists()):
        raise InputError("For a table, --from takes one file of known states. For a map, --out must end in .tif.")
    options["past"] = Path(past[0]) if past else None
    result = prediction.predict(load_for_forecast(folder, model), **options)
    out.parent.mkdir(parents=True, exist_ok=True)
    if out.suffix.lower() == ".nc":
        write_bytes(out, netcdf_image(result))
    else:
        table = result.to_dataframe(["site", "state"]).reset_index("state")
        write_table(table[[*result.coords, *result.data_vars]], out)
        remove_partials([out])
    kind = "subplots" if options["at"] is None and "subplot" in result.coords else "places"
    click.echo(
        printable(f"Wrote the state probabilities of {result.sizes['site']:,} {kind} in {options['year']} to {out}.")
    )
    if options["at"] is not None and not past:
        click.echo("No place's own state was used. Give any that are known with --from FILE.")
