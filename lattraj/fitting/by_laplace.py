"""A fit by Laplace's method."""

import json
import secrets
import time
import warnings
from collections.abc import Mapping
from dataclasses import asdict

import numpy as np
import pymc as pm

from lattraj.errors import LattrajWarning, UnsupportedModelError
from lattraj.fitting.arviz_groups import MoreGroups, add_groups
from lattraj.fitting.arviz_layout import deal_into_chains
from lattraj.fitting.conversion import fit_of
from lattraj.fitting.identity import model_fingerprint
from lattraj.fitting.result import Fit
from lattraj.fitting.running.output import Output
from lattraj.fitting.running.run import Settings
from lattraj.laplace.inference import Laplace
from lattraj.laplace.threads import using_threads
from lattraj.model.graph.record import Recorder
from lattraj.model.graph.structure import Structure, read_structure
from lattraj.study import Study

DRAWS = 400


def fit_by_laplace(
    study: Study,
    name: str,
    model: pm.Model,
    *,
    draws: int | None,
    seed: int | None,
    cores: int,
    output: Output | None,
    attrs: Mapping[str, str | float] | None,
    more_groups: MoreGroups,
) -> Fit:
    """It takes seconds, so to resume is to fit again with the same settings.

    Raises UnsupportedModelError for a model that the method cannot honour.
    """
    structure = read_structure(model)
    earlier = output.earlier_settings() if output else None
    if seed is None:
        seed = earlier.seed if earlier else secrets.randbits(32)
    if draws is None and output and earlier and earlier.sampler == "laplace":
        draws = output.saved_fit().posterior.sizes["draw"]
    settings = Settings(
        name, model_fingerprint(model, structure.point), study.fingerprint(), "laplace", 1, 0, int(seed)
    )
    result = _approximate(model, structure, study, draws or DRAWS, settings.seed, cores, more_groups)
    result.tree.attrs = {**(attrs or {}), **asdict(settings), **result.tree.attrs}
    if output:
        if earlier:
            settings.check_same(earlier, output.folder)
        output.save(None, result)
    if not result.convergence.reliable:
        warnings.warn(result.convergence.message, LattrajWarning, stacklevel=3)
    return result


def _approximate(
    model: pm.Model, structure: Structure, study: Study, draws: int, seed: int, cores: int, more_groups: MoreGroups
) -> Fit:
    began = time.perf_counter()
    laplace = Laplace(model, structure, seed)
    try:
        with using_threads(cores):
            laplace.find_mode()
            points = list(laplace.draws(draws))
            checks = laplace.checks()
    except np.linalg.LinAlgError as error:
        raise UnsupportedModelError("its posterior has no proper mode") from error
    recorder = Recorder(model, study, structure, transformed=False, log_likelihood=more_groups.log_likelihood)
    # Draws that share their scales are spread out, so that any stretch of the chain stands for the whole.
    order = np.random.default_rng(seed).permutation(len(points))
    fit = fit_of(recorder, study, lambda _, draw: points[order[draw]], 1, len(points))
    add_groups(fit, model, recorder, seed, prior_predictive=more_groups.prior_predictive)
    if len(laplace.theta):
        fit.tree["posterior"].attrs["points_of_scales"] = len(laplace.points)
    deal_into_chains(fit.tree)
    fit.tree.attrs = {"laplace": json.dumps(asdict(checks)), "sampling_seconds": time.perf_counter() - began}
    return fit
