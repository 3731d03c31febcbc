import numpy as np
import pytest
import xarray as xr

from lattraj.fitting import Fit
from lattraj.fitting.cautions import chains_on_their_way
from lattraj.model.term import Term
from tests.fitting.support import make_study, tables

FIELD, SITE = Term("xi", "spatial", "change"), Term("zeta", "site", "start")


@pytest.fixture(scope="module")
def grid():
    """Six plots, 10 km apart."""
    given = tables()
    given["plots"] = given["plots"].assign(x_km=10.0 * np.arange(6), y_km=0.0)
    return make_study(given)


def verdict(study, centres, terms, draws=1000):
    noise = np.exp(0.1 * np.random.default_rng(0).normal(size=(len(centres), draws)))
    phi = np.reshape(centres, (len(centres), -1)) * noise
    groups = {
        "posterior": xr.Dataset({"phi": (("chain", "draw"), phi)}),
        "latent": xr.Dataset({"xi_range": (("sample", "stick"), phi.reshape(-1, 1))}),
    }
    return Fit(xr.DataTree.from_dict(groups), study, terms).convergence


def test_a_range_below_the_spacing_names_the_models_to_use(grid):
    assert verdict(grid, [12] * 4, (FIELD,)).cautions == ()
    short = verdict(grid, [8] * 4, (FIELD,))
    assert short.converged and all(words in short.message for words in ("10 km", "--model memory", "flexible"))
    assert "flexible" not in verdict(grid, [8] * 4, (FIELD, Term("nu", "local", "change"))).message


@pytest.mark.parametrize(
    ("years", "formula", "ridge"), [(2, "previous", True), (3, "previous", False), (2, "gap", False)]
)
def test_memory_beside_a_site_effect_makes_a_ridge_with_two_visits(years, formula, ridge):
    given = tables(years=(2000, 2006, 2010)[:years])
    study, memory = make_study(given), Term("theta", "linear", "visit", formula)
    assert ("ridge" in verdict(study, [50] * 4, (SITE, memory)).message) == ridge
    assert "ridge" not in verdict(study, [50] * 4, (memory,)).message


def test_chains_apart_in_phi_suggest_two_modes_once_they_are_long_enough(grid):
    assert "two modes" in verdict(grid, [15, 15, 15, 90], (FIELD,)).message
    assert verdict(grid, [15, 15, 15, 16], (FIELD,)).cautions == ()
    assert verdict(grid, [15, 15, 15, 90], (FIELD,), draws=20).cautions == ()


def test_a_chain_that_is_still_climbing_is_not_taken_for_a_second_mode(grid):
    (caution,) = verdict(grid, np.geomspace([140, 140, 140, 1], [140, 140, 140, 60], 1000).T, (FIELD,)).cautions
    assert "still on its way" in caution and "--tune" in caution and "two modes" not in caution


def test_only_the_climbing_chain_is_on_its_way_and_not_one_in_another_mode():
    levels = np.geomspace([140, 1, 140, 5], [140, 60, 140, 5], 300).T
    sd = levels * np.random.default_rng(0).lognormal(0, 0.1, levels.shape)
    assert chains_on_their_way(xr.Dataset({"sigma_zeta": (("chain", "draw"), sd)})) == [1]
