"""From a study to a fit: build the model, and fit it by Laplace's method or by sampling."""

import gc
import warnings
from collections.abc import Mapping
from contextlib import ExitStack
from numbers import Integral
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from lattraj.errors import InputError, LattrajWarning, UnsupportedModelError
from lattraj.fitting.arviz_groups import MoreGroups
from lattraj.fitting.by_laplace import fit_by_laplace
from lattraj.fitting.by_sampling import fit_by_sampling
from lattraj.fitting.identity import ModelLike, resolve_model
from lattraj.fitting.length import FIRST_DRAWS
from lattraj.fitting.memory_limits import Sizes, check_memory
from lattraj.fitting.parallel import count_cores
from lattraj.fitting.result import Fit
from lattraj.fitting.running.output import Output
from lattraj.fitting.running.progress import Display
from lattraj.model.graph.structure import is_stick_breaking
from lattraj.study import Study


def fit(
    study: Study,
    *,
    model: ModelLike = None,
    sampler: str = "auto",
    draws: int | None = None,
    tune: int | None = None,
    chains: int | None = None,
    cores: int | None = None,
    seed: int | None = None,
    out: str | Path | None = None,
    resume: bool = False,
    overwrite: bool = False,
    finish: bool = False,
    client: Any = None,
    progressbar: bool = True,
    attrs: Mapping[str, str | float] | None = None,
    horizon: int | None = None,
    log_likelihood: bool = False,
    prior_predictive: bool = False,
) -> Fit:
    """Fit a model to the study, and warn if its draws cannot be relied on.

    Parameters
    ----------
    study
        From `read_study` or `Study.from_tables`.
    model
        A function ``build(study)``, a file that has one, a shipped model's name or a ``pm.Model`` of this study.
    sampler
        "laplace", "pg", "nuts" or "gibbs" (the paper's plain sampler). "auto" is "pg" for stick-breaking and "laplace"
        for any other link, as in chain and hidden. A model that these two cannot honour goes to NUTS, with a warning.
    draws
        Of Laplace's method in all, by default 400; it needs no `tune` or `chains`. Otherwise draws a chain: by
        default 250, and then more until R-hat <= 1.01 and ESS >= 400, up to 10,000.
    tune
        Warm-up draws a chain, which are not kept. By default, what the step asks for.
    chains
        R-hat compares them, so use several.
    cores
        Local processes, or up to four threads of Laplace's method. By default one a core, but no more than chains.
    seed
        The same seed gives the same draws, whatever the cores, the client or the interruptions.
    out
        A folder for checkpoints, and at the end for ``fit.nc``.
    resume
        Go on with the run in `out`, if there is one. With more `draws`, this lengthens a finished fit too.
    overwrite
        Replace the run in `out`. A finished fit stays there until the new one is saved.
    finish
        With `resume`: bring the chains level with the one furthest on, and save the draws, converged or not.
    client
        A ``dask.distributed.Client`` whose workers run the chains.
    progressbar
        Show the progress, and the time that convergence is expected to take.
    attrs
        Further attributes for the fit's tree. The report's commands use ``study_folder`` and ``model_file``, and it
        says that the data are simulated if ``simulated`` is 1.
    log_likelihood
        Also store each observation's log likelihood, for ``az.loo`` and ``az.psense_summary``.
    prior_predictive
        Also store states that are drawn from the prior, for ``az.plot_ppc_dist`` and its kin.
    horizon
        With ``model="auto"``, which backtests the shipped models and fits the best: the years ahead at which to judge
        them. By default, all that the study can test.

    Returns
    -------
    Fit

    Notes
    -----
    Until the chains converge, each round multiplies the draws by the root of the larger of 400 / ESS and (R-hat - 1) /
    0.01, kept between 1.1 and 1.5. From 2,000 draws on, they give up if convergence would take over 50,000.

    On resuming, a model is compared by its log densities at fixed points, so its comments and file name may change. A
    folder that cannot be written, lacks room or is in use is refused before sampling. If the fit cannot be saved at the
    end, a last checkpoint and then the system's temporary folder are tried, and the message says where the draws are.

    Examples
    --------
    >>> short = lt.fit(study, draws=20, tune=20, chains=2, cores=1, seed=1, progressbar=False)
    >>> short.posterior.sizes["draw"], short.convergence.converged
    (20, False)
    """
    _check_options(study, out, resume, overwrite, draws=draws, tune=tune, chains=chains, cores=cores, seed=seed)
    if horizon is not None or (isinstance(model, str) and model == "auto"):
        from lattraj.derived.analysis.validation.auto import chosen_options

        options = {"sampler": sampler, "draws": draws, "tune": tune, "chains": chains, "seed": seed}
        where = {"client": client, "cores": cores, "progressbar": progressbar}
        folder: dict[str, Any] = {"out": out, "resume": resume, "overwrite": overwrite}
        model, backtest, chosen = chosen_options(study, model, options | {"horizon": horizon}, where, **folder)
        sampler, draws, tune, chains, seed = (chosen[name] for name in options)
        attrs = {**(attrs or {}), "backtest": backtest}
    if finish and (not resume or draws is not None):
        raise InputError("--finish saves the draws that an interrupted run has made. Give it --resume and no --draws.")
    check_memory(Sizes.guessed(study), chains=1, draws=draws or FIRST_DRAWS, workers=0)
    more_groups = MoreGroups(log_likelihood, prior_predictive)

    with ExitStack() as stack:
        output = None if out is None else stack.enter_context(Output(Path(out), resume=resume, overwrite=overwrite))
        stack.enter_context(threadpool_limits(1))
        stack.callback(gc.set_threshold, *gc.get_threshold())
        gc.set_threshold(100_000)  # Graphs are many lasting objects, which the collector would search time and again.

        name, declared = resolve_model(model, study)
        if sampler == "auto" and output and (begun := output.earlier_settings()):
            sampler = begun.sampler if begun.sampler in ("laplace", "nuts", "gibbs") else sampler
        if sampler == "laplace" or (sampler == "auto" and not is_stick_breaking(declared)):
            try:
                return fit_by_laplace(
                    study,
                    name,
                    declared,
                    draws=draws,
                    seed=seed,
                    cores=count_cores(cores),
                    output=output,
                    attrs=attrs,
                    more_groups=more_groups,
                )
            except UnsupportedModelError as error:
                message = f"Laplace's method steps aside, and NUTS samples this model, which is slower: {error}."
                warnings.warn(message, LattrajWarning, stacklevel=2)
                sampler = "nuts"
        display = stack.enter_context(Display(progressbar))
        return fit_by_sampling(
            study,
            name,
            declared,
            sampler=sampler,
            draws=draws,
            tune=tune,
            chains=chains,
            cores=cores,
            seed=seed,
            finish=finish,
            client=client,
            output=output,
            display=display,
            attrs=attrs,
            more_groups=more_groups,
        )


def _check_options(study: Study, out: object, resume: bool, overwrite: bool, **counts: Any) -> None:
    if not isinstance(study, Study):
        raise InputError(f"fit takes a Study, not {type(study).__name__}. Read a folder with read_study(folder).")
    for name, value in counts.items():
        least = 0 if name in ("tune", "seed") else 1
        whole = isinstance(value, Integral) and not isinstance(value, bool)
        if value is not None and not (whole and least <= value < 2**63):
            raise InputError(f"{name} must be a whole number, at least {least} and below 2**63, not {value!r}.")
    if resume and out is None:
        raise InputError("resume needs out, the folder of the run to go on with.")
    if resume and overwrite:
        raise InputError("Choose one of --resume, which goes on with a run, and --overwrite, which starts again.")
