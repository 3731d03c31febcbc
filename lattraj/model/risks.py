"""The terms of a competing-risks chain."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RNGConsumerOp

from lattraj.errors import InputError
from lattraj.model.label_sources import every_previous
from lattraj.model.links.competing_risks import PARTS
from lattraj.model.markov import position_factor
from lattraj.model.spatial.plot_correlation import Geometry
from lattraj.model.term import Term
from lattraj.model.terms.context import ContextTerm
from lattraj.model.terms.field import NEAREST, FieldTerm, spread_knots
from lattraj.model.terms.risk import RiskTerm
from lattraj.model.terms.shares import SharesTerm, share_of
from lattraj.model.terms.smooth import SmoothTerm
from lattraj.model.terms.walk import WalkTerm
from lattraj.study import Study
from lattraj.study.limits import whole_number

_FEWEST_VALUES = 6
"""Of a covariate that gets a curve."""
_FIELD_VALUES = 240
"""By default, a field has as many knots as give it so many values of pace and pull."""
_PLACES_A_KNOT = 4


class Risks:
    """The terms of a chain whose link is `CompetingRisks`. Make it inside the model.

    An effect acts in up to three parts, each with its own sd: the "pace" of all change, the "pull" of each state, and
    each transition's "own". Where those would be over 600 values, the transitions share the first two.

    An ``sd`` is a number, a random variable, a distribution such as ``pm.LogNormal.dist(-1, 1)``, from which each part
    gets a scale to learn, ``sigma_NAME``, or a mapping from the parts that are wanted to any of those. Every method
    returns eta (state, cell), or zero if the study has nothing for the term.

    Parameters
    ----------
    study
        The study that the model is of.
    hidden
        Whether the chain is of true states, for `LabelErrors`. eta is then (previous state, state, cell).

    Attributes
    ----------
    covariates, drivers, visit, position
        Visit formulas of the study's initial formula, of its drift formula summed over the gap, of its visit formula,
        and of its coordinates, which hold their value beyond the plots' extent.
    pairs_a_plot
        The mean number of pairs of consecutive observations in a plot, and at least one. For single cells, in a patch.

    Examples
    --------
    >>> with pm.Model(coords=study.coords):
    ...     risks = lt.Risks(study)
    ...     eta = risks.first("first", "1", 2) + risks.term("leaving", "1", {"pace": 2, "own": 2}, mean=-3)
    ...     y = lt.observe(study, eta, link=lt.CompetingRisks())
    """

    def __init__(self, study: Study, *, hidden: bool = False) -> None:
        self._study = study
        self._model = pm.modelcontext(None)
        self._model.lattraj_is_chain = True
        self._hidden = hidden
        self._model.add_coords({"state": list(study.states), "from": list(study.states), "to": list(study.states)})
        self.covariates = self._as_visit_formula("start", study.initial.fixed)
        self.drivers = self._as_visit_formula("change", study.drift.fixed)
        self.visit = study.visit.fixed if study.visit and study.visit.columns else "0"
        self.pairs_a_plot = max(1.0, float((study.cell_previous >= 0).sum() / study.index.n_plots))
        self.pairs_a_plot *= study.cut.get("design_effect", 1)
        has_recent_change = study.is_of_cells and len(set(study.index.interval_end)) > 1
        self._uses_places = study.has_coordinates and not has_recent_change
        position = position_factor(study) if self._uses_places else None
        self.position = f"0 + {position}" if position else "0"

    def term(
        self, name: str, formula: str, sd: Any, *, mean: Any = 0.0, by: str | None = None, parts: Sequence[str] = PARTS
    ) -> TensorVariable:
        """Declare the effects of a visit formula's columns on the transitions.

        Parameters
        ----------
        name
            Of the coefficients (column, from, to). The random variable is ``{name}_parts``.
        formula, sd
            A visit formula, and the prior sd of its coefficients.
        mean
            The prior mean of the pace: one number, or one for each column.
        by
            A column, "plot" or "year", whose levels have coefficients of their own. A new level's are drawn afresh.
        parts
            Those that it has.

        Returns
        -------
        TensorVariable
        """
        if formula == "0" or not self._study.design("visit", formula).columns:
            return pt.constant(0.0)
        if "first" not in parts and not (self._study.cell_previous >= 0).any():
            return pt.constant(0.0)
        return self.add(RiskTerm(Term(name, "risk", "visit", formula, group=by), self._study, {}), sd, parts, mean)

    def first(self, name: str, formula: str, sd: Any, *, by: str | None = None) -> TensorVariable:
        """Declare effects on the state in which a site is first seen.

        Parameters
        ----------
        name, formula, sd, by
            As for `term`.

        Returns
        -------
        TensorVariable
        """
        if isinstance(sd, Mapping) and list(sd) != ["first"]:
            raise InputError(f"The first states have no parts such as a pace, so {name} takes one sd.")
        return self.term(name, formula, sd, by=by, parts=["first"])

    def shares(self, name: str, word: str, sd: Any) -> TensorVariable:
        """Declare each transition's slopes on the shares of its target and of its origin.

        Parameters
        ----------
        name, sd
            As for `term`. The pace is a slope that all transitions share.
        word
            Shares of states, such as "history(1)" or "sqrt(neighbours)". A site's own state counts from one, so a
            site that has only known its like gets no effect.

        Returns
        -------
        TensorVariable
        """
        study = self._study
        kind = share_of(word)[1].kind
        if kind == "history":
            varies = bool(study.index.site_visits.max() > 2)
        else:
            varies = study.past.records(kind) or bool(study.index.plot_size.max() > 1)
        if not varies:
            return pt.constant(0.0)
        term = SharesTerm(Term(name, "shares", "visit", word), study, {})
        if not term.rows.any():
            return pt.constant(0.0)
        return self.add(term, sd, ["pace", "own"])

    def context(self, name: str, sd: Any) -> TensorVariable:
        """Declare slopes on the map around each cell, for a study that was cut with ``--sample cells``.

        They are on each state's share and recent gains in squares of five sizes, on the distance to it, and on the
        cell's own past.

        Parameters
        ----------
        name, sd
            As for `term`. The pace is a slope that all transitions share.

        Returns
        -------
        TensorVariable
        """
        if not self._study.is_of_cells:
            return pt.constant(0.0)
        return self.add(ContextTerm(Term(name, "context", "visit", "1"), self._study, {}), sd, ["pace", "own"])

    def walk(self, name: str, sd: Any, *, years: float = 20.0, parts: Sequence[str] = PARTS) -> TensorVariable:
        """Declare a slow Ornstein-Uhlenbeck process over the calendar years, which forecasts continue.

        Parameters
        ----------
        name, sd, parts
            As for `term`. The sd is the stationary one.
        years
            In which its correlation falls to 1/e.

        Returns
        -------
        TensorVariable
        """
        if not len(self._study.index.interval_end):
            return pt.constant(0.0)
        term = Term(name, "walk", "visit", "1", reverts=True)
        return self.add(WalkTerm(term, self._study, {"rate": np.array([1 / years])}), sd, parts)

    def smooth(self, name: str, sd: Any, *, parts: Sequence[str] = PARTS) -> TensorVariable:
        """Declare a curve for each numeric covariate of the study's formulas, beyond the straight line of `term`.

        It is constant past the fitted range. A covariate needs six distinct values, and gets none in an interaction, or
        inside ``bs`` or ``poly``.

        Parameters
        ----------
        name, sd, parts
            As for `term`. With the part "first", the curves are those of the initial formula, in the first states.

        Returns
        -------
        TensorVariable
        """
        study = self._study
        is_first = study.cell_previous < 0
        of_first = list(sd if isinstance(sd, Mapping) else parts) == ["first"]
        words = [f"initial({label})" for label in study.initial.numeric]
        if not of_first and not is_first.all():
            words += [f"total({label})" for label in study.drift.numeric]
            words += study.visit.numeric if study.visit else []
        if not words:
            return pt.constant(0.0)
        design = study.design("visit", f"0 + {' + '.join(words)}")
        rows = design.matrix[is_first if of_first else ~is_first]
        varied = [word for word, x in zip(design.terms, rows.T, strict=True) if len(np.unique(x)) >= _FEWEST_VALUES]
        if not varied:
            return pt.constant(0.0)
        return self.add(SmoothTerm(Term(name, "smooth", "visit", f"0 + {' + '.join(varied)}"), study, {}), sd, parts)

    def field(
        self, name: str, sd: Any, *, knots: int | None = None, parts: Sequence[str] = ("pace", "pull")
    ) -> TensorVariable:
        """Declare a lasting spatial field in the transitions, which carries to new places and maps.

        A cut of single cells from three maps or more gets none, and no ``position``. Its `context` has the recent
        change around each cell, and learns from the next interval how much of that lasts.

        Parameters
        ----------
        name, sd, parts
            As for `term`.
        knots
            At most so many, and one for four plots. More show finer detail, and take longer. By default there are 80
            for two states, and 48 for four.

        Returns
        -------
        TensorVariable
        """
        study = self._study
        if knots is None:
            knots = _FIELD_VALUES // (1 + len(study.states))
        whole_number("knots", knots, NEAREST + 1, 2000)
        if not self._uses_places or not (study.cell_previous >= 0).any():
            return pt.constant(0.0)
        plots = Geometry.of(study).plots.points
        places = np.unique(plots, axis=0) - plots.mean(axis=0)
        found = spread_knots(places, min(knots, len(places) // _PLACES_A_KNOT))
        if len(found) <= NEAREST:
            return pt.constant(0.0)
        term = Term(name, "field", "visit", "1")
        return self.add(FieldTerm(term, study, {"knots": found[None].astype(np.float32)}), sd, parts)

    def groups(self, sd: Any) -> TensorVariable:
        """Declare the group effects of the study's formulas. The initial formula's act on the first states too.

        Parameters
        ----------
        sd
            As for `term`. Of a mapping, the first states take the entry "first", or else the first entry.

        Returns
        -------
        TensorVariable
        """
        first_sd = sd
        if isinstance(sd, Mapping):
            first_sd = sd.get("first", next(iter(sd.values()), None))
            sd = {part: value for part, value in sd.items() if part != "first"}
        total = pt.constant(0.0)
        for design in self._study.designs:
            for formula, group in design.groups:
                name = f"{group.replace('/', '_')}_{design.part}"
                if f"{name}_parts" in self._model.named_vars:
                    name += f"_{len(self._model.free_RVs)}"
                if design.part != "visit":
                    has_intercept = "Intercept" in self._study.design(design.part, formula).columns
                    formula = self._as_visit_formula(design.part, formula, intercept="1" if has_intercept else "0")
                if design.part == "start":
                    total += self.first(f"first_{name}", formula, first_sd, by=group)
                total += self.term(name, formula, sd, by=group)
        return total

    def add(self, term: RiskTerm, sd: Any, parts: Sequence[str] = PARTS, mean: Any = 0.0) -> TensorVariable:
        """:meta private: Declare a term of any kind, with the priors that `term` takes."""
        name = term.spec.name
        if self._hidden and term.design.uses_states:
            raise InputError(
                f"The term {name} reads earlier states ({term.spec.formula}), but only their labels are known. Leave "
                "it out: each transition has its own coefficients already."
            )
        parts = list(sd if isinstance(sd, Mapping) else parts)
        if not parts or (set(parts) - set(PARTS) and parts != ["first"]):
            raise InputError(f"The parts of {name} must be some of {', '.join(PARTS)}, not {parts}.")
        if np.any(mean) and ("pace" not in parts or term.levels):
            raise InputError(f"The mean of {name} is that of its pace. Give it that part, and no `by`.")

        n_states = len(self._study.states)
        n_own = len(term.prior_levels) * len(term.columns) * n_states * (n_states - 1)
        if n_own > term.most_own and "own" in parts and len(parts) > 1:
            parts.remove("own")
            term.spec = replace(term.spec, dropped="own")
        term.spec = replace(term.spec, risk_parts=" ".join(parts))
        previous = every_previous(self._study) if self._hidden else self._study.cell_previous
        return term.declare(self._scales(name, sd, parts), mean, previous)

    def _as_visit_formula(self, part: Any, formula: str, intercept: str = "0") -> str:
        """A chain has visit terms alone: an initial formula f becomes initial(f), and a drift formula g total(g)."""
        if not set(self._study.design(part, formula or "1").columns) - {"Intercept"}:
            return intercept
        word = "initial" if part == "start" else "total"
        return f"{intercept} + {word}({formula})"

    def _scales(self, name: str, sd: Any, parts: list[str]) -> TensorVariable:
        """(part): the prior sd of each. A distribution becomes the random variable ``sigma_NAME``."""
        if isinstance(sd, Mapping):
            return pt.stack([self._scales(f"{name}_{part}", sd[part], [part])[0] for part in parts])
        if isinstance(sd, TensorVariable) and sd.owner and isinstance(sd.owner.op, RNGConsumerOp) and not sd.name:
            if len(parts) == 1:
                return self._model.register_rv(change_dist_size(sd, ()), f"sigma_{name}")[None]
            self._model.add_coord(f"{name}_part", parts)
            return self._model.register_rv(change_dist_size(sd, len(parts)), f"sigma_{name}", dims=(f"{name}_part",))
        return sd * pt.ones(len(parts))
