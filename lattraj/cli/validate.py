"""`lattraj validate`."""

from pathlib import Path
from typing import Any

import click

from lattraj.cli.options import fit_options, prepared
from lattraj.cli.terminal import printable


@click.command()
@click.argument("folder", metavar="STUDY", type=click.Path(path_type=Path))
@click.option("--out", required=True, metavar="DIR", type=click.Path(path_type=Path), help="Where the scores go.")
@click.option(
    "--holdout",
    type=click.Choice(["last", "plots"]),
    help="Each plot's last visit, or folds of plots. By default, last if some plot has three visits.",
)
@click.option("--folds", type=click.IntRange(min=2), default=5, metavar="N", help="For --holdout plots. By default, 5.")
@fit_options
def validate(folder: Path, out: Path, **options: Any) -> None:
    """Score forecasts of held-out visits against a Markov chain and persistence.

    Writes scores.csv, calibration.csv and forecasts.csv.
    """
    with prepared(folder, options) as (study, arguments):
        from lattraj.derived.validation import holdout, refitting

        for note in study.notes:
            click.echo(printable(f"Note: {note}"), err=True)
        if (arguments["holdout"] or holdout.default_holdout(study)) == "plots":
            click.echo(f"Holding out plots in {arguments['folds']} folds. Each takes about as long as a fit.", err=True)
        result = refitting.validate(study, out=out, **arguments)

    scores = result.scores
    ours, markov = scores.loc["lattraj"], scores.loc["markov"]
    held = "each plot's last visit" if result.holdout == "last" else f"plots in {options['folds']} folds"
    table = scores.iloc[:, :4].rename_axis(None).to_string(float_format="{:.4f}".format)
    gain, error = (100 * ours[name] / markov["log_score"] for name in ("gain_over_markov", "gain_se"))
    lines = [
        f"\nHeld out {held}: {ours['cases']:,.0f} cases. Lower is better, but for the figure of merit.\n{table}\n",
        f"The log score is {abs(gain):.1f}% {'better' if gain > 0 else 'worse'} than the Markov chain's "
        f"(standard error {error:.1f}%).",
        *([] if result.converged else ["A fit has not converged, so do not rely on lattraj's scores."]),
        f"Wrote scores.csv, calibration.csv and forecasts.csv in {out}",
    ]
    click.echo(printable("\n".join(lines)))
