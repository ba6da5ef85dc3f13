"""Factorisations that Ctrl-C need not wait for. SciPy's own wrappers would hold the GIL."""

import ctypes
import functools
from collections.abc import Callable
from typing import Literal

import numpy as np
from numba.extending import get_cython_function_address

from fastgamp.common import Pair, interrupts

LONG = 1000  # the order from which one may take a noticeable time


def on_lower_triangle(routine: Literal["potrf", "trtri", "lauum"], M: np.ndarray) -> int:
    """Overwrite M, which is square, double and in Fortran order, and return LAPACK's `info`."""
    assert (M.flags.f_contiguous, M.shape, M.dtype.char.lower()) == (True, (len(M), len(M)), "d")
    flags = [b"L", b"N"] if routine == "trtri" else [b"L"]
    function = _routine(("z" if M.dtype.kind == "c" else "d") + routine, len(flags) + 4)
    # Little-endian, these serve a LAPACK with integers of either width.
    order, stride, info = map(ctypes.c_int64, (len(M), max(len(M), 1), 0))

    def run() -> int:
        n, lda, status = map(ctypes.byref, (order, stride, info))
        function(*flags, n, M.ctypes.data, lda, status)
        return info.value

    return interrupts.awaited(run) if len(M) >= LONG else run()


def eigh(H: np.ndarray) -> Pair:
    """`numpy.linalg.eigh`"""
    run = functools.partial(np.linalg.eigh, H)
    return interrupts.awaited(run) if len(H) >= LONG else run()


@functools.cache
def _routine(name: str, arity: int) -> Callable[..., None]:
    address = get_cython_function_address("scipy.linalg.cython_lapack", name)
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * arity)(address)
