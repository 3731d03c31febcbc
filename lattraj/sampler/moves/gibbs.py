"""Full conditionals, one term at a time.

Given omega ~ PG(1, eta), a change d in eta has the log likelihood (sign / 2 - omega · eta) d - omega d² / 2 at each
observation (Polson, Scott and Windle 2013), so every term's conditional is Gaussian.
"""

from collections.abc import Iterable
from typing import Self

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from lattraj.kernels.compiling import Floats
from lattraj.sampler.effects.base import Effect
from lattraj.sampler.effects.spatial import SpatialEffect
from lattraj.sampler.moves.move import FAILED, Move
from lattraj.sampler.moves.polya_gamma import draw_polya_gamma
from lattraj.sampler.proposals.random_walk import Proposal
from lattraj.sampler.view.observations import Observations, truncated_normal
from lattraj.sampler.view.state import State
from lattraj.study.index import Ints

_MOST_COLUMNS = 200
"""In one draw of the plain sampler."""
_SCALES_A_SWEEP, _SCALE_WORK = (3, 16), 1.5e8
"""Each scale costs a Cholesky factor, so a sweep takes as many as fit in this sum of cubed sizes."""
_FEW_CHANGES = 0.1


def linear_term(state: State) -> Floats:
    return 0.5 * state.sign - state.omega * state.eta


class MixingWeights(Move):
    """Those of Student-t priors, given the coefficients."""

    name = "mixing weights"
    needs = set()
    draws = {"weights"}

    @classmethod
    def for_model(cls, state: State) -> list[Self]:
        return [cls(state)] if state.hyper.n_auxiliary else []

    def __call__(self, rng: np.random.Generator) -> None:
        hyper = self.state.hyper
        coefficients = self.state.coefficients
        position = self.state.hyper.position.copy()
        for block in (block for block in coefficients.blocks if block.student):
            shape, rate = block.weights_given(coefficients.value, hyper.parameters)
            position[block.weights] = np.log(rng.gamma(shape) / rate)
        hyper.move_to(position)


class Omega(Move):
    """omega ~ PG(1, eta) for each stick of each observation. Given omega, the likelihood of eta is Gaussian."""

    name = "omega"
    needs = set()
    draws = {"omega"}
    occasional = True

    def __call__(self, rng: np.random.Generator) -> None:
        state = self.state
        cell = self.state.observations.cell
        state.omega = np.zeros(state.eta.shape)
        state.omega.ravel()[cell] = draw_polya_gamma(rng, state.eta.take(cell))


class JointCoefficients(Move):
    """Those of all but the largest terms together. First their priors' own scales move, with them integrated out."""

    name = "coefficients"
    needs = {"omega", "weights"}
    occasional = True

    def __init__(self, state: State, columns: Ints, scales: Iterable[int] = ()) -> None:
        super().__init__(state)
        self._columns = columns
        unit = np.eye(state.hyper.size)
        self._proposals = [Proposal(self, str(c), unit[:, [c]], 0.5) for c in scales]

    @classmethod
    def for_model(cls, state: State) -> list[Self]:
        hyper = state.hyper
        coefficients = state.coefficients
        columns = np.arange(state.coefficients.n_joint)
        scales = hyper.slopes[np.append(coefficients.sd[:, columns], coefficients.mean[:, columns])].any(axis=0)
        scales &= ~hyper.setting(*state.effects) & Centred.chosen(state)
        return [cls(state, columns, np.flatnonzero(scales))] if len(columns) else []

    def __call__(self, rng: np.random.Generator) -> None:
        state = self.state
        hyper = self.state.hyper
        design = self.state.design.whole
        columns = self._columns
        products = design.products(columns, state.omega, linear_term(state))
        posterior = trial = state.coefficients.posterior(hyper.parameters, products, columns)

        def log_ratio(proposed: Floats, step: Floats) -> float:
            nonlocal trial
            trial = state.coefficients.posterior(proposed, products, columns)
            return hyper.prior_gain(proposed) + trial.log_integral - posterior.log_integral

        affordable = _SCALE_WORK // (posterior.whitened_mean.size * posterior.whitened_mean.shape[1] ** 2)
        for n in rng.permutation(len(self._proposals))[: int(np.clip(affordable, *_SCALES_A_SWEEP))]:
            for _ in self._proposals[n].steps(rng, log_ratio):
                posterior = trial
        state.eta = state.eta + design.times(state.coefficients.draw(rng, posterior, posterior, columns, 0.0))


class TermCoefficients(JointCoefficients):
    """Those of one term, or of a part of a large one."""

    @classmethod
    def for_model(cls, state: State) -> list[Self]:
        term = state.coefficients.term_of
        block = term * len(term) + (np.arange(len(term)) - np.searchsorted(term, term)) // _MOST_COLUMNS
        return [cls(state, np.flatnonzero(block == each)) for each in np.unique(block)]


class Zeta(Move):
    """Given omega."""

    name = "zeta"
    needs = {"omega"}

    @classmethod
    def for_model(cls, state: State) -> list[Self]:
        return [cls(state)] if state.site else []

    def __call__(self, rng: np.random.Generator) -> None:
        state = self.state
        site = self.state.site
        seen = self.state.observations
        assert site is not None
        precision = np.repeat(state.hyper.parameters[site.sd, None] ** -2, site.value.shape[1], axis=1)
        linear = -precision * site.value
        precision.ravel()[seen.site] += seen.reduce(np.add, state.omega.take(seen.cell))
        linear.ravel()[seen.site] += seen.reduce(np.add, linear_term(state).take(seen.cell))
        change = (linear + np.sqrt(precision) * rng.standard_normal(linear.shape)) / precision
        site.value, state.eta = site.value + change, state.eta + state.share(site, change)


class TruncatedZeta(Zeta):
    """Given the thresholds, zeta has its prior within an interval. Omega would hold it within sqrt(2 |eta|).

    Where few sites change, it is drawn at those alone: a trajectory keeps their quantiles, and moves the others.
    """

    name = "truncated zeta"
    needs = set()
    leaves_stale = {"omega"}
    _sign: Floats | None = None

    def __call__(self, rng: np.random.Generator) -> None:
        state = self.state
        seen = self.state.observations
        assert state.site is not None
        if self._sign is not state.sign:
            changes = seen.two_sided()
            self._sign = state.sign
            self._seen = seen.subset(changes) if changes.mean() <= _FEW_CHANGES else seen
        redraw_zeta(state, rng, self._seen, self._seen.thresholds(rng, state.eta), state.eta - state.share(state.site))


def redraw_zeta(state: State, rng: np.random.Generator, seen: Observations, threshold: Floats, rest: Floats) -> None:
    """At the sites of these observations, and at those with none. ``rest`` is eta without zeta."""
    assert state.site is not None
    sd = state.hyper.parameters[state.site.sd]
    zeta = state.site.value
    fresh = sd[:, None] * rng.standard_normal(zeta.shape)
    fresh.ravel()[state.observations.site] = zeta.take(state.observations.site)
    bounds = (bound / sd[seen.stick] for bound in seen.truncation(threshold, rest))
    fresh.ravel()[seen.site] = sd[seen.stick] * truncated_normal(rng, *bounds)
    state.site.value, state.eta = fresh, rest + state.share(state.site, fresh)


class OneEffect(Move):
    """Any effect given omega: perturb the prior and the data, and solve for the mode (Papandreou and Yuille 2010).

    The solver is conjugate gradients, which needs only the effect's linear map and its adjoint.
    """

    needs = {"omega"}

    def __init__(self, state: State, effect: Effect) -> None:
        super().__init__(state)
        self._effect = effect
        self.name = effect.label

    @classmethod
    def for_model(cls, state: State) -> list[Self]:
        return [cls(state, e) for e in state.effects if e is not state.site and not isinstance(e, SpatialEffect)]

    def __call__(self, rng: np.random.Generator) -> None:
        state = self.state
        effect = self._effect
        parameters = self.state.hyper.parameters
        weight = state.omega
        linear = linear_term(state)
        shape = effect.value.shape
        if effect.per_plot:
            weight = state.visit_sums(weight)
            linear = state.visit_sums(linear)

        def posterior_precision(z: Floats, less: Floats | float = 0.0) -> Floats:
            effect.forward(z := z.reshape(shape), parameters, levels := np.zeros(weight.shape))
            return (z + effect.backward(weight * levels - less, z, parameters, np.zeros_like(parameters))).ravel()

        z = effect.normals(parameters, rng)
        noisy = linear + np.sqrt(weight) * rng.standard_normal(weight.shape)
        target = rng.standard_normal(z.size) - posterior_precision(0 * z, noisy + weight * effect.levels())
        z, unfinished = cg(LinearOperator((z.size,) * 2, posterior_precision, dtype=float), target, rtol=1e-9)
        self.tally[FAILED] += bool(unfinished)
        if not unfinished:
            before = effect.value
            effect.set_normals(z.reshape(shape), parameters)
            state.eta = state.eta + state.share(effect, effect.value - before)


class Centred(Move):
    """A Metropolis step of each hyperparameter, with every coefficient and effect held fixed."""

    name = "centred"

    def __init__(self, state: State) -> None:
        super().__init__(state)
        unit = np.eye(state.hyper.size)
        self._proposals = [Proposal(self, str(c), unit[:, [c]], 0.1) for c in np.flatnonzero(self.chosen(state))]

    @classmethod
    def for_model(cls, state: State) -> list[Self]:
        return [cls(state)] if cls.chosen(state).any() else []

    @staticmethod
    def chosen(state: State) -> np.ndarray:
        return np.arange(state.hyper.size) >= state.hyper.n_auxiliary

    def __call__(self, rng: np.random.Generator) -> None:
        for proposal in self._proposals:
            list(proposal.steps(rng, lambda proposed, step: self.state.hyper.prior_gain(proposed)))


class CentredScales(Centred):
    """The same, but for those that set only a spatial effect, which its own block moves."""

    @staticmethod
    def chosen(state: State) -> np.ndarray:
        spatial = state.find(SpatialEffect)
        others = state.hyper.setting(*(term for term in state.hyper.terms if term not in spatial))
        return Centred.chosen(state) & (others | ~state.hyper.setting(*spatial))
