"""Checks of a fit: against replicates of its data, and against other priors and orders of the states."""

from lattraj.derived.checks.predictive import predictive_checks

__all__ = ["predictive_checks"]
