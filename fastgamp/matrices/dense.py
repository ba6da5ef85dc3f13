"""Dense matrices."""

from typing import Any

import numpy as np

from fastgamp.kernels import dense
from fastgamp.kernels.dense import GROUP, Shapes
from fastgamp.kernels.memory import BLOCK, LINE_BYTES, aligned_zeros, round_up
from fastgamp.kernels.parallel import chunk_count, even_bounds, over_chunks
from fastgamp.kernels.simd import vector_bytes
from fastgamp.kernels.task import Task
from fastgamp.matrices.base import COLUMN_WORK, Matrix, Ports, Sweep, assemble

# Enough entries in a block to hide the call of the row task, and few enough to stay in cache.
BLOCK_BYTES = 64 << 10

# Each chunk has its own sums, a row's worth per channel. This keeps them to a small part of A.
MIN_ROWS_PER_CHANNEL = 16


class DenseMatrix(Matrix):
    """A C-ordered array, used where it lies."""

    def __init__(self, A: np.ndarray, threads: int) -> None:
        self.shape, self.dtype, self._threads = (A.shape[0], A.shape[1]), A.dtype, threads
        self._reals = A.view(np.finfo(A.dtype).dtype)

    def _sweep(
        self, ports: Ports, on_rows: Task | None, on_columns: Task | None, threads: int
    ) -> Sweep:
        A, channels = self._reals, len(ports.squared)
        m, width = A.shape
        chunks = min(
            chunk_count(m * (width + COLUMN_WORK), threads),
            max(1, m // (MIN_ROWS_PER_CHANNEL * channels)),
        )
        bounds = np.minimum(even_bounds(round_up(m, GROUP) // GROUP, chunks) * GROUP, m)
        block_rows = min(round_up(BLOCK_BYTES // A[0].nbytes or 1, GROUP), BLOCK)

        last_group = np.zeros((GROUP if m % GROUP else 0, width), A.dtype)
        last_group[: m % GROUP] = A[m - m % GROUP :]
        padded = round_up(width, LINE_BYTES // A.itemsize)
        x = aligned_zeros((channels, 1, padded), A.dtype)
        sums = aligned_zeros((chunks, channels, 1, padded), A.dtype)
        totals = aligned_zeros((chunks, channels, BLOCK, 1), A.dtype)
        wide, narrow = (Shapes.of(ports.squared, w) for w in (vector_bytes() // A.itemsize, 1))

        arguments = A, last_group, x, ports.Ax, on_rows, ports.s, sums, totals, block_rows
        sweep = over_chunks(Task(dense.sweep, *arguments, wide, narrow), bounds)
        return assemble(
            ports, self._by_column(x), [sweep], self._by_column(sums), on_columns, threads
        )

    def _by_column(self, padded: np.ndarray) -> Any:
        """View the last two axes, (1, padded width), as (column, part)."""
        used = padded[..., 0, : self._reals.shape[1]]
        return used.reshape(*used.shape[:-1], self.shape[1], self._parts)
