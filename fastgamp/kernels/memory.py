"""The sizes of the processor's caches, and buffers and block sizes that suit them."""

import contextlib
import ctypes
import functools
import math
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

LINE_BYTES = 64  # the size of a cache line

# Elementwise passes hand each other this many entries at a time, which keeps them in L1.
BLOCK = 256


class Caches(NamedTuple):
    """The sizes of the data caches, in bytes. The defaults are those of common processors."""

    l1: int = 32 << 10
    l2: int = 1 << 20
    l3: int = 16 << 20

    def share(self, threads: int) -> int:
        """Return the bytes that each of `threads` threads can expect to keep in some cache.

        Other traffic is left three quarters of L3. The result is two to eight times L2's size.
        """
        share_of_l3 = self.l3 // (4 * threads)
        return max(2 * self.l2, min(share_of_l3, 8 * self.l2))


@functools.cache
def caches(folder: Path = Path("/sys/devices/system/cpu/cpu0/cache")) -> Caches:
    """Return this processor's caches, with the default for any that Linux does not report."""
    sizes = {}
    for cache in folder.glob("index*"):
        with contextlib.suppress(OSError, ValueError):
            if (cache / "type").read_text().strip() == "Instruction":
                continue
            level = int((cache / "level").read_text())
            kibibytes = int((cache / "size").read_text().strip().removesuffix("K"))
            sizes[f"l{level}"] = kibibytes << 10
    return Caches(**{name: sizes[name] for name in Caches._fields if sizes.get(name)})


def address_of(array: np.ndarray) -> int:
    """Return ``array.ctypes.data``, in a fifth of the time, which tells in a small solve.

    NumPy's binary interface has that pointer as the first field after an object's header.
    """
    return ctypes.c_ssize_t.from_address(id(array) + object.__basicsize__).value


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike = np.float64) -> np.ndarray:
    """Return zeros that start on a cache line, so that no vector load straddles two lines."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + LINE_BYTES, np.uint8)
    return np.ndarray(shape, dtype, raw, offset=-address_of(raw) % LINE_BYTES)


def round_up(count: int, multiple: int) -> int:
    """Return the least multiple of `multiple` that is at least `count`."""
    return -(-count // multiple) * multiple
