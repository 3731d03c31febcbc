"""Compiled functions of plain arrays. They know nothing of PyMC, and Numba caches them on disk."""
