"""Dense matrices.

A is used where it lies. NumPy usually places a large array 16 bytes into a cache line, so that
every 64-byte load of AVX-512 spans two lines, against every other load of AVX2.
"""

import numpy as np

from fastgamp.common import Entries, Index
from fastgamp.kernels import dense
from fastgamp.kernels.dense import Shapes, Walk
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

BATCH = 4  # channels that go together, if there are too many for the registers


def sweep_rows(A: np.ndarray, real: np.dtype, parts: int, ports: SweepBuffers) -> Sweep:
    """The sweep of rows with `parts` numbers an entry, in the precision of `real`."""
    (m, width), channels, passes = A.shape, len(ports.layout.squared), _passes(ports.layout)
    batch, line = len(passes[0][1]), LINE_BYTES // real.itemsize
    forward, backward = _tiles(batch, real)
    group = backward[0]

    work = m * (width + COLUMN_WORK) * max(1, channels // 2)
    most = max(1, m // (MIN_ROWS_PER_CHANNEL * channels))
    chunks = min(chunk_count(work, ports.threads), most)
    bounds = np.minimum(even_bounds(round_up(m, group) // group, chunks) * group, m)
    # L2 holds a block and the next. Smaller ones would call the row task too often.
    block_bytes = caches().l2 // 4
    block = round_up(min(block_bytes // A[0].nbytes or 1, BLOCK), group)

    last_group = np.zeros((group if m % group else 0, width), A.dtype)
    last_group[: m % group] = A[m - m % group :]
    # An odd number of lines keeps the channels out of each other's cache sets.
    planes, padded = channels + batch * (batch < channels), round_up(width, 2 * line) + line
    x, sums = (aligned_zeros((planes, owners, padded), real) for owners in (1, chunks))

    def sweep(own: slice, squared: tuple[bool, ...], inner: Task | None, fetches: bool) -> Task:
        # The next block must have arrived by the time that this one's steps are done.
        batches = -(-len(ports.Ax[own]) // batch) * bool(fetches and len(ports.s))
        steps = batches * (block // forward[0] + block // group) * (width // line)
        pace = -(-block * width // (2 * steps)) if steps else 0
        first, second = (
            (Shapes.of(squared, rows, lanes), Shapes.of(squared, rows, 1))
            for rows, lanes in (forward, backward)
        )
        walk = Walk(bounds, block, width, pace, Static(batch), Static(line), first, second)
        totals = aligned_zeros((chunks, planes, round_up(block, 2 * line), 1), real)
        vectors = x[own], ports.Ax[own], inner, ports.s[own], sums[own], totals
        return Task(dense.sweep, A, last_group, *vectors, walk)

    def by_column(padded: np.ndarray) -> np.ndarray:
        return padded[..., :width].reshape(planes, -1, width // parts, parts).swapaxes(0, 1)

    inner = sweep(*passes[1], ports.on_rows, False) if passes[1:] else ports.on_rows
    rows = over_chunks(sweep(*passes[0], inner, True), bounds, work, ports.threads)
    return fused(ports, by_column(x), rows, by_column(sums))


def _passes(layout: Layout) -> list[tuple[slice, tuple[bool, ...]]]:
    """The planes and the batch of each pass over a block. A second runs inside the first."""
    if layout.problems == 1 or len(layout.squared) <= BATCH:
        return [(slice(None), layout.squared)]
    through_S = [(slice(layout.plain, None), (True,) * BATCH)] * layout.has_variance
    return [(slice(layout.plain), (False,) * BATCH), *through_S]


def _tiles(batch: int, real: np.dtype) -> tuple[tuple[int, int], tuple[int, int]]:
    """The rows and columns that a forward and a backward step take on this processor."""
    vector_bytes, vectors = registers()
    # The running products, one for each row and channel, must fit in the registers.
    forward = 4 if batch < BATCH or vectors > 16 else 3, vector_bytes // real.itemsize
    # Backward, more rows spare loads and stores of the sums, which many channels push out of L1.
    return forward, forward if batch < BATCH else (2 * forward[0], LINE_BYTES // real.itemsize)


class DenseMatrix(Matrix):
    """A C-ordered array, used where it lies. Integers are widened to float64 as they are read."""

    has_columns, takes_several, product_sweeps = True, True, 1.0

    def __init__(self, A: np.ndarray, threads: int) -> None:
        self.shape, self.threads, self._array = (A.shape[0], A.shape[1]), threads, A
        self.dtype = A.dtype if A.dtype.kind in "fc" else np.dtype(float)

    def sweep(self, ports: SweepBuffers) -> Sweep:
        reals = self._array.view(np.uint8 if self._array.dtype == bool else self._array.real.dtype)
        real = np.finfo(self.dtype).dtype
        return sweep_rows(reals, real, self.layout.parts, ports)

    def submatrix(self, rows: Index, columns: Index) -> Entries:
        return pick(self._array, rows, columns)

    @property
    def entry_dtype(self) -> np.dtype:
        return self._array.dtype
