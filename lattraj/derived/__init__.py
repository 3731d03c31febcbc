"""Functions of a fit."""

from lattraj.derived.transitions import transitions

__all__ = [
    "transitions",
]
