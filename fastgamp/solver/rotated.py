"""GAMP in the basis of A's left singular vectors (unitary AMP).

White Gaussian noise is unchanged by a unitary U, so ``U^H y = U^H A x + noise`` is the same model.
If ``A D^-1 = U diag(sigma) V^H``, with D the columns' norms, the new matrix has orthogonal rows,
and ``sigma_i^2 d_j^2 / n`` takes the place of S. Its stepsizes then follow the whole spectrum.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from fastgamp import likelihoods
from fastgamp.kernels.planes import fill_planes, from_planes
from fastgamp.kernels.update import Tally
from fastgamp.matrices.base import COPY_BUDGET, Matrix
from fastgamp.matrices.dense import DenseMatrix
from fastgamp.model.base import Message, Model
from fastgamp.solver.iteration import Iteration, Thetas
from fastgamp.solver.learning import Evidence
from fastgamp.solver.problem import Problem
from fastgamp.solver.result import State
from fastgamp.solver.stepsizes import Profiles

# Unasked, rotate only if the factorisation stays this small.
MAX_SHORTER_SIDE = 3000

_EPS = np.finfo(float).eps


def is_affordable(A: Matrix) -> bool:
    """Whether A is within the budget for a rotation that nobody asked for."""
    small = A.shape[0] * A.shape[1] <= COPY_BUDGET and min(A.shape) <= MAX_SHORTER_SIDE
    return small and A._copyable


def rotated_iteration(problem: Problem, U: np.ndarray | None = None) -> Iteration:
    """The iteration on the rotated problem. Its states and messages are in the original basis.

    A run that resumes gives its `U`, since another factorisation might choose other signs.
    """
    exact = isinstance(problem.likelihood, likelihoods.Gaussian)
    return _GaussianNoise(problem, U) if exact else _AnyLikelihood(problem, U)


class _Rotated(Iteration):
    """Runs on ``U^H diag(weights) A``, for weighted measurements with white Gaussian noise."""

    def __init__(self, problem: Problem, weights: np.ndarray, U: np.ndarray | None) -> None:
        self._original, self._occupied = problem, weights > 0
        self._likelihood: Any = problem.likelihood
        A = problem.A._entries()
        A = (A if isinstance(A, np.ndarray) else A.toarray()) * weights[:, None]
        norms = np.linalg.norm(A, axis=0)
        A /= np.where(norms > 0, norms, 1)
        if U is None:
            basis = _left_singular_vectors(A[self._occupied])
            U = np.zeros((len(A), basis.shape[1]), A.dtype)
            U[self._occupied] = basis
        self._U = U
        A = self._U.conj().T @ A
        spectrum = np.linalg.norm(A, axis=1) ** 2
        A *= norms

        # `_measure` rewrites this private model's arrays, which the kernels hold by reference.
        dtype = complex if problem.is_complex else float
        self._noise = likelihoods.Gaussian(np.zeros(len(A), dtype), var=np.ones(len(A)))
        self._noise.y.flags.writeable = self._noise.var.flags.writeable = True
        matrix = DenseMatrix(np.ascontiguousarray(A, problem.A.dtype), problem.threads)
        unit = float(np.mean(norms**2))
        profiles = Profiles(spectrum, norms**2 / unit, unit / spectrum.sum())
        super().__init__(problem._replace(A=matrix, likelihood=self._noise), profiles)

    def _measure(self, y: np.ndarray, var: float) -> None:
        self._y, self._var = y * self._occupied, var
        self._noise.y[:], self._noise.var[:] = self._U.conj().T @ self._y, var

    def _weighted_s(self) -> np.ndarray:
        """The s of the weighted problem, with the part of y that A cannot reach put back."""
        s = from_planes(self.rows.state)[0]
        if len(s) == np.count_nonzero(self._occupied):
            return self._U @ s
        return self._U @ (s + self._noise.y / self._var) - self._y / self._var

    def _message(self, p: np.ndarray, p_var: np.ndarray) -> Message:
        problem = self._original
        inputs = fill_planes(np.empty((2 + problem.is_complex, len(p))), p, p_var)
        return Message(self._likelihood, problem.mode, inputs * self._occupied, problem.precision)


class _GaussianNoise(_Rotated):
    def __init__(self, problem: Problem, U: np.ndarray | None) -> None:
        y, var = problem.likelihood._arguments(problem.precision)
        occupied, self._noise_var = problem.A._squares.rows > 0, np.broadcast_to(var, len(y))
        least = self._noise_var[occupied].min()
        self._weights = occupied * np.sqrt(least / self._noise_var)
        self._unweight = occupied * np.sqrt(self._noise_var / least)
        super().__init__(problem, self._weights, U)
        self._measure(self._weights * y, least)
        self._unreached = self._y - self._U @ self._noise.y

    def load(self, state: State) -> None:
        s = self._U.conj().T @ (state.s * self._unweight)
        super().load(replace(state, s=s))

    def state(self) -> State:
        return replace(super().state(), s=self._weights * self._weighted_s())

    def messages(self) -> tuple[Message, Message]:
        rows, columns = super().messages()
        z, z_var = rows.outputs()[1]
        z, kept = self._unweight * (self._U @ z), np.abs(self._U) ** 2 @ z_var / self._var
        # The prediction from which the original likelihood would reach this posterior.
        gain = kept / np.maximum(1 - kept, _EPS)
        p = z + gain * (z - self._likelihood.y)
        return self._message(p, gain * self._noise_var), columns

    def row_evidence(self) -> Evidence:
        y, inputs, weights = self._noise.y, self.rows.inputs, np.ones(len(self._noise.y))
        count = np.count_nonzero(self._occupied)
        if len(y) < count:  # what A cannot reach is pure noise, though spread over all the rows
            share, unreached = 1 - len(y) / count, self._unreached
            y = np.append(y, unreached / np.sqrt(share))
            inputs = np.pad(inputs, [(0, 0), (0, len(unreached))])
            weights = np.append(weights, share * self._occupied)
        return Evidence(self._likelihood._with(y=y), inputs, weights)

    def use_likelihood(self, likelihood: Any) -> None:
        self._likelihood, self._noise_var = likelihood, likelihood.var
        self._noise.var[:] = self._var = likelihood.var


class _AnyLikelihood(_Rotated):
    """Before each step, replaces the likelihood by the white Gaussian one that matches it there.

    This is expectation propagation with one variance for all rows.
    """

    _saved = (*Iteration._saved, "_prediction", "_last", "_s", "_y", "_var")

    def __init__(self, problem: Problem, U: np.ndarray | None) -> None:
        super().__init__(problem, 1.0 * (problem.A._squares.rows > 0), U)
        self._count = np.count_nonzero(self._occupied)

    def load(self, state: State) -> None:
        super().load(replace(state, s=self._U.conj().T @ (state.s * self._occupied)))
        p_var = self._profiles.factor(self.x_var_sum) * self._profiles.rows.sum() / self._count
        z = self._U @ (self.problem.A._entries() @ from_planes(self.columns.state)[0])
        self._prediction = self._last = self._message(z + p_var * state.s, p_var)
        self._s, self._y, self._var = state.s * self._occupied, z, 0.0

    def step(self, thetas: Thetas) -> tuple[Tally, Tally]:
        with np.errstate(all="ignore"):  # the caller judges the tallies
            self._last = self._prediction._replace(model=self._likelihood)
            (p, p_var), (self._s, nu_s) = from_planes(self._last.inputs), self._last.outputs()[0]
            total, theta = 1 / abs(nu_s[self._occupied].mean()), thetas.nu_s
            y, var = p - total * self._s, max(total - p_var.max(), _EPS * total)
            self._measure((1 - theta) * self._y + theta * y, (1 - theta) * self._var + theta * var)

            rows, columns = super().step(thetas)

            unreached = (self._count - len(self._noise.y)) / self._var
            total = self._count / (self.rows.state[-1].sum() + unreached)
            p_var = np.maximum(total - self._var, _EPS * total)
            self._prediction = self._message(self._y + total * self._weighted_s(), p_var)
        return rows, columns

    def state(self) -> State:
        return replace(super().state(), s=self._s * self._occupied)

    def messages(self) -> tuple[Message, Message]:
        return self._last, self.columns.message()

    def row_evidence(self) -> Evidence:
        return Evidence(self._likelihood, self._prediction.inputs, self._occupied)

    def use_likelihood(self, likelihood: Model) -> None:
        self._likelihood = likelihood


def _left_singular_vectors(A: np.ndarray) -> np.ndarray:
    """Orthonormal columns that span A's. Squaring spoils only which of the weakest is which."""
    if A.shape[0] > A.shape[1]:
        Q, R = np.linalg.qr(A)
        return Q @ _left_singular_vectors(R)
    return np.linalg.eigh(A @ A.conj().T)[1]
