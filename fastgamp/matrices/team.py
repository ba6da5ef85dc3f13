"""The processes that share a matrix's rows."""

import functools
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar

import numpy as np

Sums = TypeVar("Sums")
_NO_OP = nullcontext()


class Team:
    """One process by itself. The members of a larger team call these methods in the same order.

    A sum over rows goes through `total`. Every process repeats the work on the columns, and
    `shared` keeps their results identical. Newton's inner solvers run on the first process alone,
    while the others take part in their products.
    """

    rank = 0
    size = 1

    def total(self, sums: Sums) -> Sums:
        """Turn sums over this process's rows into sums over all rows. It may overwrite an array."""
        return sums

    def shared(self, value: Sums) -> Sums:
        """Return the first process's `value`.

        Different CPUs round the same work differently. So whatever all processes compute from x,
        and then multiply by A or decide on, goes through here.
        """
        return value

    def agrees(self, numbers: tuple[float, ...]) -> bool:
        """Return True if all processes have these `numbers`."""
        means = np.divide(self.total(numbers), self.size)
        return not self.total(not np.allclose(means, numbers, rtol=1e-12, atol=0))

    def together(self) -> AbstractContextManager[None]:
        """Open a block that raises on every process if it raises on one."""
        return _NO_OP

    def undisturbed(self) -> AbstractContextManager[None]:
        """Open a block that Ctrl-C must not cut short on some processes only."""
        return _NO_OP


def collective_property(function: Callable[[Any], Sums]) -> "functools.cached_property[Sums]":
    """Make a cached property that may wait for other processes, and so must hold no lock.

    Python 3.11's has one lock for all instances, on which the threads of two teams would deadlock.
    """
    cached = functools.cached_property(function)
    vars(cached)["lock"] = nullcontext()
    return cached
