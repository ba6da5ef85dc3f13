"""Products with a matrix whose column means are taken out, without forming it."""

from typing import Any

import numpy as np

from fastgamp.kernels.centring import centre_rows
from fastgamp.kernels.planes import fill_planes, from_planes
from fastgamp.kernels.task import Task
from fastgamp.matrices.base import Matrix, Ports, Sweep, over_entries


class Centring:
    """Sweeps ``[B, 1]``, where ``B = A - 1 means^T`` on the `occupied` rows, with one more channel.

    `Ax` and `s` are planes of a mean and a variance, and `on_rows` makes the second from the first.
    """

    def __init__(
        self,
        A: Matrix,
        means: np.ndarray,
        occupied: np.ndarray,
        Ax: np.ndarray,
        on_rows: Task | None,
        s: np.ndarray,
        threads: int,
    ) -> None:
        self._means, self._squares, self._parts = means, np.abs(means) ** 2, len(s) - 1
        self._ports = ports = Ports.zeros(A.shape, (False,) * (self._parts + A._parts) + (True,))
        self._offsets, self._floor = np.zeros(len(s)), 4 * float(np.finfo(A.dtype).eps)
        arguments = ports.Ax, self._offsets, self._floor, Ax, on_rows, s, ports.s, occupied
        self._sweep = A._sweep(ports, Task(centre_rows, *arguments), None, threads)

    def forward(self, planes: np.ndarray, last: Any, last_var: float) -> tuple[Any, float]:
        """Sweep with B's x and the value on the ones. Return the terms that all rows share."""
        (x, x_var), parts = from_planes(planes), self._parts
        self._ports.x[:parts] = planes[:parts]
        fill_planes(self._ports.x[parts:], self._means.conj() * x_var, x_var)
        shared = last - np.sum(self._means * x), last_var + np.sum(self._squares * x_var)
        fill_planes(self._offsets[:, None], *shared)
        self._sweep.rows()
        return shared

    def backward(self, total: Any) -> tuple[np.ndarray, np.ndarray, Any, float]:
        """``B^H s`` and ``|B|^2^T nu_s``, then the sums of s and nu_s, which `total` completes."""
        ports, parts = self._ports, self._parts
        self._sweep.columns()
        (s_sum,), (nu_sum,) = from_planes(total(ports.s[: parts + 1].sum(axis=1))[:, None])
        AHs, (cross, raw) = from_planes(ports.AHs[: parts + 1])[0], from_planes(ports.AHs[parts:])
        centred = raw - 2 * (self._means * cross).real + self._squares * nu_sum
        precision = np.maximum(centred, self._floor * raw)
        return AHs - self._means.conj() * s_sum, precision, s_sum, nu_sum


class WithIntercept(Matrix):
    """``[A - 1 means^T, 1]`` for a real sparse A and real vectors."""

    def __init__(self, A: Matrix, means: np.ndarray) -> None:
        self.shape, self.dtype, self._threads = (A.shape[0], A.shape[1] + 1), A.dtype, A._threads
        self._A, self._shifts = A, means

    @property
    def _means(self) -> np.ndarray:
        return np.zeros(self.shape[1])  # there is nothing left to centre

    def _sweep(
        self, ports: Ports, on_rows: Task | None, on_columns: Task | None, threads: int
    ) -> Sweep:
        if ports.squared != (False, True):
            raise ValueError("an implicit intercept needs a real problem and vector stepsizes")
        occupied = np.ones(self.shape[0])
        centring = Centring(self._A, self._shifts, occupied, ports.Ax, on_rows, ports.s, threads)
        update = over_entries(on_columns, self.shape[1], threads)

        def rows() -> None:
            with np.errstate(all="ignore"):  # the solver judges what comes of it
                centring.forward(ports.x[:, :-1], *ports.x[:, -1])

        def columns() -> None:
            with np.errstate(all="ignore"):
                AHs, precision, *ports.AHs[:, -1] = centring.backward(np.asarray)
            fill_planes(ports.AHs[:, :-1], AHs, precision)
            update()

        return Sweep(rows, columns)

    def _entries(self) -> Any:
        return _CentredColumns(self._A._entries(), self._shifts)


class _CentredColumns:
    """The entries of a `WithIntercept`, which are dense, so formed only when asked for."""

    def __init__(self, entries: Any, means: np.ndarray) -> None:
        self._entries, self._means, self.shape = entries, means, (entries.shape[0], len(means) + 1)

    def __getitem__(self, index: tuple[slice, np.ndarray]) -> np.ndarray:
        features = index[1][index[1] < len(self._means)]  # in order, so the ones come last
        ones = np.ones((self.shape[0], len(index[1]) - len(features)))
        return np.hstack([self._entries[:, features].toarray() - self._means[features], ones])

    def toarray(self) -> np.ndarray:
        return self[:, np.arange(self.shape[1])]
