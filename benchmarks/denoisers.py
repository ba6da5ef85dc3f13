"""The time of each common denoiser by itself."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fastgamp import likelihoods, priors

from .tracking import Tracked, skipped_without

SIZE = 100_000
LABELS = np.arange(SIZE) % 2

# Each case has a function that builds its model, and a mode. The model is built only when it is
# measured, since an older commit may lack it.
DENOISERS: dict[str, tuple[Callable[[], Any], str]] = {
    "Gaussian prior": (lambda: priors.Gaussian(var=1), "mmse"),
    "Bernoulli-Gaussian": (lambda: priors.BernoulliGaussian(rate=0.1, var=1), "mmse"),
    "Laplace mean": (lambda: priors.Laplace(rate=1), "mmse"),
    "Laplace mode": (lambda: priors.Laplace(rate=1), "map"),
    "Gaussian noise": (lambda: likelihoods.Gaussian(LABELS, var=1), "mmse"),
    "probit mean": (lambda: likelihoods.Probit(LABELS, var=1), "mmse"),
    "probit mode": (lambda: likelihoods.Probit(LABELS, var=1), "map"),
    "logistic mean": (lambda: likelihoods.Logistic(LABELS), "mmse"),
    "logistic mode": (lambda: likelihoods.Logistic(LABELS), "map"),
    "Gaussian mixture": (
        lambda: priors.GaussianMixture(weights=[1, 1], means=0, vars=[1, 9]),
        "mmse",
    ),
    "uniform mean": (lambda: priors.Uniform(low=-1, high=1), "mmse"),
    "interval mean": (lambda: likelihoods.Interval(LABELS, LABELS + 1), "mmse"),
    "Poisson mean": (lambda: likelihoods.Poisson(LABELS), "mmse"),
    "outliers": (lambda: likelihoods.Outliers(LABELS, rate=0.1, var=1, outlier_var=9), "mmse"),
    "user's prior": (lambda: priors.Custom(lambda r, v: (r / (1 + v), v / (1 + v))), "mmse"),
}
COMPLEX_LABELS = LABELS + 1j * LABELS[::-1]

# These are given a complex input.
COMPLEX_DENOISERS: dict[str, tuple[Callable[[], Any], str]] = {
    "complex Bernoulli-Gaussian": DENOISERS["Bernoulli-Gaussian"],
    "complex Laplace mean": DENOISERS["Laplace mean"],
    "complex Laplace mode": DENOISERS["Laplace mode"],
    "complex probit mean": (lambda: likelihoods.Probit(COMPLEX_LABELS, var=1), "mmse"),
}


class Denoiser(Tracked):
    params = [*DENOISERS, *COMPLEX_DENOISERS]
    param_names = ["denoiser"]

    def setup(self, name: str) -> None:
        build, self.mode = (DENOISERS | COMPLEX_DENOISERS)[name]
        with skipped_without(AttributeError, TypeError):
            self.model = build()
        real, imaginary = 2 * np.random.default_rng(0).standard_normal((2, SIZE))
        self.noisy = real + 1j * imaginary if name in COMPLEX_DENOISERS else real
        self.time_denoise(name)

    def time_denoise(self, name: str) -> None:
        self.model.denoise(self.noisy, 0.5, self.mode)
