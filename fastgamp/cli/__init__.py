"""The command line."""

import argparse
import io
import os
import sys
from collections.abc import Sequence

import fastgamp
from fastgamp.cli import _demo, _experiments, _fit, _predict, _solve
from fastgamp.cli._common import BAD_INPUT
from fastgamp.common import interrupts

__all__ = ["main"]

INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run the ``fastgamp`` command, and return its exit code."""
    parser = argparse.ArgumentParser(prog="fastgamp", description=fastgamp.__doc__)
    parser.add_argument("--version", action="version", version=f"fastgamp {fastgamp.__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for command in (_solve, _fit, _predict, _demo, _experiments):
        command.register(commands)
    arguments = parser.parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a label may be beyond the terminal's alphabet
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        return arguments.run(arguments)
    except (ImportError, MemoryError, OSError, RuntimeError, TypeError, ValueError) as error:
        print("fastgamp:", *(str(error) or type(error).__name__).split(), file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        if interrupts.is_busy():  # with a factorisation, which an orderly exit would wait for
            sys.stdout.flush()
            os._exit(INTERRUPTED)
        return INTERRUPTED
