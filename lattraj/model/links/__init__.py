"""Links: how eta gives the probability of each state. The code that draws paths never asks which one a model has."""

# A saved fit finds its link among the classes that have been defined.
from lattraj.model.links import competing_risks, stick_breaking

__all__ = ["competing_risks", "stick_breaking"]
