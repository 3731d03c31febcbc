"""Whether the draws can be trusted, and what to do if they cannot. Each way of fitting has its own diagnostics."""

import json
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from lattraj.finding import Finding, Status
from lattraj.fitting.arviz_layout import as_fitted
from lattraj.study.messages import count, listing

RHAT_LIMIT = 1.01
ESS_TARGET = 400
FEWEST_DRAWS = 8
SKEW_LIMIT = 0.25
"""About that of a transition that was seen once, whose interval is then up to a fifth too wide."""
WEIGHT_SD_LIMIT = 2.0
"""Of the logs of the scales' importance weights."""
SHORTFALL_LIMIT = 0.2
"""In posterior sds."""
_TAILS = (0.11, 0.89)
"""The quantiles of tail ESS: those of ``az.summary``, so that its table and the verdict agree."""
_COLUMNS = ["mean", "sd", "r_hat", "ess_bulk", "ess_tail"]


@dataclass(frozen=True, eq=False, repr=False)
class _Remarked:
    remarks: tuple[Finding, ...] = field(default=(), kw_only=True)
    """:meta private: The cautions, as data."""


class Diagnostics(_Remarked, ABC):
    """What every way of fitting says of its draws.

    Attributes
    ----------
    table
        A row for each scalar parameter, with its mean, its sd and any diagnostics.
    cautions
        What the posterior's shape says about the model.
    """

    table: pd.DataFrame
    cautions: tuple[str, ...]
    provisional: ClassVar[str]
    """What to say beside results, if the draws are not `reliable`."""

    @property
    def converged(self) -> bool:
        """Whether the draws are from Markov chains that have converged."""
        return False

    @property
    def reliable(self) -> bool:
        """Whether the diagnostics found nothing wrong."""
        return self.converged

    @property
    def message(self) -> str:
        """The verdict in plain words, with advice if it is bad, and then the cautions."""
        return " ".join([self.verdict, *self.cautions])

    @property
    def verdict(self) -> str:
        """A headline, a colon, and the reasons."""
        return f"{self._headline}: {self._reasons}"

    @property
    def findings(self) -> list[Finding]:
        """:meta private: The verdict and the cautions."""
        reasons = self._reasons[:1].upper() + self._reasons[1:]
        return [Finding("draws", self._status, self._headline, [reasons]), *self.remarks]

    @property
    def _status(self) -> Status:
        return "good" if self.reliable else "bad"

    @property
    @abstractmethod
    def _headline(self) -> str: ...

    @property
    @abstractmethod
    def _reasons(self) -> str: ...

    def __repr__(self) -> str:
        return self.message


@dataclass(frozen=True, eq=False, repr=False)
class PriorDraws(Diagnostics):
    table: pd.DataFrame
    cautions: tuple[str, ...] = ()
    provisional = "These are draws from the prior."

    @property
    def _headline(self) -> str:
        return "Draws from the prior"

    @property
    def _reasons(self) -> str:
        return "results show what the model assumes, and say nothing of the study."


@dataclass(frozen=True, eq=False, repr=False)
class Approximation(Diagnostics):
    """The verdict on Laplace's method. Its draws are no Markov chain, so R-hat and ESS would say nothing.

    Attributes
    ----------
    skew
        For the coefficients and transitions that were checked, how lopsided the posterior is two sds either side of its
        mode: from 0 for a Gaussian to 1.
    settled
        Whether the search for the scales came to rest.
    rival
        If the searches from several starts found another mode of some weight: how far its log posterior lies below,
        and the largest difference in a chance of error.
    shortfall
        The largest step, in posterior sds, that the search for the Gaussian terms had left when it stopped.
    weight_sd, shifted_scales
        The sd of the logs of the importance weights of the scales, which is 0 if they come from their own marginal
        posterior, and the scales that those weights would move most.
    seldom
        The transitions that were seen seldom or never. Their skew bears on their own figures alone, and fails no check.
    """

    table: pd.DataFrame
    skew: dict[str, float]
    settled: bool
    rival: tuple[float, float] | None = None
    cautions: tuple[str, ...] = ()
    shortfall: float = 0.0
    weight_sd: float = 0.0
    shifted_scales: Sequence[str] = ()
    seldom: Sequence[str] = ()
    provisional = "Laplace's approximation is doubtful for some coefficients, and so are figures that rest on them."

    @property
    def doubtful(self) -> list[str]:
        """The coefficients and transitions whose posterior is far from Gaussian, the worst first."""
        return sorted((name for name, skew in self.skew.items() if not skew <= SKEW_LIMIT), key=self.skew.get)[::-1]  # type: ignore[arg-type]

    @property
    def reliable(self) -> bool:
        return not self._complaints()

    @property
    def findings(self) -> list[Finding]:
        """:meta private:"""
        if not self._skewed_moves:
            return super().findings
        headline = "Some rare transitions have doubtful intervals"
        return [*super().findings, Finding("rare", "note", headline, [self._of_rare_moves])]

    @property
    def message(self) -> str:
        """The verdict in plain words, with advice if it is bad, and then the cautions."""
        return " ".join(filter(None, [self.verdict, self._of_rare_moves, *self.cautions]))

    @property
    def _status(self) -> Status:
        """A skew leaves the means as they are, and makes some intervals too wide."""
        if self.reliable:
            return "good"
        return "open" if len(self._complaints()) == 1 and self._skewed else "bad"

    @property
    def _headline(self) -> str:
        return "Approximate, by Laplace's method" if self.reliable else "Approximate, and doubtful in part"

    @property
    def _reasons(self) -> str:
        complaints = " Also, ".join(self._complaints())
        reasons = complaints or f"its check passed (the largest skew is {self._largest_skew})."
        return f"{reasons} For exact draws, fit with --sampler nuts."

    def _rare_move(self, name: str) -> str | None:
        """The `seldom` seen transition that a checked direction is, or is a coefficient of."""
        return next((move for move in self.seldom if name == move or name.endswith((f"[{move}]", f", {move}]"))), None)

    @property
    def _skewed(self) -> list[str]:
        return [name for name in self.doubtful if not self._rare_move(name)]

    @property
    def _skewed_moves(self) -> list[str]:
        return list(dict.fromkeys(filter(None, map(self._rare_move, self.doubtful))))

    @property
    def _of_rare_moves(self) -> str:
        if not self._skewed_moves:
            return ""
        return (
            f"Seen seldom or never: {listing(self._skewed_moves, most=4, quote=False)}. The interval of such a "
            "transition may be too wide above. Declare those that cannot happen (--impossible)."
        )

    @property
    def largest_skew(self) -> float:
        """Leaving out the transitions that were seldom seen."""
        return max((skew for name, skew in self.skew.items() if not self._rare_move(name)), default=0)

    @property
    def _largest_skew(self) -> str:
        return f"{self.largest_skew:.2f}; at most {SKEW_LIMIT:.2f} is needed"

    def _complaints(self) -> list[str]:
        parts = []
        if not self.settled:
            parts.append("the search for the scales did not settle, so do not rely on these results.")
        if not self.shortfall <= SHORTFALL_LIMIT:
            parts.append(
                f"the optimiser stopped short, {self.shortfall:.1f} posterior sds from its goal, so means may be off "
                "by as much. Tighter priors may mend that."
            )
        if not self.weight_sd <= WEIGHT_SD_LIMIT:
            scales = listing(self.shifted_scales, quote=False)
            parts.append(
                f"the draws of the scales stray from their posterior, most in {scales} (the logs of their importance "
                f"weights have an sd of {self.weight_sd:.1f}; at most {WEIGHT_SD_LIMIT:.1f} is needed), so intervals "
                "may be too wide or too narrow. That happens where two terms can explain the same thing. Leave one "
                "out, or give their scales priors that keep away from zero."
            )
        if self.rival:
            parts.append(
                f"the starts disagree. Another mode, whose log posterior is {self.rival[0]:.1f} lower, differs by "
                f"{self.rival[1]:.2f} in a chance of error, and the intervals leave it out. An accuracy assessment "
                "(--accuracy) or visits marked as true would decide between them."
            )
        if self._skewed:
            parts.append(
                f"the posterior of {listing(self._skewed, most=4, quote=False)} is far from the Gaussian of Laplace's "
                f"method (the largest skew is {self._largest_skew}). That happens where changes are few, or a "
                "covariate separates the outcomes. Those intervals may be far off, most often too wide above. Merge "
                "rare states or classes."
            )
        return parts


@dataclass(frozen=True, eq=False, repr=False)
class Convergence(Diagnostics):
    """The verdict on a fit's chains.

    Attributes
    ----------
    table
        A row for each scalar parameter, with its mean, sd, r_hat, ess_bulk and ess_tail. A quantity that the model
        holds constant has no row.
    chains, draws, divergences
        How many chains, draws a chain, and divergences of NUTS there were.
    cautions
        Signs of a second mode, a ridge, or a range below the spacing of the plots. They do not affect ``converged``.

    Examples
    --------
    >>> print(fit.convergence.message)
    Not converged: with 2 chains of 20 draws, ...
    """

    table: pd.DataFrame
    chains: int
    draws: int
    divergences: int = 0
    cautions: tuple[str, ...] = ()
    provisional = "The chains have not converged, so these figures are provisional."

    @property
    def max_rhat(self) -> float:
        """The largest R-hat."""
        return float(self.table["r_hat"].max(skipna=False))

    @property
    def min_ess(self) -> float:
        """The smallest of the bulk and tail values."""
        return float(self._ess.min(skipna=False))

    @property
    def converged(self) -> bool:
        """R-hat is at most 1.01 and ESS at least 400 for every parameter, and NUTS never diverged."""
        return self.mixed and not self.divergences

    @property
    def _headline(self) -> str:
        return "Converged" if self.converged else "Not converged"

    @property
    def _reasons(self) -> str:
        """The worst figures, and any advice."""
        run = f"{count(self.chains, 'chain')} of {self.draws:,} draws"
        if np.isnan(self.max_rhat) or np.isnan(self.min_ess):
            few = self.draws < FEWEST_DRAWS
            cause = "there is too little to judge" if few else "parameters are stuck or not finite"
            advice = "Ask for more draws." if few else "Check the model's priors."
            return f"with {run}, {cause}. Do not rely on these results. {advice}"
        rhat = f"{self.max_rhat:.3f}"
        if round(self.max_rhat, 3) <= RHAT_LIMIT < self.max_rhat:
            rhat = f"just over {rhat}"
        figures = (
            f"the largest R-hat is {rhat} ({self.table['r_hat'].idxmax()}; at most {RHAT_LIMIT} is needed)"
            f" and the smallest ESS is {int(self.min_ess):,} ({self._ess.idxmin()}; at least {ESS_TARGET} is needed)"
        )
        parts = [f"with {run}, {figures}."]
        if not self.converged:
            parts.append("Do not rely on these results.")
        if self.divergences:
            parts.append(
                f"NUTS diverged in {self.divergences:,} draws, so it may have missed part of the posterior, and more "
                "draws will not mend that. Use the Pólya-Gamma step where the model allows it, tune for longer "
                "(--tune), or give the terms that NUTS samples tighter priors or a non-centred form."
            )
        if not self.mixed:
            parts.append(
                f"Sample for longer: run the fit again with --resume --draws {self.wanted} (draws= in Python)."
            )
            if self.max_rhat > 1.1:
                parts.append(
                    "The chains still disagree. If more draws do not help, tune for longer (--tune), drop terms "
                    "that the data say little about, or merge rare states."
                )
        if self.chains == 1:
            parts.append("With one chain, R-hat only compares its parts; four chains are a stronger check.")
        return " ".join(parts)

    @property
    def shortfall(self) -> float:
        """By what factor the draws must grow, if ESS grows and R-hat - 1 shrinks in proportion. At most 1 if mixed."""
        factor = np.max([ESS_TARGET / self.min_ess, (self.max_rhat - 1) / (RHAT_LIMIT - 1)])
        return float(np.nan_to_num(factor, nan=np.inf, posinf=np.inf))

    @property
    def wanted(self) -> int:
        """The draws a chain to try next, if the chains have not mixed."""
        return int(np.ceil(self.draws * min(max(self.shortfall, 1.5), 20) / 100) * 100)

    @property
    def mixed(self) -> bool:
        """R-hat and ESS are within their limits, whether or not NUTS diverged."""
        return self.max_rhat <= RHAT_LIMIT and self.min_ess >= ESS_TARGET

    def to_json(self) -> str:
        """:meta private: Without the cautions."""
        return json.dumps([self.table.to_dict("split"), self.chains, self.draws, self.divergences])

    @classmethod
    def from_json(cls, text: str) -> "Convergence":
        """:meta private:"""
        table, *counts = json.loads(text)
        return cls(pd.DataFrame(**table, dtype=float), *counts)

    @property
    def _ess(self) -> pd.Series:
        return self.table[["ess_bulk", "ess_tail"]].min(axis=1, skipna=False)


def diagnostics_of(tree: xr.DataTree) -> Diagnostics:
    """Those of the way in which the tree's draws were made."""
    posterior = as_fitted(tree["posterior"].to_dataset())
    stats = tree.children.get("sample_stats")
    if tree.attrs.get("sampler") == "prior":
        return PriorDraws(moments(posterior))
    if "laplace" in tree.attrs:
        return Approximation(moments(posterior), **json.loads(tree.attrs["laplace"]))
    return diagnose(posterior, None if stats is None else stats.to_dataset())


def moments(posterior: xr.Dataset) -> pd.DataFrame:
    rows = {name: [draws.mean(), draws.std()] for name, draws in scalars(posterior)}
    return pd.DataFrame(list(rows.values()), index=list(rows), columns=_COLUMNS[:2], dtype=float)


def diagnose(posterior: xr.Dataset, sample_stats: xr.Dataset | None = None) -> Convergence:
    """Rank-normalised split R-hat and bulk and tail ESS of every variable (chain, draw, ...), as in ArviZ."""
    rows = {name: _row(draws) for name, draws in scalars(posterior)}
    stats = sample_stats.data_vars if sample_stats is not None else {}
    return Convergence(
        table=pd.DataFrame(list(rows.values()), index=list(rows), columns=_COLUMNS, dtype=float),
        chains=posterior.sizes["chain"],
        draws=posterior.sizes["draw"],
        divergences=int(sum(flags.sum() for name, flags in stats.items() if str(name).startswith("diverging"))),
    )


def scalars(posterior: xr.Dataset) -> Iterator[tuple[str, NDArray[Any]]]:
    """The label and the draws (chain, draw) of each value that is not constant."""
    for name, variable in posterior.data_vars.items():
        values = variable.transpose("chain", "draw", ...).values.astype(float)
        for label, position in labelled(str(name), variable).items():
            at: tuple[Any, ...] = (..., *position.values())
            draws = values[at]
            if not (np.isfinite(draws).all() and np.ptp(draws) <= 1e-12 * np.abs(draws).max()):
                yield label, draws


def labelled(name: str, variable: xr.DataArray) -> dict[str, dict[Hashable, int]]:
    """The position of each of a variable's values, by its label in the table."""
    axes = {dim: variable[dim].values for dim in variable.dims if dim not in ("chain", "draw")}
    positions = (dict(zip(axes, at, strict=True)) for at in np.ndindex(*map(len, axes.values())))
    return {f"{name}[{', '.join(str(axes[dim][i]) for dim, i in at.items())}]" if at else name: at for at in positions}


def _row(draws: NDArray[Any]) -> list[float]:
    from arviz_stats.base import array_stats

    with np.errstate(all="ignore"):
        first = [draws.mean(), draws.std(ddof=min(1, draws.size - 1))]
        if draws.shape[1] < FEWEST_DRAWS or not np.isfinite(draws).all():
            return [*first, np.nan, np.nan, np.nan]
        compared = draws if len(draws) > 1 else draws[0, : draws.size // 2 * 2].reshape(2, -1)
        return [
            *first,
            float(array_stats.rhat(compared)),
            float(array_stats.ess(draws, method="bulk")),
            float(array_stats.ess(draws, method="tail", prob=_TAILS)),
        ]
