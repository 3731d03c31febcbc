"""Independent tasks, run in local processes or on a Dask cluster."""

import multiprocessing
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager, suppress
from functools import lru_cache
from importlib.metadata import version
from typing import Any, Self

import cloudpickle
from threadpoolctl import ThreadpoolController

from lattraj.errors import InputError, LattrajWarning

START_METHOD = "fork" if sys.platform == "linux" else "spawn"
"""Forked workers inherit all that has been imported and compiled. Only Linux forks safely."""

_ATTEMPTS = 3

_function: Callable[[Any], Any] | None = None
"""In a local worker, the function that it runs."""


class WorkerLostError(ChildProcessError):
    """A task killed one worker after another, or its cluster has gone."""


def run_tasks[Task, Result](
    function: Callable[[Task], Result],
    tasks: Iterable[Task],
    *,
    client: Any = None,
    cores: int | None = None,
    finished: Callable[[int, Result], None] | None = None,
) -> list[Result]:
    """``[function(task) for task in tasks]``, on a Dask client or else in `cores` local processes.

    The function may be a closure. It goes to each worker once, so large shared inputs belong in it and not in the
    tasks. Each task runs with one BLAS thread, and runs again if its worker dies. A task's warnings are issued
    here, except from a cluster, where they go to the worker's log. ``finished`` is called here with each
    task's position and result, as it arrives.
    """
    waiting = list(enumerate(tasks))[::-1]
    results: dict[int, Result] = {}
    with Workers(function, client=client, cores=min(count_cores(cores), max(len(waiting), 1))) as workers:
        while waiting or workers.busy:
            while waiting and workers.has_room:
                workers.submit(*waiting.pop())
            position, results[position] = workers.next_result()
            if finished:
                finished(position, results[position])
    return [results[position] for position in range(len(results))]


def count_cores(cores: int | None) -> int:
    """The processes to run side by side: as asked, or one a core; but one inside a worker, which has its share."""
    if cores is not None and cores < 1:
        raise InputError(f"cores must be at least 1, not {cores}.")
    if multiprocessing.current_process().daemon:
        return 1
    if cores is not None:
        return cores
    if _function is not None or _in_dask_task():
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def connect(address: str | None) -> Iterator[Any]:
    """A Dask client for the scheduler at an address, or None for no address."""
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError("--scheduler needs Dask: install lattraj with its extra `dask`.") from error
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {address}: {error}") from error
    with client:
        yield client


class Workers:
    """Runs one function on tasks as they are submitted, and hands back results as they finish."""

    def __init__(self, function: Callable[[Any], Any], *, client: Any = None, cores: int = 1) -> None:
        self._function = function
        self._client = client
        self._cores = cores
        self._pool: ProcessPoolExecutor | None = None
        self._running: dict[Any, tuple[Any, Any]] = {}
        self._shared = self._share() if client is not None else None

    @property
    def busy(self) -> bool:
        return bool(self._running)

    @property
    def has_room(self) -> bool:
        """One task waits in a pool's queue, so that no worker stands idle while the caller handles a result."""
        return self._client is not None or len(self._running) < self._cores + (self._cores > 1)

    def submit(self, key: Any, task: Any) -> None:
        future: Any = Future()
        if self._client is not None:
            future = self._client.submit(_call_on_cluster, self._shared, _Parcel.of(task), pure=False)
        elif self._cores == 1:
            future.set_result(_call(self._function, task))
        else:
            try:
                with warnings.catch_warnings():
                    warnings.filterwarnings("ignore", ".*use of fork", DeprecationWarning)
                    future = self._local_pool().submit(_call_in_worker, cloudpickle.dumps(task))
            except BrokenProcessPool as error:
                future.set_exception(error)
        self._running[future] = key, task

    def next_result(self) -> tuple[Any, Any]:
        """Wait for any task, and return its key and result. Its error, if it had one, is raised here."""
        future, (result, caught) = self._next_local() if self._client is None else self._next_on_cluster()
        for message in caught:
            warnings.warn(message, stacklevel=2)
        return self._running.pop(future)[0], result

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        if self._client is not None:
            with suppress(OSError):
                self._client.cancel([*self._running, self._shared])
        self._stop_pool()

    def _share(self) -> Any:
        """As a task and not as scattered data, so that the scheduler can make it again if its worker dies."""
        if not self._client.nthreads():
            warnings.warn("The Dask cluster has no workers. Waiting for one to join.", LattrajWarning, stacklevel=2)
        return self._client.submit(_hold, _Parcel.of(self._function), version("lattraj"), pure=False)

    def _local_pool(self) -> ProcessPoolExecutor:
        if self._pool is None:
            context = multiprocessing.get_context(START_METHOD)
            function = self._function if START_METHOD == "fork" else cloudpickle.dumps(self._function)
            self._pool = ProcessPoolExecutor(self._cores, context, _start_worker, (function,))
        return self._pool

    def _stop_pool(self) -> None:
        if self._pool is not None:
            if self._running:
                for process in list(self._pool._processes.values()):
                    process.kill()
            self._pool.shutdown(cancel_futures=True)
            self._pool = None

    def _next_local(self) -> tuple[Any, Any]:
        for _ in range(_ATTEMPTS):
            future = wait(self._running, return_when=FIRST_COMPLETED).done.pop()
            if not isinstance(future.exception(), BrokenProcessPool):
                return future, future.result()
            self._stop_pool()
            lost = self._running
            self._running = {}
            for key, task in lost.values():
                self.submit(key, task)
        raise WorkerLostError("Worker processes keep dying, most likely for lack of memory. Use fewer cores (--cores).")

    def _next_on_cluster(self) -> tuple[Any, Any]:
        import distributed

        try:
            with self._client.as_current():
                future = distributed.wait(list(self._running), return_when=FIRST_COMPLETED).done.pop()
            return future, future.result()
        except distributed.KilledWorker as error:
            raise WorkerLostError("The cluster's workers keep dying, most likely for lack of memory.") from error
        except CancelledError as error:
            raise WorkerLostError("The cluster dropped the work: its scheduler has stopped or restarted.") from error


class _Parcel:
    """Carries any object, closures included. Dask does not look inside, and each thread unpacks its own copy, once."""

    _unpacking = threading.Lock()

    def __init__(self, packed: bytes) -> None:
        self._packed = packed
        self._local = threading.local()

    @classmethod
    def of(cls, content: Any) -> "_Parcel":
        return cls(cloudpickle.dumps(content))

    def __reduce__(self) -> tuple[Any, ...]:
        return _Parcel, (self._packed,)

    def open(self) -> Any:
        if not hasattr(self._local, "content"):
            with self._unpacking:
                self._local.content = cloudpickle.loads(self._packed)
        return self._local.content


def _hold(parcel: _Parcel, sender: str) -> _Parcel:
    if (own := version("lattraj")) != sender:
        raise InputError(f"A Dask worker has lattraj {own} and its client {sender}. Install one version on all.")
    return parcel


@lru_cache(maxsize=1)
def _thread_pools(n_modules: int) -> ThreadpoolController:
    """Finding the libraries takes longer than many a task, so they are sought again only after an import."""
    return ThreadpoolController()


def _call(function: Callable[[Any], Any], task: Any) -> tuple[Any, list[Warning]]:
    with _thread_pools(len(sys.modules)).limit(limits=1):
        return function(task), []


def _call_on_cluster(function: _Parcel, task: _Parcel) -> tuple[Any, list[Warning]]:
    return _call(function.open(), task.open())


def _start_worker(function: Callable[[Any], Any] | bytes) -> None:
    global _function
    # Ctrl-C is the parent's to handle, and a worker must not outlive a parent that was killed.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    _function = cloudpickle.loads(function) if isinstance(function, bytes) else function


def _exit_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)


def _call_in_worker(task: bytes) -> tuple[Any, list[Warning]]:
    """Run a task, and bring its warnings home so that the caller's filters and display apply."""
    assert _function is not None
    with warnings.catch_warnings(record=True) as caught:
        result, _ = _call(_function, cloudpickle.loads(task))
    return result, [entry.message for entry in caught if isinstance(entry.message, Warning)]


def _in_dask_task() -> bool:
    worker = sys.modules.get("distributed.worker")
    return worker is not None and hasattr(worker.thread_state, "key")
