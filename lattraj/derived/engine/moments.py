"""The distribution of eta in one year, which is Gaussian given a posterior draw and the earlier states."""

from collections.abc import Iterator

import numpy as np

from lattraj.derived.engine.fitted_model import FittedModel
from lattraj.model.fitted.targets import Targets
from lattraj.model.normal import Normal
from lattraj.study.index import Ints

CHUNK_VALUES = 2_000_000
"""The most values (draw, component, site) to hold at once."""


def site_moments(model: FittedModel, targets: Targets, wanted: Ints) -> Iterator[tuple[Ints, Normal]]:
    """eta in the targets' one year, for chunks of the ``wanted`` sites."""
    for sites in chunks(wanted, model.n_draws * model.n_components):
        zeros = np.zeros((model.n_draws, model.n_components, len(sites)))
        eta = Normal(zeros + model.remainder(targets, slice(None), sites)[:, :, 0], zeros)
        yield sites, sum((term.moments(targets, sites) for term in model.asked(targets)), eta)


def chunks(places: Ints, values_each: int) -> list[Ints]:
    size = max(CHUNK_VALUES // values_each, 1)
    return [places[first : first + size] for first in range(0, len(places), size)]
