"""When Ctrl-C takes effect. Python sees it on the main thread alone, and between bytecodes."""

import _thread
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

# The seconds after which a swallowed Ctrl-C is pressed again, by when the finaliser has ended.
_RETRY_DELAY = 0.05


@contextmanager
def deferred() -> Iterator[None]:
    """Make Ctrl-C wait until a short block has ended."""
    handler = signal.getsignal(signal.SIGINT)
    if not (_is_main_thread() and callable(handler)):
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
    """Keep a Ctrl-C that a finaliser or a callback from C would swallow during the block."""
    report = sys.unraisablehook
    swallowed: list[BaseException] = []
    press_again = threading.Timer(_RETRY_DELAY, _thread.interrupt_main)

    def catch(ignored: "sys.UnraisableHookArgs") -> None:
        if not isinstance(ignored.exc_value, KeyboardInterrupt):
            report(ignored)
        elif not swallowed:
            swallowed.append(ignored.exc_value)
            press_again.start()

    try:
        if _is_main_thread():
            sys.unraisablehook = catch
        yield
    finally:
        if sys.unraisablehook is catch:
            sys.unraisablehook = report
        if swallowed:
            press_again.cancel()
            raise swallowed[0]


def _is_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()
