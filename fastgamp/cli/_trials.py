"""The paper's two experiments, one realisation at a time, through the public interface."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

import fastgamp as fg

SNR = 1e5
RATE = 0.1
CLIP_DB = 100
MAX_ITER, CHECK_EVERY = 5000, 50
NUDGE_DB = 15

Problem = tuple[fg.Matrix, fg.priors.Prior, fg.likelihoods.Likelihood]


class Point(NamedTuple):
    """One dot of a figure. Its `excess_db` is NaN if no fixed point was found to test."""

    theta: float
    position: float  # kappa_max, or theta^2 norm^2
    excess_db: float
    covered: bool  # whether the theorem promises 0 dB


def global_trial(kappa: float, thetas: np.ndarray, seed: int) -> list[Point]:
    """Scalar Gaussian GAMP on one problem at each damping, against the closed-form estimate."""
    rng = np.random.default_rng(seed)
    A = fg.theory.geometric_matrix(200, 100, kappa, rng=rng)
    x = rng.standard_normal(100)
    y, noise_var = _measure(A, x, 1, rng)
    best = np.linalg.solve(A.T @ A + noise_var * np.eye(100), A.T @ y)
    problem = fg.prepare(A), fg.priors.Gaussian(var=1), fg.likelihoods.Gaussian(y, var=noise_var)

    points = []
    for theta in thetas:
        result, _ = _settle(problem, x, 1e-3, stepsize="scalar", damping=theta)
        limit = fg.theory.kappa_max(200, 100, theta, theta)
        points.append(Point(theta, limit, _excess_db(result.x, best, x), limit > kappa))
    return points


def local_trial(
    kappa: float, binary: bool, nudges: int, thetas: np.ndarray, seed: int
) -> list[Point]:
    """Find a fixed point at each damping, and see whether runs that start near it come back."""
    rng = np.random.default_rng(seed)
    A = fg.theory.geometric_matrix(400 if binary else 200, 100, kappa, rng=rng)
    x = rng.standard_normal(100) * (rng.random(100) < RATE)
    y, noise_var = _measure(A, x, RATE, rng)
    likelihood: fg.likelihoods.Likelihood
    if binary:
        likelihood = fg.likelihoods.Probit(y > 0, var=noise_var)
        steps = fg.FixedSteps(nu_p=10, tau_r=1)
    else:
        likelihood = fg.likelihoods.Gaussian(y, var=noise_var)
        caution = 10 if kappa == 10 else 1
        steps = fg.FixedSteps(nu_p=1 / np.sum(A**2, 1), tau_r=1 / (caution * np.sum(A**2, 0)))
    prior = fg.priors.BernoulliGaussian(rate=RATE, var=1)
    problem = fg.prepare(A), prior, likelihood
    exact = None if binary else _fixed_point(A, y, noise_var, prior, steps.tau_r)

    points = []
    for theta in thetas:
        if exact is None:
            fixed, found = _settle(problem, x, 1e-4, stepsize=steps, damping=theta)
        else:
            fixed = fg.solve(*problem, stepsize=steps, damping=theta, init=exact, max_iter=1, tol=0)
            found = bool(np.linalg.norm(fixed.x - exact.x) <= 1e-4 * np.linalg.norm(fixed.x - x))
        if not found:
            points.append(Point(theta, np.nan, np.nan, False))
            continue
        # At right angles, the nudge and the error add their powers.
        size = np.sqrt(10 ** (NUDGE_DB / 10) - 1) * np.linalg.norm(fixed.x - x)
        excesses = []
        for nudge in rng.standard_normal((nudges, 100)):
            start = fg.State(x=fixed.x + size * nudge / np.linalg.norm(nudge), s=fixed.state.s)
            again, _ = _settle(problem, x, 1e-2, stepsize=steps, damping=theta, init=start)
            excesses.append(_excess_db(again.x, fixed.x, x))
        margin = fg.theory.local_stability(problem[0], fixed).margin
        points.append(Point(theta, 1 - margin, max(excesses), margin > 0))
    return points


def _measure(
    A: np.ndarray, x: np.ndarray, power: float, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    noise_var = float(power * np.sum(A**2) / len(A) / SNR)
    return A @ x + np.sqrt(noise_var) * rng.standard_normal(len(A)), noise_var


def _fixed_point(
    A: np.ndarray, y: np.ndarray, noise_var: float, prior: fg.priors.Prior, tau_r: ArrayLike
) -> fg.State:
    """Solve ``r = x - tau_r A^T s``, with ``x = g_x(r)`` and ``s = (A x - y) / noise_var``.

    That is the fixed point in Gaussian noise, at any damping. Iterating from zero would take
    about 100,000 steps to reach it at kappa = 10.
    """
    from scipy.optimize import root

    gain = np.asarray(tau_r)[:, None] * A.T / noise_var

    def equations(r: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x, x_var = prior.denoise(r, tau_r)
        identity = np.eye(len(r))
        return r - x + gain @ (A @ x - y), identity + (gain @ A - identity) * (x_var / tau_r)

    x, _ = prior.denoise(root(equations, np.zeros(A.shape[1]), jac=True, method="lm").x, tau_r)
    return fg.State(x=x, s=(A @ x - y) / noise_var)


def _settle(
    problem: Problem, truth: np.ndarray, share: float, **options: Any
) -> tuple[fg.Result, bool]:
    """Run until x moves by less than `share` of its error between checks, and say if it did.

    The solver's own tolerance won't do. With fixed steps at this noise level, the part of s that
    A^H ignores takes about a million iterations to settle.
    """
    solver = fg.Solver(*problem, max_iter=MAX_ITER, tol=1e-300, threads=1, **options)
    last = np.full(len(truth), np.inf)
    while True:
        for _ in range(CHECK_EVERY):
            solver.step()
        result = solver.result()
        # Two checks may see the same phase of a cycle, but then x differs from its damped copy.
        moves = np.linalg.norm([result.x - last, result.x - result.state.x], axis=1)
        settled = bool(moves.max() <= share * np.linalg.norm(result.x - truth))
        if settled or solver.status is not None:
            return result, settled
        last = result.x


def _excess_db(estimate: np.ndarray, reference: np.ndarray, truth: np.ndarray) -> float:
    ratio = np.linalg.norm(estimate - truth) / np.linalg.norm(reference - truth)
    return min(CLIP_DB, float(20 * np.log10(ratio)))
