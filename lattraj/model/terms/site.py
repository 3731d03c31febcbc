"""zeta: each site's own start. It has no component, since a plain ``pm.Normal`` (stick, site) declares it."""

from collections.abc import Iterator
from itertools import repeat
from typing import TYPE_CHECKING, Any

import numpy as np

from lattraj.model.fitted.targets import Batch, Targets
from lattraj.model.normal import Array, Normal
from lattraj.model.terms.base import BaseTerm
from lattraj.study.index import Ints

if TYPE_CHECKING:
    pass


class SiteTerm(BaseTerm, kind="site"):
    """A fitted site's effect is part of its eta, so only new places and replicates ask for one: N(0, sd²)."""

    unit = "site"
    lasts = True

    def fitted(self, draws: Ints | slice, cells: Ints) -> Array:
        return self.arrays[""][draws][..., self.index.cell_site[cells]]

    def moments(self, targets: Targets, sites: Ints) -> Normal:
        return Normal(variance=self.arrays["sd"][..., None] ** 2)

    def paths(self, targets: Targets, batch: Batch, rng: np.random.Generator) -> Iterator[Array]:
        sd = self.arrays["sd"][batch.draws, :, None].astype(np.float32)
        return repeat(sd * targets.normals(rng, *sd.shape[:2], len(targets.plot)))

    def site_prior(self) -> tuple[Any, Any]:
        return self.arrays["sd"] ** 2, 0.0
