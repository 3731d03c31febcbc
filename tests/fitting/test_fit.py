import re
import sys

import numpy as np
import psutil
import pymc as pm
import pytensor
import pytest
import xarray as xr

from lattraj import InputError, LattrajWarning
from lattraj.fitting import fit, length, load_fit
from lattraj.fitting.identity import is_model_of, model_differences, model_fingerprint
from lattraj.fitting.parallel import run_tasks
from lattraj.model import build_model
from lattraj.report.diagnostics import sampler
from lattraj.sampler import PolyaGammaGibbs
from tests.fitting.support import assert_same_draws, quiet_fit, toy


def test_a_fit_has_labelled_parameters_stats_and_latent_draws(tiny_study, tiny_fit):
    posterior, latent = tiny_fit.posterior, tiny_fit.latent
    assert {"alpha", "beta", "sigma_zeta", "sigma_xi", "sigma_epsilon", "phi"} <= set(posterior)
    assert posterior["alpha"].sizes == {"chain": 2, "draw": 30, "stick": 2, "initial_term": 2}
    assert not np.isin(posterior["phi"][0], posterior["phi"][1]).any()
    assert list(posterior["stick"].values) == list(tiny_study.states[:-1])
    assert tiny_fit.tree["sample_stats/data_logp"].shape == (2, 30)
    assert latent["eta"].dims == ("sample", "stick", "cell") and latent["eta"].dtype == np.float32
    assert {name: tiny_fit.tree.attrs[name] for name in ("model", "sampler", "seed", "tune")} == {
        "model": "default",
        "sampler": "pg",
        "seed": 3,
        "tune": 20,
    }


def test_a_fit_records_its_schedule_and_moves(tiny_study, tiny_fit, tmp_path):
    moves, counts = load_fit(tiny_fit.save(tmp_path)).moves, tiny_fit.tree["moves"]
    assert tiny_fit.tree.attrs["schedule"] == PolyaGammaGibbs(model=build_model(tiny_study)).schedule
    assert moves["time_share"].sum() == pytest.approx(1) and moves["acceptance"].dropna().between(0, 1).all()
    assert 0 < moves["acceptance"].count() < len(moves)
    assert (counts["proposed"].sel(move="hamiltonian") == 30).all(), "one a draw, and none from warm-up"
    page = " ".join(block.words for block in sampler(tiny_fit) if block.kind != "table")
    assert tiny_fit.tree.attrs["schedule"] in page and "second mode" in page
    assert quiet_fit(tiny_study, model=toy).moves.empty


def test_thinned_latent_draws_point_into_the_posterior(tiny_study, tiny_fit, monkeypatch):
    monkeypatch.setattr(length, "MOST_LATENT", 10)
    monkeypatch.setattr(length, "FEWEST_LATENT", 2)
    thinned = quiet_fit(tiny_study)
    latent = thinned.latent
    assert latent.sizes["sample"] == 10
    xr.testing.assert_equal(thinned.posterior, tiny_fit.posterior)
    site = next(term.name for term in thinned.terms if term.kind == "site")
    matching = thinned.posterior["sigma_zeta"].sel(chain=latent["chain"], draw=latent["draw"])
    np.testing.assert_allclose(latent[f"{site}_sd"].isel(stick=0), matching, rtol=1e-6)


@pytest.mark.long
def test_spawned_workers_that_swap_chains_give_the_same_draws(tiny_study, tiny_fit, monkeypatch, short_stretches):
    monkeypatch.setattr("lattraj.fitting.parallel.START_METHOD", "spawn")
    assert_same_draws(quiet_fit(tiny_study, cores=2), tiny_fit)


def test_seeds_and_chains_differ_and_a_short_fit_warns(tiny_study):
    with (
        pytest.warns(LattrajWarning, match="Not converged.*--resume --draws"),
        pytensor.config.change_flags(mode="FAST_COMPILE"),
    ):
        one, other = (fit(tiny_study, model=toy, draws=30, tune=20, chains=2, cores=1) for _ in range(2))
    assert len(np.unique(np.concatenate([one.posterior["count"], other.posterior["count"]]), axis=0)) == 4
    assert_same_draws(quiet_fit(tiny_study, model=toy, seed=other.tree.attrs["seed"]), other)


def test_rounds_go_on_until_converged_and_find_the_known_answer(tiny_study, capsys):
    result = quiet_fit(tiny_study, model=toy, draws=None, tune=300, progressbar=True)
    draws, row = result.posterior.sizes["draw"], result.convergence.table.loc["count"]
    assert result.convergence.converged and draws > length.FIRST_DRAWS
    assert re.search(r"Going on to .* expected near [\d,]+, in about \d+ s", capsys.readouterr().err)
    assert abs(row["mean"] - 9) < 4 * 3 / np.sqrt(row["ess_bulk"])
    assert result.latent.sizes["sample"] == 400 and result.limitation
    assert_same_draws(quiet_fit(tiny_study, model=toy, draws=draws, tune=300), result)


def test_nuts_stops_tuning_and_reports_divergences(tiny_study):
    def cliff(study):
        with pm.Model() as model:
            x = pm.Normal("x")
            pm.Potential("wall", pm.math.switch(x > 0.5, -1e6, 0))
        return model

    result = quiet_fit(tiny_study, model=cliff, sampler="nuts", chains=1, draws=40, tune=5)
    stats = result.tree["sample_stats"]
    assert len(np.unique(stats["step_size"])) == 1
    assert result.convergence.divergences == stats["diverging"].sum() > 0
    assert "diverged" in result.convergence.message


def test_a_model_is_known_by_what_it_computes(tiny_study, tiny_fit):
    assert is_model_of(tiny_fit, None) and is_model_of(tiny_fit, build_model)
    assert not is_model_of(tiny_fit, toy)
    one, other = (model_fingerprint(toy(tiny_study, rate)) for rate in (9.0, 9.001))
    assert model_differences(one, other) == ["count"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"draws": 0}, "draws must be"),
        ({"draws": 1e3}, "draws must be"),
        ({"tune": -1}, "tune must be"),
        ({"chains": 0}, "chains must be"),
        ({"cores": 0}, "cores must be"),
        ({"seed": 2**64}, "seed must be"),
        ({"resume": True}, "resume needs out"),
        ({"model": lambda study: None}, "It gave NoneType"),
        ({"model": "papr"}, "Did you mean 'paper'"),
        ({"model": toy, "sampler": "slice"}, "no sampler 'slice'"),
        ({"model": toy, "sampler": "gibbs"}, "cannot sample this model"),
        ({"draws": 10**12}, "GB of memory"),
    ],
)
def test_bad_options_are_refused(tiny_study, options, message):
    with pytest.raises(InputError, match=message):
        quiet_fit(tiny_study, **options)


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda: pm.Poisson("n", np.ones(2), dims="a/b"), "Rename 'a/b'"),
        (lambda: pm.Poisson("sample", 1.0), "Rename 'sample'"),
        (lambda: pm.Potential("never", pm.Poisson("n", 1.0) - np.inf), "not finite"),
    ],
)
def test_a_model_that_could_not_be_sampled_or_saved_is_refused_first(tiny_study, tmp_path, declare, message):
    with pm.Model(coords={"a/b": [1, 2]}) as model:
        declare()
    with pytest.raises(InputError, match=message):
        quiet_fit(tiny_study, model=model, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_memory_is_refused_before_the_model_is_built(tiny_study, monkeypatch):
    monkeypatch.setenv("LATTRAJ_MEMORY_GB", "0.1")
    with pytest.raises(InputError, match="limit is 0.1 GB"):
        quiet_fit(tiny_study, model=lambda study: pytest.fail("the model was built"))
    monkeypatch.setenv("LATTRAJ_MEMORY_GB", "lots")
    with pytest.raises(InputError, match="positive number"):
        quiet_fit(tiny_study)


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork and RLIMIT_AS")
def test_a_fit_too_large_for_a_memory_cap_is_refused_under_that_cap(tiny_study):
    cap = psutil.Process().memory_info().vms + 5 * 10**8

    def refusal(_):
        psutil.Process().rlimit(psutil.RLIMIT_AS, (cap, cap))
        with pytest.raises(InputError) as caught:
            quiet_fit(tiny_study, draws=cap // 100)
        return str(caught.value)

    # In workers, because a cap cannot be lifted again.
    for message in run_tasks(refusal, range(2), cores=2):
        assert f"the limit is {cap / 1e9:,.1f} GB" in message
