"""The reduced matrix of a small Gaussian system: its factorisation, its solves and its marginals.

That matrix is ``H = diag(short) + B^H diag(weights) B``, as in `fastgamp.gaussian.cholesky`, which
does the same for one large problem. Here all is held in the lines of `fastgamp.kernels.small`.

The lines of H are its columns, and so the rows of ``conj(H)``. Gaussian elimination turns those of
``[conj(H) | I]`` into ``[U | R]``, where U is upper triangular with the pivots d on its diagonal,
and R is unit lower triangular. Then ``H^-1 = R^T diag(1 / d) conj(R)``.
"""

from typing import NamedTuple

import numpy as np

from fastgamp.kernels import simd
from fastgamp.kernels.jit import borrowing
from fastgamp.kernels.simd import load, store
from fastgamp.kernels.small import PADDED_LINES, Packed, Tiles, combine, lines
from fastgamp.kernels.task import constant, span


class Reduced(NamedTuple):
    """Each chunk's room for one reduced matrix."""

    order: int
    length: int  # the number of B's rows
    to_long: np.ndarray  # the lines of B
    to_short: np.ndarray  # and those of its adjoint
    gram: np.ndarray  # the lines of H without `short`
    factors: np.ndarray  # those of [U | R]
    pivots: np.ndarray  # for each, its reciprocal and the share that it does not owe to `short`
    weights: np.ndarray  # some lines of weights for `combine`
    sums: np.ndarray  # and some for its sums
    single: Tiles
    block: Tiles

    @classmethod
    def empty(cls, packed: Packed, shape: tuple[int, int]) -> "Reduced":
        """Return the room for a packed A of this shape. B is A if that is tall, or else A^H."""
        m, n = shape
        order, length = sorted(shape)
        chunks, _, parts, _ = packed.plain.shape
        to_long, to_short = (packed.plain, packed.adjoint) if m >= n else packed[1::-1]
        gram = lines(chunks, order, parts, order)
        width = 2 * gram.shape[-1]
        return cls(
            order,
            length,
            to_long,
            to_short,
            gram,
            factors=lines(chunks, order, parts, width),
            pivots=lines(chunks, 1, 2, order),
            weights=lines(chunks, PADDED_LINES, parts, length),
            sums=lines(chunks, PADDED_LINES, parts, max(length, width)),
            single=Tiles.of(parts),
            block=Tiles.of(parts, is_block=True),
        )


@borrowing
def form_gram(system: Reduced, chunk: int, inverse_weights: np.ndarray) -> None:
    """Form ``B^H diag(weights) B``, on and beyond the diagonal."""
    to_long = system.to_long[chunk]
    weighted = system.weights[chunk]
    weights = system.sums[chunk, 0, 0]
    length = system.length
    height = constant(system.block.height)
    for i in span(0, length):
        weights[i] = 1 / inverse_weights[i]
    for top in range(0, system.order, height):
        for line in span(0, height):
            for part in range(constant(system.block.parts)):
                for i in span(0, length):
                    weighted[line, part, i] = weights[i] * to_long[np.uint64(top) + line, part, i]
        entries = top, system.order
        gram = system.gram[chunk]
        combine(system.to_short[chunk], length, entries, weighted, (0, 0), gram, top, system.block)


@borrowing
def factorise(system: Reduced, chunk: int, short: np.ndarray, lift: float, least: float) -> bool:
    """Factorise H with its diagonal raised by the share `lift`.

    Return False as soon as a pivot is no more than the share `least` of its diagonal.
    """
    gram = system.gram[chunk]
    factors = system.factors[chunk]
    weights = system.weights[chunk]
    reciprocals = system.pivots[chunk, 0, 0]
    data_shares = system.pivots[chunk, 0, 1]
    order = system.order
    half = gram.shape[2]
    parts = constant(system.single.parts)
    for row in range(order):
        at = np.uint64(row)
        for line in span(0, row):
            weights[0, 0, line] = -factors[line, 0, at] * reciprocals[line]
            if parts == 2:
                weights[0, 1, line] = factors[line, 1, at] * reciprocals[line]
        combine(factors, row, (row, half + row + 1), weights, (0, 0), factors, row, system.single)
        for part in range(parts):
            for j in span(row, order):
                factors[at, part, j] += gram[at, part, j]
        factors[at, 0, np.uint64(half) + at] = 1.0

        diagonal = gram[at, 0, at] + short[at]
        from_data = factors[at, 0, at]
        pivot = from_data + short[at] + lift * diagonal
        if not pivot > least * diagonal:
            reciprocals[at] = np.nan  # so that no solve can rest on another matrix's rows
            return False
        reciprocals[at] = 1 / pivot
        data_shares[at] = from_data / pivot
    return True


@borrowing
def solve(system: Reduced, chunk: int, vector: np.ndarray) -> None:
    """Replace the first line b of a `vector` by ``H^-1 b``."""
    factors = system.factors[chunk]
    weights = system.weights[chunk]
    sums = system.sums[chunk]
    order = system.order
    half = system.gram.shape[3]
    root = np.uint64(half)
    tiles = system.single
    parts = constant(tiles.parts)
    for line in range(order):
        real = imaginary = simd.zeros(factors, tiles.line)
        for entry in range(0, line + 1, constant(tiles.width)):
            real_entries = load(factors, (line, 0, half + entry), tiles.line)
            real_b = load(vector, (0, 0, entry), tiles.line)
            real = real + real_entries * real_b
            if parts == 2:
                imaginary_entries = load(factors, (line, 1, half + entry), tiles.line)
                imaginary_b = load(vector, (0, 1, entry), tiles.line)
                real = real + imaginary_entries * imaginary_b
                imaginary = imaginary + real_entries * imaginary_b - imaginary_entries * real_b
        reciprocal = simd.of_number(system.pivots[chunk, 0, 0, np.uint64(line)])
        store(weights, (0, 0, line), simd.sum_lanes(real) * reciprocal)
        if parts == 2:
            store(weights, (0, 1, line), simd.sum_lanes(imaginary) * reciprocal)
    combine(factors, order, (half, half + order), weights, (0, 0), sums, 0, tiles)
    for part in range(parts):
        for j in span(0, order):
            vector[0, part, j] = sums[0, part, root + j]


@borrowing
def short_cavities(system: Reduced, chunk: int, short: np.ndarray, cavities: np.ndarray) -> None:
    """Set `cavities` to ``1 / diag(H^-1) - short``.

    That difference would cancel where `short` outweighs the data, as a spike does. So the data's
    share of each pivot is used, which was formed without it.
    """
    factors = system.factors[chunk]
    reciprocals = system.pivots[chunk, 0, 0]
    data_shares = system.pivots[chunk, 0, 1]
    later_terms = system.sums[chunk, 0, 0]  # what the later pivots add to each variance
    root = np.uint64(system.gram.shape[3])
    for j in span(0, system.order):
        later_terms[j] = 0.0
    for line in span(1, system.order):
        reciprocal = reciprocals[line]
        for j in span(0, np.int64(line)):
            square = factors[line, 0, root + j] ** 2
            if constant(system.single.parts) == 2:
                square += factors[line, 1, root + j] ** 2
            later_terms[j] += square * reciprocal
    for j in span(0, system.order):
        data_share = data_shares[j] - short[j] * later_terms[j]
        cavities[j] = max(data_share, 0.0) / (reciprocals[j] + later_terms[j])


@borrowing
def long_forms(system: Reduced, chunk: int, forms: np.ndarray) -> None:
    """Set `forms` to the diagonal of ``B H^-1 B^H``."""
    factors = system.factors[chunk]
    images = system.sums[chunk]
    order = system.order
    length = system.length
    height = constant(system.block.height)
    for i in span(0, length):
        forms[i] = 0.0
    for top in range(0, order, height):
        count = min(top + height, order)
        place = top, system.gram.shape[3]
        combine(system.to_long[chunk], count, (0, length), factors, place, images, 0, system.block)
        for line in range(count - top):
            reciprocal = system.pivots[chunk, 0, 0, top + line]
            for part in range(constant(system.block.parts)):
                for i in span(0, length):
                    forms[i] += images[line, part, i] ** 2 * reciprocal
