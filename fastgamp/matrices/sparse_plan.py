"""Chooses a sparse matrix's layout, from its entries and the processor's caches."""

from typing import NamedTuple

import numpy as np

from fastgamp.common import Csr, Pair
from fastgamp.kernels.channels import IN_ORDER
from fastgamp.kernels.memory import caches, round_up
from fastgamp.kernels.parallel import balanced_bounds, chunk_count
from fastgamp.kernels.tiling import HOLES, NARROW_TYPES, ONES, RUNS

# In multiply-adds of a dense sweep: what an entry costs, a run besides its entries, and a row.
ENTRY_WORK, RUN_WORK, ROW_WORK = 4, 3, 40

PAIR_BYTES = 16  # a mean and its variance

# Private sums are cleared and collected at every sweep. This many entries a column repay one set.
ENTRIES_PER_SUM = 8

MAX_FETCHED_TILES = 32  # with more, sorting the columns costs more than runs save

_SAMPLE = 1 << 16  # the most entries that a plan looks at; a smaller matrix is not planned


class Plan(NamedTuple):
    """The fields of `Tiles` that are chosen rather than filled."""

    tops: np.ndarray
    bits: int
    run: int = 1
    places: np.ndarray = IN_ORDER


def plan(A: Csr, parts: int, threads: int) -> Plan:
    """Long runs if most would be full and each thread can have its own sums; else runs of one."""
    (m, n), nnz = A.shape, max(int(A.indptr[-1]), 1)
    work = work_before(A.indptr.astype(np.int64) * parts, np.arange(m + 1))
    chunks, per_row, cache = chunk_count(int(work[-1]), threads), max(nnz / m, 1), caches()

    def panels(height: float) -> np.ndarray:
        count = round_up(int(m / height) + 1, chunks)
        return np.unique(balanced_bounds(work, min(count, m)))

    # A panel stays in cache between its two products, but must repay its pass over x and the sums.
    share = cache.share(chunks)
    height = min(max(cache.l2 / (8 * parts * per_row), 16 * n / per_row), share / PAIR_BYTES)
    # Rows that fill their runs in tiles that L2 holds repay fetching some tiles from beyond L3.
    tiles = min(per_row / max(RUNS), MAX_FETCHED_TILES)
    room = int(max(share, tiles * cache.l2 / 4)) // (PAIR_BYTES * parts)
    if nnz >= _SAMPLE and has_private_sums(n, nnz, chunks, room):
        bits, run, places = _cheapest_runs(A, parts)
        if run > 1:
            return Plan(panels(min(2 * height, cache.l2 / 2 / PAIR_BYTES)), bits, run, places)

    # About one entry a row in each tile, since a second would wait for the first's sum; no more
    # than L1 holds; and always enough entries to make a tile's offset and loop negligible.
    tops, width = panels(height), min(n / per_row, cache.l1 / 2 / PAIR_BYTES)
    bits = _bits(min(max(width, 64 * n * (len(tops) - 1) / nnz), n * parts))
    return Plan(tops, max(1, min(bits, 32 - int(np.diff(tops).max() - 1).bit_length())))


def has_private_sums(columns: int, entries: int, chunks: int, room: int) -> bool:
    """Whether each chunk may sum all columns by itself, when its cache has `room` for so many."""
    return columns <= room and ENTRIES_PER_SUM * columns * (chunks - 1) <= entries


def narrowest(values: np.ndarray) -> np.ndarray:
    """Real `values` in the smallest type that holds them exactly, or `ONES`."""
    head = values[:: len(values) // 1000 + 1]  # rules most types out at no cost
    if np.all(head == 1) and np.all(values == 1):
        return ONES
    for dtype in NARROW_TYPES:
        with np.errstate(all="ignore"):
            if np.array_equal(head.astype(dtype), head):
                narrow = values.astype(dtype, copy=False)
                if np.array_equal(narrow, values):
                    return narrow
    return values


def work_before(entries_before: np.ndarray, rows_before: np.ndarray) -> np.ndarray:
    return entries_before * ENTRY_WORK + rows_before * ROW_WORK


def _bits(width: float) -> int:
    return int(width).bit_length() - 1


def _sample(A: Csr, entries: int) -> Pair:
    """The lengths and the columns of evenly spaced rows that hold about so many `entries`."""
    step = int(A.indptr[-1]) // entries or 1
    starts, ends = A.indptr[:-1:step], A.indptr[1::step]
    if step == 1:
        return ends - starts, A.indices[: ends[-1]]
    skipped = (ends - (ends - starts).cumsum()).repeat(ends - starts)
    return ends - starts, A.indices[skipped + np.arange(len(skipped))]


def _cheapest_runs(A: Csr, parts: int) -> tuple[int, int, np.ndarray]:
    """The `bits`, `run` and `places` for which a sample of the rows takes the least work."""
    # The commonest columns come first, so that they share cache lines and fill each other's runs.
    n, cache = A.shape[1], caches()
    counts = np.minimum(np.bincount(_sample(A, 8 * n)[1], minlength=n), 0xFFFF)
    ranks = np.empty(n, np.int64)
    ranks[np.argsort(~counts.astype(np.uint16), kind="stable")] = np.arange(n)
    # An entry of the sample costs as much as fifty in a sweep.
    lengths, columns = _sample(A, min(_SAMPLE, int(A.indptr[-1]) // 32))
    rows = np.arange(len(lengths)).repeat(lengths) << 32
    columns = np.sort(rows | ranks[columns]) - rows

    # An entry is cheaper in a tile that L1 holds, and dearer in one that L2 does not.
    costs = {16: 1.35, _bits(cache.l2 / 4 / PAIR_BYTES): 1.0, _bits(cache.l1 / PAIR_BYTES): 0.93}
    options = [(len(rows) * parts * (0.93 * ENTRY_WORK + RUN_WORK), 16, 1)]
    for bits in (bits for bits in costs if bits <= 16):
        tiles = rows + columns // ((1 << bits) // parts - HOLES)
        edges = np.concatenate([[True], tiles[1:] != tiles[:-1], [True]]).nonzero()[0]
        lengths = parts * (edges[1:] - edges[:-1])
        for run in RUNS[1:]:
            work = (-(-lengths // run)).sum() * (run * costs[bits] * ENTRY_WORK + RUN_WORK)
            options.append((work, bits, run))
    _, bits, run = min(options)
    places = ranks + HOLES * (1 + ranks // ((1 << bits) // parts - HOLES))
    return bits, run, places.astype(np.uint32)
