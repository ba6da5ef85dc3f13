"""Counts one run's passes over a matrix, which other runs may share."""

from dataclasses import dataclass

from fastgamp.matrices.base import Columns, Matrix
from fastgamp.matrices.sweep import Ports, Stage, Sweep


@dataclass
class Meter:
    """The passes so far. A pass over some of the columns counts as their share."""

    sweeps: float = 0.0


class Metered(Matrix):
    """`A`, with every use of it added to `meter`. A product and its adjoint are one pass."""

    def __init__(self, A: Matrix, meter: Meter) -> None:
        self.shape, self.dtype, self.threads, self.team = A.shape, A.dtype, A.threads, A.team
        self.has_columns, self._survey = A.has_columns, (A.squares, A.means)
        self.unmetered, self.meter = A, meter

    def sweep(self, ports: Ports) -> Sweep:
        rows, columns, is_fused = self.unmetered.sweep(ports)
        if is_fused:
            return Sweep(self._counted(rows, 1.0), columns)
        return Sweep(self._counted(rows, 0.5), self._counted(columns, 0.5), is_fused)

    def columns(self) -> Columns:
        self.meter.sweeps += 1
        return self.unmetered.columns()

    def _counted(self, stage: Stage, share: float) -> Stage:
        meter = self.meter

        def run() -> None:
            meter.sweeps += share
            stage()

        return run
