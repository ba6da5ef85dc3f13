"""Posteriors by closed forms, enumeration and importance sampling."""

import itertools

import numpy as np
from scipy import special, stats
from scipy.signal import lfilter

import fastgamp as fg
from fastgamp import likelihoods, priors
from tests.support.problems import normal


def correlated(rng, shape, neighbours=0.9, dtype=float):
    """Columns of unit variance, whose neighbours have this correlation."""
    return lfilter([np.sqrt(1 - neighbours**2)], [1, -neighbours], normal(rng, shape, dtype))


def gaussian(A, y, precision, noise):
    """The mean and the covariance of x, and each z's mean and variance without its own y."""
    covariance = np.linalg.inv(A.conj().T / noise @ A + np.diag(precision + np.zeros(A.shape[1])))
    mean = covariance @ (A.conj().T @ (y / noise))
    z_var = np.einsum("ij,ij->i", A @ covariance, A.conj()).real
    kept = 1 - z_var / noise
    return mean, covariance, (y - (y - A @ mean) / kept, z_var / kept)


def enumerated(A, y, noise, pieces):
    """The chances and supports of all choices of a (weight, mean, variance); x's moments."""
    parts, found = 2 if np.iscomplexobj(A) else 1, []
    for choice in itertools.product(*pieces):
        weights, mean, var = map(np.array, zip(*choice, strict=True))
        total = A * var @ A.conj().T + noise * np.eye(len(y))
        gain, residual = np.linalg.solve(total, A * var).conj().T, y - A @ mean
        energy = np.linalg.slogdet(total)[1] + np.vdot(residual, np.linalg.solve(total, residual))
        x = mean + gain @ residual
        second = np.diag(var) - gain @ A * var + np.outer(x, x.conj())
        found.append(
            (np.log(weights).sum() - parts * energy.real / 2, (var != 0) | (mean != 0), x, second)
        )
    logs, supports, means, seconds = map(np.array, zip(*found, strict=True))
    chances = special.softmax(logs)
    mean = chances @ means
    return chances, supports, mean, np.tensordot(chances, seconds, 1) - np.outer(mean, mean.conj())


def reweighted(draws, log_likelihood):
    """Weights that turn draws from the prior into the posterior; its means and variances."""
    weights = special.softmax(log_likelihood)
    assert 1 / np.sum(weights**2) > 1500
    mean = weights @ draws
    return weights, mean, weights @ (draws - mean) ** 2


LOG_LIKELIHOODS = {
    "gaussian": lambda y, z: stats.norm.logpdf(y - z),
    "probit": lambda y, z: special.log_ndtr((2 * y - 1) * z),
    "poisson": lambda y, z: y * z - np.exp(z),
}


NOISES = {
    "gaussian": lambda y: likelihoods.Gaussian(y, var=1),
    "probit": lambda y: likelihoods.Probit(y, var=1),
    "poisson": likelihoods.Poisson,
}


SPARSE = priors.BernoulliGaussian(rate=0.2, var=1)


def sampled(A, prior, likelihood, **options):
    """From a start that is far from an answer."""
    result = fg.solve(A, prior, likelihood, method="gamp", tol=0, max_iter=3)
    posterior = fg.posterior(A, result, **options)
    assert posterior.method == "sampled"
    return posterior


def with_twins(seed, n=8, dtype=float):
    rng = np.random.default_rng(seed)
    A = correlated(rng, (40, n), 0.9, dtype)
    A[:, 1] = A[:, 0] * (1j if dtype is complex else -1)
    return A, 2 * A[:, 0] - 0.7 * A[:, -2] + 0.5 * normal(rng, 40, dtype)
