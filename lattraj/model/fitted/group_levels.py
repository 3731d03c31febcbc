"""The levels of a group at the targets of a forecast."""

import zlib
from collections.abc import Iterable, Iterator
from itertools import repeat

import numpy as np
import pandas as pd

from lattraj.model.fitted.targets import Batch, Targets, Unit
from lattraj.model.normal import Array, path_normals
from lattraj.study import Study
from lattraj.study.formulas.design import Part
from lattraj.study.index import Ints


class GroupLevels:
    """The levels of a term's groups. A fitted level keeps its values, and any other is drawn from N(0, sd²).

    Where every level lies within one plot they are the plots' own effects, which replicates draw afresh.
    """

    def __init__(self, study: Study, column: str, part: Part) -> None:
        self._study = study
        self._column = column
        self._part = part
        labels, self.level = study.groups(column, part)
        self.labels = pd.Index(labels)
        index = study.index
        site = {"start": np.arange(len(index.site_plot)), "change": index.step_site, "visit": index.cell_site}[part]
        pairs = np.unique(self.level * index.n_plots + index.site_plot[site])
        is_within_plots = column != "year" and len(pairs) == len(labels)
        self.unit: Unit | None = "plot" if is_within_plots else None

    def at(self, targets: Targets, time: int) -> tuple[Ints, Array, Ints]:
        """Each site's position among the names of the groups there, those names, and their fitted levels or -1."""

        def compute() -> tuple[Ints, Array, Ints]:
            if not targets.are_fitted and self._column == "plot":
                return np.zeros_like(targets.plot), np.array([""]), np.array([-1])
            if targets.cells is not None and self._part == "visit" and self._column not in targets.forcings[0].changed:
                level, label = np.unique(self.level[targets.cells[time]], return_inverse=True)
                return label, self.labels.to_numpy()[level], level
            label, names = targets.groups(self._study, self._column, time)
            return label, names, self.labels.get_indexer(names)

        return targets.cached(("levels", self._column, self._part, time), compute)

    def paths(
        self, targets: Targets, batch: Batch, rng: np.random.Generator, fitted: Array, sd: Array
    ) -> Iterator[tuple[Array, Ints]]:
        """For each time, the values (path, level, ...) and each site's level; once, if the sites keep their levels.

        ``fitted`` is (draw, level, ...), and ``sd`` is (draw, ...).
        """
        sd = sd[batch.draws, None].astype(np.float32)
        seed = int(rng.integers(2**63))
        if not targets.are_fitted and self._column == "plot":
            normals, label = targets.own_normals(batch, rng, sd[0].size)
            yield sd * normals.reshape(*normals.shape[:2], *sd.shape[2:]).astype(np.float32), label
            return
        for time in range(1 if self._column in self._study.site_columns else len(targets.years)):
            label, names, level = self.at(targets, time)
            if self.unit in targets.fresh:
                shape = len(sd), len(self.labels), *sd.shape[2:]
                yield sd * np.random.default_rng(seed).standard_normal(shape, np.float32), level[label]
                continue
            values = fitted[batch.draws[:, None], level].astype(np.float32, copy=False)
            # A level's seed comes from its name, so that it has the same values at every time and in every chunk.
            for new in np.flatnonzero(level < 0):
                own = np.random.default_rng([seed, zlib.crc32(names[new].encode())])
                values[:, new] = sd[:, 0] * path_normals(own, sd[:, 0].shape)
            yield values, label


def repeat_last[Value](values: Iterable[Value]) -> Iterator[Value]:
    """The values, and then the last for ever."""
    for value in values:
        yield value
    yield from repeat(value)
