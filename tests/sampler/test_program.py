"""A graph as NumPy calls, against PyTensor's own evaluation."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

from lattraj.sampler.view.program import Program

PRIORS = {
    "log-normal": lambda: pm.LogNormal("x", pm.HalfNormal("a", 2), 1.25, shape=3),
    "bounded": lambda: pm.Uniform("x", 0, pm.Gamma("a", 3, 2), shape=(2, 3)),
    "heavy": lambda: pm.StudentT("x", nu=pm.Exponential("a", 0.1), sigma=pm.HalfCauchy("b", 1, shape=2)),
    "with data": lambda: pm.InverseGamma("x", pm.Data("d", [2.0, 3.0]), pm.Beta("a", 2, 2) ** 0.5),
    "truncated": lambda: pm.TruncatedNormal("x", pm.Normal("a"), 1, lower=0, shape=2)[np.array([0, 0, 1])],
}


@pytest.mark.parametrize("prior", PRIORS)
def test_densities_and_gradients_are_pytensors(prior):
    with pm.Model() as model:
        PRIORS[prior]()
    inputs, density, rng = model.value_vars, model.logp(), np.random.default_rng(0)
    gradients = pt.grad(density, inputs)
    program = Program(inputs, [density], gradients)
    reference = pytensor.function(inputs, [density, *gradients], mode="FAST_COMPILE")
    for _ in range(5):
        values = [rng.normal(0, 2, each.shape)[()] for each in model.initial_point().values()]
        for found, expected in zip(program.run(0, 0, values) + program.run(1, 0, []), reference(*values), strict=True):
            np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-12, strict=True)


@pytest.mark.slow
def test_the_compiled_graph_of_an_lkj_prior_agrees_with_the_plain_one(monkeypatch):
    with pm.Model() as model:
        pm.LKJCorr("root", n=3, eta=1.5)
    (x,) = model.value_vars
    density = model.logp()
    found = []
    for most_indirect in 10**6, 0:
        monkeypatch.setattr("lattraj.sampler.view.program._MOST_INDIRECT", most_indirect)
        program = Program([x], [density], [pt.grad(density, x)])
        values = program.run(0, 0, [np.array([0.3, -0.8, 0.5])]) + program.run(1, 0, [])
        found.append(np.concatenate(values, axis=None))
    np.testing.assert_allclose(*found)
