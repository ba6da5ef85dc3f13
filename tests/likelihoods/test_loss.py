"""`loss` against each density, and `slopes` against differences of `loss`."""

import dataclasses
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

from fastgamp import likelihoods
from fastgamp.likelihoods._loss import MAX_BUFFERED
from tests.support.catalogue import LIKELIHOODS, blend
from tests.support.problems import normal

WITH_DENSITY = [name for name in LIKELIHOODS if name not in ("Exact", "Custom likelihood")]
LENGTHS = [7, MAX_BUFFERED + 1]


def weighted_rows(name, m=12):
    """Return a model with weights and offsets, and a z near the one that it measured."""
    rng = np.random.default_rng(0)
    z, offset = normal(rng, m), normal(rng, m)
    weights = np.resize([2.5, 1, 0, 0.3, 4], m)
    model = dataclasses.replace(LIKELIHOODS[name].model(z, rng), weights=weights, offset=offset)
    return model, z - offset + (0 if name == "Interval noiseless" else 0.1 * normal(rng, m))


def differences(function, z, step):
    return (function(z + step) - function(z - step)) / (2 * np.max(np.abs(step)))


@pytest.mark.parametrize("name", WITH_DENSITY)
def test_the_loss_is_the_negative_log_density_but_for_a_constant(name):
    entry = LIKELIHOODS[name]
    for measured in (-3.1, 0.9):
        plain = entry.model(np.array([measured]), np.random.default_rng(0))
        model = dataclasses.replace(plain, weights=[2.5], offset=[-0.6])
        points = measured + np.array([0, 0.03, -0.4, 1.5, -8, 9])
        losses = np.array([model.loss([z + 0.6])[0] for z in points])
        expected = -2.5 * np.array([entry.log_density(z, plain) for z in points])
        assert_allclose(losses - losses[0], expected - expected[0], 1e-10, 1e-11)


@pytest.mark.parametrize("name", WITH_DENSITY)
def test_the_slopes_are_the_derivatives_of_the_loss(name):
    model, z = weighted_rows(name)
    gradient, curvature = model.slopes(z)
    assert_allclose(gradient, differences(model.loss, z, 1e-6), 1e-6, 1e-7)
    assert_allclose(curvature, differences(lambda z: model.slopes(z)[0], z, 1e-6), 1e-6, 1e-7)


@pytest.mark.parametrize("m", LENGTHS)
def test_the_terms_that_are_left_out(m):
    rng = np.random.default_rng(0)
    z, y, counts = 3 * normal(rng, m), normal(rng, m), rng.poisson(2, m)
    signs = np.sign(y)
    for model, expected in [
        (likelihoods.Gaussian(y, var=4), (z - y) ** 2 / 8),
        (likelihoods.Laplace(y, rate=3), 3 * abs(z - y)),
        (likelihoods.Hinge(signs), np.maximum(1 - signs * z, 0)),
        (likelihoods.Probit(signs, var=4), -special.log_ndtr(signs * z / 2)),
        (likelihoods.Logistic(signs), -special.log_expit(signs * z)),
        (likelihoods.Interval(y, y, var=4), -stats.norm.logpdf(y, z, 2)),
        (likelihoods.Poisson(counts, exposure=2), special.kl_div(counts, 2 * np.exp(z))),
        (likelihoods.Poisson(counts, link="identity"), special.kl_div(counts, z)),
    ]:
        assert_allclose(model.loss(z), expected, 1e-11, 1e-14)


def test_a_narrow_interval_has_no_jump_in_its_loss():
    z = np.linspace(0, 20, 41)
    model = likelihoods.Interval(np.zeros(41), np.full(41, 1e-5), var=1)
    assert_allclose(model.loss(z), -stats.norm.logpdf(z, 5e-6) - np.log(1e-5), 1e-9)


@pytest.mark.parametrize("m", LENGTHS)
def test_poisson_slopes_are_those_of_its_denoiser(m):
    z = np.linspace(-300, 300, m)
    model = likelihoods.Poisson(np.arange(m) % 4, exposure=3)
    assert_allclose(model.slopes(z), model.evaluate("map", z, 0.0)[0], 1e-13, 1e-14)


@pytest.mark.parametrize(
    "model",
    [
        likelihoods.Gaussian([1 - 1j, 2], var=0.5, weights=2, offset=1j),
        likelihoods.Outliers([1 - 1j, 2], rate=0.5, var=0.1, outlier_var=2, weights=2, offset=1j),
        likelihoods.Magnitude([1, 2], var=0.5, weights=2, offset=1j),
    ],
    ids=lambda model: type(model).__name__,
)
def test_complex_slopes_are_derivatives_by_the_conjugate(model):
    def gradient(z):
        return model.slopes(z)[0]

    z = np.array([0.7 - 1.6j, 1.5 + 0.2j])
    by_real, by_imag = (differences(model.loss, z, step) for step in (1e-6, 1e-6j))
    assert_allclose(gradient(z), (by_real + 1j * by_imag) / 2, 1e-7)
    by_real, by_imag = (differences(gradient, z, step) for step in (1e-6, 1e-6j))
    assert_allclose(model.slopes(z)[1], (by_real - 1j * by_imag) / 2, 1e-6, 1e-8)
    assert_array_equal(model.loss(z.real), model.loss(z.real + 0j))


@pytest.mark.parametrize("m", [3, *LENGTHS])
def test_multinomial(m):
    rng = np.random.default_rng(0)
    z, labels = 5 * normal(rng, (3, m)).T, np.arange(m) % 3
    weights, offset = rng.integers(3, size=m), normal(rng, (m, 3))
    observed = np.arange(m) != 1
    for model, counts, total in [
        (likelihoods.Multinomial(labels), np.ones(m), z),
        (likelihoods.Multinomial(labels, weights=weights, offset=offset), weights, z + offset),
        (likelihoods.Masked(likelihoods.Multinomial(labels), observed), observed, z),
    ]:
        log_probabilities = special.log_softmax(total, axis=1)
        probabilities, rows = np.exp(log_probabilities), counts[:, None]
        gradient, curvature = model.slopes(z)
        assert_allclose(model.loss(z), -(counts * log_probabilities[range(m), labels]), 0, 1e-13)
        assert_allclose(gradient, rows * (probabilities - np.eye(3)[labels]), 0, 1e-14)
        assert_allclose(curvature, rows * probabilities * (1 - probabilities), 0, 1e-14)


def test_blocks_are_their_parts():
    first = likelihoods.Gaussian([1, 2], var=2)
    second = likelihoods.Masked(likelihoods.Probit([1, 1], var=0), [False, True])
    model = likelihoods.Blocks([([3, 0], first), ([1, 2], second)], weights=3, offset=1)
    z = [5, -9, 1, 2]
    assert_array_equal(model.loss(z), [12, 0, 0, 3])
    assert_array_equal(model.slopes(z), [[6, 0, 0, 3], [1.5, 0, 0, 1.5]])


def test_a_row_without_weight_has_no_loss_though_it_is_impossible():
    model = likelihoods.Probit([1, 1], var=0, weights=[0, 1])
    assert_array_equal(model.loss([-1, -1]), [0, np.inf])


def test_a_users_denoiser_has_slopes():
    model = likelihoods.Custom(blend, [1, 2], parameters=(0.5,))
    assert_allclose(model.slopes([3, 1]), [[4, -2], [2, 2]], 1e-6)


def test_calls_and_copies_share_nothing():
    model = likelihoods.Gaussian([0, 0], var=0.5)
    first = model.loss([1.0, 2.0])
    assert_array_equal(model.loss([3.0, 4.0]), [9, 16])
    assert_array_equal(first, [1, 4])
    assert_array_equal(model.with_values(var=0.25).loss([1.0, 2.0]), [2, 8])
    assert_array_equal(pickle.loads(pickle.dumps(model)).loss([1.0, 2.0]), [1, 4])


def test_threads_may_share_a_likelihood():
    model = likelihoods.Gaussian(np.zeros(5000), var=0.5)
    with ThreadPoolExecutor(4) as pool:
        totals = pool.map(lambda z: model.loss(np.full(5000, z)).sum(), range(400))
    assert list(totals) == [5000 * z**2 for z in range(400)]


@pytest.mark.parametrize(
    ("model", "z", "message"),
    [
        (likelihoods.Custom(blend, [0], parameters=(1,)), [0], "no density"),
        (likelihoods.Gaussian([0]), [0], "only solve learns it"),
        (likelihoods.Gaussian(np.eye(2), var=1), np.eye(2), "holds 2 problems"),
        (likelihoods.Logistic([0, 1]), [0], "has 2 entries, but z has 1"),
        (likelihoods.Logistic([0, 1]), np.eye(2), "z must be a vector"),
        (likelihoods.Logistic([0, 1]), [0, 1j], "real problems only"),
        (likelihoods.Blocks([(2, likelihoods.Logistic([0, 1]))]), [0, 0, 0], "but z has 3"),
        (likelihoods.Multinomial([0, 2]), np.eye(2), r"needs \(2, 3\)"),
        (likelihoods.Multinomial([0, 2], offset=1), np.zeros(3), r"needs \(2, 3\)"),
    ],
)
def test_errors(model, z, message):
    with pytest.raises(ValueError, match=message):
        model.loss(z)
