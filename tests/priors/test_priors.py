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
