"""Chooses a sparse matrix's layout, from its entries and the processor's caches."""

from typing import NamedTuple

import numpy as np

from fastgamp.common import Csr, Pair
from fastgamp.kernels.channels import IN_ORDER
from fastgamp.kernels.csr import count_columns, count_misfits
from fastgamp.kernels.memory import caches, round_up
from fastgamp.kernels.parallel import balanced_bounds, chunk_count, over_range
from fastgamp.kernels.task import Task
from fastgamp.kernels.tiling import HOLES, NARROW_TYPES, ONES, RUN_LENGTHS

# These are the costs of an entry, of a run beside its entries, and of a row, in multiply-adds of
# a dense sweep.
ENTRY_WORK = 4
RUN_WORK = 3
ROW_WORK = 40

# An entry's cost is multiplied by these in a tile that L1 holds, that L2 holds, and beyond.
IN_L1 = 0.93
IN_L2 = 1.0
BEYOND_L2 = 1.35

# A mean and its variance take this many bytes.
PAIR_BYTES = 16

# Private sums are cleared and collected at every sweep. This many entries a column repay one set.
ENTRIES_PER_SUM = 8

# With more tiles to fetch from beyond L3, sorting the columns costs more than runs save.
MAX_FETCHED_TILES = 32

# A place in a tile of long runs is stored in this many bits.
PLACE_BITS = 16

# A matrix with fewer entries gets runs of one. A plan looks at a quarter as many at most.
_SAMPLE = 1 << 16
# The columns are ranked by about so many of their entries each.
_SAMPLED_PER_COLUMN = 8
# So many values rule out all narrow types, if the values are measurements.
_FIRST_VALUES = 1000


class Plan(NamedTuple):
    """The fields of `Tiles` that are chosen rather than filled."""

    tops: np.ndarray
    bits: int
    run: int = 1
    places: np.ndarray = IN_ORDER


def plan(A: Csr, parts: int, threads: int) -> Plan:
    """Plan long runs if most would be full, and else runs of one.

    An entry of A has `parts` real numbers.
    """
    m, n = A.shape
    nnz = max(int(A.indptr[-1]), 1)
    per_row = max(nnz / m, 1)
    work = work_before(A.indptr.astype(np.int64) * parts, np.arange(m + 1))
    chunks = chunk_count(int(work[-1]), threads)
    cache = caches()

    def panels(height: float) -> np.ndarray:
        count = round_up(int(m / height) + 1, chunks)
        return np.unique(balanced_bounds(work, min(count, m)))

    # A panel stays in cache between its two products, but must repay its pass over x and the sums.
    share = cache.share(chunks)
    height = min(max(cache.l2 / (8 * parts * per_row), 16 * n / per_row), share / PAIR_BYTES)
    # Rows that fill their runs in tiles that L2 holds repay fetching some tiles from beyond L3.
    tiles = min(per_row / max(RUN_LENGTHS), MAX_FETCHED_TILES)
    room = int(max(share, tiles * cache.l2 / 4)) // (PAIR_BYTES * parts)
    if nnz >= _SAMPLE and n <= room:
        bits, run, places = _cheapest_runs(A, parts, chunks)
        if run > 1:
            return Plan(panels(min(2 * height, cache.l2 / 2 / PAIR_BYTES)), bits, run, places)

    # A tile has about one entry a row, since a second would wait for the first's sum. It is no
    # wider than L1 holds, but always has enough entries to make its offset and loop negligible.
    tops = panels(height)
    width = min(n / per_row, cache.l1 / 2 / PAIR_BYTES)
    least_width = 64 * n * (len(tops) - 1) / nnz
    bits = _floor_log2(min(max(width, least_width), n * parts))
    row_bits = int(np.diff(tops).max() - 1).bit_length()  # which share a 32-bit key with the column
    return Plan(tops, max(1, min(bits, 32 - row_bits)))


def is_fused(width: int, lanes: int, entries: int, chunks: int) -> bool:
    """Return True if each chunk should sum all `width` columns, so that A is read only once."""
    fits_in_cache = 8 * lanes * width <= caches().share(chunks)
    return fits_in_cache and ENTRIES_PER_SUM * width * (chunks - 1) <= entries


def narrowest_type(values: np.ndarray, threads: int) -> np.dtype:
    """Return the smallest type that holds real `values` exactly, which is bool if all are 1."""
    first = values[:_FIRST_VALUES]
    with np.errstate(over="ignore"):
        if np.any(first != first.astype(NARROW_TYPES[-1])):  # which holds all that the others do
            return values.dtype
    misfits = np.zeros((threads, 1 + len(NARROW_TYPES)), np.int64)
    over_range(Task(count_misfits, values, misfits), len(values), threads)()
    candidates = [ONES.dtype, *map(np.dtype, NARROW_TYPES), values.dtype]
    return candidates[np.argmin(np.append(misfits.any(axis=0), False))]


def work_before(entries_before: np.ndarray, rows_before: np.ndarray) -> np.ndarray:
    """Return the running work of a sweep, from the running counts of its entries and its rows."""
    return entries_before * ENTRY_WORK + rows_before * ROW_WORK


def _floor_log2(width: float) -> int:
    return int(width).bit_length() - 1


def _sample_rows(A: Csr, entries: int) -> Pair:
    """Return the lengths and the columns of evenly spaced rows that hold about so many entries."""
    step = int(A.indptr[-1]) // entries or 1
    ends = A.indptr[1::step]
    lengths = ends - A.indptr[:-1:step]
    if step == 1:
        return lengths, A.indices[: ends[-1]]
    skipped = (ends - lengths.cumsum()).repeat(lengths)
    return lengths, A.indices[skipped + np.arange(len(skipped))]


def _column_ranks(A: Csr, threads: int) -> np.ndarray:
    """Return each column's rank, from 0 for the one with the most entries in a sample."""
    m, n = map(int, A.shape)
    entries = int(A.indptr[-1])
    step = entries // (_SAMPLED_PER_COLUMN * n) or 1
    # Each chunk has counts of its own, which two entries a column repay.
    counts_by_chunk = np.zeros((min(threads, 1 + entries // (2 * step * n)), n), np.uint32)
    task = Task(count_columns, A.indptr, A.indices, step, counts_by_chunk)
    over_range(task, -(-m // step), len(counts_by_chunk), each=ENTRY_WORK * entries / m)()
    counts = np.minimum(counts_by_chunk.sum(axis=0, dtype=np.uint32), 0xFFFF)
    ranks = np.empty(n, np.int64)
    ranks[np.argsort(~counts.astype(np.uint16), kind="stable")] = np.arange(n)  # a radix sort
    return ranks


def _cheapest_runs(A: Csr, parts: int, chunks: int) -> tuple[int, int, np.ndarray]:
    """Return the `bits`, `run` and `places` for which a sample of the rows takes the least work."""
    # The commonest columns come first, so that they share cache lines and fill each other's runs.
    ranks = _column_ranks(A, chunks)
    # An entry of the sample costs as much as fifty in a sweep, and on one thread.
    lengths, columns = _sample_rows(A, min(_SAMPLE // 4, int(A.indptr[-1]) // 128))
    rows = np.arange(len(lengths)).repeat(lengths) << 32
    columns = np.sort(rows | ranks[columns]) - rows
    sampled_share = len(rows) / int(A.indptr[-1])

    def columns_per_tile(bits: int) -> int:
        return (1 << bits) // parts - HOLES

    cache = caches()
    factors = {
        PLACE_BITS: BEYOND_L2,
        _floor_log2(cache.l2 / 4 / PAIR_BYTES): IN_L2,
        _floor_log2(cache.l1 / PAIR_BYTES): IN_L1,
    }
    options = [(len(rows) * parts * (IN_L1 * ENTRY_WORK + RUN_WORK), PLACE_BITS, 1)]
    for bits, factor in factors.items():
        # A narrower tile that holds all the columns has the same runs, and they cost less.
        narrower = [columns_per_tile(other) for other in factors if other < bits]
        if bits > PLACE_BITS or max(narrower, default=0) >= len(ranks):
            continue
        tiles = rows + columns // columns_per_tile(bits)
        edges = np.concatenate([[True], tiles[1:] != tiles[:-1], [True]]).nonzero()[0]
        lengths = parts * (edges[1:] - edges[:-1])  # of each row within each tile
        # Each further chunk has at least one tile of sums to add up.
        spare_work = (chunks - 1) * min(A.shape[1] * parts, 1 << bits) * sampled_share
        for run in RUN_LENGTHS[1:]:
            runs = (-(-lengths // run)).sum()
            options.append((runs * (run * factor * ENTRY_WORK + RUN_WORK) + spare_work, bits, run))
    _, bits, run = min(options)
    places = ranks + HOLES * (1 + ranks // columns_per_tile(bits))
    return bits, run, places.astype(np.uint32)
