"""Every model, in every mode: its denoiser against its density, and a planted signal."""

import itertools

import numpy as np
import pytest
import scipy.optimize
from scipy import special

import fastgamp as fg
from fastgamp import likelihoods, priors
from tests.support.catalogue import (
    CASES,
    COMPLEX,
    LIKELIHOODS,
    PRIORS,
    plane_posterior,
    shrink,
)
from tests.support.problems import STORAGES, assert_close, normal, ridge, sparse_recovery

INPUTS, VARIANCES = (-30, -1.3, 0.4, 2.1, 25), (1e-3, 0.7, 100)


def test_the_catalogue_is_complete():
    rng = np.random.default_rng(0)
    measured = {type(entry.model(np.ones(2), rng)).__name__ for entry in LIKELIHOODS.values()}
    assert measured == set(likelihoods.__all__) - {"Likelihood", "Blocks", "Multinomial"}
    separable = set(priors.__all__) - {
        "Prior",
        "Blocks",
        "PlugAndPlay",
        "GroupLasso",
        "GroupSparse",
    }
    assert {type(entry.model).__name__ for entry in PRIORS.values()} == separable


@pytest.mark.parametrize(("name", "mode"), CASES)
def test_denoiser_against_its_density(name, mode):
    options = {"mode": mode, "inputs": INPUTS, "variances": VARIANCES}
    if name in PRIORS:
        entry = PRIORS[name]
        assert (
            fg.check_denoiser(entry.model, entry.log_density, atoms=entry.atoms, **options) < 1e-5
        )
        return
    for z, inputs in [(-3.1, INPUTS[::2]), (0.9, (INPUTS[0], *INPUTS[1::2]))]:
        check_likelihood(LIKELIHOODS[name], z, options | {"inputs": inputs})


@pytest.mark.slow
@pytest.mark.parametrize("z", [-3.1, 0.9])
@pytest.mark.parametrize(("name", "mode"), [case for case in CASES if case[0] in LIKELIHOODS])
def test_likelihood_against_its_density_at_every_input(name, mode, z):
    check_likelihood(LIKELIHOODS[name], z, {"mode": mode, "inputs": INPUTS, "variances": VARIANCES})


def check_likelihood(entry, z, options):
    model, mode = entry.model(np.array([z]), np.random.default_rng(0)), options["mode"]
    if entry.log_density is None:  # a point mass
        np.testing.assert_allclose(model.denoise([5], 2, mode), [[z], [0]], atol=1e-28)
        return
    assert fg.check_denoiser(model, lambda z, *_: entry.log_density(z, model), **options) < 1e-5
    for p, p_var in itertools.product(INPUTS, VARIANCES):  # s and nu_s are computed apart from z
        (s, nu_s), posterior = model.evaluate(mode, np.array([p], float), p_var)
        np.testing.assert_allclose([p - p_var * s, p_var - p_var**2 * nu_s], posterior, 1e-6, 1e-7)


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize(("name", "mode"), CASES)
def test_recovers_a_planted_signal(name, mode, storage):
    rng, (m, n) = np.random.default_rng(0), (1600, 100)
    prior = PRIORS.get(name, PRIORS["Gaussian"])
    x, A = prior.draw(rng, n), normal(rng, (m, n)) / np.sqrt(n)
    likelihood = LIKELIHOODS.get(name, LIKELIHOODS["Gaussian noise"]).model(A @ x, rng)
    result = fg.solve(STORAGES[storage](A), prior.model, likelihood, mode=mode, tol=1e-5)
    binary = name in ("Probit", "Logistic", "Hinge")
    sign = np.sign(result.x @ x) if name == "Magnitude" else 1
    scale = np.linalg.norm(x) / np.linalg.norm(result.x) if name == "Hinge" else 1
    assert_close(scale * sign * result.x, x, 0.55 if binary else 0.15)
    if mode == "mmse" and name not in ("Hinge", "Exact"):  # the variances foretell the error
        assert np.sum((sign * result.x - x) ** 2) < 2.5 * result.x_var.sum() + 1e-9


@pytest.mark.parametrize(("centre", "var"), [(0.3 + 0.2j, 1), (-2 + 4j, 0.2), (0j, 2), (2j, 0.3)])
@pytest.mark.parametrize("name", COMPLEX)
def test_complex_denoisers(name, centre, var):
    model, log_density, atom = COMPLEX[name]
    expected = plane_posterior(log_density, centre, var, atom)
    np.testing.assert_allclose(np.ravel(model.denoise([centre], var)), expected, 1e-8, 1e-10)


def test_a_complex_constellation_is_detected():
    rng, symbols = np.random.default_rng(0), np.array([1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j])
    A, x = normal(rng, (150, 200), complex), rng.choice(symbols, 200)
    result = fg.solve(A, priors.Discrete(symbols), likelihoods.Gaussian(A @ x, var=1))
    assert_close(result.x, x, 1e-9)


def test_complex_phase_retrieval():
    rng = np.random.default_rng(0)
    A, x = normal(rng, (500, 100), complex), normal(rng, 100, complex)
    result = fg.solve(A, priors.Gaussian(var=1), likelihoods.Magnitude(abs(A @ x), var=1e-6))
    overlap = np.vdot(result.x, x)
    assert_close(result.x * overlap / abs(overlap), x, 1e-4)


@pytest.mark.parametrize(
    ("model", "denoiser_input", "cavity", "expected"),
    [
        (priors.Uniform(low=1, high=4), 0, 0, (2.5, 0.75)),
        (priors.Uniform(low=0, high=1), -1e30, 1e20, (1e-30, 1e-60)),
        (priors.Uniform(low=0, high=1e-9), 3, 1, (5e-10, 1e-18 / 12)),
        (priors.Uniform(low=2), 0, 0, (2, 0)),
        (priors.ElasticNet(l1=2, l2=0, positive=True), 0, 0, (0.5, 0.25)),
        (priors.SparseNonNegative(rate=1, var=1), 0, 0, ((2 / np.pi) ** 0.5, 1 - 2 / np.pi)),
        (priors.Discrete([-1, 1]), 1e30, 1e30, (1, 0)),
        (likelihoods.Poisson([3]), 2, 0, (2, 0)),
        (likelihoods.Poisson([3]), 0, 1e30, (special.digamma(3), special.polygamma(1, 3))),
        (likelihoods.Poisson([0]), 0, 1e30, (-1e15 * (2 / np.pi) ** 0.5, 1e30 * (1 - 2 / np.pi))),
        (likelihoods.Laplace([1], rate=2), 0, 1e30, (1, 0.5)),
        (likelihoods.Laplace([1], rate=2), 1e9, 1, (1e9 - 2, 1)),
        (likelihoods.Interval([0], [1]), 1e9, 1e30, (0.5, 1 / 12)),
    ],
)
def test_limits_far_beyond_quadrature(model, denoiser_input, cavity, expected):
    estimate = model.evaluate("mmse", np.array([denoiser_input], float), cavity)[-1]
    np.testing.assert_allclose(np.ravel(estimate), expected, 1e-8, 1e-200)


@pytest.mark.usefixtures("small_chunks")
@pytest.mark.filterwarnings("ignore:.*has not converged")
def test_blocks_are_their_parts_side_by_side():
    rng = np.random.default_rng(0)
    A, y, var = normal(rng, (900, 700)), normal(rng, 900), rng.uniform(0.5, 2, 700)
    inner = priors.Blocks(
        [(1, priors.Gaussian(var=var[300])), (399, priors.Gaussian(var=var[301:]))]
    )
    blocks = priors.Blocks([(300, priors.Gaussian(var=var[:300])), (400, inner)])
    whole, joined = (
        fg.solve(A, prior, likelihoods.Gaussian(y, var=1), max_iter=10, tol=0, threads=2)
        for prior in (priors.Gaussian(var=var), blocks)
    )
    assert_close(joined.x, whole.x, 1e-12)
    assert_close(np.array(joined.credible_interval()), whole.credible_interval(), 1e-10)


def test_a_masked_row_is_a_deleted_row_with_a_prediction():
    A, prior, likelihood = sparse_recovery()
    observed = np.arange(83) % 5 > 0
    masked = fg.solve(A, prior, likelihoods.Masked(likelihood, observed), tol=1e-10)
    kept = likelihoods.Gaussian(likelihood.y[observed], var=likelihood.var)
    assert_close(masked.x, fg.solve(A[observed], prior, kept, tol=1e-10).x, 1e-8)
    assert_close(masked.z[~observed], A[~observed] @ masked.x, 1e-8)


def correlated(m, n):
    rng = np.random.default_rng(0)
    return np.cumsum(normal(rng, (m, n)), axis=1) / np.sqrt(n), normal(rng, m)


def test_non_negative_least_squares():
    A, y = correlated(60, 25)
    result = fg.solve(
        A, priors.Uniform(low=0), likelihoods.Gaussian(y, var=1), mode="map", tol=1e-9
    )
    assert_close(result.x, scipy.optimize.nnls(A, y)[0], 1e-7)


def test_a_support_vector_machine():
    from sklearn.svm import LinearSVC

    A, y = correlated(200, 20)
    labels = A[:, 5] + y / 3 > 0
    result = fg.solve(A, priors.Gaussian(var=1), likelihoods.Hinge(labels), mode="map", tol=1e-9)
    peer = LinearSVC(loss="hinge", fit_intercept=False, tol=1e-10, max_iter=10**7).fit(A, labels)
    assert_close(result.x, peer.coef_[0], 1e-6)


@pytest.mark.parametrize("problem", ["least absolute deviations", "basis pursuit"])
def test_linear_programs(problem):
    if problem == "basis pursuit":
        A, y = correlated(20, 50)
        x = fg.solve(A, priors.Laplace(rate=1), likelihoods.Exact(y), mode="map", tol=1e-8).x
        best = scipy.optimize.linprog(np.ones(100), A_eq=np.c_[A, -A], b_eq=y).fun
        assert abs(x).sum() == pytest.approx(best, 1e-6)
    else:
        A, y = correlated(80, 10)
        x = fg.solve(A, priors.Uniform(), likelihoods.Laplace(y, rate=1), mode="map", tol=1e-8).x
        best = -scipy.optimize.linprog(y, A_eq=A.T, b_eq=np.zeros(10), bounds=(-1, 1)).fun
        assert abs(y - A @ x).sum() == pytest.approx(best, 1e-6)


def test_the_checker_finds_a_wrong_denoiser():
    with pytest.raises(AssertionError, match=r"at input -5 with variance 0\.01"):
        fg.check_denoiser(priors.Custom(shrink, parameters=(2.0,)), lambda x: -x * x / 2)


def test_a_function_that_cannot_be_compiled_is_named():
    def uses_scipy(r, r_var):
        return scipy.optimize.brentq(r), r_var

    with pytest.raises(TypeError, match="uses_scipy could not be compiled"):
        priors.Custom(uses_scipy).denoise([1], 1)


def test_functions_of_one_name_are_not_confused():
    def scaled(factor):
        return priors.Custom(lambda r, r_var: (factor * r, r_var))

    assert [scaled(factor).denoise([1], 1)[0][0] for factor in (2, 3)] == [2, 3]


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("stepsize", ["vector", "scalar"])
@pytest.mark.parametrize("gives_variance", [True, False])
def test_plug_and_play(gives_variance, stepsize, dtype):
    rng = np.random.default_rng(0)
    A = rng.choice([-1, 1], (80, 120)).astype(dtype)  # so that all columns have one r_var
    y = normal(rng, 80, dtype)

    def denoiser(r, r_var):
        return shrink(r, r_var, 1) if gives_variance else r / (1 + r_var)

    result = fg.solve(A, denoiser, likelihoods.Gaussian(y, var=2), stepsize=stepsize, tol=1e-9)
    assert_close(result.x, ridge(A, y, 2), 1e-7)
    steps = fg.theory.fixed_point_stepsizes(A, prior_var=1, noise_var=2)
    assert_close(result.x_var, steps.tau_x, 1e-6)
