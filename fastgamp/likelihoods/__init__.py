"""Likelihoods: how each measurement y_i depends on z_i = (A x)_i."""

from fastgamp.likelihoods._base import Likelihood
from fastgamp.likelihoods._gaussian import Gaussian
from fastgamp.likelihoods._logistic import Logistic
from fastgamp.likelihoods._probit import Probit

__all__ = ["Gaussian", "Likelihood", "Logistic", "Probit"]
