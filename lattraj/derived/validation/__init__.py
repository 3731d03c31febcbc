"""Forecasts of held-out visits, scored against simple baselines."""

from lattraj.derived.validation.refitting import Validation, validate

__all__ = ["Validation", "validate"]
