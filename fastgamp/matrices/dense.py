"""Dense matrices.

A is used where it lies. NumPy usually places a large array 16 bytes into a cache line, so that
every 64-byte load of AVX-512 spans two lines, against every other load of AVX2.
"""

from typing import NamedTuple

import numpy as np

from fastgamp.common import Entries, Index
from fastgamp.kernels import dense
from fastgamp.kernels.dense import SweepPlan, TileShapes
from fastgamp.kernels.memory import BLOCK, LINE_BYTES, aligned_zeros, caches, round_up
from fastgamp.kernels.parallel import chunk_count, even_bounds, over_chunks
from fastgamp.kernels.planes import Layout
from fastgamp.kernels.simd import registers
from fastgamp.kernels.task import Static, Task
from fastgamp.matrices.base import Matrix
from fastgamp.matrices.entries import pick
from fastgamp.matrices.sweep import COLUMN_WORK, Sweep, SweepBuffers, fused

# Each chunk has its own sums, a row's worth per channel. This keeps them to a small part of A.
MIN_ROWS_PER_CHANNEL = 16

# So many channels go together, if all of them would not fit in the registers.
BATCH = 4


class DenseMatrix(Matrix):
    """A C-ordered array, used where it lies. Integers are widened to float64 as they are read."""

    has_columns = True
    takes_several = True
    product_sweeps = 1.0

    def __init__(self, A: np.ndarray, threads: int) -> None:
        self.shape = (A.shape[0], A.shape[1])
        self.dtype = A.dtype if A.dtype.kind in "fc" else np.dtype(float)
        self.threads = threads
        self._array = A

    def sweep(self, buffers: SweepBuffers) -> Sweep:
        reals = self._array.view(np.uint8 if self._array.dtype == bool else self._array.real.dtype)
        return _sweep_rows(reals, np.finfo(self.dtype).dtype, self.layout.parts, buffers)

    def submatrix(self, rows: Index, columns: Index) -> Entries:
        return pick(self._array, rows, columns)

    def _widened(self) -> Matrix:
        return self._with_double_dtype()

    @property
    def entry_dtype(self) -> np.dtype:
        return self._array.dtype


class _Pass(NamedTuple):
    """One pass over a block of rows: its planes, and which channels of a batch go through S."""

    planes: slice
    squared: tuple[bool, ...]


class _Step(NamedTuple):
    """The rows and columns that the kernel takes at a time."""

    rows: int
    columns: int

    def shapes(self, squared: tuple[bool, ...]) -> tuple[TileShapes, TileShapes]:
        """Return the kernel's tiles for whole cache lines, and for the columns after them."""
        return TileShapes.of(squared, self.rows, self.columns), TileShapes.of(squared, self.rows, 1)


def _sweep_rows(A: np.ndarray, real: np.dtype, parts: int, buffers: SweepBuffers) -> Sweep:
    """Return the sweep of real rows with `parts` numbers to an entry, computed in type `real`."""
    m, width = A.shape
    channels = len(buffers.layout.squared)
    passes = _passes(buffers.layout)
    batch = len(passes[0].squared)
    per_line = LINE_BYTES // real.itemsize
    forward, backward = _steps(batch, real)
    group = backward.rows

    work = m * (width + COLUMN_WORK) * max(1, channels // 2)
    most_chunks = max(1, m // (MIN_ROWS_PER_CHANNEL * channels))
    chunks = min(chunk_count(work, buffers.threads), most_chunks)
    bounds = np.minimum(even_bounds(round_up(m, group) // group, chunks) * group, m)
    # L2 holds a block and the next. Smaller ones would call the row task too often.
    block_bytes = caches().l2 // 4
    block = round_up(min(block_bytes // A[0].nbytes or 1, BLOCK), group)

    left_over = m % group
    last_group = np.zeros((group if left_over else 0, width), A.dtype)
    last_group[:left_over] = A[m - left_over :]
    # A last batch that is not full reads on into spare planes.
    planes = channels + batch if batch < channels else channels
    # An odd number of cache lines keeps the channels out of each other's cache sets.
    padded_width = round_up(width, 2 * per_line) + per_line
    x = aligned_zeros((planes, 1, padded_width), real)
    sums = aligned_zeros((planes, chunks, padded_width), real)

    def bind(one_pass: _Pass, on_rows: Task | None, prefetches: bool) -> Task:
        Ax = buffers.Ax[one_pass.planes]
        s = buffers.s[one_pass.planes]
        # The next block must have arrived by the time that this one's steps are done.
        batches = -(-len(Ax) // batch) if prefetches and len(buffers.s) else 0
        steps = batches * (block // forward.rows + block // group) * (width // per_line)
        prefetch_step = -(-block * width // (2 * steps)) if steps else 0
        walk = SweepPlan(
            bounds,
            block,
            width,
            prefetch_step,
            Static(batch),
            Static(per_line),
            forward.shapes(one_pass.squared),
            backward.shapes(one_pass.squared),
        )
        totals = aligned_zeros((chunks, planes, round_up(block, 2 * per_line), 1), real)
        pass_x = x[one_pass.planes]
        pass_sums = sums[one_pass.planes]
        return Task(dense.sweep, A, last_group, pass_x, Ax, on_rows, s, pass_sums, totals, walk)

    def by_column(padded: np.ndarray) -> np.ndarray:
        return padded[..., :width].reshape(planes, -1, width // parts, parts).swapaxes(0, 1)

    on_rows = buffers.on_rows
    if len(passes) > 1:
        on_rows = bind(passes[1], on_rows, prefetches=False)
    rows = over_chunks(bind(passes[0], on_rows, prefetches=True), bounds, buffers.threads)
    return fused(buffers, by_column(x), rows, by_column(sums))


def _passes(layout: Layout) -> list[_Pass]:
    """Return the passes over each block. A second one, for the variances, runs inside the first."""
    if layout.problems == 1 or len(layout.squared) <= BATCH:
        return [_Pass(slice(None), layout.squared)]
    passes = [_Pass(slice(layout.plain), (False,) * BATCH)]
    if layout.has_variance:
        passes.append(_Pass(slice(layout.plain, None), (True,) * BATCH))
    return passes


def _steps(batch: int, real: np.dtype) -> tuple[_Step, _Step]:
    """Return the forward and the backward step that suit this processor."""
    vector_bytes, vectors = registers()
    columns = vector_bytes // real.itemsize
    if batch < BATCH:
        return _Step(4, columns), _Step(4, columns)
    # More rows spare loads of x and of the sums, which many channels push out of L1. Forward, the
    # running products, one for each row and channel, must fit in the registers.
    return _Step(6 if vectors > 16 else 3, columns), _Step(6, LINE_BYTES // real.itemsize)
