"""Moves of omega, of zeta, and of coefficients with zeta integrated out."""

import numpy as np

from lattraj.sampler.kernels import cells, plots, probit, sites
from lattraj.sampler.kernels.polya_gamma import draw_polya_gamma
from lattraj.sampler.kernels.random import Stream, normals, uniform
from lattraj.sampler.kernels.simd import Floats
from lattraj.sampler.state import State
from lattraj.study.index import Ints

_PULL, _JITTER = 0.72, 0.96
"""How far a proposal goes towards Newton's estimate, and its sd: 0.28² + 0.96² = 1, so a Gaussian accepts them all."""


def draw_omega(state: State, stream: Stream) -> None:
    draw_polya_gamma(stream, state.eta.ravel(), state.at_risk, state.omega.ravel())


def draw_zeta(state: State, stream: Stream) -> None:
    """Given omega."""
    if state.site:
        sd = state.site_sd(state.hyper.parameters)
        sites.draw_given_omega(stream, state.visits, state.sign, state.omega, sd, state.site.value, state.eta)


def draw_coefficients(state: State, stream: Stream, columns: Ints, *, collapse: bool, memory: float = 0.0) -> None:
    """Given omega. With ``collapse``, zeta is integrated out and must be redrawn before it is used."""
    coefficients, parameters = state.coefficients, state.hyper.parameters
    site = state.site if collapse else None
    design, p = coefficients.design[columns], len(columns)
    pull = 0.5 * state.sign - state.omega * state.eta
    products = np.zeros((state.n_sticks, p + 1, p + 1))
    for k, omega in enumerate(state.omega):
        weighted = design * omega
        products[k, :p, :p], products[k, :p, p] = weighted @ design.T, design @ pull[k]
        if site:
            precision = parameters[site.sd][k] ** -2
            by_site = cells.site_sums(state.visits, weighted)
            weight, total = cells.site_sums(state.visits, np.array([omega, pull[k]]))
            shared = by_site / (weight + precision)
            products[k, :p, :p] -= shared @ by_site.T
            products[k, :p, p] -= shared @ (total - precision * site.value[k])
    posterior = coefficients.posterior(parameters, products, columns)
    coefficients.add_to(state.eta, coefficients.draw(stream, posterior, posterior, columns, memory))


def draw_varying_coefficients(state: State, stream: Stream, memory: float) -> None:
    """All coefficients, if a column differs within plots and so is left out of the plot-level block."""
    if state.coefficients.varies.any():
        draw_coefficients(state, stream, np.arange(len(state.coefficients.varies)), collapse=True, memory=memory)


def draw_thresholds(state: State, stream: Stream) -> None:
    """Swap the augmentation: drop omega, and draw the logistic variable behind each observation."""
    state.threshold = sites.draw_thresholds(stream, state.sign, state.eta)


def free_zeta(state: State, stream: Stream, room: tuple[Floats, Floats] | None = None) -> None:
    """Given the thresholds: zeta from its prior, within the room that they leave."""
    if site := state.site:
        room = room or sites.site_room(state.visits, state.sign, state.threshold, state.eta, 1.0)
        shift = sites.draw_shift(stream, site.value, state.site_sd(state.hyper.parameters), *room)
        site.add_to(state.eta, shift)
        site.value += shift


def move_start_coefficients(state: State, stream: Stream, room: tuple[Floats, Floats]) -> None:
    """Given the thresholds, with zeta integrated out: a Metropolis step on one stick's alpha, led by Newton's method.

    This is a probit regression on intervals. It updates the room, and leaves zeta to be redrawn within it.
    """
    coefficients, site, parameters = state.coefficients, state.site, state.hyper.parameters
    columns, design = np.flatnonzero(coefficients.at_start), coefficients.start_design
    if site is None or not len(columns):
        return
    k = int(uniform(stream) * state.n_sticks)
    lower, upper = (site.value[k] + bound[k] for bound in room)

    def expand(shift: Floats | float, value: Floats) -> tuple[float, Floats, Floats]:
        """The log posterior, and the upper root and root-times-mean of the Gaussian that matches it there."""
        fit, slope, curvature = probit.interval_terms(lower - shift, upper - shift, parameters[site.sd][k])
        products = np.zeros((1, len(columns) + 1, len(columns) + 1))
        products[0, :-1, :-1], products[0, :-1, -1] = (design * curvature) @ design.T, design @ slope
        root, mean, _ = coefficients.posterior(parameters, products, columns, value, slice(k, k + 1))
        return fit + coefficients.log_prior(parameters, value), root, mean

    here, root, mean = expand(0.0, coefficients.value)
    noise = normals(stream, len(columns))
    step = plots.back_substitute(root, _PULL * mean + _JITTER * noise)
    value, shift = coefficients.value.copy(), step @ design
    value[k, columns] += step
    there, back_root, back_mean = expand(shift, value)
    back = (back_root @ step + _PULL * back_mean) / _JITTER
    proposal_ratio = np.log(back_root.diagonal() / root.diagonal()).sum() - 0.5 * (back @ back - noise @ noise)
    if np.log(uniform(stream)) < there - here + proposal_ratio:
        coefficients.value = value
        site.add_to(state.eta[k : k + 1], shift[None])
        for bound in room:
            bound[k] -= shift
