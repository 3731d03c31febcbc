import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from lattraj.derived.engine import moments
from lattraj.derived.engine.fitted_model import FittedModel
from lattraj.derived.products.prediction import PlacePredictor, predict
from lattraj.derived.products.scenarios import project
from lattraj.errors import InputError, LattrajWarning, UnsupportedModelError
from lattraj.model.fitted.targets import Forcing
from lattraj.model.sticks import state_probabilities
from lattraj.model.term import Term
from lattraj.study.timeline import visit_before
from tests.forecast.world import YEARS, World, between, conditional, dense_probabilities, icar_covariance, make_study

pytestmark = pytest.mark.filterwarnings("ignore::lattraj.errors.LattrajWarning")

PLACES = pd.DataFrame({"plot": ["x", "y", "z"], "x_km": [0.5, 4.6, 40], "y_km": [0, 3, 3.0], "wet": [0.3, -1, 2]})
NEAREST = np.array([0, 2, 4])


@pytest.mark.parametrize("year", [1997, 2001, 2004, 2008, 2020])
@pytest.mark.parametrize("which", ["world", "reverting"])
def test_fitted_sites_equal_dense_conditioning(which, year, monkeypatch, request):
    world = request.getfixturevalue(which)
    site = np.arange(len(world.plot))
    dense = [world.dense(site, np.full(len(site), year), draw) for draw in range(2)]
    model, index, years = FittedModel(world.fit), world.study.index, np.full(5, year)
    targets = model.at_sites(index.visit_year[visit_before(index, years)], years[None], [Forcing(world.study.sites)])
    ((_, ours),) = moments.site_moments(model, targets, site)
    ((root, scale),) = ours.factors
    tied = (root @ root.mT)[..., None] * np.broadcast_to(scale, ours.mean.shape)[:, None] ** 2
    for draw, (mean, covariance) in enumerate(dense):
        variance = ours.variance[draw] + np.diagonal(tied[draw]).T
        np.testing.assert_allclose(ours.mean[draw], mean, atol=1e-7)
        np.testing.assert_allclose(variance.ravel(), np.diag(covariance), atol=1e-7)
        np.testing.assert_allclose(tied[draw, 0, 1], np.diag(covariance, len(site)), atol=1e-7)
    monkeypatch.setattr(moments, "CHUNK_VALUES", 20)
    np.testing.assert_allclose(predict(world.fit, year=year).probability, dense_probabilities(dense), atol=1e-3)


def test_a_visit_year_gives_the_fitted_probabilities(world):
    result = predict(world.fit, year=2004, prob=0.999)
    cells = np.arange(4, 8)
    fitted = state_probabilities(world.fit.latent["eta"].to_numpy()[..., cells].swapaxes(1, 2))
    at_a = result.isel(site=result["plot"] == "A")
    np.testing.assert_allclose(at_a.probability, fitted.mean(axis=0), atol=1e-6)
    np.testing.assert_allclose([at_a.lower, at_a.upper], [fitted.min(axis=0), fitted.max(axis=0)], atol=1e-3)


def dense_places(world, draw, first, year, temp, fire):
    """With temp and fire (place, year)."""
    n, values, points = len(PLACES), world.values, PLACES[["x_km", "y_km"]].to_numpy()
    design, wet = world.study.initial, PLACES["wet"].to_numpy()
    rows = (np.column_stack([np.ones(n), wet, temp[np.arange(n), first - YEARS[0]]]) - design.centre) / design.scale
    new, old = (np.kron(np.eye(2), rows) for rows in (np.eye(5 + n)[5:], np.eye(5 + n)[:5]))
    mean, covariance = conditional(world.space("field", draw, points), old, values["field"][draw].ravel(), new)
    mean += (values["alpha"][draw] @ rows.T + world.drift(draw, np.arange(n), wet, first, year, temp, fire)).ravel()

    years = np.square(between(first[:, None], year[:, None], world.rates["epsilon"])).sum(axis=1)
    subplot = np.diag(icar_covariance(world.study.index)).mean()
    own = values["zeta_sd"][draw] ** 2 + subplot * values["patch_sd"][draw] ** 2
    own = own[:, None] + subplot * values["epsilon_sd"][draw][:, None] ** 2 * years
    covariance += np.diag(own.ravel())
    for name in ("xi", "wide", "nu"):
        known = np.kron(np.eye(2), np.pad(world.known[name], [(0, 0), (0, n * len(YEARS))]))
        spans = between(first[:, None], year[:, None], world.rates[name])
        wanted = np.einsum("tp,ty->tpy", np.eye(5 + n)[5:], spans).reshape(n, -1)
        joint = np.kron(world.space(name, draw, points), np.eye(len(YEARS)))
        shift, spread = conditional(joint, known, values[name][draw].ravel(), np.kron(np.eye(2), wanted))
        mean, covariance = mean + shift, covariance + spread
    return mean.reshape(2, n), covariance


@pytest.mark.parametrize(("first", "year"), [(None, 2008), ([2000, 2009, 2003], 2005), (None, 2001), (None, 2020)])
@pytest.mark.parametrize("which", ["undamped", "reverting"])
def test_new_places_equal_dense_conditioning(which, first, year, request):
    undamped = request.getfixturevalue(which)
    temp, fire = undamped.temp.to_numpy()[NEAREST], np.zeros((3, len(YEARS)))
    places = PLACES if first is None else PLACES.assign(first_year=first)
    years = np.array(first or [2001] * 3), np.full(3, year)
    expected = dense_probabilities([dense_places(undamped, draw, *years, temp, fire) for draw in range(2)])
    with pytest.warns(LattrajWarning, match="climate .* of their nearest plot"):
        result = predict(undamped.fit, year=year, at=places)
    np.testing.assert_allclose(result.probability, expected, atol=5e-4)
    assert list(result["plot"]) == ["x", "y", "z"]


def test_new_places_with_their_own_climate_and_events(undamped):
    temp, fire = 9 + np.outer([0.1, -0.1, 0.2], YEARS - 2000), np.outer([0, 2, 0], YEARS == 2006)
    climate = pd.DataFrame(temp, PLACES["plot"], pd.Index(YEARS, name="year")).stack().rename("temp").reset_index()
    events = pd.DataFrame({"plot": ["y"], "year": [2006], "fire": [2]})
    years = np.full(3, 2001), np.full(3, 2012)
    expected = dense_probabilities([dense_places(undamped, draw, *years, temp, fire) for draw in range(2)])
    result = predict(undamped.fit, year=2012, at=PLACES, climate=climate[climate["year"] % 5 == 0], events=events)
    np.testing.assert_allclose(result.probability, expected, atol=5e-4)
    assert "New places" not in result.notes and "lacks" not in result.notes


def test_events_at_fitted_plots_count_only_outside_the_visits():
    study = make_study()
    world = World(study.with_events(pd.concat([study.events, pd.DataFrame({"plot": ["E"], "year": 2009, "fire": 1})])))
    inside = pd.DataFrame({"plot": ["A", "A"], "year": [2002, 2003], "fire": [5, 5]})
    with pytest.warns(LattrajWarning, match="Left out 2 rows of events"):
        result = predict(world.fit, year=2003, events=inside)
    assert result.equals(predict(world.fit, year=2003))
    world.fire = np.where((np.arange(5) == 4)[:, None] & (YEARS == 2009), 3, world.fire)
    dense = [world.dense(np.arange(len(world.plot)), np.full(len(world.plot), 2012), draw) for draw in range(2)]
    result = predict(world.fit, year=2012, events=pd.DataFrame({"plot": ["E"], "year": [2009], "fire": [3]}))
    np.testing.assert_allclose(result.probability, dense_probabilities(dense), atol=1e-3)


@pytest.mark.parametrize(("name", "tiled"), [("default", False), ("default, tiled", True), ("flexible", False)])
def test_a_fit_that_did_not_record_its_tiling_is_read_by_its_models_name(undamped, name, tiled):
    fit = replace(undamped.fit, tree=undamped.fit.tree.copy())
    fit.tree.attrs["model"] = name
    assert {term.spec.tiled for term in FittedModel(fit).terms if term.spec.kernel} == {tiled}


def test_unnamed_places_take_further_climate_from_their_nearest_plot(undamped):
    temp = np.array([[7.0, 8, 9, 10, 11]]).T
    climate = pd.DataFrame({"plot": list("ABCDE"), "year": 2030, "temp": temp[:, 0]})
    own = pd.DataFrame({"plot": [*"xyz"] * 2, "year": np.repeat([2001, 2030], 3)})
    own["temp"] = np.concatenate([undamped.temp[2001].to_numpy()[NEAREST], temp[NEAREST, 0]])
    mapped = PlacePredictor(undamped.fit, 2030, climate=climate)(PLACES.drop(columns="plot"))
    np.testing.assert_allclose(mapped, predict(undamped.fit, year=2030, at=PLACES, climate=own).probability)


def test_place_predictor_ignores_chunks_and_survives_pickling(undamped):
    rng = np.random.default_rng(0)
    places = pd.DataFrame(rng.uniform(0, 9, (30, 3)), columns=["x_km", "y_km", "wet"])
    predictor = pickle.loads(pickle.dumps(PlacePredictor(undamped.fit, 2008)))
    whole = predictor(places)
    pieces = [predictor(places[rows]) for rows in (slice(0, 1), slice(1, 1), slice(1, 4), slice(4, 30))]
    np.testing.assert_allclose(np.concatenate(pieces), whole, atol=1e-10)
    np.testing.assert_allclose(whole, predict(undamped.fit, year=2008, at=places).probability, atol=1e-10)
    assert (predictor.variables, predictor.coordinate_columns) == (("wet",), ("x_km", "y_km"))


def test_missing_climate_years_are_filled_with_a_warning_or_from_a_table():
    world = World(make_study(years=np.arange(2000, 2011)))
    temp, site = world.temp.reindex(columns=YEARS).ffill(axis=1).to_numpy().copy(), np.arange(len(world.plot))

    def dense():
        return dense_probabilities([world.dense(site, np.full(len(site), 2015), draw, temp) for draw in range(2)])

    with pytest.warns(LattrajWarning, match="lacks years"):
        np.testing.assert_allclose(predict(world.fit, year=2015).probability, dense(), atol=1e-3)
    temp[:, YEARS == 2015] = 14
    result = predict(world.fit, year=2015, climate=pd.DataFrame({"year": [2015], "temp": [14]}))
    np.testing.assert_allclose(result.probability, dense(), atol=1e-3)
    assert "lacks" not in result.notes + predict(world.fit, year=2003).notes


@pytest.mark.parametrize(
    "term", [Term("mine", "other", "change"), Term("mine", "other", "eta"), Term("mine", "linear", "change")]
)
def test_terms_that_cannot_be_carried_are_named(undamped, term):
    fit = replace(undamped.fit, terms=(*undamped.fit.terms, term))
    for derive in (lambda: predict(fit, year=2005), lambda: project(fit, years=5), lambda: PlacePredictor(fit, 2005)):
        with pytest.raises(UnsupportedModelError, match="'mine'"):
            derive()


def test_what_only_new_places_cannot_take(world, undamped):
    with pytest.raises(UnsupportedModelError, match="'beta'.*damping"):
        predict(world.fit, year=2005, at=PLACES)
    fit = replace(undamped.fit, terms=(*undamped.fit.terms, Term("mine", "other", "start")))
    assert predict(fit, year=2005).equals(predict(undamped.fit, year=2005))
    with pytest.raises(UnsupportedModelError, match="'mine'.*new places"):
        predict(fit, year=2005, at=PLACES)
    with pytest.raises(UnsupportedModelError, match="another likelihood"):
        predict(replace(fit, limitation="it has another likelihood"), year=2005)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"year": 19850}, "year must be a whole number"),
        ({"year": 2005.5}, "year must be a whole number"),
        ({"prob": 95}, "between 0 and 1"),
        ({"at": PLACES.rename(columns={"wet": "wett"})}, "no column 'wet'. Did you mean 'wett'"),
        ({"at": PLACES.assign(wet=[1, np.nan, 2])}, "'wet' is missing.*'y'"),
        ({"at": PLACES.assign(x_km=[1, np.nan, 2])}, "x_km is missing"),
        ({"at": PLACES.assign(x_km=250_000)}, "metres"),
        ({"at": PLACES.assign(first_year=20050)}, "first_year"),
        ({"at": PLACES[:0]}, "no rows"),
        ({"climate": pd.DataFrame({"year": [2030], "tmep": [1]})}, "Did you mean 'temp'"),
    ],
)
def test_bad_input(undamped, options, message):
    with pytest.raises(InputError, match=message):
        predict(undamped.fit, **{"year": 2005} | options)
