"""The options of `solve` and `Solver`, and what a `Result` promises."""

import dataclasses
import pickle

import numpy as np
import pytest

import fastgamp as fg
from tests.support.problems import (
    STORAGES,
    assert_close,
    assert_finite,
    ridge,
    ridge_problem,
    sparse_recovery,
)


def offset_problem(dtype=float):
    """Undamped GAMP diverges on a matrix whose entries have a mean."""
    rng = np.random.default_rng(0)
    A = (rng.standard_normal((60, 40)) + 1).astype(dtype)
    return ridge_problem(A, rng.standard_normal(60), 1.0)


def test_zero_tolerance_runs_every_iteration_without_warning():
    result = sparse_recovery().solve(tol=0, max_iter=300)
    assert (result.status, result.n_iter, result.converged) == ("max_iter", 300, False)
    assert len(result.history.residual) == len(result.history.damping) == 300


def test_a_missed_tolerance_warns():
    with pytest.warns(fg.ConvergenceWarning, match="max_iter=3.*init=result"):
        assert sparse_recovery().solve(max_iter=3).status == "max_iter"


def test_residual_is_the_undamped_change():
    solver = fg.Solver(*sparse_recovery(), damping=(0.5, 0.01))
    for _ in range(30):
        before = solver.result().state
        residual = solver.step()
    after = solver.result()
    s = before.s + (after.state.s - before.s) / 0.5
    changes = [
        np.linalg.norm(a - b) / np.linalg.norm(a) for a, b in [(after.x, before.x), (s, before.s)]
    ]
    assert residual == pytest.approx(max(changes))
    assert (after.history.theta_s[-1], after.history.theta_x[-1]) == (0.5, 0.01)


def test_heavy_damping_does_not_pass_for_convergence():
    with pytest.warns(fg.ConvergenceWarning):
        assert not sparse_recovery().solve(damping=1e-9, max_iter=20).converged


def test_an_x_still_at_zero_does_not_pass_for_convergence():
    A, y = np.ones((4, 1)), np.full(4, 1.0)
    models = fg.priors.Laplace(rate=2), fg.likelihoods.Gaussian(y, var=1)
    assert not fg.solve(A, *models, mode="map", damping=0.1, tol=0, max_iter=2).x.any()
    result = fg.solve(A, *models, mode="map", damping=0.1, tol=1e-9)
    np.testing.assert_allclose(result.x, [0.5], rtol=1e-6)


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("tol", [1e-6, 0])
def test_divergence_gives_a_finite_state_and_a_warning(tol, dtype, storage):
    problem = offset_problem(dtype)
    with pytest.warns(fg.ConvergenceWarning, match="diverged.*damping='auto'"):
        result = problem.solve(STORAGES[storage](problem.A), damping=1, tol=tol)
    assert result.status == "diverged"
    assert_finite(result)
    solver = fg.Solver(STORAGES[storage](problem.A), *problem[1:], damping=1, tol=0)
    for _ in range(result.n_iter):
        solver.step()
    np.testing.assert_array_equal(result.state.x, solver.result().state.x)


@pytest.mark.parametrize("stepsize", ["vector", "scalar"])
def test_automatic_damping_converges_where_none_diverges(stepsize):
    problem = offset_problem()
    result = problem.solve(stepsize=stepsize, tol=1e-9)
    assert_close(result.x, ridge(problem.A, problem.likelihood.y, 1), 1e-7)
    assert problem.solve(stepsize=stepsize, init=result).n_iter == 1


def test_callback_sees_each_iteration_and_can_stop():
    seen = []

    def callback(result):
        seen.append(result)
        return result.n_iter == 4

    problem = sparse_recovery()
    result = problem.solve(callback=callback)
    assert (result.status, result.n_iter) == ("stopped", 4)
    np.testing.assert_array_equal(seen[1].x, problem.solve(max_iter=2, tol=0).x)


def test_progress_bar(capsys):
    result = sparse_recovery().solve(progress=True)
    assert f"{result.n_iter}/{result.n_iter}" in capsys.readouterr().err


def test_solver_is_solve_step_by_step():
    problem = sparse_recovery()
    solver = fg.Solver(*problem)
    start = solver.result()
    np.testing.assert_allclose(start.z_var, 0.15 * np.sum(problem.A**2, axis=1))
    while solver.status is None:
        solver.step()
    np.testing.assert_array_equal(solver.result().x, problem.solve().x)
    assert not start.state.x.any()


def test_a_partial_state_takes_defaults():
    problem = sparse_recovery()
    state = problem.solve(init=fg.State(x=np.arange(131)), max_iter=0, tol=0).state
    np.testing.assert_array_equal([state.x, state.x_var], [np.arange(131), np.full(131, 0.15)])
    assert not state.s.any()


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.usefixtures("small_chunks")
def test_the_same_input_gives_the_same_bits(storage):
    problem = sparse_recovery(301, 407)
    A = STORAGES[storage](problem.A)
    forms = A, A, fg.prepare(A, threads=2)
    assert len({problem.solve(form, threads=2).x.tobytes() for form in forms}) == 1


def test_result_is_short_to_print_and_can_be_pickled():
    result = sparse_recovery().solve()
    assert repr(result).startswith("Result(status='converged', n_iter=")
    assert len(repr(result)) < 100
    copy = pickle.loads(pickle.dumps(result))
    np.testing.assert_array_equal(copy.x, result.x)
    assert repr(copy.likelihood) == "Gaussian(y=<83 values>, var=0.05)"
    assert not copy.likelihood.y.flags.writeable


def test_models_are_immutable_and_keep_their_own_copy():
    var = np.ones(3)
    prior = fg.priors.Gaussian(var=var)
    var[0] = 5
    assert prior.var[0] == 1
    with pytest.raises(dataclasses.FrozenInstanceError):
        prior.var = 2
    with pytest.raises(ValueError, match="read-only"):
        prior.var[0] = 2
