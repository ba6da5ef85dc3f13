"""Products with a matrix whose column means are taken out, without forming it."""

from collections.abc import Callable

import numpy as np

from fastgamp.kernels.compose import centre_rows
from fastgamp.kernels.task import Task
from fastgamp.matrices.base import Matrix
from fastgamp.matrices.sweep import Sweep, SweepBuffers


class Centring:
    """Sweeps ``[B, 1]``, where ``B = A - 1 means^T`` on the `occupied` rows, with one more vector.

    Of the `outer` ports it serves the rows' side: `Ax`, `on_rows` and `s`. `bind` gives A's sweep.
    """

    def __init__(
        self,
        A: Matrix,
        occupied: np.ndarray,
        outer: SweepBuffers,
        bind: Callable[[SweepBuffers], Sweep],
    ) -> None:
        self._A, self._layout = A, outer.layout
        self._means, self._squares = A.means, np.abs(A.means) ** 2
        wider = A.layout._replace(vectors=outer.layout.parts // A.layout.parts + 1)
        self._ports = ports = SweepBuffers.zeros(A.shape, wider, outer.threads)
        self._offsets, self._floor = outer.layout.zeros(1), 4 * A.eps
        products = ports.Ax, self._offsets[:, 0], self._floor
        task = Task(centre_rows, *products, outer.Ax, outer.on_rows, outer.s, ports.s, occupied)
        self._sweep = bind(ports._replace(on_rows=task))

    def forward(self, planes: np.ndarray, last: complex, last_var: float) -> tuple[complex, float]:
        """Sweep with B's x and the value on the ones. Return the terms that all rows share."""
        (x, x_var), parts = self._layout.read(planes), self._layout.parts
        self._ports.x[:parts] = planes[:parts]
        self._A.layout.fill(self._ports.x[parts:], self._means.conj() * x_var, x_var)
        shared = last - np.sum(self._means * x), last_var + np.sum(self._squares * x_var)
        self._layout.fill(self._offsets, *shared)
        self._sweep.rows()
        return shared

    def backward(self) -> tuple[np.ndarray, np.ndarray, complex, float]:
        """``B^H s`` and ``|B|^2^T nu_s``, then the sums of s and of nu_s."""
        A, ports, layout = self._A, self._ports, self._layout
        self._sweep.columns()
        sums = A.team.total(ports.s[: layout.parts + 1].sum(axis=1))
        (s_sum,), (nu_sum,) = layout.read(sums[:, None])
        AHs, (cross, raw) = layout.read(ports.AHs)[0], A.layout.read(ports.AHs[layout.parts :])
        centred = raw - 2 * (self._means * cross).real + self._squares * nu_sum
        precision = np.maximum(centred, self._floor * raw)
        return AHs - self._means.conj() * s_sum, precision, s_sum, nu_sum
