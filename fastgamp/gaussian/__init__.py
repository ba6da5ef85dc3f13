"""The Gaussian linear system that EP, VAMP, Newton's method, posteriors and estimators share.

`system` has the interface. `cholesky`, `spectral` and `iterative` implement it, and `cost` chooses
among those three. They know a `Matrix`, and no model.
"""

from fastgamp.gaussian.cholesky import CholeskySystem
from fastgamp.gaussian.cost import PATIENT_WORK, QUICK_WORK, can_factorise, choose, choose_by_trial
from fastgamp.gaussian.iterative import IterativeSystem
from fastgamp.gaussian.spectral import SpectralSystem
from fastgamp.gaussian.system import GaussianSystem, Request

__all__ = [
    "PATIENT_WORK",
    "QUICK_WORK",
    "CholeskySystem",
    "GaussianSystem",
    "IterativeSystem",
    "Request",
    "SpectralSystem",
    "can_factorise",
    "choose",
    "choose_by_trial",
]
