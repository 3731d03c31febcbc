"""A chain's slopes on what the map shows around a cell, for a study that was cut with ``--sample cells``."""

from functools import cached_property

import numpy as np

from lattraj.errors import UnsupportedModelError
from lattraj.model.fitted.targets import Batch, Targets
from lattraj.model.normal import Array
from lattraj.model.terms.risk import RiskTerm
from lattraj.study import Study
from lattraj.study.index import Ints
from lattraj.study.reading.context import GAINS, HALF_LIVES, HISTORY, MEASURES, RADII, SHARES, Measures, measures_of

NEEDS_MAPS = (
    "This fit reads the map around each cell, so it forecasts maps from earlier ones. Give those with --from YEAR=MAP, "
    "and an --out that ends in .tif."
)
_COLUMNS = (
    *(f"{measure} of target" for measure in MEASURES),
    *(f"share{radius} of origin" for radius in RADII),
    *(f"history{half_life} of origin" for half_life in HALF_LIVES),
    *(f"gain{radius} of any" for radius in RADII),
    "distance of any other",
)
_OF_EVERY_STATE = ("share3", "history8")
_WITH_THIRD_STATES = range(3, 7)
"""A move may depend on a third state too, as clearing does on crops nearby. More states would need too many."""


def _columns(measures: Measures, origin: int) -> tuple[Array, Array]:
    """For cells in one state: the columns of a move's target (column, state, cell), and the others (column, cell)."""
    any_gain = np.sqrt(np.square(measures[GAINS]).sum(axis=1))
    edge = np.delete(measures[-1], origin, axis=0).min(axis=0, keepdims=True)
    others = [measures[SHARES, origin], measures[HISTORY, origin], any_gain, edge]
    if measures.shape[1] in _WITH_THIRD_STATES:
        others += [measures[MEASURES.index(name)] for name in _OF_EVERY_STATE]
    return measures, np.concatenate(others)


class ContextTerm(RiskTerm, kind="context"):
    """Each column is centred among the sampled cells of its origin, and is zero where it is not known.

    The context is that of the last map. So it acts while a cell is in the state that it had there, and no longer.
    """

    most_own = 2400

    @property
    def formula(self) -> str:
        return "1"

    @property
    def columns(self) -> list[str]:
        states = self.study.states if len(self.study.states) in _WITH_THIRD_STATES else ()
        return [*_COLUMNS, *(f"{name} of {state}" for name in _OF_EVERY_STATE for state in states)]

    @cached_property
    def rows(self) -> Array:
        rows = np.zeros((len(self.index.cell_site), len(self.columns), len(self.study.states)), np.float32)
        rows[self.index.site_last_cell] = self._site_rows
        return rows

    def at_cells(self, slopes: Array, measures: Measures, origin: int) -> Array:
        """(state, cell): eta of a map's cells in one state, given the slopes (previous, column, state)."""
        of_target, others = _columns(measures, origin)
        n_targets = len(of_target)
        is_known = np.isfinite(np.append(of_target[:, 0, 0], others[:, 0]))
        slopes = slopes[origin] * is_known[:, None] * np.isfinite(self._centres[origin])
        eta = np.einsum("ck,ckn->kn", slopes[:n_targets], np.nan_to_num(of_target, copy=False))
        eta += slopes[n_targets:].T @ np.nan_to_num(others, copy=False)
        return eta - np.nansum(slopes * self._centres[origin], axis=0)[:, None]

    def after(self, draws: Ints | slice, cells: Ints, previous: Array) -> Array:
        return self._at_sites(self.table(self.values(draws)), self.index.cell_site[cells], previous)

    def at_survey(self, targets: Targets, batch: Batch, time: int, table: Array, level: Ints) -> Array:
        if not targets.are_fitted:
            raise UnsupportedModelError(NEEDS_MAPS)
        return self._at_sites(table, np.arange(len(self._origin)), batch.history.previous)

    def _at_sites(self, table: Array, sites: Ints, previous: Array) -> Array:
        """(path, state, site)"""
        origin = self._origin[sites]
        size = len(self.study.states)
        eta = np.zeros((len(table), size, len(sites)), np.float32)
        for state in range(size):
            some = np.flatnonzero(origin == state)
            by_target = table[:, 0, state].transpose(2, 0, 1) @ self._site_rows[sites[some]].T
            eta[:, :, some] = by_target.swapaxes(0, 1)
        return eta * (previous == origin)[..., None, :]

    @cached_property
    def _origin(self) -> Ints:
        return self.study.cell_state[self.index.site_first_cell]

    @property
    def _site_rows(self) -> Array:
        return self.study.kept(_sampled_rows)[0]

    @property
    def _centres(self) -> Array:
        return self.study.kept(_sampled_rows)[1]


def _sampled_rows(study: Study) -> tuple[Array, Array]:
    """The centred rows (site, column, state), and the centres (origin, column, state): NaN where no cell has one."""
    assert study.map_context is not None
    size = len(study.states)
    measures = measures_of(study.map_context, study.states)
    origin = study.cell_state[study.index.site_first_cell]
    rows = np.zeros((len(origin), sum(map(len, _columns(measures[..., :1], 0))), size), np.float32)
    centres = np.full((size, *rows.shape[1:]), np.nan, np.float32)
    for state in np.unique(origin):
        of_target, others = _columns(measures[..., origin == state], state)
        own = np.concatenate([of_target, np.repeat(others[:, None], size, axis=1)])
        with np.errstate(invalid="ignore"):
            centres[state] = np.nansum(own, axis=-1, dtype=float) / np.isfinite(own).sum(axis=-1)
        own[:, state] = np.nan
        rows[origin == state] = np.nan_to_num(np.moveaxis(own, -1, 0) - centres[state])
    return rows, centres
