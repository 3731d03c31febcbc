"""Moves of omega, of zeta, and of coefficients with zeta integrated out."""

import numpy as np

from lattraj.sampler.kernels import cells, sites
from lattraj.sampler.kernels.polya_gamma import draw_polya_gamma
from lattraj.sampler.kernels.random import Stream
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


def free_zeta(state: State, stream: Stream) -> None:
    """Without omega: draw the logistic noise, and then zeta from its prior within the range that the noise allows."""
    if site := state.site:
        lower, upper = sites.draw_bounds(stream, state.visits, state.sign, state.eta, site.value)
        value = sites.draw_between(stream, lower, upper, state.site_sd(state.hyper.parameters))
        site.add_to(state.eta, value - site.value)
        site.value = value
