"""Priors: what is known about each entry of x before the measurements."""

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
