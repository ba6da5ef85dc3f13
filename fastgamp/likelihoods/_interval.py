"""Measurements that give an interval: quantised or censored."""

import math
from dataclasses import KW_ONLY
from typing import Annotated

import numpy as np

from fastgamp.common import checks
from fastgamp.common.checks import Parameter
from fastgamp.kernels.jit import jit
from fastgamp.kernels.special import log_normal_tail, truncated_normal
from fastgamp.likelihoods._base import Outputs, RowMean, outputs_through_noise
from fastgamp.likelihoods._partwise import Partwise
from fastgamp.likelihoods._weights import Density
from fastgamp.model.base import Traits


@jit
def interval(p: float, p_var: float, low: float, high: float, var: float) -> Outputs[float]:
    if p_var + var == 0:
        return 0.0, 0.0, p, 0.0
    deviation = math.sqrt(p_var + var)
    if low == high:
        return outputs_through_noise(p, p_var, var, (p - low) / (p_var + var), low, 0.0)
    u_mean, shift, u_var_share = truncated_normal(p, deviation, low, high)
    return outputs_through_noise(p, p_var, var, -shift / deviation, u_mean, u_var_share)


@jit
def interval_map(p: float, p_var: float, low: float, high: float, var: float) -> Outputs[float]:
    z = min(max(p, low), high)
    if var == 0:  # the mode is the projection of p
        is_held = (z != p or low == high) and p_var > 0
        return ((p - z) / p_var, 1 / p_var, z, 0.0) if is_held else (0.0, 0.0, p, p_var)
    # The loss's gradient is convex above the interval's middle and concave below, so from the
    # projection Newton's method closes in from one side.
    for _ in range(2000):
        gradient, curvature, _, _ = interval(z, 0.0, low, high, var)
        step = (z - p + p_var * gradient) / (1 + p_var * curvature)
        z -= step
        if not abs(step) > 1e-10 * math.sqrt(var) + 1e-15 * abs(z):
            break
    gradient, curvature, _, _ = interval(z, 0.0, low, high, var)
    shrinkage = 1 / (1 + p_var * curvature)
    return gradient, curvature * shrinkage, z, p_var * shrinkage


@jit
def _loss(z: float, low: float, high: float, var: float) -> float:
    if var == 0:
        return 0.0 if low <= z <= high else math.inf
    # In deviations, the interval starts at `near` beyond z, and is `length` long.
    deviation = math.sqrt(var)
    near = max(low - z, z - high) / deviation
    length = (high - low) / deviation
    if length * (abs(near) + 1) < 1e-4:  # the two tails would cancel
        middle = near + length / 2
        return (middle**2 + math.log(2 * math.pi * var)) / 2 - math.log(high - low or 1.0)
    log_near_tail = log_normal_tail(near)
    log_far_tail = log_normal_tail(near + length) if length < math.inf else -math.inf
    return -log_near_tail - math.log(-math.expm1(log_far_tail - log_near_tail))


def _check_ends(name: str, value: Parameter) -> Parameter:
    return checks.bounds_of_parts(name, np.atleast_1d(value))


def _check_order(low: np.ndarray, high: np.ndarray, suffix: str = "") -> None:
    """Raise unless each real interval holds a number. The `suffix` follows the ends' names."""
    checks.require(f"low{suffix}", low, low <= high, f"at most high{suffix}")
    checks.require(f"low{suffix}", low, low < np.inf, "below infinity")
    checks.require(f"high{suffix}", high, high > -np.inf, "above minus infinity")


class Interval(Partwise):
    """All that is known is ``low <= z + N(0, var) <= high``.

    A quantiser gives the edges of a bin. A censored value has an infinite end, and one that was
    seen in full has ``low = high``.

    With complex ends, their real parts bound the real part of ``z + N(0, var)``, and their
    imaginary parts bound its imaginary part. The noise is then circular.

    Parameters
    ----------
    low, high : array_like
        One value of each for every measurement. A complex problem needs both to be complex. In
        NumPy ``1j * inf`` has a NaN real part, so assign infinite parts to ``.real`` and ``.imag``.
    var : float or array_like
        The noise variance, at least 0. ``Learn()`` learns it.
    weights, offset : float or array_like
        See `Likelihood`.
    """

    low: Annotated[Parameter, _check_ends]
    high: Annotated[Parameter, _check_ends]
    _: KW_ONLY
    var: checks.NonNegative = 0.0

    measurements = ("low", "high")
    denoisers = {"mmse": interval, "map": interval_map}
    density = Density.convex(_loss, interval_map)
    learnable = {"var": "scale"}
    traits = Traits(convex=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.is_partwise:
            _check_order(self.low.real, self.high.real, suffix=".real")
            _check_order(self.low.imag, self.high.imag, suffix=".imag")
        else:
            _check_order(self.low, self.high)
        self._set(traits=self.traits._replace(smooth=bool(np.all(self.var))))

    def power(self, mean: RowMean) -> float:
        ends = np.nan_to_num([self.low - self.offset, self.high - self.offset], posinf=0, neginf=0)
        return mean(np.max(ends.real**2, axis=0) + np.max(ends.imag**2, axis=0))
