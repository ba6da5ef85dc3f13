"""Ctrl-C waits for no long kernel, and is never lost."""

import signal
import weakref

import pytest
import scipy.sparse

import fastgamp as fg
from fastgamp.common import interrupts
from fastgamp.kernels import descent, parallel
from fastgamp.kernels.task import Task
from tests.support.problems import assert_close, sparse_recovery


@pytest.fixture(autouse=True)
def default_handler():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


@pytest.mark.parametrize("method", ["ep", "vamp", "convex"])
def test_long_work_in_short_calls_gives_the_same_answer(method, monkeypatch):
    A, _, noise = sparse_recovery(3000, 400, density=0.05)
    A, calls, call = scipy.sparse.csr_array(A), [], Task.__call__

    def solve():
        calls.clear()
        options = {"mode": "map" if method == "convex" else "mmse", "method": method, "tol": 1e-9}
        return fg.solve(A, fg.priors.Laplace(rate=10), noise, threads=1, **options).x, len(calls)

    monkeypatch.setattr(Task, "__call__", lambda *given: calls.append(1) or call(*given))
    expected, count = solve()
    for module in (parallel, descent):
        monkeypatch.setattr(module, "CALL_WORK", 100)
    found, more = solve()
    assert_close(found, expected, 1e-12)
    assert more > count


def test_a_finaliser_does_not_swallow_it():
    def compiling():
        weakref.finalize(set(), signal.raise_signal, signal.SIGINT)

    with pytest.raises(KeyboardInterrupt), interrupts.never_lost():
        compiling()


def test_a_deferred_one_comes_at_the_end():
    steps = []
    with pytest.raises(KeyboardInterrupt), interrupts.deferred():
        steps += signal.raise_signal(signal.SIGINT), "on"
    assert steps == [None, "on"]
