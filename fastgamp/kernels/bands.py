"""Passes over some columns of a sparse matrix, in which each chunk has a *band* of the rows.

A row's part of a product with ``B^H W B`` needs no other row. So a chunk keeps to its own part of
the vectors, and the chunks share only their sums over each column.
"""

from typing import NamedTuple

import numpy as np

from fastgamp.kernels import simd
from fastgamp.kernels.jit import borrowing, inline, jit
from fastgamp.kernels.task import Static, span

# A Gram matrix is formed so many columns at a time. They are a *panel*, which is written out.
PANEL = 32
# So many of its rows are written out at a time, which L2 holds.
PANEL_ROWS = 2048


class Bands(NamedTuple):
    """Columns of a sorted CSC matrix, cut into bands of rows."""

    tops: np.ndarray  # the first row of each band, and then the number of rows
    cuts: np.ndarray  # in band c, column j has the entries from cuts[c, j] to cuts[c + 1, j]
    rows: np.ndarray
    values: np.ndarray


@inline
def count_below(ascending: np.ndarray, value: int) -> int:
    """Return how many entries of a sorted array are below `value`, by bisection."""
    low, high = 0, len(ascending)
    while low < high:
        middle = (low + high) // 2
        if ascending[middle] < value:
            low = middle + 1
        else:
            high = middle
    return low


@jit
def cut(chunk: int, start: int, stop: int, B: Bands) -> None:
    """Find where the band `chunk` begins in each column, given the first and the last `cuts`."""
    if chunk:
        for j in range(B.cuts.shape[1]):
            column = B.rows[B.cuts[0, j] : B.cuts[-1, j]]
            B.cuts[chunk, j] = B.cuts[0, j] + count_below(column, B.tops[chunk])


@borrowing
def band_dot(B: Bands, chunk: int, j: int, vector: np.ndarray) -> complex:
    """Return the inner product of column j and a vector, within one band."""
    # Two sums take turns, so that no addition waits for the one before.
    even = odd = 0 * vector[0]
    for k in span(B.cuts[chunk, j], B.cuts[chunk + 1, j]):
        even, odd = odd, even + (1.0 * B.values[k]).conjugate() * vector[B.rows[k]]
    return even + odd


@jit
def multiply(
    chunk: int,
    start: int,
    stop: int,
    B: Bands,
    x: np.ndarray,
    weights: np.ndarray,
    image: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Fill one band of ``image = weights B x``, and ``sums[chunk]`` with its part of ``B^H image``.

    An empty `x` leaves the image as it is, and empty `weights` or `sums` are left out.
    """
    band = span(B.tops[chunk], B.tops[chunk + 1])
    if len(x):
        for i in band:
            image[i] = 0
    for j in range(len(x)):
        factor = x[j]
        if factor != 0:
            for k in span(B.cuts[chunk, j], B.cuts[chunk + 1, j]):
                image[B.rows[k]] += B.values[k] * factor
    if len(weights):
        for i in band:
            image[i] *= weights[i]
    for j in range(sums.shape[1]):
        sums[chunk, j] = band_dot(B, chunk, j, image)


@jit
def multiply_panels(
    chunk: int,
    start: int,
    stop: int,
    B: Bands,
    roots: np.ndarray,
    choice: np.ndarray,
    shapes: tuple[Static, Static],
    buffers: tuple[np.ndarray, np.ndarray],
    products: np.ndarray,
) -> None:
    """Set ``products[chunk, j]`` to one band's products of column j with those of a panel.

    B is real, and its rows are multiplied by `roots`. The panels are those from column
    ``choice[0]`` to ``choice[1]``. Each is multiplied by itself and, if ``choice[2]`` is set, by
    all the columns before it.

    Every product is summed in the order of the rows, and from the same two factors. So its bits do
    not depend on which column was in a panel, nor on which others were there.
    """
    panel = buffers[0][chunk]  # of zeros
    cursors = buffers[1][chunk]
    for first in range(choice[0], choice[1], PANEL):
        last = min(first + PANEL, choice[1])
        lowest = 0 if choice[2] else first
        for j in range(lowest, last):
            cursors[j] = B.cuts[chunk, j]
            products[chunk, j] = 0
        for top in range(B.tops[chunk], B.tops[chunk + 1], PANEL_ROWS):
            if not _write_panel(B, chunk, cursors, (first, last), top, roots, panel):
                continue
            for j in range(lowest, first):
                cursors[j] = _add_products(
                    B, chunk, j, cursors[j], top, roots, panel, products, shapes
                )
            for j in range(first, last):
                _add_products(B, chunk, j, cursors[j], top, roots, panel, products, shapes)
            for j in range(first, last):
                k = cursors[j]
                while k < B.cuts[chunk + 1, j] and B.rows[k] < top + PANEL_ROWS:
                    panel[B.rows[k] - top, j - first] = 0
                    k += 1
                cursors[j] = k


@borrowing
def _write_panel(
    B: Bands,
    chunk: int,
    cursors: np.ndarray,
    columns: tuple[int, int],
    top: int,
    roots: np.ndarray,
    panel: np.ndarray,
) -> bool:
    """Write out the rows of a panel from `top` on, and return True if they have any entry."""
    has_entries = False
    for j in range(columns[0], columns[1]):
        for k in span(cursors[j], B.cuts[chunk + 1, j]):
            row = B.rows[k]
            if row >= top + PANEL_ROWS:
                break
            panel[np.uint64(row - top), np.uint64(j - columns[0])] = roots[row] * B.values[k]
            has_entries = True
    return has_entries


@borrowing
def _add_products(
    B: Bands,
    chunk: int,
    j: int,
    cursor: int,
    top: int,
    roots: np.ndarray,
    panel: np.ndarray,
    products: np.ndarray,
    shapes: tuple[Static, Static],
) -> np.uint64:
    """Add the products of column j with the rows of a panel, and return the cursor after them."""
    k, end = np.uint64(cursor), np.uint64(B.cuts[chunk + 1, j])
    while k < end and B.rows[k] < top:  # in rows where the panel is empty
        k += np.uint64(1)
    if k == end or B.rows[k] >= top + PANEL_ROWS:
        return k
    total = simd.load(products, (chunk, j, 0), shapes[0])
    while k < end and B.rows[k] < top + PANEL_ROWS:
        row = B.rows[k]
        entry = simd.of_number(roots[row] * B.values[k])
        total = total + entry * simd.load(panel, (row - top, 0), shapes[1])
        k += np.uint64(1)
    simd.store(products, (chunk, j, 0), total)
    return k
