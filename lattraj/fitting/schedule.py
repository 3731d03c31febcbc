"""How long the chains run, and which of their latent draws are kept."""

import math

import numpy as np

from lattraj.fitting.convergence import Convergence

FIRST_DRAWS = 500
MOST_DRAWS = 10_000
MOST_LATENT = 400
FEWEST_LATENT = 50
LATENT_BYTES = 130_000_000


def next_draws(convergence: Convergence) -> int:
    """The draws a chain for the next round. No more than it has, if it has mixed or clearly will not within the cap."""
    draws, shortfall = convergence.draws, convergence.shortfall
    hopeless = draws >= 4 * FIRST_DRAWS and draws * shortfall > 5 * MOST_DRAWS
    if convergence.mixed or hopeless or draws >= MOST_DRAWS:
        return draws
    # The shortfall is noisy and a round costs little, so aim just past it and never far ahead.
    growth = min(max(1.1 * shortfall, 1.2), 2.0)
    return min(50 * math.ceil(draws * growth / 50), MOST_DRAWS)


def latent_quota(bytes_per_draw: int, chains: int) -> int:
    """How many latent draws each chain keeps."""
    affordable = min(MOST_LATENT, LATENT_BYTES // max(bytes_per_draw, 1))
    return max(affordable // chains, math.ceil(FEWEST_LATENT / chains))


def kept_draws(draws: int, quota: int) -> frozenset[int]:
    """The `quota` draws n with the smallest fractional part of n times the golden ratio.

    They are evenly spread: the gaps between them take at most three lengths. And a longer chain keeps, of its early
    draws, only ones that the shorter chain kept, so a run can be extended without knowing its final length.
    """
    fraction = np.arange(1, draws + 1, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    return frozenset(np.argsort(fraction)[:quota].tolist())
