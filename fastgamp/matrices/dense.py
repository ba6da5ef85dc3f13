"""Dense matrices."""

import numpy as np

from fastgamp.kernels import dense
from fastgamp.kernels.dense import Shapes
from fastgamp.kernels.memory import BLOCK, LINE_BYTES, aligned_zeros, l2_bytes, round_up
from fastgamp.kernels.parallel import chunk_count, even_bounds, over_chunks
from fastgamp.kernels.simd import vector_bytes
from fastgamp.kernels.task import Task
from fastgamp.matrices.base import Columns, Matrix
from fastgamp.matrices.sweep import COLUMN_WORK, Ports, Sweep, fused, in_turn, unfused

# A block that is no larger stays in L1 between its two products.
SMALL_BLOCK_BYTES = 16 << 10

# Each chunk has its own sums, a row's worth per channel. This keeps them to a small part of A.
MIN_ROWS_PER_CHANNEL = 16


class DenseMatrix(Matrix):
    """A C-ordered array, used where it lies. Integers are widened to float64 as they are read."""

    has_columns = True

    def __init__(self, A: np.ndarray, threads: int) -> None:
        self.shape, self.threads, self._array = (A.shape[0], A.shape[1]), threads, A
        self.dtype = A.dtype if A.dtype.kind in "fc" else np.dtype(float)

    @property
    def _reals(self) -> np.ndarray:
        A = self._array
        return A.view(np.uint8 if A.dtype == bool else A.real.dtype)

    def sweep(self, ports: Ports) -> Sweep:
        A, squared = self._reals, ports.layout.squared
        (m, width), channels, real = A.shape, len(squared), np.finfo(self.dtype).dtype
        # A group's running products, one for each row and channel, must fit in the registers.
        group = 4 if channels <= 2 or vector_bytes() == 64 else 3
        most = max(1, m // (MIN_ROWS_PER_CHANNEL * channels))
        chunks = min(chunk_count(m * (width + COLUMN_WORK), ports.threads), most)
        bounds = np.minimum(even_bounds(round_up(m, group) // group, chunks) * group, m)
        # From memory, the cost is waiting, and each call of the row task interrupts the prefetch.
        block_bytes = SMALL_BLOCK_BYTES if A.nbytes <= 8 * l2_bytes() else l2_bytes() // 4
        block_rows = round_up(min(block_bytes // A[0].nbytes or 1, BLOCK), group)

        last_group = np.zeros((group if m % group else 0, width), A.dtype)
        last_group[: m % group] = A[m - m % group :]
        line = LINE_BYTES // real.itemsize
        padded = round_up(width, line)
        x = aligned_zeros((channels, 1, padded), real)
        sums = aligned_zeros((chunks, channels, 1, padded), real)
        totals = aligned_zeros((chunks, channels, round_up(block_rows, 2 * line), 1), real)
        wide = Shapes.of(squared, group, vector_bytes() // real.itemsize, line)
        narrow = Shapes.of(squared, group, 1, 1)

        arguments = A, last_group, x, ports.Ax, ports.on_rows, ports.s, sums, totals, block_rows
        sweep = over_chunks(Task(dense.sweep, *arguments, wide, narrow), bounds)
        return fused(ports, self._by_column(x), [sweep], self._by_column(sums))

    def columns(self) -> Columns:
        return Columns(lambda indices: self._array[:, indices])

    def _by_column(self, padded: np.ndarray) -> np.ndarray:
        """View the last two axes, (1, padded width), as (column, part)."""
        used = padded[..., 0, : self._reals.shape[1]]
        return used.reshape(*used.shape[:-1], self.shape[1], self.layout.parts)


class TransposedMatrix(Matrix):
    """A real Fortran-ordered array. No row is whole before the end, so a sweep reads twice."""

    has_columns = True

    def __init__(self, A: np.ndarray, threads: int) -> None:
        self._array, self._A = A, DenseMatrix(A.T, threads)
        self.shape, self.dtype, self.threads = self._A.shape[::-1], self._A.dtype, threads

    def sweep(self, ports: Ports) -> Sweep:
        swapped = Ports(ports.layout, ports.s, ports.AHs, ports.x, ports.Ax, ports.threads)
        inner = self._A.sweep(swapped)
        return unfused(ports, in_turn(inner.rows, inner.columns), inner.rows)

    def columns(self) -> Columns:
        return Columns(lambda indices: self._array[:, indices])
