"""Forecasts from a fit: other years, other places and scenarios."""
