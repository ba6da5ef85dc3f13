"""A plain function in MAP mode gives the optimum that the same penalty has as a built-in prior."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import fastgamp as fg
from fastgamp import likelihoods, priors
from tests.support.problems import assert_close, normal
from tests.support.references import correlated

M, N, RATE = 50, 80, 0.1
RNG = np.random.default_rng(0)
X = normal(RNG, N) * (RNG.random(N) < 0.1)
NOISE = 0.01 * normal(RNG, M)
SIZES = 10 ** RNG.uniform(-0.5, 0.5, N) / M**0.5
UNEVEN = normal(RNG, (M, N)) * SIZES
THINNED = 2 * UNEVEN * (RNG.random((M, N)) < 0.2) * (np.arange(N) > 0)

MATRICES = {
    "uneven": (UNEVEN, np.asarray),
    "correlated": (correlated(RNG, (M, N), neighbours=0.98) * SIZES, np.asarray),
    "large means": (UNEVEN + 0.3, np.asarray),
    "sparse": (THINNED, sp.csr_array),
    "operator": (UNEVEN, aslinearoperator),
    "complex": (normal(RNG, (M, N), complex) * SIZES, np.asarray),
}


def shrinkage(rate, group_size=1):
    def shrink(r, r_var):
        groups = r.reshape(-1, group_size)
        norms = np.linalg.norm(groups, axis=1, keepdims=True)
        return groups * (1 - rate * r_var / np.maximum(norms, rate * r_var))

    return shrink


def assert_same_optimum(A, stored, function, prior, likelihood, **options):
    expected = fg.solve(A, prior, likelihood, mode="map", tol=1e-10)
    result = fg.solve(stored, function, likelihood, mode="map", **options)
    assert result.converged
    assert_close(result.x, expected.x, 3e-4)
    assert np.all(np.isfinite(result.x_var))


@pytest.mark.parametrize("method", ["auto", "proximal"])
@pytest.mark.parametrize("group_size", [1, 4])
@pytest.mark.parametrize("name", MATRICES)
def test_norms_on_any_matrix(name, group_size, method):
    A, store = MATRICES[name]
    function = shrinkage(RATE / 2 if np.iscomplexobj(A) else RATE, group_size)
    prior = priors.GroupLasso(groups=np.arange(N) // group_size, rate=RATE)
    noise = likelihoods.Gaussian(A @ X + NOISE, var=1)
    assert_same_optimum(A, store(A), function, prior, noise, method=method)


@pytest.mark.parametrize(
    "likelihood",
    [
        likelihoods.Logistic(UNEVEN @ X > 0),
        likelihoods.Poisson(RNG.poisson(np.exp(UNEVEN @ X))),
        likelihoods.Laplace(UNEVEN @ X + NOISE, rate=0.3),
        likelihoods.Exact(UNEVEN @ X),
    ],
    ids=lambda likelihood: type(likelihood).__name__,
)
def test_other_likelihoods(likelihood):
    assert_same_optimum(UNEVEN, UNEVEN, shrinkage(RATE), priors.Laplace(rate=RATE), likelihood)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "gamp"},
        {"method": "vamp"},
        {"damping": 0.3},
        {"damping": 0.3, "stepsize": "scalar"},
        {"stepsize": fg.FixedSteps(nu_p=0.2, tau_r=np.linspace(0.1, 0.2, N)), "damping": 1},
    ],
)
def test_every_method_has_the_same_fixed_point(options):
    noise = likelihoods.Gaussian(UNEVEN @ X + NOISE, var=1)
    options = options | {"tol": 1e-8, "max_iter": 20_000}
    prior = priors.Gaussian(var=1)
    assert_same_optimum(UNEVEN, UNEVEN, lambda r, r_var: r / (1 + r_var), prior, noise, **options)


@pytest.mark.parametrize("options", [{}, {"method": "gamp", "stepsize": "scalar"}])
def test_a_penalty_that_ties_entries_fills_in_empty_columns(options):
    A = UNEVEN * (np.arange(N) % 5 > 0)
    D = np.diff(np.eye(N), axis=0)
    y = A @ np.sin(np.arange(N) / 10)

    def smooth(r, r_var):
        return np.linalg.solve(np.eye(N) + r_var * D.T @ D, r)

    result = fg.solve(A, smooth, likelihoods.Gaussian(y, var=1), mode="map", **options)
    assert_close(result.x, np.linalg.solve(A.T @ A + D.T @ D, A.T @ y), 3e-4)


def test_a_projection_gives_constrained_least_squares():
    noise = likelihoods.Gaussian(X, var=1)
    result = fg.solve(UNEVEN.T, lambda r, r_var: r.clip(0), noise, mode="map", method="proximal")
    assert_close(result.x, scipy.optimize.nnls(UNEVEN.T, X)[0], 3e-4)


def test_a_checkpoint_resumes_to_the_same_bits(tmp_path):
    problem = UNEVEN, shrinkage(RATE), likelihoods.Gaussian(UNEVEN @ X + NOISE, var=1)
    options = {"mode": "map", "method": "proximal", "tol": 0}
    saving = options | {"checkpoint": tmp_path / "run.npz", "checkpoint_every": 1}
    fg.solve(*problem, max_iter=4, **saving)
    resumed = fg.solve(*problem, max_iter=8, **saving)
    np.testing.assert_array_equal(resumed.x, fg.solve(*problem, max_iter=8, **options).x)
