"""The Hessian ``Q = A^T W A + diag(precision)`` of a linear model, factored or iterated.

Coefficients have a row for each of the family's contrasts.
"""

import itertools
import math
from abc import ABC, abstractmethod

import numpy as np

from fastgamp.common import EPS
from fastgamp.gaussian.conjugate import ConjugateGradients
from fastgamp.gaussian.heavy import HEAVY
from fastgamp.gaussian.iterative import MAX_ROUGH_STEPS
from fastgamp.linalg.cholesky import CholeskyFactor
from fastgamp.linalg.krylov import dot
from fastgamp.matrices import as_dense
from fastgamp.regression.design import FLAT, FREE, MAX_LOG_SIGNAL, Design
from fastgamp.regression.families import Curvature

# A precision below this share of its column's diagonal may be rounding error.
RESOLVED = 1e-10
# Where the model has no error, or its Hessian is dear to make and cheap to use.
EXACT_GAIN = 0.01
# Or fewer, whose count times the rank is the second.
TRACE_PROBES = 4
TRACE_ENTRIES = 10_000
# Each one's squared residual, over the trace.
TRACE_ERROR = 1e-4


class System(ABC):
    """W is the design's weights times a `curvature`. Both that and the `precision` must be set."""

    curvature: Curvature
    precision: np.ndarray
    is_exact: bool

    def __init__(self, design: Design, outputs: int) -> None:
        self.design, self.outputs = design, outputs

    def set_curvature(self, curvature: Curvature) -> None:
        self.curvature = curvature

    def set_precision(self, precision: np.ndarray) -> None:
        """After any change of the curvature too."""
        self.precision = precision

    @abstractmethod
    def solve(self, b: np.ndarray) -> np.ndarray:
        """``Q^-1 b``, at least roughly."""

    @abstractmethod
    def freedoms(self) -> np.ndarray:
        """What the data determine: each label's sum is that of the diagonal of ``Q^-1 A^T W A``."""

    @abstractmethod
    def cavities(self) -> np.ndarray:
        """The variance of each z without its row."""


class Factored(System):
    """Everything is exact."""

    is_exact = True

    def set_curvature(self, curvature: Curvature) -> None:
        super().set_curvature(curvature)
        k, n = self.outputs, self.design.shape[1]
        data = np.empty((k, n, k, n))
        for a, b in itertools.combinations_with_replacement(range(k), 2):
            weights = self.design.weights * curvature.entry(a, b)
            data[a, :, b] = data[b, :, a] = self.design.gram(weights)
        self._data = data.reshape(k * n, k * n)

    def set_precision(self, precision: np.ndarray) -> None:
        super().set_precision(precision)
        self._factor = CholeskyFactor(self._data, EPS, np.tile(precision, self.outputs))

    def solve(self, b: np.ndarray) -> np.ndarray:
        return self._factor.solve(b.ravel()).reshape(b.shape)

    def root(self) -> np.ndarray:
        """R, with ``Q^-1 = R^T R``, as (row, output, column)."""
        root = self._factor.inverse_root
        return root.reshape(len(root), self.outputs, -1)

    def _blocks(self) -> list[tuple[slice, np.ndarray]]:
        return ((rows, as_dense(block)) for rows, block in self.design.row_blocks())  # type: ignore

    def freedoms(self) -> np.ndarray:
        root = self.root()
        return np.maximum(self.outputs - self.precision * np.einsum("iaj,iaj->j", root, root), 0)

    def cavities(self) -> np.ndarray:
        from scipy.linalg.blas import dgemm

        root, (trace, typical) = self.root(), self.curvature.sizes()
        flat, leverage = root.reshape(len(root), -1), np.zeros(len(trace))
        if self.outputs == 1:
            for rows, block in self._blocks():
                leverage[rows] = np.square(dgemm(1.0, block, flat.T)).sum(axis=1)
            variances = leverage
        else:  # the mean of z's variances, each weighted by its curvature
            covariance = dgemm(1.0, flat.T, flat.T, trans_b=True).reshape(root.shape[1:] * 2)
            for a, b in itertools.combinations_with_replacement(range(self.outputs), 2):
                entry = self.curvature.entry(a, b) * (1 + (a != b))
                for rows, block in self._blocks():
                    images = dgemm(1.0, block, covariance[a, :, b])
                    leverage[rows] += entry[rows] * np.einsum("ij,ij->i", images, block)
            variances = np.maximum(leverage, 0) / np.maximum(trace, EPS)
        own = self.design.left * typical
        return variances / np.maximum(1 - own * variances, RESOLVED)


class Iterated(System):
    """By conjugate gradients. Traces come from random probes, which are the same each time."""

    is_exact = False

    def __init__(self, design: Design, outputs: int) -> None:
        super().__init__(design, outputs)
        m, n = design.shape
        count = math.ceil(min(TRACE_PROBES, TRACE_ENTRIES / min(m, n)) / outputs)
        # Probes of the shorter side are the less noisy, but those of the rows tell only the total.
        self._by_row = m < n and design.count == 1 and design.free_count == design.one
        shape = (count, outputs + (outputs > 1), m) if self._by_row else (count, outputs, n)
        self._probes = 2.0 * np.random.default_rng(0).integers(2, size=shape) - 1
        self._answers, self._trace = np.zeros((count, outputs, n)), float(min(m, n))

    def set_curvature(self, curvature: Curvature) -> None:
        super().set_curvature(curvature)
        weights = self.design.weights * curvature.sizes()[0] / self.outputs
        self._diagonal = self.design.adjoint_times(weights, squared=True)

    def solve(self, b: np.ndarray) -> np.ndarray:
        return self._solved(b[None], EXACT_GAIN**2 * np.sum(b * b * self._scales))[0][0]

    def freedoms(self) -> np.ndarray:
        design, is_free = self.design, self.design.labels == FREE
        found = self.outputs * (self._diagonal > 0) * 1.0
        if self._by_row:
            s = self.curvature.root_times(self._probes) * np.sqrt(design.weights)
            b = design.adjoint_times(s.reshape(-1, s.shape[-1])).reshape(self._answers.shape)
            total = self._forms(b, np.ones(1)).sum() - self._intercepts_form(b[..., -1])
            found[~is_free] = total / np.count_nonzero(~is_free)
        else:
            roots = np.sqrt(self.precision)
            forms = self._forms(self._probes * roots * ~is_free, roots)
            found[~is_free] = self.outputs - forms[~is_free]
        self._trace = float(found.sum())
        return found

    def _forms(self, b: np.ndarray, unit: np.ndarray) -> np.ndarray:
        """Each column's term of the probes' mean ``b^T Q^-1 b``. Answers are kept in `unit`."""
        start = self._answers / unit
        if not (start.any() or self._by_row):
            start = b / (self._diagonal + self.precision)
        left = b - self._normal(start) - self.precision * start
        step, left = self._solved(left, TRACE_ERROR * len(b) * max(self._trace, 1))
        self._answers = (start + step) * unit
        # With the residual's term, the error of their sum is of second order.
        return np.sum((b + left) * (start + step), axis=(0, 1)) / len(b)

    def _intercepts_form(self, b: np.ndarray) -> float:
        """The same for the intercepts alone. Their count would leave the probes' noise in."""
        block = FLAT * np.eye(self.outputs)
        for pair in np.ndindex(block.shape):
            block[pair] += dot(self.design.weights, self.curvature.entry(*pair))
        return float(np.sum(b.T * np.linalg.solve(block, b.T))) / len(b)

    def cavities(self) -> np.ndarray:
        guess = self.design.row_squares(1 / (self._diagonal + self.precision))
        return calibrated(guess, self.curvature, self.design, self.freedoms().sum())

    @property
    def _scales(self) -> np.ndarray:
        """Jacobi's preconditioner, but the many light columns stay one cluster of eigenvalues."""
        return 1 / (self._diagonal + HEAVY * self.precision)

    def _normal(self, x: np.ndarray) -> np.ndarray:
        design = self.design
        z = design.times(x.reshape(-1, x.shape[-1])).reshape(*x.shape[:-1], -1)
        s = self.curvature.times(z)
        s *= design.weights
        return design.adjoint_times(s.reshape(-1, s.shape[-1])).reshape(x.shape)

    def _solved(self, b: np.ndarray, goal: float) -> tuple[np.ndarray, np.ndarray]:
        """The answers and the residuals of several systems, which are solved as one."""

        def normal(x: np.ndarray) -> np.ndarray:
            return self._normal(x.reshape(b.shape)).ravel()

        ridge, scales = (np.resize(own, b.size) for own in (self.precision, self._scales))
        found = ConjugateGradients(normal, ridge, scales, b.ravel()).run([goal], MAX_ROUGH_STEPS)
        return found.x.reshape(b.shape), found.residual.reshape(b.shape)


def calibrated(
    guess: np.ndarray, curvature: Curvature, design: Design, freedom: float
) -> np.ndarray:
    """Cavities in proportion to a `guess`, whose leverages add up to the degrees of `freedom`."""
    from scipy.optimize import brentq

    trace, typical = curvature.sizes()
    own = design.left * typical * guess

    def excess(log_factor: float) -> float:
        return dot(design.weights * trace, guess / (math.exp(-log_factor) + own)) - freedom

    low, high = -MAX_LOG_SIGNAL, MAX_LOG_SIGNAL
    found = low if excess(low) >= 0 else high if excess(high) <= 0 else brentq(excess, low, high)
    return guess * math.exp(found)
