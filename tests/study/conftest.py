"""A study small enough to check by hand, as tables and as a folder."""

import warnings

import numpy as np
import pandas as pd
import pytest

from lattraj.errors import LattrajWarning
from lattraj.study import Study, read_study

VISITS = {"007": [1985, 1999], "A2": [1985, 1991, 2001], "A10": [1986, 2001], "NA": [1987, 1990], "Z": [1988, 2000]}


@pytest.fixture
def tables():
    """Five plots of four subplots, with yearly climate and three events."""
    rng = np.random.default_rng(0)
    rows = [(plot, str(subplot), year) for plot, years in VISITS.items() for year in years for subplot in range(1, 5)]
    observations = pd.DataFrame(rows, columns=["plot", "subplot", "year"])
    observations["state"] = rng.choice(["Forêt", "Low shrub", "Other"], len(rows))
    climate = pd.DataFrame([(plot, year) for plot in VISITS for year in range(1985, 2002)], columns=["plot", "year"])
    return {
        "observations": observations,
        "plots": pd.DataFrame(
            {
                "plot": list(VISITS),
                "lon": [-70.979, -70.5, -70.25, -70.1, -69.9],
                "lat": [42.8, 42.125, 42.6, 42.9, 43.0],
                "elevation": [1046.5, 29.72, 250.125, 12.0, 400.0],
                "soil": ["Peat", "Grès", "Peat", "Sand", "Sand"],
                "aspect": [45.0, 225.0, 100.0, 0.0, 310.0],
            }
        ),
        "subplots": pd.DataFrame(
            {"subplot": list("1234"), "row": [0, 0, 1, 1], "col": [0, 1, 0, 1], "slope": [1.5, 4.0, 2.25, 9.0]}
        ),
        "climate": climate.assign(temp=rng.normal(10, 2, len(climate)).round(2)),
        "events": pd.DataFrame({"plot": ["007", "A2", "A2"], "year": [1986, 1991, 1992], "logging": [1, 2, 1]}),
    }


def _quiet(function):
    def call(*arguments, **options):
        with warnings.catch_warnings(action="ignore", category=LattrajWarning):
            return function(*arguments, **options)

    return call


@pytest.fixture
def make(tables):
    """Build the study, with some tables or options replaced. Warnings are left to `study.notes`."""
    return lambda **changes: _quiet(Study.from_tables)(**(tables | changes))


@pytest.fixture
def read():
    return _quiet(read_study)


@pytest.fixture
def folder(tables, tmp_path):
    for name, frame in tables.items():
        frame.to_csv(tmp_path / f"{name}.csv", index=False)
    return tmp_path
