"""Independent pieces of algebra on several threads. Results come in order, so none depends on their number."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar

_MOST_THREADS = 4
_AHEAD = 2
"""Results that `in_advance` makes while the caller works on one. Each can be a large factorisation."""

_POOL: ContextVar[ThreadPoolExecutor | None] = ContextVar("pool", default=None)
"""Its own threads do not see it, so their work is never split again."""


@contextmanager
def using_threads(count: int) -> Iterator[None]:
    with ThreadPoolExecutor(min(count, _MOST_THREADS), initializer=_POOL.set, initargs=(None,)) as pool:
        token = _POOL.set(pool if count > 1 else None)
        try:
            yield
        finally:
            _POOL.reset(token)


def side_by_side[Result](tasks: Iterable[Callable[[], Result]]) -> list[Result]:
    pool = _POOL.get()
    if pool is None:
        return [task() for task in tasks]
    futures = [pool.submit(task) for task in tasks]
    return [future.result() for future in futures]


def in_advance[Item, Result](function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """`map`, with the next results being made while the caller works on one."""
    pool = _POOL.get()
    if pool is None:
        yield from map(function, items)
        return
    waiting: deque[Future[Result]] = deque()
    for item in items:
        waiting.append(pool.submit(function, item))
        if len(waiting) > _AHEAD:
            yield waiting.popleft().result()
    while waiting:
        yield waiting.popleft().result()
