"""Problems that between them take every path of the solver. They use no random generator."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.special import ndtri

import fastgamp as fg
from fastgamp import likelihoods, priors

M, N = 160, 200


def uniform(seed, size):
    """Integer hashing, which gives the same numbers on every machine and release."""
    k = np.arange(size, dtype=np.uint64) + np.uint64(seed << 32)
    for factor in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB, 0x9E3779B97F4A7C15):
        k = (k ^ k >> np.uint64(29)) * np.uint64(factor)
    return ((k >> np.uint64(48)) + 0.5) / 2**16


def normal(seed, *shape):
    """In 64ths, so that sums of products are exact."""
    return np.round(64 * ndtri(uniform(seed, int(np.prod(shape))))).reshape(shape) / 64


class Scenario(NamedTuple):
    A: Any
    y: np.ndarray
    prior: Any
    likelihood: Any  # a function of y
    options: dict
    measures: set

    def solve(self, A=None, rows=slice(None), **options):
        A = self.A if A is None else A
        return fg.solve(A, self.prior, self.likelihood(self.y[rows]), **self.options | options)


def _scenario(A, prior, likelihood, measures, binary=False, **options):
    y = A @ (normal(2, N) * (uniform(3, N) < 0.1)) + normal(4, M) / 4
    return Scenario(A, y > 0 if binary else y, prior, likelihood, options, set(measures.split()))


def _known(y):
    return likelihoods.Gaussian(y, var=1 / 16)


_IID, _SPARSE = normal(1, M, N), priors.BernoulliGaussian(rate=0.1, var=1)
_THIN = scipy.sparse.csr_array(_IID * (uniform(5, M * N) < 0.4).reshape(M, N))
_SHORT = scipy.sparse.csr_array(_IID * (uniform(5, M * N) < 0.08).reshape(M, N))
_WALK = np.cumsum(_IID, axis=1) / 8
_SMOOTH = _IID + np.roll(_IID, 1, axis=1) + np.roll(_IID, 2, axis=1) + np.roll(_IID, 3, axis=1)
_UNEVEN = _IID[:, :M] * 2.0 ** -(np.arange(M) // 10) @ normal(6, M, N) / 4

SCENARIOS = {
    "fixed damping": _scenario(_IID, _SPARSE, _known, "", damping=0.9),
    "scalar": _scenario(_THIN, _SPARSE, _known, "", stepsize="scalar"),
    "complex": _scenario(_IID + 1j * normal(7, M, N), _SPARSE, likelihoods.Gaussian, ""),
    "learning": _scenario(_THIN, priors.BernoulliGaussian(), likelihoods.Outliers, ""),
    "probit": _scenario(_IID, priors.Laplace(), likelihoods.Probit, "", binary=True),
    "damping": _scenario(_SMOOTH, _SPARSE, _known, "damping", rotate=False),
    "centring": _scenario(_IID + 2, priors.BernoulliGaussian(), likelihoods.Gaussian, "centring"),
    "newton": _scenario(_WALK, priors.Laplace(rate=20), _known, "newton", mode="map", tol=1e-10),
    "rotation": _scenario(_UNEVEN, priors.BernoulliGaussian(), likelihoods.Gaussian, "rotation"),
    "rotated probit": _scenario(
        _IID, _SPARSE, lambda y: likelihoods.Probit(y, var=1), "rotation", True, rotate=True
    ),
    "evidence": _scenario(_SMOOTH, priors.Gaussian(), likelihoods.Gaussian, "rotation"),
    "short rows": _scenario(_SHORT, priors.BernoulliGaussian(), _known, "", method="bp"),
    "restarts": _scenario(
        _IID, _SPARSE, lambda y: likelihoods.Magnitude(abs(y), var=1 / 16), "", init=fg.State(x=0)
    ),
    "cut short": _scenario(_WALK, priors.GaussianMixture(), _known, "", rotate=False, max_iter=90),
}

# These end in sampling, which needs one process.
_SHORTER = scipy.sparse.csr_array(8 * _IID * (uniform(5, M * N) < 0.02).reshape(M, N))
SAMPLED_SCENARIOS = {
    "sampling": _scenario(
        _SHORTER, priors.BernoulliGaussian(), likelihoods.Gaussian, "", rotate=False
    ),
    "sampled probit": _scenario(
        _SHORT, priors.BernoulliGaussian(), likelihoods.Probit, "", binary=True, method="gibbs"
    ),
}


def assert_same(found, expected):
    assert (found.status, found.measures) == (expected.status, expected.measures)
    assert found.method == expected.method
    assert repr((found.prior, found.likelihood)) == repr((expected.prior, expected.likelihood))
    np.testing.assert_array_equal(found.history.residual, expected.history.residual)
    for name in ("x", "x_var", "z", "z_var"):
        np.testing.assert_array_equal(getattr(found, name), getattr(expected, name))
