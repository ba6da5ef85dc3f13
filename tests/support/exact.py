"""Scalar posteriors by high-precision integration and minimisation, as a check on denoisers."""

import itertools

import mpmath as mp
import numpy as np

DIGITS = 90
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)


def resolution(var):
    """Return how closely a mode is bracketed, for an input of this variance."""
    return 1e-13 * min(var, 1)


def minimiser(slope, centre, var):
    """Return the root of ``slope(z) + (z - centre) / var``, for an increasing `slope`."""
    low, high = sorted([centre, centre - var * slope(centre)])
    while high - low > resolution(var):
        middle = (low + high) / 2
        low, high = (middle, high) if slope(middle) + (middle - centre) / var < 0 else (low, middle)
    return (low + high) / 2


@mp.workdps(DIGITS)
def mode(slope, curvature, centre, var):
    """Return the mode of ``exp(-f(z)) N(z; centre, var)`` and the inverse curvature there."""
    z = minimiser(slope, mp.mpf(centre), mp.mpf(var))
    return z, 1 / (curvature(z) + 1 / mp.mpf(var))


@mp.workdps(DIGITS)
def moments(loss, slope, centre, var, bend=1):
    """Return the mean and variance of ``exp(-loss(z)) N(z; centre, var)``, for a convex loss.

    The loss may bend sharply at 0, over a length of about `bend`.
    """
    centre, var = mp.mpf(centre), mp.mpf(var)
    peak = minimiser(slope, centre, var)

    def total(z):
        return loss(z) + (z - centre) ** 2 / (2 * var)

    lowest, edges = total(peak), {peak}
    for sign in (-1, 1):
        reach = 12 * mp.sqrt(var)
        while total(peak + sign * reach / 2) > lowest + 45:
            reach /= 2
        edges |= {peak + sign * reach * k / 6 for k in range(1, 7)}
    ladder = [sign * bend * mp.mpf(2) ** k for sign in (-1, 1) for k in range(8)]
    low, high = min(edges), max(edges)
    edges |= {z for z in (0, *ladder) if low < z < high}

    points = [
        ((a + b) / 2 + (b - a) / 2 * float(node), (b - a) * float(weight))
        for a, b in itertools.pairwise(sorted(edges))
        for node, weight in zip(_NODES, _WEIGHTS, strict=True)
    ]
    masses = [(z - peak, weight * mp.exp(lowest - total(z))) for z, weight in points]
    mass = mp.fsum(w for _, w in masses)
    offset = mp.fsum(d * w for d, w in masses) / mass
    return peak + offset, mp.fsum((d - offset) ** 2 * w for d, w in masses) / mass


def assert_posterior(mean, var, expected, tolerance=1e-9):
    """Check the variance relative to itself, and the mean to itself or its deviation."""
    exact_mean, exact_var = expected
    assert abs(mean - exact_mean) <= tolerance * mp.sqrt(exact_var) + 1e-13 * abs(exact_mean)
    assert abs(var - exact_var) <= tolerance * exact_var
