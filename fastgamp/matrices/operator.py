"""Matrices that are known only by their products."""

import functools
from typing import TypeGuard

import numpy as np

from fastgamp.common import Operator
from fastgamp.kernels.planes import Layout
from fastgamp.matrices import probe
from fastgamp.matrices.base import Matrix
from fastgamp.matrices.sweep import Sweep, SweepBuffers, unfused

# Products for an operator's Frobenius norm, which only sets the stepsizes.
NORM_PROBES = 32


def is_operator(A: object) -> TypeGuard[Operator]:
    """Whether A has the interface of SciPy's and PyLops' linear operators."""
    names = ("matvec", "rmatvec", "shape", "dtype")
    return not isinstance(A, Matrix) and all(hasattr(A, name) for name in names)


class OperatorMatrix(Matrix):
    """A linear operator. Without `S`, A's Frobenius `norm` gives all entries of S one value."""

    def __init__(
        self, A: Operator, declared: np.dtype, S: Operator | None, norm: float | None, threads: int
    ) -> None:
        dtype, self.is_split = probe.form_of(A, declared)
        self.set_up_sweeps += probe.SWEEPS * (1 + (dtype.kind == "c" != declared.kind) / 2)
        if S is not None:
            probe.form_of(S, np.finfo(dtype).dtype, "squared")
        if self.is_split:
            A, S = _InParts(A), None if S is None else _Halved(S)
        self.shape, self.dtype, self.threads = (int(A.shape[0]), int(A.shape[1])), dtype, threads
        self._A, self._S = A, S
        if S is None:
            self.variance_sweeps = 0.0
            self.has_exact_squares = False
            squares = self._estimate_squares() if norm is None else norm**2
            self._mean_square = squares / self.shape[0] / self.shape[1]

    def sweep(self, ports: SweepBuffers) -> Sweep:
        forward = functools.partial(self._multiply, ports.layout, ports.x, ports.Ax, "matvec")
        backward = functools.partial(self._multiply, ports.layout, ports.s, ports.AHs, "rmatvec")
        return unfused(ports, forward, backward)

    def _multiply(self, layout: Layout, source: np.ndarray, target: np.ndarray, how: str) -> None:
        own = self.layout  # to a real operator, a complex vector is two real ones
        for c in range(0, layout.vectors * layout.parts, own.parts):
            image = self._product(self._A, how, own.read(source[c:])[0])
            target[c : c + own.parts] = [image.real, image.imag][: own.parts]
        if layout.has_variance:
            if self._S is None:
                target[-1] = self._mean_square * source[-1].sum()
            else:  # a transform's rounding can make a variance negative
                target[-1] = np.maximum(self._product(self._S, how, source[-1]).real, 0)

    def _product(self, operator: Operator, method: str, vector: np.ndarray) -> np.ndarray:
        if not vector.any():
            return np.zeros(self.shape[method == "rmatvec"])
        return probe.product(operator, method, vector)

    def _estimate_squares(self) -> float:
        """Hutchinson's estimate, from the shorter side: exact if that side is orthogonal."""
        size, method = min(self.shape), "rmatvec" if self.shape[0] < self.shape[1] else "matvec"
        count, rng = min(size, NORM_PROBES), np.random.default_rng(0)
        signs = (rng.choice([-1.0, 1.0], size) / count**0.5 for _ in range(count))
        probes = np.eye(size) if size == count else signs
        images = (self._product(self._A, method, vector.astype(self.dtype)) for vector in probes)
        self.set_up_sweeps += count / 2
        return float(sum(np.sum(np.abs(image) ** 2, dtype=float) for image in images))


class _InParts:
    """The real operator whose rows are the real and the imaginary part of each of A's."""

    def __init__(self, A: Operator) -> None:
        self._A, self.shape, self.dtype = A, (2 * A.shape[0], A.shape[1]), np.dtype(float)

    def matvec(self, x: np.ndarray) -> np.ndarray:
        return np.ravel(self._A.matvec(x)).astype(complex).view(float)

    def rmatvec(self, s: np.ndarray) -> np.ndarray:
        return np.real(self._A.rmatvec(s[::2] + 1j * s[1::2]))


class _Halved(_InParts):
    """Its squared entries, from those of A, if each part has half."""

    def matvec(self, x: np.ndarray) -> np.ndarray:
        return np.repeat(self._A.matvec(x), 2) / 2

    def rmatvec(self, s: np.ndarray) -> np.ndarray:
        return self._A.rmatvec(s[::2] + s[1::2]) / 2
