"""A shipped term and the same one written by hand, given the same draws, have the same results."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import lattraj as lt
from tests.terms.support import chain, every_product, fit_of, prior_draws, walk

pytestmark = [
    pytest.mark.filterwarnings("ignore::lattraj.errors.LattrajWarning"),
    pytest.mark.usefixtures("no_cautions"),
]


def linear(name, part, formula, by_hand, sd=0.3):
    def term(study, risks=None):
        design = study.design(part, formula)
        weights = pm.Normal(name, 0, sd, shape=(3 if risks else 2, len(design.columns)))
        matrix = lt.design_matrix(f"{name}_matrix", design)
        return (weights[:, None] * pt.log(pt.exp(matrix / 50)) * 50).sum(axis=-1) if by_hand else weights @ matrix.T

    return term


def halves(term, by_hand):
    return 2 * (term / 2) if by_hand else term


def trajectory(by_hand):
    return walk(
        linear("alpha", "start", "0 + x + C(region)", by_hand),
        linear("beta", "change", "diff(temp) + temp + z", by_hand, sd=0.05),
        linear("theta", "visit", "0 + temp", by_hand),
    )


def memory(by_hand):
    return walk(
        change=linear("beta", "change", "0 + temp", by_hand, sd=0.05),
        visit=linear("theta", "visit", "0 + previous + previous:x + history + log(gap)", by_hand),
    )


def risks(by_hand):
    def more(study, risks):
        eta = halves(risks.term("covariates", "0 + x + total(temp) + log(gap)", 0.3), by_hand)
        eta += halves(risks.term("regions", "1", 0.3, by="region"), by_hand)
        return eta + halves(risks.shares("around", "sqrt(neighbours)", 0.5), by_hand)

    return chain(more)


def both(model, study, folder, maps, count):
    draws = prior_draws(model(False)(study), count)
    shipped, by_hand = (fit_of(model(each), study, draws) for each in (False, True))
    assert not any(term.is_own for term in shipped.terms)
    assert sum(term.is_own for term in by_hand.terms) > 1
    return every_product(shipped, folder, maps), every_product(by_hand, folder, maps), shipped, by_hand


@pytest.mark.parametrize("model", [trajectory, memory, risks])
def test_terms_without_noise_of_their_own_agree_to_rounding(model, study, tmp_path, maps):
    wanted, found, shipped, by_hand = both(model, study, tmp_path, maps, 8)
    for name in wanted:
        np.testing.assert_allclose(found[name], wanted[name], atol=2e-3, err_msg=name)
    np.testing.assert_allclose(*(lt.drivers(fit, curves=False)["share"] for fit in (shipped, by_hand)), atol=0.05)
    checks = [lt.predictive_checks(fit, draws=100) for fit in (shipped, by_hand)]
    assert checks[1].attrs["held"] == ()
    np.testing.assert_allclose(checks[1][["lower", "upper"]], checks[0][["lower", "upper"]], rtol=0.02)


def noisy_chain(by_hand):
    def more(study, risks):
        eta = halves(risks.term("survey", "1", {"pace": 1}, by="year"), by_hand)
        eta += halves(risks.walk("era", 0.5), by_hand)
        return eta + halves(risks.term("plots", "1", {"pull": 1}, by="plot"), by_hand)

    return chain(more)


def noisy_trajectory(by_hand):
    def start(study):
        zeta = pm.Normal("zeta", 0, 1.5, dims=("stick", "site"))
        return pt.log(pt.exp(zeta)) if by_hand else zeta

    return walk(
        start,
        lambda study: halves(lt.group_effect("rate", study, "plot", 0.1, part="change"), by_hand),
        lambda study: halves(lt.survey_effect("survey", study, 1.0), by_hand),
    )


@pytest.mark.long
@pytest.mark.parametrize("model", [noisy_chain, noisy_trajectory])
def test_terms_with_noise_agree_within_monte_carlo_error(model, study, tmp_path, maps):
    """A second seed of each shows that error."""
    wanted, found, *fits = both(model, study, tmp_path, maps, 40)
    again = [every_product(fit, tmp_path, maps, seed=1) for fit in fits]

    def distance(first, second):
        return np.sqrt(np.square(np.asarray(first - second)).sum())

    for name in wanted:
        error = max(distance(wanted[name], again[0][name]), distance(found[name], again[1][name]))
        assert distance(found[name], wanted[name]) <= 3 * error + 1e-4, name
