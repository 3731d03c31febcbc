"""The model of true states behind labels that may be wrong."""

from itertools import product

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import lattraj as lt
from lattraj.kernels.hidden import Chains, expected_counts, posterior_states
from lattraj.model.label_errors import Labels
from lattraj.raster.mapping.cleaning import likeliest_course
from tests.chain.support import ERRORS, MOVES, STATES, courses, draw, plain, run, study_of, table_of


def enumerated(moves, errors, labels):
    """Every course of true states with its joint probability. ``moves`` is (visit, from, to)."""
    paths = np.array(list(product(range(moves.shape[1]), repeat=len(labels))))
    before, visits = np.pad(paths, [(0, 0), (1, 0)])[:, :-1], np.arange(len(labels))
    return paths, (moves[visits, before, paths] * np.where(labels < 0, 1, errors[paths, labels])).prod(axis=1)


@pytest.mark.parametrize("seed", range(5))
def test_the_forward_algorithm_matches_enumeration(seed):
    rng, length = np.random.default_rng(seed), 1 + seed
    moves, errors = rng.dirichlet(np.ones(3), (length, 3)), rng.dirichlet(np.ones(3), 3)
    moves[0], moves[1:, 2] = moves[0, 0], [0, 0.3, 0.7]
    labels, copies = rng.integers(3, size=length), 4000
    paths, joint = enumerated(moves, errors, labels)
    chains = Chains(np.array([0, length]), np.ones(1), np.arange(length), np.zeros(length, int), labels)

    total, moved, _ = expected_counts(chains, moves, errors[None])
    declared = Labels.dist(np.arange(length)[:, None], np.array([errors] * length), np.log(moves + 1e-300))
    assert total == pytest.approx(np.log(joint.sum())) == pm.logp(declared, labels).eval(mode="FAST_COMPILE")
    pairs = np.bincount(3 * paths[:, -2] + paths[:, -1] if seed else paths[:, 0], joint, 9) / joint.sum()
    np.testing.assert_allclose(moved[-1].ravel(), pairs, atol=1e-12)

    labels[length // 2] = -1
    paths, joint = enumerated(moves, errors, labels)
    many = Chains(length * np.arange(copies + 1), np.ones(copies), *(np.tile(each, copies) for each in chains[2:]))
    _, probability, drawn = posterior_states(many, moves, errors[None], rng.random(length * copies))
    np.testing.assert_allclose(
        probability[:length], [np.bincount(x, joint, 3) / joint.sum() for x in paths.T], atol=1e-12
    )
    shares = np.bincount(np.ravel_multi_index(drawn.reshape(copies, -1).T, [3] * length), minlength=len(paths)) / copies
    assert (
        abs(shares - joint / joint.sum()) <= 4.5 * np.sqrt(joint / joint.sum() / copies) + (joint > 0) / copies
    ).all()


def test_pymc_draws_labels_through_the_errors():
    logs = np.log([[[0.5, 0.3, 0.2]] * 3, MOVES])
    drawn = pm.draw(
        Labels.dist(np.array([[0], [1]]), np.array([ERRORS] * 2), logs, size=20_000), random_seed=0, mode="FAST_COMPILE"
    )
    expected = ERRORS.T @ np.diag([0.5, 0.3, 0.2]) @ MOVES @ ERRORS
    np.testing.assert_allclose(np.bincount(3 * drawn[:, 0] + drawn[:, 1]) / 20_000, expected.ravel(), atol=0.014)


def assessment(true, seen, rng, samples=400):
    """Stratified by label, so that its columns say nothing direct of the errors."""
    shares = pd.crosstab(seen.ravel(), true.ravel(), normalize="index")
    return pd.DataFrame(rng.multinomial(samples, shares), STATES, STATES)


@pytest.fixture(scope="module")
def world():
    rng = np.random.default_rng(0)
    true = courses(2000, 6, rng, first=[0.7, 0.1, 0.2])
    return true, draw(ERRORS, true, rng)


@pytest.fixture(scope="module")
def fit(world, tmp_path_factory):
    return lt.load_fit(lt.fit(study_of(world[1]), model=plain(errors={}), seed=0).save(tmp_path_factory.mktemp("fit")))


def assert_near(found, truth):
    assert (abs(found["mean"] - truth) < 0.9 * (found["upper"] - found["lower"])).all()  # 3.5 sds


@pytest.mark.long
def test_errors_and_transitions_are_learnt_from_the_labels_alone(world, fit):
    errors, matrix, (true, seen) = lt.error_matrix(fit), lt.transitions(fit, consecutive=True), world
    assert_near(errors, ERRORS)
    assert_near(matrix, MOVES)
    assert (np.diagonal(matrix["observed"]) < np.diagonal(matrix["lower"])).all()
    assert errors["counted_change"] == (seen[1:] != seen[:-1]).mean()
    assert_near(errors["real_change"].to_series(), (true[1:] != true[:-1]).mean())
    assert fit.convergence.reliable and not fit.convergence.cautions


def test_true_states_are_right_more_often_than_labels_and_know_how_often(world, fit):
    found, (true, seen) = lt.true_states(fit), (each.T.ravel() for each in world)
    right = found.argmax("state").to_numpy() == true
    assert right.mean() > (seen == true).mean() + 0.015 and list(found["seen"][:6]) == [STATES[n] for n in seen[:6]]
    assert right.mean() == pytest.approx(float(found.max("state").mean()), abs=0.015)
    np.testing.assert_allclose(lt.predict(fit, year=2003)["probability"], found[found["year"] == 2003], atol=1e-6)


def test_projections_and_durations_go_on_from_the_true_states(world, fit):
    start = np.bincount(world[0][-1]) / world[0].shape[1]
    cover = lt.project(fit, to=2010)["cover"]
    for year, truth in (2005, start), (2010, start @ np.linalg.matrix_power(MOVES, 5)):
        assert_near(cover.sel(year=year).to_dataset("summary"), truth)
    lasting = lt.durations(fit, draws=100)
    assert_near(lasting["duration"].to_dataset("summary"), 1 / (1 - MOVES.diagonal()))
    assert (lasting["counted"] < lasting["duration"].sel(summary="lower")).all()


def test_checks_and_backtests_are_of_the_labels(world, fit):
    assert not lt.predictive_checks(fit, draws=100)["flagged"].any()
    naive = lt.predictive_checks(lt.fit(fit.study, model=plain(), draws=100, seed=0), draws=100)
    assert naive.set_index("check").loc["undone", "flagged"]

    result = lt.validate(fit.study, holdout="last", model=plain(errors={}), seed=0, progressbar=False)
    belief = np.array([[0.7, 0.1, 0.2]])
    for labels in world[1][:-1]:
        belief = (belief * ERRORS.T[labels]) @ MOVES
    best = -np.log((belief @ ERRORS)[np.arange(2000), world[1][-1]] / belief.sum(axis=1)).mean()
    assert result.scores["log_score"]["lattraj"] == pytest.approx(best, abs=0.01)
    assert result.scores["log_score"]["markov"] > best + 0.02


def test_two_visits_need_an_assessment_which_converts_through_the_cover(world):
    true, seen = (each[:2] for each in world)
    with pytest.raises(lt.InputError, match="two visits cannot tell.*--accuracy"):
        lt.fit(study_of(seen), model="hidden")
    counts = assessment(true, seen, np.random.default_rng(1))
    fit = lt.fit(
        study_of(seen, accuracy=counts, accuracy_year="all").with_states(STATES[::-1]), model=plain(errors={}), seed=0
    )
    errors = lt.error_matrix(fit).sel(true=STATES, seen=STATES)
    assert_near(errors, ERRORS)
    assert not fit.convergence.cautions
    by_column = counts["Forest"]["Forest"] / counts["Forest"].sum()
    assert abs(errors["mean"][0, 0] - ERRORS[0, 0]) < abs(by_column - ERRORS[0, 0]) / 3
    assert_near(lt.transitions(fit).sel({"from": STATES, "to": STATES}), MOVES)


def test_observers_true_visits_and_forbidden_errors():
    rng, careless = np.random.default_rng(0), np.array([[0.75, 0.25, 0], [0.2, 0.7, 0.1], [0, 0.2, 0.8]])
    true, by_bo = courses(1200, 5, rng), rng.random((5, 1200)) < 0.5
    checked, careful = rng.random(true.shape) < 0.2, 0.8 * np.eye(3) + 0.2 * careless
    seen = np.where(checked, true, np.where(by_bo, draw(careless, true, rng), draw(careful, true, rng)))
    study = study_of(
        seen, columns={"observer": np.where(by_bo, "Bo", "Ann"), "checked": np.where(checked, "yes", None)}
    )
    options = {"by": "observer", "true": "checked", "forbidden": ["Forest=Grass", "Grass=Forest"]}
    fit = lt.fit(study, model=plain(errors=options), seed=0)
    errors = lt.error_matrix(fit).sel(source=["Ann", "Bo"])
    assert (errors["upper"][:, [0, 2], [2, 0]].to_numpy()[:, [0, 1], [0, 1]] == 0).all()
    assert_near(errors.assign(upper=errors["upper"] + 1e-9), np.array([careful, careless]))
    np.testing.assert_allclose(lt.true_states(fit)[checked.T.ravel()], np.eye(3)[true.T[checked.T]], atol=1e-6)


@pytest.mark.parametrize(
    ("options", "more", "message"),
    [
        ({"true": "chekced"}, None, "no column 'chekced'"),
        ({"true": "state"}, None, "marks the true visits with yes or 1"),
        ({"forbidden": "*=*"}, None, "which no true states could give"),
        ({"least": 1}, None, "least is a chance"),
        ({}, lambda risks, _: risks.shares("recent", "history(1)", 1), "only their labels are known"),
    ],
)
def test_refusals(world, options, more, message):
    study = study_of(world[1][:, :50], impossible=["Grass=Forest", "Shrub=Forest"], label_errors=True)
    with pytest.raises(lt.InputError, match=message):
        plain(*[more] * bool(more), errors=options)(study)


def test_the_verdict_names_errors_that_recur_and_a_state_that_has_lost_its_meaning():
    rng = np.random.default_rng(0)
    true = courses(400, 10, rng, 0.9 * np.eye(3) + 0.1 * MOVES)
    hard = np.where(np.arange(400) < 100, draw(0.6 * np.eye(3) + 0.4 / 3, true, rng), true)
    assert "Errors seem to recur" in lt.fit(study_of(hard), model=plain(errors={}), seed=0).convergence.message
    flicker = draw(np.array([[0.98, 0.01, 0.01], [0.65, 0.34, 0.01], [0.01, 0.01, 0.98]]), true, rng)
    message = lt.fit(study_of(flicker), model=plain(errors={}), seed=0).convergence.message
    assert "A state has changed its meaning: 'Shrub'" in message


def test_the_verdict_says_when_the_labels_overrule_the_assessment(world):
    counts = pd.DataFrame(58 * np.eye(3, dtype=int) + 1, STATES, STATES)
    fit = lt.fit(study_of(world[1], accuracy=counts), model=plain(errors={}), draws=100, seed=0)
    assert "A state has changed its meaning: 'Shrub'. The sequences" in fit.convergence.message


@pytest.mark.long
def test_the_real_labels_of_places_that_never_change(real_data):
    verdict = lt.fit(lt.read_study(real_data / "cerrado_truth"), model="hidden", seed=0).convergence
    assert "Errors seem to recur" in verdict.message


def test_the_verdict_says_when_the_starts_disagree():
    """Sites that flicker are as well explained by either state's errors."""
    labels = np.repeat([[0] * 6, [1] * 6, [0, 1] * 3, [1, 0] * 3], [30, 30, 8, 8], axis=0)
    verdict = lt.fit(study_of(labels.T, ["A", "B"]), model=plain(errors={}), draws=50, seed=0).convergence
    assert "the starts disagree" in verdict.message and verdict.rival[0] < 0.1 < verdict.rival[1]


def test_the_errors_of_cav_lie_within_msms_intervals(real_data):
    study = lt.read_study(
        real_data / "cav", impossible=["Mild=Well", "Severe=Well", "Severe=Mild", "Dead=*"], label_errors=True
    )
    errors = {"true": "first", "forbidden": ["Dead=*", "*=Dead", "Well=Severe", "Severe=Well"]}
    model = plain(lambda risks, _: risks.term("gap", "0 + log(gap)", {"pace": 0.5, "own": 0.3}, mean=1), errors)
    found = lt.error_matrix(lt.fit(study, model=model, seed=0))["mean"].to_numpy()[[0, 1, 1, 2], [1, 0, 2, 1]]
    assert ((found > [0.018, 0.095, 0.036, 0.045]) & (found < [0.047, 0.270, 0.106, 0.183])).all()


def test_the_commands_take_an_impossible_pair_of_labels_for_an_error(tmp_path):
    rng, moves = np.random.default_rng(0), np.array([[0.85, 0.1, 0.05], [0.1, 0.8, 0.1], [0, 0.1, 0.9]])
    true, study, out = courses(150, 4, rng, moves), tmp_path / "study", tmp_path / "fit"
    study.mkdir()
    table_of(seen := draw(ERRORS, true, rng)).to_csv(study / "observations.csv", index=False)
    assessment(true, seen, rng).rename(columns=str.upper).to_csv(file := tmp_path / "accuracy.csv")
    options = "--impossible", "Grass=Forest", "--out", out, "--cores", 1, "--draws", 100
    assert "--model hidden" in run("fit", study, "--model", "chain", *options, code=2)
    assert "Add --model hidden" in run("fit", study, "--accuracy", file, *options, code=2)
    assert "Real change is" in run("fit", study, "--model", "hidden", "--accuracy", file, *options)
    assert list(pd.read_csv(out / "errors.csv")) == ["true", "seen", "mean", "lower", "upper"]
    assert len(pd.read_csv(out / "true_states.csv")) == seen.size
    run("transitions", out, "--between", 2001, 2002, "--out", tmp_path / "moves.csv")
    back = pd.read_csv(tmp_path / "moves.csv").set_index(["from", "to"]).loc["Grass", "Forest"]
    assert back["upper"] == 0 < back["observed"]
    run("report", out, "--cores", 1)
    page = (out / "report.html").read_text(encoding="utf-8")
    assert page.index("Real change is") < page.index("Approximate") and str(file) in page
    assert "fit with --model hidden" not in page


def test_a_default_cut_with_two_visits_before_it_is_left_out(world):
    with pytest.warns(lt.LattrajWarning, match="Left out the cut in 2001"):
        result = lt.validate(study_of(world[1][:4, :200]), holdout="after", model=plain(errors={}), progressbar=False)
    assert set(result.cover["cut"]) == {2002}


def test_a_cleaned_course_has_no_impossible_step():
    probability = np.array([[0.45, 0.55], [0.9, 0.1], [0.2, 0.8]])[..., None]
    assert list(likeliest_course(probability, np.array([[True, True], [False, True]]))[:, 0]) == [0, 0, 1]
