"""How labels follow from true states: the part of a hidden-state model that a fit keeps."""

import json
from dataclasses import asdict, dataclass

import numpy as np
import pandas as pd

from lattraj.errors import InputError
from lattraj.kernels.hidden import Chains
from lattraj.model.links.base import Link
from lattraj.model.normal import Array
from lattraj.study import Study
from lattraj.study.index import Ints
from lattraj.study.messages import listing, quoted, suggestion
from lattraj.study.reading.values import column_name, labels

_YES = {"1", "true", "yes", "y", "x"}
_NO = {"", "0", "false", "no", "n"}


@dataclass(frozen=True)
class Sources:
    """Which matrix of errors each label has. After those of the ``names`` come their mean, and that of true visits."""

    by: str | None = None
    true: tuple[str, ...] = ()
    names: tuple[str, ...] = ("",)
    shares: tuple[float, ...] = (1.0,)
    """Of the labels that may be wrong."""
    least: tuple[float, ...] = ()
    """For each true state, the least chance of a right label."""

    @classmethod
    def of(cls, study: Study, by: str | None, true: tuple[str, ...]) -> "Sources":
        if (known := _true_visits(study, true)).all():
            raise InputError("Every visit is marked as true, so no label can be wrong. Fit the model chain.")
        if by is None:
            return cls(None, true)
        if (missing := (names := _column(study, by)[~known]).isna()).any():
            row = study.observations[~known][missing.to_numpy()].iloc[0]
            raise InputError(
                f"{quoted(by)} is missing for plot {quoted(row['plot'])} in {row['year']}, so that label has no matrix "
                "of errors. Fill it in in observations.csv."
            )
        shares = labels(names).value_counts(normalize=True).sort_index()
        return cls(by, true, tuple(shares.index), tuple(shares))

    @property
    def mean(self) -> int:
        return len(self.names)

    @property
    def room(self) -> Array:
        """(true, 1): the most that the errors can add up to."""
        return 1 - np.array(self.least)[:, None]

    def of_cells(self, study: Study) -> Ints:
        """(cell): the position of its matrix. A source that was not fitted has the mean."""
        source = np.full(len(study.cell_state), self.mean)
        known = _true_visits(study, self.true)
        own = 0 if self.by is None else pd.Index(self.names).get_indexer(labels(_column(study, self.by)))
        source[study.cell_state >= 0] = np.where(known, self.mean + 1, np.where(own < 0, self.mean, own))
        return source

    def completed(self, errors: Array) -> Array:
        """All the matrices (..., source, true, seen), from those of the names."""
        mean = np.einsum("s,...sjk->...jk", self.shares, errors)[..., None, :, :]
        return np.concatenate([errors, mean, 0 * mean + np.eye(errors.shape[-1])], axis=-3)

    def to_json(self) -> str:
        return json.dumps(asdict(self))

    @classmethod
    def from_json(cls, text: str) -> "Sources":
        return cls(**{name: tuple(x) if isinstance(x, list) else x for name, x in json.loads(text).items()})  # type: ignore[arg-type]


def observed_chains(study: Study, row: Ints, source: Ints) -> tuple[Chains, Ints]:
    """A chain through each site's observed cells, from their ``row`` and ``source`` (cell); and those cells."""
    cells = np.flatnonzero(study.cell_state >= 0)
    cells = cells[np.argsort(study.index.cell_site[cells], kind="stable")]
    bounds = np.append(np.flatnonzero(study.past.cell_before[cells] < 0), len(cells))
    return Chains(bounds, np.ones(len(bounds) - 1), row[cells], source[cells], study.cell_state[cells]), cells


def every_previous(study: Study) -> Ints:
    """(state, cell): each state that a site may truly have had before, or -1 at its first observation."""
    return np.where(study.cell_previous < 0, -1, np.arange(len(study.states))[:, None])


def moves_of(link: Link, eta: Array, previous: Array, allowed: Array) -> Array:
    """(row, from, to), from eta (from, component, row)."""
    return np.ascontiguousarray(link.probabilities(eta, previous, allowed).transpose(2, 0, 1), float)


def _true_visits(study: Study, true: tuple[str, ...]) -> Array:
    """(observation)"""
    known = (study.cell_previous[study.cell_state >= 0] < 0) & ("first" in true)
    for name in set(true) - {"first"}:
        marks = labels(_column(study, name)).str.lower()
        if other := set(marks) - _YES - _NO:
            raise InputError(f"{quoted(name)} marks the true visits with yes or 1, but holds {listing(sorted(other))}.")
        known |= marks.isin(_YES).to_numpy()
    return known


def _column(study: Study, name: str) -> pd.Series:
    """(observation): a column of the observations, the plots or the subplots."""
    table = study.observations
    column = column_name(name)
    if column in table:
        return table[column]
    if column not in study.site_columns:
        known = [*table.columns, *study.site_columns]
        raise InputError(f"observations.csv has no column {quoted(name)}.{suggestion(name, known)}")
    return study.sites[column].iloc[study.index.cell_site[study.cell_state >= 0]]
