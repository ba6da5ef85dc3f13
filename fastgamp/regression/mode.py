"""The mode of a linear model under a Gaussian prior, and the Hessian there."""

import numpy as np

from fastgamp.gaussian import (
    QUICK_WORK,
    CholeskySystem,
    IterativeSystem,
    Request,
    SpectralSystem,
    choose,
)
from fastgamp.gaussian.classes import Contrasts
from fastgamp.gaussian.cost import is_within
from fastgamp.linalg.vectors import dot
from fastgamp.matrices import Matrix, Products
from fastgamp.regression.bases import wide_groups
from fastgamp.regression.design import Design, Regressors
from fastgamp.regression.families import Family

# A search gives the precisions about so many values.
USUAL_UPDATES = 10
# Conjugate gradients cut the residual of a Newton step to this share.
STEP_REDUCTION = 0.01
# A factorisation may take so many bytes, or this share of the table's if that is more. So a fit
# holds little beside its one copy of the features.
SPARE_BYTES = 25 << 20
SPARE_SHARE = 0.25

# Newton's decrement over the objective, at a mode that only steers a search, and at a final one.
ROUGH_MODE = 1e-5
FINE_MODE = 1e-11
# Each further digit costs conjugate gradients some passes, and a factorisation next to nothing.
FINE_ITERATED_MODE = 1e-8
# Separated classes take about 30 steps.
MAX_STEPS = 60
MAX_HALVINGS = 30


class _Unwritten(Matrix):
    """The shape, and so the costs, of a dense matrix that has yet to be computed."""

    dtype = np.dtype(float)
    has_columns = True

    def __init__(self, m: int, n: int) -> None:
        self.shape = (m, n)


def should_factorise(design: Design, family: Family) -> bool:
    """Return True if the design, with its wide groups rotated, is better factorised than iterated.

    That gives exact leverages, and the covariance at no further cost. So a factorisation that is
    quick is taken even if iterating would be quicker.
    """
    m, n = design.shape
    request = _request(design, family)
    rotated: Matrix = design
    rotation_work = 0.0
    wide_sizes = design.group_sizes[wide_groups(design)]
    if len(wide_sizes):
        rotated = _Unwritten(m, n - int(np.sum(wide_sizes - m)))
        rotation_work = len(wide_sizes) * SpectralSystem.cost(design, Request()).work
    factorising = CholeskySystem.cost(_for_outputs(rotated, family), request)
    iterating = IterativeSystem.cost(_for_outputs(design, family), request)
    table_bytes = design.table.costs.entries * design.table.entry_dtype.itemsize
    if factorising.memory > max(SPARE_BYTES, SPARE_SHARE * table_bytes):
        return False
    return is_within(factorising, max(iterating.work, USUAL_UPDATES * QUICK_WORK) - rotation_work)


def _request(regressors: Regressors, family: Family) -> Request:
    return Request(
        updates=USUAL_UPDATES,
        reduction=STEP_REDUCTION,
        marginals=True,
        groups=regressors.groups,
        classes=family.contrasts.shape[1],
    )


def _for_outputs(A: Matrix, family: Family) -> Matrix:
    """Return the matrix that takes the coefficients of all contrasts to the z of all outputs."""
    return Contrasts(A, family.contrasts) if family.contrasts.size > 1 else A


class Mode:
    """The minimum of ``loss(A x) + sum(prior_precision x^2) / 2``, as the prior precision changes.

    Attributes
    ----------
    x : ndarray
        The coefficients, with a row for each column and a column for each contrast.
    z : ndarray
        With a row for each output.
    value : float
        The objective.
    system : GaussianSystem
        The Hessian where the last step started.
    """

    def __init__(self, regressors: Regressors, family: Family, factorise: bool) -> None:
        self._family = family
        self._A = _for_outputs(regressors, family)
        request = _request(regressors, family)
        self.system = choose(self._A, request, factorise)(Products(self._A), request)
        self.x = np.zeros((regressors.shape[1], len(family.contrasts)))
        self.x[-1] = family.contrasts @ family.null_intercepts() * regressors.intercept
        self.z = self._image(self.x)

    def find(self, prior_precision: np.ndarray, is_final: bool = False) -> bool:
        """Take Newton's steps from the present x, and return True if they reach the mode."""
        family, system = self._family, self.system
        precision = np.repeat(prior_precision, self.x.shape[1])
        tol = ROUGH_MODE
        if is_final:
            tol = FINE_MODE if system.is_exact else FINE_ITERATED_MODE
        self.value = self._objective(self.x, self.z, precision)
        for count in range(MAX_STEPS):
            slopes, curvature = family.slopes(self.z)
            if not family.has_noise:
                ties = family.ties(slopes)
                if ties is not None:
                    ties = (ties * np.sqrt(family.weights)).T.ravel()
                system.update((curvature * family.weights).T.ravel(), precision, ties)
            elif not count:
                system.update(family.weights, precision)
            gradient = self._A.adjoint_times((slopes * family.weights).T.ravel())
            gradient += precision * self.x.ravel()
            step = system.solve(-gradient)
            has_fallen = self._move_along(step.reshape(self.x.shape), precision)
            is_solved = family.has_noise and system.is_exact and not is_final
            if is_solved or not has_fallen or -dot(gradient, step) <= tol * self.value:
                return True
        return False

    def _move_along(self, step: np.ndarray, precision: np.ndarray) -> bool:
        """Halve a step until it does no harm, and take it. Return True if the objective falls."""
        image = self._image(step)
        last = self.value
        for length in 0.5 ** np.arange(MAX_HALVINGS):
            x = self.x + length * step
            z = self.z + length * image
            value = self._objective(x, z, precision)
            if value <= last * (1 + FINE_MODE):
                self.x, self.z, self.value = x, z, value
                break
        return self.value < last

    def _image(self, x: np.ndarray) -> np.ndarray:
        return self._A.times(x.ravel()).reshape(len(self._family.y), -1).T

    def _objective(self, x: np.ndarray, z: np.ndarray, precision: np.ndarray) -> float:
        return self._family.loss(z) + dot(precision * x.ravel(), x.ravel()) / 2
