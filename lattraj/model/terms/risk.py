"""A term of a competing-risks chain: coefficients of some columns for each transition.

    eta[k, cell] = sum over columns c of rows[cell, c] · table[level of the cell, c, previous state of the cell, k]

The table is a sum of parts (see `competing_risks.basis`), whose values (level, column, value) are independent
Gaussians a priori. The graph, Laplace's method and forecasts all take the rows and the levels from here.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from lattraj.model.fitted.group_levels import GroupLevels, repeat_last
from lattraj.model.fitted.row_products import rows_times_table, survey_values
from lattraj.model.fitted.targets import Batch, Targets
from lattraj.model.links.competing_risks import basis
from lattraj.model.normal import Array
from lattraj.model.term import Term
from lattraj.model.terms.base import BaseTerm
from lattraj.study import Study
from lattraj.study.formulas.history import History
from lattraj.study.formulas.rows import VisitRows
from lattraj.study.formulas.visit import VisitDesign
from lattraj.study.index import Ints

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable


class RiskTerm(BaseTerm, kind="risk"):
    """The columns are those of a visit formula, with one set of coefficients or one for each level of a group.

    Another kind changes its columns in `columns` and `expand`, or its levels in `levels`, `root` and `ahead`.
    `Risks.add` declares it.
    """

    has_moments = False
    takes_particles = True
    most_own = 600
    """If its transitions would have more values of their own than this, it keeps only its shared parts."""

    def __init__(self, term: Term, study: Study, arrays: Mapping[str, Array]) -> None:
        super().__init__(term, study, arrays)
        self.design: VisitDesign = study.design("visit", self.formula)
        self.designs = [self.design]
        self._groups = GroupLevels(study, term.group, "visit") if term.group else None
        self.unit = self._groups.unit if self._groups else None
        self.lasts = term.group == "plot"

    @property
    def reads_states(self) -> bool:
        return True

    # Its rows

    @property
    def formula(self) -> str:
        return str(self.spec.formula)

    @property
    def columns(self) -> Sequence[str]:
        return self.design.columns

    def expand(self, matrix: Array) -> Array:
        """Its rows (row, column), from any rows of a formula that reads no states."""
        return matrix

    @cached_property
    def rows(self) -> Array:
        """(cell, column, state or 1)"""
        return self.expand(self.design.matrix)[..., None]

    # Its prior

    @cached_property
    def levels(self) -> tuple[list[Any], Ints] | None:
        """Their labels, and each cell's level. None if all cells have the same coefficients."""
        return (list(self._groups.labels), self._groups.level) if self._groups else None

    @property
    def prior_levels(self) -> list[Any]:
        """The labels of the levels that the random variable has. Any others follow from them."""
        return self.levels[0] if self.levels else [""]

    @property
    def root(self) -> Array | None:
        """(level, level): of the correlation between the `prior_levels`. None if they are independent."""
        return None

    def constants(self) -> dict[str, tuple[Any, tuple[str, ...]]]:
        """What a fit keeps beside the values and their sd, with the dims of each."""
        return {}

    def declare(self, scales: "TensorVariable", mean: Any, previous: Array) -> "TensorVariable":
        """eta (..., state, cell) after the states ``previous`` (..., cell), given the sd of each part."""
        import pymc as pm
        import pytensor.tensor as pt

        from lattraj.model.symbolic.addend import marked
        from lattraj.model.symbolic.marks import Mark
        from lattraj.model.symbolic.transforms import Standardise

        name = self.spec.name
        states = self.study.states
        weights, value_labels, value_part = basis(str(self.spec.risk_parts).split(), states)
        n_values = len(value_labels)
        coords = {
            f"{name}_level": self.prior_levels,
            f"{name}_column": list(self.columns),
            f"{name}_value": value_labels,
        }
        pm.modelcontext(None).add_coords(coords)

        # The random variable: independent values (prior level, column, value).
        sd = scales[value_part]
        centre = np.outer(mean, np.array(value_labels) == "pace")
        effect = pm.Normal(f"{name}_parts", centre, sd, dims=tuple(coords), default_transform=Standardise())

        # The values (level, column, value), with any correlation between the levels.
        level_labels = self.levels[0] if self.levels else [""]
        correlated = effect if self.root is None else pt.dot(self.root, effect.reshape((len(self.root), -1)))
        by_level = self.declared_levels(correlated, value_labels)

        # The coefficients (level, column, previous, state). The last previous state, -1, is that of a first visit.
        table = by_level.reshape((-1, n_values)) @ weights.reshape(n_values, -1)
        table = table.reshape((len(level_labels), len(self.columns), *weights.shape[1:]))
        if not self.levels and self.spec.is_of_first_state:
            pm.Deterministic(name, table[0, :, -1], dims=(f"{name}_column", "state"))
        elif not self.levels:
            pm.Deterministic(name, table[0, :, :-1], dims=(f"{name}_column", "from", "to"))
        if self.spec.group != "plot" and by_level is correlated:
            axes = [level_labels, list(self.columns), [*states, ""], states]
            table = Mark("coefficients", name=name, axes=axes)(table)

        # Each cell's coefficients (..., cell, column, state), times its row. A NumPy index would be slow in PyTensor.
        by_cell = table.transpose(0, 2, 1, 3)[pt.as_tensor(self._level), pt.as_tensor(previous)]
        eta = (by_cell * np.asarray(self.rows, float)).sum(axis=-2).mT
        eta = Mark("linear", matrix=partial(self.matrix, previous))(eta, table)

        pieces = {"value": effect, "sd": sd}
        kept = {"value": tuple(coords), "sd": (f"{name}_value",)}
        for piece, (constant, dims) in self.constants().items():
            pieces[piece] = constant
            kept[piece] = dims
            coords = {dim: list(range(size)) for dim, size in zip(dims, np.shape(constant), strict=True)} | coords
        return marked(self.spec, eta, effect, pieces, kept=kept, coords=coords)

    def declared_levels(self, values: "TensorVariable", labels: list[str]) -> "TensorVariable":
        """The values of the `levels`, from those of the `prior_levels`. Their last axis has these labels."""
        return values

    def matrix(self, previous: Array) -> sparse.csr_array:
        """The linear map from the flattened table to the flattened eta of `declare`."""
        n_states = len(self.study.states)
        n_columns = len(self.columns)
        shape = (len(self.levels[0]) if self.levels else 1), n_columns, n_states + 1, n_states
        numbers = np.arange(np.prod(shape)).reshape(shape)
        positions = numbers.transpose(0, 2, 1, 3)[self._level, previous]  # (..., cell, column, state)
        weights = np.broadcast_to(self.rows, positions.shape)
        entries = (np.moveaxis(each, -1, -3).ravel() for each in (weights, positions))
        bounds = np.arange(0, positions.size + 1, n_columns)
        return sparse.csr_array((*entries, bounds), (len(bounds) - 1, numbers.size))

    # Its fitted values

    def values(self, draws: Ints | slice) -> Array:
        """(draw, prior level, column, value)"""
        values = self.arrays[""][draws]
        if self.root is None:
            return values
        return (self.root.astype(np.float32) @ values.reshape(*values.shape[:2], -1)).reshape(values.shape)

    def values_at(self, draws: Ints | slice, levels: Ints) -> Array:
        """(draw, level, column, value)"""
        return self.values(draws)[:, levels]

    def fitted(self, draws: Ints | slice, cells: Ints) -> Array:
        return self.after(draws, cells, self.study.cell_previous[cells])

    def after(self, draws: Ints | slice, cells: Ints, previous: Array) -> Array:
        used, level = np.unique(self._level[cells], return_inverse=True)
        table = self.table(self.values_at(draws, used))
        rows = VisitRows(self.rows[cells, :, 0].T, None, ())
        history = History(
            len(self.study.states), previous.astype(np.int8), np.zeros_like(cells), np.zeros_like(cells), {}
        )
        return rows_times_table(rows, history, table, level)

    def table(self, values: Array) -> Array:
        """(path, level, previous, column, state), from the values of the parts."""
        table = np.tensordot(values.astype(np.float32, copy=False), self._weights, 1)
        return np.ascontiguousarray(table.swapaxes(2, 3))

    # How it goes on

    def ahead(self, targets: Targets, batch: Batch, rng: np.random.Generator) -> Iterator[tuple[Array, Ints]]:
        """For each time, or once for all: the values (path, level, column, value), and each site's level."""
        if self._groups is None:
            return iter([(self.values(batch.draws), np.zeros_like(targets.plot))])
        sd = np.repeat(self.arrays["sd"][:, None], len(self.columns), axis=1)
        return self._groups.paths(targets, batch, rng, self.arrays[""], sd)

    def at_survey(self, targets: Targets, batch: Batch, time: int, table: Array, level: Ints) -> Array:
        """(path, state, site): its rows at one of the targets' times, times the `table`."""
        return survey_values(targets, self.design, batch, time, table, level, self.expand)

    def paths(self, targets: Targets, batch: Batch, rng: np.random.Generator) -> Iterator[Array]:
        last = None
        for time, (values, level) in enumerate(repeat_last(self.ahead(targets, batch, rng))):
            if values is not last:
                table = self.table(values)
                last = values
            # The states of a first visit need no more than the terms of first visits, and the reverse.
            is_first = batch.history.previous < 0
            if (is_first == self.spec.is_of_first_state).any():
                yield self.at_survey(targets, batch, time, table, level)
            else:
                yield np.zeros((1, 1, 1), np.float32)

    def _only(self, columns: Array) -> Array:
        return self.arrays[""] * (columns.any() if len(columns) != len(self.columns) else columns[:, None])

    @cached_property
    def _level(self) -> Ints:
        return self.levels[1] if self.levels else np.zeros_like(self.index.cell_site)

    @cached_property
    def _weights(self) -> Array:
        return basis(str(self.spec.risk_parts).split(), self.study.states)[0].astype(np.float32)
