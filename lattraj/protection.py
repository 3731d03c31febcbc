"""Files that a command must not replace."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from lattraj.errors import InputError

type Rule = Callable[[Path], str | None]
"""What an existing file is, if it must be kept."""

_RULE: ContextVar[Rule] = ContextVar("rule", default=lambda _: None)


@contextmanager
def protecting(rule: Rule) -> Iterator[None]:
    token = _RULE.set(rule)
    try:
        yield
    finally:
        _RULE.reset(token)


def check_replaceable(path: Path) -> None:
    if path.is_file() and (what := _RULE.get()(path)):
        raise InputError(f"The results would replace {path}, which is {what}. Choose another name with --out.")
