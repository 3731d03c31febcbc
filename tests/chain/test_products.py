"""The ways of multiplying a design's rows by a table of coefficients, against one plain sum."""

import numpy as np
import pytest

from lattraj.model.fitted.row_products import rows_times_table
from lattraj.study.formulas.history import History
from lattraj.study.formulas.rows import VisitRows

PATHS = 3
SITES = 50
STATES = 3


@pytest.mark.parametrize("n_columns", [1, 7])
@pytest.mark.parametrize("n_levels", [1, 4])
@pytest.mark.parametrize("n_previous", [1, STATES + 1])
@pytest.mark.parametrize("paths", [(), (PATHS,)], ids=["one history", "each path's"])
def test_rows_times_a_table(n_columns, n_levels, n_previous, paths):
    rng = np.random.default_rng(0)
    known = rng.normal(size=(n_columns, SITES))
    table = rng.normal(size=(PATHS, n_levels, n_previous, n_columns, STATES))
    level = rng.integers(n_levels, size=SITES)
    previous = rng.integers(-1, STATES, size=(*paths, SITES)).astype(np.int8)
    history = History(STATES, previous, np.zeros(SITES, int), np.zeros(SITES, int), {})

    by_site = table[np.arange(PATHS)[:, None], level, previous % n_previous]
    wanted = np.einsum("psck,cs->pks", by_site, known)
    np.testing.assert_allclose(rows_times_table(VisitRows(known, None, ()), history, table, level), wanted, atol=1e-5)
