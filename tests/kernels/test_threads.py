"""Small stages stop waiting for a thread that has no core. The clock here is a model's."""

import numpy as np
import pytest

from fastgamp.kernels import parallel
from tests.support.problems import sparse_recovery

SERIAL = 1e-4


@pytest.mark.parametrize(("busy", "bar"), [(2e-4, 1.05), (4e-3, 1.05), (6e-5, 0.62)])
def test_a_stage_takes_the_faster_way_and_returns_to_its_threads(busy, bar, monkeypatch):
    now, at_once = [0.0], [busy]
    monkeypatch.setattr(parallel, "perf_counter", lambda: now[0])
    monkeypatch.setattr(parallel, "_backoff", parallel.ThreadBackoff())

    def taking(seconds):
        return lambda: now.__setitem__(0, now[0] + seconds[0])

    def mean_time():
        start = now[0]
        for _ in range(1000):  # solves, each too short to learn by itself
            stage = parallel._faster_of(taking([SERIAL]), taking(at_once))
            for _ in range(30):
                stage()
        return (now[0] - start) / 30_000

    assert mean_time() < bar * SERIAL
    at_once[0] = SERIAL / 2
    now[0] += 1  # the longest pause
    assert mean_time() < 0.52 * SERIAL


def test_a_pause_changes_no_bit(monkeypatch):
    problem = sparse_recovery(300, 500)
    solutions = []
    for paused_until in (-np.inf, np.inf):
        backoff = parallel.ThreadBackoff()
        backoff.paused_until = paused_until
        backoff.record = lambda saved, now: None
        monkeypatch.setattr(parallel, "_backoff", backoff)
        solutions.append(problem.solve(threads=2).x)
    np.testing.assert_array_equal(*solutions)
