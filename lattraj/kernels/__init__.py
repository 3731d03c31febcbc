"""Compiled linear algebra on plain arrays, for the terms and the sampler. It knows nothing of PyMC."""
