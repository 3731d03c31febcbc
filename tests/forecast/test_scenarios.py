import numpy as np
import pandas as pd
import pytest
import xarray as xr

from lattraj.derived.engine import paths
from lattraj.derived.engine.fitted_model import FittedModel
from lattraj.derived.products.scenario_files import load_scenarios, save_scenario
from lattraj.derived.products.scenarios import compare_scenarios, project
from lattraj.errors import InputError, LattrajWarning
from lattraj.model.fitted.targets import Forcing
from lattraj.model.sticks import state_probabilities
from lattraj.model.term import Term
from tests.forecast.world import VISITS, YEARS, World, dense_probabilities, fit_of, make_study

pytestmark = pytest.mark.filterwarnings("ignore::lattraj.errors.LattrajWarning")

FIRST, LAST = (np.array([years[end] for years in VISITS.values()]) for end in (0, -1))


def future(world, rise, until=2024):
    """A table, and (plot, year), in which each plot warms by ``rise`` a year after its last visit."""
    temp = world.temp.to_numpy()
    at_last, later = temp[np.arange(5), LAST - YEARS[0], None], LAST[:, None] < YEARS
    temp = np.where(later, at_last + rise * (YEARS - LAST[:, None]), temp)
    table = pd.DataFrame(temp, world.temp.index, world.temp.columns).stack().rename("temp").reset_index()
    return table[table["year"] <= until], temp


@pytest.mark.parametrize(("start", "times"), [("first", [0, 3, 8, 13, 19]), ("first", [0, 3]), ("last", [0, 1, 10])])
@pytest.mark.parametrize("which", ["world", "reverting"])
def test_paths_have_the_dense_joint_distribution(which, start, times, monkeypatch, request):
    """Over sticks, sites and years together: between visits, at them and after them."""
    world = request.getfixturevalue(which)
    monkeypatch.setattr(paths, "_SITE_VALUES", 50_000)
    index, model, times, n = world.study.index, FittedModel(world.fit), np.array(times), 2500
    visit = index.visit_bounds[:-1] if start == "first" else index.visit_bounds[1:] - 1
    targets = model.at_sites(
        index.visit_year[visit], index.visit_year[visit] + times[:, None], [Forcing(world.study.sites)]
    )
    draws, sites = np.repeat([0, 1], n), len(world.plot)
    eta = np.zeros((2 * n, 2, len(times), sites))
    for step in paths.draw_paths(model, targets, draws, np.random.default_rng(0)):
        eta[step.paths, :, step.time] = step.eta
    site, year = np.tile(np.arange(sites), len(times)), (index.visit_year[visit][world.plot] + times[:, None]).ravel()
    for draw in range(2):
        mean, covariance = world.dense(site, year, draw)
        ours, sd = eta[draws == draw].reshape(n, -1), np.sqrt(np.diag(covariance).clip(1e-4))
        assert np.abs((ours.mean(axis=0) - mean.ravel()) / sd).max() < 4.5 / np.sqrt(n)
        assert np.abs((np.cov(ours.T) - covariance) / np.outer(sd, sd)).max() < 5 * np.sqrt(2 / n)


@pytest.mark.parametrize("expected", [False, True])
def test_cover_under_a_change_equals_dense_conditioning(world, expected):
    """The climate is the observed one up to the last visit, and then moves evenly to the first one's plus 3."""
    result = project(world.fit, years=15, change={"Temp": 3}, every=6, draws=2000, expected=expected)
    temp = world.temp.to_numpy()
    begin, end = temp[np.arange(5), LAST - YEARS[0]], temp[np.arange(5), FIRST - YEARS[0]] + 3
    temp = future(world, ((end - begin) / (FIRST + 15 - LAST))[:, None])[1]
    assert list(result["year"]) == [0, 6, 12, 15] and result["calendar_year"][0] == 2001
    for year in (0, 6, 12, 15):
        dense = [world.dense(np.arange(len(world.plot)), FIRST[world.plot] + year, draw, temp) for draw in range(2)]
        draws = result["cover_draws"].sel(year=year)
        error = np.abs(draws.mean("path") - dense_probabilities(dense).mean(axis=0))
        assert (error < 4 * draws.std("path") / np.sqrt(2000)).all()
    cover, mean = result["cover_draws"], result.sel(summary="mean")
    np.testing.assert_allclose(mean["gain"] - mean["loss"], (cover[:, -1] - cover[:, 0]).mean("path"), atol=1e-6)
    np.testing.assert_allclose(mean["net"], mean["gain"] - mean["loss"], atol=1e-12)
    np.testing.assert_allclose(mean["transitions"].sum("to"), 1)


def test_projecting_over_the_observed_years_gives_the_fitted_transitions():
    world = World(make_study({plot: [years[0], years[0] + 2, years[0] + 7] for plot, years in VISITS.items()}))
    index, eta = world.study.index, world.fit.latent["eta"].to_numpy().swapaxes(1, 2)
    first, last = (state_probabilities(eta[:, cells]) for cells in (index.site_first_cell, index.site_last_cell))
    fitted = first.swapaxes(1, 2) @ last / first.sum(axis=1)[..., None]
    result = project(world.fit, years=7, expected=True, draws=2)
    np.testing.assert_allclose(result["transition_draws"], fitted, atol=1e-4)
    forced = project(world.fit, years=7, change={"temp": 2}, expected=True, draws=2)
    assert "replaces the observed course" in forced.notes
    assert np.abs(forced["transition_draws"] - fitted).max() > 0.01


def test_a_table_gives_what_the_same_change_gives_and_an_ensemble_mixes_its_members(world):
    options = {"years": 10, "start": "last", "draws": 30, "expected": True}
    tables = [future(world, rise)[0] for rise in (0.2, -0.3)]
    singles = [project(world.fit, change={"temp": change}, **options) for change in (2, -3)]
    coarse = project(world.fit, climate=tables[0][tables[0]["year"] % 4 == 0], **options)
    np.testing.assert_allclose(coarse["cover_draws"], singles[0]["cover_draws"], atol=1e-5)
    for climate in (tables, pd.concat(tables, keys=["a", "b"], names=["member"])):
        ensemble = project(world.fit, climate=climate, **options)
        assert list(np.bincount(ensemble["member"])) == [15, 15]
        mixed = xr.where(ensemble["member"] == 0, *(single["cover_draws"].drop_vars("member") for single in singles))
        np.testing.assert_allclose(ensemble["cover_draws"], mixed, atol=1e-5)


def test_a_difference_on_shared_random_numbers(world):
    warm, mild = (project(world.fit, years=20, change={"temp": change}, draws=300) for change in (2.5, 2))
    difference = compare_scenarios(warm, mild)
    np.testing.assert_allclose(difference["cover"][0], warm["cover"][0] - mild["cover"][0], atol=1e-9)
    assert not difference["cover_draws"].sel(year=slice(0, 0)).any()
    assert 0 < difference["cover_draws"][:, -1].std() < 0.3 * warm["cover_draws"][:, -1].std("path").min()
    with pytest.raises(InputError, match="differ in seed"):
        compare_scenarios(warm, project(world.fit, years=20, draws=300, seed=1))


def test_future_events_act_from_their_year(world):
    events = pd.DataFrame({"plot": ["D", "A"], "year": [2009, 2003], "fire": [3, 1]})
    options = {"years": 6, "start": "last", "draws": 2, "expected": True}
    burnt, calm = project(world.fit, events=events, **options), project(world.fit, **options)
    differs = np.abs(burnt["cover_draws"] - calm["cover_draws"]).max(["path", "state"]) > 0
    assert list(differs) == [False] * 4 + [True] * 3
    assert "Left out 1 row" in burnt.notes and "no events" in calm.notes


def test_a_far_climate_is_warned_of(world):
    with pytest.warns(LattrajWarning, match="far outside the fitted climate: 'temp'"):
        project(world.fit, years=30, change={"temp": 8}, draws=2)
    assert "far outside" not in project(world.fit, years=30, change={"temp": 0.5}, draws=2).notes


def test_the_process_is_not_taken_for_a_markov_chain():
    """A steady drift without noise moves every site one way, which no power of a one-year matrix reproduces."""
    study = make_study(drift="1")
    index = study.index
    elapsed = index.visit_year[index.cell_visit] - FIRST[index.visit_plot[index.cell_visit]]
    start = np.linspace(5, 145, len(index.site_plot))[index.cell_site]
    eta = np.stack([start - 2 * elapsed, np.full(len(start), 50)])[None]
    latent = {"eta": (("stick", "cell"), eta), "beta": (("stick", "beta_column"), np.array([[[-2.0], [0]]]))}
    result = project(fit_of(study, [Term("beta", "linear", "change", "1")], latent), years=100, expected=True, draws=1)
    np.testing.assert_allclose(
        result["cover"].sel(summary="mean", year=[25, 50, 100])[:, 0], [2 / 3, 1 / 3, 0], atol=2e-3
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"years": 0}, "years must be"),
        ({"years": 19850}, "years must be"),
        ({"start": "middle"}, "'first' or 'last'"),
        ({"change": {"tmep": 1}}, "Did you mean 'temp'"),
        ({"change": {"rain": 1}}, "no effect"),
        ({"change": {"temp": np.nan}}, "finite number"),
        ({"climate": pd.DataFrame({"year": [2012], "temp": [9]})}, "must reach 2025"),
        ({"climate": pd.DataFrame({"plot": ["A"], "year": [2030], "temp": [9]})}, "for plot 'B', 'C'"),
        ({"climate": pd.DataFrame({"plot": ["Q"], "year": [2030], "temp": [9]})}, "no known plot"),
        ({"climate": pd.DataFrame({"year": [2030, 2030], "temp": [9, 8]})}, "in conflict"),
        ({"climate": pd.DataFrame({"year": [2030, 2031], "temp": [9, -9999]})}, "fill value"),
        ({"climate": pd.DataFrame({"year": [2030], "temp": ["warm"]})}, "a number is needed"),
        ({"climate": pd.DataFrame({"year": [2030], "rain": [9]})}, "no effect"),
        ({"climate": pd.DataFrame({"year": [2030], "temp": [9]}), "change": {"temp": 1}}, "both a change and"),
        ({"climate": [pd.DataFrame({"year": [2030], "temp": [9]})] * 3, "draws": 2}, "3 members"),
        ({"events": pd.DataFrame({"plot": ["A"], "year": [2030], "fier": [1]})}, "Did you mean 'fire'"),
    ],
)
def test_bad_input(world, options, message):
    with pytest.raises(InputError, match=message):
        project(world.fit, **{"years": 20} | options)


def test_saved_scenarios_come_back_only_for_their_own_fit(world, undamped, tmp_path):
    scenario = project(world.fit, years=4, draws=4)
    file = save_scenario(scenario, tmp_path, "mine")
    file.with_name("cut.nc").write_bytes(file.read_bytes()[:500])
    with pytest.warns(LattrajWarning, match="cut.nc is damaged"):
        loaded = load_scenarios(tmp_path, world.fit)
    assert list(loaded) == ["mine"] and loaded["mine"].identical(scenario)
    with pytest.warns(LattrajWarning, match="another fit"):
        assert not load_scenarios(tmp_path, undamped.fit)
    with pytest.raises(InputError, match="cannot name"):
        save_scenario(scenario, tmp_path, "../outside")
