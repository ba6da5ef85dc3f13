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

from fastgamp.kernels.jit import jit
from fastgamp.kernels.memory import BLOCK
from fastgamp.kernels.task import call, span


class Routes(NamedTuple):
    """For each channel and each part of a column: which channel fills it, and with what sign."""

    sources: np.ndarray
    signs: np.ndarray

    @classmethod
    def of(cls, squared: tuple[bool, ...], parts: int) -> "Routes":
        """Routes for columns of `parts` numbers. With two, plain channels go in (Re, Im) pairs."""
        pairs = [(c, c if flag else c ^ 1) for c, flag in enumerate(squared)]
        signs = [(1.0, 1.0 if flag or c % 2 else -1.0) for c, flag in enumerate(squared)]
        return cls(np.array(pairs)[:, :parts].copy(), np.array(signs)[:, :parts].copy())


@jit
def spread(
    chunk: int, start: int, stop: int, x: np.ndarray, routes: Routes, operand: np.ndarray
) -> None:
    """Copy ``x[channel, column]`` to ``operand[channel, column, part]``."""
    channels, parts = routes.signs.shape
    for first in range(start, stop, BLOCK):
        for c in span(0, channels):
            for part in span(0, parts):
                source, sign = np.uint64(routes.sources[c, part]), routes.signs[c, part]
                for j in span(first, min(first + BLOCK, stop)):
                    operand[c, j, part] = sign * x[source, j]


@jit
def collect(
    chunk: int,
    start: int,
    stop: int,
    sums: np.ndarray,
    routes: Routes,
    AHs: np.ndarray,
    on_columns: int,
) -> None:
    """Add up ``sums[owner, channel, column, part]`` into `AHs`, and run `on_columns` on it."""
    channels, parts = routes.signs.shape
    for first in range(start, stop, BLOCK):
        last = min(first + BLOCK, stop)
        for c in span(0, channels):
            for j in span(first, last):
                AHs[c, j] = 0
        for owner in span(0, len(sums)):
            for c in span(0, channels):
                for part in span(0, parts):
                    source, sign = np.uint64(routes.sources[c, part]), routes.signs[c, part]
                    for j in span(first, last):
                        AHs[source, j] += sign * sums[owner, c, j, part]
        call(on_columns, chunk, first, last)
