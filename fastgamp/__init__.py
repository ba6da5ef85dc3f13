"""Inference in large generalised linear models by damped GAMP, on fused parallel kernels."""

from fastgamp import likelihoods, plot, priors, theory
from fastgamp.matrices.base import Matrix
from fastgamp.matrices.prepare import prepare
from fastgamp.solver.pdhg import pdhg
from fastgamp.solver.result import ConvergenceWarning, History, Result, State
from fastgamp.solver.solve import solve
from fastgamp.solver.solver import Solver
from fastgamp.solver.stepsizes import FixedSteps

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "FixedSteps",
    "History",
    "Matrix",
    "Result",
    "Solver",
    "State",
    "likelihoods",
    "pdhg",
    "plot",
    "prepare",
    "priors",
    "solve",
    "theory",
]
