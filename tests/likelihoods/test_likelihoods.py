"""Each likelihood's denoiser against integration or minimisation, far into the tails."""

import mpmath as mp
import numpy as np
import pytest

import fastgamp as fg
from tests.support import exact

VARIANCES = [1e-30, 1e-8, 0.03, 1, 50, 1e8, 1e30]
DEVIATIONS = np.array([-40, -4.5, -1, 0, 0.7, 6, 40])


def hazard(u):
    return mp.npdf(u) / mp.ncdf(u) if abs(u) < 1e30 else max(-u, 0)


# For y = 1: the model, then -log p(y | z) and its first two derivatives.
MODELS = {
    "gaussian": (
        lambda y: fg.likelihoods.Gaussian(y, var=0.25),
        lambda z: 2 * (z - 1) ** 2,
        lambda z: 4 * (z - 1),
        lambda z: 4,
    ),
    "probit": (
        lambda y: fg.likelihoods.Probit(y, var=0.25),
        lambda z: -mp.log(mp.ncdf(2 * z)),
        lambda z: -2 * hazard(2 * z),
        lambda z: 4 * hazard(2 * z) * (hazard(2 * z) + 2 * z),
    ),
    "logistic": (
        fg.likelihoods.Logistic,
        lambda z: mp.log1p(mp.exp(-z)),
        lambda z: -1 / (1 + mp.exp(z)) if abs(z) < 1e40 else -int(z < 0),
        lambda z: 1 / (2 + 2 * mp.cosh(z)),
    ),
}


@pytest.mark.parametrize("p_var", VARIANCES)
@pytest.mark.parametrize("mode", ["mmse", "map"])
@pytest.mark.parametrize("name", MODELS)
@mp.workdps(exact.DIGITS)
def test_denoiser(name, mode, p_var):
    make, loss, slope, curvature = MODELS[name]
    predicted = np.append(DEVIATIONS * np.sqrt(p_var + 0.25), np.array([-0.4, -0.6, -3]) * p_var)
    y = np.resize([1.0, -1.0], len(predicted))
    inputs = np.array([y * predicted, np.full(len(y), p_var)])
    (s, nu_s), (z, z_var) = make(y).evaluate(mode, *inputs)
    np.testing.assert_array_equal(make(y).denoise(*inputs, mode), (z, z_var))

    for i, p in enumerate(predicted):
        if mode == "map":
            mean, var = exact.mode(slope, curvature, p, p_var)
        else:
            mean, var = exact.moments(loss, slope, p, p_var, bend=0.5)
        exact.assert_posterior(y[i] * z[i], z_var[i], (mean, var))
        if p_var > 1e-3:  # below, the quadrature cannot resolve how far z is from p
            scale = 1 / (1 + p_var)
            assert y[i] * s[i] == pytest.approx((p - mean) / p_var, 1e-8, 1e-9 * scale**0.5)
            assert nu_s[i] == pytest.approx((1 - var / p_var) / p_var, 1e-8, 1e-9 * scale)


@pytest.mark.parametrize("p_var", [0, 1e-30])
@pytest.mark.parametrize("mode", ["mmse", "map"])
@pytest.mark.parametrize("name", MODELS)
@mp.workdps(exact.DIGITS)
def test_a_certain_prediction_gives_the_loss_derivatives(name, mode, p_var):
    make, _, slope, curvature = MODELS[name]
    p = DEVIATIONS / 2
    (s, nu_s), (z, _) = make(np.ones(7)).evaluate(mode, p, p_var)
    np.testing.assert_allclose(z, p, 1e-14, 1e-25)
    np.testing.assert_allclose(s, [float(slope(mp.mpf(v))) for v in p], 1e-8, 1e-10)
    np.testing.assert_allclose(nu_s, [float(curvature(mp.mpf(v))) for v in p], 1e-8, 1e-10)


def test_noiseless_probit():
    signs = fg.likelihoods.Probit([1, 1, 1], var=0)
    z, z_var = signs.denoise([0, -3, 2], [4, 4, 0])
    np.testing.assert_allclose([z[0], z_var[0]], [np.sqrt(8 / np.pi), 4 - 8 / np.pi])
    assert (z[2], z_var[2]) == (2, 0)
    np.testing.assert_array_equal(signs.denoise([1, -3, 2], 4, "map"), [[1, 0, 2], [4, 0, 4]])


def test_complex_gaussian_treats_its_parts_alike():
    y, p = np.array([1 + 2j, -3j]), np.array([0.5j, 4 + 1j])
    z, z_var = fg.likelihoods.Gaussian(y, var=3).denoise(p, 1)
    np.testing.assert_allclose([z, z_var], [(y + 3 * p) / 4, [0.75, 0.75]])


@pytest.mark.parametrize("labels", [[1, 0, 0], [1.0, -1.0, -1.0], [True, False, False]])
def test_label_conventions(labels):
    np.testing.assert_array_equal(fg.likelihoods.Logistic(labels).y, [1, -1, -1])
