"""Forecasts of held-out visits, scored against simple baselines."""

from lattraj.derived.validation.result import Validation
from lattraj.derived.validation.validator import validate

__all__ = ["Validation", "validate"]
