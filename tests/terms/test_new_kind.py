"""A kind of term that only this file defines, through Laplace's method and every product."""

import numpy as np
import pandas as pd
import pytest

import lattraj as lt
from lattraj.model.term import Term
from lattraj.model.terms.risk import RiskTerm
from tests.terms.support import chain, every_product

pytestmark = pytest.mark.filterwarnings("ignore::lattraj.errors.LattrajWarning")


class Hinges(RiskTerm, kind="hinges"):
    """A slope of its own on either side of a covariate's mean."""

    @property
    def columns(self):
        return ["below", "above"]

    def expand(self, matrix):
        return np.hstack([np.minimum(matrix, 0), np.maximum(matrix, 0)])


def hinged(study, risks):
    return risks.add(Hinges(Term("bend", "hinges", "visit", "0 + x"), study, {}), 0.5)


def by_hand(study, risks):
    """The same model, from the terms that are shipped."""
    x = lt.design_matrix("X", study.design("visit", "0 + x"))[:, 0]
    return risks.term("below", "1", 0.5) * (x * (x < 0)) + risks.term("above", "1", 0.5) * (x * (x > 0))


@pytest.mark.long
def test_it_has_the_results_of_the_same_model_written_by_hand(study, maps, tmp_path):
    fit = lt.load_fit(lt.fit(study, model=chain(hinged), seed=0).save(tmp_path))
    assert fit.tree.attrs["sampler"] == "laplace" and not any(term.is_own for term in fit.terms)
    other = lt.fit(study, model=chain(by_hand), seed=1)

    draws = fit.posterior["bend"].sel(bend_column="above").isel(chain=0)
    error = draws.std("draw") * np.sqrt(2 / 400)
    assert (abs(draws.mean("draw") - other.posterior["above"].mean(["chain", "draw"])[0]) <= 4 * error).all()

    wanted, found = (every_product(each, tmp_path, maps) for each in (other, fit))
    for name in wanted:
        # No figure is a mean of fewer than 25 draws, whose posterior sd is under 0.1.
        assert np.abs(np.asarray(found[name] - wanted[name])).mean() < 0.1 * np.sqrt(2 / 25), name
    assert np.isfinite(lt.durations(fit, draws=20)["duration"]).all()
    assert isinstance(lt.predictive_checks(fit, draws=100), pd.DataFrame)
    assert lt.validate(study, model=chain(hinged), holdout="last", draws=20, seed=0).converged
    assert "(named bend)" in lt.write_report(fit, tmp_path, cores=1).read_text()
