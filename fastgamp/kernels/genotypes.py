"""Products with genotypes at two bits an entry, by table look-up (the "four Russians" method).

A byte holds four calls, so one look-up in a table of 256 sums does the work of four entries, for
all channels. The stored bytes are four people's calls at one variant, which suits ``A^T s``. For
``A x`` they are first regrouped into one person's calls at four variants.
"""

from typing import NamedTuple

import numpy as np

from fastgamp.kernels.calls import call
from fastgamp.kernels.jit import inline, jit
from fastgamp.kernels.memory import BLOCK, LINE_BYTES
from fastgamp.kernels.simd import add_at, load, prefetch, put, store, sum_rows, take
from fastgamp.kernels.task import Static, constant, span

MISSING = 1
COUNTS = np.array([2.0, 0.0, 1.0, 0.0])  # of the first allele, by code

TABLES = 8  # in use at a time, which L1 holds since most bytes never occur
TABLE = 256 + 20  # lines from one to the next, so that their common bytes fall in other cache sets
STAGE = 8192 + LINE_BYTES  # the same for regrouped bytes, and the most outputs in a block
_AHEAD = 16  # variants between a prefetch and its use


class Work(NamedTuple):
    """What a code is worth in each lane, and each chunk's buffers."""

    calls: np.ndarray  # the matrix, flat
    block: int  # outputs
    size: Static  # of the lanes
    sources: np.ndarray  # the channel that each lane carries
    levels: np.ndarray  # by code and lane
    powers: np.ndarray  # by channel: 1 through A, and 2 through S
    tables: np.ndarray
    codes: np.ndarray  # `STAGE` bytes for each table or, backward, for each byte of a line
    words: np.ndarray  # the same, by table, as 32-bit words
    totals: np.ndarray
    word: Static = Static((TABLES,))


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
    then: int,
    work: Work,
) -> None:
    """Fill `outputs` for a range of people if `is_forward`, or else of variants, and run `then`.

    A range of people starts at a multiple of four. A missing call is worth its variant's mean.
    Forward, that goes into the tables. Backward, the mean is the output's own, so any lanes beyond
    the channels sum the inputs at missing calls.
    """
    size, channels, block = constant(work.size), len(inputs), work.block
    width = bed.shape[1]
    tables, staged, totals = work.tables[chunk], work.codes[chunk], work.totals[chunk]
    for first in range(start, stop, block):
        count = min(block, stop - first)
        for k in span(0, count * size):
            totals[k] = 0

        for left in range(0, inputs.shape[1], 4 * TABLES):
            _tabulate(tables, inputs, left, means[: len(means) * is_forward], work)
            if is_forward:
                _regroup(bed, left, first // 4, (count + 3) // 4, work.words[chunk])
                for k in range(count):
                    _look_up(tables, staged, k, STAGE, totals, k, work.size)
                continue
            word = left // 4 % LINE_BYTES // TABLES
            if not word:
                _gather(work, first * width + left // 4, width, count, staged)
            for k in range(count):
                _look_up(tables, staged, (word * STAGE + k) * TABLES, 1, totals, k, work.size)

        for top in range(first, first + count, BLOCK):
            bottom = min(top + BLOCK, first + count)
            for c in range(channels):
                for i in range(top, bottom):
                    at = (i - first) * size + c
                    outputs[c, i] = totals[at]
                    if not is_forward and 2 * channels <= size:
                        outputs[c, i] += totals[at + channels] * _power(means[i], work.powers[c])
            call(then, chunk, top, bottom)


@inline
def _power(mean: float, power: int) -> float:
    return mean * mean if power == 2 else mean


@inline
def _look_up(
    tables: np.ndarray,
    codes: np.ndarray,
    at: int,
    step: int,
    totals: np.ndarray,
    k: int,
    size: Static,
) -> None:
    """Add to line `k` of `totals` the line of each table t that ``codes[at + t * step]`` names."""
    even = take(tables, (np.int64(codes[np.uint64(at)]),), size)
    odd = take(tables, (TABLE + np.int64(codes[np.uint64(at + step)]),), size)
    for t in range(2, TABLES):  # in two sums, since each addition waits for the last
        line = t * TABLE + np.int64(codes[np.uint64(at + t * step)])
        even, odd = odd, even + take(tables, (line,), size)
    add_at(totals, (k,), even + odd)


@jit
def _tabulate(
    tables: np.ndarray, inputs: np.ndarray, left: int, means: np.ndarray, work: Work
) -> None:
    """For each four inputs from `left` on, their sums under all 256 bytes of codes.

    The 16 lines after the tables hold each of the four inputs under each code.
    """
    size, terms = constant(work.size), TABLE * TABLES
    for t in range(TABLES):
        for item in range(4):
            j = left + 4 * t + item
            for lane in span(0, size):
                c = work.sources[lane]
                value = inputs[c, j] if j < inputs.shape[1] else 0.0
                for code in range(4):
                    level = work.levels[code, lane]
                    if code == MISSING and j < len(means):
                        level = _power(means[j], work.powers[c])
                    tables[np.uint64((terms + 4 * item + code) * size) + lane] = level * value
        for high in range(16):
            upper = sum_rows(
                take(tables, (terms + 8 + high % 4, terms + 12 + high // 4), work.size), None
            )
            for second in range(4):
                rest = upper + take(tables, (terms + 4 + second,), work.size)
                for lowest in range(4):
                    line = TABLE * t + 16 * high + 4 * second + lowest
                    put(tables, (line,), rest + take(tables, (terms + lowest,), work.size))


@jit
def _gather(work: Work, start: int, width: int, count: int, staged: np.ndarray) -> None:
    """Take a line's worth of bytes from each of `count` variants, and group them word by word.

    Bytes beyond a variant's end do no harm, since their inputs are 0.
    """
    calls = work.calls
    for k in range(count):
        at = start + k * width
        prefetch(calls, at + LINE_BYTES + _AHEAD * width)
        prefetch(calls, at + _AHEAD * width)
        if at + LINE_BYTES <= len(calls):
            for word in range(LINE_BYTES // TABLES):
                codes = load(calls, (at + word * TABLES,), work.word)
                store(staged, ((word * STAGE + k) * TABLES,), codes)
        else:
            for byte in range(len(calls) - at):
                staged[(byte // TABLES * STAGE + k) * TABLES + byte % TABLES] = calls[at + byte]


@jit
def _regroup(bed: np.ndarray, variant: int, left: int, count: int, words: np.ndarray) -> None:
    """Transpose the 4 x 4 calls in each byte of each four variants, for `count` bytes."""
    last = len(bed) - 1  # it stands in for variants beyond the end, whose inputs are 0
    for t in range(TABLES):
        j = variant + 4 * t
        a, b = bed[min(j, last), left:], bed[min(j + 1, last), left:]
        c, d = bed[min(j + 2, last), left:], bed[min(j + 3, last), left:]
        for k in span(0, count):
            word = np.uint32(a[k] | b[k] << 8 | c[k] << 16 | d[k] << 24)
            swap = np.uint32((word ^ word >> 6) & 0x00CC00CC)
            word = np.uint32(word ^ swap ^ swap << 6)
            swap = np.uint32((word ^ word >> 12) & 0x0000F0F0)
            words[t, k] = word ^ swap ^ swap << 12


@jit
def tally(
    chunk: int, start: int, stop: int, bed: np.ndarray, table: np.ndarray, sums: np.ndarray
) -> None:
    """``sums = table[bed].sum(axis=1)``, without the copy."""
    for j in span(start, stop):
        total = 0
        for k in span(0, bed.shape[1]):
            total += table[bed[j, k]]
        sums[j] = total
