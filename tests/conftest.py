"""Small studies and fits that tests of every area share."""

import gc
import os
import warnings
from pathlib import Path

import pytest

from lattraj.errors import LattrajWarning


@pytest.fixture(scope="session", autouse=True)
def quick_graphs():
    """The tests build thousands of graphs and run each only briefly, so what serves a long fit is wasted on them."""
    import pytensor

    gc.freeze()
    gc.set_threshold(100_000)
    with pytensor.config.change_flags(traceback__limit=0), pytest.MonkeyPatch.context() as patch:
        # Numba takes a minute over the graph of an LKJ prior. test_program.py checks the compiled form.
        patch.setattr("lattraj.sampler.view.program._MOST_INDIRECT", 10**6)
        yield


@pytest.fixture(scope="session")
def real_data():
    """The folder of real studies that LATTRAJ_DATA names."""
    folder = os.environ.get("LATTRAJ_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("LATTRAJ_DATA does not name a folder of real studies")
    return Path(folder)


@pytest.fixture(scope="session")
def small_simulation():
    """Twelve simulated plots of the paper's design."""
    from lattraj.study.simulation import simulate

    with warnings.catch_warnings(action="ignore", category=LattrajWarning):
        return simulate(plots=12, seed=0)


@pytest.fixture(scope="session")
def small_study(small_simulation):
    return small_simulation.study


@pytest.fixture(scope="session")
def small_fit(small_study):
    """Two short chains of the default model on `small_study`. They have not converged."""
    from lattraj.fitting import fit

    with warnings.catch_warnings(action="ignore", category=LattrajWarning):
        return fit(small_study, draws=40, tune=40, chains=2, cores=1, seed=0, progressbar=False)


@pytest.fixture
def no_cautions(monkeypatch):
    """For fits that are made by hand, and have no values at their plots to check or none worth checking."""
    for module in "prediction", "scenarios", "durations":
        monkeypatch.setattr(f"lattraj.derived.products.{module}.cautions", lambda *_, **__: [])
