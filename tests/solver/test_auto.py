"""With default options, hard problems are solved, and each measure leaves the model as it was."""

import numpy as np
import pytest
import scipy.sparse
from scipy.special import expit, logit
from scipy.stats import norm

import fastgamp as fg
from benchmarks import hard_matrices as hard
from benchmarks.problems import Problem, generate
from fastgamp.gaussian import cost
from fastgamp.methods.gamp.damping import AutoDamping
from tests.support import paper, peers
from tests.support.problems import (
    STORAGES,
    assert_close,
    assert_finite,
    normal,
    ridge,
    ridge_problem,
)

may_not_converge = pytest.mark.filterwarnings("ignore::fastgamp.ConvergenceWarning")


@pytest.mark.parametrize("family", hard.FAMILIES)
def test_hard_matrices(family):
    problem = hard.hard_problem(family, 0, 300, 500)
    assert hard.excess_db(problem, problem.solve(tol=1e-4).x) <= hard.MARGIN_DB


def expectation_propagation(A, prior, likelihood, theta=0.2, steps=80):
    """Roughly the posterior mean under a spike-and-slab prior and a probit, by plain dense EP."""
    (m, n), signs = A.shape, np.where(likelihood.y > 0, 1, -1)
    rate, var = prior.rate, prior.var
    # The sites are two rows: their precisions, and those times their means.
    x_sites = np.array([np.full(n, 1 / (rate * var)), np.zeros(n)])
    z_sites = np.zeros((2, m))

    def cavities(mean, variance, sites):
        precision = np.maximum(1 / variance - sites[0], 1e-6 / variance)
        return (mean / variance - sites[1]) / precision, 1 / precision

    def matched(sites, cavity_mean, cavity_var, mean, variance):
        new = np.array([1 / variance - 1 / cavity_var, mean / variance - cavity_mean / cavity_var])
        return sites + theta * (new - sites)

    for _ in range(steps):
        covariance = np.linalg.inv(A.T * z_sites[0] @ A + np.diag(x_sites[0]))
        x = covariance @ (A.T @ z_sites[1] + x_sites[1])

        p, p_var = cavities(A @ x, np.sum(A @ covariance * A, axis=1), z_sites)
        scale = np.sqrt(p_var + likelihood.var)
        t = signs * p / scale
        hazard = np.exp(norm.logpdf(t) - norm.logcdf(t))
        z = p + signs * p_var * hazard / scale
        z_var = p_var * (1 - p_var * hazard * (hazard + t) / scale**2)
        z_sites = matched(z_sites, p, p_var, z, z_var)

        r, r_var = cavities(x, np.diag(covariance), x_sites)
        evidence = norm.logpdf(r, scale=np.sqrt(r_var + var)) - norm.logpdf(r, scale=np.sqrt(r_var))
        included, gain = expit(logit(rate) + evidence), var / (var + r_var)
        mean = included * gain * r
        variance = included * (gain * r_var + (1 - included) * (gain * r) ** 2)
        # A site of negative precision could leave no posterior, so such a one stays as it is.
        new_sites = matched(x_sites, r, r_var, mean, variance)
        x_sites = np.where(new_sites[0] > 0, new_sites, x_sites)
    return mean


def cosine(a, b):
    return a @ b / np.linalg.norm(a) / np.linalg.norm(b)


@pytest.mark.parametrize("family", hard.FAMILIES)
def test_hard_matrices_with_signs_only(family):
    problem = hard.with_signs_only(hard.hard_problem(family, 0, 150, 250))
    result = problem.solve(tol=1e-3)
    assert result.converged
    A = scipy.sparse.csr_array(problem.A).toarray()
    reference = expectation_propagation(A, problem.prior, problem.likelihood)
    # Signs say little of x's size, and how much they say of its direction depends on the family.
    assert cosine(result.x, problem.x) > cosine(reference, problem.x) - 0.03
    if family not in ("sparse Gaussian", "0/1 at 4%"):  # where the reference is much the worse
        assert cosine(result.x, reference) > 0.9
    assert problem.error_db(result.x) < 0


def test_an_easy_problem_is_left_alone():
    problem = hard.hard_problem("iid", 0)
    result = problem.solve()
    assert result.measures == ()
    np.testing.assert_array_equal(result.x, problem.solve(damping=1).x)


@pytest.mark.parametrize(
    ("matrix", "tol", "limit", "measure"),
    [("csr 20kx40k", 1e-5, 300, "damping"), ("csr 20kx40k 0/1", 1e-4, 100, "centring")],
)
def test_large_sparse_matrices(matrix, tol, limit, measure):
    problem = generate(matrix, snr_db=20)
    result = problem.solve(tol=tol, max_iter=limit)
    assert result.measures == (measure,)
    assert problem.error_db(result.x) < -20


@may_not_converge
@pytest.mark.parametrize("matrix", ["ldpc", "thin"])
def test_where_the_approximation_is_poor_it_gives_up_and_beats_fixed_damping(matrix, request):
    if matrix == "ldpc":
        A = peers.mmread(request.getfixturevalue("data") / "ldpc_mackay_4000x8000.mtx")
        problem = Problem.on(A.tocsr().astype(float), np.random.default_rng(0), 20).prepared()
    else:
        problem = generate("csr 20kx40k thin", snr_db=20).prepared()
    with pytest.warns(fg.ConvergenceWarning, match="stopped making progress"):
        result = problem.solve(method="gamp", tol=1e-9)
    assert result.status == "stopped"
    assert result.n_iter < 1000
    fixed = (problem.solve(damping=theta, max_iter=150).x for theta in (1, 0.8, 0.5, 0.2))
    assert problem.error_db(result.x) < min(map(problem.error_db, fixed))


def shifted(dtype=float, shift=5):
    rng = np.random.default_rng(0)
    A = normal(rng, (90, 40), dtype) + shift * normal(rng, 40, dtype)
    A[7], A[:, 3], A[:, 4] = 0, 0, np.arange(90) != 7
    return A, normal(rng, 90, dtype)


@pytest.mark.usefixtures("small_chunks")
@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize(("dtype", "phase"), [(float, 1), (float, 1j), (complex, 1)])
def test_centring_is_the_papers_algorithm_on_the_enlarged_matrix(
    storage, dtype, phase, monkeypatch
):
    monkeypatch.setattr(AutoDamping, "observe", lambda *_: None)
    A, y = shifted(dtype)
    A, y = np.delete(np.delete(A, 7, 0), 3, 1), phase * np.delete(y, 7)
    result = ridge_problem(STORAGES[storage](A), y, 0.5).solve(
        method="gamp", max_iter=6, tol=0, threads=2
    )
    assert result.measures == ("centring",)

    means, (m, n) = A.mean(axis=0), A.shape
    enlarged = np.block([[A - means, np.ones((m, 1))], [means, -1]])
    g_s = paper.gaussian_noise(np.append(y, 0), np.append(np.full(m, 0.5), 1e-30))
    prior_var = np.append(np.ones(n), 1e30)

    def g_x(r, tau_r):
        return r * prior_var / (prior_var + tau_r), prior_var / (prior_var + tau_r)

    iterates = paper.gamp(enlarged, g_x, g_s, 0, np.append(np.ones(n), 0))
    expected = [next(iterates) for _ in range(6)][-1]
    assert_close(result.x, expected.x[:n], 1e-9)
    assert_close(result.x_var, expected.tau_x[:n], 1e-9)


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.complex128])
@pytest.mark.parametrize(
    ("measure", "options"),
    [("centring", {"method": "gamp"}), ("rotation", {"rotate": True}), ("newton", {})],
)
@pytest.mark.parametrize("shape", ["tall", "wide"])
def test_measures_leave_the_model_unchanged(shape, measure, options, dtype, storage):
    A, y = (part[: 90 if shape == "tall" else 25] for part in shifted(dtype))
    var = np.linspace(0.5, 2, len(y))
    models = fg.priors.Gaussian(var=1), fg.likelihoods.Gaussian(y, var=var)
    tol, tolerance = (1e-5, 1e-3) if dtype == np.float32 else (1e-10, 1e-8)
    result = fg.solve(STORAGES[storage](A), *models, **options, tol=tol)
    assert result.measures[0] == measure
    x = ridge(A / np.sqrt(var)[:, None], y / np.sqrt(var), 1)
    assert_close(result.x, x, tolerance)
    assert_close(result.z, A @ x, tolerance)
    assert_close(np.delete(result.state.s, 7), np.delete((A @ x - y) / var, 7), 10 * tolerance)
    assert (result.x[3], result.x_var[3], result.z_var[7]) == (0, 1, 0)


def test_with_an_intercept_a_shift_of_the_columns_changes_no_prediction():
    rng = np.random.default_rng(0)
    X, y = normal(rng, (150, 60)), normal(rng, 150)
    models = fg.priors.Gaussian(var=np.append(np.ones(60), 1e12)), fg.likelihoods.Gaussian(y, var=1)
    plain, moved = (
        fg.solve(np.c_[X + shift, np.ones(150)], *models, tol=1e-8) for shift in (0, 100)
    )
    assert_close(moved.z, plain.z, 1e-6)
    assert_close(moved.z_var, plain.z_var, 0.02)  # centring changes what GAMP approximates


def test_rotation_gives_nearly_the_variances_of_z():
    A = fg.theory.geometric_matrix(200, 300, 10, rng=0)
    result = ridge_problem(A, np.ones(200), 0.01).solve(rotate=True)
    exact = np.diag(A @ np.linalg.solve(A.T @ A / 0.01 + np.eye(300), A.T))
    assert_close(result.z_var, exact, 0.1)  # the columns share one stepsize


@pytest.mark.parametrize("shape", [(80, 30), (30, 80)])
def test_rotation_of_another_likelihood_keeps_its_mode(shape):
    rng = np.random.default_rng(0)
    A, labels = fg.theory.geometric_matrix(*shape, 5, rng=rng), np.sign(normal(rng, shape[0]))
    models = fg.priors.Gaussian(var=9), fg.likelihoods.Logistic(labels)
    result = fg.solve(A, *models, mode="map", rotate=True, tol=1e-10)
    assert result.measures == ("rotation",)
    assert_close(result.x / 9, A.T @ (labels / (1 + np.exp(labels * (A @ result.x)))), 1e-8)
    assert_close(result.z, A @ result.x, 1e-8)


@may_not_converge
def test_rotation_obeys_its_switch_and_its_budget(monkeypatch):
    problem = hard.hard_problem("kappa 10", 0, 150, 250)
    result = problem.solve()
    assert "rotation" in result.measures
    assert problem.solve(init=result, tol=1e-4).n_iter == 1
    assert "rotation" not in problem.solve(rotate=False, max_iter=400).measures
    assert problem.solve(rotate=True).measures[0] == "rotation"
    monkeypatch.setattr(cost, "MEMORY_BUDGET", 8 * 150**2)
    assert "rotation" not in problem.solve(max_iter=400).measures
    assert "rotation" not in problem.solve(max_iter=400, rotate=True).measures


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"rotate": "yes"}, TypeError),
        ({"rotate": True, "damping": 1}, ValueError),
        ({"rotate": True, "stepsize": fg.FixedSteps(nu_p=1, tau_r=1)}, ValueError),
    ],
)
def test_a_rotation_that_cannot_be_had(options, error):
    with pytest.raises(error, match="rotate"):
        ridge_problem(np.eye(2), [1, 2], 1).solve(**options)


def test_newtons_method_leaves_the_variances_at_their_fixed_point():
    A = fg.theory.geometric_matrix(120, 60, 12, rng=0)
    result = ridge_problem(A, np.ones(120), 1e-4).solve(tol=1e-9, rotate=False)
    assert "newton" in result.measures
    assert_close(result.x, ridge(A, np.ones(120), 1e-4), 1e-7)
    steps = fg.theory.fixed_point_stepsizes(A, prior_var=1, noise_var=1e-4)
    assert_close(result.state.x_var, steps.tau_x, 1e-4)


@pytest.mark.parametrize("max_iter", range(1, 12))
def test_a_run_cut_short_while_blowing_up_returns_something_sane(max_iter):
    problem = hard.hard_problem("kappa 15", 0, 150, 250)
    with pytest.warns(fg.ConvergenceWarning, match="best iterate"):
        result = problem.solve(max_iter=max_iter)
    assert_finite(result)
    assert problem.error_db(result.x) <= problem.error_db(problem.solve(max_iter=1, tol=0).x)


def test_when_every_try_blows_up_the_start_is_returned(monkeypatch):
    monkeypatch.setattr(
        AutoDamping, "observe", lambda self, *_: setattr(self, "starts_over", False)
    )
    monkeypatch.setattr(AutoDamping, "tighten", lambda self: setattr(self, "starts_over", True))
    problem = hard.hard_problem("mean 1", 0, 60, 100)
    with pytest.warns(fg.ConvergenceWarning, match="diverged"):
        result = problem.solve(stepsize="scalar", method="gamp")
    assert result.measures == ("restart", "earlier iterate")
    np.testing.assert_array_equal([result.x, result.x_var], [np.zeros(100), np.full(100, 0.1)])


@pytest.mark.parametrize("dtype", ["float64", "float32", "complex128"])
def test_a_run_that_goes_on_past_its_fixed_point_takes_no_measure(dtype):
    result = generate("dense 256x512", dtype).solve(tol=0, max_iter=400)
    assert (result.method, result.measures, result.n_iter) == ("gamp", (), 400)
