"""The warning that an answer or its uncertainty should not be trusted."""

import sys
import warnings


class AccuracyWarning(UserWarning):
    """A run ended, but its answer or its variances should not be trusted."""


def warn_of_accuracy(text: str) -> None:
    """Raise an `AccuracyWarning` at the nearest caller outside this package."""
    frame = sys._getframe()  # noqa: SLF001
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("fastgamp."):
        frame = frame.f_back
        level += 1
    warnings.warn(text, AccuracyWarning, stacklevel=level)
