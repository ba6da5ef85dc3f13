"""What is learned of Gaussian models, beside the maximum of their evidence in closed form."""

import numpy as np
import pytest
import scipy.sparse
from scipy import optimize, special
from scipy.sparse.linalg import aslinearoperator

import fastgamp as fg
from fastgamp import likelihoods, priors
from tests.support.problems import assert_close, normal
from tests.support.references import correlated, gaussian

FACTORISED_OR_PROBED = pytest.mark.parametrize("rotate", [None, False])


def log_evidence(A, y, var, noise, mean=0.0):
    total = A * var @ A.conj().T + np.diag(noise + np.zeros(len(y)))
    residual = y - A @ (mean + np.zeros(A.shape[1]))
    energy = np.linalg.slogdet(total)[1] + np.vdot(residual, np.linalg.solve(total, residual)).real
    return -energy / (1 if np.iscomplexobj(A) else 2)


def nats_short(evidence, learned):
    best = optimize.minimize(lambda point: -evidence(point), learned, method="BFGS", tol=1e-3)
    return -best.fun - evidence(learned)


@FACTORISED_OR_PROBED
@pytest.mark.parametrize("storage", [np.asarray, scipy.sparse.csr_array, aslinearoperator])
@pytest.mark.parametrize(("shape", "dtype"), [((250, 100), float), ((120, 300), complex)])
def test_two_variances(shape, dtype, storage, rotate):
    rng = np.random.default_rng(0)
    A = correlated(rng, shape, 0.95, dtype)
    y = A @ normal(rng, shape[1], dtype) + 3 * normal(rng, shape[0], dtype)
    result = fg.solve(storage(A), priors.Gaussian(), likelihoods.Gaussian(y), rotate=rotate)
    var, noise = result.prior.var, result.likelihood.var
    assert (result.status, result.method) == ("converged", "evidence")
    assert nats_short(lambda logs: log_evidence(A, y, *np.exp(logs)), np.log([var, noise])) < 0.4
    assert_close(result.x, gaussian(A, y, 1 / var, noise)[0], 1e-4)


@FACTORISED_OR_PROBED
def test_blocks_of_both_models_and_a_mean(rotate):
    rng = np.random.default_rng(0)
    A = correlated(rng, (240, 200), 0.9)
    x = np.r_[1 + normal(rng, 100) / 3, 2 * normal(rng, 100)]
    y = A @ x + normal(rng, 240) * np.repeat([1, 4], 120)
    prior = priors.Blocks([(100, priors.Gaussian(mean=fg.Learn())), (100, priors.Gaussian())])
    noise = likelihoods.Blocks([(120, likelihoods.Gaussian(half)) for half in np.split(y, 2)])
    result = fg.solve(A, prior, noise, rotate=rotate)
    parts = [part for _, part in (*result.prior.blocks, *result.likelihood.blocks)]

    def evidence(point):
        var, noise = np.repeat(np.exp(point[:2]), 100), np.repeat(np.exp(point[2:4]), 120)
        return log_evidence(A, y, var, noise, np.repeat([point[4], 0], 100))

    assert nats_short(evidence, [*np.log([part.var for part in parts]), parts[0].mean]) < 0.5


@FACTORISED_OR_PROBED
@pytest.mark.parametrize(("signal", "noise"), [(0, 1), (1, 0)])
def test_a_variance_whose_best_value_is_zero(signal, noise, rotate):
    rng = np.random.default_rng(0)
    A = correlated(rng, (150, 300), 0.8)
    y = signal * A @ normal(rng, 300) + noise * normal(rng, 150)
    result = fg.solve(A, priors.Gaussian(), likelihoods.Gaussian(y), rotate=rotate)
    learned = np.log([result.prior.var, result.likelihood.var])
    assert result.converged
    assert nats_short(lambda logs: log_evidence(A, y, *np.exp(logs)), learned) < 0.5


@FACTORISED_OR_PROBED
@pytest.mark.parametrize("size", [0, 1])
def test_exact_data_in_more_rows_than_columns(size, rotate):
    rng = np.random.default_rng(0)
    A, x = correlated(rng, (90, 50)), size * normal(rng, 50)
    result = fg.solve(A, priors.Gaussian(), likelihoods.Gaussian(A @ x), rotate=rotate)
    assert_close(result.x, x, 1e-9)
    assert fg.posterior(A, result).var.max() < 1e-18


@FACTORISED_OR_PROBED
def test_gamp_keeps_its_answer_only_where_that_is_right(rotate):
    rng = np.random.default_rng(0)
    for neighbours, method in (0, "gamp"), (0.35, "evidence"):
        A = correlated(rng, (700, 600), neighbours)
        y = A @ normal(rng, 600) + 40 * normal(rng, 700)
        models = priors.Gaussian(), likelihoods.Gaussian(y, var=1600 if neighbours == 0 else 100)
        assert fg.solve(A, *models, rotate=rotate).method == method


@FACTORISED_OR_PROBED
def test_a_probit_learns_what_exact_propagation_does(rotate):
    rng = np.random.default_rng(0)
    A = correlated(rng, (1000, 200), 0.9) / 15
    models = priors.Gaussian(), likelihoods.Probit(A @ normal(rng, 200) > normal(rng, 1000), var=1)
    expected = fg.solve(A, *models, method="ep").prior.var
    result = fg.solve(A, *models, rotate=rotate)
    assert result.converged
    assert result.prior.var == pytest.approx(expected, 0.02 if rotate is None else 0.25)


@pytest.mark.parametrize("classes", [2, 3])
def test_a_mode_learns_from_laplaces_evidence(classes):
    rng = np.random.default_rng(0)
    A = correlated(rng, (300, 60), 0.7) / 5
    y = np.argmax(A @ normal(rng, (60, classes)) + rng.gumbel(size=(300, classes)), axis=1)
    likelihood = likelihoods.Multinomial(y)

    def evidence(logs):
        var = np.exp(logs[0])
        x = fg.solve(A, priors.Gaussian(var=var), likelihood, mode="map", tol=1e-11).x
        p = special.softmax(A @ x, axis=1)
        blocks = p[:, :, None] * (np.eye(classes) - p[:, None])
        hessian = np.einsum("ij,ik,icd->jckd", A, A, blocks, optimize=True).reshape(x.size, -1)
        log_determinant = np.linalg.slogdet(var * hessian + np.eye(x.size))[1]
        return np.log(p[np.arange(300), y]).sum() - (np.sum(x**2) / var + log_determinant) / 2

    result = fg.solve(A, priors.Gaussian(), likelihood, mode="map")
    assert result.converged
    assert nats_short(evidence, np.log([result.prior.var])) < 0.3


@FACTORISED_OR_PROBED
def test_a_run_resumes_to_the_same_bits(rotate, tmp_path):
    rng = np.random.default_rng(0)
    A = correlated(rng, (150, 100), 0.9) / 5
    problem = A, priors.Gaussian(), likelihoods.Probit(A @ normal(rng, 100) > 0, var=1)
    expected = fg.solve(*problem, rotate=rotate)
    options = {"rotate": rotate, "checkpoint": tmp_path / "run", "checkpoint_every": 1}
    for _ in range(expected.n_iter):
        found = fg.solve(*problem, **options, callback=lambda result: True)
    assert found.converged
    np.testing.assert_array_equal(found.x, expected.x)


@pytest.mark.parametrize("seed", range(4))
def test_damping_survives_the_wait_for_the_sites_of_complex_signs(seed):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((300, 120)).view(complex)
    z = A @ rng.standard_normal(120).view(complex) + 4 * rng.standard_normal(600).view(complex)
    likelihood = likelihoods.Probit(np.sign(z.real) + 1j * np.sign(z.imag), var=32)
    result = fg.solve(A, priors.Gaussian(), likelihood, method="evidence")
    assert result.converged
    assert result.n_iter < 100
    assert result.prior.var == pytest.approx(2, rel=0.5)
