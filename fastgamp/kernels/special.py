"""Scalar functions that several denoisers share."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from fastgamp.kernels.jit import inline, jit

# Adding this to a float leaves the nearest integer in the lowest bits of the sum.
_ROUNDER = 1.5 * 2.0**52

# These add up to log(2). The first has so few bits that its products with exponents are exact.
_LOG2_HIGH = 0.6931471803691238
_LOG2_LOW = 1.9082149292705877e-10

# These are the coefficients of exp's Taylor series, from degree 12 down.
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(12, -1, -1))

# These make the Gauss-Legendre rule of ten points on [0, 1].
_LEGENDRE_NODES, _LEGENDRE_WEIGHTS = np.polynomial.legendre.leggauss(10)
GAUSS_NODES = (_LEGENDRE_NODES + 1) / 2
GAUSS_WEIGHTS = _LEGENDRE_WEIGHTS / 2


@inline
def exp_negative(t: float) -> float:
    """Return ``exp(-min(t, 600))`` for ``t >= 0``. Unlike `math.exp`, this can be vectorised.

    The cap keeps the result, and its products with modest numbers, from underflowing.
    """
    # Write x as exponent * log(2) + remainder, with an integer exponent.
    x = -600.0 if t > 600 else -t
    rounded = x * (1 / math.log(2)) + _ROUNDER
    exponent = rounded - _ROUNDER
    remainder = x - exponent * _LOG2_HIGH - exponent * _LOG2_LOW

    # Horner's rule runs in two chains, because each step waits for the one before it.
    square = remainder * remainder
    even = _EXP_SERIES[0]
    odd = 0.0
    for k in range(1, len(_EXP_SERIES), 2):
        odd = odd * square + _EXP_SERIES[k]
        even = even * square + _EXP_SERIES[k + 1]
    series = even + remainder * odd

    # Make 2**exponent by shifting the biased exponent into its place in a float's bits.
    power_bits = np.int64((np.float64(rounded).view(np.int64) + 1023) << 52)
    return series * float(power_bits.view(np.float64))


@intrinsic
def is_complex(typing_context: Any, number: Any) -> Any:
    """Return True if `number` has a complex type. The answer is a constant to the compiler."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.get_constant(types.boolean, isinstance(number, types.Complex))

    return types.boolean(number), codegen


@inline
def squared_modulus(z: complex) -> float:
    """Return ``abs(z) ** 2``, without taking a square root."""
    return z.real * z.real + z.imag * z.imag if is_complex(z) else z.real * z.real


@inline
def modulus_of(z: complex) -> float:
    """Return ``abs(z)``, without overflow or underflow. Unlike `abs`, this can be vectorised."""
    real = abs(z.real)
    imaginary = abs(z.imag)
    larger = real if real > imaginary else imaginary
    smaller = imaginary if real > imaginary else real
    ratio = smaller / larger
    return larger * math.sqrt(1 + ratio * ratio) if larger else smaller


@inline
def half_dimension(z: complex) -> float:
    """Return the factor c in a Gaussian's log density ``-c (|z|^2 / var + log(var))``.

    It is 1/2 if `z` is real, and 1 if `z` is complex.
    """
    return 1.0 if is_complex(z) else 0.5


@jit
def normal_tail(t: float) -> tuple[float, float, float]:
    """Return the mean of u, the mean of ``u - t`` and the variance, for u ~ N(0, 1) given u > t.

    The mean is also the hazard ``pdf(t) / (1 - cdf(t))``. All three keep their relative accuracy
    for any t.
    """
    if not t >= 4:
        mean = math.sqrt(2 / math.pi) * math.exp(-t * t / 2) / math.erfc(t * math.sqrt(0.5))
        excess = mean - t
        return mean, excess, 1 - mean * excess
    # Those differences cancel as t grows. Laplace's continued fraction gives them directly.
    fraction = 0.0
    for k in range(8 + int(150 / t), 1, -1):
        fraction = k / (t + fraction)
    excess = 1 / (t + fraction)
    return t + excess, excess, excess * (fraction - excess)


@jit
def log_normal_tail(t: float) -> float:
    """Return the logarithm of the probability that a standard normal exceeds t."""
    if t < 4:
        return math.log(math.erfc(t * math.sqrt(0.5)) / 2)
    hazard = normal_tail(t)[0]
    return -t * t / 2 - math.log(math.sqrt(2 * math.pi) * hazard)


@jit
def truncated_normal(
    centre: float, deviation: float, low: float, high: float
) -> tuple[float, float, float]:
    """Return the moments of ``z ~ N(centre, deviation^2)`` given ``low < z < high``.

    They are the mean of z, and the mean and the variance of ``(z - centre) / deviation``. Either
    end of the interval may be infinite.
    """
    # Measure from the end that is nearer to the centre, so that the interval is [t, t + length].
    if centre - low > high - centre:
        edge, sign = high, -1.0
    else:
        edge, sign = low, 1.0
    t = sign * (edge - centre) / deviation
    length = (high - low) / deviation
    if t < -40:  # The mass outside the interval underflows.
        return centre, 0.0, 1.0

    if length * (abs(t) + length) < 2:  # The two tails would cancel, but the density is smooth.
        mass = first_moment = second_moment = 0.0
        for k in range(len(GAUSS_NODES)):
            u = length * GAUSS_NODES[k]
            weight = GAUSS_WEIGHTS[k] * math.exp(-u * (t + u / 2))
            mass += weight
            first_moment += weight * u
            second_moment += weight * u * u
        excess = first_moment / mass
        var = second_moment / mass - excess**2
        return edge + sign * deviation * excess, sign * (t + excess), var

    mean, excess, var = normal_tail(t)
    log_density_drop = length * (t + length / 2)
    if log_density_drop < 700 and mean > 0:  # Take away the tail beyond the far end.
        far_mean, far_excess, far_var = normal_tail(t + length)
        far_share = math.exp(-log_density_drop) * mean / far_mean
        gap = length + far_excess - excess  # between the two tails' means
        odds = far_share / (1 - far_share)
        mean -= odds * gap
        excess -= odds * gap
        var = (var - far_share * far_var - odds * gap * gap) / (1 - far_share)
    # The mean is more accurate when it is measured from whichever is nearer to it.
    from_centre = centre + sign * deviation * mean
    z_mean = edge + sign * deviation * excess if t > 0 else from_centre
    return z_mean, sign * mean, var


@inline
def joined_tails(left_t: float, right_t: float) -> tuple[float, float, float, float, float]:
    """Describe the density that is made of two normal tails, laid to either side of 0.

    The tails are those beyond `left_t` and `right_t`. They meet at 0 with equal densities, so each
    side's mass is inversely proportional to its hazard. Return the left and the right mass, the
    distance between the two sides' means, and the mean and the variance of the whole.
    """
    left_hazard, left_mean, left_var = normal_tail(left_t)
    right_hazard, right_mean, right_var = normal_tail(right_t)
    left_mass = right_hazard / (left_hazard + right_hazard)
    right_mass = left_hazard / (left_hazard + right_hazard)
    gap = left_mean + right_mean
    var = left_mass * left_var + right_mass * right_var + left_mass * right_mass * gap * gap
    mean = right_mass * right_mean - left_mass * left_mean
    return left_mass, right_mass, gap, mean, var


@inline
def margin_prox(
    centre: float, weight: float, derivatives: Callable[[float], tuple[float, float]]
) -> float:
    """Return the u that minimises ``weight * loss(u) + (u - centre)**2 / 2``.

    ``derivatives(u)`` gives ``-loss'(u)`` and ``loss''(u)``. For the logistic and probit losses,
    the curvature of the former makes Newton's method converge from one side after its first step
    from this start, so it needs no line search.
    """
    u = max(centre, 0.0)
    for _ in range(2000):  # Far out, a step gains a factor of e, and floats span e^1400.
        negative_slope, curvature = derivatives(u)
        gradient = u - centre - weight * negative_slope
        step = gradient / (1 + weight * curvature)
        u -= step
        if not (abs(step) > 1e-9 * abs(u) and abs(gradient) > 1e-15 * abs(centre)):
            break
    return u


@jit
def bessel(t: float) -> tuple[float, float, float]:
    """Return ``exp(-t) I_0(t)``, the ratio ``I_1(t) / I_0(t)`` and 1 minus it, for ``t >= 0``."""
    term_0 = term_1 = sum_0 = 1.0
    if t < 25:  # Use the power series.
        sum_1 = 1.0
        for k in range(1, 12 + int(1.2 * t)):
            term_0 *= t * t * (0.25 / (k * k))
            sum_0 += term_0
            sum_1 += term_0 / (k + 1)
        ratio = t / 2 * sum_1 / sum_0
        return math.exp(-t) * sum_0, ratio, 1 - ratio
    # Use Hankel's expansions. Their difference is summed term by term, as the sums would cancel.
    difference = 0.0
    for k in range(1, 16):
        term_0 *= (2 * k - 1) ** 2 / (8 * k * t)
        term_1 *= ((2 * k - 1) ** 2 - 4) / (8 * k * t)
        sum_0 += term_0
        difference = difference + term_0 - term_1
    return sum_0 / math.sqrt(2 * math.pi * t), 1 - difference / sum_0, difference / sum_0
