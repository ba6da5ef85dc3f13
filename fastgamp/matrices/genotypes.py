"""Genotypes at two bits an entry."""

import numpy as np

from fastgamp.common import Entries, Index, Pair
from fastgamp.kernels import genotypes
from fastgamp.kernels.genotypes import (
    ALLELE_COUNTS,
    MISSING,
    STAGING_STRIDE,
    TABLE_STRIDE,
    TABLES,
    Workspace,
)
from fastgamp.kernels.memory import LINE_BYTES, aligned_zeros, caches, round_up
from fastgamp.kernels.parallel import chunk_count, even_bounds, over_chunks
from fastgamp.kernels.task import Static, Task
from fastgamp.matrices.base import Matrix
from fastgamp.matrices.entries import pick, positions
from fastgamp.matrices.sweep import Stage, Sweep, SweepBuffers, idle

# A block of fewer outputs would not repay the tables that are made for it.
MIN_BLOCK = 2048


class GenotypeMatrix(Matrix):
    """People by variants. `bed` has a row of bytes for each variant, as in a PLINK file.

    An entry counts the first allele, and a missing call is the mean of its variant's other calls.
    """

    dtype = np.dtype(float)
    has_columns = True
    takes_several = True
    set_up_sweeps = 1.5

    def __init__(self, bed: np.ndarray, people: int, threads: int) -> None:
        self.shape = (people, len(bed))
        self.threads = threads
        self._bed = bed
        missing, alleles = _count_calls(bed, people, threads)
        self._variant_means = alleles / np.maximum(people - missing, 1)
        self._has_missing = bool(missing.any())

    def sweep(self, buffers: SweepBuffers) -> Sweep:
        return Sweep(self._stage(buffers, is_forward=True), self._stage(buffers, is_forward=False))

    def _stage(self, buffers: SweepBuffers, is_forward: bool) -> Stage:
        """Return the stage that does one of the two products, and runs its task."""
        inputs, outputs = (buffers.x, buffers.Ax) if is_forward else (buffers.s, buffers.AHs)
        if not len(inputs):
            return idle
        channels, count = outputs.shape
        # Backward, each channel needs a second lane for the sum of its inputs at missing calls.
        needed = 2 * channels if self._has_missing and not is_forward else channels
        size = 1 << (needed - 1).bit_length()
        lanes = np.arange(size)
        sources = lanes % channels
        powers = np.where(buffers.layout.squared, 2, 1)
        levels = np.where(lanes < channels, ALLELE_COUNTS[:, None] ** powers[sources], 0.0)
        levels[MISSING] = lanes >= channels

        work = self._bed.size * size
        chunks = chunk_count(work, buffers.threads)
        bounds = np.minimum(4 * even_bounds(-(-count // 4), chunks), count)
        block = _block_length(int(np.diff(bounds).max()), size, is_forward)
        tables = aligned_zeros((chunks, (TABLE_STRIDE * TABLES + 16) * size))
        codes = aligned_zeros(
            (chunks, STAGING_STRIDE * (TABLES if is_forward else LINE_BYTES)), np.uint8
        )
        words = codes.view(np.uint32).reshape(chunks, TABLES, -1)
        totals = aligned_zeros((chunks, block * size))
        calls = self._bed.ravel()
        scratch = Workspace(
            calls, block, Static(size), sources, levels, powers, tables, codes, words, totals
        )
        then = buffers.on_rows if is_forward else buffers.on_columns
        means = self._variant_means
        task = Task(
            genotypes.multiply, self._bed, means, is_forward, inputs, outputs, then, scratch
        )
        return over_chunks(task, bounds, buffers.threads)

    def submatrix(self, rows: Index, columns: Index) -> Entries:
        if isinstance(rows, slice) and rows.step is None:
            first, last, _ = rows.indices(self.shape[0])
            packed = self._bed[columns, first // 4 : -(-last // 4)]
            codes = _unpacked(packed).reshape(len(packed), 4 * packed.shape[1])
            codes = codes[:, first % 4 :][:, : max(last - first, 0)]
        else:
            byte, place = np.divmod(positions(rows, self.shape[0]), 4)
            codes = np.asarray(pick(self._bed, columns, byte)) >> (2 * place).astype(np.uint8) & 3
        return np.where(codes.T == MISSING, self._variant_means[columns], ALLELE_COUNTS[codes.T])

    @property
    def entry_dtype(self) -> np.dtype:
        return np.dtype(float if self._has_missing else np.uint8)


def _count_calls(bed: np.ndarray, people: int, threads: int) -> Pair:
    """Return each variant's count of missing calls, and its count of the first allele."""
    # One sum counts the alleles in its low half, and the missing calls in its high half.
    by_code = ALLELE_COUNTS.astype(np.int64)
    by_code[MISSING] = 1 << 32
    by_byte = by_code[_unpacked(np.arange(256))]
    sums = np.empty(len(bed), np.int64)
    bounds = even_bounds(len(bed), chunk_count(bed.size, threads))
    over_chunks(Task(genotypes.sum_by_variant, bed, by_byte.sum(axis=1), sums), bounds, threads)()
    sums -= by_byte[bed[:, -1], (people - 1) % 4 + 1 :].sum(axis=1)  # the last byte's padding
    return np.divmod(sums, 1 << 32)


def _block_length(longest_chunk: int, lanes: int, is_forward: bool) -> int:
    """Return how many outputs go in a block, so that a chunk's blocks are even and stay in L2."""
    # L2 holds a block's totals and, backward, a cache line of each variant.
    bytes_each = 8 * lanes if is_forward else 8 * lanes + LINE_BYTES
    most = min(max(caches().l2 // 2 // bytes_each, MIN_BLOCK), STAGING_STRIDE)
    blocks = -(-longest_chunk // most)
    return round_up(-(-longest_chunk // blocks), LINE_BYTES)


def _unpacked(packed: np.ndarray) -> np.ndarray:
    """Return the four codes of each byte, along a new last axis."""
    return packed[..., None] >> np.arange(0, 8, 2, dtype=np.uint8) & 3
