"""Imports of what only some features need."""

import importlib
from types import ModuleType


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import `module`, or raise an error that gives the command to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(f"{purpose} needs {package}: pip install 'fastgamp[{extra}]'") from error


def load_pyplot() -> ModuleType:
    """Matplotlib's, from the ``plot`` extra."""
    return require("matplotlib.pyplot", "plot", "plotting")
