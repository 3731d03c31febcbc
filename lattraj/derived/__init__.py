"""Functions of a fit."""

from lattraj.derived.checks import predictive_checks
from lattraj.derived.checks.sensitivity import order_sensitivity, prior_sensitivity
from lattraj.derived.findings.drivers import drivers
from lattraj.derived.forecasting.prediction import PlacePredictor, predict
from lattraj.derived.forecasting.scenario_files import load_scenarios, save_scenario
from lattraj.derived.forecasting.scenarios import compare_scenarios, project
from lattraj.derived.transitions import transitions
from lattraj.derived.validation import Validation, validate

__all__ = [
    "PlacePredictor",
    "Validation",
    "compare_scenarios",
    "drivers",
    "load_scenarios",
    "order_sensitivity",
    "predict",
    "predictive_checks",
    "prior_sensitivity",
    "project",
    "save_scenario",
    "transitions",
    "validate",
]
