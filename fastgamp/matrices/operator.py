"""Matrices that are known only by their products."""

import functools
import math
from typing import TypeGuard

import numpy as np

from fastgamp.common import Operator
from fastgamp.kernels.planes import Layout
from fastgamp.matrices import probe
from fastgamp.matrices.base import Matrix
from fastgamp.matrices.entries import has_negatives
from fastgamp.matrices.sweep import Sweep, SweepBuffers, unfused

# The Frobenius norm only sets the stepsizes. So its probes end once its square has this relative
# standard error, and their count lies between these two.
NORM_ERROR = 0.02
LEAST_NORM_PROBES = 4
NORM_PROBES = 32


def is_operator(A: object) -> TypeGuard[Operator]:
    """Return True for an object like SciPy's and PyLops' linear operators that is no `Matrix`."""
    names = ("matvec", "rmatvec", "shape", "dtype")
    return not isinstance(A, Matrix) and all(hasattr(A, name) for name in names)


class OperatorMatrix(Matrix):
    """A linear operator, with another for ``S = |A|^2``.

    Without `S`, all entries of S have one value, from A's Frobenius `norm` or an estimate of it.
    """

    def __init__(
        self, A: Operator, declared: np.dtype, S: Operator | None, norm: float | None, threads: int
    ) -> None:
        self.dtype, self.is_split, self._has_double_products = probe.form_of(A, declared)
        self.set_up_sweeps += probe.VECTORS
        if self.dtype.kind == "c" and declared.kind != "c":  # the forward probes were repeated
            self.set_up_sweeps += probe.VECTORS / 2
        if S is not None:
            probe.form_of(S, np.finfo(self.dtype).dtype, "squared")
        if self.is_split:
            A = _InParts(A)
            S = None if S is None else _SquaresInParts(S)
        self.shape = (int(A.shape[0]), int(A.shape[1]))
        self.threads = threads
        self._A = A
        self._S = S
        if S is None:
            self.variance_sweeps = 0.0
            self.has_exact_squares = False
            squared_norm = self._estimate_squared_norm() if norm is None else norm**2
            self._mean_square = squared_norm / self.shape[0] / self.shape[1]

    def sweep(self, buffers: SweepBuffers) -> Sweep:
        multiply = functools.partial(self._multiply, buffers.layout)
        forward = functools.partial(multiply, buffers.x, buffers.Ax, "matvec")
        backward = functools.partial(multiply, buffers.s, buffers.AHs, "rmatvec")
        return unfused(buffers, forward, backward)

    def _widened(self) -> Matrix:
        return self._with_double_dtype() if self._has_double_products else self

    def _multiply(self, layout: Layout, source: np.ndarray, image: np.ndarray, method: str) -> None:
        native = self.layout  # to a real operator, a complex vector is two real ones
        for plane in range(0, layout.vectors * layout.parts, native.parts):
            vector, _ = native.read(source[plane:])
            native.fill(image[plane:], self._product(self._A, method, vector))
        if not layout.has_variance:
            return
        if self._S is None:
            image[-1] = self._mean_square * source[-1].sum()
            return
        image[-1] = self._product(self._S, method, source[-1]).real
        if not has_negatives(source[-1]):  # then only a transform's rounding can make one
            np.maximum(image[-1], 0, out=image[-1])

    def _product(self, operator: Operator, method: str, vector: np.ndarray) -> np.ndarray:
        if not vector.any():
            return np.zeros(probe.image_size(self.shape, method))
        return probe.product(operator, method, vector)

    def _estimate_squared_norm(self) -> float:
        """Return Hutchinson's estimate from the shorter side. It is exact if that is orthogonal."""
        m, n = self.shape
        size = min(m, n)
        method = "rmatvec" if m < n else "matvec"

        def squared_image(vector: np.ndarray) -> float:
            self.set_up_sweeps += 0.5
            image = self._product(self._A, method, vector.astype(self.dtype))
            return float(np.sum(np.abs(image) ** 2, dtype=float))

        if size <= NORM_PROBES:
            return sum(map(squared_image, np.eye(size)))
        rng = np.random.default_rng(0)
        squares: list[float] = []
        for count in range(1, NORM_PROBES + 1):
            squares.append(squared_image(rng.choice([-1.0, 1.0], size)))
            if count >= LEAST_NORM_PROBES and np.std(squares) <= (
                NORM_ERROR * np.mean(squares) * math.sqrt(count - 1)
            ):
                break
        return float(np.mean(squares))


class _InParts:
    """The real operator whose rows are the real and the imaginary part of each of A's."""

    dtype = np.dtype(float)

    def __init__(self, A: Operator) -> None:
        self.shape = (2 * A.shape[0], A.shape[1])
        self._A = A

    def matvec(self, x: np.ndarray) -> np.ndarray:
        return np.ravel(self._A.matvec(x)).astype(complex).view(float)

    def rmatvec(self, s: np.ndarray) -> np.ndarray:
        return np.real(self._A.rmatvec(s[::2] + 1j * s[1::2]))


class _SquaresInParts(_InParts):
    """The squared entries of `_InParts`, from those of A, if each part has half of the square."""

    def matvec(self, x: np.ndarray) -> np.ndarray:
        return np.repeat(self._A.matvec(x), 2) / 2

    def rmatvec(self, s: np.ndarray) -> np.ndarray:
        return self._A.rmatvec(s[::2] + s[1::2]) / 2
