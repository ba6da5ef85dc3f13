"""State evolution against runs of GAMP, where the data does not follow the models."""

import numpy as np
import pytest

import fastgamp as fg
from fastgamp import likelihoods, priors
from tests.support.problems import normal

M, N, TRIALS, STEPS = 1500, 2000, 4, 10

SPIKES = np.repeat([-1.0, 0.0, 2.0], [N // 20, N - N // 10, N // 20])
SLAB = priors.BernoulliGaussian(rate=0.3, var=1)


def noisy(true_var, told_var):
    def measure(z, rng):
        noise = normal(rng, len(z), z.dtype)
        return likelihoods.Gaussian(z + np.sqrt(true_var) * noise, var=told_var)

    return measure


def signs(kind, **parameters):
    return lambda z, rng: kind(z + 0.2 * rng.standard_normal(len(z)) > 0, **parameters)


def soft_threshold(r, r_var):
    return np.sign(r) * np.maximum(abs(r) - 10 * r_var, 0)


CASES = {
    "another prior": (priors.Laplace(rate=1), noisy(1e-4, 1e-4), SPIKES, "mmse"),
    "a prior off centre": (priors.Gaussian(mean=1, var=0.1), noisy(0.01, 0.01), SPIKES, "mmse"),
    "a prior for each entry": (priors.Gaussian(var=1 + SPIKES**2), noisy(0.1, 0.1), SPIKES, "mmse"),
    "hardly any noise": (SLAB, noisy(1e-10, 1e-10), SPIKES, "mmse"),
    "more noise than told": (SLAB, noisy(0.02, 0.005), SPIKES, "mmse"),
    "less noise than told": (SLAB, noisy(0.001, 0.1), SPIKES, "mmse"),
    "probit": (SLAB, signs(likelihoods.Probit, var=0.2), SPIKES, "mmse"),
    "complex": (SLAB, noisy(0.01, 0.03), SPIKES * np.exp(1j * np.arange(N)), "mmse"),
    "lasso": (priors.Laplace(rate=10), noisy(0.01, 0.01), SPIKES, "map"),
    "logistic lasso": (priors.Laplace(rate=0.5), signs(likelihoods.Logistic), SPIKES, "map"),
    "a function": (priors.PlugAndPlay(soft_threshold), noisy(0.01, 0.01), SPIKES, "map"),
}


@pytest.mark.parametrize("name", CASES)
def test_it_predicts_every_iteration(name):
    prior, measure, x, mode = CASES[name]
    errors = np.zeros(STEPS)
    for seed in range(TRIALS):
        rng = np.random.default_rng(seed)
        A = normal(rng, (M, N), x.dtype) / M**0.5
        solver = fg.Solver(A, prior, measure(A @ x, rng), mode=mode, damping=1, tol=0)
        for step in range(STEPS):
            solver.step()
            errors[step] += np.mean(abs(solver.result().x - x) ** 2) / TRIALS
    options = {"entry_var": 1 / M, "n_iter": STEPS, "signal": x, "mode": mode}
    predicted = fg.theory.state_evolution(prior, measure, (M, N), **options)
    assert np.abs(10 * np.log10(errors / predicted[1:])).max() < 1


def test_a_gaussian_priors_mode_has_the_error_of_its_mean():
    models = priors.Gaussian(mean=1, var=2), likelihoods.Gaussian([0], var=0.3)
    means, modes = (fg.theory.state_evolution(*models, (30, 20), mode=m) for m in ("mmse", "map"))
    np.testing.assert_allclose(modes, means, rtol=0.03)


def test_only_the_distribution_of_the_signal_matters():
    models = SLAB, likelihoods.Gaussian([0], var=0.3)
    short, long = (
        fg.theory.state_evolution(*models, (30, 20), signal=np.tile([0, 1], count))
        for count in (1, 10_000)
    )
    np.testing.assert_allclose(short, long, rtol=0.05)
