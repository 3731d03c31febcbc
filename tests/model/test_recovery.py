"""Each term beyond the paper's recovers the parameters that its data were simulated from."""

import numpy as np
import pymc as pm
import pytest

import lattraj as lt
from tests.toy import HEXAGONS, toy_study

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::lattraj.errors.LattrajWarning")]


def noise(component, **options):
    def declare(study):
        sigma, rate = pm.LogNormal("sigma", 0, 1.5), pm.LogNormal("rate", -2, 1.5)
        return lt.trajectory(study, 0, component("noise", study, sigma, rate=rate, **options))

    return declare, {"sigma": 1.5, "rate": 0.4}


def grouped(part):
    def declare(study):
        effect = lt.group_effect("u", study, "plot", pm.LogNormal("sigma", -1, 1.5), part=part)
        return lt.trajectory(study, effect, 0) if part == "start" else lt.trajectory(study, 0, effect)

    return declare, {"sigma": 1.2 if part == "start" else 0.1}


def visit(prior):
    def declare(study):
        return prior("theta", shape=(2, 1)) @ lt.design_matrix("V", study.design("visit", "0 + temp")).T

    return declare, {"theta": [[1.0], [-0.7]]}


TERMS = {
    "reverting plot effect": noise(lt.plot_effect, phi=3.0),
    "reverting local effect": noise(lt.local_effect),
    "reverting subplot effect": noise(lt.subplot_effect),
    "group effect in the start": grouped("start"),
    "group effect in the drift": grouped("change"),
    "survey effect": (lambda study: lt.survey_effect("u", study, pm.LogNormal("sigma", -1, 1.5)), {"sigma": 1.0}),
    "visit formula, Student-t prior": visit(lambda name, shape: pm.StudentT(name, nu=3, sigma=2, shape=shape)),
}


def assert_recovered(posterior, truth):
    """Within the posterior's spread, which must be well inside the prior's."""
    for name, true in truth.items():
        draws, true = posterior[name].values[0], np.array(true)
        draws, true = (np.log(draws), np.log(true)) if name != "theta" else (draws, true)
        assert np.all(abs(draws.mean(axis=0) - true) < 3.7 * draws.std(axis=0)), name
        assert np.all(draws.std(axis=0) < 0.5), name


@pytest.mark.parametrize("term", TERMS)
def test_a_term_recovers_its_parameters(term):
    declare, truth = TERMS[term]

    def build(study):
        with pm.Model(coords=study.coords) as model:
            lt.observe(study, declare(study))
        return model

    study = toy_study(plots=60, visits=(8,), layout=HEXAGONS)
    states = pm.draw(pm.do(build(study), truth)["y"], random_seed=0, mode="FAST_COMPILE")
    study = study.with_observations(study.observations.assign(state=np.array(study.states)[states]))
    options = {"sampler": "pg", "draws": 300, "chains": 1, "cores": 1, "seed": 0, "progressbar": False}
    assert_recovered(lt.fit(study, model=build, **options).posterior, truth)
