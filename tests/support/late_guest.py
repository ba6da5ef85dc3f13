"""A host that starts OpenMP and forks before fastgamp is imported, for `test_processes`."""

import ctypes
import os
import signal
import sys


def numba():
    import numba

    numba.get_num_threads()  # which starts its pool


def another_library():
    nothing = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(lambda _: None)
    ctypes.CDLL("libgomp.so.1").GOMP_parallel(nothing, None, 2, 0)


if __name__ == "__main__":
    globals()[sys.argv[1]]()
    if os.fork():
        sys.exit(os.waitstatus_to_exitcode(os.wait()[1]))
    signal.alarm(120)  # in case it hangs
    from tests.support.guest import solve

    print("survived" * (solve().n_iter == 20))
