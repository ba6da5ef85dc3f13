"""Buffers and block sizes that suit the caches."""

import contextlib
import functools
import math
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

LINE_BYTES = 64

# Elementwise passes hand each other this many entries at a time, which keeps them in L1.
BLOCK = 256


class Caches(NamedTuple):
    """The sizes of the data caches, in bytes. The defaults are common ones."""

    l1: int = 32 << 10
    l2: int = 1 << 20
    l3: int = 16 << 20

    def share(self, threads: int) -> int:
        """What one of `threads` threads can count on keeping near, among other traffic."""
        return max(2 * self.l2, min(self.l3 // (4 * threads), 8 * self.l2))


@functools.cache
def caches(folder: Path = Path("/sys/devices/system/cpu/cpu0/cache")) -> Caches:
    """This processor's caches, as far as Linux tells of them."""
    sizes = {}
    for cache in folder.glob("index*"):
        with contextlib.suppress(OSError, ValueError):
            level, kind, size = ((cache / name).read_text() for name in ("level", "type", "size"))
            if kind.strip() != "Instruction":
                sizes[f"l{int(level)}"] = int(size.strip().removesuffix("K")) << 10
    return Caches(**{name: sizes[name] for name in Caches._fields if sizes.get(name)})


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike = np.float64) -> np.ndarray:
    """``np.zeros`` that starts on a cache line, so that no vector load straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + LINE_BYTES, np.uint8)
    skip = -raw.ctypes.data % LINE_BYTES
    return raw[skip : skip + size].view(dtype).reshape(shape)


def round_up(count: int, multiple: int) -> int:
    """The first multiple of `multiple` that is at least `count`."""
    return -(-count // multiple) * multiple
