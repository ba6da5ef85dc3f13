"""Adaptive quadrature for the posterior ``exp(-weight loss(z)) N(z; p, p_var)``.

`moments_on_line` and `moments_on_rings` take the same arguments, and return the log evidence, the
mean and the variance. These are NaN if rounding errors hide the posterior's shape.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fastgamp.kernels.jit import jit
from fastgamp.kernels.special import bessel, half_dimension, is_complex

Loss = Callable[..., float]
Parameters = tuple[Any, ...]

# The mean is accurate to this fraction of the standard deviation, and the variance to this
# fraction of itself.
RESOLUTION = 1e-7

# A panel is accepted when the coarse rule is within this fraction of the mass. The fine rule,
# whose result is used, does far better.
_TOLERANCE = 1e-8

# A walk away from a peak ends once the log density has fallen this far, and the rest is negligible.
_MAX_DROP = 45

# Each term of the log density has about this relative rounding error. If their sum's absolute
# error passes the second number, the posterior's shape is lost.
_RELATIVE_ROUNDING = 1e-15
_MAX_ROUNDING = 1e-4

# A walk tries at most this many panels, so that it ends whatever the loss is.
_MAX_PANELS = 4000


def _interpolatory_weights(nodes: np.ndarray) -> np.ndarray:
    """Return the weights that integrate, over [0, 1], the polynomial through these `nodes`."""
    basis = np.polynomial.legendre.legvander(2 * nodes - 1, len(nodes) - 1)
    return np.linalg.solve(basis.T, np.eye(len(nodes))[0])


# Clenshaw and Curtis's rules include a panel's ends, so no kink or wall can hide beside one. The
# coarse rule uses every second node.
_NODES = (1 - np.cos(np.linspace(0, np.pi, 17))) / 2
_FINE_WEIGHTS = _interpolatory_weights(_NODES)
_COARSE_WEIGHTS = np.zeros(len(_NODES))
_COARSE_WEIGHTS[::2] = _interpolatory_weights(_NODES[::2])


class _Integrand(NamedTuple):
    """The constants of the density ``exp(-weight loss(t) - coefficient (t - centre)^2)``.

    If `ring_dimension` is 0, t is a point on the real line. Otherwise t is a radius, and stands for
    a ring: the two points ±t in one dimension, or a circle in two.
    """

    centre: float
    coefficient: float
    weight: float
    ring_dimension: int


@jit
def moments_on_line(
    loss: Loss,
    map_denoiser: Callable[..., Any],
    p: float,
    p_var: float,
    weight: float,
    parameters: Parameters,
) -> tuple[float, float, float]:
    """Return the log evidence, the mean and the variance for a convex ``loss(z, *parameters)``.

    The loss's `map_denoiser` locates the peak. Where the quadrature fails, its estimate and its
    variance stand in for the moments.
    """
    _, _, peak, peak_var = map_denoiser(p, weight * p_var, *parameters)
    integrand = _Integrand(p, 0.5 / p_var, weight, 0)
    log_mass, mean, var = _integrate(loss, parameters, integrand, peak, peak, 0.0)
    if not var >= 0:
        mean = peak
        var = peak_var / weight
    return log_mass - math.log(p_var) / 2, mean, var


@jit
def moments_on_rings(
    loss: Loss,
    peaks: Callable[..., Any],
    p: complex,
    p_var: float,
    weight: float,
    parameters: Parameters,
) -> tuple[float, complex, float]:
    """Return the log evidence, the mean and the variance for a ``loss(radius, *parameters)``.

    The radius is the distance from a centre, and is passed with the type of p, real or complex.
    ``peaks(p, p_var, *parameters)`` gives that centre, and two radii near which all the modes lie.
    """
    centre, peak, other_peak = peaks(p, weight * p_var, *parameters)
    distance = abs(p - centre)
    scale = half_dimension(p)
    integrand = _Integrand(distance, scale / p_var, weight, 2 if is_complex(p) else 1)
    log_mass, mean, var = _integrate(loss, parameters, integrand, peak, other_peak, 0 * p)
    # By symmetry the mean lies on the line from the centre to p.
    offset = (p - centre) * (mean / distance if distance else 0.0)
    return log_mass - scale * math.log(p_var), centre + offset, var


@jit
def _ring_moments(t: float, integrand: _Integrand) -> tuple[float, float, float]:
    """Return the mass, the inset and the variance of the Gaussian on the ring of radius t.

    The mass is relative to the density at the ring's point nearest to the Gaussian's centre. The
    inset is the distance from that point to the ring's mean.
    """
    if integrand.ring_dimension == 0:
        return 1.0, 0.0, 0.0
    concentration = 2 * integrand.coefficient * integrand.centre * t
    if integrand.ring_dimension == 1:
        far_density = math.exp(-2 * concentration)
        mass = 1 + far_density
        relative_inset = 2 * far_density / (1 + far_density)
    else:
        scaled_i0, _, relative_inset = bessel(concentration)
        mass = t * scaled_i0
    return mass, t * relative_inset, t * t * relative_inset * (2 - relative_inset)


@jit
def _integrate(
    loss: Loss,
    parameters: Parameters,
    integrand: _Integrand,
    peak: float,
    other_peak: float,
    zero: complex,
) -> tuple[float, float, float]:
    """Return the log mass, the mean and the variance of a density with one or two peaks.

    The integral is taken in walks to either side of each peak, in panels whose lengths follow the
    difference of the two rules. Positions are offsets from the higher peak, and densities are
    relative to it. Adding `zero` gives the loss's argument its type, real or complex.
    """
    centre, coefficient, weight, ring_dimension = integrand
    peak_loss = loss(peak + zero, *parameters)
    other_loss = loss(other_peak + zero, *parameters)
    gaussian_gain = coefficient * (peak - other_peak) * (peak + other_peak - 2 * centre)
    if weight * (other_loss - peak_loss) < gaussian_gain:
        peak, other_peak = other_peak, peak
        peak_loss = other_loss
    min_offset = -peak if ring_dimension else -math.inf  # A radius is never negative.

    def drop_at(offset: float) -> float:
        """Return the log density at the peak, less that at `offset` from it."""
        gaussian_drop = coefficient * offset * (offset + 2 * (peak - centre))
        if offset >= min_offset:
            return weight * (loss(peak + offset + zero, *parameters) - peak_loss) + gaussian_drop
        return math.inf

    # Find the peak's width, and the rounding error of the log density across it.
    width = 1 / math.sqrt(coefficient)
    while width and not (drop_at(width) < 1 or drop_at(-width) < 1):
        width /= 2
    gaussian_slope = coefficient * abs(peak - centre)
    terms = abs(weight * peak_loss) + (abs(peak) + width) * (gaussian_slope + 1 / width)
    rounding = _RELATIVE_ROUNDING * terms
    if not rounding < _MAX_ROUNDING:
        return math.nan, math.nan, math.nan

    rough_mass = width * _ring_moments(peak + width, integrand)[0]
    midpoint = (other_peak - peak) / 2
    mass = first_moment = second_moment = 0.0
    for walk in range(4 if midpoint else 2):
        near = 0.0 if walk < 2 else 2 * midpoint
        direction = 1.0 if walk % 2 == 0 else -1.0
        if (midpoint - near) * direction > 0:  # The walks between the peaks meet halfway.
            end = midpoint
        else:
            end = math.inf if direction > 0 else min_offset
        length = 2 * width

        for _ in range(_MAX_PANELS):
            far = min(near + length, end) if direction > 0 else max(near - length, end)
            panel_mass = coarse_mass = panel_first = panel_second = drop = 0.0
            for k in range(len(_NODES)):
                offset = max(near + (far - near) * _NODES[k], min_offset)
                ring_mass, inset, ring_var = _ring_moments(peak + offset, integrand)
                drop = drop_at(offset)
                density = abs(far - near) * ring_mass * math.exp(-drop)
                ring_mean = offset - inset
                panel_mass += _FINE_WEIGHTS[k] * density
                coarse_mass += _COARSE_WEIGHTS[k] * density
                panel_first += _FINE_WEIGHTS[k] * density * ring_mean
                panel_second += _FINE_WEIGHTS[k] * density * (ring_mean * ring_mean + ring_var)
            if abs(panel_mass - coarse_mass) > (_TOLERANCE + rounding) * (rough_mass + mass):
                length = abs(far - near) / 2
                continue
            mass += panel_mass
            first_moment += panel_first
            second_moment += panel_second
            if far == end or not drop < _MAX_DROP:
                break
            near = far
            length *= 1.5

    mean_offset = first_moment / mass
    peak_drop = weight * peak_loss + coefficient * (peak - centre) * (peak - centre)
    var = second_moment / mass - mean_offset * mean_offset
    return math.log(mass) - peak_drop, peak + mean_offset, var
