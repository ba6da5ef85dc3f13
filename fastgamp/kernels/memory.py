"""Buffers and block sizes that suit the caches."""

import functools
import math
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike

LINE_BYTES = 64

# Elementwise passes hand each other this many entries at a time, which keeps them in L1.
BLOCK = 256


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike = np.float64) -> np.ndarray:
    """``np.zeros`` that starts on a cache line, so that no vector load straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + LINE_BYTES, np.uint8)
    skip = -raw.ctypes.data % LINE_BYTES
    return raw[skip : skip + size].view(dtype).reshape(shape)


def round_up(count: int, multiple: int) -> int:
    """The first multiple of `multiple` that is at least `count`."""
    return -(-count // multiple) * multiple


@functools.cache
def l2_bytes() -> int:
    """The size of one core's second-level cache, or a common one where the system doesn't say."""
    try:
        size = Path("/sys/devices/system/cpu/cpu0/cache/index2/size").read_text()
        return int(size.strip().removesuffix("K")) << 10 or 1 << 20
    except (OSError, ValueError):
        return 1 << 20
