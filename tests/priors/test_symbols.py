"""A discrete prior for each symbol, and the probabilities that a result gives its values."""

import itertools
import pickle

import numpy as np
import pytest
import scipy.special

import fastgamp as fg
from fastgamp import likelihoods, priors
from tests.support.batches import LEVELS, QAM, solve_quietly
from tests.support.problems import assert_close, normal


@pytest.mark.parametrize("size", [1, 7, 37])
@pytest.mark.parametrize("values", [QAM, LEVELS, np.array([2.0])])
@pytest.mark.parametrize("r_var", [1e-3, 1.0, 1e6])
def test_each_symbol_is_denoised_under_its_own_weights(values, size, r_var):
    rng = np.random.default_rng(0)
    weights = rng.random((size, len(values))) * (np.arange(len(values)) != 1)
    r = normal(rng, (size,), values.dtype.type)
    x, x_var = priors.Discrete(values, weights=weights).denoise(r, r_var)
    exponents = abs(r[:, None] - values) ** 2 / r_var / (1 if np.iscomplexobj(values) else 2)
    with np.errstate(divide="ignore"):
        posterior = scipy.special.softmax(np.log(weights) - exponents, axis=1)
    np.testing.assert_allclose(x, posterior @ values, 1e-10, 1e-14)
    expected = np.sum(posterior * abs(values - x[:, None]) ** 2, axis=1)
    np.testing.assert_allclose(x_var, expected, 1e-8, 1e-250)


def small_problem(values, n, noise, seed=0):
    rng = np.random.default_rng(seed)
    A = normal(rng, (n + 1, n), values.dtype.type)
    y = A @ rng.choice(values, n) + noise**0.5 * normal(rng, (n + 1,), values.dtype.type)
    weights = rng.random((n, len(values))) ** 3
    weights[0, 0] = 0
    return A, y, weights / weights.sum(axis=1, keepdims=True)


@pytest.mark.parametrize(("values", "n", "noise"), [(LEVELS, 5, 1.0), (QAM, 3, 2.0)])
def test_one_small_problem_has_the_probabilities_of_enumeration(values, n, noise):
    A, y, weights = small_problem(values, n, noise)
    vectors = np.array(list(itertools.product(range(len(values)), repeat=n)))
    misses = np.sum(abs(y - values[vectors] @ A.T) ** 2, axis=1)
    evidence = np.exp(-misses / noise / (1 if np.iscomplexobj(values) else 2))
    factors = weights[np.arange(n), vectors]
    extrinsic = np.array(
        [np.bincount(vectors[:, j], evidence * np.delete(factors, j, 1).prod(1)) for j in range(n)]
    )
    prior = priors.Discrete(values, weights=weights)
    result = solve_quietly(A, prior, likelihoods.Gaussian(y, var=noise))
    for stored in (result, pickle.loads(pickle.dumps(result))):
        for found, exact in (
            (stored.symbol_prob(extrinsic=True), extrinsic),
            (stored.symbol_prob(), extrinsic * weights),
        ):
            np.testing.assert_allclose(found, exact / exact.sum(axis=1, keepdims=True), atol=0.04)


@pytest.mark.parametrize("method", ["gamp", "bp", "ep", "vamp", "gibbs"])
def test_every_method_follows_each_symbols_weights(method):
    rng = np.random.default_rng(0)
    A, sent = rng.standard_normal((40, 120)), rng.integers(4, size=120)
    weights = np.where(np.arange(120)[:, None] < 105, np.eye(4)[sent], 1)  # so 15 are unknown
    likelihood = likelihoods.Gaussian(A @ LEVELS[sent] + 0.1 * rng.standard_normal(40), var=0.01)
    result = solve_quietly(A, priors.Discrete(LEVELS, weights=weights), likelihood, method=method)
    assert_close(result.x, LEVELS[sent], 1e-3)


@pytest.mark.filterwarnings("ignore::fastgamp.AccuracyWarning")
def test_columns_of_y_and_blocks_have_their_own_weights():
    rng = np.random.default_rng(0)
    A, y, weights = (
        rng.standard_normal((30, 8)),
        rng.standard_normal((30, 3)),
        rng.random((8, 3, 4)),
    )

    def solved(prior, y):
        return fg.solve(A, prior, likelihoods.Gaussian(y, var=4), damping=0.8)

    joint = solved(priors.Discrete(LEVELS, weights=weights), y)
    halves = [(4, priors.Discrete(LEVELS, weights=half)) for half in np.split(weights[:, 1], 2)]
    assert_close(
        joint.symbol_prob()[:, 1], solved(priors.Blocks(halves), y[:, 1]).symbol_prob(), 1e-9
    )
    assert_close(joint.symbol_prob() @ LEVELS, joint.x, 1e-9)


A = np.eye(3)
NOISE = likelihoods.Gaussian(np.ones(3), var=1)
BAD = {
    r"last axis must have one entry for each of the 4": lambda: priors.Discrete(
        LEVELS, weights=np.ones((4, 3))
    ),
    r"weights\[1, 0\] is -1": lambda: priors.Discrete([0, 1], weights=[[1, 1], [-1, 3]]),
    r"weights\[0, 1, 1\] is nan": lambda: priors.Discrete([0, 1], weights=[[[1, 1], [1, np.nan]]]),
    r"sum of weights\[1\] is 0": lambda: priors.Discrete([0, 1], weights=[[1, 1], [0, 0]]),
    "has 5 entries, but A has 3 columns": lambda: fg.solve(
        A, priors.Discrete([0, 1], weights=np.ones((5, 2))), NOISE
    ),
    "needs a Discrete prior": lambda: fg.solve(A, priors.Gaussian(var=1), NOISE).symbol_prob(),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_named(message):
    with pytest.raises(ValueError, match=message):
        BAD[message]()
