from types import SimpleNamespace

import pytest

from lattraj.fitting.running import progress


@pytest.mark.parametrize("resumed_at", [0, 5000])
def test_the_time_left_forgets_a_slow_start_and_makes_little_of_a_pause(resumed_at, monkeypatch):
    clock = [0.0]
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: clock[0]))
    display = progress.Display(shown=False)

    def after(seconds, done):
        clock[0] += seconds
        display.advance("Warming up", resumed_at + done, 10_000)
        return display.seconds_for(1000)

    assert after(0, 0) is None
    after(60, 1)
    assert [after(1, done) for done in range(2, 201)][-1] == pytest.approx(1000)
    assert after(100, 200) == pytest.approx(2000)
