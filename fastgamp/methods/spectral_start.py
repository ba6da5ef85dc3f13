"""Starts for measurements of magnitudes, which have no gradient at x = 0.

Each is the leading eigenvector of ``A^H diag(T(y)) A`` on some of the columns. With u the
normalised square of y, ``T = (u - 1) / (u + 1)`` follows Mondelli and Montanari. On all columns
that vector needs about as many measurements as unknowns. A sparse x needs far fewer if the columns
are first narrowed to those whose squared entries correlate best with u, as in diagonal
thresholding (Johnstone and Lu).
"""

from typing import TYPE_CHECKING

import numpy as np

from fastgamp.linalg.krylov import leading_vector
from fastgamp.linalg.vectors import reciprocal

if TYPE_CHECKING:
    from fastgamp.methods.problem import Problem

# The shares of the columns on which successive attempts start, if x may be sparse. Otherwise the
# whole comes first. Where one start fails, another often succeeds.
COLUMN_SHARES = (1 / 16, 1 / 64, 1.0, 1 / 4, 1 / 256)
# A start takes this many power iterations, since its eigenvalue stands out only a little where
# measurements are few.
POWER_STEPS = 100
# It is taken to explain this share of x's power. The rest is its variance.
EXPLAINED_SHARE = 0.2


def spectral_start(problem: "Problem", x_power: float, attempt: int) -> tuple[np.ndarray, float]:
    """Return x and its variance for an `attempt` from 0, if the mean of ``|x|^2`` is `x_power`."""
    A = problem.A
    n = A.shape[1]
    products = problem.products()
    noise = problem.likelihood.noise()
    row_weights = noise.observed * reciprocal(A.squares.rows)
    u = noise.y**2 * row_weights / x_power
    normal = products.normal(row_weights * (u - 1) / (u + 1))
    guess = np.random.default_rng(attempt).standard_normal(problem.layout.parts * n)
    direction = guess.view(products.dtype)

    # Without its squared entries, only the whole eigenvector can rank an operator's columns.
    may_be_sparse = A.has_exact_squares and not problem.prior.traits.convex
    shares = COLUMN_SHARES if may_be_sparse else sorted(COLUMN_SHARES, reverse=True)
    count = max(round(shares[attempt] * n), 1)
    if count == n or not A.has_exact_squares:
        direction = leading_vector(normal, direction, POWER_STEPS)
        scores = abs(direction)
    else:
        _, weighted = products.backward(0.0, row_weights * u)
        _, total = products.backward(0.0, row_weights)
        scores = weighted * reciprocal(total)
    if count < n:
        is_kept = np.zeros(n, bool)
        is_kept[np.argsort(-scores)[:count]] = True
        direction = leading_vector(lambda x: is_kept * normal(x), is_kept * direction, POWER_STEPS)
    return direction * np.sqrt(EXPLAINED_SHARE * n * x_power), (1 - EXPLAINED_SHARE) * x_power
