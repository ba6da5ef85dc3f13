"""The theory against dense linear algebra, and the solver against the theory."""

import itertools

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

import fastgamp as fg
from fastgamp import theory
from fastgamp.theory import _gaussian, _local
from tests.support import paper
from tests.support.problems import STORAGES, assert_close, normal, ridge, ridge_problem

SHAPES = [(120, 60), (60, 120)]


def ill_conditioned(shape, kappa=6, noise_var=1e-6):
    rng = np.random.default_rng(0)
    A = theory.geometric_matrix(*shape, kappa, rng=rng)
    return ridge_problem(A, A @ normal(rng, shape[1]), noise_var)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, fg.prepare])
@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.complex128])
@pytest.mark.parametrize("shape", [(90, 50), (50, 90), (1, 5), (7, 3)])
@pytest.mark.parametrize("scale", [1, 1e-12])
def test_kappa_against_the_svd(scale, shape, dtype, form):
    A = (normal(np.random.default_rng(0), shape, dtype) + 0.1) * scale
    squares = scipy.linalg.svdvals(A.astype(complex)) ** 2
    tolerance = 1e-5 if dtype == np.float32 else 1e-10
    assert theory.kappa(form(A)) == pytest.approx(squares.max() / squares.mean(), tolerance)


def test_example_matrices_have_the_kappa_of_the_paper():
    assert theory.kappa(theory.iid_matrix(1600, 400, rng=0)) == pytest.approx(1.5**2, 0.03)
    assert theory.kappa(theory.subsampled_unitary_matrix(40, 90, rng=0)) == pytest.approx(1)
    assert theory.kappa(theory.low_rank_matrix(90, 60, 12, rng=0)) == pytest.approx(5)
    assert theory.kappa(theory.geometric_matrix(50, 80, 7.5, rng=0)) == pytest.approx(7.5)
    taps = np.array([1, 2j, -0.5])
    A, power = theory.circulant_matrix(taps, 64), np.abs(np.fft.fft(taps, 64)) ** 2
    np.testing.assert_array_equal(A.toarray(), scipy.linalg.circulant(np.pad(taps, (0, 61))))
    assert theory.kappa(A) == pytest.approx(power.max() / power.mean())


def test_a_million_columns():
    scales = np.append(np.ones(499_999), 5)
    A = sp.hstack([sp.diags_array(scales)] * 2, format="csr")
    assert theory.kappa(A) == pytest.approx(25 / np.mean(scales**2))


@pytest.mark.parametrize(("m", "n"), SHAPES)
def test_kappa_max_is_the_formula_of_theorem_2(m, n):
    theta_s, theta_x = 0.9, 0.4
    top = (2 - theta_s) * m + theta_s * n if m >= n else (2 - theta_x) * n + theta_x * m
    gamma = 2 * top / (theta_s * theta_x * m * n)
    assert theory.kappa_max(m, n, theta_s, theta_x) == pytest.approx(min(m, n) * gamma)


def test_critical_damping_of_the_papers_experiment():
    thetas = [
        theory.critical_damping(theory.geometric_matrix(200, 100, k, rng=0)) for k in (1, 4, 10)
    ]
    np.testing.assert_allclose(thetas, [1, 0.883, 0.584], atol=5e-4)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("noise_var", [1e-6, 1e-2])
def test_the_threshold_is_sharp(shape, noise_var):
    problem = ill_conditioned(shape, noise_var=noise_var)
    noise = {"noise_var": noise_var} if noise_var > 1e-6 else {}
    theta = theory.critical_damping(problem.A, **noise)
    options = {"stepsize": "scalar", "tol": 1e-9, "max_iter": 50_000}
    result = problem.solve(damping=0.98 * theta, **options)
    assert_close(result.x, ridge(problem.A, problem.likelihood.y, noise_var), 1e-6)
    with pytest.warns(fg.ConvergenceWarning):
        assert problem.solve(damping=1.02 * theta, **options).status == "diverged"


@pytest.mark.parametrize("shape", SHAPES)
def test_kappa_limit_is_the_formula_of_the_lemma(shape):
    A, variances = ill_conditioned(shape).A, {"prior_var": 2, "noise_var": 0.03}
    steps = theory.fixed_point_stepsizes(A, stepsize="scalar", **variances)
    gamma = (2 / steps.tau_x - 0.5 / 2) * (2 / steps.nu_s - 0.8 * 0.03) / (0.4 * np.sum(A**2))
    assert theory.kappa_limit(A, damping=(0.8, 0.5), **variances) == pytest.approx(60 * gamma)
    quiet = theory.kappa_limit(A, prior_var=1, noise_var=1e-14, damping=(0.8, 0.5))
    assert quiet == pytest.approx(theory.kappa_max(*shape, 0.8, 0.5))


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("stepsize", ["vector", "scalar"])
@pytest.mark.parametrize("per_entry", [False, True])
def test_stepsizes_settle_where_predicted(shape, stepsize, per_entry):
    rng, (m, n) = np.random.default_rng(0), shape
    A = normal(rng, shape) * rng.uniform(0.5, 2, n)
    prior_var, noise_var = (rng.uniform(1, 2, n), rng.uniform(1, 9, m)) if per_entry else (2, 3)
    steps = theory.fixed_point_stepsizes(
        A, prior_var=prior_var, noise_var=noise_var, stepsize=stepsize
    )
    models = (
        fg.priors.Gaussian(var=prior_var),
        fg.likelihoods.Gaussian(normal(rng, m), var=noise_var),
    )
    for damping, start in itertools.product([0.5, (0.2, 0.9)], [1e-6, 1e6]):
        options = {"stepsize": stepsize, "damping": damping, "init": fg.State(x_var=start)}
        result = fg.solve(A, *models, max_iter=300, tol=0, **options)
        average = np.mean if stepsize == "scalar" else np.asarray
        assert_close(average(result.x_var), steps.tau_x, 1e-10)
        assert_close(1 / (1 / steps.tau_r + 1 / prior_var) * np.ones(n), result.x_var, 1e-10)
        assert_close(1 / (steps.nu_p + 1 / noise_var) * np.ones(m), result.z_var, 1e-10)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("damping", [0.3, (0.9, 0.2), (0.3, 0.8), "edge"])
def test_the_error_decays_at_the_predicted_rate(shape, damping):
    # A spectrum with gaps, since close modes take longer than rounding allows to tell apart.
    rng, variances = np.random.default_rng(1), {"prior_var": 1, "noise_var": 1e-3}
    U, _, Vt = np.linalg.svd(normal(rng, shape), full_matrices=False)
    problem = ridge_problem(
        (U * np.repeat([1, 0.3, 0.1], [5, 45, 10])) @ Vt, normal(rng, shape[0]), 1e-3
    )
    if damping == "edge":
        damping = 0.9995 * theory.critical_damping(problem.A, **variances)
    rate = theory.convergence_rate(problem.A, damping=damping, **variances)
    options = {"stepsize": "scalar", "damping": damping, "init": fg.State(x=normal(rng, shape[1]))}
    result = problem.solve(tol=1e-11, max_iter=50_000, **options)
    tail = result.history.residual[result.n_iter // 2 :]
    assert np.polyfit(np.arange(len(tail)), np.log(tail), 1)[0] == pytest.approx(np.log(rate), 0.03)
    assert theory.spectral_radius(problem.A, result) == pytest.approx(rate, 1e-6)


@pytest.mark.parametrize("damping", [0.4, (0.3, 0.8), 0.9])
def test_iterative_methods_agree_with_dense_ones(damping, monkeypatch):
    problem = ill_conditioned((120, 60), noise_var=1e-3)
    result = problem.solve()

    def both():
        rate = theory.convergence_rate(problem.A, prior_var=1, noise_var=1e-3, damping=damping)
        return rate, theory.spectral_radius(problem.A, result, damping)

    expected = both()
    monkeypatch.setattr(_local, "_MAX_DENSE_SIZE", 0)
    monkeypatch.setattr(_gaussian, "_MAX_DENSE_SIZE", 0)
    assert both() == pytest.approx(expected, 2e-3)


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_no_run_that_meets_theorem_3_leaves_its_fixed_point(binary, seed):
    rng = np.random.default_rng(seed)
    A = theory.geometric_matrix(100, 40, 8, rng=rng)
    z = A @ normal(rng, 40)
    noise = (
        fg.likelihoods.Probit(z > 0, var=0.01) if binary else fg.likelihoods.Gaussian(z, var=0.01)
    )
    problem = A, fg.priors.Gaussian(var=1), noise
    steps = fg.FixedSteps(nu_p=rng.uniform(20, 60, 100), tau_r=rng.uniform(0.5, 2, 40))
    fixed = fg.solve(*problem, stepsize=steps, damping=0.1, tol=1e-11, max_iter=20_000)
    assert not theory.local_stability(A, fixed, 1).guaranteed
    edge = 0.99 / theory.local_stability(A, fixed).norm
    for damping in [edge, (1, edge**2), (edge**2, 1)]:
        assert theory.local_stability(A, fixed, damping).guaranteed
        assert theory.spectral_radius(A, fixed, damping) < 1
        start = fg.State(x=fixed.x + 0.1 * normal(rng, 40), s=fixed.state.s)
        again = fg.solve(
            *problem, stepsize=steps, damping=damping, init=start, tol=1e-10, max_iter=20_000
        )
        assert_close(again.x, fixed.x, 1e-7)


def test_normalised_matrix_and_slopes():
    rng = np.random.default_rng(0)
    A = normal(rng, (80, 120))
    y = A @ (normal(rng, 120) * (rng.random(120) < 0.1)) + 0.5 * normal(rng, 80)
    result = fg.solve(
        A,
        fg.priors.BernoulliGaussian(rate=0.1, var=1),
        fg.likelihoods.Gaussian(y, var=0.3),
        method="gamp",
        tol=1e-10,
    )
    nu_s = 1 / (A**2 @ result.x_var + 0.3)
    norm = np.linalg.norm(np.sqrt(nu_s)[:, None] * A * np.sqrt(result.x_var), 2)
    stability = theory.local_stability(A, result, (0.1, 0.2))
    assert (stability.norm, stability.margin) == pytest.approx((norm, 1 - 0.02 * norm**2))
    assert stability.max_slope == pytest.approx(np.max(result.x_var * (nu_s @ A**2)))
    assert stability.max_slope > 1
    assert not stability.guaranteed


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("coupling", [0.004, 0.03, 1])
def test_walk_summability(storage, dtype, coupling):
    rng = np.random.default_rng(0)
    A = (np.eye(70, 50) + coupling * normal(rng, (70, 50), dtype)) * rng.uniform(1, 9, 50)
    unit = A / np.linalg.norm(A, axis=0)
    radius = np.linalg.eigvalsh(np.abs(np.eye(50) - unit.conj().T @ unit))[-1]
    assert theory.walk_sum_radius(STORAGES[storage](A)) == pytest.approx(radius)
    assert theory.is_walk_summable(STORAGES[storage](A)) == (radius < 1) == (coupling == 0.004)


def test_diagnosis_names_the_cause():
    rng = np.random.default_rng(0)
    A = normal(rng, (300, 200))
    cases = {
        "non-zero mean": sp.csr_array(A > 1),
        "uneven row scales": A * np.exp(normal(rng, (300, 1))),
        "uneven column scales": A * np.exp(normal(rng, 200)),
        "correlation": A + np.roll(A, 1, 1) + np.roll(A, 2, 1) + np.roll(A, 3, 1),
    }
    for cause, matrix in cases.items():
        diagnosis = theory.diagnose(matrix)
        assert next(iter(diagnosis.causes)) == cause
        assert diagnosis.damping == pytest.approx(theory.critical_damping(matrix))
        assert cause in str(diagnosis)
    assert "none needed" in str(theory.diagnose(A[:, :50]))
    assert list(theory.diagnose(np.ones((30, 40))).causes) == ["non-zero mean"]
    assert theory.diagnose(np.zeros((30, 40))).damping == 1


@pytest.mark.parametrize("relaxation", [0, 0.5, 1])
def test_pdhg_is_the_papers_iteration(relaxation):
    rng = np.random.default_rng(0)
    A, y, nu, tau = normal(rng, (30, 50)), normal(rng, 30), 0.1, 0.05
    models = fg.priors.Laplace(rate=2), fg.likelihoods.Gaussian(y, var=0.5)
    x, x_bar, s = np.zeros(50), np.zeros(50), np.zeros(30)
    for _ in range(12):
        s = (s + nu * (A @ x_bar - y)) / (1 + 0.5 * nu)
        x, last = paper.soft_threshold(2)(x - tau * A.T @ s, tau)[0], x
        x_bar = x + relaxation * (x - last)
    result = fg.pdhg(A, *models, nu_p=nu, tau_r=tau, relaxation=relaxation, max_iter=12, tol=0)
    assert_close(result.x, x, 1e-12)
    assert_close(result.state.s, s, 1e-12)
    if relaxation == 0:
        steps = fg.FixedSteps(nu_p=nu, tau_r=tau)
        gamp = fg.solve(A, *models, mode="map", stepsize=steps, damping=1, max_iter=12, tol=0)
        assert_close(gamp.x, x, 1e-12)


@pytest.mark.parametrize("given", [{}, {"nu_p": np.full(60, 0.3)}, {"tau_r": 0.01}])
def test_pdhg_chooses_steps_that_converge(given):
    rng = np.random.default_rng(0)
    A, y = normal(rng, (60, 20)) + 1, normal(rng, 60)
    result = fg.pdhg(*ridge_problem(A, y, 2), tol=1e-10, max_iter=20_000, **given)
    assert_close(result.x, ridge(A, y, 2), 1e-7)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: theory.kappa_max(3, 4, 0, 1), "damping"),
        (lambda: theory.geometric_matrix(5, 4, 9), "kappa must be between"),
        (lambda: theory.low_rank_matrix(5, 4, 5), "rank must be at most"),
        (lambda: theory.convergence_rate(np.eye(2), prior_var=1, noise_var=0), "noise_var"),
        (
            lambda: theory.local_stability(np.eye(3), ridge_problem(np.eye(2), [1, 1], 1).solve()),
            "shape",
        ),
        (lambda: fg.FixedSteps(nu_p=1, tau_r=1, relaxation=2), "relaxation"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
