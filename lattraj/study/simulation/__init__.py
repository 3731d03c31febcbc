"""Simulated studies with known parameters."""

from lattraj.study.simulation.simulator import Simulation, simulate

__all__ = ["Simulation", "simulate"]
