"""The posterior mean and variance of a complex x with the prior ``exp(-rate |x|)``.

That prior is a mixture of circular Gaussians, whose variance v has a gamma distribution of shape
3/2 and rate ``rate^2 / 4``. Write ``v r_precision = sinh(t)^2``. Given t, the posterior of x is
Gaussian, with the mean ``shrinkage h / r_precision`` and the variance ``shrinkage / r_precision``,
where ``shrinkage = tanh(t)^2``. The posterior density of t is proportional to::

    shrinkage cosh(t) exp(-score^2),    score = threshold cosh(t) - signal / cosh(t)

Here `signal` is ``|h|`` and `threshold` is ``rate / 2``, both over ``sqrt(r_precision)``. The
density is smooth and even, and decays double-exponentially, so the midpoint rule converges
geometrically. The score rises with t, so a quadratic equation gives the window that holds the mass.

That window may be far narrower than t's rounding error. So all that varies across it is computed as
a *rise* from its lower end, by formulas that add only positive terms. Nothing here branches or
calls a library, which lets the loop over the entries be vectorised.
"""

import math
from typing import NamedTuple

from fastgamp.kernels.entrywise import unrolled
from fastgamp.kernels.jit import inline
from fastgamp.kernels.special import exp_negative, modulus_of
from fastgamp.priors._base import ComplexEstimate

# The count of nodes is a power of two, so that square roots can divide the window among them.
_HALVINGS = 5
_NODE_COUNT = 2**_HALVINGS

# The window ends where ``exp(-score^2)`` has fallen by the exponential of this.
_MAX_DROP = 30.0

# A threshold beyond this, or below its inverse, changes no bit of the posterior.
_MAX_THRESHOLD = 1e20


class _Window(NamedTuple):
    """The constants of the midpoint rule. The last four are values at the window's lower end."""

    signal: float
    threshold: float
    bend: float  # the second difference of cosh(t) over the nodes is this times cosh(t)
    cosh: float
    shrinkage: float
    score: float
    drop: float  # the excess of score^2 over its least value


class _Sums(NamedTuple):
    """The next node, and the sums over the nodes before it."""

    cosh_rise: float
    cosh_step: float  # from the node before
    mass: float
    first_moment: float  # of the shrinkage's rise
    second_moment: float


@inline
def circular_laplace(h: complex, r_precision: float, rate: float) -> ComplexEstimate:
    deviation = 1 / max(math.sqrt(r_precision), rate / _MAX_THRESHOLD)
    signal = modulus_of(h) * deviation
    threshold = max(rate * deviation / 2, 1 / _MAX_THRESHOLD)
    window, first_node = _place_nodes(signal, threshold)
    sums = unrolled(_NODE_COUNT, _add_node, first_node, window)

    mean_rise = sums.first_moment / sums.mass
    shrinkage_var = sums.second_moment / sums.mass - mean_rise * mean_rise
    shrinkage = window.shrinkage + mean_rise
    r_var = deviation * deviation
    return h * (r_var * shrinkage), r_var * (shrinkage + signal * (signal * shrinkage_var))


@inline
def _place_nodes(signal: float, threshold: float) -> tuple[_Window, _Sums]:
    """Return the window, and empty sums at its first node."""
    # These are the scores at t = 0, at the peak of exp(-score^2), and at the window's two ends.
    first_score = threshold - signal
    peak_score = max(first_score, 0.0)
    low_score = max(first_score, -math.sqrt(_MAX_DROP))
    high_score = math.sqrt(peak_score * peak_score + _MAX_DROP)
    score_range = (peak_score - low_score) + _MAX_DROP / (high_score + peak_score)

    # At any score, cosh(t) is (score + root) / (2 threshold), and also 2 signal / (root - score).
    product = 4 * signal * threshold
    first_root = threshold + signal
    low_root = math.sqrt(low_score * low_score + product)
    high_root = math.sqrt(high_score * high_score + product)
    low_cosh = 2 * signal / (low_root - low_score) if low_score > first_score else 1.0
    high_cosh = (high_score + high_root) / (2 * threshold)

    # A difference of two values of cosh(t) follows from that of their scores.
    low_excess = (low_score - first_score) * (low_cosh + 1) / (low_root + first_root)  # over 1
    cosh_range = score_range * (high_cosh + low_cosh) / (high_root + low_root)
    low_sinh = math.sqrt(low_excess * (low_cosh + 1))
    high_sinh = math.sqrt((low_excess + cosh_range) * (high_cosh + 1))
    sinh_range = cosh_range * (high_cosh + low_cosh) / (high_sinh + low_sinh)

    # This is expm1 of the window's length, and at last that of half the distance between nodes.
    growth = (cosh_range + sinh_range) / (low_cosh + low_sinh)
    for _ in range(_HALVINGS + 1):
        growth = growth / (1 + math.sqrt(1 + growth))
    half_step_excess = growth * growth / (2 * (1 + growth))  # that of its cosh over 1
    half_step_sinh = growth - half_step_excess

    window = _Window(
        signal=signal,
        threshold=threshold,
        bend=4 * half_step_sinh * half_step_sinh,
        cosh=low_cosh,
        shrinkage=(low_sinh / low_cosh) ** 2,
        score=low_score,
        drop=min(low_score, 0.0) ** 2,
    )
    cosh_rise = low_cosh * half_step_excess + low_sinh * half_step_sinh
    return window, _Sums(cosh_rise, 2 * low_sinh * half_step_sinh, 0.0, 0.0, 0.0)


@inline
def _add_node(sums: _Sums, window: _Window) -> _Sums:
    """Add a node to the sums, and move on to the next."""
    cosh = window.cosh + sums.cosh_rise
    sech = 1 / cosh
    low_sech = 1 / window.cosh
    sech_fall = sums.cosh_rise * low_sech * sech
    shrinkage_rise = sech_fall * (low_sech + sech)
    score_rise = window.threshold * sums.cosh_rise + window.signal * sech_fall
    drop = window.drop + score_rise * (score_rise + 2 * window.score)
    mass = (window.shrinkage + shrinkage_rise) * cosh * exp_negative(abs(drop))

    cosh_step = sums.cosh_step + window.bend * cosh
    return _Sums(
        cosh_rise=sums.cosh_rise + cosh_step,
        cosh_step=cosh_step,
        mass=sums.mass + mass,
        first_moment=sums.first_moment + mass * shrinkage_rise,
        second_moment=sums.second_moment + mass * shrinkage_rise * shrinkage_rise,
    )
