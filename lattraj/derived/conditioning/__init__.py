"""Forecasts at new places whose own earlier states are known."""
