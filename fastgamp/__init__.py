"""Inference in large generalised linear models by damped GAMP, on fused parallel kernels."""

from fastgamp import likelihoods, plot, priors, theory
from fastgamp.files.plink import read_plink
from fastgamp.files.prepared import open_prepared, save_prepared
from fastgamp.matrices import Matrix, prepare
from fastgamp.model.base import Learn
from fastgamp.model.checker import check_denoiser
from fastgamp.posteriors.base import Posterior
from fastgamp.posteriors.choice import posterior
from fastgamp.solver.result import AccuracyWarning, ConvergenceWarning, History, Result, State
from fastgamp.solver.solve import pdhg, solve
from fastgamp.solver.solver import Solver
from fastgamp.solver.stepsizes import FixedSteps

__version__ = "0.1.0"

__all__ = [
    "AccuracyWarning", "ConvergenceWarning", "FixedSteps", "History", "Learn", "Matrix",
    "Posterior", "Result", "Solver", "State", "check_denoiser", "likelihoods", "open_prepared",
    "pdhg", "plot", "posterior", "prepare", "priors", "read_plink", "save_prepared", "solve",
    "theory",
]  # fmt: skip
