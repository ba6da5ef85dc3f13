"""What `test_mpi` runs on each rank: ``python -m tests.on_ranks FUNCTION FOLDER``."""

import os
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
from mpi4py import MPI

import fastgamp as fg
from fastgamp.mpi import distribute
from tests.optima import OPTIMA
from tests.problems import assert_close
from tests.scenarios import SCENARIOS, M

RANK, SIZE = MPI.COMM_WORLD.rank, MPI.COMM_WORLD.size
EDGES = {2: [0, 50, M], 3: [0, 111, 111, M]}[SIZE]  # uneven, and one is empty
ROWS = slice(*EDGES[RANK : RANK + 2])
IS_LAST = RANK == SIZE - 1


def block(A):
    """This rank's rows. The last rank holds them in the other storage."""
    other = A[ROWS].toarray() if scipy.sparse.issparse(A) else scipy.sparse.csr_array(A[ROWS])
    return distribute(other if IS_LAST else A[ROWS])


def match_one_process(folder):
    for name, scenario in list(SCENARIOS.items())[SIZE % 2 :: 2]:  # each launch takes half
        if "rotation" in scenario.measures or name in ("short rows", "cut short"):
            continue
        options = {"tol": 1e-11, "rotate": False}
        found, expected = (
            scenario.solve(block(scenario.A), ROWS, **options),
            scenario.solve(**options),
        )
        assert (found.status, found.method) == ("converged", expected.method), name
        assert name == "newton" or found.measures == expected.measures, name
        assert_close(found.x, expected.x, 1e-8)
        assert_close(found.z, expected.z[ROWS], 1e-8)
        assert_close(found.x_var, expected.x_var, 1e-5 if name == "newton" else 1e-8)
        assert found.misfit is expected.misfit or abs(found.misfit - expected.misfit) < 1e-6, name
        assert len(set(MPI.COMM_WORLD.allgather((found.x.tobytes(), found.n_iter)))) == 1
    assert block(scenario.A).threads <= max(1, len(os.sched_getaffinity(0)))
    assert sum(MPI.COMM_WORLD.allgather(block(scenario.A).threads)) <= max(SIZE, os.cpu_count())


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
    rows = slice(*np.minimum(EDGES[RANK : RANK + 2], 120))
    for name, make in OPTIMA.items():
        case = make(0)
        found = case.solve(distribute(case.A[rows]), rows)
        assert found.converged, name
        assert abs(case.excess(found.x)) < 1e-5, name
        assert len(set(MPI.COMM_WORLD.allgather(found.x.tobytes()))) == 1, name
    separated = OPTIMA["logistic"](0)
    separated = separated._replace(y=separated.A[:, 1] > 0)
    assert "no optimum" in separated.solve(distribute(separated.A[rows]), rows).measures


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
