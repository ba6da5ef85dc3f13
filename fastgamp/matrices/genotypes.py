"""Genotypes at two bits an entry."""

import numpy as np

from fastgamp.common import Entries, Index
from fastgamp.kernels import genotypes
from fastgamp.kernels.genotypes import COUNTS, MISSING, STAGE, TABLE, TABLES, Work
from fastgamp.kernels.memory import LINE_BYTES, aligned_zeros, caches, round_up
from fastgamp.kernels.parallel import chunk_count, even_bounds, over_chunks
from fastgamp.kernels.task import Static, Task
from fastgamp.matrices.base import Matrix
from fastgamp.matrices.entries import pick, positions
from fastgamp.matrices.sweep import Stage, Sweep, SweepBuffers, idle


class GenotypeMatrix(Matrix):
    """People by variants. `bed` has a row of bytes for each variant, as in a PLINK file."""

    has_columns, takes_several, dtype, set_up_sweeps = True, True, np.dtype(float), 1.5

    def __init__(self, bed: np.ndarray, people: int, threads: int) -> None:
        self.shape, self.threads, self._bed = (people, len(bed)), threads, bed
        # One sum counts the alleles in its low half, and the missing calls in its high one.
        by_code = COUNTS.astype(np.int64) + (np.arange(4) == MISSING) * (1 << 32)
        worth, sums = by_code[_codes(np.arange(256))], np.empty(len(bed), np.int64)
        bounds = even_bounds(len(bed), chunk_count(bed.size, threads))
        task = Task(genotypes.tally, bed, worth.sum(axis=1), sums)
        over_chunks(task, bounds, bed.size, threads)()
        sums -= worth[bed[:, -1], (people - 1) % 4 + 1 :].sum(axis=1)  # the padding
        missing, alleles = np.divmod(sums, 1 << 32)
        self._fills = alleles / np.maximum(people - missing, 1)
        self._has_missing = bool(missing.any())

    def sweep(self, ports: SweepBuffers) -> Sweep:
        forward = self._product(ports, ports.x, ports.Ax, ports.on_rows, is_forward=True)
        return Sweep(forward, self._product(ports, ports.s, ports.AHs, ports.on_columns, False))

    def _product(
        self,
        ports: SweepBuffers,
        inputs: np.ndarray,
        outputs: np.ndarray,
        then: Task | None,
        is_forward: bool,
    ) -> Stage:
        if not len(inputs):
            return idle
        channels, count = outputs.shape
        at_missing = self._has_missing and not is_forward
        size = 1 << (channels * (1 + at_missing) - 1).bit_length()
        powers, lanes = 1 + np.array(ports.layout.squared), np.arange(size)
        sources = lanes % channels
        levels = np.where(lanes < channels, COUNTS[:, None] ** powers[sources], 0.0)
        levels[MISSING] = lanes >= channels

        work = self._bed.size * size
        chunks = chunk_count(work, ports.threads)
        bounds = np.minimum(4 * even_bounds(-(-count // 4), chunks), count)
        # A block repays its tables. L2 holds its totals and, backward, a line of each variant.
        most = min(max(caches().l2 // 2 // (8 * size + LINE_BYTES * (not is_forward)), 2048), STAGE)
        longest = int(np.diff(bounds).max())
        block = round_up(-(-longest // -(-longest // most)), LINE_BYTES)
        tables = aligned_zeros((chunks, (TABLE * TABLES + 16) * size))
        codes = aligned_zeros((chunks, STAGE * (TABLES if is_forward else LINE_BYTES)), np.uint8)
        words = codes.view(np.uint32).reshape(chunks, TABLES, -1)
        buffers = codes, words, aligned_zeros((chunks, block * size))
        own = Work(
            self._bed.ravel(), block, Static(size), sources, levels, powers, tables, *buffers
        )
        task = Task(
            genotypes.multiply, self._bed, self._fills, is_forward, inputs, outputs, then, own
        )
        return over_chunks(task, bounds, work, ports.threads)

    def submatrix(self, rows: Index, columns: Index) -> Entries:
        if isinstance(rows, slice) and rows.step is None:
            first, last, _ = rows.indices(self.shape[0])
            packed = self._bed[columns, first // 4 : -(-last // 4)]
            codes = _codes(packed).reshape(len(packed), 4 * packed.shape[1])
            codes = codes[:, first % 4 :][:, : max(last - first, 0)]
        else:
            byte, place = np.divmod(positions(rows, self.shape[0]), 4)
            codes = np.asarray(pick(self._bed, columns, byte)) >> (2 * place).astype(np.uint8) & 3
        return np.where(codes.T == MISSING, self._fills[columns], COUNTS[codes.T])

    @property
    def entry_dtype(self) -> np.dtype:
        return np.dtype(float if self._has_missing else np.uint8)


def _codes(packed: np.ndarray) -> np.ndarray:
    """The four codes of each byte, along a new last axis."""
    return packed[..., None] >> np.arange(0, 8, 2, dtype=np.uint8) & 3
