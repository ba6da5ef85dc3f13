"""What a file may ask for. Each check comes before the memory in question is taken."""

import os
import sys

from fastgamp.common import cgroups

MAX_WIDTH = 1_000_000  # the columns of a table
MAX_EXPANSION = 1000  # of compressed data; tables reach 3 to 100
ANY_EXPANSION = 1 << 27  # up to this many bytes, the ratio is free

# What reading and solving take.
_TEXT_COPIES = 8
_BYTES_A_LINE = 150  # for each row and each column of a matrix
_BYTES_A_CELL, _BYTES_A_COLUMN = 32, 2000  # of a table


def check_room(size: int, what: str) -> None:
    """Refuse `what` if its `size` in bytes exceeds all the memory that the process may have."""
    if size > (room := _memory()):
        sizes = f"{size // 10**6:,} MB against {room // 10**6:,} MB"
        raise ValueError(f"it has {what}, and needs more than memory can hold: {sizes}")


def check_text(size: int) -> None:
    """Refuse so many bytes if they could not be parsed."""
    check_room(_TEXT_COPIES * size, f"{size:,} bytes or more to parse")


def check_shape(shape: tuple[int, ...]) -> None:
    """Refuse a sparse matrix whose vectors alone would not fit."""
    check_room(_BYTES_A_LINE * sum(map(int, shape)), f"a shape of {' x '.join(map(str, shape))}")


def check_table(height: int, width: int) -> None:
    """Refuse a table that is too wide, or whose cells would not fit."""
    if width > MAX_WIDTH:
        raise ValueError(f"it has over {MAX_WIDTH:,} columns, a table's limit; save it as .npy")
    size = (_BYTES_A_CELL * height + _BYTES_A_COLUMN) * width
    check_room(size, f"{height:,} rows or more of {width:,} cells")


def most_expanded(packed: int) -> int:
    """The bytes that so many may stand for."""
    return max(ANY_EXPANSION, MAX_EXPANSION * packed)


def check_expansion(size: int, packed: int) -> None:
    """Refuse `packed` bytes that stand for an unreasonable `size`."""
    if size > most_expanded(packed):
        raise ValueError(
            f"it expands to over {MAX_EXPANSION} times its size, which is the limit;"
            " if that is right, store it uncompressed"
        )


def _memory() -> int:
    if sys.platform == "win32":
        return 1 << 40
    import resource

    limits = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    physical = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    own = (limit for limit in limits if limit != resource.RLIM_INFINITY)
    return int(min([physical, cgroups.limits().memory, *own]))
