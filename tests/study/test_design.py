"""Design matrices against sums taken one year at a time."""

import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix

from lattraj.errors import InputError, LattrajWarning
from lattraj.study.formulas import design as design_module

DRIFT = "diff(temp) * slope + temp + C(logging) + diff(temp):year + I(temp * slope) + I(diff(temp) ** 2) + soil"


def by_hand(study, site, start, end):
    place = study.sites.iloc[site]
    temp = study.climate.set_index(["plot", "year"])["temp"][place["plot"]]
    logging = study.events.set_index(["plot", "year"])["logging"]
    rows = [
        {
            "Intercept": 1,
            "diff(temp)": (change := temp[year] - temp[year - 1]),
            "slope": place["slope"],
            "temp": temp[year],
            "C(logging)[1]": logging.get((place["plot"], year)) == 1,
            "C(logging)[2]": logging.get((place["plot"], year)) == 2,
            "I(temp * slope)": temp[year] * place["slope"],
            "I(diff(temp) ** 2)": change**2,
            "soil[Peat]": place["soil"] == "Peat",
            "soil[Sand]": place["soil"] == "Sand",
            "diff(temp):slope": change * place["slope"],
            "diff(temp):year": change * year,
        }
        for year in range(start + 1, end + 1)
    ]
    return [sum(row[name] for row in rows) for name in study.drift.columns]


@pytest.fixture
def rich(make):
    """More columns than six intervals can tell apart, which only a study's own formulas refuse."""
    study = make()
    with pytest.warns(LattrajWarning, match="collinear"):
        return study, study.design("change", DRIFT)


def test_drift_is_the_sum_of_yearly_rows(rich, monkeypatch):
    study, design = rich
    monkeypatch.setattr(type(study), "drift", design)
    index = study.index
    spans = zip(
        index.step_site, index.interval_start[index.step_interval], index.interval_end[index.step_interval], strict=True
    )
    assert len(design.columns) == 12
    np.testing.assert_allclose(design.matrix, [by_hand(study, *span) for span in spans], atol=1e-9)

    monkeypatch.setattr(design_module, "_YEARLY_ROWS", 7)
    rng = np.random.default_rng(0)
    site, (start, end) = rng.integers(20, size=40), np.sort(rng.integers(1985, 2002, (2, 40)), axis=0)
    expected = [by_hand(study, *span) for span in zip(site, start, end, strict=True)]
    np.testing.assert_allclose(design.over(site, start, end), expected, atol=1e-9)


def test_an_event_in_a_visit_year_belongs_to_the_interval_that_ends_there(make):
    study = make(drift="logging")
    first_steps = np.unique(study.index.step_interval, return_index=True)[1]
    assert list(study.drift.matrix[first_steps, 1]) == [1, 2, 1, 0, 0, 0]


def test_text_events_are_measured_against_no_event(tables, make):
    study = make(events=tables["events"].assign(kind=["fire", "None", "wind"]), drift="kind")
    assert study.drift.columns == ("Intercept", "kind[fire]", "kind[wind]")
    assert study.drift.over(4, 1985, 2001).tolist() == [[16, 0, 1]]


def test_diff_needs_only_the_years_of_the_visits(tables, make):
    sparse = tables["climate"].merge(tables["observations"][["plot", "year"]].drop_duplicates())
    options = {"initial": "temp", "drift": "diff(temp) + diff(log(temp)):slope"}
    np.testing.assert_array_equal(make(climate=sparse, **options).drift.matrix, make(**options).drift.matrix)
    with pytest.raises(InputError, match="no 'temp' in 1986, 1987.*nearest"):
        make(climate=sparse, drift="temp")


def test_nearest_year(tables, make):
    climate = tables["climate"]
    late = climate[climate["year"] >= 1987]
    filled = pd.concat([late, *(late[late["year"] == 1987].assign(year=year) for year in (1985, 1986))])
    options = {"initial": "temp", "drift": "diff(temp) + temp"}
    with pytest.raises(InputError, match="1985, 1986 for plots '007', 'A2', 'A10'"):
        make(climate=late, **options)
    study, expected = make(climate=late, nearest_year=True, **options), make(climate=filled, **options)
    np.testing.assert_array_equal(study.drift.matrix, expected.drift.matrix)
    np.testing.assert_array_equal(study.initial.matrix, expected.initial.matrix)
    assert any("1985, 1986, the nearest year" in note for note in study.notes)
    with pytest.raises(InputError, match="no 'temp' in 2030"):
        study.drift.over(0, 2001, 2030)


def test_other_places_and_tables(make):
    design = make(drift="diff(temp):slope + logging").drift
    places = pd.DataFrame({"Plot": ["new", "other"], "Slope": [2.0, 3.0]})
    climate = pd.DataFrame({"year": [2010, 2050], "temp": [10.0, 14.0]})
    events = pd.DataFrame({"plot": ["other"], "year": [2050], "logging": [2]})
    result = design.over([0, 1], 2010, 2050, covariates=places, climate=climate, events=events)
    assert result.tolist() == [[40, 0, 8], [40, 2, 12]]


def test_initial_columns_are_standardised_and_kept(make):
    study = make(initial="temp + slope * beers(aspect)")
    sites = study.sites.merge(study.observations.groupby("plot", as_index=False)["year"].min()).merge(study.climate)
    beers = 1 + np.cos(np.radians(45 - sites["aspect"]))
    assert list(beers[[0, 4]]) == [2, 0]
    raw = np.column_stack([sites["temp"], sites["slope"], beers, sites["slope"] * beers])
    np.testing.assert_allclose(study.initial.matrix[:, 1:], (raw - raw.mean(axis=0)) / raw.std(axis=0), atol=1e-12)
    assert (study.initial.matrix[:, 0] == 1).all()
    np.testing.assert_allclose(study.initial.at(sites.iloc[[7]]), study.initial.matrix[[7]])


@pytest.mark.parametrize(
    "formula",
    ["soil * slope", "0 + soil + slope", "soil / slope", "C(row) * soil", "poly(slope, 3)", "np.log(elevation):slope"],
)
def test_columns_span_what_formulaic_gives(formula, make):
    study = make(initial=formula)
    ours, theirs = study.initial.matrix, model_matrix(formula, study.sites.astype({"soil": object})).to_numpy(float)
    assert ours.shape == theirs.shape
    np.testing.assert_allclose(ours @ np.linalg.lstsq(ours, theirs)[0], theirs, atol=1e-8)


def test_classes(tables, make):
    design = make(initial="C(Soil, reference='Sand')").initial
    assert [name.split(")")[-1] for name in design.columns] == ["Intercept", "[Grès]", "[Peat]"]
    with pytest.raises(InputError, match="class 'Pete' for place '2'.*Did you mean 'Peat'"):
        design.at(pd.DataFrame({"soil": ["peat", "Pete"]}))
    plots = tables["plots"].rename(columns={"elevation": "Height (m)", "aspect": "wind.dir"})
    assert make(plots=plots, initial="log(`Height (m)`) + beers(wind.dir) + I(soil == 'Peat')").initial.variables == (
        "height_(m)",
        "wind.dir",
        "soil",
    )


def test_splines_reproduce_a_cubic_and_hold_their_ends(make):
    design = make(drift="bs(year, df=4)").drift
    years = np.arange(1986, 2002)
    yearly, cubic = design.over(0, years - 1, years), (years - 1990.0) ** 3
    np.testing.assert_allclose(yearly @ np.linalg.lstsq(yearly, cubic)[0], cubic, atol=1e-8)
    np.testing.assert_allclose(design.over(0, [2001, 1900], [2101, 1901]), [100 * yearly[-1], yearly[0]])


@pytest.mark.parametrize(
    "formula",
    [
        "I(open('{path}', 'w'))",
        "{{open('{path}', 'w')}}",
        "log(slope, open('{path}', 'w'))",
        "C(soil, reference=open('{path}', 'w'))",
        "I(__import__('pathlib').Path('{path}').touch())",
        "I(slope.tofile('{path}'))",
        "np.savetxt('{path}', slope)",
        "I([open('{path}', 'w') for _ in slope])",
        "I((lambda: open('{path}', 'w'))())",
        'I(f\'{{open("{path}", "w")}}\')',
        "I(slope.__class__)",
    ],
)
def test_formulas_run_no_code(formula, make, tmp_path):
    with pytest.raises(InputError):
        make(initial=formula.format(path=tmp_path / "made"))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("state ~ slope", "right-hand side"),
        ("slope +", "Cannot use"),
        ("log(slope", "Cannot use"),
        ("0", "no terms"),
        ("diff(temp)", "belongs in the drift"),
        ("logging", "only the drift"),
        ("log(aspect)", "no finite number for plot 'NA'"),
        ("log(soil)", "'soil' holds"),
        ("beers(elevation)", "0 to 360"),
        ("I(slope ^ 2)", r"\*\*"),
        ("bs(slope, df=99999999)", "from 1 to 50"),
        ("I(slope + 9 ** 9 ** 9 ** 9)", "no finite number"),
        ("(slope + aspect + elevation) ** 99", "too many terms"),
        ("*".join(f"x{number}" for number in range(40)), "too many terms"),
    ],
)
def test_bad_formulas(formula, message, make):
    with pytest.raises(InputError, match=message):
        make(initial=formula)


def test_random_formulas_are_built_or_refused(make):
    study, rng, built = make(), np.random.default_rng(0), 0
    words = [*"+-*:/(),.`'{}01", "**", " %in% ", "slope", "soil", "temp", "logging", "diff(", "C(", "bs(", "I(", "year"]
    for _ in range(1500):
        formula = "".join(rng.choice(words, rng.integers(1, 6))) + rng.choice(["", ")"])
        try:
            design = study._design(rng.choice(["start", "change"]), formula)
        except InputError:
            continue
        built += 1
        assert design.matrix.shape[1] == len(design.columns) and np.isfinite(design.matrix).all()
    assert built > 10
