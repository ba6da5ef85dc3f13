"""A batch's default answers, beside closed forms, enumeration and other detectors."""

import itertools

import numpy as np
import pytest
import scipy.optimize
import scipy.special

import fastgamp as fg
from fastgamp import likelihoods, priors
from tests.support.batches import QAM, both_ways, channels, solve_quietly, sparse_batch, times
from tests.support.problems import assert_close, normal


def adjoint(A):
    return A.conj().swapaxes(1, 2)


def nearest(x):
    return abs(x[..., None] - QAM).argmin(axis=-1)


@pytest.mark.parametrize("noise", [0.1, 1e-9])
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("shape", [(30, 19), (19, 30), (17, 17)])
def test_gaussian_models_have_their_closed_form(shape, dtype, noise):
    rng = np.random.default_rng(0)
    m, n = shape
    A = normal(rng, (6, m, n), dtype) + 2 * normal(rng, (6, m, 1), dtype)
    y, var = normal(rng, (6, m), dtype), rng.uniform(0.5, 2, (6, n))
    result = solve_quietly(A, priors.Gaussian(var=var), likelihoods.Gaussian(y, var=noise))
    U, singular, Vh = np.linalg.svd(A * np.sqrt(var)[:, None])
    gains = np.zeros((6, n))
    gains[:, : min(shape)] = singular**2 / noise
    x_var = var * np.einsum("kij,ki->kj", abs(Vh) ** 2, 1 / (1 + gains))
    seen = times(adjoint(U), y)[:, : min(shape)] * singular / (singular**2 + noise)
    assert_close(result.x, np.sqrt(var) * times(adjoint(Vh[:, : min(shape)]), seen), 1e-5)
    assert_close(result.x_var, x_var, 1e-5)
    leverages = np.einsum(
        "kij,kj->ki", abs(U[..., : min(shape)]) ** 2, 1 - 1 / (1 + gains[:, : min(shape)])
    )
    assert_close(result.z_var, noise * leverages, 1e-4)


def test_twin_columns_under_a_flat_prior_share_their_effect():
    rng = np.random.default_rng(0)
    A, y = rng.standard_normal((4, 20, 6)), rng.standard_normal((4, 20))
    A[1, :, 0] = A[1, :, 1]
    result = solve_quietly(A, priors.Uniform(), likelihoods.Gaussian(y, var=1))
    assert_close(times(A, result.x), times(A, times(np.linalg.pinv(A), y)), 1e-5)


def test_a_learned_gaussian_prior_is_at_the_best_evidence():
    rng = np.random.default_rng(0)
    A = rng.standard_normal((4, 60, 25)) + 2 * rng.standard_normal((4, 60, 1))
    y = times(A, rng.standard_normal((4, 25))) + 2 * rng.standard_normal((4, 60))
    result = fg.solve(A, priors.Gaussian(), likelihoods.Gaussian(y))
    for k in range(len(A)):

        def loss(logs, k=k):
            covariance = np.exp(logs[0]) * A[k] @ A[k].T + np.exp(logs[1]) * np.eye(60)
            return (np.linalg.slogdet(covariance)[1] + y[k] @ np.linalg.solve(covariance, y[k])) / 2

        learned = np.log([result.prior.var[k, 0], result.likelihood.var[k, 0]])
        assert loss(learned) < scipy.optimize.minimize(loss, learned).fun + 0.01


def test_where_plain_gamp_works_its_fixed_point_is_the_answer():
    A, _, z = sparse_batch(6, 120, 160)
    y = z + 0.05 * np.random.default_rng(1).standard_normal(z.shape)
    models = priors.BernoulliGaussian(rate=0.2, var=1), likelihoods.Gaussian(y, var=0.0025)
    result = fg.solve(A, *models)
    assert {own.method for own in result.problems} == {"gamp"}
    assert_close(result.x, fg.solve(A, *models, damping=0.9, tol=1e-10).x, 1e-5)


@pytest.mark.parametrize("flaw", ["means", "correlation"])
def test_ep_takes_over_only_where_gamp_is_in_trouble(flaw):
    A, x, _ = sparse_batch(8, 90, 100)
    A[::2] += 1 if flaw == "means" else 10 * A[::2, :, :1]
    y = times(A, x) + 0.01 * np.random.default_rng(1).standard_normal((8, 90))
    result = fg.solve(
        A, priors.BernoulliGaussian(rate=0.2, var=1), likelihoods.Gaussian(y, var=1e-4)
    )
    assert [own.method for own in result.problems] == ["ep", "gamp"] * 4
    assert_close(result.x, x, 0.05)


def test_default_variances_are_those_of_ep_and_need_the_matrix_as_it_was():
    A, _, z = sparse_batch(6, 40, 12)
    labels = z + 0.3 * np.random.default_rng(1).standard_normal(z.shape) > 0

    def models(k):
        return priors.Gaussian(var=0.2), likelihoods.Probit(labels[k], var=0.1)

    result = fg.solve(A, *models(slice(None)))
    _, by_ep = both_ways(A, models, method="ep")
    assert result.method == "gamp"
    expected = [alone.x_var + (alone.x - x) ** 2 for alone, x in zip(by_ep, result.x, strict=True)]
    assert_close(result.x_var, np.array(expected), 1e-3)

    unread = fg.solve(A, *models(slice(None)))
    A[3, 0, 0] *= -1
    with pytest.raises(ValueError, match="A has been changed"):
        _ = unread.x_var


def test_detection_is_near_the_best_possible():
    H, sent, y, noise = channels(600, 6, 3, 13)
    vectors = np.array(list(itertools.product(range(16), repeat=3)))
    misses = abs(y[..., None] - H @ QAM[vectors].T) ** 2
    best = vectors[misses.sum(axis=1).argmin(axis=1)]
    result = solve_quietly(H, priors.Discrete(QAM), likelihoods.Gaussian(y, var=noise))
    assert np.sum(nearest(result.x) != sent) < 1.25 * np.sum(best != sent)


def test_detection_beats_the_linear_detector_on_square_channels():
    H, sent, y, noise = channels(300, 16, 16, 20)
    linear = times(np.linalg.inv(adjoint(H) @ H + noise * np.eye(16)) @ adjoint(H), y)
    result = solve_quietly(H, priors.Discrete(QAM), likelihoods.Gaussian(y, var=noise))
    assert np.sum(nearest(result.x) != sent) < 0.2 * np.sum(nearest(linear) != sent)


def test_soft_symbols_are_calibrated_and_follow_their_priors():
    H, sent, y, noise = channels(400, 32, 16, 9)
    hints = 2 * np.random.default_rng(1).standard_normal((*sent.shape, 16)) + 4 * np.eye(16)[sent]
    weights = scipy.special.softmax(hints, axis=-1)
    likelihood = likelihoods.Gaussian(y, var=noise)
    result = solve_quietly(H, priors.Discrete(QAM, weights=weights), likelihood)
    posterior, extrinsic = result.symbol_prob(), result.symbol_prob(extrinsic=True)
    product = extrinsic * weights
    assert_close(posterior, product / product.sum(axis=-1, keepdims=True), 1e-12)
    assert_close(result.problems[7].symbol_prob(), posterior[7], 1e-12)
    for probabilities in (posterior, extrinsic):
        errors = np.mean(probabilities.argmax(axis=-1) != sent)
        assert np.mean(1 - probabilities.max(axis=-1)) == pytest.approx(errors, 0.15)
    blind = solve_quietly(H, priors.Discrete(QAM), likelihood)
    assert np.sum(nearest(result.x) != sent) < 0.5 * np.sum(nearest(blind.x) != sent)
