"""Where a later layer acts on an event in an earlier one, which may not import it. lattraj/__init__.py fills these."""

from collections.abc import Callable

ON_OBSERVE: list[Callable[[], object]] = []
"""Called whenever a model declares its likelihood."""
