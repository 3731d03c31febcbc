"""A fit by Markov chains: of the Pólya-Gamma step, of NUTS, or of both."""

import secrets
import warnings
from collections.abc import Mapping
from typing import Any

import pymc as pm
from pymc.sampling.mcmc import get_default_tune_steps
from pymc.step_methods.compound import flatten_steps

from lattraj.errors import InputError, LattrajWarning
from lattraj.fitting.arviz_groups import MoreGroups, add_groups
from lattraj.fitting.identity import model_fingerprint
from lattraj.fitting.length import FEWEST_LATENT, FIRST_DRAWS, latent_quota
from lattraj.fitting.memory_limits import Sizes, check_memory
from lattraj.fitting.parallel import Workers, count_cores
from lattraj.fitting.result import Fit
from lattraj.fitting.running.chains import Stepper, Stretch
from lattraj.fitting.running.output import Output
from lattraj.fitting.running.progress import Display
from lattraj.fitting.running.rounds import Rounds
from lattraj.fitting.running.run import Run, Settings
from lattraj.model.graph.record import Recorder
from lattraj.sampler import PolyaGammaGibbs
from lattraj.sampler.choice import step_or_nuts
from lattraj.study import Study
from lattraj.study.messages import count

CHAINS = 4


def fit_by_sampling(
    study: Study,
    name: str,
    declared: pm.Model,
    *,
    sampler: str,
    draws: int | None,
    tune: int | None,
    chains: int | None,
    cores: int | None,
    seed: int | None,
    finish: bool,
    client: Any,
    output: Output | None,
    display: Display,
    attrs: Mapping[str, str | float] | None,
    more_groups: MoreGroups,
) -> Fit:
    """The options are those of `fit`. What is not given is that of any run which is resumed."""
    out = output.folder if output else None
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
    sampled, step = step_or_nuts(declared, sampler)
    display.say("Preparing the sampler. The first run on a machine compiles it, which takes longer.")

    gibbs_steps = [method for method in flatten_steps(step) if isinstance(method, PolyaGammaGibbs)]
    structure = gibbs_steps[0].state.assignment.structure if gibbs_steps else None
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
    sizes = Sizes(Sizes.guessed(study).eta, *(sum(a.nbytes for a in group.values()) for group in (parameters, latent)))
    check_memory(sizes, chains=chains, draws=run.draws, workers=local_workers)
    if output and run.behind(run.draws):
        output.begin(run, sizes.stored(chains, run.draws))
    display.say(_announcement(run, "a Dask cluster" if client is not None else count(cores, "core")))

    try:
        with Workers(stepper, client=client, cores=cores) as workers:
            convergence = Rounds(run, workers, recorder, latent_quota(sizes.latent, chains), output, display).sample()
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
        output.save(run, result)

    if not convergence.converged:
        warnings.warn(result.convergence.message, LattrajWarning, stacklevel=3)
    if more_groups.log_likelihood and "log_likelihood" not in result.tree.children:
        message = "The run began without log_likelihood=True, so the fit has none. To have it, start again."
        warnings.warn(message, LattrajWarning, stacklevel=3)
    if finish and (kept := result.latent.sizes["sample"]) < min(FEWEST_LATENT, chains * run.draws):
        message = f"The fit holds only {kept} latent draws, so its transitions and projections are rough."
        warnings.warn(message, LattrajWarning, stacklevel=3)
    return result


def _sampler_name(step: Any, asked: str) -> str:
    ours = "gibbs" if asked == "gibbs" else "pg"
    names = [ours if isinstance(method, PolyaGammaGibbs) else method.name for method in flatten_steps(step)]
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
