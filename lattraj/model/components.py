"""The two components that join a model's terms, which lattraj/model/terms declares, to the study."""

import warnings
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from lattraj.errors import InputError, LattrajWarning
from lattraj.model.distributions import States
from lattraj.model.label_errors import LabelErrors, Labels
from lattraj.model.links.base import Link
from lattraj.model.links.competing_risks import CompetingRisks
from lattraj.model.links.stick_breaking import StickBreaking
from lattraj.model.symbolic.marks import Mark
from lattraj.study import Study
from lattraj.study.weights import likelihood_weights, sampling_offsets


def trajectory(study: Study, start: Any, change: Any) -> TensorVariable:
    """Add each site's changes up to every visit to its start.

    Parameters
    ----------
    study
        The study that the model is of.
    start
        (stick, site): eta at the plot's first visit, or 0.
    change
        (stick, step): its change over each interval, or 0.

    Returns
    -------
    TensorVariable
        eta (stick, cell). Terms of one visit alone are added to it.

    Examples
    --------
    >>> import pymc as pm, lattraj as lt
    >>> study = lt.simulate(plots=12).study
    >>> with pm.Model(coords=study.coords):
    ...     standard = lt.Standard(study)
    ...     eta = lt.trajectory(study, standard.start(), standard.change())
    """
    index = study.index
    n_sticks = len(study.states) - 1
    n_sites = len(index.site_plot)
    n_steps = len(index.step_cell)
    pieces = [pt.broadcast_to(start, (n_sticks, n_sites)), pt.broadcast_to(change, (n_sticks, n_steps))]
    rank = index.visit_rank[index.cell_visit]
    # A table (visit, site) of positions in the pieces. Entries past a site's last visit are never read.
    table = np.zeros((rank.max() + 1, n_sites), dtype=np.int64)
    table[0] = np.arange(n_sites)
    table[rank[index.step_cell], index.step_site] = n_sites + np.arange(n_steps)
    eta = pt.concatenate(pieces, axis=1)[:, table].cumsum(axis=1)[:, rank, index.cell_site]
    return Mark("trajectory")(eta, start, change)


def observe(study: Study, eta: Any, link: Link | None = None, errors: LabelErrors | None = None) -> TensorVariable:
    """Declare the likelihood ``y``: each observed cell is a draw from the link's probabilities.

    Transitions that the study declares impossible have no probability. If the study has an area, each site's log
    likelihood is weighted by its hectares. Stick-breaking alone cannot be weighted. A cut of single cells has offsets
    for its sampling in place of weights.

    Parameters
    ----------
    study
        The study that the model is of.
    eta
        (component, cell): a `trajectory`, terms of one visit alone, or their sum.
    link
        By default `StickBreaking`, whose components are the sticks.
    errors
        If the labels may be wrong. eta and the impossible transitions are then those of the true states, which are
        summed out.

    Returns
    -------
    TensorVariable
        The observed variable.

    Examples
    --------
    >>> import pymc as pm, lattraj as lt
    >>> study = lt.simulate(plots=12).study
    >>> with pm.Model(coords=study.coords):
    ...     standard = lt.Standard(study)
    ...     y = lt.observe(study, lt.trajectory(study, standard.start(), standard.change()))
    """
    import lattraj.sampler  # noqa: F401  (pm.sample finds the Pólya-Gamma step only once that is imported)

    link = link or StickBreaking()
    seen = np.flatnonzero(study.cell_state >= 0)
    if not isinstance(link, Link):
        raise InputError(f"link must be an instance of lt.Link, such as lt.StickBreaking(), not {link!r}.")
    pm.modelcontext(None).add_coord("observation", seen)
    states = pm.Data("observed_state", study.cell_state[seen], dims="observation")
    eta = pt.as_tensor_variable(eta)
    weights = likelihood_weights(study)
    offsets = None
    if study.is_of_cells:
        if errors is not None or not isinstance(link, CompetingRisks) or not study.sampling.area:
            raise InputError(
                "This study's cells were drawn by their change, which only a chain with their hectares allows for. Fit "
                "it with --model chain and its own area, or cut the maps again in blocks."
            )
        # Cells of one patch change together, so each tells less than an independent one would.
        weights = np.full_like(weights, 1 / study.cut.get("design_effect", 1))
        offsets = sampling_offsets(study)
    if errors is not None:
        (*others, moves), odds, facts = errors.likelihood(study, eta, link)
        marked = Mark("observed", study=study, link=link, errors=facts, weights=weights)(moves, eta, odds)
        return Labels("y", *others, marked, weights, observed=states, dims="observation")
    if eta.ndim > 2:
        raise InputError("eta is (component, cell). The terms of lt.Risks(study, hidden=True) need observe's errors=.")
    study.check_transitions()
    if study.assessment:
        message = "The model takes every label as true, and leaves out the accuracy assessment. Use --model hidden."
        warnings.warn(message, LattrajWarning, stacklevel=2)
    in_sample = eta if offsets is None else eta + offsets
    distribution, parameter = link.likelihood(
        in_sample.T[pt.as_tensor(seen)].T, study.cell_previous[seen], study.allowed
    )
    if distribution is not States:
        if study.sampling.is_unequal:
            message = "This model cannot weigh the plots, whose hectares differ. The models chain and hidden can."
            warnings.warn(message, LattrajWarning, stacklevel=2)
        marked = Mark("observed", study=study, link=link)(parameter, eta)
        return distribution("y", marked, observed=states, dims="observation")
    marked = Mark("observed", study=study, link=link, weights=weights, offsets=offsets)(parameter, eta)
    return States("y", marked, weights[study.index.cell_site[seen]], observed=states, dims="observation")
