"""A method that takes over has a budget, and is judged against the answer that it would replace."""

import numpy as np
import pytest
import scipy.fft
from scipy.sparse.linalg import LinearOperator

import fastgamp as fg
from benchmarks import hard_matrices as hard
from benchmarks import regret
from fastgamp import likelihoods, priors
from fastgamp.methods import Snapshot, State
from fastgamp.methods.ep import Ep
from fastgamp.methods.vamp import Vamp
from fastgamp.solver.judge import compare
from fastgamp.solver.problem import pose
from fastgamp.solver.result import messages_of
from tests.support.problems import assert_close, normal

may_not_converge = pytest.mark.filterwarnings("ignore::fastgamp.ConvergenceWarning")


def snapshot_of(result):
    return Snapshot(result.state, messages_of(result))


def methods_in_turn(*problem, **options):
    """Each method that took a step, in order, and the result."""
    solver, methods = fg.Solver(*problem, **options), []
    while solver.status is None:
        methods.append(solver.method)
        solver.step()
    return list(dict.fromkeys(methods)), solver.result()


class Counted(LinearOperator):
    def __init__(self, shape, forward, backward):
        super().__init__(float, shape)
        self.forward, self.backward, self.calls = forward, backward, 0

    def _matvec(self, x):
        self.calls += 1
        return self.forward(x.ravel())

    def _rmatvec(self, s):
        self.calls += 1
        return self.backward(s.ravel())


def test_the_judges_error_is_that_of_refitting_without_each_row():
    rng = np.random.default_rng(0)
    A, y = normal(rng, (30, 20)), normal(rng, 30)
    noise = likelihoods.Gaussian(y, var=0.5)
    results = [fg.solve(A, priors.Gaussian(var=var), noise, method="ep") for var in (1, 0.01)]
    misses, variances = np.zeros((2, 30)), np.zeros((2, 30))
    for k, var in enumerate((1, 0.01)):
        for i in range(30):
            B, rest = np.delete(A, i, 0), np.delete(y, i)
            covariance = np.linalg.inv(B.T @ B / 0.5 + np.eye(20) / var)
            misses[k, i] = A[i] @ covariance @ B.T @ rest / 0.5 - y[i]
            variances[k, i] = A[i] @ covariance @ A[i]
    comparison = compare(pose(A, priors.Gaussian(var=1), noise, "mmse"), *map(snapshot_of, results))
    assert_close(comparison[:2], np.sum(misses**2 / (variances.max(axis=0) + 0.5), axis=1), 1e-6)


@may_not_converge
@pytest.mark.parametrize("seed", range(3))
def test_an_answer_that_takes_the_signal_for_noise_loses_though_its_misfit_is_1(seed):
    truth = hard.hard_problem("kappa 15", seed, 300, 500)
    models = priors.BernoulliGaussian(), likelihoods.Gaussian(truth.likelihood.y)
    poor, good = (fg.solve(truth.A, *models, method=method) for method in ("gamp", "vamp"))
    assert truth.error_db(poor.x) > truth.error_db(good.x) + 15
    assert poor.misfit < 1.2
    problem = pose(truth.A, truth.prior, truth.likelihood, "mmse")
    assert compare(problem, snapshot_of(poor), snapshot_of(good)).later_is_better
    assert compare(problem, snapshot_of(good), snapshot_of(poor)).later_is_far_worse
    tie = compare(problem, snapshot_of(good), snapshot_of(truth.solve(method="ep")))
    assert (tie.later_is_better, tie.later_is_worse) == (False, False)


def test_a_point_where_the_scores_vanish_does_not_win():
    truth = hard.hard_problem("iid", 0, 200, 60)
    noise = likelihoods.Magnitude(abs(truth.likelihood.y), var=truth.likelihood.var)
    zero = Snapshot(State(x=np.zeros(60), x_var=np.zeros(60), s=np.zeros(200)))
    found = snapshot_of(fg.solve(truth.A, truth.prior, noise))
    assert compare(pose(truth.A, truth.prior, noise, "mmse"), zero, found).later_is_better


@pytest.mark.parametrize("learns", [False, True])
def test_a_rival_that_goes_astray_leaves_the_earlier_answer(learns, monkeypatch):
    """Here VAMP solves for a prior that allows no signal, and no other rival is left."""
    trial = regret.Trial.draw(regret.RECIPES["blur, 16384 columns"], learns, seed=0)
    denoise = Vamp.denoise

    def denoise_to_nothing(self):
        self.columns.denoiser_input[:] *= 1e-3
        denoise(self)

    monkeypatch.setattr(Vamp, "denoise", denoise_to_nothing)
    with pytest.warns(fg.ConvergenceWarning):
        result = fg.solve(*trial[:3])
    assert (result.method, result.status) == ("gamp", "stopped")
    assert "earlier iterate" in result.measures
    assert np.sum((result.x - trial.x) ** 2) < 0.3 * np.sum(trial.x**2)


@pytest.mark.parametrize(
    ("family", "m", "methods"),
    [("kappa 4", 600, "gamp"), ("kappa 10", 600, "gamp vamp"), ("kappa 10", 90, "gamp ep")],
)
def test_the_cheapest_method_that_works_gives_the_answer(family, m, methods):
    problem = hard.hard_problem(family, 0, m, m * 5 // 3)
    taken, result = methods_in_turn(problem.A, problem.prior, problem.likelihood)
    assert taken == methods.split()
    assert result.converged
    assert hard.excess_db(problem, result.x) <= hard.MARGIN_DB


@pytest.mark.parametrize("n", [856, 1024])
def test_a_small_operator_is_written_out_if_vamp_gives_up_early(n):
    recipe = regret.Recipe(lambda rng: regret.blur(rng, n), rate=0.02, snr_db=30)
    trial = regret.Trial.draw(recipe, learns=True, seed=2)
    support = np.flatnonzero(trial.x)
    on_support = np.linalg.lstsq(trial.A @ np.eye(n)[:, support], trial.likelihood.y)[0]
    result = fg.solve(*trial[:3])
    assert result.converged
    assert np.linalg.norm(result.x - trial.x) < 2 * np.linalg.norm(on_support - trial.x[support])


def test_an_operator_is_not_written_out_for_a_short_run():
    trial = regret.Trial.draw(regret.RECIPES["transform, 16384 columns"], True, seed=0)
    A = Counted(trial.A.shape, trial.A.matvec, trial.A.rmatvec)
    fg.prepare(A)
    assert A.calls <= 10
    result = fg.solve(A, *trial[1:3])
    assert result.converged
    assert A.calls < 2000
    assert np.sum((result.x - trial.x) ** 2) < 1e-3 * np.sum(trial.x**2)


@pytest.mark.parametrize("seed", range(2))
def test_total_variation_on_an_operator_takes_few_products(seed):
    rng, side = np.random.default_rng(seed), 16
    n, steps = side**2, np.diff(np.eye(side), axis=0)
    gains = np.exp(-30 * scipy.fft.fftfreq(side) ** 2)
    row_blur = scipy.fft.ifft(gains[:, None] * scipy.fft.fft(np.eye(side), axis=0), axis=0).real
    blur = np.kron(row_blur, row_blur)
    D = np.vstack([np.kron(steps, np.eye(side)), np.kron(np.eye(side), steps)])
    y = blur @ np.kron(rng.random((4, 4)), np.ones((4, 4))).ravel() + 0.01 * normal(rng, n)
    differences = likelihoods.Laplace(np.zeros(len(D)), rate=6)
    blocks = likelihoods.Blocks([(n, likelihoods.Gaussian(y, var=1e-4)), (len(D), differences)])
    entries = np.vstack([blur, D])
    A = Counted(entries.shape, entries.dot, entries.T.dot)

    def objective(x):
        return np.sum((blur @ x - y) ** 2) / 2e-4 + 6 * abs(D @ x).sum()

    newton = fg.solve(entries, priors.Uniform(low=0), blocks, mode="map")
    rough = fg.solve(A, priors.Uniform(low=0), blocks, mode="map", tol=1e-4)
    assert (newton.method, rough.method) == ("convex", "proximal")
    assert A.calls < 1200
    assert objective(rough.x) < 1.001 * objective(newton.x)
    assert_close(fg.solve(A, priors.Uniform(low=0), blocks, mode="map").x, newton.x, 1e-3)


def sparse_magnitudes(seed, m=128, n=256, k=5):
    rng = np.random.default_rng(seed)
    A, x = normal(rng, (m, n), complex), np.zeros(n, complex)
    x[rng.choice(n, k, replace=False)] = normal(rng, k, complex)
    y = abs(A @ x + 0.01 * normal(rng, m, complex))
    return (A, priors.BernoulliGaussian(rate=k / n, var=1), likelihoods.Magnitude(y, var=1e-4)), x


def is_recovered(estimate, x):
    turned = estimate * np.exp(1j * np.angle(np.vdot(estimate, x)))
    return np.linalg.norm(turned - x) < 0.02 * np.linalg.norm(x)


@may_not_converge
def test_phase_retrieval_recovers_what_gamp_does_and_restarts_for_the_rest():
    by_gamp = by_default = 0
    for problem, x in map(sparse_magnitudes, range(16)):
        alone, result = fg.solve(*problem, method="gamp"), fg.solve(*problem)
        if is_recovered(alone.x, x) and alone.converged:
            np.testing.assert_array_equal(result.x, alone.x)
        by_gamp += is_recovered(alone.x, x)
        by_default += is_recovered(result.x, x)
    assert 8 <= by_gamp < by_default
    assert by_default >= 14


def test_ep_holds_its_precisions_near_the_fixed_point(monkeypatch):
    trial = regret.Trial.draw(regret.RECIPES["correlated, 600 columns"], False, seed=1)
    factorisations, pose_system = [], Ep.pose_system
    monkeypatch.setattr(Ep, "pose_system", lambda self: factorisations.append(pose_system(self)))
    held = fg.solve(*trial[:3], method="ep")
    assert held.converged
    assert len(factorisations) < held.n_iter
    exact = fg.solve(*trial[:3], method="ep", tol=0, max_iter=400)
    assert np.sum((held.x - exact.x) ** 2) < 0.02 * exact.x_var.sum()
    assert_close(held.z_var, exact.z_var, 0.05)


def test_a_quick_run_of_ep_has_the_exact_cavities_of_its_rows():
    problem = hard.hard_problem("kappa 4", 0, 150, 100)
    quick, exact = problem.solve(method="ep"), problem.solve(method="ep", tol=0, max_iter=60)
    assert_close(quick.z_var, exact.z_var, 1e-3)


@pytest.mark.parametrize("method", ["gamp", "bp", "vamp", "ep", "gibbs", "convex", "proximal"])
def test_the_progress_bar_names_the_method(method, capsys):
    problem = hard.hard_problem("sparse Gaussian", 0, 300, 100)
    is_convex = method in ("convex", "proximal")
    prior = priors.Laplace(rate=3) if is_convex else problem.prior
    options = {"mode": "map" if is_convex else "mmse", "tol": 0, "max_iter": 3}
    fg.solve(problem.A, prior, problem.likelihood, method=method, progress=True, **options)
    titles = {line.split(":")[0] for line in capsys.readouterr().err.split("\r") if line}
    assert titles == {method.upper()}


def test_the_progress_bar_follows_a_switch_and_the_learning_of_a_mode(capsys):
    problem = hard.hard_problem("kappa 10", 0, 90, 150)
    problem.solve(progress=True)
    assert capsys.readouterr().err.split("\r")[-1].startswith("EP")
    noise = likelihoods.Gaussian(problem.likelihood.y)
    fg.solve(problem.A, priors.Laplace(), noise, mode="map", progress=True)
    assert "learning" in capsys.readouterr().err
    problem.solve()
    assert not capsys.readouterr().err
