import os
import sys

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from lattraj.cli import main
from lattraj.derived import transitions
from lattraj.fitting import load_fit
from lattraj.model import model_names, model_source
from lattraj.study import read_study
from tests.fitting.support import tables

SHORT = ["--draws", "10", "--tune", "5", "--chains", "2", "--cores", "1"]


def run(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


@pytest.fixture(autouse=True)
def in_a_folder_with_a_study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "study").mkdir()
    for name, table in tables(states=("=1+1", "[b]Bog & fen[/b]", "Wood")).items():
        table.to_csv(tmp_path / f"study/{name}.csv", index=False)


def test_demo_writes_everything_beside_an_earlier_demo(tmp_path):
    (tmp_path / "lattraj-demo").mkdir()
    result = run("demo", "--plots", 4, *SHORT)
    out = tmp_path / "lattraj-demo-2"
    assert result.exit_code == 0, result.output
    assert sorted(os.listdir(out)) == ["fit.nc", "methods.txt", "report.html", "study", "transitions.csv"]
    assert "Simulated" in result.stderr and "fitted (observed, n = " in result.stdout and "R-hat" in result.stdout
    assert "These data are simulated" in (out / "report.html").read_text(encoding="utf-8")
    assert result.output.count("Not converged") == 1
    assert read_study(out / "study").fingerprint() == load_fit(out).study.fingerprint()


def test_a_demo_of_the_papers_size_resumes_without_being_told_it(monkeypatch):
    monkeypatch.setattr(sys.modules["lattraj.cli.fit"], "_PAPER_PLOTS", 4)
    monkeypatch.setattr(sys.modules["lattraj.cli.fit"], "_present", lambda *_: None)
    assert run("demo", "--plots", 4, *SHORT).exit_code == 0
    assert run("demo", "--resume", "--draws", 12, "--cores", 1).exit_code == 0
    assert load_fit("lattraj-demo").posterior.sizes["draw"] == 12


def test_the_plot_effect_can_be_chosen():
    assert run("fit", "study", "--out", "out", "--plot-effect", "tiled", *SHORT).exit_code == 0
    saved = load_fit("out")
    assert saved.tree.attrs["model"] == "default, tiled" and "xi" in saved.latent
    refused = run("fit", "study", "--out", "other", "--plot-effect", "tiled", "--model", "paper")
    assert refused.exit_code == 2 and "default model" in refused.stderr


def test_a_failing_report_leaves_the_fit_and_its_transitions(tmp_path, monkeypatch):
    monkeypatch.setattr("lattraj.report.page.write_page", lambda fit, path, cores: 1 / 0)
    (tmp_path / "out").mkdir()
    (tmp_path / "out/report.html").write_text("of an older fit")
    result = run("fit", "study", "--out", "out", "--initial", "height", "--seed", 1, *SHORT)
    assert result.exit_code == 1 and "The fit is saved" in result.stderr and "[b]Bog & fen[/b]" in result.stdout
    assert sorted(os.listdir("out")) == ["fit.nc", "transitions.csv"]

    table, saved = pd.read_csv("out/transitions.csv"), load_fit("out")
    assert list(table)[:7] == ["from", "to", "mean", "lower", "upper", "observed", "per_year"]
    assert "'=1+1" in set(table["from"])
    assert saved.study.initial.formula == "height" and saved.tree.attrs["seed"] == 1
    for column in table.columns[2:6]:
        np.testing.assert_allclose(table[column], transitions(saved)[column].values.ravel())

    again = run("fit", "study", "--out", "out")
    assert again.exit_code == 2 and "holds a fit already" in again.stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["nowhere"], "nowhere"),
        (["study", "--initial", "hieght"], "height"),
        (["study", "--model", "absent.py"], "neither a file nor"),
        (["study", "--draws", "0"], "--draws"),
        (["study", "--resume", "--overwrite"], "Choose one of"),
    ],
)
def test_bad_input_exits_with_2_and_leaves_nothing(arguments, message):
    result = run("fit", *arguments, "--out", "out")
    assert result.exit_code == 2 and message in result.stderr
    assert not os.path.exists("out")


def test_ctrl_c_exits_with_130_and_says_how_to_go_on(monkeypatch):
    def interrupt(*arguments, **options):
        error = KeyboardInterrupt()
        error.add_note("Use --resume.")
        raise error

    monkeypatch.setattr("lattraj.fitting.fitter.fit_by_sampling", interrupt)
    result = run("fit", "study", "--out", "out")
    assert result.exit_code == 130 and "Interrupted. Use --resume." in result.stderr


def test_model_lists_prints_and_copies_without_overwriting(tmp_path):
    listed = run("model").stdout.split("\n\n")[0].splitlines()
    assert [line.split()[0] for line in listed] == model_names() and all(len(line.split()) > 3 for line in listed)
    assert run("model", "paper", "--out", "-").stdout == model_source("paper")
    (tmp_path / "paper.py").write_text("my edits")
    assert run("model", "paper").exit_code == 2 and (tmp_path / "paper.py").read_text() == "my edits"
    assert run("model", "paper", "--overwrite").exit_code == 0
    assert (tmp_path / "paper.py").read_text(encoding="utf-8") == model_source("paper")
    assert "Did you mean 'paper'" in run("model", "papr").stderr
