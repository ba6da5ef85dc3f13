"""Products with genotypes at two bits an entry, by table look-up (the "four Russians" method).

A byte holds four calls, so one look-up in a table of 256 sums does the work of four entries. A
table's row is a vector whose *lanes* carry the channels, so that look-up serves them all. The
stored bytes are four people's calls at one variant, which suits ``A^T s``. For ``A x`` they are
first transposed into one person's calls at four variants.
"""

from typing import NamedTuple

import numpy as np

from fastgamp.kernels.calls import call
from fastgamp.kernels.jit import inline, jit
from fastgamp.kernels.memory import BLOCK, LINE_BYTES
from fastgamp.kernels.simd import add_at, load, prefetch, put, store, sum_rows, take
from fastgamp.kernels.task import Static, constant, span

MISSING = 1  # PLINK's code for a missing call
ALLELE_COUNTS = np.array([2.0, 0.0, 1.0, 0.0])  # the copies of the first allele, for each code

# This many tables are in use at a time. L1 holds them, because most bytes never occur.
TABLES = 8

# Tables start this many rows apart. The padding puts their common bytes in different cache sets.
TABLE_STRIDE = 256 + 20

# Each table's staged bytes start this far apart, padded likewise. No block has more outputs.
STAGING_STRIDE = 8192 + LINE_BYTES

# A variant's bytes are prefetched this many variants before they are used.
_PREFETCH_DISTANCE = 16


class Workspace(NamedTuple):
    """The value of each code in each lane, and the buffers, which have a row for each chunk."""

    calls: np.ndarray  # the matrix's bytes, flattened
    block: int  # the outputs that are summed at a time
    size: Static  # the number of lanes
    sources: np.ndarray  # the channel that each lane carries
    levels: np.ndarray  # the value of each code in each lane
    powers: np.ndarray  # 1 for a channel that goes through A, and 2 for one that goes through S
    tables: np.ndarray  # the tables, and then 16 rows in which `_fill_tables` works
    codes: (
        np.ndarray
    )  # `STAGING_STRIDE` bytes for each table or, backward, for each byte of a cache line
    words: np.ndarray  # `codes` as 32-bit words, with an axis for the tables
    totals: np.ndarray  # the lanes of a block's outputs
    word: Static = Static((TABLES,))  # the shape of a tile with one byte for each table


@jit
def multiply(
    chunk: int,
    start: int,
    stop: int,
    bed: np.ndarray,
    means: np.ndarray,
    is_forward: bool,
    inputs: np.ndarray,
    outputs: np.ndarray,
    on_outputs: int,
    work: Workspace,
) -> None:
    """Fill a range of `outputs` with the product, and run the task `on_outputs` on them.

    The outputs are people if `is_forward`, and their range then starts at a multiple of four.
    Otherwise they are variants.

    A missing call is worth its variant's mean. Forward, the means go into the tables. Backward,
    the mean depends on the output, so it cannot. If there are missing calls, a second lane for each
    channel then sums the inputs at those calls, and that sum is multiplied by the mean at the end.
    """
    lanes = constant(work.size)
    channels = len(inputs)
    variant_bytes = bed.shape[1]
    tables = work.tables[chunk]
    staged = work.codes[chunk]
    totals = work.totals[chunk]
    input_means = means if is_forward else means[:0]
    has_missing_lanes = not is_forward and 2 * channels <= lanes

    for first in range(start, stop, work.block):
        count = min(work.block, stop - first)
        for k in span(0, count * lanes):
            totals[k] = 0

        for first_input in range(0, inputs.shape[1], 4 * TABLES):
            _fill_tables(tables, inputs, first_input, input_means, work)
            if is_forward:
                _stage_people(bed, first_input, first // 4, (count + 3) // 4, work.words[chunk])
                for k in range(count):
                    _look_up(tables, staged, k, STAGING_STRIDE, totals, k, work.size)
            else:
                # A whole cache line is staged at once, and serves several sets of tables.
                byte = first_input // 4
                word = byte % LINE_BYTES // TABLES
                if word == 0:
                    _stage_variants(
                        work, first * variant_bytes + byte, variant_bytes, count, staged
                    )
                for k in range(count):
                    _look_up(
                        tables,
                        staged,
                        (word * STAGING_STRIDE + k) * TABLES,
                        1,
                        totals,
                        k,
                        work.size,
                    )

        for top in range(first, first + count, BLOCK):
            bottom = min(top + BLOCK, first + count)
            for c in range(channels):
                for i in range(top, bottom):
                    lane = (i - first) * lanes + c
                    outputs[c, i] = totals[lane]
                    if has_missing_lanes:
                        outputs[c, i] += totals[lane + channels] * _power(means[i], work.powers[c])
            call(on_outputs, chunk, top, bottom)


@inline
def _power(mean: float, power: int) -> float:
    return mean * mean if power == 2 else mean


@inline
def _look_up(
    tables: np.ndarray,
    codes: np.ndarray,
    offset: int,
    stride: int,
    totals: np.ndarray,
    output: int,
    lanes: Static,
) -> None:
    """Add row ``codes[offset + t * stride]`` of each table t to row `output` of `totals`."""
    # There are two running sums, because each addition waits for the one before it.
    even = take(tables, (np.int64(codes[np.uint64(offset)]),), lanes)
    odd = take(tables, (TABLE_STRIDE + np.int64(codes[np.uint64(offset + stride)]),), lanes)
    for t in range(2, TABLES, 2):
        even_row = t * TABLE_STRIDE + np.int64(codes[np.uint64(offset + t * stride)])
        even = even + take(tables, (even_row,), lanes)
        odd_row = (t + 1) * TABLE_STRIDE + np.int64(codes[np.uint64(offset + (t + 1) * stride)])
        odd = odd + take(tables, (odd_row,), lanes)
    add_at(totals, (output,), even + odd)


@jit
def _fill_tables(
    tables: np.ndarray, inputs: np.ndarray, first_input: int, means: np.ndarray, work: Workspace
) -> None:
    """Fill a table for each four inputs from `first_input` on, with their sums under every byte.

    A missing call at input j is worth ``means[j]``, unless `means` is empty.
    """
    lanes = constant(work.size)
    terms = (
        TABLE_STRIDE * TABLES
    )  # Row ``terms + 4 * k + code`` holds a table's input k under that code.
    for t in range(TABLES):
        for k in range(4):
            j = first_input + 4 * t + k
            for lane in span(0, lanes):
                c = work.sources[lane]
                value = inputs[c, j] if j < inputs.shape[1] else 0.0
                for code in range(4):
                    level = work.levels[code, lane]
                    if code == MISSING and j < len(means):
                        level = _power(means[j], work.powers[c])
                    tables[np.uint64((terms + 4 * k + code) * lanes) + lane] = level * value

        # Bytes that agree in their high bits share a partial sum.
        for high_codes in range(16):
            high_rows = terms + 8 + high_codes % 4, terms + 12 + high_codes // 4
            sum_of_two = sum_rows(take(tables, high_rows, work.size), None)
            for second_code in range(4):
                sum_of_three = sum_of_two + take(tables, (terms + 4 + second_code,), work.size)
                for first_code in range(4):
                    row = TABLE_STRIDE * t + 16 * high_codes + 4 * second_code + first_code
                    sum_of_four = sum_of_three + take(tables, (terms + first_code,), work.size)
                    put(tables, (row,), sum_of_four)


@jit
def _stage_variants(
    work: Workspace, start: int, stride: int, count: int, staged: np.ndarray
) -> None:
    """Copy a cache line's worth of bytes from each of `count` variants, `stride` bytes apart.

    They are grouped by word, where a word has one byte for each table. Bytes beyond a variant's
    end do no harm, since their inputs are 0.
    """
    calls = work.calls
    for k in range(count):
        offset = start + k * stride
        prefetch(calls, offset + LINE_BYTES + _PREFETCH_DISTANCE * stride)
        prefetch(calls, offset + _PREFETCH_DISTANCE * stride)
        if offset + LINE_BYTES <= len(calls):
            for word in range(LINE_BYTES // TABLES):
                codes = load(calls, (offset + word * TABLES,), work.word)
                store(staged, ((word * STAGING_STRIDE + k) * TABLES,), codes)
        else:
            for byte in range(len(calls) - offset):
                staged[(byte // TABLES * STAGING_STRIDE + k) * TABLES + byte % TABLES] = calls[
                    offset + byte
                ]


@jit
def _stage_people(
    bed: np.ndarray, first_variant: int, first_byte: int, count: int, words: np.ndarray
) -> None:
    """Transpose `count` bytes of each table's four variants, so that each byte is one person's."""
    last = len(bed) - 1  # The last variant stands in for those beyond it, whose inputs are 0.
    for t in range(TABLES):
        j = first_variant + 4 * t
        a = bed[min(j, last), first_byte:]
        b = bed[min(j + 1, last), first_byte:]
        c = bed[min(j + 2, last), first_byte:]
        d = bed[min(j + 3, last), first_byte:]
        for k in span(0, count):
            # The word is a 4 x 4 matrix of calls. Transpose its 2 x 2 blocks, then swap two.
            word = np.uint32(a[k] | (b[k] << 8) | (c[k] << 16) | (d[k] << 24))
            swap = np.uint32((word ^ (word >> 6)) & 0x00CC00CC)
            word = np.uint32(word ^ swap ^ (swap << 6))
            swap = np.uint32((word ^ (word >> 12)) & 0x0000F0F0)
            words[t, k] = word ^ swap ^ (swap << 12)


@jit
def sum_by_variant(
    chunk: int, start: int, stop: int, bed: np.ndarray, table: np.ndarray, sums: np.ndarray
) -> None:
    """Compute ``sums = table[bed].sum(axis=1)`` for a range of variants, without the copy."""
    for j in span(start, stop):
        total = 0
        for k in span(0, bed.shape[1]):
            total += table[bed[j, k]]
        sums[j] = total
