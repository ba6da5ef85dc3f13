"""Priors: what is known about each entry of x before the measurements."""

from fastgamp.priors._base import Prior
from fastgamp.priors._bernoulli_gaussian import BernoulliGaussian
from fastgamp.priors._gaussian import Gaussian
from fastgamp.priors._laplace import Laplace

__all__ = ["BernoulliGaussian", "Gaussian", "Laplace", "Prior"]
