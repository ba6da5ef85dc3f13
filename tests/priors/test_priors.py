"""Each prior's denoiser against integration or minimisation, far into the tails."""

import mpmath as mp
import numpy as np
import pytest

import fastgamp as fg
from tests.support import exact

VARIANCES = [1e-30, 1e-8, 0.03, 1, 50, 1e8, 1e30]
DEVIATIONS = np.array([-40, -5, -0.3, 0, 1, 3.9, 12])


def denoised(prior, noisy, r_var, mode="mmse"):
    return zip(noisy, *prior.denoise(noisy, r_var, mode), strict=True)


@pytest.mark.parametrize("r_var", VARIANCES)
@pytest.mark.parametrize("mode", ["mmse", "map"])
def test_gaussian(mode, r_var):
    def slope(x):
        return (x - 0.5) / 2

    prior = fg.priors.Gaussian(mean=0.5, var=2)
    for r, x, x_var in denoised(prior, DEVIATIONS[::3] * np.sqrt(2 + r_var), r_var, mode):
        if mode == "map":
            expected = exact.mode(slope, lambda x: 0.5, r, r_var)
        else:
            expected = exact.moments(lambda x: (x - 0.5) ** 2 / 4, slope, r, r_var)
        exact.assert_posterior(x, x_var, expected)


@mp.workdps(exact.DIGITS)
def spike_and_slab(r, r_var, rate, mean, var):
    """The mixture of the spike and the slab's posterior, whose parts (Re, Im) are independent."""
    parts = [(r.real, mean.real), (r.imag, mean.imag)] if np.iscomplexobj(r) else [(r, mean)]
    noise, width = mp.mpf(r_var) / len(parts), mp.mpf(var) / len(parts)
    slab, spike, means, slab_var = mp.mpf(rate), 1 - mp.mpf(rate), [], 0
    for seen, centre in parts:
        slab *= mp.npdf(seen, centre, mp.sqrt(width + noise))
        spike *= mp.npdf(seen, 0, mp.sqrt(noise))
        part_mean, part_var = exact.moments(
            lambda x, c=centre: (x - c) ** 2 / (2 * width),
            lambda x, c=centre: (x - c) / width,
            seen,
            noise,
        )
        means.append(part_mean)
        slab_var += part_var
    active, slab_mean = slab / (slab + spike), mp.mpc(*means)
    return active * slab_mean, active * (slab_var + (1 - active) * abs(slab_mean) ** 2)


@pytest.mark.parametrize("r_var", VARIANCES)
@pytest.mark.parametrize(("mean", "phase"), [(0.0, 1), (1.5, 1), (0.5 - 1j, 0.6 + 0.8j)])
def test_bernoulli_gaussian(mean, phase, r_var):
    prior = fg.priors.BernoulliGaussian(rate=0.1, mean=mean, var=2)
    noisy = np.append(DEVIATIONS * np.sqrt(r_var), 40) * phase
    for r, x, x_var in denoised(prior, noisy, r_var):
        exact.assert_posterior(x, x_var, spike_and_slab(r, r_var, 0.1, mean, 2))


def test_bernoulli_gaussian_at_the_ends_of_its_range():
    r = np.array([-1e4, 0, 3, 1e4])
    always = fg.priors.BernoulliGaussian(rate=1, mean=500, var=1).denoise(r, 1)
    np.testing.assert_allclose(always, [(r + 500) / 2, [0.5] * 4], rtol=1e-14)
    assert not np.any(fg.priors.BernoulliGaussian(rate=0, var=1).denoise(r, 1))


@pytest.mark.parametrize("r_var", VARIANCES)
def test_laplace_mean(r_var):
    thresholds = np.array([-1.5, 0.5, 0.999]) * 2 * r_var
    noisy = np.append(DEVIATIONS * np.sqrt(r_var), thresholds)
    for r, x, x_var in denoised(fg.priors.Laplace(rate=2), noisy, r_var):
        expected = exact.moments(lambda x: 2 * abs(x), lambda x: 2 * mp.sign(x), r, r_var)
        exact.assert_posterior(x, x_var, expected)


@pytest.mark.parametrize("r_var", VARIANCES)
def test_laplace_mode(r_var):
    noisy = np.array([-40, -1.01, -0.99, 0, 0.5, 3]) * 2 * r_var
    for r, x, x_var in denoised(fg.priors.Laplace(rate=2), noisy, r_var, "map"):
        expected = exact.mode(lambda x: 2 * mp.sign(x), lambda x: 0, r, r_var)
        if abs(expected[0]) < exact.resolution(r_var):
            assert x == x_var == 0
        else:
            exact.assert_posterior(x, x_var, expected)


@mp.workdps(60)
def circular_laplace(r, rate):
    """The mean and variance under ``exp(-rate |x| - |x - r|^2)``, from an integral over |x|."""
    r, rate = mp.mpf(r), mp.mpf(rate)
    peak = r - rate / 2
    low, high = max(peak - 7, 0), peak + mp.sqrt(min(peak, 0) ** 2 + 49)
    nodes, weights = np.polynomial.legendre.leggauss(20)
    edges = np.array([0, 1e-6, 1e-5, 1e-4, 1e-3, 0.01, 0.1, 0.5, 1])  # I_0 bends at a radius 1 / r
    lengths = np.diff(edges)[:, None]
    nodes, weights = (
        (edges[:-1, None] + lengths * (1 + nodes) / 2).ravel(),
        (lengths * weights).ravel(),
    )
    mass = mean = square = 0
    for node, weight in zip(nodes.tolist(), weights.tolist(), strict=True):
        radius = low + (high - low) * node
        density = weight * radius * mp.exp(-radius * (radius + rate))
        on_ring = density * mp.besseli(0, 2 * r * radius)
        mass += on_ring
        mean += density * radius * mp.besseli(1, 2 * r * radius)
        square += on_ring * radius**2
    return mean / mass, square / mass - (mean / mass) ** 2


@pytest.mark.parametrize("rate", [2.0**-27, 1e-4, 0.03, 1, 20, 1e3, 2.0**27, 2.0**50])
def test_complex_laplace_mean(rate):
    near_threshold = abs(rate / 2 + np.array([-4, 0, 2, 4.75, 6, 12]))
    moduli = np.append(near_threshold, [0, 1e-8, rate / 4, 1e8])
    for r, x, x_var in denoised(fg.priors.Laplace(rate=rate), 1j * moduli, 1):
        mean, var = circular_laplace(r.imag, rate)
        exact.assert_posterior(x, x_var, (1j * mean, var))


@pytest.mark.parametrize("unit", [1e-100, 1, 1e100])
@pytest.mark.parametrize("l1", [0, 1.5])
def test_complex_elastic_net_mean(l1, unit):
    phase = 0.6 - 0.8j
    prior = fg.priors.ElasticNet(l1=l1 / unit, l2=1.5 / unit**2)
    (x,), (x_var,) = prior.denoise([8 * phase * unit], 4 * unit**2)  # the precisions add up to 1
    mean, var = circular_laplace(2, l1)
    exact.assert_posterior(x / unit, x_var / unit**2, (phase * mean, var))


def test_complex_laplace_mean_of_an_empty_column():
    """The evidence is then ``(rate^2 - 4 |h|^2)^(-3/2)``, whose logarithm gives the moments."""
    h = np.array([0, 0.3j, -0.8 + 0.9j])
    x, x_var = fg.priors.Laplace(rate=3).evaluate("mmse", h, 0.0)[0]
    gap = 9 - 4 * abs(h) ** 2
    np.testing.assert_allclose([x, x_var], [6 * h / gap, 54 / gap**2], 1e-9)


@pytest.mark.parametrize("unit", [1e-200, 1, 1e200])
def test_complex_laplace_mode(unit):
    h = unit * np.array([0, 0.6j, 3 - 4j, -2])
    x, x_var = fg.priors.Laplace(rate=2 * unit).evaluate("map", h, 1.0)[0]
    np.testing.assert_allclose([x / unit, x_var], [[0, 0, 2.4 - 3.2j, -1], [0, 0, 0.9, 0.75]])


@pytest.mark.parametrize(
    "prior",
    [
        fg.priors.Gaussian(mean=1, var=2),
        fg.priors.BernoulliGaussian(rate=0.3, mean=-2, var=0.5),
        fg.priors.Laplace(rate=3),
    ],
    ids=repr,
)
def test_moments_are_the_posterior_of_no_data(prior):
    np.testing.assert_allclose(np.ravel(prior.denoise([0], 1e200)), prior.moments(), atol=1e-15)
