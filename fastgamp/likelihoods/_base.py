"""The interface of a likelihood."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from fastgamp.common import Pair, Reals, checks
from fastgamp.kernels.jit import inline
from fastgamp.model.base import Mode, Model, Values

Z = TypeVar("Z", float, complex)
Outputs = tuple[Z, float, Z, float]  # s, nu_s, z, z_var
Mean = Callable[[Reals], float]  # averages over the rows that count, on every process

# Learning starts from noise with this share of the measurements' power.
FIRST_NOISE = 0.1


@inline
def through_noise(p: Z, p_var: float, var: float, s: Z, u: Z, kept: float) -> Outputs[Z]:
    """The outputs if y tells of ``u = z + N(0, var)``, since z follows u by regression.

    `u` is the posterior mean, and `kept` the share of its variance that remains.
    """
    total = p_var + var
    share = p_var / total
    return s, (1 - kept) / total, p * (var / total) + u * share, share * (var + p_var * kept)


class Noise(NamedTuple):
    """The measurements and the variance of the Gaussian noise on z, in a model that has them."""

    y: np.ndarray
    var: Reals
    observed: Reals


class Likelihood(Model["Likelihood"]):
    """A separable likelihood, ``p(y | z) = prod_i p(y_i | z_i)``."""

    # A denoiser maps (p, p_var) to (s, nu_s, z, z_var) under p(y | z) N(z; p, p_var), where
    #     s = (p - z) / p_var,    nu_s = (1 - z_var / p_var) / p_var.
    # Each pair is computed in its own right: deriving one from the other cancels, and an empty
    # row has p_var = 0.
    kind = "likelihood"
    n_outputs = 2

    def denoise(self, p: ArrayLike, p_var: ArrayLike, mode: Mode = "mmse") -> Pair:
        """Estimate z from y and the prediction ``z ~ N(p, p_var)``.

        Parameters
        ----------
        p : array_like
            One prediction for each entry of y.
        p_var : float or array_like
            Its variance, at least 0.
        mode : {"mmse", "map"}
            Whether to return the posterior's mean or its mode.

        Returns
        -------
        z, z_var : ndarray
            The estimate ``g(p)``, and ``p_var * g'(p)``: in MMSE mode, the posterior variance.
        """
        predicted, variance = checks.vector("p", p), checks.non_negative("p_var", p_var)
        checks.length("p_var", variance, len(predicted), f"p has {len(predicted)}")
        return self.evaluate_given("p", mode, predicted, variance)[1]

    def noise(self) -> Noise:
        """y and `var`, through any wrapper. A model without a `var` gives 1."""
        ((model, _, observed),) = self.parts()
        return Noise(getattr(model, "y", np.zeros(0)), getattr(model, "var", 1.0), observed)

    def power(self, mean: Mean) -> float:
        """What the measurements suggest for the mean of ``|z|^2``."""
        return mean(abs(self.noise().y) ** 2)

    def guess(self, power: float) -> Values:
        """Starts for the learnable parameters, if ``|z|^2`` is about `power`."""
        return {"var": FIRST_NOISE * power}

    def scores(self, p: np.ndarray, p_var: np.ndarray) -> Values:
        # Where `var` is that of Gaussian noise on z, the evidence obeys the heat equation.
        s, nu_s = self.evaluate("mmse", p, p_var)[0]
        return {"var": (1 + np.iscomplexobj(p)) / 2 * self.noise().var * (abs(s) ** 2 - nu_s)}

    def draw(self, z: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Random measurements of `z`, to replace y."""
        raise TypeError(f"{self.title} cannot draw measurements; pass a function that does")


def noise_like(z: np.ndarray, var: Reals, rng: np.random.Generator) -> np.ndarray:
    """Gaussian noise, circular if `z` is complex."""
    parts = 1 + np.iscomplexobj(z)
    return np.sqrt(var / parts) * rng.standard_normal(parts * len(z)).view(z.dtype)
