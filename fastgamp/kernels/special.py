"""Scalar functions that several denoisers share."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from fastgamp.kernels.jit import inline, jit

_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the lowest bits
_LOG2_HIGH, _LOG2_LOW = 0.6931471803691238, 1.9082149292705877e-10
_TAYLOR = tuple(1 / math.factorial(k) for k in range(12, -1, -1))

# The Gauss-Legendre rule on [0, 1].
NODES, WEIGHTS = (np.array(np.polynomial.legendre.leggauss(10)) + np.array([[1], [0]])) / 2


@inline
def decay(t: float) -> float:
    """``exp(-min(t, 600))`` for ``t >= 0``. Unlike `math.exp`, it is vectorised.

    The cap keeps the result, and its products with modest numbers, clear of zero.
    """
    x = -600.0 if t > 600 else -t
    rounded = x * (1 / math.log(2)) + _ROUNDER
    exponent = rounded - _ROUNDER
    rest = x - exponent * _LOG2_HIGH - exponent * _LOG2_LOW
    square, even, odd = rest * rest, _TAYLOR[0], 0.0
    for k in range(1, len(_TAYLOR), 2):  # in two chains, since each step waits for the last
        odd, even = odd * square + _TAYLOR[k], even * square + _TAYLOR[k + 1]
    series = even + rest * odd
    power = np.int64(np.float64(rounded).view(np.int64) + 1023 << 52)
    return series * float(power.view(np.float64))


@intrinsic
def is_complex(typing_context: Any, number: Any) -> Any:
    """Whether `number` has a complex type, which is known at compile time."""
    answer = isinstance(number, types.Complex)
    return types.boolean(number), lambda context, *_: context.get_constant(types.boolean, answer)


@inline
def squared_modulus(z: complex) -> float:
    """``abs(z) ** 2`` without the square root."""
    return z.real * z.real + z.imag * z.imag if is_complex(z) else z.real * z.real


@jit
def normal_tail(t: float) -> tuple[float, float, float]:
    """For a standard normal u given ``u > t``: its mean, the mean of ``u - t``, and its variance.

    The mean is also the hazard ``pdf(t) / (1 - cdf(t))``. All three keep their relative accuracy
    for any t.
    """
    if not t >= 4:
        mean = math.sqrt(2 / math.pi) * math.exp(-t * t / 2) / math.erfc(t * math.sqrt(0.5))
        excess = mean - t
        return mean, excess, 1 - mean * excess
    # Those differences cancel as t grows; Laplace's continued fraction gives them directly.
    rest = 0.0
    for k in range(8 + int(150 / t), 1, -1):
        rest = k / (t + rest)
    excess = 1 / (t + rest)
    return t + excess, excess, excess * (rest - excess)


@inline
def margin_prox(
    centre: float, weight: float, slopes: Callable[[float], tuple[float, float]]
) -> float:
    """Minimise ``weight * loss(u) + (u - centre)**2 / 2``, where `slopes` gives -loss' and loss''.

    For the logistic and probit losses, the curvature of -loss' makes Newton's method close in
    from one side after its first step from this start, so it needs no line search.
    """
    u = max(centre, 0.0)
    for _ in range(2000):  # far out it gains a factor e a step, and floats span e^1400
        pull, curvature = slopes(u)
        gradient = u - centre - weight * pull
        step = gradient / (1 + weight * curvature)
        u -= step
        if not (abs(step) > 1e-9 * abs(u) and abs(gradient) > 1e-15 * abs(centre)):
            break
    return u


@inline
def log_scale(z: complex) -> float:
    """The factor of a Gaussian's log-density: 1/2 if `z` is real, and 1 if it is complex."""
    return 1.0 if is_complex(z) else 0.5


@jit
def truncated_normal(
    centre: float, deviation: float, low: float, high: float
) -> tuple[float, float, float]:
    """For ``N(centre, deviation^2)`` cut to an interval: its mean, then its mean and its variance
    in units of `deviation` from `centre`. Either end may be infinite.
    """
    flip = centre - low > high - centre  # measure from the end that is nearer to the centre
    edge, sign = (high, -1.0) if flip else (low, 1.0)
    t, length = sign * (edge - centre) / deviation, (high - low) / deviation
    if t < -40:
        return centre, 0.0, 1.0
    if length * (abs(t) + length) < 2:  # the two tails would cancel, but the density is smooth
        mass = first = second = 0.0
        for k in range(len(NODES)):
            u = length * NODES[k]
            weight = WEIGHTS[k] * math.exp(-u * (t + u / 2))
            mass, first, second = mass + weight, first + weight * u, second + weight * u * u
        excess = first / mass
        return edge + sign * deviation * excess, sign * (t + excess), second / mass - excess**2

    mean, excess, var = normal_tail(t)
    fall = length * (t + length / 2)
    if fall < 700 and mean > 0:  # take away the tail beyond the far end
        far_mean, far_excess, far_var = normal_tail(t + length)
        share, gap = math.exp(-fall) * mean / far_mean, length + far_excess - excess
        odds = share / (1 - share)
        mean, excess = mean - odds * gap, excess - odds * gap
        var = (var - share * far_var - odds * gap * gap) / (1 - share)
    inside = centre + sign * deviation * mean
    return edge + sign * deviation * excess if t > 0 else inside, sign * mean, var


@inline
def joined_tails(left_t: float, right_t: float) -> tuple[float, float, float, float, float]:
    """Two normal tails, beyond `left_t` and `right_t`, laid to either side of 0 to meet there.

    Returns the two sides' masses, the distance between their means, and the whole's mean and
    variance. A side's mass is inverse to its hazard.
    """
    left_hazard, left_mean, left_var = normal_tail(left_t)
    right_hazard, right_mean, right_var = normal_tail(right_t)
    left = right_hazard / (left_hazard + right_hazard)
    right = left_hazard / (left_hazard + right_hazard)
    gap = left_mean + right_mean
    var = left * left_var + right * right_var + left * right * gap * gap
    return left, right, gap, right * right_mean - left * left_mean, var


@jit
def bessel(t: float) -> tuple[float, float, float]:
    """``exp(-t) I_0(t)``, ``I_1(t) / I_0(t)``, and 1 minus that, for ``t >= 0``."""
    term_0 = term_1 = total = 1.0
    if t < 25:
        odd = 1.0
        for k in range(1, 12 + int(1.2 * t)):
            term_0 *= t * t * (0.25 / (k * k))
            total, odd = total + term_0, odd + term_0 / (k + 1)
        ratio = t / 2 * odd / total
        return math.exp(-t) * total, ratio, 1 - ratio
    difference = 0.0  # Hankel's expansions
    for k in range(1, 16):
        term_0 *= (2 * k - 1) ** 2 / (8 * k * t)
        term_1 *= ((2 * k - 1) ** 2 - 4) / (8 * k * t)
        total, difference = total + term_0, difference + term_0 - term_1
    return total / math.sqrt(2 * math.pi * t), 1 - difference / total, difference / total


@jit
def log_normal_tail(t: float) -> float:
    """The logarithm of the chance that a standard normal exceeds t."""
    if t < 4:
        return math.log(math.erfc(t * math.sqrt(0.5)) / 2)
    return -t * t / 2 - math.log(math.sqrt(2 * math.pi) * normal_tail(t)[0])
