"""Convex problems on columns in raw units, each with its objective and a peer's minimiser."""

import functools
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import linprog, lsq_linear, minimize
from scipy.special import expit, log_ndtr
from sklearn.linear_model import lars_path_gram

import fastgamp as fg
from fastgamp import likelihoods, priors
from tests.support.problems import normal, ridge

M = 120
UNITS = np.array([1, 1e-3, 10, 3e4, 0.1, 100, 1, 1e3])


class Convex(NamedTuple):
    A: np.ndarray
    y: np.ndarray
    prior: Any
    likelihood: Any  # a function of y
    objective: Any  # of x
    best: np.ndarray

    def solve(self, A=None, rows=slice(None), **options):
        models = self.prior, self.likelihood(self.y[rows])
        return fg.solve(self.A if A is None else A, *models, mode="map", **options)

    def excess(self, x):
        return self.objective(x) / self.objective(self.best) - 1


def table(seed):
    """Columns with an intercept, means and two that are nearly equal; and a noisy score."""
    rng = np.random.default_rng(seed)
    Z = normal(rng, (M, len(UNITS))) + np.array([0, 0, 4, 2, 0, 0, 0, 30])
    Z[:, 0], Z[:, 5] = 1, Z[:, 4] + 1e-3 * Z[:, 5]
    return Z * UNITS, Z[:, 1] - (Z[:, 3] - 2) + Z[:, 4] / 2 + normal(rng, M)


def wide(seed):
    rng = np.random.default_rng(seed)
    A = normal(rng, (M, 300)) * 10 ** rng.uniform(-1, 1, 300)
    return A, A[:, :9] @ normal(rng, 9)


def _unit_noise(y):
    return likelihoods.Gaussian(y, var=1)


def _least_squares(A, y, prior, best, penalty=lambda x: 0):
    return Convex(
        A, y, prior, _unit_noise, lambda x: np.sum((y - A @ x) ** 2) / 2 + penalty(x), best
    )


def flat(seed):
    A, y = table(seed)
    return _least_squares(A, y, priors.Uniform(), np.linalg.lstsq(A / UNITS, y)[0] / UNITS)


def wide_ridge(seed):
    A, y = wide(seed)
    return _least_squares(A, y, priors.Gaussian(var=1), ridge(A, y, 1), lambda x: x @ x / 2)


def non_negative(seed):
    A, y = table(seed)
    best = lsq_linear(A / UNITS, y, (0, np.inf), "bvls", 1e-14).x / UNITS
    return _least_squares(A, y, priors.Uniform(low=0), best)


def unpenalised_intercept(seed):
    A, y = table(seed)
    rates, X = 5 * np.append(0, UNITS[1:]), (A - A.mean(axis=0))[:, 1:] / UNITS[1:]
    path = lars_path_gram(X.T @ y, X.T @ X, n_samples=M, alpha_min=5 / M, method="lasso")[2]
    slopes = path[:, -1] / UNITS[1:]
    best = np.append(np.mean(y - A[:, 1:] @ slopes), slopes)
    return _least_squares(A, y, priors.Laplace(rate=rates), best, lambda x: rates @ np.abs(x))


def _soft(r, r_var):
    return max(r - r_var, 0.0) + min(r + r_var, 0.0), r_var * (abs(r) > r_var)


def own_prior(seed):
    A, y = wide(seed)
    best = lars_path_gram(A.T @ y, A.T @ A, n_samples=M, alpha_min=1 / M, method="lasso")[2][:, -1]
    prior = priors.Custom(_soft, mode="map", convex=True)
    return _least_squares(A, y, prior, best, lambda x: np.abs(x).sum())


def _smooth(A, y, likelihood, loss, slope):
    """Under a flat prior. The peer works on orthonormal columns."""
    Q, R = np.linalg.qr(A)
    found = minimize(
        lambda u: loss(Q @ u), np.zeros(len(R)), jac=lambda u: Q.T @ slope(Q @ u), tol=1e-10
    )
    return Convex(
        A, y, priors.Uniform(), likelihood, lambda x: loss(A @ x), np.linalg.solve(R, found.x)
    )


def logistic(seed):
    A, score = table(seed)
    y = np.sign(score)
    return _smooth(
        A,
        y,
        likelihoods.Logistic,
        lambda z: np.logaddexp(0, -y * z).sum(),
        lambda z: -y * expit(-y * z),
    )


def probit(seed):
    A, score = table(seed)
    y, likelihood = np.sign(score), functools.partial(likelihoods.Probit, var=1)

    def slope(z):
        return -y * np.exp(-z * z / 2 - log_ndtr(y * z)) / np.sqrt(2 * np.pi)

    return _smooth(A, y, likelihood, lambda z: -log_ndtr(y * z).sum(), slope)


def counts(seed):
    A, score = table(seed)
    y = np.floor(np.exp(score + 1))
    floor = y @ np.log(np.maximum(y, 1)) - y.sum()
    return _smooth(
        A,
        y,
        likelihoods.Poisson,
        lambda z: np.exp(z).sum() - y @ z + floor,
        lambda z: np.exp(z) - y,
    )


def median(seed):
    A, score = table(seed)
    y, n = 1e4 * score**3, len(UNITS)
    costs, bounds = np.append(np.zeros(n), np.ones(2 * M)), [(None, None)] * n + [(0, None)] * 2 * M
    best = linprog(costs, A_eq=np.c_[A / UNITS, np.eye(M), -np.eye(M)], b_eq=y, bounds=bounds).x[:n]
    noise = functools.partial(likelihoods.Laplace, rate=1)
    return Convex(A, y, priors.Uniform(), noise, lambda x: np.abs(y - A @ x).sum(), best / UNITS)


def sparse_margin(seed):
    A, score = table(seed)
    y, n = np.sign(score), len(UNITS)
    B, costs = y[:, None] * A / UNITS, np.r_[1 / UNITS, 1 / UNITS, np.ones(M)]
    parts = linprog(costs, A_ub=-np.c_[B, -B, np.eye(M)], b_ub=-np.ones(M)).x

    def objective(x):
        return np.maximum(1 - y * (A @ x), 0).sum() + np.abs(x).sum()

    best = (parts[:n] - parts[n : 2 * n]) / UNITS
    return Convex(A, y, priors.Laplace(rate=1), likelihoods.Hinge, objective, best)


def basis_pursuit(seed):
    A, y = wide(seed)
    parts = linprog(np.ones(600), A_eq=np.c_[A, -A], b_eq=y).x

    def objective(x):  # exact, since this weight exceeds every multiplier
        return np.abs(x).sum() + np.abs(1e8 * y - A @ x).sum()

    best = 1e8 * (parts[:300] - parts[300:])
    return Convex(A, 1e8 * y, priors.Laplace(rate=1), likelihoods.Exact, objective, best)


_SQUARED = flat, wide_ridge, non_negative, unpenalised_intercept, own_prior
_OTHERS = logistic, probit, counts, median, sparse_margin, basis_pursuit
OPTIMA = {make.__name__: functools.cache(make) for make in _SQUARED + _OTHERS}
