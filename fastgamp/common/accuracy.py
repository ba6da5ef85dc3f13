"""The warning that an answer or its uncertainty should not be trusted."""

import sys
import warnings

_INSIDE = ("fastgamp.", "numpy.", "functools")  # the modules whose frames a warning skips


class AccuracyWarning(UserWarning):
    """A run ended, but its answer or its variances should not be trusted."""


def warn_of_accuracy(text: str) -> None:
    """Raise an `AccuracyWarning` at the nearest caller outside this package."""
    warn_caller(text, AccuracyWarning)


def warn_caller(text: str, category: type[Warning]) -> None:
    """Raise a warning at the nearest caller outside this package, past NumPy's decorators too."""
    frame = sys._getframe()  # noqa: SLF001
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(_INSIDE):
        frame = frame.f_back
        level += 1
    warnings.warn(text, category, stacklevel=level)
