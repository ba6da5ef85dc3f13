"""The probit likelihood."""

import math
from dataclasses import KW_ONLY
from typing import Annotated

import numpy as np

from fastgamp.common import checks
from fastgamp.common.checks import Parameter
from fastgamp.common.floating import entry_point
from fastgamp.kernels.jit import inline, jit
from fastgamp.kernels.special import log_normal_tail, margin_prox, normal_tail
from fastgamp.likelihoods._base import Outputs, RowMean, noise_like
from fastgamp.likelihoods._partwise import Partwise
from fastgamp.likelihoods._weights import Density
from fastgamp.model.base import LEARN, Traits


@jit
def probit(p: float, p_var: float, y: float, var: float) -> Outputs[float]:
    total_var = p_var + var
    if total_var == 0:
        return 0.0, 0.0, p, 0.0
    # z + noise is Gaussian and known to have the sign y, and z follows from it by regression.
    deviation = math.sqrt(total_var)
    gain = p_var / total_var
    hazard, excess, tail_var = normal_tail(-y * p / deviation)
    z = p * (var / total_var) + y * gain * deviation * excess
    return -y * hazard / deviation, hazard * excess / total_var, z, gain * (var + p_var * tail_var)


@inline
def _margin_slopes(margin: float) -> tuple[float, float]:
    """Return the negative gradient and the curvature of ``-log Phi(margin)``."""
    hazard, excess, _ = normal_tail(-margin)
    return hazard, hazard * excess


@jit
def probit_map(p: float, p_var: float, y: float, var: float) -> Outputs[float]:
    if var == 0:  # the mode is the projection of p on a half-line
        is_held = y * p < 0 and p_var > 0
        return (p / p_var, 1 / p_var, 0.0, 0.0) if is_held else (0.0, 0.0, p, p_var)
    deviation = math.sqrt(var)
    margin = y * p / deviation
    if p_var:
        margin = margin_prox(margin, p_var / var, _margin_slopes)
    negative_gradient, curvature = _margin_slopes(margin)
    scale = 1 / (var + p_var * curvature)
    s = -y * negative_gradient / deviation
    return s, curvature * scale, y * margin * deviation, p_var * var * scale


@inline
def _loss(z: float, y: float, var: float) -> float:
    if var == 0:
        return math.inf if y * z < 0 else 0.0
    return -log_normal_tail(-y * z / math.sqrt(var))


class Probit(Partwise):
    """``y = sign(z + N(0, var))``, so that ``p(y | z) = Phi(y z / sqrt(var))``.

    A complex y holds the signs of both parts, as a one-bit receiver gives them. The noise is then
    circular, and ``p(y | z) = Phi(Re y Re z / sqrt(var / 2)) Phi(Im y Im z / sqrt(var / 2))``.

    Parameters
    ----------
    y : array_like
        Labels: 0/1, -1/+1 or bool. They are kept as -1/+1. A complex problem needs complex ones,
        with such a label in each part.
    var : float or array_like
        The noise variance, at least 0. Learned if left out. Signs show only its ratio to the scale
        of x, so the prior then keeps the scale that it starts with.
    weights, offset : float or array_like
        See `Likelihood`.
    """

    y: Annotated[Parameter, checks.signs_of_parts]
    _: KW_ONLY
    var: checks.NonNegative = LEARN

    measurements = ("y",)
    denoisers = {"mmse": probit, "map": probit_map}
    density = Density.convex(_loss, probit_map)
    learnable = {"var": "scale"}
    traits = Traits(convex=True, sign_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(traits=self.traits._replace(smooth=bool(np.all(self.var))))

    def power(self, mean: RowMean) -> float:
        # Signs have no scale, so z is taken to be twice the size of the noise, if that is known.
        return 1.0 if self.unknown else 4 * mean(self.var)

    @entry_point
    def draw(self, z: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        if self.is_partwise:
            z = z.astype(complex)
        noisy = z + noise_like(z, self.var, rng)
        return (noisy.real > 0) + 1j * (noisy.imag > 0) if np.iscomplexobj(z) else noisy > 0
