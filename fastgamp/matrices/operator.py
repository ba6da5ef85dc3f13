"""Matrices that are known only by their products."""

from typing import Any

import numpy as np

from fastgamp.kernels.task import Task
from fastgamp.matrices.base import Matrix, Ports, Sweep, over_entries

PROBES = 32  # products that estimate a Frobenius norm


def is_operator(A: Any) -> bool:
    """Whether A has the interface of SciPy's and PyLops' linear operators."""
    return all(hasattr(A, name) for name in ("matvec", "rmatvec", "shape", "dtype"))


class OperatorMatrix(Matrix):
    """A linear operator. Without the operator `squared`, every entry of S is their average."""

    _copyable = False

    def __init__(
        self, A: Any, dtype: np.dtype, squared: Any, frobenius_norm: float | None, threads: int
    ) -> None:
        self.shape, self.dtype, self._threads = (int(A.shape[0]), int(A.shape[1])), dtype, threads
        self._A, self._S = A, squared
        if squared is None:
            squares = self._estimate_squares() if frobenius_norm is None else frobenius_norm**2
            self._mean_square = squares / self.shape[0] / self.shape[1]

    @property
    def _means(self) -> np.ndarray:
        # Centring works on S entry by entry.
        return super()._means * (self._S is not None)

    def _sweep(
        self, ports: Ports, on_rows: Task | None, on_columns: Task | None, threads: int
    ) -> Sweep:
        def stage(source: np.ndarray, target: np.ndarray, task: Task | None, method: str) -> Any:
            follow = over_entries(task, target.shape[1], threads)

            def run() -> None:
                self._multiply(source, target, ports.squared, method)
                follow()

            return run

        return Sweep(
            stage(ports.x, ports.Ax, on_rows, "matvec"),
            stage(ports.s, ports.AHs, on_columns, "rmatvec"),
        )

    def _multiply(
        self, source: np.ndarray, target: np.ndarray, squared: tuple[bool, ...], method: str
    ) -> None:
        for c in range(0, squared.count(False), self._parts):
            vector = source[c] + 1j * source[c + 1] if self._parts == 2 else source[c]
            image = self._product(self._A, method, vector)
            target[c : c + self._parts] = [image.real, image.imag][: self._parts]
        if any(squared):
            if self._S is None:
                target[-1] = self._mean_square * source[-1].sum()
            else:  # a transform's rounding can make a variance negative
                target[-1] = np.maximum(self._product(self._S, method, source[-1]).real, 0)

    def _product(self, operator: Any, method: str, vector: np.ndarray) -> np.ndarray:
        if not vector.any():
            return np.zeros(self.shape[method == "rmatvec"])
        try:  # on a copy, since an operator may work in place
            return np.ravel(getattr(operator, method)(vector.copy()))
        except NotImplementedError as error:
            raise TypeError(f"an operator must define {method}") from error

    def _estimate_squares(self) -> float:
        """Hutchinson's estimate, from the shorter side: exact if that side is orthogonal."""
        size, method = min(self.shape), "rmatvec" if self.shape[0] < self.shape[1] else "matvec"
        rng = np.random.default_rng(0)
        signs = (rng.choice([-1.0, 1.0], size) / PROBES**0.5 for _ in range(PROBES))
        probes = np.eye(size) if size <= PROBES else signs
        images = (self._product(self._A, method, probe.astype(self.dtype)) for probe in probes)
        return float(sum(np.sum(np.abs(image) ** 2, dtype=float) for image in images))
