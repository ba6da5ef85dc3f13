"""The most threads that the current call may wake, whatever its matrix was planned for.

It is unset outside a block of `blas.limited`.
"""

import sys
from contextvars import ContextVar

ceiling: ContextVar[int] = ContextVar("ceiling", default=sys.maxsize)
