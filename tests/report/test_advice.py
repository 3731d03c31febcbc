"""A suggested command runs and removes its complaint, a resumed run keeps its settings, and a replaced one is gone."""

import html
import json
import re
import shlex
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import lattraj as lt
from lattraj.cli import main
from lattraj.derived.analysis.validation.backtest import backtest_of
from lattraj.finding import Finding
from lattraj.fitting.running.output import Output
from lattraj.model.term import Term
from lattraj.report.commands import Commands
from lattraj.report.methods import methods
from lattraj.report.remedies import remedies
from lattraj.report.verdict import judge
from tests.forecast.two_states import chain_fit, tables

pytestmark = [pytest.mark.filterwarnings("ignore::lattraj.errors.LattrajWarning"), pytest.mark.usefixtures("no_plots")]

SHORT = {"chains": 1, "tune": 5, "draws": 10, "cores": 1}
QUIET = {"cores": 1, "progressbar": False}


@pytest.fixture
def no_plots(monkeypatch):
    """The report's verdict and words, without the sections that only take time."""
    for name in "cover", "places", "transition_matrices":
        monkeypatch.setattr(f"lattraj.report.sections.{name}", lambda *_: [])
    for name in "parameters", "coefficient_intervals", "_predictive":
        monkeypatch.setattr(f"lattraj.report.diagnostics.{name}", lambda *_: [])
    monkeypatch.setattr(sys.modules["lattraj.cli.validate"], "_plots", lambda *_: [])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("it's a study")
    for name in "observations", "plots":
        tables()[name].to_csv(folder / f"{name}.csv", index=False)
    return folder


@pytest.fixture(scope="module")
def study(folder):
    return lt.read_study(folder)


def run(*words, **defaults):
    result = CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False, default_map=defaults)
    assert result.exit_code == 0, result.output
    return result.output


def suggested(out):
    page = (out / "report.html").read_text(encoding="utf-8")
    blocks = re.findall(r'<pre class="command">(.*?)</pre>', page, re.DOTALL)
    return {line for block in blocks for line in html.unescape(re.sub("</?span>", "", block)).splitlines()}


def test_each_command_in_a_report_runs_and_is_then_no_longer_suggested(folder, tmp_path):
    run("fit", folder, "--out", tmp_path, "--model", "markov", "--sampler", "laplace", "--draws", 100, "--cores", 1)
    lines = suggested(tmp_path) - {Commands(lt.load_fit(tmp_path), tmp_path).report()}
    lines = {line for line in lines if line.split()[1] != "fit"}  # Other models are tried below.
    assert {line.split()[1] for line in lines} == {"validate", "durations", "report"}
    for line in sorted(lines):
        refits = {"sampler": "laplace", "draws": 40, "cores": 1}
        run(*shlex.split(line)[1:], validate=refits, report=refits, durations={"draws": 10})
    run("report", tmp_path, "--cores", 1)
    assert not lines & suggested(tmp_path)
    assert "no backtest" not in run("project", tmp_path, "--to", 2015, "--draws", 5)


@pytest.mark.parametrize("columns", [["plot"], ["plot", "x_km", "y_km"]])
def test_each_model_that_is_suggested_takes_the_study(columns):
    fit = chain_fit(plots=tables()["plots"][columns])
    checks = pd.DataFrame({"check": ["spread", "steps"], "part": ["start", "change"], "z": 5.0, "flagged": True})
    advice = remedies(replace(fit, terms=()), checks, Commands(fit), False)
    models = [each.command.split()[-1] for each in advice if "--model" in each.command]
    assert "chain" in models and (len(models) > 1) == fit.study.has_coordinates
    for name in models:
        assert lt.load_model(name)(fit.study).observed_RVs


def test_the_command_that_lengthens_a_fit_does(folder, tmp_path):
    fit = lt.fit(lt.read_study(folder), model="markov", out=tmp_path, attrs={"study_folder": str(folder)}, **SHORT)
    run(*shlex.split(Commands(fit, tmp_path).lengthen(30))[1:], "--cores", 1)
    np.testing.assert_array_equal(lt.load_fit(tmp_path).posterior["gap"][:, :10], fit.posterior["gap"])
    assert lt.load_fit(tmp_path).posterior.sizes["draw"] == 30


def test_nothing_is_suggested_that_the_fit_would_refuse():
    fit = chain_fit()
    assert Commands(fit).backtest()
    own = replace(fit, terms=(*fit.terms, Term("mine", "other", "eta")))
    assert not Commands(own).backtest() and not Commands(own).can_forecast


def test_a_resumed_validation_recalls_its_settings_and_a_refused_one_changes_none(study, tmp_path):
    options = {"model": "markov", "out": tmp_path, **QUIET}
    first = lt.validate(study, holdout="plots", folds=2, sampler="laplace", draws=10, seed=4, **options)
    with pytest.raises(lt.InputError, match="seed"):
        lt.validate(study, resume=True, seed=5, **options)
    pd.testing.assert_frame_equal(lt.validate(study, resume=True, **options).scores, first.scores)

    (tmp_path / "fold-2" / "mine.txt").write_text("notes")
    lt.validate(study, holdout="after", tune=5, overwrite=True, **options)
    assert not (tmp_path / "fold-1").exists() and [file.name for file in tmp_path.glob("fold-2/*")] == ["mine.txt"]
    lt.validate(study, resume=True, draws=200, **options)
    assert dict(lt.load_fit(tmp_path / "cut-2005").posterior.sizes).items() >= {"chain": 1, "draw": 200}.items()


def test_auto_recalls_its_seed_takes_up_a_later_backtest_and_is_not_advised_again(study, tmp_path, monkeypatch):
    monkeypatch.setattr("lattraj.derived.analysis.validation.model_choice.CANDIDATES", ("markov",))
    options = {"model": "auto", "out": tmp_path, **QUIET}
    fit = lt.fit(study, draws=20, seed=7, **options)
    (trial,) = tmp_path.glob("auto/forecasts/*")
    again = lt.fit(study, resume=True, **options)
    assert list(tmp_path.glob("auto/forecasts/*")) == [trial]
    assert again.tree.attrs["seed"] == 7 and again.tree.attrs["backtest"] == fit.tree.attrs["backtest"]

    doubt = [Finding("backtest", "bad", "Forecasts worse than a Markov chain")]
    for one, advised in (fit, False), (chain_fit(), True):
        assert any("--model auto" in each.command for each in judge(one, "", forecasts=doubt).advice) == advised

    lt.validate(study, model="markov", sampler="laplace", holdout="plots", folds=2, out=tmp_path / "backtest", **QUIET)
    later = backtest_of(lt.load_fit(tmp_path), tmp_path)
    assert "folds of plots" in later.summary and later.reason.startswith("Chose markov")

    lt.fit(study, draws=20, seed=8, overwrite=True, **options)
    assert not trial.exists() and json.loads((tmp_path / "auto/settings.json").read_text())["seed"] == 8


DERIVED = [
    *("report.html", "methods.txt", "transitions.csv", "transitions.nc", "durations.nc", "drivers.nc", "drivers.csv"),
    *("drivers-sources.csv", "errors.csv", "true_states.csv", "checks/state_order.nc", "auto/comparison.csv"),
    *("scenarios/a.nc", "scenarios/a-cover.csv", "scenarios/.b.0123abcd.partial.nc", ".drivers.0123abcd.partial.nc"),
]


@pytest.mark.parametrize("interrupted", [False, True])
def test_overwriting_a_fit_leaves_nothing_of_the_old_result(study, tmp_path, monkeypatch, interrupted):
    def interrupt(*_):
        raise KeyboardInterrupt

    lt.fit(study, model="markov", sampler="laplace", out=tmp_path, draws=20)
    for name in (*DERIVED, "states.csv", "scenarios/mine.csv"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text("old")
    options = {"model": "markov", "out": tmp_path, **SHORT}
    if interrupted:
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(Output, "save", interrupt)
            lt.fit(study, overwrite=True, **options)
        assert all((tmp_path / name).exists() for name in DERIVED)
    lt.fit(study, overwrite=not interrupted, resume=interrupted, **options)
    left = {str(file.relative_to(tmp_path)) for file in tmp_path.rglob("*")}
    assert left == {"fit.nc", "states.csv", "scenarios", "scenarios/mine.csv"}


def test_the_methods_come_from_the_fit_and_credit_its_own_sources(study, small_fit):
    paper, *references = methods(small_fit)
    assert "model of Lu et al. 2022" in paper and "2 chains of 40 draws" in paper and "did not converge" in paper
    assert "~ ICAR." in paper
    assert small_fit.study.formulas[0] in paper and "~ LogNormal(a function of sigma_zeta, 1.25)" in paper
    assert {reference.split(",")[0] for reference in references} >= {"Lu", "Polson", "Vehtari"}
    chain = " ".join(methods(lt.fit(study, model="markov", sampler="laplace", draws=20, seed=3)))
    assert "Laplace" in chain and "seed 3" in chain and "Lu" not in chain and "Pólya" not in chain


def test_priors_favour_no_state_for_its_place_in_the_order():
    link, draws = lt.StickBreaking(), 20_000
    noise = 3 * np.random.default_rng(0).standard_normal((draws, 11, 12))
    chances = link.probabilities(link.even_means(12, 3, 0.7) + noise, np.arange(12), np.ones((12, 12), bool)).mean(
        axis=0
    )
    exact = np.where(np.eye(12), 0.7, 0.3 / 11)
    assert (abs(chances - exact) < 4 * np.sqrt(exact * (1 - exact) / draws)).all()
