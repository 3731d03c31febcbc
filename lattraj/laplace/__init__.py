"""Laplace's method: every Gaussian term is integrated out given the scales (Rue, Martino and Chopin 2009).

Throughout, x holds the model's Gaussian values and theta its other variables, and x ~ N(0, diag(sd(theta)²)). A *plot
value* of x is read by one plot alone, and every other is a *common value*. The common values add up to the
*coefficients* that the observations read:

    eta = offset + A T x[common values] + B x[plot values].

=========== ============================================================================
module      gives
=========== ============================================================================
gaussians   the model in terms of x and theta
predictor   that equation, by way of `jacobian`; `panels` multiplies its matrices
likelihood  the log likelihood of x and its information; `hidden` where labels may be wrong
precision   the Gaussian of x given theta
scales      the posterior of theta about its mode
inference   the modes, the draws and their check; `threads` shares out their algebra
=========== ============================================================================
"""
