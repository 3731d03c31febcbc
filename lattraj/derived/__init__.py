"""Functions of a fit."""

from lattraj.derived.prediction import PlacePredictor, predict
from lattraj.derived.scenario_files import load_scenarios, save_scenario
from lattraj.derived.scenarios import compare_scenarios, project
from lattraj.derived.transitions import transitions
from lattraj.derived.validation import Validation, validate

__all__ = [
    "PlacePredictor",
    "Validation",
    "compare_scenarios",
    "load_scenarios",
    "predict",
    "project",
    "save_scenario",
    "transitions",
    "validate",
]
