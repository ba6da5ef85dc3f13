"""The Bernoulli-Gaussian, or spike-and-slab, prior."""

import numpy as np

from fastgamp.common import checks
from fastgamp.kernels.jit import inline
from fastgamp.kernels.special import exp_negative, squared_modulus
from fastgamp.model.base import LEARN, Moments, Traits, Values
from fastgamp.model.pieces import Normal, Piece, log, shares
from fastgamp.priors._base import ComplexEstimate, Prior
from fastgamp.priors._gaussian import gaussian_with_evidence


@inline
def bernoulli_gaussian(
    h: complex, r_precision: float, rate: float, mean: complex, var: float
) -> ComplexEstimate:
    slab_mean, slab_var, exponent, divisor = gaussian_with_evidence(h, r_precision, mean, var)

    # The slab's evidence is exp(exponent) / divisor times the spike's. Multiplying the smaller of
    # the two by exp(-|exponent|) needs no logarithm and cannot overflow.
    small = exp_negative(abs(exponent))
    slab_mass = rate * (1.0 if exponent > 0 else small)
    spike_mass = (1 - rate) * divisor * (small if exponent > 0 else 1.0)

    scale = 1 / (slab_mass + spike_mass)
    active = slab_mass * scale
    inactive = spike_mass * scale
    return active * slab_mean, active * (slab_var + inactive * squared_modulus(slab_mean))


class BernoulliGaussian(Prior, kw_only=True):
    """``x ~ (1 - rate) delta(x) + rate N(mean, var)``, circular in a complex problem.

    It has the MMSE mode only: the spike makes 0 the posterior's mode whatever the data.

    Parameters
    ----------
    rate : float or array_like
        The probability that an entry is not zero. Learned if left out.
    mean : float, complex or array_like
    var : float or array_like
        The mean and variance of an entry that is not zero. The variance is learned if left out.
    """

    rate: checks.Probability = LEARN
    mean: checks.Location = 0.0
    var: checks.NonNegative = LEARN

    denoisers = {"mmse": bernoulli_gaussian}
    learnable = {"rate": "probability", "mean": "location", "var": "scale"}
    units = {"mean": 1, "var": 2}
    traits = Traits(allows_complex=True)

    def known_moments(self) -> Moments:
        var = self.rate * (self.var + (1 - self.rate) * abs(self.mean) ** 2)
        return self.rate * self.mean, var

    def pieces(self) -> list[Piece]:
        return [Normal(log(1 - self.rate), 0.0, 0.0), Normal(log(self.rate), self.mean, self.var)]

    def guess(self, power: float, rate: float) -> Values:
        return {"rate": rate, "mean": 0.0, "var": power / rate}

    def scores(self, h: np.ndarray, r_precision: np.ndarray) -> Values:
        active = shares(self.posterior(h, r_precision))[1]
        by_mean, by_var = Normal(0.0, self.mean, self.var).scores(h, r_precision)
        return {"rate": active - self.rate, "mean": active * by_mean, "var": active * by_var}
