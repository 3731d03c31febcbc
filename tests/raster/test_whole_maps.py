"""A cut counts its whole maps, a sample of cells learns from their context, and plans are met."""

import json

import numpy as np
import pandas as pd
import pytest
import rasterio
from scipy import ndimage, special

import lattraj as lt
from lattraj.derived.engine.amounts import Amounts
from lattraj.raster import context, score_map
from lattraj.study.map_counts import MapCounts
from lattraj.study.reading.context import MEASURES
from lattraj.study.weights import sampling_offsets
from tests.chain.support import run
from tests.raster.frontier import LABELS, SIDE, SQUARES_A_YEAR, YEARS, near_road, read, simulate, write

pytestmark = pytest.mark.filterwarnings("ignore::lattraj.errors.LattrajWarning")

YEARLY = 9 * SQUARES_A_YEAR
CLEARING = {"from": "Forest", "to": "Cleared"}
NORTH = np.indices((SIDE, SIDE))[0] < 100


@pytest.fixture(scope="module")
def maps():
    return simulate()


@pytest.fixture(scope="module")
def folder(maps, tmp_path_factory):
    folder = tmp_path_factory.mktemp("frontier")
    for year, values in zip(YEARS, maps, strict=True):
        write(folder / f"{year}.tif", values)
    for year in 2000, 2006:
        write(folder / f"road{year}.tif", near_road(year))
    write(folder / "north.tif", NORTH.astype(np.uint8))
    return folder


@pytest.fixture(scope="module")
def inputs(folder):
    """All but the last map."""
    past = {year: folder / f"{year}.tif" for year in YEARS[:-1]}
    return {"past": past, "covariates": {"road": {year: folder / f"road{year}.tif" for year in (2000, 2006)}}}


@pytest.fixture(scope="module")
def fit(folder, inputs):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("lattraj.raster.cell_sample.MOST_CHANGED", 1500)
        patch.setattr("lattraj.raster.cell_sample.MOST_UNCHANGED", 4000)
        words = [f"{year}={file}" for year, file in inputs["past"].items()]
        words += [f"--label={code}={state}" for code, state in LABELS.items()]
        words += [f"--covariate=road:{year}={file}" for year, file in inputs["covariates"]["road"].items()]
        run("cut", *words, "--sample", "cells", "--regions", folder / "north.tif", "--out", folder / "study")
    study = lt.read_study(folder / "study", impossible=["Cleared=*", "Water=*", "Forest=Water"])
    return lt.load_fit(lt.fit(study, model="chain", seed=0, draws=100).save(folder / "fit"))


@pytest.fixture(scope="module")
def forecast(fit, inputs, folder):
    def made(name, year=2010, **options):
        lt.predict_map(fit, year, folder / f"{name}.tif", overwrite=True, **inputs | {"cores": 1} | options)
        return read(folder / f"{name}.tif"), pd.read_csv(folder / f"{name}_areas.csv", index_col="state")

    return made


@pytest.fixture(scope="module")
def usual(forecast):
    return forecast("usual", simulations=100)


@pytest.fixture(scope="module")
def blocks(folder, inputs):
    study = lt.cut_study(inputs["past"], labels=LABELS, spacing=40, regions=folder / "north.tif")
    return lt.fit(study, model="chain", seed=0, draws=100)


def test_the_context_is_that_of_a_count_by_hand():
    states = np.random.default_rng(0).choice([0, 1, 2, -1], (3, 40, 50), p=[0.8, 0.15, 0.001, 0.049]).astype(np.int8)
    states[0, 5, 7], states[1:, 5, 7], states[2, 30, 40] = 0, 1, 2
    for map_ in 1, 2:
        states[map_] = np.where(states[map_] < 0, states[map_ - 1], states[map_])
    padded = np.pad(states, [(0, 0), (81, 81), (81, 81)], constant_values=-1)
    found = dict(zip(MEASURES, context.measure(padded, 3, np.array([5]), np.array([7]))[..., 0], strict=True))

    square = states[:, 2:9, 4:11]
    mapped = (square[-1] >= 0).sum()
    gained = [((square[n + 1] == 1) & (square[n] != 1) & (square[n] >= 0)).sum() for n in (0, 1)]
    assert found["share3"][1] == pytest.approx(np.sqrt((square[-1] == 1).sum() / mapped))
    assert found["gain3"][1] == pytest.approx(np.sqrt((0.7 * gained[0] + gained[1]) / 1.7 / mapped), rel=1e-3)
    assert found["history1"][0] == pytest.approx(0.25 / 1.75)
    distance = np.expm1(found["distance"][2] * np.log1p(81))
    assert distance == pytest.approx(ndimage.distance_transform_edt(states[-1] != 2)[5, 7], rel=0.08)


@pytest.mark.parametrize("sample", ["fit", "blocks"])
def test_the_past_is_counted_by_region_and_the_forecast_follows_it(request, maps, sample):
    fitted = request.getfixturevalue(sample)
    values = pd.DataFrame({"state": list(LABELS.values()), "value": [100, 10, 0]})
    found = lt.transitions(fitted, periods="all", by="region", values=values).sel(CLEARING)
    cleared = (maps[:-2] == 1) & (maps[1:-1] == 2)
    np.testing.assert_allclose(found["hectares_per_year"], YEARLY, rtol=1e-4)
    np.testing.assert_allclose(found["group_hectares"].sel(group="1")[1], (cleared & NORTH).sum(axis=(1, 2)), rtol=1e-4)
    np.testing.assert_allclose(found["stock_change"][:, -1], -90 * 8 * YEARLY, rtol=1e-4)
    assert not found["hectares_se"].any()
    within = lt.transitions(fitted, between=(2001, 2005))["hectares"].sel(CLEARING)
    np.testing.assert_allclose(within, 4 * YEARLY, rtol=1e-4)

    scenario = lt.project(fitted, to=2014, by="region")
    mean, lower, upper = scenario["transition_hectares"].sel(CLEARING)
    assert lower < 6 * YEARLY < upper and mean == pytest.approx(6 * YEARLY, rel=0.03)
    assert scenario["group_transition_hectares"].sel(CLEARING)[0].sum() == pytest.approx(float(mean))
    np.testing.assert_allclose(lt.project(fitted, to=2014)["hectares"], scenario["hectares"])
    np.testing.assert_allclose(
        lt.transitions(fitted, between=(2008, 2014))["hectares"].sel(CLEARING), [mean, lower, upper]
    )


def losses_ahead(forest, years):
    """(path): after yearly maps with so many hectares of forest."""
    last = len(forest) - 1
    rows = []
    for start in range(last):
        for end in {start + 1, last}:
            moves = {"FF": forest[end], "FC": forest[start] - forest[end], "CC": 2 * forest[0] - forest[start]}
            rows += [(start, end, "", *move, cells, cells) for move, cells in moves.items()]
    table = pd.DataFrame(rows, columns=["start", "end", "region", "from", "to", "hectares", "cells"])
    amounts = Amounts(MapCounts(table, ("F", "C")), np.array([[True, True], [False, True]]), last + years, 1, 200, 0)
    return amounts.flows(last, last + years)[:, 0, 0, 1]


@pytest.mark.long
def test_a_forecasts_band_holds_later_years_as_often_as_it_says():
    rng, held = np.random.default_rng(0), []
    for _ in range(200):
        forest = 1e5 * np.exp(-np.append(0, 0.01 * rng.lognormal(0, 0.4, 9)).cumsum())
        lower, upper = np.quantile(losses_ahead(forest[:-1], 1), [0.1, 0.9])
        held.append(lower < forest[-2] - forest[-1] < upper)
    assert np.mean(held) == pytest.approx(0.8, abs=3.5 * np.sqrt(0.16 / 200))


def test_steady_clearing_has_a_narrow_band():
    lower, upper = np.quantile(losses_ahead(960_000 - 2500.0 * np.arange(10), 5), [0.025, 0.975])
    assert 0.6 * 12_500 < lower < 12_500 < upper < 1.4 * 12_500


def test_the_sample_stands_for_the_land_and_the_fit_finds_the_true_odds(fit, maps):
    study = fit.study
    changed = study.cell_state[study.index.site_first_cell] != study.cell_state[study.index.site_last_cell]
    assert changed.mean() > 0.2 and study.sampling.total == pytest.approx(SIDE**2, rel=1e-4)
    assert study.sampling.site_weight[changed].sum() == pytest.approx(8 * YEARLY / 3, rel=1e-3)
    last = study.index.site_last_cell[(study.cell_previous[study.index.site_last_cell] == 0)]
    last = last[study.index.cell_year[last] == 2008]
    of_map = special.logit(2 * YEARLY / (maps[2] == 1).sum())
    assert special.logit((study.cell_state[last] == 1).mean()) - sampling_offsets(study)[1, last[0]] == pytest.approx(
        of_map
    )
    _, lower, upper = lt.drivers(fit, curves=False, draws=40)["odds_ratio"].sel(CLEARING)[:, 0]
    assert lower < np.exp(2) < upper and lower > 3


def test_a_forecast_beats_its_rivals_and_its_scores_are_those_of_a_count_by_hand(usual, maps, folder, inputs):
    scores = score_map(folder / "usual.tif", folder / "2010.tif", inputs["past"], grid=3000)
    assert scores["log_score"]["lattraj"] < scores["log_score"]["distance"] < scores["log_score"]["markov"]
    probability, changed = usual[0].astype(float), maps[-1] != maps[-2]
    ours = scores.loc["lattraj"]
    assert ours["brier_score"] == pytest.approx(
        np.square(probability - (maps[-1] == [[[1]], [[2]], [[3]]])).sum(0).mean()
    )
    risk = probability[1] * (maps[-2] == 1)
    hits = changed.ravel()[np.argsort(-risk, axis=None)[: changed.sum()]].sum()
    assert ours["figure_of_merit_given_amounts"] == pytest.approx(hits / (2 * changed.sum() - hits), abs=0.003)
    expected, observed = (each.reshape(10, 30, 10, 30).sum(axis=(1, 3)).ravel() for each in (risk, changed))
    wanted = (
        np.median(abs(expected - observed)),
        np.sqrt(np.square(expected - observed).mean()),
        np.corrcoef(expected, observed)[0, 1] ** 2,
    )
    np.testing.assert_allclose(
        ours[["median_absolute_error_ha", "rmse_ha", "r_squared"]].astype(float), wanted, rtol=1e-3
    )


def test_a_new_road_draws_the_change_from_its_year_on(forecast, usual, folder, inputs, maps):
    roads = inputs["covariates"]["road"]
    is_by_old = (near_road(2000) > near_road(2006)) & (maps[-2] == 1)
    too_late = forecast("late", covariates={"road": roads | {2009: roads[2000]}})[0]
    np.testing.assert_array_equal(too_late, usual[0])
    reopened = forecast("road", covariates={"road": roads | {2008: roads[2000]}})[0]
    assert reopened[1][is_by_old].sum() > 3 * usual[0][1][is_by_old].sum()
    with pytest.raises(lt.InputError, match="earliest raster of road is of 2009"):
        forecast("none", covariates={"road": {2009: roads[2000]}})


def test_simulated_maps_have_the_pasts_patches_and_the_probability_map_as_their_mean(usual, folder, maps):
    cleared = (read(folder / "usual_simulated.tif") == 2) & (maps[-2] == 1)
    sizes = np.concatenate([np.bincount(ndimage.label(each, np.ones((3, 3)))[0].ravel())[1:] for each in cleared])
    assert sizes[sizes >= 9].sum() > 0.55 * sizes.sum() and (sizes == 1).sum() < 0.1 * sizes.sum()
    risk = usual[0][1] * (maps[-2] == 1)
    for band in (risk > 0.05), (risk > 0.005) & (risk <= 0.05), (risk <= 0.005):
        totals = (cleared & band).sum(axis=(1, 2))
        assert abs(totals.mean() - risk[band].sum()) < 4 * totals.std() / np.sqrt(len(totals))
    lower, upper = usual[1].loc["(changed)", ["lower_ha", "upper_ha"]]
    assert cleared.sum(axis=(1, 2)).std() == pytest.approx((upper - lower) / 3.92, rel=0.4)


def test_maps_do_not_depend_on_chunks_or_cores(forecast, folder, monkeypatch):
    options = {"year": 2014, "simulations": 2, "demand": {"Cleared": 9000}}
    whole = forecast("whole", **options)[0]
    monkeypatch.setattr("lattraj.raster.maps.SIDE", 48)
    np.testing.assert_allclose(forecast("parts", cores=2, **options)[0], whole, rtol=1e-4, atol=1e-7)
    assert (read(folder / "parts_simulated.tif") != read(folder / "whole_simulated.tif")).mean() < 1e-4


def test_smoothed_noise_has_no_seams():
    from lattraj.raster.mapping.patches import Patches

    patches = Patches(range=3, nugget=0.1)
    whole = patches._local(((0, 200), (0, 200)), 0)
    np.testing.assert_allclose(patches._local(((70, 131), (5, 64)), 0), whole[70:131, 5:64], atol=1e-5)


def test_a_zone_avoids_change_and_with_a_demand_moves_it(forecast, usual, folder, maps, fit, inputs):
    zones = [(folder / "north.tif", "forest=*")]
    closed, areas = forecast("closed", zones=zones, simulations=5)
    np.testing.assert_allclose(closed[:, ~NORTH], usual[0][:, ~NORTH], rtol=1e-5)
    assert (read(folder / "closed_simulated.tif")[:, NORTH] == maps[-2][NORTH]).all()
    avoided = usual[0][1][NORTH & (maps[-2] == 1)].sum()
    assert usual[1]["mean_ha"]["Cleared"] - areas["mean_ha"]["Cleared"] == pytest.approx(avoided, rel=1e-3)

    values = pd.DataFrame({"state": list(LABELS.values()), "value": [100, 10, 0]})
    table = lt.compare_maps(
        fit, folder / "closed.tif", folder / "usual.tif", inputs["past"], regions=folder / "north.tif", values=values
    )
    table = table.set_index(["region", "state"])
    assert not table.loc["0"].any(axis=None) and table["lower"]["1", "Forest"] < avoided < table["upper"]["1", "Forest"]
    assert table["mean"]["(all)", "(value)"] == pytest.approx(90 * avoided, rel=1e-3)
    np.testing.assert_allclose(read(folder / "closed_minus_usual.tif"), closed - usual[0])

    moved, areas = forecast("moved", zones=zones, demand={"Cleared": 8000})
    assert moved[1].sum() == pytest.approx(8000, rel=1e-3) and not moved[1][NORTH & (maps[-2] == 1)].any()
    is_open = ~NORTH & (maps[-2] == 1)
    assert np.ptp(special.logit(moved[1][is_open]) - special.logit(usual[0][1][is_open])) < 1e-3
    with rasterio.open(folder / "moved.tif") as file:
        assert "moves elsewhere" in (notes := " ".join(json.loads(file.tags()["notes"]))) and "outside its 95%" in notes


def test_polygons_in_another_projection_are_a_zone(forecast, folder, maps):
    from pyproj import Transformer

    corners = Transformer.from_crs(6933, 4326, always_xy=True).transform([0, 0, 3e4, 3e4, 0], [2e4, 3e4, 3e4, 2e4, 2e4])
    shape = {"type": "Polygon", "coordinates": [np.transpose(corners).tolist()]}
    feature = {"type": "Feature", "properties": {"name": "Park"}, "geometry": shape}
    (folder / "park.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": [feature]}))
    closed = forecast("park", zones=[(folder / "park.geojson", "*=Cleared")])[0]
    np.testing.assert_array_equal((closed[1] == 0)[maps[-2] == 1], NORTH[maps[-2] == 1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"demand": {"Cleared": 100}}, r"cannot be reached.*from 4,\d\d\d to 88,200 ha"),
        ({"demand": {"Cleared": 50_000, "Forest": 50_000}}, "add up to 100,000 ha"),
        ({"demand": {"Clearing": 1}}, "Did you mean 'Cleared'"),
        ({"zones": [("north.tif", "Forest")]}, "such as Forest=Built"),
        ({"zones": [("far.tif", "Forest=*")]}, "holds no cell of the map"),
    ],
)
def test_a_plan_that_cannot_be_met_is_refused_and_leaves_the_earlier_map(forecast, usual, folder, options, message):
    write(folder / "far.tif", np.ones((9, 9), np.uint8), crs="EPSG:32620")
    options = options | {"zones": [(folder / file, move) for file, move in options.get("zones", ())]}
    with pytest.raises(lt.InputError, match=message):
        forecast("usual", **options)
    np.testing.assert_array_equal(read(folder / "usual.tif"), usual[0])


def test_a_map_of_blocks_has_the_counted_amount_and_takes_a_demand(blocks, inputs, folder, maps):
    for demand, cleared in (None, (maps[-2] == 2).sum() + 2 * YEARLY), ({"Cleared": 6000}, 6000):
        lt.predict_map(
            blocks, 2010, folder / "b.tif", past=inputs["past"], demand=demand, draws=8, cores=1, overwrite=True
        )
        assert read(folder / "b.tif")[1].sum() == pytest.approx(cleared, rel=0.005)


def test_the_commands_put_a_map_and_its_difference_in_the_report(fit, usual, folder, inputs):
    words = [f"--from={year}={file}" for year, file in inputs["past"].items()]
    words += [f"--covariate=road:{year}={file}" for year, file in inputs["covariates"]["road"].items()]
    words += ["--zone", folder / "north.tif", "Forest=Cleared", "--against", folder / "usual.tif", "--cores", 1]
    assert "The zones avoid" in run("predict", folder / "fit", "--year", 2010, "--out", folder / "reserve.tif", *words)
    run("report", folder / "fit", "--cores", 1)
    page = (folder / "fit/report.html").read_text(encoding="utf-8")
    assert "reserve_minus_usual" in page and "The zones avoid" in page and f"{8 * YEARLY:,} of 90,000 ha" in page
    assert "counted on the whole maps, of 90,000 ha" in page and "Prentice" in page and "random sample" not in page
    assert "--model chain" in run("fit", folder / "study", "--out", folder / "default", code=2)
    assert "lattraj score" in run("validate", folder / "study", "--model", "chain", "--out", folder / "test", code=2)
    with pytest.raises(lt.InputError, match="--from"):
        lt.predict(fit, year=2010, at=fit.study.plots.head(2))
