"""A cross names a figure that is off and its cause, its command removes it, and a sound fit gets none."""

import shlex
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, special

import lattraj as lt
from lattraj.cli import main
from lattraj.cli.options import prepared
from lattraj.derived.analysis.checks.changes import Changes, Kinds
from lattraj.derived.analysis.differences import unknown_change
from lattraj.derived.engine.summaries import monte_carlo_note
from tests.chain.support import courses, plain, run, study_of, table_of

pytestmark = pytest.mark.filterwarnings("ignore::lattraj.errors.LattrajWarning")

PLOTS, YEARS = 800, np.array([1990, 1993, 1998, 2002, 2005, 2010, 2014, 2017, 2022])


def write_study(folder, fault=None):
    """Two states and uneven gaps. The fault triples the odds of change. Returns each pair of visits, with its plot."""
    rng = np.random.default_rng(0)
    plots = pd.DataFrame({"plot": range(PLOTS), "elevation": rng.uniform(0, 2000, PLOTS)})
    plots["region"] = rng.choice(["Coast", "Hills", "Plain"], PLOTS)
    plots["district"] = np.where(rng.random(PLOTS) < 0.8, plots["region"], "Hills")
    plots["hectares"] = rng.choice([10, 200], PLOTS) if fault == "hectares" else 100
    thinned = np.where(rng.random(PLOTS) < 0.3, rng.choice(YEARS[1:-1], PLOTS), 9999)
    states, pairs = [rng.random(PLOTS) < 0.3], []
    for year, gap in zip(YEARS[1:], np.diff(YEARS), strict=True):
        causes = {"region": plots["region"] == "Coast", "elevation": abs(plots["elevation"] - 1000) < 200}
        causes |= {"hectares": plots["hectares"] == 10, "thinning": thinned <= year, "year": year > 2010, None: False}
        changed = rng.random(PLOTS) < special.expit(-4 + np.log(gap * 3.0 ** causes[fault]))
        states.append(states[-1] ^ changed)
        pairs.append(plots.assign(year=year, changed=changed))
    seen = {"plot": np.tile(range(PLOTS), len(YEARS)), "year": np.repeat(YEARS, PLOTS)}
    pd.DataFrame(seen | {"state": np.where(np.ravel(states), "Open", "Forest")}).to_csv(
        folder / "observations.csv", index=False
    )
    plots.to_csv(folder / "plots.csv", index=False)
    plots[["plot"]].assign(year=thinned, thinning=1)[thinned < 9999].to_csv(folder / "events.csv", index=False)
    return pd.concat(pairs)


def fitted(command):
    options = main.commands["fit"].make_context("fit", shlex.split(command)[2:]).params
    folder = options.pop("folder")
    with prepared(folder, options) as (study, arguments):
        return lt.fit(study, model=arguments["model"], seed=0, draws=100, attrs={"study_folder": str(folder)})


@pytest.mark.long
@pytest.mark.parametrize(
    ("column", "kind"),
    [
        ("region", "class"),
        ("elevation", "curve"),
        ("hectares", "weights"),
        ("thinning", "after event"),
        ("year", "pace"),
    ],
)
def test_a_fault_gets_a_cross_that_names_it_and_its_command_removes_that(tmp_path, column, kind):
    write_study(tmp_path, column)
    fit = fitted(f"lattraj fit {tmp_path} --model chain --out x")
    found = [each for each in unknown_change(fit) if each.status == "bad"]
    assert {each.column for each in found} == {column} and kind in {each.kind for each in found}
    assert max(each.size for each in found) > 0.2
    assert not [each for each in unknown_change(fitted(found[0].command)) if each.status == "bad"]

    notes = lt.project(fit, to=2027, draws=60).attrs["notes"]
    assert any(each.headline in notes for each in found) == (kind in ("after event", "pace"))


def test_the_figures_of_a_cross_are_those_of_a_count_by_hand_and_reach_the_terminal_and_the_page(tmp_path):
    pairs = write_study(tmp_path, "region")
    printed = run("fit", tmp_path, "--model", "chain", "--out", tmp_path / "fit", "--seed", 0, "--cores", 2)
    assert f"--out {tmp_path / 'fit'}-" in printed
    (found,) = unknown_change(lt.load_fit(tmp_path / "fit"))
    seen = pd.read_csv(tmp_path / "observations.csv")
    pairs["before"] = seen["state"].to_numpy()[:-PLOTS]
    coast = pairs[pairs["region"] == "Coast"]
    counts = [coast["changed"].mean(), *coast.groupby("before")["changed"].mean()]
    assert any(f"is {share:.1%} from one visit" in found.details[0] for share in counts)
    assert found.details[0].startswith("In 'Coast'") and printed.count(found.details[0]) == 1

    page = (tmp_path / "fit/report.html").read_text(encoding="utf-8")
    order = ["What changed", "What goes with it", "How far to trust", "✗ Figures by", "Predictive checks"]
    assert [page.index(words) for words in order] == sorted(map(page.index, order))
    assert page.count("<h3>✗") == 1 and "owed to" not in page
    assert "Figures by" not in run("project", tmp_path / "fit", "--to", 2027)
    assert "Figures by 'region'" in " ".join(
        lt.predict(lt.load_fit(tmp_path / "fit"), year=2027).attrs["notes"].split()
    )


def test_a_sound_fit_gets_no_cross_though_its_first_states_cluster_and_a_transition_is_never_seen(tmp_path):
    moves = np.array([[0.9, 0.1, 0], [0.1, 0.8, 0.1], [0.1, 0.1, 0.8]])
    states = courses(900, 4, np.random.default_rng(0), moves)
    states = states[:, np.argsort(states[0], kind="stable")]
    fit = lt.fit(study_of(states, plots={"x_km": np.arange(900.0), "y_km": 0}), model="chain", seed=0)
    assert lt.predictive_checks(fit)["flagged"].any()
    page = lt.write_report(fit, tmp_path).read_text(encoding="utf-8")
    assert "<h3>✗" not in page and "✓ Fits the observed change" in page
    assert page.index("The pattern among sites is missed") > page.index('id="checks"')
    for result in lt.transitions(fit, consecutive=True), lt.project(fit, to=2005):
        assert np.argwhere(result["seldom_seen"].to_numpy()).tolist() == [[0, 2]]
    assert not lt.project(fit, to=2005).attrs["notes"].count("predictive")


@pytest.mark.parametrize("patch", [1, 10])
def test_the_z_of_a_class_is_standard_under_the_fit_with_weights_and_patches(patch):
    rng, plots = np.random.default_rng(0), 600
    kinds = Kinds(["change"], 1 - np.eye(2, dtype=np.float32)[..., None], np.array([True]))
    plot = np.repeat(np.arange(plots), patch)
    chance, weight, member = rng.uniform(0.05, 0.4, plots), rng.uniform(1, 5, plots), rng.integers(3, size=plots)
    z = []
    for _ in range(300):
        observed = (rng.random(plots) < chance)[plot, None]
        changes = Changes(kinds, 1.0 * observed, chance[plot, None], np.ones(observed.shape), weight[plot])
        z.append(changes.compare(member[plot], plot).z[0, 0])
    assert abs(np.mean(z)) < 4 / np.sqrt(300) and np.std(z) == pytest.approx(1, abs=4 / np.sqrt(600))


@pytest.fixture(scope="module")
def never_revisited():
    """A plot is not visited again once it is Built."""
    states = courses(
        300, 5, np.random.default_rng(0), np.array([[0.8, 0.1, 0.1], [0.1, 0.8, 0.1], [0, 0, 1]]), [0.5, 0.5, 0]
    )
    table = table_of(states, ["Forest", "Field", "Built"])
    return table[np.vstack([states[:1] < 2, states[:-1] < 2]).ravel()]


def test_a_state_that_was_never_seen_to_stay_or_leave_has_no_duration(never_revisited):
    fit = lt.fit(lt.Study.from_tables(never_revisited), model=plain(), seed=0)
    lasting = lt.durations(fit)
    assert lasting["median"].isnull().to_series().to_dict() == {"Built": True, "Field": False, "Forest": False}
    assert lasting["duration"].sel(state="Built").isnull().all()
    notes = lasting.attrs["notes"], lt.project(fit, to=2010).attrs["notes"], fit.convergence.message
    assert all(each.count("--impossible 'Built=*'") == 1 for each in notes)

    mended = lt.fit(lt.Study.from_tables(never_revisited, impossible=["Built=*"]), model=plain(), seed=0)
    assert np.isposinf(lt.durations(mended)["median"].sel(state="Built"))
    assert "--impossible" not in lt.project(mended, to=2010).attrs["notes"]


def test_a_duration_lies_in_its_interval_though_no_site_ever_changed():
    fit = lt.fit(study_of(np.tile(np.arange(201) % 3, (3, 1))), model=plain(), seed=0)
    found = lt.durations(fit)
    mean, lower, upper = found["duration"].to_numpy()
    assert ((lower < found["median"]) & (found["median"] < upper) & (lower < mean) & (mean < upper)).all()


def test_periods_far_shorter_than_the_gaps_agree_and_are_flagged():
    moves = linalg.expm(30 * np.array([[-0.025, 0.02, 0.005], [0.03, -0.07, 0.04], [0.005, 0.02, -0.025]]))
    table = table_of(courses(1200, 2, np.random.default_rng(0), moves), ["A", "B", "C"])
    fit = lt.fit(lt.Study.from_tables(table.replace({"year": {2000: 1990, 2001: 2020}})), model="chain", seed=0)
    between, to = lt.transitions(fit, between=(2020, 2030)), lt.project(fit, to=2030)
    error = to["transition_draws"].std("path") * np.sqrt(2 / 200)
    assert (abs(between["mean"] - to["transitions"].sel(summary="mean")) < 4 * error).all()
    assert "far from the fitted gaps" in to.attrs["notes"] and "far from the fitted gaps" in between.attrs["note"]
    assert "far shorter" in lt.transitions(fit, between=(2000, 2010)).attrs["note"]
    assert "far shorter" not in lt.transitions(fit, between=(1990, 2020)).attrs["note"]
    lasting = lt.durations(fit)
    assert lasting["is_short"].sel(state="B") and "under two survey intervals of 30 years" in lasting.attrs["notes"]


@pytest.mark.parametrize(("draws", "sigma", "is_noted"), [(20, 0.01, True), (200, 0.01, False), (100, 2, True)])
def test_monte_carlo_error_is_told_from_a_tenth_of_the_width(draws, sigma, is_noted):
    values = np.random.default_rng(0).lognormal(0, sigma, (draws, 400))
    ends = np.quantile(values, [0.025, 0.975], axis=0)
    assert (ends.std(axis=1).mean() > 0.1 * np.ptp(ends.mean(axis=1))) == is_noted
    assert bool(monte_carlo_note(values, 0.95)) == is_noted


def test_a_chain_says_nothing_of_the_subplots_adjacency(tmp_path):
    states = courses(300, 2, np.random.default_rng(0))
    table = table_of(states).assign(plot=np.tile(np.arange(300) // 3, 2), subplot=np.arange(600) % 3)
    table.to_csv(tmp_path / "observations.csv", index=False)
    pd.DataFrame({"subplot": range(3), "row": [0, 5, 10], "col": 0}).to_csv(tmp_path / "subplots.csv", index=False)
    assert "no two subplots are neighbours" in run("check", tmp_path)
    with warnings.catch_warnings(action="error", category=lt.LattrajWarning):
        printed = run("fit", tmp_path, "--model", "chain", "--out", tmp_path / "fit", "--seed", 0, "--cores", 1)
    assert "subplot effect" not in printed + (tmp_path / "fit/report.html").read_text(encoding="utf-8")
