"""Copies between the caller's vectors and the layout in which a sweep reads and writes them.

A *channel* is one real vector that a sweep multiplies by A, or by ``S = |A|^2``.

The sweeps see only real numbers. To them a complex matrix is a real one whose columns come in
pairs (Re, Im), and its products follow from how each channel is laid along those pairs::

    Re(a x) = (Re a, Im a) . (Re x, -Im x)
    Im(a x) = (Re a, Im a) . (Im x,  Re x)
    |a|^2 v = (Re a, Im a)^2 . (v, v)

`gather` is the adjoint of `scatter`, which makes the backward product the conjugate transpose.
"""

import functools
from typing import NamedTuple, Self

import numpy as np

from fastgamp.kernels.calls import call
from fastgamp.kernels.jit import jit
from fastgamp.kernels.memory import BLOCK
from fastgamp.kernels.task import span

# These are the `places` of columns that a sweep keeps in their order.
IN_ORDER = np.zeros(0, np.uint32)


class ChannelMap(NamedTuple):
    """The map from the caller's vectors to a sweep's layout.

    Attributes
    ----------
    sources, signs : ndarray of shape (channels, parts)
        The caller's channel that fills each channel and part of the sweep's, and its sign there.
    places : ndarray
        The position of each column. If this is empty, column j is at ``j & mask``.
    mask : int
        This is -1 if the sweep holds all the columns at once. Otherwise each chunk has a window
        of ``mask + 1`` columns.
    """

    sources: np.ndarray
    signs: np.ndarray
    places: np.ndarray
    mask: int

    @classmethod
    def of(
        cls, squared: tuple[bool, ...], parts: int, places: np.ndarray = IN_ORDER, window: int = 0
    ) -> Self:
        """Return the routes for a matrix whose entries are `parts` real numbers each.

        The channels that are `squared` go through S. With two parts, the others come in pairs
        (Re, Im). The width of a `window` is a power of two, or 0 for no window.
        """
        return cls(*_sources_and_signs(squared, parts), places, window - 1)


@functools.cache
def _sources_and_signs(squared: tuple[bool, ...], parts: int) -> tuple[np.ndarray, np.ndarray]:
    sources, signs = [], []
    for channel, is_squared in enumerate(squared):
        if is_squared:
            partner, sign = channel, 1.0
        elif channel % 2 == 0:  # a real part
            partner, sign = channel + 1, -1.0
        else:
            partner, sign = channel - 1, 1.0
        sources.append((channel, partner)[:parts])
        signs.append((1.0, sign)[:parts])
    return np.array(sources, np.uint64), np.array(signs)


@jit
def scatter(
    chunk: int, start: int, stop: int, x: np.ndarray, routes: ChannelMap, operands: np.ndarray
) -> None:
    """Copy a range of columns from ``x[channel, column]`` to a sweep's layout.

    That is ``operands[buffer, channel, place, part]``. With windows each chunk has a buffer, and
    otherwise all share one.
    """
    sources, signs, places, mask = routes
    buffer = np.uint64(0 if mask < 0 else chunk)
    for first in range(start, stop, BLOCK):
        last = min(first + BLOCK, stop)
        for channel in span(0, signs.shape[0]):
            for part in span(0, signs.shape[1]):
                source = sources[channel, part]
                sign = signs[channel, part]
                for j in span(first, last):
                    place = places[j] if len(places) else j & np.uint64(mask)
                    operands[buffer, channel, place, part] = sign * x[source, j]


@jit
def gather(
    chunk: int,
    start: int,
    stop: int,
    sums: np.ndarray,
    routes: ChannelMap,
    accumulate: bool,
    AHs: np.ndarray,
    on_columns: int,
) -> None:
    """Add up ``sums[buffer, channel, place, part]`` into `AHs`, and run `on_columns` on the total.

    With windows only this chunk's buffer counts, and otherwise all do. If `accumulate` is true,
    the total includes what `AHs` already holds.
    """
    sources, signs, places, mask = routes
    first_buffer = 0 if mask < 0 else chunk
    last_buffer = len(sums) if mask < 0 else chunk + 1
    for first in range(start, stop, BLOCK):
        last = min(first + BLOCK, stop)
        if not accumulate:
            for channel in span(0, len(AHs)):
                for j in span(first, last):
                    AHs[channel, j] = 0
        for buffer in span(first_buffer, last_buffer):
            for channel in span(0, signs.shape[0]):
                for part in span(0, signs.shape[1]):
                    source = sources[channel, part]
                    sign = signs[channel, part]
                    for j in span(first, last):
                        place = places[j] if len(places) else j & np.uint64(mask)
                        AHs[source, j] += sign * sums[buffer, channel, place, part]
        call(on_columns, chunk, first, last)


@jit
def add_spares(
    chunk: int, start: int, stop: int, spares: np.ndarray, offsets: np.ndarray, sums: np.ndarray
) -> None:
    """Add a range of each of the `spares` to the `sums`, in which it begins at its offset."""
    for k in range(len(spares)):
        terms = spares[k]
        totals = sums[offsets[k] :]
        for i in span(start, min(stop, len(totals))):
            totals[i] += terms[i]
