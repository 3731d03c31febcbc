from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
from click.testing import CliRunner

import lattraj as lt
from lattraj.cli import main
from lattraj.derived.products.sensitivity import largest_shifts
from lattraj.fitting.identity import model_fingerprint
from lattraj.report.saved import load_results, save_result
from lattraj.report.verdict import sensitivity_finding

pytestmark = pytest.mark.filterwarnings("ignore::lattraj.errors.LattrajWarning")

SHORT = {"draws": 30, "tune": 30, "chains": 2, "cores": 1, "seed": 1, "progressbar": False}


@pytest.fixture(scope="module")
def known_fit(good_fit):
    """`good_fit`, recorded as a fit of the default model."""
    tree = good_fit.tree.copy()
    tree.attrs = {"model": "default", "model_fingerprint": model_fingerprint(lt.build_model(good_fit.study))}
    return replace(good_fit, tree=tree)


@pytest.fixture(scope="module")
def reordered(known_fit):
    return lt.order_sensitivity(known_fit, orders=[["State 3", "State 1", "State 2"]], years=5, **SHORT)


@pytest.mark.long
def test_refits_in_another_order_are_compared_state_by_state(known_fit, reordered):
    assert list(reordered["variant"]) == ["as fitted", "State 3, State 1, State 2"]
    assert list(reordered["span"]) == ["observed", "projected"]
    refit = lt.fit(known_fit.study.with_states(["State 3", "State 1", "State 2"]), **SHORT)
    cell = {"from": "State 1", "to": "State 3"}
    before, after = (lt.transitions(fit, expected=True)["mean"].sel(cell).item() for fit in (known_fit, refit))
    assert reordered["shift"].sel(cell)[:, 0].to_numpy() == pytest.approx([0, after - before])
    for name, extract in {
        "cover": lambda fit: lt.project(fit, years=5, start="last", expected=True, every=5)["cover"].sel(year=5),
        "drivers": lambda fit: lt.drivers(fit, curves=False)["cover"] / 100,
    }.items():
        before, after = (extract(fit).sel(summary="mean", state="State 3").to_numpy() for fit in (known_fit, refit))
        assert reordered[f"{name}_shift"].sel(state="State 3")[1].to_numpy() == pytest.approx(after - before)
    assert len(lt.plot_sensitivity(reordered).axes) == 4


def test_a_shift_matters_only_beyond_its_error_and_with_converged_fits(reordered):
    assert sensitivity_finding(reordered).status == "open"
    result = reordered.copy(deep=True)
    result["converged"][:], result["shift"][:], result["sd"][:], result["mcse"][:] = True, 0, 0.02, 0.001
    result["cover_shift"][:], result["drivers_shift"][:] = 0, 0
    result["shift"][1, 1, 0, 2] = -0.05
    assert [(shift["cell"], shift["matters"]) for shift in largest_shifts(result)][1] == ("State 1 → State 3", True)
    assert sensitivity_finding(result).status == "bad"
    result["mcse"][:] = 0.02
    assert sensitivity_finding(result).status == "good"
    for name in "cover", "drivers":
        moved = result.copy(deep=True)
        moved[f"{name}_shift"][1, ..., 2] = 0.9
        assert sensitivity_finding(moved).status == "bad"
        assert any(
            line.lower().startswith(name) and "State 3 moves by +90.0" in line
            for line in sensitivity_finding(moved).details
        )


def test_saved_results_return_only_for_their_own_fit(known_fit, clustered_fit, reordered, tmp_path):
    file = save_result(reordered, tmp_path)
    assert load_results(tmp_path, known_fit, "state order")[0].identical(reordered)
    with pytest.warns(lt.LattrajWarning, match="another fit"):
        assert load_results(tmp_path, clustered_fit, "state order") == []
    file.write_bytes(file.read_bytes()[:500])
    with pytest.warns(lt.LattrajWarning, match="damaged"):
        assert load_results(tmp_path, known_fit, "state order") == []


@pytest.mark.long
def test_the_command_refits_under_other_priors_and_reports_it(true_fit, tmp_path):
    fit = true_fit(plots=3, states=2, layout=None)
    fit.tree.attrs = {"model_fingerprint": model_fingerprint(lt.build_model(fit.study))}
    fit.save(tmp_path)
    options = ["--draws", "150", "--tune", "30", "--chains", "1", "--seed", "0"]
    result = CliRunner().invoke(main, ["report", str(tmp_path), "--priors", *options])
    assert result.exit_code == 0, result.output
    assert "priors × 0.5" in (tmp_path / "report.html").read_text(encoding="utf-8")
    # Three plots say next to nothing, so the posterior of sigma_zeta follows its prior, which is four times as wide.
    sigma = load_results(tmp_path, fit, "priors")[0]["parameters"].sel(parameter="sigma_zeta", summary="mean")
    assert 2 < sigma.sel(variant="priors × 2") / sigma.sel(variant="priors × 0.5") < 8


def test_refusals_come_before_any_sampling(known_fit):
    def deaf(study, prior_width=1.0):
        return lt.build_model(study)

    for options, message in [
        ({"model": "spatial_start"}, "made with the model 'default'"),
        ({"model": lambda study: lt.build_model(study)}, r"build\(study, prior_width=1.0\)"),
        ({"model": deaf}, "could show nothing"),
        ({"model": pm.Model()}, "not a finished pm.Model"),
        ({"widths": [np.nan]}, "positive numbers"),
    ]:
        with pytest.raises(lt.InputError, match=message):
            lt.prior_sensitivity(known_fit, **options)
    with pytest.raises(lt.InputError, match="other than the fit's own"):
        lt.order_sensitivity(known_fit, orders=[known_fit.study.states])
