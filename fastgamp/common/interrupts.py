"""When Ctrl-C takes effect. Python sees it on the main thread alone, and between bytecodes."""

import _thread
import atexit
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager
from types import FrameType
from typing import Any, TypeVar

Found = TypeVar("Found")

_running: set[Future[Any]] = set()


@contextmanager
def deferred() -> Iterator[None]:
    """A short block that Ctrl-C waits for."""
    if not (_is_main() and callable(handler := signal.getsignal(signal.SIGINT))):
        yield
        return
    pressed: list[FrameType | None] = []
    try:
        signal.signal(signal.SIGINT, lambda _, frame: pressed.append(frame))
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if pressed:
            handler(signal.SIGINT, pressed[0])


@contextmanager
def never_lost() -> Iterator[None]:
    """A block full of finalisers and callbacks from C, any of which would swallow a Ctrl-C."""
    report, swallowed = sys.unraisablehook, list[BaseException]()
    press_again = threading.Timer(0.05, _thread.interrupt_main)

    def catch(ignored: "sys.UnraisableHookArgs") -> None:
        if not isinstance(ignored.exc_value, KeyboardInterrupt):
            report(ignored)
        elif not swallowed:
            swallowed.append(ignored.exc_value)
            press_again.start()

    try:
        if _is_main():
            sys.unraisablehook = catch
        yield
    finally:
        if sys.unraisablehook is catch:
            sys.unraisablehook = report
        if swallowed:
            press_again.cancel()
            raise swallowed[0]


def awaited(call: Callable[[], Found]) -> Found:
    """A long `call` that lets go of the GIL. After Ctrl-C it runs on to its end, unheeded."""
    if not _is_main():
        return call()
    future: Future[Found] = Future()

    def run() -> None:
        _running.add(future)
        try:
            future.set_result(call())
        except BaseException as error:
            future.set_exception(error)
        _running.discard(future)

    threading.Thread(target=run, daemon=True).start()
    while not wait([future], 0.1).done:  # the signal may go to another thread, and not wake this
        pass
    return future.result()


def is_busy() -> bool:
    """Whether an `awaited` call is still running."""
    return bool(_running)


def _is_main() -> bool:
    return threading.current_thread() is threading.main_thread()


def _let_finish() -> None:
    """OpenBLAS hangs if the process exits or forks while another thread is in it."""
    if _running:
        wait(_running.copy())


@atexit.register
def _before_exit() -> None:
    # A script that Ctrl-C ends dies of the signal, and so never gets to OpenBLAS's clean-up.
    if getattr(sys, "last_type", None) is not KeyboardInterrupt or hasattr(sys, "ps1"):
        _let_finish()


if sys.platform != "win32":
    os.register_at_fork(before=_let_finish, after_in_child=_running.clear)
