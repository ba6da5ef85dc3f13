"""The fused product of weighted least squares."""

import numpy as np

from fastgamp.common import Numbers, Pair
from fastgamp.kernels.compose import weigh_rows, weigh_tied
from fastgamp.kernels.task import Task
from fastgamp.matrices.base import Matrix, Meter
from fastgamp.matrices.sweep import SweepBuffers


class Normal:
    """The map from x to ``A^H diag(weights) A x``, in one sweep. `weights` may be overwritten.

    So may `ties`. If z has a `stride` above 1, the weight between two neighbours is minus the
    product of theirs.
    """

    def __init__(self, A: Matrix, ports: SweepBuffers, meter: Meter, stride: int) -> None:
        self._ports, self._meter, self.weights = ports, meter, np.ones(A.shape[0])
        self._y, self._uses_y = np.zeros(ports.Ax.shape), np.zeros(1, bool)
        self.ties = np.zeros(A.shape[0] * (stride > 1))
        if stride > 1:
            weigh = Task(weigh_tied, ports.Ax[0], self.weights, self.ties, stride)
        else:
            weigh = Task(weigh_rows, ports.Ax, self.weights, self._y, self._uses_y)
        self._sweep = A.sweep(ports._replace(s=ports.Ax, on_rows=weigh))

    def __call__(self, x: Numbers) -> np.ndarray:
        """The product, which the next call may overwrite."""
        self._meter.sweeps += 1
        self._ports.layout.fill(self._ports.x, x)
        self._sweep()
        return self._ports.layout.read(self._ports.AHs)[0]

    def residual(self, x: np.ndarray, y: Numbers) -> Pair:
        """``A x`` and ``A^H diag(weights) (A x - y)``."""
        layout = self._ports.layout
        layout.fill(self._y, y)
        self._uses_y[0] = True
        try:
            pull = self(x).copy()
        finally:
            self._uses_y[0] = False
        return layout.read(self._y.copy())[0], pull
