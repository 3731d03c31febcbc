"""The curves and the spatial field of `chain` and `hidden`, on simulated clearing whose chances are known."""

import numpy as np
import pandas as pd
import pytest
import rasterio
from scipy import special

import lattraj as lt
from tests.chain.support import courses, plain, study_of

NAMES, PLOTS = ["Forest", "Cleared"], 2000


def chance(plots):
    """A hump at middling elevations, and a hot spot in the north-west."""
    hump = np.exp(-(((plots["elevation"] - 1000) / 400) ** 2))
    spot = np.exp(-((plots["x_km"] - 30) ** 2 + (plots["y_km"] - 70) ** 2) / (2 * 20**2))
    return special.expit(-3 + 2 * hump + 2 * spot)


@pytest.fixture(scope="module")
def study():
    rng = np.random.default_rng(0)
    x_km, y_km, elevation = rng.uniform(0, [[100], [100], [2000]], (3, PLOTS))
    plots = {"x_km": x_km, "y_km": y_km, "elevation": elevation}
    states = [np.zeros(PLOTS, int)]
    for _ in range(2):
        states.append(states[-1] | (rng.random(PLOTS) < chance(plots)))
    return study_of(np.array(states), NAMES, plots, initial="elevation", impossible=["Cleared=Forest"])


@pytest.fixture(scope="module")
def fit(study, tmp_path_factory):
    return lt.load_fit(lt.fit(study, model="chain", seed=0).save(tmp_path_factory.mktemp("fit")))


def clearing(fit, **columns):
    """The chance that forest at new places is cleared by the next survey, and those places."""
    places = pd.DataFrame(columns)
    places.insert(0, "plot", [f"new{n:04}" for n in places.index])
    past = places[["plot"]].assign(year=2002, state="Forest")
    found = lt.predict(fit, year=2003, at=places, past=past, seed=0)
    return found["probability"].sel(state="Cleared").to_numpy(), places


@pytest.mark.long
def test_a_hump_and_a_hot_spot_that_no_formula_names_carry_to_new_places(fit):
    rng = np.random.default_rng(1)
    x_km, y_km, elevation = rng.uniform(0, [[100], [100], [2000]], (3, 500))
    found, places = clearing(fit, x_km=x_km, y_km=y_km, elevation=elevation)
    truth = chance(places)
    assert np.sqrt(np.square(found - truth).mean()) < 0.4 * truth.std()
    straight = np.column_stack([np.ones(500), x_km, y_km, elevation])
    assert (truth - straight @ np.linalg.lstsq(straight, truth)[0]).std() > 0.7 * truth.std()


def test_drivers_draw_the_hump(fit):
    found = lt.drivers(fit, odds=False)
    mean, lower, upper = found["response"].sel(curve="elevation", state="Cleared").to_numpy()
    plots = fit.study.plots
    truth = [100 * np.mean(1 - (1 - chance(plots.assign(elevation=x))) ** 2) for x in found["value"][0].to_numpy()]
    assert (abs(mean - truth) < upper - lower).all() and lower[3] > max(upper[0], upper[-1])


def test_a_curve_is_constant_past_the_fitted_range(study):
    fit = lt.fit(study, model=plain(lambda risks, _: risks.smooth("curves", 1)), seed=0, draws=100)
    top = study.plots["elevation"].max()
    found = clearing(fit, x_km=50, y_km=50, elevation=[1000, top, 3000, 9000])[0]
    np.testing.assert_allclose(found[2:], found[1], rtol=1e-4)
    assert found[0] > 2 * found[1]


@pytest.fixture(scope="module")
def field_alone(study):
    return lt.fit(study, model=plain(lambda risks, _: risks.field("field", 1)), seed=0, draws=100)


def test_the_field_at_a_new_place_is_that_of_a_plot_there_and_fades_far_away(study, field_alone):
    own = lt.predict(field_alone, year=2003, seed=0)["probability"].sel(state="Cleared").to_numpy()
    is_forest = (study.observations.query("year == 2002")["state"] == "Forest").to_numpy()
    there = clearing(field_alone, **study.plots[["x_km", "y_km", "elevation"]])[0]
    np.testing.assert_allclose(there[is_forest], own[is_forest], rtol=1e-3)

    far = clearing(field_alone, x_km=[-2000, 3000], y_km=50, elevation=1000)[0]
    leaving = field_alone.posterior["leaving"].sel({"from": "Forest", "to": "Cleared"})
    np.testing.assert_allclose(far, float(special.expit(leaving).mean()), rtol=1e-3)


def test_a_map_has_the_field_of_its_places(field_alone, tmp_path):
    place = {"crs": "EPSG:32619", "transform": rasterio.Affine(5000, 0, 0, 0, -5000, 100_000), "nodata": 0}
    with rasterio.open(tmp_path / "2002.tif", "w", "GTiff", 20, 20, 1, dtype="uint8", **place) as file:
        file.write(np.ones((20, 20), np.uint8), 1)
    options = {"past": {2002: tmp_path / "2002.tif"}, "labels": dict(enumerate(NAMES, 1)), "draws": 400, "cores": 1}
    lt.predict_map(field_alone, 2003, tmp_path / "map.tif", **options)
    with rasterio.open(tmp_path / "map.tif") as file:
        mapped = file.read(2).ravel()
    row, column = np.indices((20, 20)).reshape(2, -1)
    wanted = clearing(field_alone, x_km=2.5 + 5 * column, y_km=97.5 - 5 * row, elevation=1000)[0]
    np.testing.assert_allclose(mapped, wanted, rtol=1e-3)
    assert mapped.reshape(20, 20)[6, 6] > 2 * mapped.reshape(20, 20)[15, 15]


@pytest.mark.long
def test_hidden_finds_them_too(study):
    fit = lt.fit(study.subset(study.plots["plot"][:1000]), model="hidden", seed=0, draws=200)
    found = clearing(fit, x_km=[30, 30, 80], y_km=[70, 70, 20], elevation=[1000, 100, 1000])[0]
    assert found[0] > 1.5 * max(found[1:])


def test_a_part_that_is_dropped_for_its_size_is_reported(tmp_path):
    states = courses(300, 2, np.random.default_rng(0))
    study = study_of(states, plots={"farm": [f"F{n // 2}" for n in range(300)]})
    fit = lt.fit(study, model=plain(lambda risks, _: risks.term("farms", "1", 0.3, by="farm")), seed=0, draws=50)
    assert """The part "own" of 'farms' was dropped""" in lt.load_fit(fit.save(tmp_path)).convergence.message
