import signal

import pytest

from tests.fitting.support import make_study, quiet_fit


@pytest.fixture(scope="session")
def tiny_study():
    return make_study(initial="height")


@pytest.fixture(scope="session")
def tiny_fit(tiny_study):
    """The unbroken run in one process that other ways of running must reproduce."""
    return quiet_fit(tiny_study)


@pytest.fixture
def short_stretches(monkeypatch):
    """Swap chains and write a checkpoint after every step."""
    monkeypatch.setattr("lattraj.fitting.running.rounds.STRETCH_SECONDS", 0.0)
    monkeypatch.setattr("lattraj.fitting.running.output.CHECKPOINT_SECONDS", 0.0)


@pytest.fixture(scope="session", autouse=True)
def ctrl_c_works():
    """A shell's background jobs inherit an ignored SIGINT."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)
