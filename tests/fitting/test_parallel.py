import os
import signal
import time
import warnings

import pytest
from threadpoolctl import threadpool_info

from lattraj import InputError, LattrajWarning
from lattraj.fitting.parallel import WorkerLostError, count_cores, run_tasks


@pytest.mark.parametrize("cores", [1, 2])
def test_results_keep_their_order_and_blas_has_one_thread(cores):
    offset = 10

    def task(n):
        time.sleep(0.05 * (n == 0))
        return n + offset, {pool["num_threads"] for pool in threadpool_info()}, os.getpid()

    values, threads, pids = zip(*run_tasks(task, range(5), cores=cores), strict=True)
    assert values == (10, 11, 12, 13, 14)
    assert set().union(*threads) == {1}
    assert (os.getpid() in pids) == (cores == 1)
    assert run_tasks(task, [], cores=cores) == []


def test_errors_and_warnings_come_home():
    def task(n):
        warnings.warn(f"doubt {n}", LattrajWarning, stacklevel=1)
        if n == 5:
            raise InputError("bad fold")

    with pytest.warns(LattrajWarning, match="doubt [01]") as caught:
        run_tasks(task, [0, 1], cores=2)
    assert len(caught) == 2
    with pytest.raises(InputError, match="bad fold"):
        run_tasks(task, [5, 5], cores=2)


def test_a_killed_worker_costs_no_result(tmp_path):
    def task(n):
        if n == 2 and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return n * n

    assert run_tasks(task, range(5), cores=2) == [0, 1, 4, 9, 16]
    assert (tmp_path / "died").exists()


def test_a_task_that_always_kills_its_worker_is_given_up():
    with pytest.raises(WorkerLostError, match="memory"):
        run_tasks(lambda n: n or os.kill(os.getpid(), signal.SIGKILL), range(2), cores=2)


def test_a_task_does_not_start_workers_of_its_own_unasked():
    assert run_tasks(lambda _: count_cores(None), range(2), cores=2) == [1, 1]
