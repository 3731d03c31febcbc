"""What the step reads from PyMC's stack frames. If PyMC changes and these fail, mend lattraj/sampler/frames.py."""

import pymc as pm
import pytest

import lattraj as lt
from lattraj.sampler import selection
from lattraj.sampler.frames import sample_call
from tests.sampler.agreement import sample
from tests.toy import toy_study


class Seen(Exception):
    pass


def test_pymc_still_has_the_names_that_are_read(monkeypatch):
    def look():
        raise Seen(sample_call())

    monkeypatch.setattr(selection, "sample_call", look)
    with pm.Model() as model:
        pm.Normal("x"), pm.Normal("y")
        given = pm.Slice([model["x"]], compile_kwargs={"mode": "FAST_COMPILE"})
    with pytest.raises(Seen) as seen:
        pm.sample(model=model, step=given, nuts_sampler="pymc", target_accept=0.9)
    call = seen.value.args[0]
    assert (call.model, call.assigned, call.nuts_sampler) == (model, set(given.vars), "pymc")
    assert call.step_options == {"nuts": {"target_accept": 0.9}}
    assert call.token is not None


def test_without_the_frames_the_context_serves_or_the_step_stands_aside():
    model = lt.build_model(toy_study())
    assert selection.automatic_share() == []
    with model:
        assert selection.automatic_share() == model.free_RVs


@pytest.mark.parametrize("option", [{"target_accept": 0.9}, {"nuts": {"max_treedepth": 5}}])
def test_options_for_nuts_are_set_aside_with_a_warning(option):
    with pytest.warns(lt.LattrajWarning, match='add nuts_sampler="pymc"'):
        assert "data_logp" in sample(lt.build_model(toy_study()), 3, tune=3, chains=1, **option).sample_stats
