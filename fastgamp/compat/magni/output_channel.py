"""magni's output channel, as a likelihood with its estimators of the noise."""

import statistics
from collections.abc import Callable

import numpy as np

from fastgamp import likelihoods
from fastgamp.common import checks
from fastgamp.compat.magni._settings import Settings, required
from fastgamp.model.base import Message

__all__ = ["AWGN", "ValidatedMMSEOutputChannel"]

# The median of |u| for a standard normal u, which turns a median residual into a deviation.
_QUARTILE = statistics.NormalDist().inv_cdf(0.75)


class ValidatedMMSEOutputChannel:
    """The base of the output channels. `run` refuses subclasses other than `AWGN`."""


class AWGN(ValidatedMMSEOutputChannel):
    """The channel ``y = z + N(0, sigma_sq)``.

    Its parameters are ``sigma_sq`` and ``noise_level_estimation``: "fixed", "em", or else
    "sample_variance" or "median" of the residual.
    """

    def __init__(self, parameters: Settings, y: np.ndarray) -> None:
        var, self._estimator = required(self, parameters, "sigma_sq", "noise_level_estimation")
        estimators = ("fixed", "em", "sample_variance", "median")
        checks.choice("noise_level_estimation", self._estimator, estimators)
        self.y = y
        self._var = checks.number("sigma_sq", var, checks.non_negative)
        self._reported_var = self._var

    def likelihood(self) -> likelihoods.Gaussian:
        """Return the likelihood with the present estimate of the noise variance."""
        return likelihoods.Gaussian(self.y, var=self._var)

    def learn(self, message: Message, residual: Callable[[], np.ndarray]) -> None:
        """Estimate the noise variance again, from the rows' message or from ``y - A x``."""
        if self._estimator == "em":
            s, nu_s = message.outputs()[0]
            self._var = self._var * np.sum(s * s) / nu_s.sum()
        # magni takes an estimate from the residual only when the next iteration starts. So the
        # history shows those below one iteration late.
        self._reported_var = self._var
        if self._estimator == "sample_variance":
            self._var = np.mean(residual() ** 2)
        elif self._estimator == "median":
            self._var = (np.median(abs(residual())) / _QUARTILE) ** 2

    def report(self) -> dict[str, object]:
        """Return what magni's history records of this channel."""
        return {
            "m": len(self.y),
            "noise_level_estimation": self._estimator,
            "stdQ1": _QUARTILE,
            "sigma_sq": self._reported_var,
        }
