"""Likelihoods: how each measurement y_i depends on z_i = (A x)_i.

Exact measurements, and a Gaussian noise variance of 0, stand for the rounding error of A's
number type, relative to the size of y. Some posterior means have no closed form, and cost more:
`Logistic` is a mixture of 27 probits, and `Poisson` takes a quadrature for each row.
"""

from fastgamp.likelihoods._base import Likelihood
from fastgamp.likelihoods._blocks import Blocks
from fastgamp.likelihoods._custom import Custom
from fastgamp.likelihoods._gaussian import Exact, Gaussian
from fastgamp.likelihoods._hinge import Hinge
from fastgamp.likelihoods._interval import Interval
from fastgamp.likelihoods._laplace import Laplace
from fastgamp.likelihoods._logistic import Logistic
from fastgamp.likelihoods._magnitude import Magnitude
from fastgamp.likelihoods._masked import Masked
from fastgamp.likelihoods._multinomial import Multinomial
from fastgamp.likelihoods._outliers import Outliers
from fastgamp.likelihoods._poisson import Poisson
from fastgamp.likelihoods._probit import Probit
from fastgamp.model.base import publish as _publish

__all__ = [
    "Blocks", "Custom", "Exact", "Gaussian", "Hinge", "Interval", "Laplace", "Likelihood",
    "Logistic", "Magnitude", "Masked", "Multinomial", "Outliers", "Poisson", "Probit",
]  # fmt: skip

_publish(globals())
