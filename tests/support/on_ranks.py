"""What `test_mpi` runs on each rank: ``python -m tests.support.on_ranks FUNCTION FOLDER``."""

import os
import signal
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
from mpi4py import MPI
from mpi4py.util import pkl5

import fastgamp as fg
from fastgamp.kernels.update import Tally
from fastgamp.matrices import Standardised
from fastgamp.methods.gamp.side import Side
from fastgamp.model.base import Model
from fastgamp.mpi import _channel, _lifetime, distribute
from tests.support.problems import assert_close
from tests.support.scenarios import SCENARIOS, M

WORLD = MPI.COMM_WORLD
RANK, SIZE = WORLD.rank, WORLD.size
EDGES = {2: [0, 50, M], 3: [0, 111, 111, M]}[SIZE]  # uneven, and one is empty
ROWS = slice(*EDGES[RANK : RANK + 2])
IS_LAST = RANK == SIZE - 1


def block(A):
    """This rank's rows. The last rank holds them in the other storage."""
    other = A[ROWS].toarray() if scipy.sparse.issparse(A) else scipy.sparse.csr_array(A[ROWS])
    return distribute(other if IS_LAST else A[ROWS])


def assert_shared(result):
    assert (
        len(set(WORLD.allgather((result.x.tobytes(), result.x_var.tobytes(), result.n_iter)))) == 1
    )


def match_one_process(folder):
    """On half of the scenarios. Two ranks take one half, and three ranks the other."""
    assert_match_one_process(list(SCENARIOS)[SIZE % 2 :: 2])


def match_one_process_on_the_other_half(folder):
    assert_match_one_process(list(SCENARIOS)[1 - SIZE % 2 :: 2])


def assert_match_one_process(names):
    for name in names:
        scenario = SCENARIOS[name]
        if "rotation" in scenario.measures or name in ("short rows", "cut short"):
            continue
        options = {"tol": 1e-11, "rotate": False}
        found, expected = (
            scenario.solve(block(scenario.A), ROWS, **options),
            scenario.solve(**options),
        )
        assert (found.status, found.method) == ("converged", expected.method), name
        assert name == "newton" or found.measures == expected.measures, name
        # Magnitudes cannot tell x from -x, and rounding decides which a wandering run reaches.
        sign = np.sign(found.x @ expected.x) if found.likelihood.traits.magnitude_only else 1
        assert_close(sign * found.x, expected.x, 1e-8)
        assert_close(sign * found.z, expected.z[ROWS], 1e-8)
        assert_close(found.state.x_var, expected.state.x_var, 1e-5 if name == "newton" else 1e-8)
        assert found.misfit is expected.misfit or abs(found.misfit - expected.misfit) < 1e-6, name
        assert_shared(found)
    assert block(scenario.A).threads <= max(1, len(os.sched_getaffinity(0)))
    assert sum(WORLD.allgather(block(scenario.A).threads)) <= max(SIZE, os.cpu_count())


def run_each_method(folder):
    """With the dense kernels alone, since a rank on another CPU compiles them all again."""
    sparse, known = SCENARIOS["fixed damping"], fg.likelihoods.Gaussian
    lasso = sparse._replace(prior=fg.priors.Laplace(rate=30), options={"mode": "map"})
    steps = {"stepsize": fg.FixedSteps(nu_p=1, tau_r=1e-3, relaxation=1), "damping": 1}
    for scenario, options in [
        (sparse, {"method": "gamp"}),
        (sparse._replace(likelihood=known, options={}), {"stepsize": "scalar"}),
        (lasso, {"method": "convex"}),
        (lasso, {"method": "pdhg", **steps}),
    ]:
        found = scenario.solve(distribute(scenario.A[ROWS]), ROWS, tol=1e-10, **options)
        assert (found.status, found.method) == ("converged", options.get("method", "gamp"))
        assert_close(found.x, scenario.solve(tol=1e-10, **options).x, 1e-7)
        assert_shared(found)
    for method in ("bp", "vamp", "ep"):
        with pytest.raises(ValueError, match=f"method='{method}' needs .*process"):
            sparse.solve(distribute(sparse.A[ROWS]), ROWS, method=method, damping="auto")


def round_otherwise(folder):
    """From here on, the last rank's sums and denoisers are off in their last digits."""
    rng, einsum, evaluate, finish = np.random.default_rng(0), np.einsum, Model.evaluate, Side.finish

    def blurred(values):
        return values * (1 + 1e-15 * rng.standard_normal(np.shape(values)))

    def finish_blurred(side):
        side.state[:] = blurred(side.state)
        return Tally(*blurred(np.array(finish(side))).tolist())

    if IS_LAST:
        np.einsum, Side.finish = lambda *given: blurred(einsum(*given)), finish_blurred
        Model.evaluate = lambda *given: [(blurred(a), blurred(b)) for a, b in evaluate(*given)]


def report_uncertainty(folder):
    rng = np.random.default_rng(0)
    A, x = rng.standard_normal((M, 200)), rng.standard_normal(200) * (rng.random(200) < 0.1)
    y = A @ x + rng.standard_normal(M) * np.linspace(0.5, 2, M)
    for prior, options in [
        (fg.priors.Laplace(rate=20), {"mode": "map"}),
        (fg.priors.Laplace(rate=20), {"mode": "map", "method": "gamp"}),
        (fg.priors.BernoulliGaussian(rate=0.1, var=1), {}),
    ]:
        found, expected = (
            fg.solve(own, prior, fg.likelihoods.Gaussian(y[rows], var=2), tol=1e-9, **options)
            for own, rows in [(distribute(A[ROWS]), ROWS), (A, slice(None))]
        )
        assert_close(np.array(found.debiased()), expected.debiased(), 1e-5)
        assert_close(found.leave_one_out()[1], expected.leave_one_out()[1][ROWS], 1e-5)
    assert_close(np.array(found.credible_interval()), expected.credible_interval(), 1e-5)
    alike = distribute(A[ROWS] + np.roll(A[ROWS], 1, axis=1))
    found = fg.solve(alike, fg.priors.Gaussian(var=1), fg.likelihoods.Gaussian(y[ROWS], var=2))
    with pytest.warns(fg.AccuracyWarning, match="correlated"):
        found.credible_interval()
    with pytest.raises(TypeError, match="not supported under MPI"):
        fg.posterior(alike, found)


def reach_optima(folder):
    from tests.support.optima import (
        OPTIMA,  # its peers would double the start-up of every other job
    )

    rows = slice(*np.minimum(EDGES[RANK : RANK + 2], 120))
    for name, make in OPTIMA.items():
        case = make(0)
        found = case.solve(distribute(case.A[rows]), rows)
        assert found.converged, name
        assert abs(case.excess(found.x)) < 1e-5, name
        assert_shared(found)
    table = np.c_[np.ones(120), 2000 + np.arange(120) % 21].astype(np.float32)
    y = np.random.default_rng(0).standard_normal(120) + (table[:, 1] - 2010)
    models = fg.priors.Uniform(), fg.likelihoods.Gaussian(y[rows], var=1)
    found = fg.solve(distribute(table[rows]), *models, mode="map")
    assert_close(found.x, np.linalg.lstsq(table.astype(float), y)[0], 1e-6)
    separated = OPTIMA["logistic"](0)
    separated = separated._replace(y=separated.A[:, 1] > 0)
    assert "no optimum" in separated.solve(distribute(separated.A[rows]), rows).measures


def multiply(folder):
    """Only the last rank has negative variances, of which the others must learn."""
    rng = np.random.default_rng(0)
    A, centres = rng.standard_normal((M, 20)), rng.standard_normal(20)
    x, s, nu = rng.standard_normal((20, 2)), rng.standard_normal((M, 2)), rng.random((M, 2))
    nu[-1] = -1000
    matrix = block(A)
    for own, B in [(matrix, A), (Standardised(matrix, centres, np.ones(20)), A - centres)]:
        assert_close(np.array(own.forward(x, x)), [B[ROWS] @ x, B[ROWS] ** 2 @ x], 1e-13)
        assert_close(np.array(own.backward(s[ROWS], nu[ROWS])), [B.T @ s, B.T**2 @ nu], 1e-13)


def tie_columns(folder):
    A, y = SCENARIOS["damping"].A, np.arange(M) % 3
    models = fg.priors.GroupLasso(rate=9), fg.likelihoods.Multinomial
    found = fg.solve(distribute(A[ROWS]), models[0], models[1](y[ROWS], classes=3), mode="map")
    assert_close(found.x, fg.solve(A, models[0], models[1](y), mode="map").x, 1e-5)
    with pytest.raises(ValueError, match="shape must be the same on all ranks"):
        fg.solve(block(A), models[0], models[1](y[ROWS], classes=3 + IS_LAST), mode="map")


def raise_together(folder):
    scenario = SCENARIOS["damping"]
    A, spoiled = block(scenario.A), scenario.A.copy()
    spoiled[-1, 3] = np.nan
    with pytest.raises(ValueError, match="A must be finite"):
        block(spoiled)
    with pytest.raises(ValueError, match="one width"):
        block(scenario.A[:, IS_LAST:])
    with pytest.raises(ValueError, match="entries, but A has"):
        scenario.solve(A, slice(7) if IS_LAST else ROWS)
    with pytest.raises(ValueError, match="same on all ranks"):
        scenario.solve(A, ROWS, max_iter=5 + RANK)
    with pytest.raises((ZeroDivisionError, RuntimeError), match="division by zero"):
        scenario.solve(A, ROWS, callback=(lambda r: 1 / (r.n_iter - 4) > 1) if IS_LAST else None)
    with pytest.raises(TypeError, match="distributed"):
        fg.theory.kappa(A)
    assert (
        scenario.solve(A, ROWS, callback=(lambda r: r.n_iter == 4) if IS_LAST else None).n_iter == 4
    )


def resume(folder):
    scenario = SCENARIOS["centring"]
    A, options = block(scenario.A), {"checkpoint": folder / "run", "checkpoint_every": 4}
    scenario.solve(A, ROWS, max_iter=12, **options)
    latest = folder / f"run.{RANK}a"
    at_12 = latest.read_bytes()
    scenario.solve(A, ROWS, max_iter=20, **options)
    if IS_LAST:  # as if killed before it wrote iteration 20
        latest.write_bytes(at_12)
    steps = []
    found = scenario.solve(A, ROWS, callback=steps.append, **options)
    assert steps[0].n_iter == 17
    np.testing.assert_array_equal(found.x, scenario.solve(A, ROWS).x)


def interrupt(folder):
    signal.signal(signal.SIGINT, signal.default_int_handler)
    scenario, endless = SCENARIOS["centring"], {"tol": 0, "checkpoint_every": 10**9}
    A = block(scenario.A)
    for turn, is_pressed in enumerate([IS_LAST, not RANK]):
        options = endless | {"checkpoint": folder / f"pressed{turn}"}

        def press(so_far, is_pressed=is_pressed):
            if so_far.n_iter == 3 and is_pressed:
                threading.Timer(0.01, signal.raise_signal, [signal.SIGINT]).start()

        with pytest.raises(KeyboardInterrupt):
            scenario.solve(A, ROWS, max_iter=10**9, callback=press, **options)
        first = scenario.solve(A, ROWS, max_iter=10**9, callback=lambda _: True, **options)
        assert first.n_iter > 1
        np.testing.assert_array_equal(
            first.x, scenario.solve(A, ROWS, tol=0, max_iter=first.n_iter).x
        )


def use_threads(folder):
    scenario, comm = SCENARIOS["damping"], WORLD.Dup()
    A, inside, refused = distribute(scenario.A[ROWS], comm), threading.Event(), threading.Event()
    expected = scenario.solve(A, ROWS).x

    def linger(so_far):
        inside.set()
        refused.wait()

    with ThreadPoolExecutor(2) as pool:
        np.testing.assert_array_equal(pool.submit(scenario.solve, A, ROWS).result().x, expected)
        first = pool.submit(scenario.solve, A, ROWS, callback=linger)
        inside.wait()
        second = pool.submit(scenario.solve, A, ROWS)
        second.add_done_callback(lambda _: refused.set())
        for run in (first, second):
            with pytest.raises(RuntimeError, match="two threads"):
                run.result()
        own = [distribute(scenario.A[ROWS], WORLD.Dup()) for _ in range(2)]
        for found in pool.map(scenario.solve, own, [ROWS] * 2):
            np.testing.assert_array_equal(found.x, expected)
    np.testing.assert_array_equal(scenario.solve(A, ROWS).x, expected)


def reduce_in_slices(folder):
    """As under a library that cannot count past 50."""
    team, lengths = block(SCENARIOS["damping"].A).team, []

    class Counting(pkl5.Intracomm):
        def Allreduce(self, given, sums):
            lengths.append(len(sums))
            super().Allreduce(given, sums)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_channel, "SLICE_LENGTH", 50)
        patch.setattr(team._channel, "comm", Counting(team._channel.comm))
        np.testing.assert_array_equal(team.total(np.arange(120.0)), SIZE * np.arange(120))
    assert lengths == [50, 50, 20]


def free_communicators(folder):
    scenario, kept = SCENARIOS["damping"], None
    for _ in range(300):  # MPICH has room for 2048
        comm = WORLD.Dup()
        kept = kept or distribute(scenario.A[ROWS], comm)
        distribute(np.ones((1, 1)), comm)
        comm.Free()
    assert len(_lifetime._channels) < 100
    assert scenario.solve(kept, ROWS).converged  # it outlives the caller's communicator


def exit_with_status(folder):
    block(SCENARIOS["damping"].A)
    sys.exit(3) if IS_LAST else WORLD.Barrier()


def finalise_early(folder):
    A = block(SCENARIOS["damping"].A)
    MPI.Finalize() if IS_LAST else SCENARIOS["damping"].solve(A, ROWS)


def crash_outside(folder):
    scenario = SCENARIOS["damping"]
    scenario._replace(y=scenario.y * (np.nan if IS_LAST else 1)).solve(block(scenario.A), ROWS)


def exit_early(folder):
    A = block(SCENARIOS["damping"].A)
    if not IS_LAST:
        SCENARIOS["damping"].solve(A, ROWS)


if __name__ == "__main__":
    warnings.simplefilter("ignore", fg.ConvergenceWarning)
    for function in sys.argv[1].split(","):
        globals()[function](Path(sys.argv[2]))
    print("finished")
