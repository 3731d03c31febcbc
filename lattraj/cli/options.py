"""The options that `fit` shares with the other commands that sample."""

import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from lattraj.errors import InputError

if TYPE_CHECKING:
    from lattraj.study import Study

type Decorator = Callable[[Any], Any]


def _together(*options: Decorator) -> Decorator:
    def decorate(command: Any) -> Any:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


design_options = _together(
    click.option("--area", metavar="COLUMN", help="The column of plots.csv with the hectares that a plot stands for."),
    click.option("--strata", metavar="COLUMN", help="The column of plots.csv with the strata of the sample."),
)

study_options = _together(
    click.option("--initial", metavar="FORMULA", help='Terms of the initial state, such as "elevation + slope".'),
    click.option("--drift", metavar="FORMULA", help='Terms of the yearly drift, such as "diff(temp)".'),
    click.option("--visit", metavar="FORMULA", help='Terms of one visit alone, such as "previous + rain".'),
    click.option(
        "--impossible",
        metavar="FROM=TO",
        multiple=True,
        callback=lambda context, option, value: value or None,
        help="A transition that cannot happen; * is any other state. Repeat it for more.",
    ),
    design_options,
    click.option("--nearest-year", is_flag=True, help="Fill a missing climate year from the nearest one."),
    click.option(
        "--missing-covariates",
        type=click.Choice(["drop", "fill"]),
        help="Leave out plots that lack a covariate of the formulas, or give them its median or commonest class.",
    ),
    click.option(
        "--same-year", type=click.Choice(["first", "last"]), help="Which to keep of dated visits in one year."
    ),
    click.option(
        "--accuracy",
        metavar="FILE",
        type=click.Path(path_type=Path),
        help="For --model hidden: an accuracy assessment's counts, with a row for each mapped class.",
    ),
    click.option(
        "--accuracy-year",
        metavar="YEAR|all",
        callback=lambda context, option, text: int(text) if text and text.isdecimal() else text,
        help="The year of the labels that were assessed.",
    ),
)
"""Keyword arguments of `read_study`."""

model_option = click.option(
    "--model", metavar="FILE", help="A Python file with build(study), which is run, or a name from `lattraj model`."
)

fitted_model_option = click.option(
    "--model", metavar="FILE", help="The file that was fitted, if it has terms of its own. It is run."
)

sampling_options = _together(
    click.option(
        "--sampler",
        type=click.Choice(["auto", "pg", "nuts", "gibbs", "laplace"]),
        default="auto",
        help="By default laplace for chain and hidden, pg (Pólya-Gamma) for the rest, or else nuts.",
    ),
    click.option(
        "--draws",
        type=click.IntRange(min=1),
        metavar="N",
        help="Draws a chain, by default until converged. Of Laplace's method in all, by default 400.",
    ),
    click.option("--tune", type=click.IntRange(min=0), metavar="N", help="Warm-up draws a chain."),
    click.option("--chains", type=click.IntRange(min=1), metavar="N", help="Chains. By default, 4."),
    click.option(
        "--cores", type=click.IntRange(min=1), metavar="N", help="Processes or threads. By default, one a core."
    ),
    click.option("--seed", type=click.IntRange(min=0), metavar="N", help="The same seed gives the same draws."),
    click.option("--scheduler", metavar="ADDRESS", help="Run on the Dask cluster with this scheduler."),
)

folder_options = _together(
    click.option("--resume", is_flag=True, help="Go on from where an earlier run in --out stopped."),
    click.option("--overwrite", is_flag=True, help="Replace the results of an earlier run in --out."),
)

_plot_effect_option = click.option(
    "--plot-effect",
    type=click.Choice(["auto", "exact", "tiled"]),
    default="auto",
    help="The default model's plot effect. By default exact up to 600 plots, and the tiled approximation above.",
)

_horizon_option = click.option(
    "--horizon",
    type=click.IntRange(min=1),
    metavar="YEARS",
    help="How far ahead --model auto judges the shipped models, of which it takes the best.",
)

fit_options = _together(
    study_options, model_option, _horizon_option, _plot_effect_option, sampling_options, folder_options
)
"""All the options of `fit` but --out. Take them as ``**options`` and pass them to `prepared`."""


@contextmanager
def prepared(folder: Path, options: dict[str, Any]) -> Iterator[tuple["Study", dict[str, Any]]]:
    """Read the study and connect to any scheduler. Yields the study and the keyword arguments of `lattraj.fit`."""
    from lattraj.study import read_study
    from lattraj.study.remarks import NO_NEIGHBOURS

    options = dict(options)
    names: tuple[str, ...] = (
        "initial",
        "drift",
        "visit",
        "impossible",
        "area",
        "strata",
        "nearest_year",
        "missing_covariates",
    )
    names += ("same_year", "accuracy", "accuracy_year")
    # Whether a model file allows for wrong labels is known only once it is built, and `observe` refuses then.
    errors = options["model"] == "hidden" or Path(options["model"] or "").is_file()
    if options["accuracy"] and not errors:
        raise InputError("--accuracy is for a model that allows for wrong labels. Add --model hidden.")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", re.escape(NO_NEIGHBOURS))  # A fit that would use them says so.
        given = {name: options.pop(name) for name in names if name in options}
        study = read_study(folder, label_errors=errors, **given)

    from lattraj.fitting.parallel import connect

    if (method := options.pop("plot_effect")) != "auto":
        from lattraj.model import build_model

        if options["model"] not in (None, "default"):
            raise InputError("--plot-effect is for the default model. In a model file, give plot_effect a method.")
        options["model"] = partial(build_model, plot_method=method)
        options["model"].__name__ = f"default, {method}"

    with connect(options.pop("scheduler")) as client:
        yield study, options | {"client": client}


def named_numbers(ctx: click.Context, param: click.Parameter, texts: tuple[str, ...]) -> dict[str, float] | None:
    """The values of a repeated option NAME=NUMBER."""
    numbers = {}
    for text in texts:
        name, _, value = text.partition("=")
        if name.strip() in numbers:
            raise click.BadParameter(f"{name!r} is given twice.")
        try:
            numbers[name.strip()] = float(value)
        except ValueError:
            raise click.BadParameter(f"write NAME=NUMBER, not {text!r}.") from None
    return numbers or None


group_options = _together(
    click.option("--by", metavar="COLUMN", help="Give the results for each value of this column of plots.csv."),
    design_options,
)

values_option = click.option(
    "--values",
    metavar="FILE",
    type=click.Path(path_type=Path),
    help="A table of each state's value a hectare, such as carbon: state, value, and any sd.",
)

event_rate_option = click.option(
    "--event-rate",
    multiple=True,
    metavar="NAME=FACTOR",
    callback=named_numbers,
    help="Scale the study's own rate of one kind of event; 0 stops it. Repeat it for each.",
)

step_option = click.option(
    "--step", type=int, metavar="N", help="Years between simulated surveys. By default, the usual gap."
)

seed_option = click.option("--seed", type=click.IntRange(min=0), default=0, metavar="N", help="By default, 0.")
