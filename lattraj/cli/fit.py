"""The commands `fit`, `demo` and `model`."""

import ast
import itertools
import os
import textwrap
import warnings
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from lattraj.cli.options import fit_options, folder_options, prepared, sampling_options
from lattraj.cli.terminal import printable
from lattraj.errors import InputError, LattrajWarning

if TYPE_CHECKING:
    from lattraj.finding import Finding
    from lattraj.fitting import Fit
    from lattraj.study import Study

_DEMO_FOLDER = "lattraj-demo"
_DEMO_PLOTS = 25
_PAPER_PLOTS = 200

_finish_option = click.option(
    "--finish", is_flag=True, help="With --resume: save the draws made so far, converged or not."
)


@click.command()
@click.argument("folder", metavar="STUDY", type=click.Path(path_type=Path))
@click.option("--out", required=True, metavar="DIR", type=click.Path(path_type=Path), help="Where the results go.")
@fit_options
@_finish_option
def fit(folder: Path, out: Path, **options: Any) -> None:
    """Fit a model to a study folder.

    Writes fit.nc, transitions.csv, methods.txt and report.html, and for the model hidden errors.csv and
    true_states.csv.
    """
    attrs = {"study_folder": os.path.abspath(folder)}
    if options["model"] and os.path.isfile(options["model"]):
        attrs["model_file"] = os.path.abspath(options["model"])
    if options["accuracy"]:
        attrs["accuracy_file"] = os.path.abspath(options["accuracy"])
    with prepared(folder, options) as (study, arguments):
        result = _sample(study, out, arguments | {"attrs": attrs})
    _present(result, out, options["cores"])


@click.command()
@click.option("--out", metavar="DIR", type=click.Path(path_type=Path), help=f"By default, a new {_DEMO_FOLDER}.")
@click.option(
    "--plots", type=click.IntRange(min=1), metavar="N", help=f"By default {_DEMO_PLOTS}; the paper has {_PAPER_PLOTS}."
)
@sampling_options
@folder_options
@_finish_option
def demo(out: Path | None, plots: int | None, scheduler: str | None, **options: Any) -> None:
    """Simulate a study of the paper's design and fit it.

    Writes what `fit` writes, and the simulated study in DIR/study.
    """
    from lattraj.fitting.parallel import connect
    from lattraj.study.simulation import simulate

    if out is None:
        folders = itertools.chain([Path(_DEMO_FOLDER)], (Path(f"{_DEMO_FOLDER}-{n}") for n in itertools.count(2)))
        out = next(folder for folder in folders if options["resume"] or options["overwrite"] or not folder.exists())
    if options["seed"] is None and not options["resume"]:
        options["seed"] = 0
    plots = plots or (_PAPER_PLOTS if options["resume"] and _has_papers_size(out) else _DEMO_PLOTS)
    simulation = simulate(plots=plots, seed=0)
    click.echo(f"Simulated a study of {plots:,} plots in the paper's design. These are not real data.", err=True)
    with connect(scheduler) as client:
        attrs = {"study_folder": os.path.abspath(out / "study"), "simulated": 1}
        result = _sample(simulation.study, out, options | {"client": client, "attrs": attrs})
    if options["overwrite"] or not (out / "study").exists():
        simulation.write(out / "study", overwrite=options["overwrite"])
    _present(result, out, options["cores"])


@click.command()
@click.argument("name", required=False)
@click.option("--out", metavar="FILE", type=click.Path(path_type=Path), help="By default NAME.py; - prints it.")
@click.option("--overwrite", is_flag=True, help="Replace the file if it exists.")
def model(name: str | None, out: Path | None, overwrite: bool) -> None:
    """List the shipped model files, or copy one to edit."""
    from lattraj.fitting.result_files import write_bytes
    from lattraj.model import model_names, model_source

    if name is None:
        width = max(map(len, model_names()))
        for shipped in model_names():
            summary = (ast.get_docstring(ast.parse(model_source(shipped))) or "").partition("\n\n")[0]
            click.echo(f"{shipped:{width}}  {' '.join(summary.split())}")
        click.echo("\n`lattraj model NAME` copies one to NAME.py. `lattraj fit --model NAME` fits one as it is.")
        return
    name = name.removesuffix(".py")
    source = model_source(name)
    if out == Path("-"):
        click.echo(source, nl=False)
        return
    file = (out or Path()) / f"{name}.py" if out is None or out.is_dir() else out
    if file.exists() and not overwrite:
        raise InputError(f"{file} exists already. Choose another file with --out, or use --overwrite.")
    write_bytes(file, source.encode())
    click.echo(printable(f"Wrote {file}. Edit it, then run: lattraj fit STUDY --model {file} --out DIR"))


def _has_papers_size(out: Path) -> bool:
    """Whether the demo to resume has it, as those of releases 0.1.0 and 0.2.0 do without --plots."""
    from lattraj.fitting.running.output import Output
    from lattraj.study.simulation import simulate

    begun = Output(out, resume=True, overwrite=False).earlier_settings()
    return begun is not None and begun.study_fingerprint == simulate(plots=_PAPER_PLOTS, seed=0).study.fingerprint()


def _sample(study: "Study", out: Path, arguments: dict[str, Any]) -> "Fit":
    from lattraj import fitting
    from lattraj.study.messages import WARNING
    from lattraj.study.remarks import adjacency

    for note in study.notes:
        # Reading the study has issued the warnings, and a fit that uses the adjacency has those notes.
        if not note.startswith(WARNING) and note not in adjacency(study).lines:
            click.echo(printable(f"Note: {note}"), err=True)
    with warnings.catch_warnings():
        # The verdict is printed with the results.
        warnings.filterwarnings("ignore", "Not converged|Approximate", LattrajWarning)
        return fitting.fit(study, out=out, **arguments)


def _present(result: "Fit", out: Path, cores: int | None) -> None:
    """Write and print what follows from a fit that is safely saved."""
    from lattraj.derived.analysis.transitions import transition_table, usual_transitions
    from lattraj.derived.analysis.true_states import error_matrix, error_tables, real_change
    from lattraj.report.simulations import simulate_ahead
    from lattraj.report.tables import changed_text, errors_text, transitions_text
    from lattraj.study.writing import write_table

    table_file = out / "transitions.csv"
    report_file = out / "report.html"
    # Those of a replaced fit must not stand beside this one, whatever fails below.
    table_file.unlink(missing_ok=True)
    report_file.unlink(missing_ok=True)
    simulate_ahead(result, cores)
    sections = [_diagnostics(result)]
    tables = error_tables(result) if result.has_errors else {}
    if tables:
        errors = error_matrix(result)
        sections += [_wrapped(". ".join(real_change(errors))), errors_text(errors)]
    if result.limitation:
        sections.append(_wrapped(f"Transitions cannot be derived from this model: {result.limitation}"))
    else:
        matrix = usual_transitions(result)
        try:
            for name, table in (tables := {"transitions": transition_table(matrix)} | tables).items():
                write_table(table, out / f"{name}.csv")
        except (InputError, OSError) as error:
            raise InputError(f"{error}\nThe fit is saved in {out}: mend this, and run again with --resume.") from error
        sections += [_wrapped(matrix.attrs["note"]), transitions_text(matrix), _wrapped(changed_text(matrix))]
    own = result.convergence.findings
    sections += map(_wrapped, [result.convergence.verdict, *map(str, own[1:])])
    click.echo(printable("".join(f"\n{section}\n" for section in sections if section)))

    try:
        from lattraj.report.page import write_page

        verdict = write_page(result, report_file, cores=cores)
    except Exception as error:
        message = f"The fit is saved in {out}, but its report failed ({type(error).__name__}: {error})."
        raise click.ClickException(printable(f"{message} `lattraj report {out}` tries again.")) from error
    click.echo(
        printable(_misfit_text([each for each in verdict.having("bad") if each.kind not in {one.kind for one in own}])),
        nl=False,
    )
    written = ["fit.nc", *(f"{name}.csv" for name in tables), "methods.txt", report_file.name]
    click.echo(printable(f"Wrote {', '.join(written)} in {out}"))


def _misfit_text(findings: list["Finding"]) -> str:
    """A command stays on one line, to be pasted."""
    paragraphs = [_wrapped(str(replace(finding, command=""))) for finding in findings]
    commands = dict.fromkeys(finding.command for finding in findings if finding.command)
    paragraphs += [f"To mend that:\n  {command}" for command in commands]
    return "".join(f"{paragraph}\n\n" for paragraph in paragraphs)


def _diagnostics(result: "Fit") -> str:
    table = result.convergence.table
    seconds = result.tree.attrs["sampling_seconds"]
    if "r_hat" not in table:
        return f"Fitted in {seconds:,.1f} s."
    heading = f"Sampled in {seconds:,.0f} s. For an array, its worst R-hat and ESS."
    names = table.index.map(lambda row: row.partition("[")[0])
    width = max(map(len, names), default=0)
    lines = [heading, f"{'':{width}}  {'mean':>9}  {'sd':>9}  {'R-hat':>6}  {'bulk ESS':>8}  {'tail ESS':>8}"]
    for name, rows in table.groupby(names, sort=False):
        mean, sd = (f"{rows[column].iloc[0]:.3g}" if len(rows) == 1 else "" for column in ("mean", "sd"))
        worst = rows["r_hat"].max(), rows["ess_bulk"].min(), rows["ess_tail"].min()
        lines.append(f"{name:{width}}  {mean:>9}  {sd:>9}  {worst[0]:6.3f}  {worst[1]:8,.0f}  {worst[2]:8,.0f}")
    return "\n".join(lines)


def _wrapped(text: str) -> str:
    return textwrap.fill(text, 100, break_on_hyphens=False)
