"""Tiny studies with arbitrary states, for tests of the model and the sampler."""

import warnings

import numpy as np
import pandas as pd

from lattraj.errors import LattrajWarning
from lattraj.study import Study

ISLANDS = [(0, 0), (0, 1), (1, 0), (1, 1), (1, 2), (3, 0), (3, 1), (3, 3)]
"""A part of five squares, a pair, and a lone square."""
HEXAGONS = [(0, 0), (1, 0), (0, 1), (-1, 1), (-1, 0), (0, -1), (1, -1)]


def toy_study(*, plots=4, visits=(2,), layout=None, states=3, missing=0.0, same_start=False, seed=0, **formulas):
    """Plot i has visits[i % len(visits)] visits. With ISLANDS, every other plot lacks its first square."""
    rng = np.random.default_rng(seed)
    names, labels = [f"p{i:02}" for i in range(plots)], list("ABCDE"[:states])
    table = pd.DataFrame({"plot": names, "x_km": rng.uniform(0, 30, plots), "y_km": rng.uniform(0, 30, plots)})
    table["height"] = rng.standard_normal(plots)
    sites, observations, climate = [], [], []
    for i, name in enumerate(names):
        cells = [(0, 0)] if layout is None else layout[i % 2 if layout is ISLANDS else 0 :]
        sites += [(name, f"s{n}", *cell, rng.standard_normal()) for n, cell in enumerate(cells)]
        years = 2000 + np.cumsum(rng.integers(1, 5, visits[i % len(visits)])) + 3 * (i % 3)
        for year in years - (years[0] - 2000 if same_start else 0):
            climate.append((name, year, rng.standard_normal()))
            kept = [n for n in range(len(cells)) if n == 1 % len(cells) or rng.random() >= missing]
            observations += [(name, f"s{n}", year, rng.choice(labels)) for n in kept]
    observations = pd.DataFrame(observations, columns=["plot", "subplot", "year", "state"])
    axes = ["q", "r"] if layout is HEXAGONS else ["row", "col"]
    subplots = pd.DataFrame(sites, columns=["plot", "subplot", *axes, "wetness"])
    if layout is None:
        observations, subplots = observations.drop(columns="subplot"), None
    climate = pd.DataFrame(climate, columns=["plot", "year", "temp"])
    formulas = {"initial": "height", "drift": "diff(temp)"} | formulas
    with warnings.catch_warnings(action="ignore", category=LattrajWarning):
        return Study.from_tables(observations, table, subplots, climate, states=labels, **formulas)
