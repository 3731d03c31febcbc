"""One quick comparison with NUTS, whose density is written out here in NumPy: it shares no code with the model's."""

import numpy as np
import nutpie
import pytest
import xarray as xr
from nutpie.compiled_pyfunc import from_pyfunc
from scipy.special import expit, log_expit

from tests.sampler.agreement import assert_agree, sample
from tests.sampler.test_edits import STUDY, edited

INDEX, DISTANCES = STUDY.index, STUDY.distances()
SIGN = np.array([np.sign(k - STUDY.cell_state + 0.5) * (STUDY.cell_state >= k) for k in range(2)])
EARLIER_STEPS = (INDEX.cell_site[:, None] == INDEX.step_site) & (INDEX.step_cell <= np.arange(SIGN.shape[1])[:, None])
EARLIER_INTERVALS = 1.0 * EARLIER_STEPS @ np.eye(len(INDEX.interval_plot))[INDEX.step_interval]
START, END = INDEX.interval_start, INDEX.interval_end
SHARED_YEARS = (np.minimum.outer(END, END) - np.maximum.outer(START, START)).clip(0)
FIXED = np.hstack([STUDY.initial.matrix[INDEX.cell_site], 0.3 * EARLIER_STEPS @ STUDY.drift.matrix])
SITES = np.eye(len(INDEX.site_plot))[INDEX.cell_site]
BOUNDS = np.cumsum([FIXED.shape[1], SITES.shape[1], len(START)])
SHAPES, RATES = np.array([4, 3]), np.array([3, 6])


def field(logit_phi):
    """xi's share of eta (cell, interval) for each standard normal, at unit sd."""
    nearness = np.exp(-DISTANCES / (30 * expit(logit_phi)))[np.ix_(INDEX.interval_plot, INDEX.interval_plot)]
    return EARLIER_INTERVALS @ np.linalg.cholesky(SHARED_YEARS * nearness)


def log_density(x):
    """And its gradient, in log sigma_zeta, log sigma_xi, logit phi, and the standard normals of each stick."""
    sds, z, xi = np.exp(x[:2]), x[3:].reshape(2, -1), field(x[2])
    _, z_zeta, z_xi = np.hsplit(z, BOUNDS[:2])
    loadings = np.hstack([FIXED, sds[0] * SITES, sds[1] * xi])
    margin = SIGN * (z @ loadings.T)
    total = np.vdot(abs(SIGN), log_expit(margin)) - np.vdot(z, z) / 2
    total += SHAPES @ x[:2] - RATES @ sds + log_expit(x[2]) + log_expit(-x[2])

    by_eta = SIGN * expit(-margin)
    by_sds = sds * [np.vdot(by_eta @ SITES, z_zeta), np.vdot(by_eta @ xi, z_xi)] + SHAPES - RATES * sds
    by_phi = sds[1] * np.vdot(by_eta @ (field(x[2] + 1e-5) - xi), z_xi) / 1e-5 + 1 - 2 * expit(x[2])
    return total, np.concatenate([by_sds, [by_phi], (by_eta @ loadings - z).ravel()])


def nuts_posterior():
    size = int(3 + 2 * BOUNDS[-1])
    model = from_pyfunc(size, lambda: log_density, lambda *_: lambda x: {"x": x}, [np.dtype(float)], [(size,)], ["x"])
    x = nutpie.sample(model, draws=1500, tune=300, chains=2, cores=1, seed=0, progress_bar=False).posterior["x"].values
    z, sds = x[..., 3:].reshape(*x.shape[:2], 2, -1), np.exp(x[..., :2])
    fixed, zeta, _ = np.split(z, BOUNDS[:2], axis=-1)
    alpha, beta = np.split(fixed, [len(STUDY.initial.columns)], axis=-1)
    found = {"sigma_zeta": sds[..., 0], "sigma_xi": sds[..., 1], "phi": 30 * expit(x[..., 2])}
    found |= {"alpha": alpha, "beta": 0.3 * beta, "zeta": sds[..., 0, None, None] * zeta}
    return xr.Dataset({name: (("chain", "draw", "stick", name + "_")[: v.ndim], v) for name, v in found.items()})


@pytest.mark.long
def test_the_step_agrees_with_nuts():
    reference = nuts_posterior()
    assert_agree(sample(edited(epsilon=lambda m: 0), 800).posterior.dataset, reference, list(reference))
