"""The commands `transitions` and `durations`."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from lattraj.cli.options import (
    event_rate_option,
    fitted_model_option,
    group_options,
    seed_option,
    step_option,
    values_option,
)
from lattraj.cli.project import load_for_forecast
from lattraj.cli.terminal import printable
from lattraj.errors import InputError, LattrajWarning

if TYPE_CHECKING:
    import xarray as xr

_folder = click.argument("folder", metavar="DIR", type=click.Path(path_type=Path))
_out = click.option(
    "--out", metavar="FILE", type=click.Path(path_type=Path, dir_okay=False), help="A .csv file to write."
)


def _years(ctx: click.Context, param: click.Parameter, text: str | None) -> str | list[int] | None:
    if text is None or text.strip().lower() == "all":
        return text and "all"
    try:
        return [int(year) for year in text.split(",")]
    except ValueError:
        raise click.BadParameter(f"write all, or years such as 2000,2010,2020, not {text!r}.") from None


@click.command()
@_folder
@click.option("--between", nargs=2, type=int, metavar="YEAR YEAR", help="From one calendar year to another.")
@click.option("--consecutive", is_flag=True, help="Pool the pairs of consecutive visits.")
@click.option(
    "--periods", metavar="all|YEAR,YEAR,...", callback=_years, help="Each period between these, or all survey years."
)
@group_options
@values_option
@_out
@fitted_model_option
@seed_option
def transitions(folder: Path, out: Path | None, **options: Any) -> None:
    """Give the transitions of a period, and their yearly rates.

    By default, the period runs from each plot's first visit to its last. With an area they are estimated from the
    observations, and otherwise fitted. Beside --out, --periods draws FILE.png, and --values writes the stock and its
    change to FILE-values.csv. The next report shows the result.
    """
    from lattraj.derived.analysis import transitions as found
    from lattraj.derived.engine.groups import stock_table
    from lattraj.report.tables import transition_sections

    _check_out(out)
    fit = load_for_forecast(folder, options.pop("model"), advise=False)
    with warnings.catch_warnings(action="ignore", category=LattrajWarning):  # They are printed with the results.
        result = found.transitions(fit, **options)
    files: dict[Path, Any] = {}
    if out:
        files[out] = found.transition_table(result)
        if "stock" in result:
            files[out.with_stem(f"{out.stem}-values")] = stock_table(result)
        if "period" in result.dims:
            from lattraj.report.plots.periods import plot_periods

            files[out.with_suffix(".png")] = plot_periods(result)
    _present(result, folder, (result.attrs["note"], *transition_sections(result), result.attrs["intervals"]), files)


@click.command()
@_folder
@click.option("--years", type=int, metavar="N", help="The horizon. By default 30 surveys, or up to 100 years.")
@group_options
@event_rate_option
@_out
@click.option("--draws", type=int, default=200, metavar="N", help="Paths. By default, 200.")
@step_option
@fitted_model_option
@seed_option
def durations(folder: Path, out: Path | None, **options: Any) -> None:
    """Say how long each state lasts, and how soon it is first reached.

    Beside --out, FILE-reached.csv has the chance that a site has reached each state by each year. The next report
    shows the result.
    """
    from lattraj.derived.products import durations as found
    from lattraj.report.tables import as_text, duration_table

    _check_out(out)
    fit = load_for_forecast(folder, options.pop("model"))
    result = found.durations(fit, **options)
    files = [out, out.with_stem(f"{out.stem}-reached")] if out else []
    sections = result.attrs["description"], as_text(duration_table(result)), result.attrs["intervals"]
    _present(result, folder, sections, dict(zip(files, found.duration_tables(result), strict=False)))


def _check_out(out: Path | None) -> None:
    if out and out.suffix.lower() != ".csv":
        raise InputError(f"--out takes the name of a .csv file, not {out}.")


def _present(result: "xr.Dataset", folder: Path, sections: tuple[str, ...], files: dict[Path, Any]) -> None:
    """``files`` are tables, or figures for .png."""
    from lattraj.protection import check_replaceable
    from lattraj.report.saved import save_figure, save_result
    from lattraj.study.writing import write_table

    for file in files:
        check_replaceable(file)
    for file, content in files.items():
        file.parent.mkdir(parents=True, exist_ok=True)
        (save_figure if file.suffix == ".png" else write_table)(content, file)
    wrote = f"Wrote {', '.join(map(str, files))}. " if files else ""
    try:
        save_result(result, folder if folder.is_dir() else folder.parent)
        wrote += f"`lattraj report {folder}` adds this to the report."
    except (InputError, OSError) as error:
        wrote += f"The report will not show this: {error}"
    click.echo(printable("\n\n".join(filter(None, [*sections, wrote]))))
