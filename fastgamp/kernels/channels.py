"""Moves between the caller's vectors and the layout that a sweep wants.

The sweeps see only real numbers. A complex matrix is to them a real one with columns (Re, Im)
in pairs, and its products follow from how each channel is laid along those pairs::

    Re(a x) = (Re a, Im a) . (Re x, -Im x)
    Im(a x) = (Re a, Im a) . (Im x,  Re x)
    |a|^2 v = (Re a, Im a)^2 . (v, v)

`collect` is the adjoint of `spread`, which makes the backward product the conjugate transpose.
"""

from typing import NamedTuple

import numpy as np

from fastgamp.kernels.calls import call
from fastgamp.kernels.jit import jit
from fastgamp.kernels.memory import BLOCK
from fastgamp.kernels.task import span

IN_ORDER = np.zeros(0, np.uint32)


class Routes(NamedTuple):
    """Which channel fills each channel and part of a column, with what sign, and where."""

    sources: np.ndarray
    signs: np.ndarray
    places: np.ndarray  # of the columns; if it is empty, column j has the place ``j & mask``
    mask: int  # -1, or else each chunk has its own window of places

    @classmethod
    def of(
        cls, squared: tuple[bool, ...], parts: int, places: np.ndarray = IN_ORDER, window: int = 0
    ) -> "Routes":
        """Routes for columns of `parts` numbers. With two, plain channels go in (Re, Im) pairs."""
        pairs = [(c, c if flag else c ^ 1)[:parts] for c, flag in enumerate(squared)]
        signs = [(1.0, 1.0 if flag or c % 2 else -1.0)[:parts] for c, flag in enumerate(squared)]
        return cls(np.array(pairs, np.uint64), np.array(signs), places, window - 1)


@jit
def spread(
    chunk: int, start: int, stop: int, x: np.ndarray, routes: Routes, operands: np.ndarray
) -> None:
    """Copy ``x[channel, column]`` to ``operands[owner, channel, place, part]``."""
    sources, signs, places, mask = routes
    owner = np.uint64(0 if mask < 0 else chunk)
    for first in range(start, stop, BLOCK):
        for c in span(0, signs.shape[0]):
            for part in span(0, signs.shape[1]):
                source, sign = sources[c, part], signs[c, part]
                for j in span(first, min(first + BLOCK, stop)):
                    place = places[j] if len(places) else j & np.uint64(mask)
                    operands[owner, c, place, part] = sign * x[source, j]


@jit
def collect(
    chunk: int,
    start: int,
    stop: int,
    sums: np.ndarray,
    routes: Routes,
    adds: bool,
    AHs: np.ndarray,
    on_columns: int,
) -> None:
    """Total ``sums[owner, channel, place, part]`` in `AHs`, and run `on_columns` on it.

    If it `adds`, what `AHs` holds is part of the total.
    """
    sources, signs, places, mask = routes
    owners = (0, len(sums)) if mask < 0 else (chunk, chunk + 1)
    for first in range(start, stop, BLOCK):
        last = min(first + BLOCK, stop)
        for c in span(0, 0 if adds else len(AHs)):
            for j in span(first, last):
                AHs[c, j] = 0
        for owner in span(owners[0], owners[1]):
            for c in span(0, signs.shape[0]):
                for part in span(0, signs.shape[1]):
                    source, sign = sources[c, part], signs[c, part]
                    for j in span(first, last):
                        place = places[j] if len(places) else j & np.uint64(mask)
                        AHs[source, j] += sign * sums[owner, c, place, part]
        call(on_columns, chunk, first, last)
