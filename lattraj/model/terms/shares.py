"""A chain's slopes on shares of states, such as those of a site's history or of its neighbours."""

from functools import cache, cached_property

import numpy as np

from lattraj.errors import InputError
from lattraj.model.fitted.row_products import share_products
from lattraj.model.fitted.targets import Batch, Targets
from lattraj.model.normal import Array
from lattraj.model.terms.risk import RiskTerm
from lattraj.study.formulas.parsing import Expression, parse
from lattraj.study.formulas.rows import of_shares
from lattraj.study.formulas.words import SHARES, Word
from lattraj.study.index import Ints


class SharesTerm(RiskTerm, kind="shares"):
    """The two columns are the share of a transition's target, and that of its origin less one."""

    @property
    def formula(self) -> str:
        return f"0 + {self.spec.formula}"

    @property
    def columns(self) -> list[str]:
        return ["target", "origin"]

    @cached_property
    def rows(self) -> Array:
        shares = self._observed()
        previous = self.study.cell_previous[:, None]
        origin = np.take_along_axis(shares, previous, axis=1) - 1
        moves = (previous >= 0) & (previous != np.arange(len(self.study.states)))
        return np.stack([shares * moves, origin * moves], axis=1)

    def after(self, draws: Ints | slice, cells: Ints, previous: Array) -> Array:
        return share_products(self.table(self.values(draws))[:, 0], self._by_state[:, cells], previous)

    def at_survey(self, targets: Targets, batch: Batch, time: int, table: Array, level: Ints) -> Array:
        shares = of_shares(share_of(str(self.spec.formula))[0], batch.history.shares)
        return share_products(table[:, 0], shares, batch.history.previous)

    @cached_property
    def _by_state(self) -> Array:
        return np.ascontiguousarray(self._observed().T, np.float32)

    def _observed(self) -> Array:
        """(cell, state)"""
        index = self.index
        expression = share_of(str(self.spec.formula))[0]
        shares = np.zeros((len(index.cell_site), len(self.study.states)))
        histories = self.study.past.histories([self.design])
        for rank, (cells, history) in enumerate(zip(index.rank_cell, histories, strict=False)):
            real = rank < index.site_visits
            shares[cells[real]] = of_shares(expression, history.shares).T[real]
        return shares


@cache
def share_of(formula: str) -> tuple[Expression, Word]:
    """The expression of a function of shares, and its word."""
    factors = [factor for term in parse(f"0 + {formula}", visit=True).terms for factor in term]
    words = [name for factor in factors for name in factor.expression.variables]
    if len(factors) != 1 or not all(isinstance(word, Word) and word.kind in SHARES for word in words) or not words:
        raise InputError(f'{formula!r} must be one function of {", ".join(SHARES)}, such as "sqrt(neighbours)".')
    return factors[0].expression, words[0]  # type: ignore[return-value]
