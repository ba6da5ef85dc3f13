"""Wrong input raises an error that names the argument and, for arrays, the first bad position."""

import re

import numpy as np
import pytest
import scipy.sparse as sp

import fastgamp as fg
from fastgamp import likelihoods, priors
from tests.support.problems import STORAGES

PRIOR, NOISE = priors.Gaussian(var=1), likelihoods.Gaussian([1, 2, 3], var=1)


def solve(A=None, prior=PRIOR, likelihood=NOISE, **options):
    return fg.solve(np.ones((3, 2)) if A is None else A, prior, likelihood, **options)


def damaged(kind, name, position, value):
    A = kind(np.ones((3, 2)))
    getattr(A, name)[position] = value
    return A


def raises(kind, text):
    return pytest.raises(kind, match=re.escape(text))


VALUE_ERRORS = {
    "y[1] is nan": lambda: likelihoods.Gaussian([1, np.nan, np.inf], var=1),
    "y must be a vector, or 2-d for several problems; got shape (2, 2, 2)": lambda: (
        likelihoods.Gaussian(np.ones((2, 2, 2)))
    ),
    "y has masked entries": lambda: likelihoods.Logistic(np.ma.masked_equal([1, 0], 0)),
    "var must be at least 0, but it is -1": lambda: likelihoods.Gaussian([1], var=-1),
    "var must be finite, but it is inf": lambda: priors.Gaussian(var=np.inf),
    "var[2] is -3": lambda: priors.Gaussian(var=[1, 2, -3]),
    "mean[0] is (nan": lambda: priors.Gaussian(mean=[complex(np.nan, 1)], var=1),
    "rate must be between 0 and 1": lambda: priors.BernoulliGaussian(rate=1.5, var=1),
    "l1 of the ElasticNet prior cannot be learned": lambda: priors.ElasticNet(l1=fg.Learn(), l2=1),
    "the start of var must be positive": lambda: priors.Gaussian(var=fg.Learn(0)),
    "the start of var must be one number": lambda: priors.Gaussian(var=fg.Learn([1, 2])),
    "var of the Gaussian prior is needed here": lambda: priors.Gaussian().denoise([1], 1),
    "low[1] is 2": lambda: priors.Uniform(low=[0, 2], high=1),
    "high[0] is nan": lambda: likelihoods.Interval([0], [np.nan]),
    "the mixture has 2 components": lambda: priors.GaussianMixture(weights=[1, 1], vars=[1, 2, 3]),
    "blocks of the prior have 3 entries": lambda: solve(prior=priors.Blocks([(3, PRIOR)])),
    "observed must be True or False": lambda: likelihoods.Masked(NOISE, [0, 1, 2]),
    "y[0] is -1": lambda: likelihoods.Poisson([-1]),
    "the denoiser's x has 1 entries": lambda: solve(prior=lambda r, r_var: r[:1]),
    "rate must be positive, unless mode='map'": lambda: solve(prior=priors.Laplace(rate=0)),
    "variance of the Laplace prior": lambda: solve(prior=priors.Laplace(rate=1e-200)),
    "0/1 or -1/+1, but y[2] is 2": lambda: likelihoods.Logistic([0, 1, 2]),
    "0/1 or -1/+1, but y[2] is 0": lambda: likelihoods.Probit([-1, 1, 0], var=1),
    "has 3 entries, but y has 2": lambda: likelihoods.Gaussian([1, 2], var=[1, 1, 1]),
    "y of the Gaussian likelihood has 3 entries, but A has 4 rows": lambda: solve(np.ones((4, 2))),
    "prior has 1 entries, but A has 2 columns": lambda: solve(prior=priors.Gaussian(var=[1])),
    "BernoulliGaussian prior has no mode='map'": lambda: solve(
        prior=priors.BernoulliGaussian(rate=0.1, var=1), mode="map"
    ),
    "Uniform prior is for real problems": lambda: solve(np.ones((3, 2)) * 1j, priors.Uniform()),
    "Logistic likelihood is for real problems": lambda: solve(
        np.ones((3, 2)) * 1j, likelihood=likelihoods.Logistic([0, 1, 1])
    ),
    "A must be a 2-d matrix": lambda: solve(np.ones(3)),
    "got shape (3, 0)": lambda: solve(sp.csr_array((3, 0))),
    "got shape (3,)": lambda: solve(sp.coo_array(np.ones(3))),
    "A must be a rectangular array": lambda: solve([[1, 2], [3]]),
    "too large to square in float64": lambda: solve(np.full((3, 2), 1e200)),
    "too small to square in float32": lambda: solve(np.full((3, 2), 1e-30, np.float32)),
    "A.indices[3] is 2": lambda: solve(damaged(sp.csr_array, "indices", 3, 2)),
    "A.indices[0] is -1": lambda: solve(damaged(sp.csr_matrix, "indices", 0, -1)),
    "A.indices[1] is 900000": lambda: solve(damaged(sp.csc_array, "indices", 1, 900_000)),
    "A.row[4] is 3": lambda: solve(damaged(sp.coo_array, "row", 4, 3)),
    "A.indptr must have 4 entries that rise": lambda: solve(damaged(sp.csr_array, "indptr", 1, 5)),
    "A.indptr counts 99 entries": lambda: solve(damaged(sp.csr_array, "indptr", 3, 99)),
    "mode must be 'mmse' or 'map'": lambda: solve(mode="MAP"),
    "stepsize must be": lambda: solve(stepsize="uniform"),
    "nu_p has 2 entries": lambda: solve(stepsize=fg.FixedSteps(nu_p=[1, 1], tau_r=1)),
    "tau_r must be positive": lambda: fg.FixedSteps(nu_p=1, tau_r=0),
    "pair of them; got 0": lambda: solve(damping=0),
    "pair of them; got (1, 1.5)": lambda: solve(damping=(1, 1.5)),
    "pair of them; got (1, 1, 1)": lambda: solve(damping=(1, 1, 1)),
    "pair of them; got 'none'": lambda: solve(damping="none"),
    "damping must be finite": lambda: solve(damping=np.nan),
    "tol must be at least 0": lambda: solve(tol=-1),
    "max_iter must be at least 0": lambda: solve(max_iter=-1),
    "threads must be at least 1": lambda: solve(threads=0),
    "init.x has 3 entries": lambda: solve(init=fg.State(x=np.zeros(3))),
    "init.x_var[1] is -1": lambda: solve(init=fg.State(x_var=[1, -1])),
    "init.s[0] is nan": lambda: solve(init=fg.State(s=[np.nan, 0, 0])),
    "r_var must be positive": lambda: PRIOR.denoise([1], 0),
    "has 3 entries, but p has 1": lambda: NOISE.denoise([1], 1),
}

TYPE_ERRORS = {
    "A must hold numbers only": lambda: solve([["a", "b"]] * 3),
    "A must hold numbers only; got dict": lambda: solve({}),
    "y must hold numbers only": lambda: likelihoods.Gaussian([1, None], var=1),
    "var must be real": lambda: priors.Gaussian(var=1j),
    "prior must be one of fastgamp.priors; got 'the Gaussian likelihood'": lambda: solve(
        prior=NOISE
    ),
    "likelihood must be one of fastgamp.likelihoods": lambda: solve(likelihood=np.ones(3)),
    "damping must be a real number": lambda: solve(damping=None),
    "max_iter must be an integer": lambda: solve(max_iter=2.5),
    "init must be a Result or a State": lambda: solve(init=np.zeros(2)),
    "init.x must be real": lambda: solve(init=fg.State(x=[1j, 0])),
    "callback must be callable": lambda: solve(callback=3),
}


@pytest.mark.parametrize("message", VALUE_ERRORS)
def test_bad_value(message):
    with raises(ValueError, message):
        VALUE_ERRORS[message]()


@pytest.mark.parametrize("message", TYPE_ERRORS)
def test_bad_type(message):
    with raises(TypeError, message):
        TYPE_ERRORS[message]()


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf, complex(0, np.inf)])
def test_first_entry_that_is_not_finite(storage, bad):
    A = np.ones((3, 40), type(bad))
    A[1, :5] = 0
    A[1, 37] = A[2, 0] = bad
    with raises(ValueError, "A must be finite, but A[1, 37] is"):
        solve(STORAGES[storage](A))
