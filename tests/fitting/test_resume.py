"""Nothing is lost: real signals, failing writes and damaged checkpoints."""

import contextlib
import gc
import io
import json
import multiprocessing
import os
import shutil
import signal
import sys
import tempfile
import time
import weakref
from types import SimpleNamespace

import numpy as np
import psutil
import pymc as pm
import pytest
from filelock import FileLock

from lattraj import InputError
from lattraj.fitting import load_fit
from lattraj.fitting.running.output import Output
from lattraj.fitting.running.packing import pack, unpack
from lattraj.model import Standard, observe, trajectory
from tests.fitting.support import assert_same_draws, make_study, quiet_fit, toy

forks = pytest.mark.skipif(sys.platform != "linux", reason="needs fork and POSIX signals")


def own_term(study):
    with pm.Model(coords=study.coords) as model:
        standard = Standard(study)
        bend = pm.StudentT("bend", nu=4, dims="stick")
        start = standard.start() + pm.math.tanh(bend)[:, None] * np.linspace(-1, 1, len(study.index.site_plot))
        observe(study, trajectory(study, start, standard.drift()))
    return model


def smooth(study):
    with pm.Model(coords=study.coords) as model:
        pm.Normal("offset", 0, pm.HalfNormal("spread"), dims="plot")
    return model


def mixed(study):
    with toy(study) as model:
        pm.Normal("level")
    return model


@contextlib.contextmanager
def after_steps(steps, action):
    """Do something to the run once, as soon as its chains have taken so many steps in all."""
    checkpoint, pending = Output.checkpoint, [action]

    def watched(self, run, **options):
        if pending and sum(chain.steps for chain in run.chains) >= steps:
            pending.pop()()
        return checkpoint(self, run, **options)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Output, "checkpoint", watched)
        yield


def interrupted(steps, study, **options):
    with after_steps(steps, lambda: signal.raise_signal(signal.SIGINT)), pytest.raises(KeyboardInterrupt) as caught:
        quiet_fit(study, **options)
    assert "--resume" in caught.value.__notes__[0]


def steps_saved(folder):
    try:
        return sum(chain["steps"] for chain in unpack((folder / "checkpoint/run.npz").read_bytes())["chains"])
    except FileNotFoundError:
        return 0


def running(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def wait_until(condition):
    deadline = time.monotonic() + 600
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


@pytest.fixture(scope="module")
def toy_fit(tiny_study):
    return quiet_fit(tiny_study, model=toy)


@pytest.fixture
def unfinished(tiny_study, tmp_path, short_stretches):
    interrupted(50, tiny_study, model=toy, out=tmp_path / "out")
    return tmp_path / "out"


@pytest.mark.long
@forks
@pytest.mark.filterwarnings("ignore:.*use of fork")
def test_a_killed_fit_resumes_to_the_same_draws(tiny_study, tiny_fit, tmp_path, short_stretches):
    def run():
        # Never finish, however late the kill comes.
        with after_steps(90, signal.pause):
            quiet_fit(tiny_study, out=tmp_path, cores=2)

    process = multiprocessing.get_context("fork").Process(target=run)
    process.start()
    try:
        wait_until(lambda: steps_saved(tmp_path) >= 50 or not process.is_alive())
        workers = psutil.Process(process.pid).children()
    finally:
        process.kill()
    wait_until(lambda: not process.is_alive() and not any(map(running, workers)))
    assert len(workers) == 2 and process.exitcode == -signal.SIGKILL and 50 <= steps_saved(tmp_path) < 100
    with pytest.raises(InputError, match="unfinished.*--resume"):
        load_fit(tmp_path)

    assert_same_draws(quiet_fit(tiny_study, out=tmp_path, resume=True, seed=None, tune=None, draws=None), tiny_fit)
    assert_same_draws(load_fit(tmp_path), tiny_fit)
    assert os.listdir(tmp_path) == ["fit.nc"]


@pytest.mark.parametrize(
    ("options", "sampler", "stops"),
    [
        ({"model": own_term, "chains": 1, "tune": 8, "draws": 6}, "pg+nuts", [5]),
        # Long enough for NUTS to adapt its mass matrix.
        ({"model": smooth, "chains": 1, "tune": 130, "draws": 10}, "nuts", [60, 115, 130, 135]),
        ({"model": mixed, "tune": 8, "draws": 8}, "nuts+metropolis", [7, 21]),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_ctrl_c_loses_nothing_with_any_step(tiny_study, tmp_path, monkeypatch, options, sampler, stops):
    unbroken = quiet_fit(tiny_study, **options)
    assert set(unbroken.tree.attrs["sampler"].split("+")) == set(sampler.split("+"))
    monkeypatch.setattr("lattraj.fitting.running.rounds.STRETCH_SECONDS", 0.0)
    for steps in stops:
        interrupted(steps, tiny_study, out=tmp_path, resume=True, **options)
        assert steps_saved(tmp_path) == steps
    assert_same_draws(quiet_fit(tiny_study, out=tmp_path, resume=True, **options), unbroken)


def test_rounds_are_the_same_after_an_interruption(tiny_study, tmp_path, monkeypatch):
    for name, value in {
        "by_sampling.FIRST_DRAWS": 20,
        "length.MOST_DRAWS": 100,
        "length.MOST_LATENT": 50,
    }.items():
        monkeypatch.setattr(f"lattraj.fitting.{name}", value)
    unbroken = quiet_fit(tiny_study, model=toy, draws=None)
    assert unbroken.posterior.sizes["draw"] == 100 and unbroken.latent.sizes["sample"] == 50
    monkeypatch.setattr("lattraj.fitting.running.rounds.STRETCH_SECONDS", 0.0)
    interrupted(110, tiny_study, model=toy, draws=None, out=tmp_path)
    assert_same_draws(quiet_fit(tiny_study, model=toy, draws=None, out=tmp_path, resume=True), unbroken)


@pytest.mark.long
def test_a_chain_on_its_way_warms_up_again_once_and_resumes_like_any_other(tiny_study, tmp_path, monkeypatch, capsys):
    for name in ("by_sampling.FIRST_DRAWS", "length.MOST_DRAWS"):
        monkeypatch.setattr(f"lattraj.fitting.{name}", 10)
    monkeypatch.setattr("lattraj.sampler.step._RETUNING_STEPS", 5)
    first = quiet_fit(tiny_study, draws=None)
    monkeypatch.setattr("lattraj.fitting.running.rounds.chains_on_their_way", lambda posterior: [1])
    assert_same_draws(quiet_fit(tiny_study, draws=10), first)

    again = quiet_fit(tiny_study, draws=None, progressbar=True)
    assert capsys.readouterr().err.count("Chain 1 was still on its way") == 1
    same = (again.posterior["alpha"] == first.posterior["alpha"]).values
    assert same[0].all() and not same[1].any()

    write, redrawn = Output.checkpoint, []

    def stop_among_the_new_draws(output, run, *, force=False):
        written, chain = write(output, run, force=force), run.chains[1]
        if chain.state.steps_taken > chain.steps == 25 and not redrawn:
            redrawn.append(chain)
            raise KeyboardInterrupt
        return written

    monkeypatch.setattr("lattraj.fitting.running.rounds.STRETCH_SECONDS", 0.0)
    monkeypatch.setattr("lattraj.fitting.running.output.CHECKPOINT_SECONDS", 0.0)
    monkeypatch.setattr(Output, "checkpoint", stop_among_the_new_draws)
    with pytest.raises(KeyboardInterrupt):
        quiet_fit(tiny_study, draws=None, out=tmp_path)
    assert_same_draws(quiet_fit(tiny_study, draws=None, out=tmp_path, resume=True), again)


def test_a_finished_fit_can_be_lengthened(tiny_study, toy_fit, tmp_path):
    short = quiet_fit(tiny_study, model=toy, draws=12, out=tmp_path)
    (table := tmp_path / "transitions.csv").touch()
    assert_same_draws(quiet_fit(tiny_study, model=toy, draws=None, out=tmp_path, resume=True), short)
    assert table.exists()
    assert_same_draws(quiet_fit(tiny_study, model=toy, out=tmp_path, resume=True), toy_fit)
    assert not table.exists()
    assert_same_draws(load_fit(tmp_path), toy_fit)


def test_finish_saves_the_draws_made_and_they_can_be_lengthened(tiny_study, tmp_path, short_stretches):
    options = {"model": toy, "out": tmp_path, "resume": True}
    with pytest.raises(InputError, match="no run to finish"):
        quiet_fit(tiny_study, draws=None, finish=True, **options)
    interrupted(30, tiny_study, draws=4000, **options)
    with pytest.raises(InputError, match="too few draws"):
        quiet_fit(tiny_study, draws=None, finish=True, **options)
    interrupted(2 * 20 + 61, tiny_study, draws=None, **options)
    with pytest.raises(InputError, match="not cut to 100.*--finish"):
        quiet_fit(tiny_study, draws=100, **options)
    with pytest.raises(InputError, match="no --draws"):
        quiet_fit(tiny_study, draws=31, finish=True, **options)

    finished = quiet_fit(tiny_study, draws=None, finish=True, **options)
    assert finished.posterior.equals(quiet_fit(tiny_study, model=toy, draws=31).posterior)
    # A run that chose its latent draws for 4,000 would hold a twentieth of them.
    assert finished.latent.sizes["sample"] > 40
    assert "Not converged: with 2 chains of 31 draws" in load_fit(tmp_path).convergence.message
    assert os.listdir(tmp_path) == ["fit.nc"]
    longer = quiet_fit(tiny_study, draws=50, **options)
    assert longer.posterior.equals(quiet_fit(tiny_study, model=toy, draws=50).posterior)


def test_a_changed_run_is_not_resumed(tiny_study, toy_fit, unfinished):
    for study, change, message in [
        (make_study(), {}, "study has changed"),
        (tiny_study, {"model": lambda study: toy(study, rate=9.1)}, "model has changed.*differ in count"),
        (tiny_study, {"seed": 4, "chains": 3}, "chains 2, not 3, seed 3, not 4"),
        (tiny_study, {"draws": 10}, "not cut to 10"),
        (tiny_study, {"resume": False}, "holds an unfinished run"),
        (tiny_study, {"overwrite": True}, "Choose one of"),
    ]:
        with pytest.raises(InputError, match=message):
            quiet_fit(study, **{"model": toy, "out": unfinished, "resume": True} | change)
    with FileLock(unfinished / "checkpoint/lock"), pytest.raises(InputError, match="Another fit is running"):
        quiet_fit(tiny_study, model=toy, out=unfinished, resume=True)
    assert_same_draws(quiet_fit(tiny_study, model=toy, out=unfinished, resume=True), toy_fit)


def test_a_fit_is_replaced_only_when_asked_and_only_by_a_finished_one(tiny_study, toy_fit, tmp_path, short_stretches):
    saved = toy_fit.save(tmp_path).read_bytes()
    with pytest.raises(InputError, match="holds a fit already"):
        quiet_fit(tiny_study, model=toy, out=tmp_path)
    interrupted(10, tiny_study, model=toy, seed=8, out=tmp_path, overwrite=True)
    assert (tmp_path / "fit.nc").read_bytes() == saved
    quiet_fit(tiny_study, model=toy, seed=None, out=tmp_path, resume=True)
    assert load_fit(tmp_path).tree.attrs["seed"] == 8


def test_a_damaged_or_newer_checkpoint_is_refused(tiny_study, toy_fit, unfinished):
    run_file, latent_file = unfinished / "checkpoint/run.npz", next(unfinished.glob("checkpoint/latent*"))
    newer = pack(unpack(run_file.read_bytes()) | {"format": 99})
    for file, content, message in [
        (run_file, run_file.read_bytes()[:-40], "damaged"),
        (run_file, b"", "damaged"),
        (latent_file, latent_file.read_bytes()[:200], "damaged"),
        (run_file, newer, "has format 99"),
    ]:
        whole = file.read_bytes()
        file.write_bytes(content)
        with pytest.raises(InputError, match=message):
            quiet_fit(tiny_study, model=toy, out=unfinished, resume=True)
        file.write_bytes(whole)
    assert_same_draws(quiet_fit(tiny_study, model=toy, out=unfinished, overwrite=True), toy_fit)


def test_a_checkpoint_can_hold_no_object(tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    for structure in (["array", "trap"], ["state", "os.mkdir", {"path": str(tmp_path / "ran")}]):
        archive = io.BytesIO()
        np.savez(archive, structure=np.frombuffer(json.dumps(structure).encode(), np.uint8), trap=np.array([Trap()]))
        with pytest.raises((ValueError, KeyError)):
            unpack(archive.getvalue())
    assert not (tmp_path / "ran").exists()
    with pytest.raises(TypeError, match="without pickling"):
        pack({"state": Trap()})


def test_an_unusable_folder_is_found_before_sampling(tiny_study, tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="cannot be written"):
        quiet_fit(tiny_study, model=lambda study: pytest.fail("the model was built"), out=tmp_path / "file/out")
    monkeypatch.setattr(shutil, "disk_usage", lambda folder: SimpleNamespace(free=100))
    with pytest.raises(InputError, match="Free some space"):
        quiet_fit(tiny_study, model=toy, out=tmp_path / "out")


@forks
@pytest.mark.filterwarnings("ignore:.*use of fork")
@pytest.mark.parametrize(("room", "saved", "advice"), [(40_000, 100, "holds every draw"), (100, 49, "last checkpoint")])
def test_writes_that_fail_part_way_lose_nothing(tiny_study, toy_fit, tmp_path, short_stretches, room, saved, advice):
    import resource

    context = multiprocessing.get_context("fork")
    messages = context.SimpleQueue()

    def run():
        with after_steps(50, lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (room, room))):
            try:
                messages.put(repr(quiet_fit(tiny_study, model=toy, out=tmp_path)))
            except BaseException as error:
                messages.put(repr(error))

    process = context.Process(target=run)
    process.start()
    process.join()
    assert not messages.empty()
    message = messages.get()
    assert "fit.nc cannot be written" in message and advice in message
    assert steps_saved(tmp_path) == saved and os.listdir(tmp_path) == ["checkpoint"]
    assert_same_draws(quiet_fit(tiny_study, model=toy, out=tmp_path, resume=True), toy_fit)


@forks
def test_a_fit_goes_elsewhere_when_its_disk_fills(tiny_study, toy_fit, tmp_path, monkeypatch, short_stretches):
    out, write = tmp_path / "out", type(tmp_path).write_bytes

    def fill_the_disk():
        monkeypatch.setattr(
            type(out),
            "write_bytes",
            lambda path, data: write(type(out)("/dev/full") if out in path.parents else path, data),
        )

    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    with after_steps(50, fill_the_disk), pytest.raises(InputError, match="No space left.*saved as .* instead"):
        quiet_fit(tiny_study, model=toy, out=out)
    rescued = load_fit(next(tmp_path.glob("lattraj-*")))
    assert_same_draws(rescued, toy_fit)


def test_a_checkpoint_lets_go_of_its_arrays_without_the_garbage_collector():
    held = weakref.ref(array := np.zeros(3))
    gc.disable()
    try:
        read = weakref.ref(unpack(pack({"point": [array]}))["point"][0])
        del array
        assert held() is None
        assert read() is None
    finally:
        gc.enable()
