"""The model of Lu et al. (arXiv 2208.07398), with the paper's form of priors and its equation numbers.

Use it to follow the paper. The paper's prior numbers are in an appendix that we do not have, so these are ours. With
fixed priors the common scale of the parameters leans on those numbers: read alpha_scaled and beta_scaled, and the
transitions, rather than the raw coefficients.
"""

import pymc as pm

import lattraj as lt


def build(study: lt.Study) -> pm.Model:
    with pm.Model(coords=study.coords) as model:
        H = lt.design_matrix("H", study.initial)  # (site, term): the rows h[i, s]
        X = lt.design_matrix("X", study.drift)  # (step, term): the rows x[i, s, t], summed over each interval

        # Exchangeable Gaussian coefficients, inverse-gamma variances and a uniform range
        alpha = pm.Normal("alpha", 0, 50, dims=("stick", "initial_term"))
        beta = pm.Normal("beta", 0, 3, dims=("stick", "drift_term"))
        sigma_zeta = pm.Deterministic("sigma_zeta", pm.InverseGamma("variance_zeta", 2, 10) ** 0.5)
        sigma_xi = pm.Deterministic("sigma_xi", pm.InverseGamma("variance_xi", 2, 0.05) ** 0.5)
        phi = pm.Uniform("phi", 0, lt.range_limit(study))

        # (4) The initial condition: eta[i, s, 0, k] = h[i, s]' alpha[k] + zeta[i, s, k]
        zeta = pm.Normal("zeta", 0, sigma_zeta, dims=("stick", "site"))
        start = alpha @ H.T + zeta

        # (5) The drift: delta[i, s, t, k] = x[i, s, t]' beta[k]
        delta = beta @ X.T

        # (6), (9) Plot effects, a pm.MvNormal: Cov = sigma_xi² · (years in common) · exp(-D / phi)
        xi = lt.plot_effect("xi", study, sigma_xi, phi)

        # (7), (10) Subplot effects, a pm.ICAR that sums to zero: Cov = sigma_epsilon² · years · pinv(R - W)
        epsilon = 0
        if study.has_subplots:
            sigma_epsilon = pm.Deterministic("sigma_epsilon", pm.InverseGamma("variance_epsilon", 2, 0.05) ** 0.5)
            epsilon = lt.subplot_effect("epsilon", study, sigma_epsilon)

        # (8) The trajectory: eta at a visit is the initial condition plus all changes so far
        eta = lt.trajectory(study, start, delta + xi + epsilon)

        # (1)-(3) The state: logit P(state k | state k or later) = eta[k]
        lt.observe(study, eta)
    return model
