"""magni's output channel, as a likelihood with its estimators of the noise."""

import statistics
from collections.abc import Callable

import numpy as np

from fastgamp import likelihoods
from fastgamp.common import checks
from fastgamp.compat.magni._parts import Settings, lookup
from fastgamp.model.base import Message

__all__ = ["AWGN", "ValidatedMMSEOutputChannel"]

_QUARTILE = statistics.NormalDist().inv_cdf(0.75)


class ValidatedMMSEOutputChannel:
    """The base of the output channels. `run` refuses subclasses other than `AWGN`."""


class AWGN(ValidatedMMSEOutputChannel):
    """``y = z + N(0, sigma_sq)``.

    Its parameters are ``sigma_sq`` and ``noise_level_estimation``: "fixed", "em", or else
    "sample_variance" or "median" of the residual.
    """

    def __init__(self, parameters: Settings, y: np.ndarray) -> None:
        var, self._method = lookup(self, parameters, "sigma_sq", "noise_level_estimation")
        methods = "fixed", "em", "sample_variance", "median"
        checks.choice("noise_level_estimation", self._method, methods)
        self.y, self._var = y, checks.number("sigma_sq", var, checks.non_negative)
        self._reported = self._var

    def likelihood(self) -> likelihoods.Gaussian:
        return likelihoods.Gaussian(self.y, var=self._var)

    def learn(self, message: Message, residual: Callable[[], np.ndarray]) -> None:
        self._reported = self._var  # magni takes the residual's at the start of the next iteration
        if self._method == "em":
            s, nu_s = message.outputs()[0]
            self._reported = self._var = self._var * np.sum(s * s) / nu_s.sum()
        elif self._method == "sample_variance":
            self._var = np.mean(residual() ** 2)
        elif self._method == "median":
            self._var = (np.median(abs(residual())) / _QUARTILE) ** 2

    def report(self) -> dict[str, object]:
        constants = {"m": len(self.y), "noise_level_estimation": self._method, "stdQ1": _QUARTILE}
        return constants | {"sigma_sq": self._reported}
