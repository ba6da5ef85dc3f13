"""GAMP in the basis of A's left singular vectors (unitary AMP).

White Gaussian noise is unchanged by a unitary U, so ``U^H y = U^H A x + noise`` is the same model.
If ``A D^-1 = U diag(sigma) V^H``, with D the columns' norms, the new matrix has orthogonal rows,
and ``sigma_i^2 d_j^2 / n`` takes the place of S. Its stepsizes then follow the whole spectrum.
States and messages go in and come out in the original basis.
"""

from dataclasses import dataclass, replace

import numpy as np

from fastgamp.common import Reals
from fastgamp.files.records import Record, Saved
from fastgamp.kernels.update import Tally
from fastgamp.learning.learner import Evidence
from fastgamp.likelihoods import Gaussian, Likelihood
from fastgamp.matrices import as_dense
from fastgamp.matrices.dense import DenseMatrix
from fastgamp.methods.base import COLUMNS, FREE_DAMPING, FREE_STEPS, Messages
from fastgamp.methods.gamp.iteration import Iteration, Thetas
from fastgamp.methods.gamp.method import Gamp
from fastgamp.methods.problem import Problem, Profiles, Start, State
from fastgamp.model.base import Message

_EPS = float(np.finfo(float).eps)


class Vamp(Gamp):
    """Unitary AMP: damped GAMP in the basis of A's left singular vectors."""

    name, needs = "vamp", (COLUMNS, FREE_DAMPING, FREE_STEPS)

    @staticmethod
    def iteration_for(problem: Problem, start: Start, saved: Saved | None) -> Iteration:
        if not np.any(problem.A.squares.rows * problem.likelihood.noise().observed):
            return Iteration(problem)  # there is nothing to rotate
        # A run that resumes keeps its form and its basis, whose signs might otherwise change.
        is_exact = problem.likelihood.traits.gaussian and not (saved and "matched" in saved)
        basis = saved["basis"] if saved else None
        return GaussianNoise(problem, basis) if is_exact else MatchedNoise(problem, basis)


@dataclass
class _White:
    """Measurements in the original basis, and the variance of their white noise."""

    y: np.ndarray
    var: float


class _Rotated(Iteration):
    """Runs on ``U^H diag(weights) A``, for weighted measurements with white Gaussian noise."""

    measures = ("rotation",)

    def __init__(self, problem: Problem, weights: np.ndarray, U: np.ndarray | None) -> None:
        self._original, self._occupied, self._likelihood = problem, weights > 0, problem.likelihood
        A = as_dense(problem.A.columns().take(slice(None))) * weights[:, None]
        problem.meter.sweeps += 1
        norms = np.linalg.norm(A, axis=0)
        A /= np.where(norms > 0, norms, 1)
        if U is None:
            basis = _left_singular_vectors(A[self._occupied])
            U = np.zeros((len(A), basis.shape[1]), A.dtype)
            U[self._occupied] = basis
        A = U.conj().T @ A
        self._U, self._spectrum = U, np.linalg.norm(A, axis=1) ** 2
        A *= norms
        self._rotated = np.ascontiguousarray(A, problem.A.dtype)

        # `_measure` rewrites this private model's arrays, which the kernels hold by reference.
        self._noise = Gaussian(np.zeros(len(A), problem.layout.dtype), var=np.ones(len(A)))
        self._noise.y.flags.writeable = self._noise.var.flags.writeable = True
        matrix = DenseMatrix(self._rotated, problem.threads)
        unit = float(np.mean(norms**2))
        steps = Profiles(self._spectrum, norms**2 / unit, unit / self._spectrum.sum())
        own = problem._replace(A=matrix, likelihood=self._noise, steps=steps, convoy=None)
        super().__init__(own)

    def state(self) -> Record:
        return {**super().state(), "basis": self._U}

    def _measure(self, y: np.ndarray, var: float) -> None:
        self._white = white = _White(y * self._occupied, var)
        self._noise.y[:], self._noise.var[:] = self._U.conj().T @ white.y, var

    def _weighted_s(self) -> np.ndarray:
        """The s of the weighted problem, with the part of y that A cannot reach put back."""
        s = self.problem.layout.read(self.rows.state)[0]
        if len(s) == np.count_nonzero(self._occupied):
            return self._U @ s
        return self._U @ (s + self._noise.y / self._white.var) - self._white.y / self._white.var

    def _message(self, p: np.ndarray, p_var: np.ndarray) -> Message[Likelihood]:
        return Message(self._likelihood, self.problem.mode, p, p_var, self.problem.A.precision)


class GaussianNoise(_Rotated):
    """The same model exactly. A row that is masked has no weight."""

    def __init__(self, problem: Problem, U: np.ndarray | None) -> None:
        ((noise, _, observed),) = problem.likelihood.parts()
        y, var = np.broadcast_arrays(*noise.arguments(problem.A.precision))
        occupied = problem.A.squares.rows * observed > 0
        self._noise_var: Reals = var
        least = var[occupied].min()
        self._weights = occupied * np.sqrt(least / var)
        self._unweight = occupied * np.sqrt(var / least)
        super().__init__(problem, self._weights, U)
        self._measure(self._weights * y, least)
        self._unreached = self._white.y - self._U @ self._noise.y

    def go_to(self, state: State) -> None:
        super().go_to(replace(state, s=self._U.conj().T @ (state.s * self._unweight)))

    def iterates(self) -> State:
        return replace(super().iterates(), s=self._weights * self._weighted_s())

    def messages(self) -> Messages:
        (rows, columns), (y, _, observed) = super().messages(), self._likelihood.noise()
        z, z_var = rows.outputs()[1]
        z, kept = self._unweight * (self._U @ z), np.abs(self._U) ** 2 @ z_var / self._white.var
        # The prediction from which the original likelihood would reach this posterior.
        gain = kept / np.maximum(1 - kept, _EPS)
        p, p_var = z + gain * (z - y), gain * self._noise_var
        if not np.all(observed):
            unseen, unseen_var = self._original.products().forward(*columns.outputs()[0])
            p, p_var = np.where(observed, p, unseen), np.where(observed, p_var, unseen_var)
        return self._message(p, p_var), columns

    def row_evidence(self) -> Evidence:
        y, (_, p, p_var, *_) = self._noise.y, self.rows.evidence()
        weights, count = np.ones(len(y)), np.count_nonzero(self._occupied)
        if len(y) < count:  # what A cannot reach is pure noise, though spread over all the rows
            share = 1 - len(y) / count
            y = np.append(y, self._unreached / np.sqrt(share))
            p, p_var = (np.pad(vector, (0, len(self._unreached))) for vector in (p, p_var))
            weights = np.append(weights, share * self._occupied)
        return Evidence(self._likelihood.parts()[0].model.with_values(y=y), p, p_var, weights)

    def use_likelihood(self, likelihood: Likelihood) -> None:
        self._likelihood = likelihood
        self._noise.var[:] = self._noise_var = self._white.var = float(likelihood.noise().var)


class MatchedNoise(_Rotated):
    """Before each step, replaces the likelihood by the white Gaussian one that matches it there.

    This is expectation propagation with one variance for all rows.
    """

    def __init__(self, problem: Problem, U: np.ndarray | None) -> None:
        super().__init__(problem, 1.0 * (problem.A.squares.rows > 0), U)
        self._count = np.count_nonzero(self._occupied)

    def go_to(self, state: State) -> None:
        super().go_to(replace(state, s=self._U.conj().T @ (state.s * self._occupied)))
        p_var = self.problem.steps.factor(self.x_var_sum) * self._spectrum.sum() / self._count
        z = self._U @ (self._rotated @ self.problem.layout.read(self.columns.state)[0])
        self._next, self._last = (self._prediction(z + p_var * state.s, p_var) for _ in range(2))
        self._s, self._white = state.s * self._occupied + 0 * z, _White(z, 0.0)

    def step(self, thetas: Thetas) -> tuple[Tally, Tally]:
        with np.errstate(all="ignore"):  # the caller judges the tallies
            self._last, (p, p_var), last = self._next, self._next.values(), self._white
            self._s, nu_s = self._message(p, p_var).outputs()[0]
            total, theta = 1 / abs(nu_s[self._occupied].mean()), thetas.nu_s
            y, var = p - total * self._s, max(total - p_var.max(), _EPS * total)
            self._measure((1 - theta) * last.y + theta * y, (1 - theta) * last.var + theta * var)

            rows, columns = super().step(thetas)

            unreached = (self._count - len(self._noise.y)) / self._white.var
            total = self._count / (self.rows.state[-1].sum() + unreached)
            p_var = np.maximum(total - self._white.var, _EPS * total)
            self._next = self._prediction(self._white.y + total * self._weighted_s(), p_var)
        return rows, columns

    def iterates(self) -> State:
        return replace(super().iterates(), s=self._s * self._occupied)

    def messages(self) -> Messages:
        return self._message(**self._last), self.columns.message()

    def row_evidence(self) -> Evidence:
        return Evidence(self._likelihood, self._next["p"], self._next["p_var"], self._occupied)

    def use_likelihood(self, likelihood: Likelihood) -> None:
        self._likelihood = likelihood

    def state(self) -> Record:
        own = {"next": self._next, "last": self._last, "s": self._s, "white": self._white}
        return {**super().state(), "matched": own}

    def _prediction(self, p: np.ndarray, p_var: Reals) -> dict[str, np.ndarray]:
        return {"p": p * self._occupied, "p_var": p_var * self._occupied}


def _left_singular_vectors(A: np.ndarray) -> np.ndarray:
    """Orthonormal columns that span A's. Squaring spoils only which of the weakest is which."""
    if A.shape[0] > A.shape[1]:
        Q, R = np.linalg.qr(A)
        return Q @ _left_singular_vectors(R)
    return np.linalg.eigh(A @ A.conj().T)[1]
