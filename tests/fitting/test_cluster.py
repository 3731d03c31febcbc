"""A real Dask cluster on this machine: a scheduler, and a worker in a process of its own."""

import os
import signal

import pytest

from lattraj import InputError, LattrajWarning, load_fit, simulate
from lattraj.fitting.parallel import WorkerLostError, Workers, connect, run_tasks
from tests.fitting.support import assert_same_draws, quiet_fit

distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=2, **options) as cluster,
        connect(cluster.scheduler_address) as client,
    ):
        yield client


@pytest.mark.long
def test_same_draws_on_a_cluster_whose_worker_is_killed(tiny_study, tiny_fit, client, monkeypatch, short_stretches):
    next_result, results, killed = Workers.next_result, [], []

    def kill_part_way(self):
        results.append(next_result(self))
        if len(results) == 50:
            killed.extend(client.run(os.getpid).values())
            os.kill(killed[0], signal.SIGKILL)
        return results[-1]

    monkeypatch.setattr(Workers, "next_result", kill_part_way)
    assert_same_draws(quiet_fit(tiny_study, client=client), tiny_fit)
    assert len(killed) == 1 and killed[0] not in {os.getpid(), *client.run(os.getpid).values()}


@pytest.mark.filterwarnings("ignore::lattraj.LattrajWarning")
def test_files_are_saved_while_a_users_own_client_is_open(tiny_fit, client, tmp_path):
    """Unlike the command's client, that one is Dask's default scheduler."""
    with distributed.Client(client.scheduler.address):
        assert_same_draws(load_fit(tiny_fit.save(tmp_path / "fit.nc")), tiny_fit)
        simulate(plots=3).write(tmp_path / "study")
    assert (tmp_path / "study" / "truth.nc").stat().st_size > 0


def test_tasks_keep_their_order_and_errors(client):
    def task(pair):
        if pair[1] < 0:
            raise InputError("bad fold")
        return pair[0](pair[1]), os.getpid()

    values, pids = zip(*run_tasks(task, [(str, n) for n in range(5)], client=client), strict=True)
    assert values == tuple("01234") and os.getpid() not in pids
    with pytest.raises(InputError, match="bad fold"):
        run_tasks(task, [(str, -1)], client=client)


def test_a_malformed_address_is_refused():
    with pytest.raises(InputError, match="No Dask scheduler"), connect("nonsense://127.0.0.1:port"):
        pass


def test_another_version_on_the_workers_is_refused(client, monkeypatch):
    monkeypatch.setattr("lattraj.fitting.parallel.version", lambda name: "0.0.0")
    with pytest.raises(InputError, match="its client 0.0.0"):
        run_tasks(abs, [1], client=client)


@pytest.mark.long
def test_the_loss_of_the_scheduler_is_a_plain_error():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with (
        distributed.LocalCluster(n_workers=0, **options) as cluster,
        distributed.Client(cluster.scheduler_address, timeout=2, set_as_default=False) as client,
        pytest.warns(LattrajWarning, match="no workers"),
        Workers(abs, client=client) as workers,
    ):
        workers.submit("key", 1)
        cluster.close()
        with pytest.raises(WorkerLostError, match="scheduler has stopped"):
            workers.next_result()
