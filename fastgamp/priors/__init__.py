"""Priors: what is known about each entry of x before the measurements.

A prior is immutable. A parameter is a scalar or one value per entry. In a complex problem its
Gaussians are circular, and `var` is ``E |x - mean|^2``.

The tests compare every denoiser, the likelihoods' too, with numerical integration or minimisation,
tails included: to 1e-5, and to 1e-3 for variances in MAP mode. The real Gaussian,
Bernoulli-Gaussian and Laplace priors and the Gaussian, probit and logistic likelihoods agree to
1e-9, for variances from 1e-30 to 1e30. The posterior mean of a complex `Laplace` or `ElasticNet`
takes a quadrature for each entry, and so costs more.
"""

from fastgamp.model.base import publish as _publish
from fastgamp.priors._base import Prior
from fastgamp.priors._bernoulli_gaussian import BernoulliGaussian
from fastgamp.priors._blocks import Blocks
from fastgamp.priors._custom import Custom
from fastgamp.priors._discrete import Discrete
from fastgamp.priors._elastic_net import ElasticNet
from fastgamp.priors._gaussian import Gaussian
from fastgamp.priors._group_lasso import GroupLasso
from fastgamp.priors._group_sparse import GroupSparse
from fastgamp.priors._laplace import Laplace
from fastgamp.priors._mixture import GaussianMixture
from fastgamp.priors._plug_and_play import PlugAndPlay
from fastgamp.priors._sparse_non_negative import SparseNonNegative
from fastgamp.priors._uniform import Uniform

__all__ = [
    "BernoulliGaussian", "Blocks", "Custom", "Discrete", "ElasticNet", "Gaussian",
    "GaussianMixture", "GroupLasso", "GroupSparse", "Laplace", "PlugAndPlay", "Prior",
    "SparseNonNegative", "Uniform",
]  # fmt: skip

_publish(globals())
