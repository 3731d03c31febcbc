"""From a study to a fit."""

import gc
import secrets
import warnings
from collections.abc import Mapping
from contextlib import ExitStack
from numbers import Integral
from pathlib import Path
from typing import Any

from pymc.sampling.mcmc import get_default_tune_steps
from pymc.step_methods.compound import flatten_steps
from threadpoolctl import threadpool_limits

from lattraj.errors import InputError, LattrajWarning, UnsupportedModelError
from lattraj.fitting.approximation import fit_by_laplace
from lattraj.fitting.groups import MoreGroups, add_groups
from lattraj.fitting.identity import ModelLike, model_fingerprint, resolve_model
from lattraj.fitting.length import FEWEST_LATENT, FIRST_DRAWS, latent_quota
from lattraj.fitting.memory import Sizes, check_memory
from lattraj.fitting.parallel import Workers, count_cores
from lattraj.fitting.result import Fit
from lattraj.fitting.running.chains import Stepper, Stretch
from lattraj.fitting.running.checkpoint import Output
from lattraj.fitting.running.progress import Display
from lattraj.fitting.running.rounds import Rounds
from lattraj.fitting.running.run import Run, Settings
from lattraj.model.graph.record import Recorder
from lattraj.sampler import PolyaGammaGibbs
from lattraj.sampler.choice import step_or_nuts
from lattraj.sampler.selection import has_another_link
from lattraj.study import Study
from lattraj.study.messages import count

CHAINS = 4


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
        Draws a chain. By default 250, and then more until R-hat <= 1.01 and ESS >= 400, up to 10,000.
    tune
        Warm-up draws a chain, which are not kept. By default, what the step asks for.
    chains
        R-hat compares them, so use several.
    cores
        Local processes. By default one for each core, but no more than there are chains.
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
    options: dict[str, Any] = {"sampler": sampler, "draws": draws, "tune": tune, "chains": chains, "seed": seed}
    where: dict[str, Any] = {"client": client, "cores": cores, "progressbar": progressbar}
    folder: dict[str, Any] = {"out": out, "resume": resume, "overwrite": overwrite}
    if horizon is not None or (isinstance(model, str) and model == "auto"):
        from lattraj.derived.analysis.validation.auto import chosen_options

        model, backtest, chosen = chosen_options(study, model, options | {"horizon": horizon}, where, **folder)
        options = {name: chosen[name] for name in options}
        attrs = {**(attrs or {}), "backtest": backtest}
    more_groups = MoreGroups(log_likelihood, prior_predictive)
    return _fit(study, model=model, finish=finish, attrs=attrs, more_groups=more_groups, **options, **where, **folder)


def _fit(
    study: Study,
    *,
    model: ModelLike,
    sampler: str,
    draws: int | None,
    tune: int | None,
    chains: int | None,
    cores: int | None,
    seed: int | None,
    out: str | Path | None,
    resume: bool,
    overwrite: bool,
    finish: bool,
    client: Any,
    progressbar: bool,
    attrs: Mapping[str, str | float] | None,
    more_groups: MoreGroups,
) -> Fit:
    """Of a model that has been chosen."""
    if finish and (not resume or draws is not None):
        raise InputError("--finish saves the draws that an interrupted run has made. Give it --resume and no --draws.")
    check_memory(Sizes.guessed(study), chains=1, draws=draws or FIRST_DRAWS, workers=0)

    with ExitStack() as stack:
        output = None if out is None else stack.enter_context(Output(Path(out), resume=resume, overwrite=overwrite))
        stack.enter_context(threadpool_limits(1))
        stack.callback(gc.set_threshold, *gc.get_threshold())
        gc.set_threshold(100_000)  # Graphs are many lasting objects, which the collector would search time and again.
        name, declared = resolve_model(model, study)
        if sampler == "auto" and output and (begun := output.earlier_settings()):
            sampler = begun.sampler if begun.sampler in ("laplace", "nuts", "gibbs") else sampler
        if sampler == "laplace" or (sampler == "auto" and has_another_link(declared)):
            try:
                return fit_by_laplace(
                    study, name, declared, draws, seed, count_cores(cores), output, attrs, more_groups
                )
            except UnsupportedModelError as error:
                message = f"Laplace's method steps aside, and NUTS samples this model, which is slower: {error}."
                warnings.warn(message, LattrajWarning, stacklevel=3)
                sampler = "nuts"
        earlier = output.earlier_run() if output else None
        if finish:
            _cut_short(earlier, out)
        if earlier:
            tune = earlier.settings.tune if tune is None else tune
            seed = earlier.settings.seed if seed is None else seed
        chains = chains or (earlier.settings.chains if earlier else CHAINS)
        cores = min(count_cores(cores), chains)
        local_workers = cores if client is None and cores > 1 else 0
        check_memory(Sizes.guessed(study), chains=chains, draws=draws or FIRST_DRAWS, workers=local_workers)
        display = stack.enter_context(Display(progressbar))
        sampled, step = step_or_nuts(declared, sampler)
        display.say("Preparing the sampler. The first run on a machine compiles it, which takes longer.")

        own = [method for method in flatten_steps(step) if isinstance(method, PolyaGammaGibbs)]
        structure = own[0].state.assignment.structure if own else None
        recorder = Recorder(sampled, study, structure, log_likelihood=more_groups.log_likelihood)
        settings = Settings(
            model=name,
            model_fingerprint=model_fingerprint(declared, recorder.point if sampled is declared else None),
            study_fingerprint=study.fingerprint(),
            sampler=_sampler_name(step, sampler),
            chains=int(chains),
            tune=int(get_default_tune_steps(step, tune)),
            seed=secrets.randbits(32) if seed is None else int(seed),
        )
        stepper = Stepper(step, recorder, settings.tune)
        first_draws = int(draws or FIRST_DRAWS)
        starts = stepper.start(sampled, recorder.point, chains=settings.chains, draws=first_draws, seed=settings.seed)
        run = _resumed(earlier, settings, draws, out) if earlier else Run(settings, starts, first_draws, draws is None)

        # One step that is thrown away compiles everything here, so the workers need not.
        point = stepper(Stretch(starts[0], 1, frozenset(), 0.0)).point
        parameters = recorder.parameters(point) | recorder.densities(point)
        latent = stepper.latent(point)
        sizes = Sizes(
            Sizes.guessed(study).eta, *(sum(a.nbytes for a in group.values()) for group in (parameters, latent))
        )
        check_memory(sizes, chains=chains, draws=run.draws, workers=local_workers)
        if output and run.behind(run.draws):
            output.begin(run, sizes.stored(chains, run.draws))
        display.say(_announcement(run, "a Dask cluster" if client is not None else count(cores, "core")))

        try:
            with Workers(stepper, client=client, cores=cores) as workers:
                convergence = Rounds(
                    run, workers, recorder, latent_quota(sizes.latent, chains), output, display
                ).sample()
            result = Fit(run.to_tree(recorder), study, recorder.terms, recorder.limitation, recorder.link, recorder.own)
            add_groups(result, sampled, recorder, settings.seed, prior_predictive=more_groups.prior_predictive)
        except BaseException as error:
            if output:
                output.checkpoint(run, force=True)
                error.add_note(
                    f"The draws so far are kept in {out}: run the same fit again with --resume. "
                    "Add --finish to save them as they are."
                )
            raise
        result.tree.attrs = {**(attrs or {}), **result.tree.attrs}
        result.cache["diagnostics"] = convergence
        if output:
            output.finish(run, result)

    if not convergence.converged:
        warnings.warn(result.convergence.message, LattrajWarning, stacklevel=3)
    if more_groups.log_likelihood and "log_likelihood" not in result.tree.children:
        message = "The run began without log_likelihood=True, so the fit has none. To have it, start again."
        warnings.warn(message, LattrajWarning, stacklevel=3)
    if finish and (kept := result.latent.sizes["sample"]) < min(FEWEST_LATENT, chains * run.draws):
        message = f"The fit holds only {kept} latent draws, so its transitions and projections are rough."
        warnings.warn(message, LattrajWarning, stacklevel=3)
    return result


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


def _sampler_name(step: Any, asked: str) -> str:
    own = "gibbs" if asked == "gibbs" else "pg"
    names = [own if isinstance(method, PolyaGammaGibbs) else method.name for method in flatten_steps(step)]
    return "+".join(dict.fromkeys(names))


def _cut_short(run: Run | None, out: object) -> None:
    """Make the run end where its furthest chain stands."""
    if run is None:
        raise InputError(f"{out} holds no run to finish. Check the folder's name, or leave out --finish.")
    if not any(chain.latent for chain in run.chains):
        raise InputError(f"The run in {out} has made too few draws since its warm-up to be saved. Leave out --finish.")
    run.draws = run.most_draws
    run.until_converged = False


def _resumed(run: Run, settings: Settings, draws: int | None, out: object) -> Run:
    settings.check_same(run.settings, out)
    if draws is not None:
        if draws < run.draws:
            raise InputError(
                f"The run in {out} is set for {run.draws:,} draws a chain, and can be lengthened but not cut to "
                f"{draws:,}. Leave out --draws, give --finish in its place to save the draws made so far, "
                "or start again with --overwrite."
            )
        run.draws = int(draws)
        run.until_converged = False
    return run


def _announcement(run: Run, where: str) -> str:
    settings = run.settings
    done = sum(chain.steps for chain in run.chains)
    length = f"{run.draws:,} draws or more" if run.until_converged else f"{run.draws:,} draws"
    return (
        f"{f'Resuming after {done:,} steps' if done else 'Sampling'} with {settings.sampler} on {where}: "
        f"{settings.chains} x ({settings.tune:,} warm-up + {length}), seed {settings.seed}."
    )
