"""The products of a dense matrix that is small enough to stay in one core's cache.

The matrix is first *packed*: copied as it is and as its adjoint, into arrays of *lines*. Such an
array has the axes (line, part, entry), where a complex line has two parts and the entries are
padded with zeros. Line j of a matrix is its column j. So every product, and each step of a
factorisation, is a weighted sum of lines, which needs no sum across a vector register.
"""

import functools
from typing import NamedTuple

import numpy as np

from fastgamp.kernels import simd
from fastgamp.kernels.calls import call
from fastgamp.kernels.jit import borrowing, borrowing_sums
from fastgamp.kernels.memory import aligned_zeros, round_up
from fastgamp.kernels.simd import load, registers, store
from fastgamp.kernels.task import Static, constant, span

# Lines are padded to a multiple of so many entries, and their count to a multiple of the second.
PADDED_ENTRIES = 16
PADDED_LINES = 4


class Tiles(NamedTuple):
    """The form of one step of `combine`."""

    parts: Static
    has_variance: Static  # whether a further plane goes through the squares of the entries
    height: Static  # how many sums are formed at once
    width: Static  # and so many entries of each
    line: Static  # the shape of the tile of a line
    weights: Static  # that of the weights
    sums: Static  # and that of their product

    @classmethod
    @functools.cache
    def of(cls, parts: int, has_variance: bool = False, is_block: bool = False) -> "Tiles":
        """Return the tiles for one sum at a time, or for a block of as many as suit the CPU."""
        _, register_count = registers()
        height = PADDED_LINES if is_block and register_count > 16 else 1
        width = PADDED_ENTRIES // parts
        shapes = (1, 1, width), (height, 1, 1), (height, 1, width)
        return cls(*map(Static, (parts, has_variance, height, width, *shapes)))


class Packed(NamedTuple):
    """Each chunk's room for one matrix."""

    plain: np.ndarray  # the lines of A
    adjoint: np.ndarray  # and those of its adjoint
    image: np.ndarray  # one line, with a further plane for a variance

    @classmethod
    def empty(cls, shape: tuple[int, int], parts: int, chunks: int) -> "Packed":
        """Return the room for matrices of this shape, whose entries will have so many `parts`."""
        m, n = shape
        plain = lines(chunks, n, parts, m)
        adjoint = lines(chunks, m, parts, n)
        return cls(plain, adjoint, image=lines(chunks, 1, parts + 1, max(m, n)))


def lines(chunks: int, count: int, parts: int, length: int) -> np.ndarray:
    """Return, for each chunk, `count` lines of zeros of this `length`, with their padding."""
    shape = chunks, round_up(count, PADDED_LINES), parts, round_up(length, PADDED_ENTRIES)
    return aligned_zeros(shape)


@borrowing
def pack(chunk: int, problem: int, _: int, batch: np.ndarray, packed: Packed) -> None:
    """Pack the matrix ``batch[problem]`` into the chunk's room."""
    A = batch[problem]
    m, n = A.shape
    plain = packed.plain[chunk]
    adjoint = packed.adjoint[chunk]
    is_complex = plain.shape[1] == 2
    for i in span(0, m):
        for j in span(0, n):
            adjoint[i, 0, j] = A[i, j].real
        if is_complex:
            for j in span(0, n):
                adjoint[i, 1, j] = -A[i, j].imag
    for top in range(0, m, PADDED_ENTRIES):  # so that the lines that are read stay in the cache
        for j in span(0, n):
            for i in span(top, min(top + PADDED_ENTRIES, m)):
                plain[j, 0, i] = adjoint[i, 0, j]
                if is_complex:
                    plain[j, 1, i] = -adjoint[i, 1, j]


@borrowing
def combine(
    matrix: np.ndarray,
    count: int,
    entries: tuple[int, int],
    weights: np.ndarray,
    place: tuple[int, int],
    sums: np.ndarray,
    target: int,
    tiles: Tiles,
) -> None:
    """Set line `target` of `sums` to a weighted sum of the first `count` lines of a `matrix`.

    The weights are the entries of one line of `weights`, from the `place` (line, entry) on. Only a
    range of `entries` is summed, and any others that share its tiles. If the tiles are for a block,
    the lines after `target` get the sums for the following lines of `weights`.
    """
    first, last = entries
    source, offset = place
    parts = constant(tiles.parts)
    width = constant(tiles.width)
    for entry in range(first - first % width, last, width):
        # Each product has its own sum, since an addition waits for the one before it.
        real = crossed = imaginary = mirrored = variance = simd.zeros(matrix, tiles.sums)
        for line in span(0, count):
            at = np.uint64(offset) + line
            real_entries = load(matrix, (line, 0, entry), tiles.line)
            real_weights = load(weights, (source, 0, at), tiles.weights)
            real = real + real_entries * real_weights
            squares = real_entries * real_entries
            if parts == 2:
                imaginary_entries = load(matrix, (line, 1, entry), tiles.line)
                imaginary_weights = load(weights, (source, 1, at), tiles.weights)
                crossed = crossed + imaginary_entries * imaginary_weights
                imaginary = imaginary + imaginary_entries * real_weights
                mirrored = mirrored + real_entries * imaginary_weights
                squares = squares + imaginary_entries * imaginary_entries
            if constant(tiles.has_variance):
                variance = variance + squares * load(weights, (source, parts, at), tiles.weights)
        store(sums, (target, 0, entry), real - crossed)
        if parts == 2:
            store(sums, (target, 1, entry), imaginary + mirrored)
        if constant(tiles.has_variance):
            store(sums, (target, parts, entry), variance)


@borrowing
def multiply(
    chunk: int,
    problem: int,
    _: int,
    matrices: np.ndarray,
    shape: tuple[int, int],
    vectors: np.ndarray,
    images: np.ndarray,
    image_lines: np.ndarray,
    tiles: Tiles,
) -> None:
    """Multiply one problem's vector by the chunk's packed matrix, which has this `shape`.

    `vectors` is one line, and `images` are planes. Each holds all the problems one after another.
    """
    size, length = shape
    image = image_lines[chunk]
    combine(matrices[chunk], length, (0, size), vectors, (0, problem * length), image, 0, tiles)
    first = np.uint64(problem * size)
    for plane in range(constant(tiles.parts) + constant(tiles.has_variance)):
        for i in span(0, size):
            images[plane, first + i] = image[0, plane, i]


@borrowing
def each_in_turn(chunk: int, start: int, stop: int, first: int, second: int) -> None:
    """Run two tasks on each of some problems, before going on to the next."""
    for problem in range(start, stop):
        call(first, chunk, problem, problem + 1)
        call(second, chunk, problem, problem + 1)


@borrowing_sums
def survey(
    chunk: int,
    start: int,
    stop: int,
    batch: np.ndarray,
    row_squares: np.ndarray,
    column_squares: np.ndarray,
    row_sums: np.ndarray,
) -> None:
    """Find the squared norms of some matrices' rows and columns, and the sums of their rows."""
    _, m, n = batch.shape
    for problem in span(start, stop):
        for i in span(0, m):
            squared_norm = total = 0.0
            for j in span(0, n):
                real = np.float64(batch[problem, i, j].real)
                imaginary = np.float64(batch[problem, i, j].imag)
                square = real * real + imaginary * imaginary
                squared_norm += square
                column_squares[problem, j] += square
                total += real + imaginary
            row_squares[problem, i] = squared_norm
            row_sums[problem, i] = total
