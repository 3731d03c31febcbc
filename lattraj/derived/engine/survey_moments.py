"""eta at a new place through time, as a mean and one Gaussian level that is Markov from survey to survey.

That is exact for an effect on the start together with random walks, and for a single reverting noise. For any other
sum, each survey's variance and its covariance with the one before are still right.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from lattraj.model.fitted.targets import Targets
from lattraj.model.normal import Array
from lattraj.model.terms.base import BaseTerm
from lattraj.study.index import Ints

_TINY = np.float32(1e-20)


@dataclass(eq=False)
class SurveyMoments:
    """Arrays (draw, component, row) of one survey, given each posterior draw."""

    year: Ints
    mean: Array
    passing: Array
    """The variance of what holds for this survey alone, such as the effect of its year."""
    persistence: Array
    """The share of the level that is left from the survey before."""
    noise: Array
    """The variance of the level's innovation."""
    innovations: dict[str, Array] = field(default_factory=dict)
    """The part of that variance which each term brings."""
    variances: dict[str, Array] = field(default_factory=dict)
    """Each term's part of the level's variance."""

    def take(self, draws: Ints) -> "SurveyMoments":
        parts = ({name: values[draws] for name, values in each.items()} for each in (self.innovations, self.variances))
        return SurveyMoments(
            self.year, self.mean[draws], self.passing[draws], self.persistence[draws], self.noise[draws], *parts
        )


def next_survey(
    terms: Sequence[BaseTerm], targets: Targets, before: SurveyMoments | None, shape: tuple[int, ...]
) -> SurveyMoments:
    """The survey in the targets' year. Without one ``before``, the whole level is its innovation."""
    now = SurveyMoments(targets.years[0], *np.zeros((4, *shape), np.float32))
    earlier, covariance = np.zeros((2, *shape), np.float32)
    for term in terms:
        mean, variance = term.place_moments(targets)
        now.mean += mean
        if not term.lasts:
            now.passing += variance
            continue
        now.noise += variance
        name = term.spec.name
        now.variances[name] = now.innovations[name] = variance = np.asarray(variance, np.float32)
        if before is not None:
            old = before.variances[name]
            shared = term.covariance(old, variance, now.year - before.year)
            now.innovations[name] = np.maximum(variance - shared**2 / np.maximum(old, _TINY), 0)
            earlier += old
            covariance += shared

    # The regression of this level on the one before, and the variance that it leaves.
    now.persistence = covariance / np.maximum(earlier, _TINY)
    now.noise = np.maximum(now.noise - now.persistence * covariance, 0)
    return now
