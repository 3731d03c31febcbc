"""Moves of omega, of zeta, and of coefficients with zeta integrated out."""

import numpy as np

from lattraj.sampler.kernels import cells, sites
from lattraj.sampler.kernels.polya_gamma import draw_polya_gamma
from lattraj.sampler.kernels.random import Stream
from lattraj.sampler.kernels.simd import Floats
from lattraj.sampler.state import State
from lattraj.study.index import Ints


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
