"""The paper's two experiments, one realisation at a time, through the public interface."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

import fastgamp as fg

N = 100  # the length of x
SNR = 1e5
RATE = 0.1  # the share of a sparse signal's entries that are not zero
CLIP_DB = 100  # the excess error that is drawn for a run that diverged
PERTURBATION_DB = 15  # the excess error of a start near a fixed point
MAX_ITER = 5000
CHECK_EVERY = 50

Problem = tuple[fg.Matrix, fg.priors.Prior, fg.likelihoods.Likelihood]


class Point(NamedTuple):
    """One dot of a figure.

    Attributes
    ----------
    position : float
        It is kappa_max in the global experiment, and theta^2 times a squared norm in the local one.
    excess_db : float
        The excess mean squared error, or NaN if there was no fixed point to test.
    covered : bool
        Whether the theorem promises an excess of 0 dB.
    """

    theta: float
    position: float
    excess_db: float
    covered: bool


def global_trial(kappa: float, thetas: np.ndarray, seed: int) -> list[Point]:
    """Compare scalar Gaussian GAMP at each damping with the closed-form estimate."""
    m = 200
    rng = np.random.default_rng(seed)
    A = fg.theory.geometric_matrix(m, N, kappa, rng=rng)
    x = rng.standard_normal(N)
    y, noise_var = _measure(A, x, 1, rng)
    exact = np.linalg.solve(A.T @ A + noise_var * np.eye(N), A.T @ y)
    problem = fg.prepare(A), fg.priors.Gaussian(var=1), fg.likelihoods.Gaussian(y, var=noise_var)

    points = []
    for theta in thetas:
        result, _ = _run_until_settled(problem, x, 1e-3, stepsize="scalar", damping=theta)
        kappa_max = fg.theory.kappa_max(m, N, theta, theta)
        excess_db = _excess_db(result.x, exact, x)
        points.append(Point(theta, kappa_max, excess_db, covered=kappa_max > kappa))
    return points


def local_trial(
    kappa: float, binary: bool, perturbations: int, thetas: np.ndarray, seed: int
) -> list[Point]:
    """Find a fixed point at each damping, and see whether runs that start near it come back."""
    rng = np.random.default_rng(seed)
    A = fg.theory.geometric_matrix(400 if binary else 200, N, kappa, rng=rng)
    x = rng.standard_normal(N) * (rng.random(N) < RATE)
    y, noise_var = _measure(A, x, RATE, rng)
    prior = fg.priors.BernoulliGaussian(rate=RATE, var=1)
    likelihood: fg.likelihoods.Likelihood
    if binary:
        likelihood = fg.likelihoods.Probit(y > 0, var=noise_var)
        steps = fg.FixedSteps(nu_p=10, tau_r=1)
        exact = None
    else:
        likelihood = fg.likelihoods.Gaussian(y, var=noise_var)
        caution = 10 if kappa == 10 else 1
        steps = fg.FixedSteps(nu_p=1 / np.sum(A**2, 1), tau_r=1 / (caution * np.sum(A**2, 0)))
        exact = _fixed_point(A, y, noise_var, prior, steps.tau_r)
    problem = fg.prepare(A), prior, likelihood

    points = []
    for theta in thetas:
        options: dict[str, Any] = {"stepsize": steps, "damping": theta}
        if exact is None:
            fixed, is_fixed = _run_until_settled(problem, x, 1e-4, **options)
        else:
            fixed = fg.solve(*problem, init=exact, max_iter=1, tol=0, **options)
            move = np.linalg.norm(fixed.x - exact.x)
            is_fixed = bool(move <= 1e-4 * np.linalg.norm(fixed.x - x))
        if not is_fixed:
            points.append(Point(theta, np.nan, np.nan, covered=False))
            continue
        # A random direction is nearly orthogonal to the error, so their powers add.
        size = np.sqrt(10 ** (PERTURBATION_DB / 10) - 1) * np.linalg.norm(fixed.x - x)
        excesses = []
        for direction in rng.standard_normal((perturbations, N)):
            perturbed = fixed.x + size * direction / np.linalg.norm(direction)
            start = fg.State(x=perturbed, s=fixed.state.s)
            rerun, _ = _run_until_settled(problem, x, 1e-2, init=start, **options)
            excesses.append(_excess_db(rerun.x, fixed.x, x))
        margin = fg.theory.local_stability(problem[0], fixed).margin
        points.append(Point(theta, 1 - margin, max(excesses), covered=margin > 0))
    return points


def _measure(
    A: np.ndarray, x: np.ndarray, power: float, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """Return noisy measurements of an x whose entries have this `power`, and the noise variance."""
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
    identity = np.eye(N)

    def residual_and_jacobian(r: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x, x_var = prior.denoise(r, tau_r)
        residual = r - x + gain @ (A @ x - y)
        jacobian = identity + (gain @ A - identity) * (x_var / tau_r)
        return residual, jacobian

    r = root(residual_and_jacobian, np.zeros(N), jac=True, method="lm").x
    x, _ = prior.denoise(r, tau_r)
    return fg.State(x=x, s=(A @ x - y) / noise_var)


def _run_until_settled(
    problem: Problem, truth: np.ndarray, share: float, **options: Any
) -> tuple[fg.Result, bool]:
    """Run until x moves by less than `share` of its error between checks, and say if it did.

    The solver's tolerance is of no use here. With fixed steps at this noise level, the part of s
    that A^H ignores takes about a million iterations to settle.
    """
    solver = fg.Solver(*problem, max_iter=MAX_ITER, tol=1e-300, threads=1, **options)
    last_x = np.full(len(truth), np.inf)
    while True:
        for _ in range(CHECK_EVERY):
            solver.step()
        result = solver.result()
        # Two checks may see the same phase of a cycle, but then x differs from its damped copy.
        moves = np.linalg.norm([result.x - last_x, result.x - result.state.x], axis=1)
        has_settled = bool(moves.max() <= share * np.linalg.norm(result.x - truth))
        if has_settled or solver.status is not None:
            return result, has_settled
        last_x = result.x


def _excess_db(estimate: np.ndarray, reference: np.ndarray, truth: np.ndarray) -> float:
    """Return the error of `estimate` over that of `reference`, in dB."""
    ratio = np.linalg.norm(estimate - truth) / np.linalg.norm(reference - truth)
    return min(CLIP_DB, float(20 * np.log10(ratio)))
