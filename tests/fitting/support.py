"""Tiny studies, toy models and comparisons for the tests of fitting."""

import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import xarray as xr

from lattraj import LattrajWarning
from lattraj.fitting import fit
from lattraj.study import Study


def tables(seed=0, plots=6, states=("Bog", "Fen", "Wood"), years=(2000, 2006)):
    rng = np.random.default_rng(seed)
    names = [f"p{n}" for n in range(plots)]
    rows = []
    for plot in names:
        for subplot in "abcd":
            state = rng.choice(states)
            for year in years:
                state = rng.choice(states) if rng.random() < 0.3 else state
                rows.append((plot, subplot, year, str(state)))
    x, y, height = rng.uniform(0, 50, (3, plots))
    return {
        "observations": pd.DataFrame(rows, columns=["plot", "subplot", "year", "state"]),
        "plots": pd.DataFrame({"plot": names, "x_km": x, "y_km": y, "height": height}),
        "subplots": pd.DataFrame({"subplot": list("abcd"), "row": [0, 0, 1, 1], "col": [0, 1, 0, 1]}),
    }


def make_study(given=None, **options):
    with warnings.catch_warnings(action="ignore", category=LattrajWarning):
        return Study.from_tables(**(given or tables()), **options)


def toy(study, rate=9.0):
    """No trajectory at all, and the cheapest step: Metropolis."""
    with pm.Model(coords={"plot": study.coords["plot"]}) as model:
        count = pm.Poisson("count", rate)
        pm.Deterministic("each", count * np.arange(study.index.n_plots) / 7, dims="plot")
    return model


def quiet_fit(study, **options):
    """A short fit. A toy model's graphs run in Python, because compiling them would take longer than sampling."""
    defaults = {"draws": 30, "tune": 20, "chains": 2, "cores": 1, "seed": 3, "progressbar": False}
    with (
        warnings.catch_warnings(action="ignore", category=LattrajWarning),
        pytensor.config.change_flags(mode="FAST_COMPILE" if "model" in options else pytensor.config.mode),
    ):
        return fit(study, **defaults | options)


def assert_same_draws(one, other):
    for group in ("posterior", "sample_stats", "latent"):
        xr.testing.assert_equal(one.tree[group].to_dataset(), other.tree[group].to_dataset())
