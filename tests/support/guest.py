"""What `test_processes` runs as a host program: ``python -m tests.support.guest FUNCTION``."""

import multiprocessing
import os
import pickle
import re
import signal
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numba
import numpy as np
import scipy.sparse
import threadpoolctl

import fastgamp as fg
from fastgamp.common import cgroups
from tests.support.problems import sparse_recovery

PROBLEM = sparse_recovery(700, 900)  # large enough for the thread pool


def solve(A=None, threads=2):
    return PROBLEM.solve(A, max_iter=20, tol=0, threads=threads)


def threads():
    for A in (PROBLEM.A, scipy.sparse.csr_array(PROBLEM.A)):
        shared = fg.prepare(A)
        with ThreadPoolExecutor(4) as pool:  # they also race to compile
            found = [result.x for result in pool.map(solve, [shared] * 12)]
        np.testing.assert_array_equal(found, [solve(shared).x] * 12)


def fork():
    expected = solve()
    with multiprocessing.get_context("fork").Pool(2) as pool:
        for result in pool.map(solve, [None, fg.prepare(PROBLEM.A)]):
            np.testing.assert_array_equal(result.x, expected.x)
            np.testing.assert_array_equal(result.inclusion_prob(), expected.inclusion_prob())


def workers():
    import joblib

    expected = pickle.loads(pickle.dumps(solve()))
    call = joblib.delayed(fg.solve)(*PROBLEM, max_iter=20, tol=0, threads=2)
    for result in joblib.Parallel(2)([call] * 2):
        np.testing.assert_array_equal(result.x, expected.x)


def settings():
    before = dict(os.environ), numba.config.THREADING_LAYER, numba.config.NUMBA_NUM_THREADS
    for own, asked in [(1, 2), (2, 1), (2, 5)]:
        numba.set_num_threads(own)
        np.testing.assert_allclose(solve(threads=asked).x, solve().x, atol=1e-10)
        assert numba.get_num_threads() == own
    assert (
        dict(os.environ),
        numba.config.THREADING_LAYER,
        numba.config.NUMBA_NUM_THREADS,
    ) == before


def woken(work):
    """How many threads `work` wakes. Idle ones soon go to sleep."""

    def switches():
        time.sleep(0.3)
        paths = Path("/proc/self/task").glob("*/status")
        return {path: re.findall(r"ctxt_switches:\s*(\d+)", path.read_text()) for path in paths}

    work()
    before = switches()
    work()
    return sum(before.get(thread) != count for thread, count in switches().items())


def waking():
    pools = threadpoolctl.threadpool_info
    assert woken(solve) == 2
    before, (A, _, noise) = pools(), PROBLEM
    assert woken(lambda: PROBLEM.solve(max_iter=2, tol=0, threads=1, method="ep")) == 1
    prepared = fg.prepare(scipy.sparse.csr_array(A), threads=2)
    rates = iter(np.array([0.3, 0.01]) * abs(noise.y @ A).max())
    lasso = partial(fg.solve, prepared, likelihood=noise, mode="map", threads=1)
    assert woken(lambda: lasso(fg.priors.Laplace(rate=next(rates)))) == 1
    ridge = fg.solve(A, fg.priors.Gaussian(var=1), noise)
    assert woken(lambda: fg.posterior(A, ridge, threads=1).sample(500)) == 1
    assert (pools(), numba.get_num_threads()) == (before, 8)


def quota():
    from fastgamp.estimators import GAMPRegressor, Lasso

    cgroups.limits, X, y = lambda: cgroups.Limits(cpus=1), PROBLEM.A[:, :300], PROBLEM.A[:, 300]
    assert woken(lambda: Lasso(1e-5).fit(X, y)) == 1
    assert woken(lambda: GAMPRegressor().fit(X, y).coef_std_) == 1


def interrupt():
    signal.signal(signal.SIGINT, signal.default_int_handler)
    solver, sent_at = fg.Solver(*PROBLEM, tol=0, max_iter=10**9, threads=2), []

    def press():
        os.kill(os.getpid(), signal.SIGINT)
        sent_at.append(solver.n_iter)

    (timer := threading.Timer(0.2, press)).start()
    try:
        while True:
            solver.step()
    except KeyboardInterrupt:
        timer.join()
    assert solver.n_iter <= sent_at[0] + 1
    np.testing.assert_array_equal(solve().x, solve().x)  # the pool is free again


if __name__ == "__main__":
    for function in sys.argv[1:]:
        globals()[function]()
        print(function)
