"""The step's view of a model: which variables it takes, and their values and priors as plain arrays."""
