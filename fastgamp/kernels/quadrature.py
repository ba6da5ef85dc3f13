"""The posterior under ``exp(-weight loss) N(p, p_var)``, where it has no closed form.

`on_line` and `on_rings` take the same arguments, and return the log evidence, the mean and the
variance. These are NaN if rounding errors hide the posterior's shape.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fastgamp.kernels.jit import jit
from fastgamp.kernels.special import bessel, is_complex, log_scale

Loss = Callable[..., float]
Parameters = tuple[Any, ...]

NEGLIGIBLE = 45  # a walk ends once the density's logarithm has fallen this far
TOLERANCE = 1e-8  # of the coarse rule; the fine one, which is used, does far better
RESOLUTION = 1e-7  # of the moments, over the deviation and the variance
ROUNDING, MAX_ROUNDING = 1e-15, 1e-4
MAX_PANELS = 4000


def _rule(nodes: np.ndarray) -> np.ndarray:
    """The weights on [0, 1] that are exact for polynomials through these `nodes`."""
    basis = np.polynomial.legendre.legvander(2 * nodes - 1, len(nodes) - 1)
    return np.linalg.solve(basis.T, np.eye(len(nodes))[0])


# Clenshaw and Curtis's rules include a panel's ends, so no kink or wall can hide beside one.
_NODES = (1 - np.cos(np.linspace(0, np.pi, 17))) / 2
_FINE, _COARSE = _rule(_NODES), np.kron(_rule(_NODES[::2]), [1, 0])[:-1]


class _Gaussian(NamedTuple):
    """``exp(-stiffness (t - centre)^2)``. If t is a radius, `parts` real numbers lie on a ring."""

    centre: float
    stiffness: float
    weight: float  # of the loss
    parts: int


@jit
def on_line(
    loss: Loss, mode: Callable[..., Any], p: float, p_var: float, weight: float, own: Parameters
) -> tuple[float, float, float]:
    """For a convex ``loss(z, *own)``. Its MAP denoiser `mode` stands in for moments of NaN."""
    _, _, peak, slope = mode(p, weight * p_var, *own)
    gaussian = _Gaussian(p, 0.5 / p_var, weight, 0)
    log_mass, mean, var = _integrate(loss, own, gaussian, peak, peak, 0.0)
    mean, var = (mean, var) if var >= 0 else (peak, slope / weight)
    return log_mass - math.log(p_var) / 2, mean, var


@jit
def on_rings(
    loss: Loss, peaks: Callable[..., Any], p: complex, p_var: float, weight: float, own: Parameters
) -> tuple[float, complex, float]:
    """For a ``loss(radius, *own)`` around a centre. The radius has the type of p.

    ``peaks(p, p_var, *own)`` gives that centre, and two radii near which all the modes lie.
    """
    centre, first, second = peaks(p, weight * p_var, *own)
    distance, scale = abs(p - centre), log_scale(p)
    gaussian = _Gaussian(distance, scale / p_var, weight, 2 if is_complex(p) else 1)
    log_mass, mean, var = _integrate(loss, own, gaussian, first, second, 0 * p)
    along = (p - centre) * (mean / distance if distance else 0.0)
    return log_mass - scale * math.log(p_var), centre + along, var


@jit
def _ring(t: float, gaussian: _Gaussian) -> tuple[float, float, float]:
    """A ring's mass over its nearest point's, how far its mean lies inside, and its variance."""
    if gaussian.parts == 0:
        return 1.0, 0.0, 0.0
    pull = 2 * gaussian.stiffness * gaussian.centre * t
    if gaussian.parts == 1:
        far = math.exp(-2 * pull)
        mass, rest = 1 + far, 2 * far / (1 + far)
    else:
        height, _, rest = bessel(pull)
        mass = t * height
    return mass, t * rest, t * t * rest * (2 - rest)


@jit
def _integrate(
    loss: Loss, own: Parameters, gaussian: _Gaussian, first: float, second: float, zero: complex
) -> tuple[float, float, float]:
    """Walk outwards from both peaks, in panels whose lengths follow the rules' difference."""
    centre, stiffness, weight, parts = gaussian
    level, other = loss(first + zero, *own), loss(second + zero, *own)
    if weight * (other - level) < stiffness * (first - second) * (first + second - 2 * centre):
        first, second, level = second, first, other
    lowest = -first if parts else -math.inf

    def rise(d: float) -> float:  # the energy at `first + d`, less that at `first`
        gain = stiffness * d * (d + 2 * (first - centre))
        return weight * (loss(first + d + zero, *own) - level) + gain if d >= lowest else math.inf

    width = 1 / math.sqrt(stiffness)
    while width and not (rise(width) < 1 or rise(-width) < 1):
        width /= 2
    pull = stiffness * abs(first - centre)
    noise = ROUNDING * (abs(weight * level) + (abs(first) + width) * (pull + 1 / width))
    if not noise < MAX_ROUNDING:
        return math.nan, math.nan, math.nan

    least = width * _ring(first + width, gaussian)[0]  # about the mass of the highest peak
    middle, mass, shift, square = (second - first) / 2, 0.0, 0.0, 0.0
    for walk in range(4 if middle else 2):
        edge, sign, length = 2 * middle * (walk // 2), 1.0 - 2 * (walk % 2), 2 * width
        end = middle if (middle - edge) * sign > 0 else math.inf if sign > 0 else lowest
        for _ in range(MAX_PANELS):
            far = min(edge + length, end) if sign > 0 else max(edge - length, end)
            fine = coarse = first_moment = second_moment = height = 0.0
            for k in range(len(_NODES)):
                d = max(edge + (far - edge) * _NODES[k], lowest)
                (ring, inside, scatter), height = _ring(first + d, gaussian), rise(d)
                density = abs(far - edge) * ring * math.exp(-height)
                fine, coarse = fine + _FINE[k] * density, coarse + _COARSE[k] * density
                first_moment += _FINE[k] * density * (d - inside)
                second_moment += _FINE[k] * density * ((d - inside) * (d - inside) + scatter)
            if abs(fine - coarse) > (TOLERANCE + noise) * (least + mass):
                length = abs(far - edge) / 2
                continue
            mass, shift, square = mass + fine, shift + first_moment, square + second_moment
            if far == end or not height < NEGLIGIBLE:
                break
            edge, length = far, 1.5 * length
    shift, energy = shift / mass, weight * level + stiffness * (first - centre) * (first - centre)
    return math.log(mass) - energy, first + shift, square / mass - shift * shift
