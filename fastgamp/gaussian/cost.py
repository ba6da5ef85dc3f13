"""Chooses how to solve a Gaussian system, by counted work and one budget of memory.

Work is counted in the time of one entry of a sparse sweep, which is about a nanosecond. No clock is
read, so results repeat, and so do resumed runs. The choice changes what an answer costs, and never
the model that it belongs to.
"""

import math

import numpy as np

from fastgamp.common import cgroups
from fastgamp.gaussian.cholesky import CholeskySystem
from fastgamp.gaussian.iterative import LEAST_STEPS, MAX_ACCURATE_STEPS, IterativeSystem
from fastgamp.gaussian.spectral import SpectralSystem
from fastgamp.gaussian.system import Cost, GaussianSystem, Request
from fastgamp.matrices import Matrix, Products

# The bytes that a system may hold beside A. In a container it is at most a quarter of the limit.
MEMORY_BUDGET = 4e9

# Callers measure their patience with a factorisation by these: a tenth of a second, and seconds.
QUICK_WORK = 1.5e8
PATIENT_WORK = 3e9

_EXACT_MARGINALS = Request(marginals=True)


def memory_budget() -> float:
    """Return the bytes that a factorisation, or a copy of A, may take."""
    return min(MEMORY_BUDGET, cgroups.limits().memory / 4)


def choose(A: Matrix, request: Request, factorise: bool | None = None) -> type[GaussianSystem]:
    """Return the cheapest system that serves the request within the budget of memory.

    The steps of conjugate gradients are not known beforehand. So a caller starts with what this
    returns, and asks again with the `steps` that it has needed. A factorisation takes over once
    iterating has cost as much, which at worst about doubles the cost.

    Parameters
    ----------
    factorise : bool, optional
        True rules out iterating unless nothing else fits, and False rules out all else.
    """
    if factorise is False:
        return IterativeSystem
    factored = _factored(request)
    iterating = math.inf if factorise else IterativeSystem.cost(A, request).work
    return factored if is_within(factored.cost(A, request), iterating) else IterativeSystem


def _factored(request: Request) -> type[GaussianSystem]:
    """Return the exact system that suits a request.

    Without profiles, a spectrum gives nothing that a Cholesky factor does not give for less.
    """
    return SpectralSystem if request.profiles else CholeskySystem


def choose_by_trial(
    products: Products, request: Request, row_precision: np.ndarray, prior_precision: np.ndarray
) -> type[GaussianSystem]:
    """Return what `choose` does once one solve with these precisions has shown its steps."""
    steps = steps_by_trial(products, request, row_precision, prior_precision)
    return choose(products.matrix, request._replace(steps=steps))


def steps_by_trial(
    products: Products, request: Request, row_precision: np.ndarray, prior_precision: np.ndarray
) -> int:
    """Return the steps of a solve with these precisions, as far as they could change the choice."""
    A = products.matrix
    if choose(A, request) is not IterativeSystem:
        return request.steps
    factored = _factored(request).cost(A, request)
    each_step = IterativeSystem.cost(A, request).work / max(request.steps, LEAST_STEPS)
    if not is_within(factored, MAX_ACCURATE_STEPS * each_step):
        return request.steps
    trial = IterativeSystem(products, request._replace(profiles=None))
    trial.update(row_precision, prior_precision)
    return trial.trial_steps(most=math.ceil(factored.work / each_step))


def can_factorise(A: Matrix, work: float = math.inf) -> bool:
    """Return True if one factorisation with exact marginals fits in memory and in this work."""
    return is_within(CholeskySystem.cost(A, _EXACT_MARGINALS), work)


def is_within(cost: Cost, work: float) -> bool:
    """Return True if the cost is within the budget of memory, and within this work."""
    return cost.memory <= memory_budget() and cost.work <= work
