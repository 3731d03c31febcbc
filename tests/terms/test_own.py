"""Own terms against sums by hand, and what is said of those that cannot be forecast."""

import pickle

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy.special import expit, softmax

import lattraj as lt
from tests.chain.support import run
from tests.terms.support import STATES, chain, column, fit_of, make_study, map_of, walk

pytestmark = [
    pytest.mark.filterwarnings("ignore::lattraj.errors.LattrajWarning"),
    pytest.mark.usefixtures("no_cautions"),
]

TO_OPEN = np.array([[0.0], [0.0], [1.0]])
FIRST_STICK = np.array([[1.0], [0.0]])
PLAIN = {"first_parts": 0, "leaving_parts": 0}


def places_of(study, **columns):
    table = pd.DataFrame(columns)
    return study.plots.head(len(table)).assign(plot=[f"new {n}" for n in table.index], **table)


def standardised(study, x):
    """As a design of the start has it."""
    return (np.asarray(x) - study.sites["x"].mean()) / study.sites["x"].std(ddof=0)


def test_a_saturating_drift_goes_on_in_intervals_of_the_usual_length(study):
    def change(study):
        return pm.Normal("most") * pt.tanh(column(study, "change", "temp") / 2) * FIRST_STICK

    fit = fit_of(walk(change=change), study, count=2, level=0, most=0.4)
    temp = study.climate.query("plot == 'P00'").set_index("year")["temp"]
    assert np.median(study.index.interval_years) == 3

    def forest(*years):
        sums = [temp.loc[start + 1 : end].sum() for start, end in zip(years, years[1:], strict=False)]
        return expit(0.4 * np.tanh(np.array(sums) / 2).sum())

    for years in [(2000, 2003, 2004), (2000, 2003, 2005, 2008, 2011, 2014, 2016)]:
        assert lt.predict(fit, year=years[-1])["probability"][0, 0] == pytest.approx(forest(*years), abs=1e-5)
    place = study.plots.head(1).assign(first_year=2001)
    found = lt.predict(fit, year=2008, at=place)["probability"][0, 0]
    assert found == pytest.approx(forest(2001, 2004, 2007, 2008), abs=1e-5)
    yearly = lt.project(fit, to=2016, climate=study.climate, expected=True, draws=4)["cover"].sel(summary="mean")
    for year in (2012, 2016):
        wanted = lt.predict(fit, year=year)["probability"].mean("site")
        np.testing.assert_allclose(yearly.sel(year=year), wanted, atol=1e-5)


def test_a_summary_of_the_rows_stays_that_of_the_study(study):
    def start(study):
        x = pt.exp(column(study, "start", "x") / 3)
        return pm.Normal("b") * (x - x.mean()) / x.std() * pt.ones(x.shape[0]) * FIRST_STICK

    fit = fit_of(walk(start), study, count=2, level=0, b=1)
    scale = study.design("start", "0 + x").scale[0]
    fitted, new = np.exp(study.sites["x"] / scale / 3), np.exp(np.array([0.0, 9.0]) / scale / 3)
    found = lt.predict(fit, year=2000, at=places_of(study, x=[0.0, 9.0]))["probability"][:, 0]
    np.testing.assert_allclose(found, expit((new - fitted.mean()) / fitted.std(ddof=0)), atol=1e-5)


@pytest.mark.parametrize("index", ["codes", "codes of sites", "design"])
def test_coefficients_that_are_indexed_by_a_group(study, index):
    def more(study, risks):
        codes = 3 - study.sites["region"].to_numpy(int)
        u = pm.Normal("u", shape=3)
        if index == "codes":
            return u[codes[study.index.cell_site]] * TO_OPEN
        if index == "codes of sites":
            return u[codes][study.index.cell_site] * TO_OPEN
        return u[2 - lt.design_matrix("G", study.design("visit", "0 + C(region)")).argmax(axis=1)] * TO_OPEN

    fit = fit_of(chain(more), study, count=2, u=[2.0, 0.0, -1.0], **PLAIN)
    places = places_of(study, region=[3, 1]).assign(first_year=2005)
    found = lt.predict(fit, year=2005, at=places)["probability"]
    np.testing.assert_allclose(found, softmax([[0, 0, 2], [0, 0, -1]], axis=1), atol=1e-5)
    assert set(lt.drivers(fit)["variable"].values) == {"region[2]", "region[3]"}
    with pytest.raises(lt.InputError, match="'4'"):
        lt.predict(fit, year=2005, at=places_of(study, region=[4]))


def expected_forest(mean, sd):
    z, weight = np.polynomial.hermite_e.hermegauss(40)
    return expit(np.asarray(mean)[..., None] + sd * z) @ weight / weight.sum()


@pytest.mark.parametrize("error", ["classical", "Berkson"])
def test_a_covariate_that_is_measured_with_error(study, error):
    def start(study):
        seen = lt.design_matrix("H", study.design("start", "x"))[:, 1]
        if error == "Berkson":
            true = pm.Normal("true", seen, 0.75, dims="site")
        else:
            true = pm.Normal("true", pm.Normal("mean"), pm.HalfNormal("sd"), dims="site")
            pm.Normal("measured", true, 0.75, observed=seen)
        return pm.Normal("b") * true * FIRST_STICK

    true = np.random.default_rng(0).normal(size=len(study.sites))
    of_all = {"mean": 0, "sd": 1} if error == "classical" else {}
    fit = fit_of(walk(start), study, count=2, level=0, b=2, true=true, **of_all)
    np.testing.assert_allclose(lt.predict(fit, year=2020)["probability"][:, 0], expit(2 * true), atol=1e-4)

    step = standardised(study, 1) - standardised(study, 0)
    found = lt.drivers(fit, change={"x": 1}, curves=False)["cover"].sel(summary="mean", variable="x", state="Forest")
    assert found == pytest.approx(100 * (expit(2 * (true + step)) - expit(2 * true)).mean(), abs=0.01)

    # Given what is seen, the true value has the reliability 1 / (1 + 0.75²) = 0.64, and the sd 0.6.
    slope, sd = (1, 0.75) if error == "Berkson" else (0.64, 0.6)
    found = lt.predict(fit, year=2005, at=places_of(study, x=[0.0, 6.0]))["probability"][:, 0]
    wanted = expected_forest(2 * slope * standardised(study, [0.0, 6.0]), 2 * sd)
    np.testing.assert_allclose(found, wanted, atol=1 / 1000)  # The paths are stratified, and there are a thousand.


def test_a_variable_that_two_terms_read_is_the_same_in_both(study):
    def start(study):
        return pt.tanh(pm.Normal("u", 0, 3, dims="plot"))[study.index.site_plot] * FIRST_STICK

    def visit(study):
        return -pt.tanh(pm.modelcontext(None)["u"])[study.index.site_plot[study.index.cell_site]] * FIRST_STICK

    fit = fit_of(walk(start, visit=visit), study, count=2, level=0)
    found = lt.predict(fit, year=2005, at=places_of(study, x=[0.0]))
    np.testing.assert_allclose(found[["lower", "upper"]].to_dataarray()[:, 0, 0], 0.5, atol=1e-5)


def test_noise_of_each_interval_is_kept_within_the_visits_and_drawn_after_them(study):
    def change(study):
        return pm.Normal("e", 0, pt.sqrt(column(study, "change", "I(1 + 0 * temp)")), dims="step") * FIRST_STICK

    fit = fit_of(walk(change=change), study, count=1, level=0)
    last = fit.latent["eta"][0, 0, study.index.site_last_cell[0]].item()
    assert lt.predict(fit, year=2008)["probability"][0, 0] == pytest.approx(expit(last), abs=1e-5)
    found = lt.predict(fit, year=2016)["probability"][0, 0]
    assert found == pytest.approx(expected_forest(last, 8**0.5), abs=4 * 0.5 / 1000**0.5)


def with_columns(study, **columns):
    subplots = study.sites[["plot", "subplot", "row", "col"]]
    return lt.Study.from_tables(
        study.observations, study.plots.assign(**columns), subplots, study.climate, states=STATES
    )


def test_an_index_is_of_the_classes_and_not_of_their_covariate(study):
    rain = np.array([0, 0.5, 2.0, -1.0])
    study = with_columns(study, rain=rain[study.plots["region"].to_numpy(int)]).with_formulas(initial="rain")
    codes = study.sites["region"].to_numpy(int)[study.index.cell_site]

    def plain(study, risks):
        return (pm.Normal("u", shape=4)[codes] + pm.Normal("b") * column(study, "visit", "rain")) * TO_OPEN

    def through_the_prior(study, risks):
        return pm.Normal("u", pm.Normal("b") * rain, 0.1)[codes] * TO_OPEN + risks.term("rain", "0 + rain", 1)

    figures = [
        lt.drivers(fit_of(chain(more), study, count=2), curves=False)["cover"] for more in (plain, through_the_prior)
    ]
    assert set(figures[0]["variable"].values) == {"region[2]", "region[3]", "rain"} and figures[0].notnull().all()
    assert figures[1].sel(variable="rain").isnull().all()


def measured_twice_removed(x):
    true = pm.Normal("true", dims="site")
    pm.Normal("seen", pm.Normal("between", true, 0.5), 0.5, observed=x)
    return true


@pytest.mark.parametrize(
    "variable",
    [
        measured_twice_removed,
        lambda x: pm.MvNormal("true", x, np.eye(60), dims="site"),
        lambda x: pm.MvNormal("true", x.eval(), np.eye(60), dims="site"),
        lambda x: pm.Truncated("true", pm.StudentT.dist(4, mu=x), lower=-50, dims="site"),
    ],
)
def test_a_variable_that_cannot_follow_its_covariate_leaves_it_no_figure_and_no_new_places(study, variable):
    def start(study):
        both = lt.design_matrix("H", study.design("start", "0 + x + z"))
        return variable(column(study, "start", "x")) * FIRST_STICK + pm.Normal("b", shape=(2, 2)) @ both.T

    fit = fit_of(walk(start), study, count=2)
    cover = lt.drivers(fit, curves=False)["cover"]
    assert cover.sel(variable="x").isnull().all() and cover.sel(variable="z").notnull().all()
    with pytest.raises(lt.UnsupportedModelError, match="known only at the fitted plots"):
        lt.predict(fit, year=2005, at=places_of(study, x=[0.0]))


def test_a_measurement_may_be_any_linear_function_of_a_variable_without_dims(study):
    def start(study):
        true = 0.5 + 2 * pm.Normal("raw", shape=len(study.sites))
        pm.Normal("seen", 0.2 + 1.5 * true, 4, observed=lt.design_matrix("H", study.design("start", "x"))[:, 1])
        return true * FIRST_STICK

    # The true value has the sd 2, and what is seen implies it with the sd 4 / 1.5: a reliability of 0.36.
    implied = (standardised(study, [0.0, 6.0]) - 0.2) / 1.5
    found = lt.predict(fit_of(walk(start), study, count=2, level=0), year=2005, at=places_of(study, x=[0.0, 6.0]))
    np.testing.assert_allclose(
        found["probability"][:, 0], expected_forest(0.5 + 0.36 * (implied - 0.5), 1.6), atol=1e-3
    )


def test_with_two_visits_a_variable_must_say_whether_it_lasts(study):
    ends = study.observations.groupby("plot")["year"].transform(lambda years: years.isin([years.min(), years.max()]))
    two = study.with_observations(study.observations[ends])

    def model(**axis):
        plot = two.index.site_plot[two.index.step_site]
        return walk(change=lambda study: pm.Normal("slope", **axis)[plot] * column(study, "change", "z") * FIRST_STICK)

    with pytest.raises(lt.UnsupportedModelError, match='Say which, as with dims="plot"'):
        lt.predict(fit_of(model(shape=30), two, count=2), year=2020)
    found = lt.predict(fit_of(model(dims="plot"), two, count=2, level=0, slope=0.1), year=2020)["probability"][0, 0]
    assert found == pytest.approx(expit(0.1 * 20 * study.plots["z"][0]), abs=1e-5)


@pytest.mark.parametrize(
    "placed",
    [
        lambda f, n: pt.set_subtensor(pt.zeros((3, n))[2], f),
        lambda f, n: pt.stack([pt.zeros(n), pt.zeros(n), f]),
        lambda f, n: pt.broadcast_to(f.reshape((1, n)), (3, n)) * TO_OPEN,
    ],
)
def test_the_number_of_rows_may_be_written_as_a_constant(study, placed):
    model = chain(lambda study, _: placed(pm.Normal("b") * pt.tanh(column(study, "visit", "x")), len(study.cell_state)))
    fit = fit_of(model, study, count=2, b=1, **PLAIN)
    x = study.sites["x"].to_numpy()[study.index.cell_site]
    found = lt.predict(fit, year=2005, at=places_of(study, x=[4.0]).assign(first_year=2005))["probability"][0]
    np.testing.assert_allclose(found, softmax([0, 0, np.tanh((4 - x.mean()) / x.std())]), atol=1e-5)


def test_a_spatial_field_in_longhand_leaves_the_covariates_their_figures(study):
    def start(study):
        field = pm.MvNormal("field", 0, pt.exp(-study.distances() / pm.LogNormal("range")), dims="plot")
        return field[study.index.site_plot] * FIRST_STICK + pm.Normal("b") * column(study, "start", "x") * FIRST_STICK

    assert lt.drivers(fit_of(walk(start), study, count=2), curves=False)["cover"].notnull().all()


@pytest.fixture(scope="module")
def loss():
    """Plots whose chance of loss rises with x."""
    rng = np.random.default_rng(1)
    x = rng.standard_normal(600)
    lost = rng.random(600) < expit(1.5 * x - 1)
    states = np.r_[["Forest"] * 600, np.where(lost, "Open", "Forest")]
    observations = pd.DataFrame({"plot": np.tile(range(600), 2), "year": np.repeat([2000, 2010], 600), "state": states})
    plots = pd.DataFrame({"plot": range(600), "x": x, "z": rng.standard_normal(600)})
    return lt.Study.from_tables(observations, plots, initial="x + z", states=["Forest", "Open"])


def smooth(x_of):
    def more(study, risks):
        process = pm.gp.HSGP(m=[10], c=2, cov_func=4 * pm.gp.cov.Matern52(1, ls=2))
        later = column(study, "visit", "I(1 - first)")
        curve = process.prior("f", X=x_of(study)[:, None]) * later * np.array([[0], [1.0]])
        return risks.term("covariates", risks.covariates, 0.3) + curve

    return chain(more)


def test_a_gaussian_process_of_a_covariate_has_its_whole_effect(loss):
    fit = lt.fit(loss, model=smooth(lambda study: column(study, "visit", "x")), draws=100, seed=0)
    x = loss.plots["x"]
    truth = -100 * (expit(1.5 * x + 0.5) - expit(1.5 * x - 1)).mean()
    found = lt.drivers(fit, change={"x": 1}, curves=False)["cover"].sel(variable="x", state="Forest")
    assert found.sel(summary="lower") < truth < found.sel(summary="upper") < truth + 10
    assert fit.tree.attrs["sampler"] == "laplace"


def test_a_bare_array_is_refused_with_its_line_and_its_covariate_has_no_figure(loss):
    build = smooth(lambda study: study.sites["x"].to_numpy()[study.index.cell_site])
    fit = lt.fit(loss, model=build, draws=20, seed=0)
    line = r"""The term 'f' .* study's 'x'.* lt.design_matrix\("X", study.design\("visit", "0 \+ x"\)\)"""
    with pytest.raises(lt.UnsupportedModelError, match=line):
        lt.project(fit, years=10)
    with pytest.raises(lt.UnsupportedModelError, match=line):
        lt.validate(loss, model=build)
    with pytest.warns(lt.LattrajWarning, match="no figure for 'x':"):
        cover = lt.drivers(fit, change={"x": 1})["cover"]
    assert cover.sel(variable="x").isnull().all() and cover.sel(variable="z").notnull().all()


@pytest.mark.parametrize(
    ("term", "reason", "reads"),
    [
        (lambda study: pt.cumsum(column(study, "visit", "x")), "depends on other rows", ("x",)),
        (lambda study: np.sin(study.sites["x"].to_numpy())[study.index.cell_site], "bare array of the study,", None),
        (lambda study: 1.0 * (np.arange(len(study.cell_state)) == 77), "bare array", None),
        (lambda study: pm.Normal("year", shape=9)[study.index.cell_year - 2000], "survey_effect", ("year",)),
        (lambda study: pm.Data("before", 1.0 * (study.cell_previous == 1)), r"0 \+ previous", ("previous",)),
    ],
)
def test_what_cannot_be_given_new_rows_says_why(study, term, reason, reads):
    fit = fit_of(chain(lambda study, _: pm.Normal("b") * term(study) * TO_OPEN), study, count=2)
    with pytest.raises(lt.UnsupportedModelError, match=reason):
        lt.project(fit, years=5)
    assert fit.terms[-1].reads == reads


def test_an_axis_that_is_as_long_as_the_studys_by_chance_is_not_taken_for_it():
    study = make_study(n_plots=6)

    def more(study, risks):
        waves = pt.sin(column(study, "visit", "x")[:, None] * np.arange(1.0, 7))
        return waves @ pm.Normal("weights", shape=6) * np.ones(len(study.cell_state)) * TO_OPEN

    fit = fit_of(chain(more), study, count=2, weights=[1, 0, 0, 0, 0, 0], **PLAIN)
    x = study.sites["x"].to_numpy()[study.index.cell_site]
    found = lt.predict(fit, year=2005, at=places_of(study, x=[4.0]).assign(first_year=2005))["probability"][0]
    np.testing.assert_allclose(found, softmax([0, 0, np.sin((4 - x.mean()) / x.std())]), atol=1e-5)


@pytest.mark.parametrize("form", ["scaled", "turned"])
def test_coefficients_of_each_plot_are_forecast_from_a_saved_fit(study, tmp_path, form):
    def visit(study):
        plot = study.index.site_plot[study.index.cell_site]
        if form == "scaled":
            return 2 * pm.Normal("u", dims=("stick", "plot"))[:, plot] * np.ones((2, 1))
        return pm.Normal("u", dims=("plot", "stick"))[plot].T

    fit = fit_of(walk(visit=visit), study, count=1, level=0)
    wanted = expit(fit.latent["eta"][0, 0, study.index.site_last_cell])
    loaded = lt.load_fit(fit.save(tmp_path), model=walk(visit=visit))
    for each in (loaded, pickle.loads(pickle.dumps(loaded))):
        np.testing.assert_allclose(lt.predict(each, year=2020)["probability"][:, 0], wanted, atol=1e-5)
    band = lt.predict(loaded, year=2020, at=places_of(study, x=[0.0]))["upper"][0, 0]
    assert band == pytest.approx(expit(1.96 * (2 if form == "scaled" else 1)), abs=0.005)


def test_known_states_warn_where_own_noise_stands_beside_a_sites_effect(study):
    def start(study):
        return pm.Normal("zeta", dims=("stick", "site")) + pt.tanh(pm.Normal("mine", dims="site"))

    place = places_of(study, x=[0.0])
    past = place[["plot"]].assign(year=2008, state="Open")
    with pytest.warns(lt.LattrajWarning, match="Beside the noise in 'mine'"):
        lt.predict(fit_of(walk(start), study, count=2), year=2010, at=place, past=past)


@pytest.mark.long
def test_maps_of_own_terms_do_not_depend_on_the_cores(study, maps, tmp_path, monkeypatch):
    def more(study, risks):
        true = pm.Normal("true", column(study, "start", "x"), 1, dims="site")
        return pt.softplus(true)[study.index.cell_site] * TO_OPEN

    fit = fit_of(chain(more), study, count=8)
    whole = map_of(fit, 2014, tmp_path / "map.tif", **maps)
    monkeypatch.setattr("lattraj.raster.maps.SIDE", 16)
    np.testing.assert_array_equal(map_of(fit, 2014, tmp_path / "map.tif", cores=2, **maps), whole)


MODEL = """
import numpy as np, pymc as pm, lattraj as lt

def build(study):
    with pm.Model(coords=study.coords) as model:
        risks = lt.Risks(study)
        eta = risks.first("first", "1", 2) + risks.term("leaving", "1", {"pace": 2, "own": 1}, mean=-1)
        eta += risks.term("z", "0 + z", 0.5)
        x = lt.design_matrix("X", study.design("visit", "0 + x"))[:, 0]
        eta += pm.Normal("bend") * pm.math.tanh(x) * np.array([[0], [0], [1.0]])
        lt.observe(study, eta, link=lt.CompetingRisks())
    return model
"""


def test_a_saved_fit_asks_for_its_model_and_refuses_another(study, tmp_path):
    file, other, out = tmp_path / "mine.py", tmp_path / "other.py", tmp_path / "fit"
    file.write_text(MODEL)
    other.write_text(MODEL.replace("tanh(x)", "tanh(2 * x)"))
    (tmp_path / "study").mkdir()
    study.observations.to_csv(tmp_path / "study/observations.csv", index=False)
    study.plots.to_csv(tmp_path / "study/plots.csv", index=False)
    study.sites[["plot", "subplot", "row", "col"]].to_csv(tmp_path / "study/subplots.csv", index=False)
    run("fit", tmp_path / "study", "--model", file, "--out", out, "--draws", 20, "--seed", 0, "--cores", 1)
    assert "no figure" not in (out / "report.html").read_text()

    file.write_text(f"open({str(tmp_path / 'ran')!r}, 'w')\n{MODEL}")
    assert f"holds no code. Name the model's file with --model {file}" in run("project", out, "--to", 2015, code=2)
    said = run("drivers", out)
    assert "no figure for 'x'" in said and "z 1 higher" in said
    assert set(pd.read_csv(out / "drivers.csv")["variable"]) == {"z"}
    run("report", out, "--cores", 1)
    assert not (tmp_path / "ran").exists()

    assert "does not reproduce the fit" in run("project", out, "--to", 2015, "--model", other, code=2)
    for command in (["project", "--to", 2015], ["drivers"], ["durations"], ["transitions", "--between", 2002, 2012]):
        run(command[0], out, *command[1:], "--model", file)
    run("predict", out, "--year", 2015, "--out", tmp_path / "p.csv", "--model", file)
    assert set(pd.read_csv(out / "drivers.csv")["variable"]) == {"x", "z"}

    in_memory = lt.fit(lt.read_study(tmp_path / "study"), model=file, draws=20, seed=0)
    wanted, found = (lt.project(fit, to=2015)["cover"] for fit in (in_memory, lt.load_fit(out, model=file)))
    np.testing.assert_allclose(found, wanted, atol=1e-6)
    assert len(STATES) == lt.validate(study, model=file, holdout="last", draws=20, seed=0).forecasts.sizes["state"]
