"""Products with a matrix whose column means are taken out, without forming it."""

from collections.abc import Callable

import numpy as np

from fastgamp.kernels.compose import centre_rows
from fastgamp.kernels.task import Task
from fastgamp.matrices.base import Columns, Matrix, as_dense
from fastgamp.matrices.products import Products
from fastgamp.matrices.sweep import Ports, Sweep, over_entries, unfused


class Centring:
    """Sweeps ``[B, 1]``, where ``B = A - 1 means^T`` on the `occupied` rows, with one more vector.

    Of the `outer` ports it serves the rows' side: `Ax`, `on_rows` and `s`. `bind` gives A's sweep.
    """

    def __init__(
        self,
        A: Matrix,
        means: np.ndarray,
        occupied: np.ndarray,
        outer: Ports,
        bind: Callable[[Ports], Sweep],
    ) -> None:
        self._A, self._layout = A, outer.layout
        self._means, self._squares = means, np.abs(means) ** 2
        wider = A.layout._replace(vectors=outer.layout.parts // A.layout.parts + 1)
        self._ports = ports = Ports.zeros(A.shape, wider, outer.threads)
        self._offsets, self._floor = outer.layout.zeros(1), 4 * A.precision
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


class WithIntercept(Matrix):
    """``[A - 1 means^T, 1]`` for a real sparse A and real vectors."""

    has_columns = is_sparse = True

    def __init__(self, A: Matrix, means: np.ndarray) -> None:
        self.shape, self.dtype, self.threads = (A.shape[0], A.shape[1] + 1), A.dtype, A.threads
        self._A, self._shifts = A, means

    @property
    def means(self) -> np.ndarray:
        return np.zeros(self.shape[1])  # there is nothing left to centre

    def sweep(self, ports: Ports) -> Sweep:
        if ports.layout.is_complex:
            raise ValueError("an implicit intercept needs a real problem")
        if not ports.layout.has_variance:
            return self._without_variances(ports)
        # The cross terms need both halves of a sweep.
        spare = Ports.zeros(self.shape, ports.layout, ports.threads)
        if not len(ports.x):
            ports = ports._replace(x=spare.x, Ax=spare.Ax)
        if not len(ports.s):
            ports = ports._replace(s=spare.s, AHs=spare.AHs)
        centring = Centring(self._A, self._shifts, np.ones(self.shape[0]), ports, self._A.sweep)
        update = over_entries(ports.on_columns, self.shape[1], ports.threads)

        def rows() -> None:
            with np.errstate(all="ignore"):  # the solver judges what comes of it
                centring.forward(ports.x[:, :-1], *ports.x[:, -1])

        def columns() -> None:
            with np.errstate(all="ignore"):
                AHs, precision, *ports.AHs[:, -1] = centring.backward()
            ports.layout.fill(ports.AHs[:, :-1], AHs, precision)
            update()

        return Sweep(rows, columns)

    def _without_variances(self, ports: Ports) -> Sweep:
        raw = Products(self._A, threads=ports.threads)

        def forward() -> None:
            x, intercept = ports.x[0, :-1], ports.x[0, -1]
            ports.Ax[0] = raw.times(x) + (intercept - np.sum(self._shifts * x))

        def backward() -> None:
            ports.AHs[0, -1] = total = ports.s.sum()
            ports.AHs[0, :-1] = raw.adjoint_times(ports.s[0]) - self._shifts * total

        return unfused(ports, *map(np.errstate(all="ignore"), (forward, backward)))

    def columns(self) -> Columns:
        raw, (m, n) = self._A.columns(), self._A.shape

        def take(indices: np.ndarray | slice) -> np.ndarray:
            chosen = np.arange(n + 1)[indices]
            features = chosen[chosen < n]  # in order, so the ones come last
            ones = np.ones((m, len(chosen) - len(features)))
            return np.hstack([as_dense(raw.take(features)) - self._shifts[features], ones])

        return Columns(take)
