"""Every model, beside its density and a way to draw from it, both written from the definition."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from fastgamp import likelihoods, priors

BOTH, MMSE = ("mmse", "map"), ("mmse",)


class Entry(NamedTuple):
    """A model, with what the tests compare it to."""

    model: Any  # for a likelihood, a function of (z, rng) that measures z
    log_density: Any
    modes: tuple[str, ...]
    draw: Any = None
    atoms: Any = None


def log_normal(x, mean, var):
    return -((x - mean) ** 2) / (2 * var) - math.log(2 * math.pi * var) / 2


def within(x, low, high):
    return 0.0 if low <= x <= high else -math.inf


def sparse(draw, rate=0.15):
    return lambda rng, n: draw(rng, n) * (rng.random(n) < rate)


def normal(rng, n):
    return rng.standard_normal(n)


def shrink(r, r_var, var):
    return r * var / (var + r_var), r_var * var / (var + r_var)


def blend(p, p_var, y, var):
    return (p * var + y * p_var) / (p_var + var), p_var * var / (p_var + var)


PRIORS = {
    "Gaussian": Entry(priors.Gaussian(var=1), lambda x: -x * x / 2, BOTH, normal),
    "BernoulliGaussian": Entry(
        priors.BernoulliGaussian(rate=0.15, var=1),
        lambda x: math.log(0.15) + log_normal(x, 0, 1),
        MMSE,
        sparse(normal),
        {0: 0.85},
    ),
    "Laplace": Entry(
        priors.Laplace(rate=2), lambda x: -2 * abs(x), BOTH, lambda rng, n: rng.laplace(0, 0.5, n)
    ),
    "GaussianMixture": Entry(
        priors.GaussianMixture(weights=[1, 3], means=[-1, 2], vars=[0.5, 0.1], rate=0.4),
        lambda x: np.logaddexp(
            math.log(0.1) + log_normal(x, -1, 0.5), math.log(0.3) + log_normal(x, 2, 0.1)
        ),
        MMSE,
        sparse(
            lambda rng, n: np.where(
                rng.random(n) < 0.25, rng.normal(-1, 0.5**0.5, n), rng.normal(2, 0.1**0.5, n)
            ),
            0.4,
        ),
        {0: 0.6},
    ),
    "ElasticNet": Entry(
        priors.ElasticNet(l1=1, l2=0.5), lambda x: -abs(x) - x * x / 4, BOTH, sparse(normal, 0.6)
    ),
    "ElasticNet positive": Entry(
        priors.ElasticNet(l1=1, l2=0.5, positive=True),
        lambda x: -x - x * x / 4 + within(x, 0, math.inf),
        BOTH,
        lambda rng, n: rng.exponential(0.7, n),
    ),
    "Uniform": Entry(
        priors.Uniform(low=-1, high=2),
        lambda x: within(x, -1, 2),
        BOTH,
        lambda rng, n: rng.uniform(-1, 2, n),
    ),
    "Uniform non-negative": Entry(
        priors.Uniform(low=0), lambda x: within(x, 0, math.inf), BOTH, lambda rng, n: rng.random(n)
    ),
    "Uniform flat": Entry(priors.Uniform(), lambda x: 0.0, BOTH, normal),
    "SparseNonNegative": Entry(
        priors.SparseNonNegative(rate=0.15, var=2),
        lambda x: math.log(0.3) + log_normal(x, 0, 2) + within(x, 0, math.inf),
        MMSE,
        sparse(lambda rng, n: abs(rng.normal(0, 2**0.5, n))),
        {0: 0.85},
    ),
    "Discrete": Entry(
        priors.Discrete([-1, 0.5, 3], weights=[2, 1, 1]),
        lambda x: -1e9,
        MMSE,
        lambda rng, n: rng.choice([-1, -1, 0.5, 3], n),
        {-1: 0.5, 0.5: 0.25, 3: 0.25},
    ),
    "Custom prior": Entry(
        priors.Custom(shrink, parameters=(2.0,)), lambda x: -x * x / 4, MMSE, normal
    ),
}


def noisy(z, rng, var=0.01):
    return z + var**0.5 * rng.standard_normal(len(z))


def log_mass(low, high):
    """Return the log probability that a standard normal lies between `low` and `high`."""
    low, high = (low, high) if low + high < 0 else (-high, -low)
    return special.log_ndtr(high) + np.log1p(
        -np.exp(special.log_ndtr(low) - special.log_ndtr(high))
    )


def quantised(z, rng, var):
    low = np.floor(4 * noisy(z, rng, var)) / 4
    return likelihoods.Interval(low, low + 0.25, var=var)


def censored(z, rng):
    y = noisy(z, rng)
    return likelihoods.Interval(np.minimum(y, 0.5), np.where(y > 0.5, np.inf, y), var=0.01)


def with_outliers(z, rng):
    y = noisy(z, rng, np.where(rng.random(len(z)) < 0.1, 25, 0.01))
    return likelihoods.Outliers(y, rate=0.1, var=0.01, outlier_var=25)


def half_missing(z, rng):
    observed = np.arange(len(z)) % 2 == 0
    return likelihoods.Masked(likelihoods.Gaussian(noisy(z, rng) * observed, var=0.01), observed)


# A log-density takes z and a model of one measurement.
LIKELIHOODS = {
    "Gaussian noise": Entry(
        lambda z, rng: likelihoods.Gaussian(noisy(z, rng), var=0.01),
        lambda z, model: log_normal(z, model.y[0], 0.01),
        BOTH,
    ),
    "Probit": Entry(
        lambda z, rng: likelihoods.Probit(noisy(z, rng) > 0, var=0.01),
        lambda z, model: special.log_ndtr(10 * model.y[0] * z),
        BOTH,
    ),
    "Logistic": Entry(
        lambda z, rng: likelihoods.Logistic(z + rng.logistic(size=len(z)) > 0),
        lambda z, model: special.log_expit(model.y[0] * z),
        BOTH,
    ),
    "Hinge": Entry(
        lambda z, rng: likelihoods.Hinge(z > 0),
        lambda z, model: -max(0, 1 - model.y[0] * z),
        BOTH,
    ),
    "Interval": Entry(
        lambda z, rng: quantised(z, rng, 0.01),
        lambda z, model: log_mass(10 * (model.low[0] - z), 10 * (model.high[0] - z)),
        BOTH,
    ),
    "Interval noiseless": Entry(
        lambda z, rng: quantised(z, rng, 0),
        lambda z, model: within(z, model.low[0], model.high[0]),
        BOTH,
    ),
    "Interval censored": Entry(
        censored,
        lambda z, model: (
            special.log_ndtr(10 * (z - 0.5))
            if model.high[0] == np.inf
            else log_normal(z, model.low[0], 0.01)
        ),
        BOTH,
    ),
    "Poisson": Entry(
        lambda z, rng: likelihoods.Poisson(rng.poisson(5 * np.exp(z)), exposure=5),
        lambda z, model: model.y[0] * z - 5 * math.exp(min(z, 500)),
        BOTH,
    ),
    "Poisson identity": Entry(
        lambda z, rng: likelihoods.Poisson(
            rng.poisson(30 * np.maximum(z + 5, 0)), exposure=30, link="identity", background=150
        ),
        lambda z, model: special.xlogy(model.y[0], z + 5) - 30 * z if z >= -5 else -math.inf,
        BOTH,
    ),
    "Laplace noise": Entry(
        lambda z, rng: likelihoods.Laplace(rng.laplace(z, 0.1), rate=10),
        lambda z, model: -10 * abs(z - model.y[0]),
        BOTH,
    ),
    "Outliers": Entry(
        with_outliers,
        lambda z, model: np.logaddexp(
            math.log(0.9) + log_normal(z, model.y[0], 0.01),
            math.log(0.1) + log_normal(z, model.y[0], 25),
        ),
        MMSE,
    ),
    "Magnitude": Entry(
        lambda z, rng: likelihoods.Magnitude(abs(noisy(z, rng)), var=0.01),
        lambda z, model: np.logaddexp(*log_normal(z, model.y[0] * np.array([-1, 1]), 0.01)),
        MMSE,
    ),
    "Exact": Entry(lambda z, rng: likelihoods.Exact(z), None, BOTH),
    "Masked": Entry(
        half_missing,
        lambda z, model: model.observed[0] * log_normal(z, model.likelihood.y[0], 0.01),
        BOTH,
    ),
    "Custom likelihood": Entry(
        lambda z, rng: likelihoods.Custom(blend, noisy(z, rng), parameters=(0.01,)),
        lambda z, model: log_normal(z, model.y[0], 0.01),
        MMSE,
    ),
}

CASES = [(name, mode) for name, entry in (PRIORS | LIKELIHOODS).items() for mode in entry.modes]


def plane_posterior(log_density, centre, var, atom=0.0):
    """Mean and variance of ``(exp(log_density) + atom delta) CN(centre, var)``, on a fine grid."""
    axis = np.linspace(-9, 9, 901)
    x = axis + 1j * axis[:, None]
    mass = np.exp(log_density(x) - abs(x - centre) ** 2 / var) * 0.02**2
    mass[450, 450] += atom * np.exp(-(abs(centre) ** 2) / var)
    mean = np.sum(mass * x) / mass.sum()
    return mean, np.sum(mass * abs(x - mean) ** 2) / mass.sum()


def log_circular(x, mean, var):
    return -(abs(x - mean) ** 2) / var - np.log(np.pi * var)


COMPLEX = {
    "mixture": (
        priors.GaussianMixture(weights=[1, 1], means=[1j, 2], vars=[0.3, 1], rate=0.5),
        lambda x: np.logaddexp(log_circular(x, 1j, 0.3), log_circular(x, 2, 1)) - np.log(4),
        0.5,
    ),
    "outliers": (
        likelihoods.Outliers([1 - 1j], rate=0.5, var=0.1, outlier_var=2),
        lambda z: np.logaddexp(log_circular(z, 1 - 1j, 0.1), log_circular(z, 1 - 1j, 2)),
        0,
    ),
    "magnitude": (
        likelihoods.Magnitude([2], var=0.1),
        lambda z: np.log(special.i0e(40 * abs(z))) - 10 * (abs(z) - 2) ** 2,
        0,
    ),
}
