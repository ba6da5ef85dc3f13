"""The processes that share a matrix's rows."""

from contextlib import AbstractContextManager, nullcontext
from typing import TypeVar

Sums = TypeVar("Sums")


class Team:
    """One process by itself. The members of a larger team call these methods in the same order."""

    rank, size = 0, 1

    def total(self, sums: Sums) -> Sums:
        """Sums over this process's rows, as sums over all rows. An array may be overwritten."""
        return sums

    def together(self) -> AbstractContextManager[None]:
        """A block that raises on every process if it raises on one."""
        return nullcontext()
