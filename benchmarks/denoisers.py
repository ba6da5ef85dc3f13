"""Each denoiser on its own."""

from typing import Any

import numpy as np

from fastgamp import likelihoods, priors

SIZE = 100_000
LABELS = np.arange(SIZE) % 2

DENOISERS: dict[str, tuple[Any, str]] = {
    "Gaussian prior": (priors.Gaussian(var=1), "mmse"),
    "Bernoulli-Gaussian": (priors.BernoulliGaussian(rate=0.1, var=1), "mmse"),
    "Laplace mean": (priors.Laplace(rate=1), "mmse"),
    "Laplace mode": (priors.Laplace(rate=1), "map"),
    "Gaussian noise": (likelihoods.Gaussian(LABELS, var=1), "mmse"),
    "probit mean": (likelihoods.Probit(LABELS, var=1), "mmse"),
    "probit mode": (likelihoods.Probit(LABELS, var=1), "map"),
    "logistic mean": (likelihoods.Logistic(LABELS), "mmse"),
    "logistic mode": (likelihoods.Logistic(LABELS), "map"),
    "Gaussian mixture": (priors.GaussianMixture(weights=[1, 1], means=0, vars=[1, 9]), "mmse"),
    "uniform mean": (priors.Uniform(low=-1, high=1), "mmse"),
    "interval mean": (likelihoods.Interval(LABELS, LABELS + 1), "mmse"),
    "Poisson mean": (likelihoods.Poisson(LABELS), "mmse"),
    "outliers": (likelihoods.Outliers(LABELS, rate=0.1, var=1, outlier_var=9), "mmse"),
    "user's prior": (priors.Custom(lambda r, v: (r / (1 + v), v / (1 + v))), "mmse"),
}


class Denoiser:
    params = list(DENOISERS)
    param_names = ["denoiser"]

    def setup(self, name: str) -> None:
        self.noisy = 2 * np.random.default_rng(0).standard_normal(SIZE)
        self.time_denoise(name)

    def time_denoise(self, name: str) -> None:
        model, mode = DENOISERS[name]
        model.denoise(self.noisy, 0.5, mode)
