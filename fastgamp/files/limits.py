"""The limits on the size of a file. Each is checked before the memory in question is taken."""

import os
import sys

from fastgamp.common import cgroups

# A table may have this many columns.
MAX_WIDTH = 1_000_000
# Compressed data may expand by this factor. Real tables expand 3 to 100 times.
MAX_EXPANSION = 1000
# Compressed data may expand to this many bytes, whatever the factor.
FREE_EXPANSION_BYTES = 1 << 27

# These say how much memory it takes to read and to solve.
_TEXT_COPIES = 8
_MATRIX_BYTES_PER_ROW_OR_COLUMN = 150
_TABLE_BYTES_PER_CELL = 32
_TABLE_BYTES_PER_COLUMN = 2000


def check_memory(size: int, description: str) -> None:
    """Refuse a part of a file if its `size` in bytes is more than the process may have in all."""
    available = _memory_limit()
    if size > available:
        sizes = f"{size // 10**6:,} MB against {available // 10**6:,} MB"
        raise ValueError(f"it has {description}, and needs more than memory can hold: {sizes}")


def check_text(size: int) -> None:
    """Refuse a text of `size` bytes if there is not enough memory to parse it."""
    check_memory(_TEXT_COPIES * size, f"{size:,} bytes or more to parse")


def check_shape(shape: tuple[int, ...]) -> None:
    """Refuse a sparse matrix whose vectors alone would not fit in memory."""
    size = _MATRIX_BYTES_PER_ROW_OR_COLUMN * sum(map(int, shape))
    check_memory(size, f"a shape of {' x '.join(map(str, shape))}")


def check_table(height: int, width: int) -> None:
    """Refuse a table that is too wide, or whose cells would not fit in memory."""
    if width > MAX_WIDTH:
        raise ValueError(f"it has over {MAX_WIDTH:,} columns, a table's limit; save it as .npy")
    size = (_TABLE_BYTES_PER_CELL * height + _TABLE_BYTES_PER_COLUMN) * width
    check_memory(size, f"{height:,} rows or more of {width:,} cells")


def max_expanded_size(packed_size: int) -> int:
    """Return the most bytes that compressed data of `packed_size` bytes may expand to."""
    return max(FREE_EXPANSION_BYTES, MAX_EXPANSION * packed_size)


def check_expansion(size: int, packed_size: int) -> None:
    """Refuse compressed data of `packed_size` bytes that expand to an unreasonable `size`."""
    if size > max_expanded_size(packed_size):
        raise ValueError(
            f"it expands to over {MAX_EXPANSION} times its size, which is the limit;"
            " if that is right, store it uncompressed"
        )


def _memory_limit() -> int:
    """Return the least of the machine's memory and the limits of the container and the process."""
    if sys.platform == "win32":
        return 1 << 40
    import resource

    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), cgroups.limits().memory]
    for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA):
        soft_limit, _ = resource.getrlimit(kind)
        if soft_limit != resource.RLIM_INFINITY:
            limits.append(soft_limit)
    return int(min(limits))
