"""The true states of new places, from their labels.

The chain runs from the year that a place's first state describes, through the year of every label. A place's own
effects are unknown, so its labels weigh a few values of them.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.special import softmax

from lattraj.derived.engine.fitted_model import FittedModel
from lattraj.derived.engine.paths import survey_years
from lattraj.kernels.hidden import Chains, posterior_states
from lattraj.model.fitted.targets import PARTICLES, Batch, Targets
from lattraj.model.links.base import pick_states
from lattraj.model.normal import Array
from lattraj.model.terms.base import BaseTerm
from lattraj.study.index import Ints
from lattraj.study.timeline import usual_gap

_PARTICLES = 8


class Smoother:
    """``rows`` has a site for each distinct design, whose labels are of the ``years`` (time, row).

    ``labels`` is (time, place), with -1 where there is none, and ``row`` is that of each place.
    """

    def __init__(self, model: FittedModel, rows: Targets, years: Ints, labels: Array, row: Ints) -> None:
        assert model.sources is not None
        self._model = model
        self._known = len(years)
        earlier = survey_years(rows.start, years[0], usual_gap(model.study.index))[:-1]
        if (rows.start < years[0]).any():
            earlier = np.concatenate([rows.start[None], earlier])
        years = np.concatenate([earlier, years])
        self._surveyed = np.diff(years, axis=0, prepend=years[:1] - 1) > 0
        size = len(model.study.states)
        self._targets = []
        for time, year in enumerate(years):
            previous = np.repeat(np.arange(size, dtype=np.int8)[:, None], len(year), axis=1)
            history = replace(rows.history, previous=previous, year=years[time - 1], visits=np.full_like(year, time))
            self._targets.append(replace(rows, years=year[None], history=history if time else rows.history))

        # Places with the same row and the same labels share a chain.
        labels = np.pad(labels.astype(np.int64), [(len(years) - len(labels), 0), (0, 0)], constant_values=-1)
        distinct, self._chain = np.unique(np.vstack([row, labels]).T, axis=0, return_inverse=True)
        positions = (distinct[:, :1] + len(rows.plot) * np.arange(len(years))).ravel()
        bounds = len(years) * np.arange(len(distinct) + 1)
        source = np.full_like(positions, model.sources.mean)
        self._chains = Chains(bounds, np.ones(len(distinct)), positions, source, distinct[:, 1:].ravel())

    def last_states(
        self, terms: Sequence[BaseTerm], draws: Ints, path_draw: Ints, uniforms: Array, seed: Sequence[int]
    ) -> tuple[Ints, Array]:
        """A particle (draw, place) for the ``draws`` that the terms hold, and the last true state (path, place).

        ``uniforms`` is (each draw and then each path, place).
        """
        particle = np.empty((len(draws), len(self._chain)), np.int64)
        state = np.empty((len(path_draw), len(self._chain)), np.int8)
        for number, draw in enumerate(draws):
            posteriors = self._posteriors(terms, number, draw, seed, _PARTICLES)
            at_last_time = [(each, logs, probability[:, -1].copy()) for each, logs, probability in posteriors]
            particles, log_likelihood, probability = map(np.array, zip(*at_last_time, strict=True))

            pick = pick_states(softmax(log_likelihood, axis=0)[:, self._chain], uniforms[number])
            particle[number] = particles[pick]

            is_of_draw = path_draw == number
            chances = probability[pick, self._chain].T
            by_path = np.broadcast_to(chances, (is_of_draw.sum(), *chances.shape))
            state[is_of_draw] = pick_states(by_path, uniforms[len(draws) :][is_of_draw])
        return particle, state

    def _posteriors(
        self, terms: Sequence[BaseTerm], draw: int, model_draw: int, seed: Sequence[int], count: int
    ) -> Iterator[tuple[int, Array, Array]]:
        """For each of ``count`` particles: it, the log likelihood (chain), and the probabilities (chain, time, state).

        ``draw`` is a position in the arrays of the ``terms``, and ``seed`` is that of their paths.
        """
        assert self._model.errors is not None
        errors = self._model.errors[model_draw]
        size = len(self._model.study.states)
        shared = self._eta(terms, draw, 0, seed, lasting=False)
        previous = np.full((len(self._targets), size, len(self._targets[0].plot)), -1)
        previous[1:] = np.arange(size)[:, None]

        particles = np.random.default_rng([*seed, draw]).permutation(PARTICLES)
        for particle in particles[: count if any(term.lasts for term in terms) else 1]:
            eta = self._eta(terms, draw, particle, seed, lasting=True) + shared
            probability = self._model.link.probabilities(eta, previous, self._model.study.allowed)
            moves = probability.transpose(0, 3, 1, 2)  # (time, row, from, to)
            moves = np.where(self._surveyed[..., None, None], moves, np.eye(size, dtype=np.float32))
            logs, probability, _ = posterior_states(self._chains, moves.reshape(-1, size, size), errors, np.empty(0))
            yield particle, np.maximum(logs, -1e30), probability.reshape(len(logs), -1, size)[:, -self._known :]

    def smoothed(self, seed: int) -> Array:
        """(time, state, place): the mean over the model's draws and their particles, as the labels weigh them."""
        model = self._model
        top = np.array(-np.inf)
        weights = np.zeros(())
        total = np.zeros(())
        for draw in range(model.n_draws):
            for _, logs, probability in self._posteriors(model.terms, draw, draw, (seed, draw), _PARTICLES // 2):
                # A running mean, whose weights are relative to the largest so far.
                rescaling = np.exp(np.minimum(top - logs, 0))
                top = np.maximum(top, logs)
                weight = np.exp(logs - top)
                weights = rescaling * weights + weight
                total = rescaling[:, None, None] * total + weight[:, None, None] * probability
        return (total / weights[:, None, None]).astype(np.float32)[self._chain].transpose(1, 2, 0)

    def _eta(self, terms: Sequence[BaseTerm], draw: int, particle: int, seed: Sequence[int], *, lasting: bool) -> Array:
        """(time, previous, state, row): the sum of the terms that are a place's own lasting effects, or of the rest."""
        size = len(self._model.study.states)
        n_rows = len(self._targets[0].plot)
        eta = np.zeros((len(self._targets), size, size, n_rows), np.float32)
        for time, target in enumerate(self._targets):
            paths = np.zeros(size if time else 1, np.int64)
            batch = Batch(paths + draw, paths, target.history, np.full((1, n_rows), particle))
            for number, term in enumerate(terms):
                if term.lasts == lasting:
                    eta[time] += next(term.paths(target, batch, np.random.default_rng([*seed, number])))
        return eta
