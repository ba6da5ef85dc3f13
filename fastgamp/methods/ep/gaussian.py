"""The Gaussian problem that the sites pose. With the spreads ``R`` and ``C`` of the sites::

    C x + A^H s = the columns' own field
    R s - A x   = the rows' own field

Eliminating the longer side leaves ``diag(short) + B^H diag(1 / long) B``, where B is A if that is
tall and else ``A^H``. Each line also needs its *cavity*: the spread that the rest gives it.
"""

from typing import NamedTuple, Protocol

import numpy as np

from fastgamp.common import Map, Pair, Reals


class Factor(NamedTuple):
    """The problem at some values of the sites' spreads."""

    inverse: Map  # on the shorter side
    rows: Reals  # the cavities
    columns: Reals


class Algebra(Protocol):
    """One way to solve the problem."""

    is_tall: bool

    def factor(self, rows: np.ndarray, columns: np.ndarray) -> Factor:
        """For these spreads of the sites."""


class Multiplier(Protocol):
    """Products with A."""

    def times(self, x: np.ndarray, /) -> np.ndarray: ...
    def adjoint_times(self, s: np.ndarray, /) -> np.ndarray: ...


def solve(products: Multiplier, is_tall: bool, inverse: Map, spreads: Pair, fields: Pair) -> Pair:
    """s and x, for the spreads and the fields of the rows and of the columns."""
    (R, C), (on_rows, on_columns) = spreads, fields
    if is_tall:
        x = inverse(on_columns - products.adjoint_times(on_rows / R))
        return (on_rows + products.times(x)) / R, x
    s = inverse(on_rows + products.times(on_columns / C))
    return s, (on_columns - products.adjoint_times(s)) / C


def cavity(own: Reals, share: Reals, rest: Reals) -> Reals:
    """The spread that makes up a `share` of the total, if the site's `own` is the `rest`."""
    return own * np.maximum(share, 0) / np.maximum(rest, np.finfo(float).eps)
