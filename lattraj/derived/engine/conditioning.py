"""What a new place's known states say of its own effects. The posterior draws themselves are not reweighted."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from lattraj.derived.engine.fitted_model import FittedModel
from lattraj.derived.engine.survey_moments import SurveyMoments, next_survey
from lattraj.model.fitted.targets import PARTICLES, Batch, Targets
from lattraj.model.links.base import Filtered, pick_states
from lattraj.model.normal import Array, stratified, stratified_normals
from lattraj.model.terms.base import BaseTerm
from lattraj.study.index import Ints

_LINK_PARTICLES = 24


class Conditioned(NamedTuple):
    """Where the paths of some posterior draws start from."""

    survey: SurveyMoments
    """The first one ahead."""
    levels: Filtered
    particle: Ints | None = None
    """(draw, place): see `Batch`."""


def conditioned(
    model: FittedModel,
    terms: Sequence[BaseTerm],
    targets: Sequence[Targets],
    states: Array,
    row: Ints,
    picks: Array,
    seed: Sequence[int],
) -> Conditioned:
    """Condition on the ``states`` (known time, row), by the link's own filter or else by importance sampling.

    Parameters
    ----------
    terms
        With the draws in question alone.
    targets
        One for each known time, and one for the first survey ahead.
    row, picks
        The row of each place, and uniforms (draw, component, place) that choose its particles.
    seed
        With a term's stream, that of its paths.
    """
    shape = (*picks.shape[:2], len(targets[0].plot))
    surveys = list[SurveyMoments]()
    for target in targets:
        before = surveys[-1] if surveys else None
        surveys.append(next_survey([term for term in terms if term.has_moments], target, before, shape))
    previous = np.array([target.history.previous for target in targets])
    rng = np.random.default_rng([*seed, len(terms)])
    if model.has_moments:
        moments = np.array(
            [[getattr(each, name) for each in surveys] for name in ("mean", "persistence", "noise", "passing")]
        )
        points = stratified(rng, len(picks), len(states), _LINK_PARTICLES)
        if levels := model.link.filter_levels(states, previous, model.study.allowed, moments, points, row, picks):
            return Conditioned(surveys[-1], levels)
    centre = np.zeros(picks.shape, np.float32)
    if not len(states):
        return Conditioned(surveys[-1], Filtered(None, centre, centre.copy()))

    # Importance sampling: each particle is one course of a place's own effects, weighed by its known states.
    particle = np.empty(picks[:, 0].shape, np.int64)
    for draw in range(len(picks)):
        level = np.zeros((PARTICLES, *shape[1:]), np.float32)
        log_weight = np.zeros((PARTICLES, shape[2]))
        for state, target, survey in zip(states, targets, surveys, strict=False):
            lasting, passing = stratified_normals(rng, 2, shape[1], PARTICLES).mT[..., None].astype(np.float32)
            level = survey.persistence[draw] * level + np.sqrt(survey.noise[draw]) * lasting
            eta = survey.mean[draw] + level + np.sqrt(survey.passing[draw]) * passing
            for stream, term in zip(model.streams, terms, strict=True):
                if not term.has_moments:
                    eta += _on_particles(term, target, draw, np.random.default_rng([*seed, stream]))
            probability = model.link.probabilities(eta, target.history.previous, model.study.allowed)
            of_state = probability[:, state, np.arange(len(state))]
            log_weight += np.where(state >= 0, np.log(of_state.clip(1e-30)), 0)
        weight = softmax(log_weight, axis=0)
        particle[draw] = pick_states(weight[:, row], picks[draw, 0])
        centre[draw] = level[particle[draw], :, row].T
    return Conditioned(surveys[-1], Filtered(None, centre, np.zeros_like(centre)), particle)


def _on_particles(term: BaseTerm, target: Targets, draw: int, rng: np.random.Generator) -> Array:
    """(particle or 1, component, row): a term that has no moments, in one posterior draw."""
    numbers = np.arange(PARTICLES if term.unit else 1)
    particle = np.repeat(numbers[:, None], len(target.plot), axis=1)
    batch = Batch(np.full_like(numbers, draw), np.zeros_like(numbers), target.history, particle)
    return next(term.paths(target, batch, rng))
