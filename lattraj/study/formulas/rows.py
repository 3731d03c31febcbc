"""The rows of a visit design for one survey, as a function of the sites' history. NumPy only."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lattraj.study.formulas import transforms
from lattraj.study.formulas.history import History, Shares
from lattraj.study.formulas.parsing import Expression
from lattraj.study.formulas.words import Word
from lattraj.study.geometry import Floats

_BLOCK = 2**18
"""Values of the design that are made at a time, few enough to stay in the processor's cache."""


@dataclass(frozen=True, eq=False)
class VisitRows:
    """Each column is a known value, times a function of the previous state, times any shares of states."""

    known: Floats
    """(column, row): the product of the factors that no state changes."""
    by_previous: Floats | None
    """(column, state + 1), the last for a site with no past; None where no column depends on a state."""
    shares: tuple[tuple[int, Expression, int], ...]
    """The column, the factor and the state of each share."""

    def take(self, rows: Any) -> "VisitRows":
        """Some of the rows."""
        return replace(self, known=self.known[:, rows])

    def matrix(self, history: History | None = None) -> Floats:
        """(..., row, column), with the history's axes of paths."""
        paths = self._paths(history)
        result = np.empty((*paths, *self.known.shape[::-1]))
        for rows, known in self._blocks(np.float64):
            for path in np.ndindex(paths):
                result[path][rows] = self._columns(known, history, path, rows).T
        return result

    def times(self, coefficients: NDArray[Any], history: History | None = None) -> NDArray[np.float32]:
        """(path, row, stick): coefficients (path, stick, column) times the rows, on one history or each path's."""
        coefficients = np.asarray(coefficients, dtype=np.float32)
        paths, sticks, columns = coefficients.shape
        if (own := self._paths(history)) not in ((), (paths,)):
            raise ValueError(f"The history has the paths {own}, and the coefficients have {paths}.")
        result = np.empty((paths, sticks, self.known.shape[1]), dtype=np.float32)
        for rows, known in self._blocks(np.float32):
            if own:
                for path in range(paths):
                    result[path, :, rows] = coefficients[path] @ self._columns(known, history, (path,), rows)
            else:
                product = coefficients.reshape(paths * sticks, columns) @ self._columns(known, history, (), rows)
                result[..., rows] = product.reshape(paths, sticks, -1)
        return result.transpose(0, 2, 1)

    def _paths(self, history: History | None) -> tuple[int, ...]:
        if self.by_previous is None:
            return ()
        if history is None or len(history.year) != self.known.shape[1]:
            raise ValueError("These rows depend on earlier states, and need a history with one site for each row.")
        return history.previous.shape[:-1]

    def _blocks(self, dtype: Any) -> Iterator[tuple[slice, NDArray[Any]]]:
        size = _BLOCK // max(1, len(self.known))
        for first in range(0, self.known.shape[1], size):
            yield (rows := slice(first, first + size)), self.known[:, rows].astype(dtype)

    def _columns(
        self, known: NDArray[Any], history: History | None, path: tuple[int, ...], rows: slice
    ) -> NDArray[Any]:
        if self.by_previous is None or history is None:
            return known
        classes = np.append(np.arange(history.n_states), -1).astype(np.int8)
        indicators = history.previous[path][rows] == classes[:, None]
        columns = self.by_previous.astype(known.dtype) @ indicators.astype(known.dtype)
        columns *= known
        where: Any = (slice(None), *path, rows)
        shares = {word: values[where] for word, values in history.shares.items()}
        factors = {node: of_shares(node, shares) for node in {node for _, node, _ in self.shares}}
        for column, node, state in self.shares:
            columns[column] *= factors[node][state]
        return columns


def of_shares(node: Expression, shares: Mapping[Word, Shares]) -> Any:
    """(state, row): arithmetic on the shares, state by state."""
    if node.name == "variable":
        return shares[node.value]
    if node.name == "constant":
        return np.float32(node.value)
    function = (transforms.OPERATORS | transforms.ELEMENTWISE)[node.name]
    return function(*(of_shares(argument, shares) for argument in node.arguments)).astype(np.float32, copy=False)
