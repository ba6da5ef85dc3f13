"""The command line."""

import argparse
from collections.abc import Sequence

import fastgamp
from fastgamp.cli import _demo, _experiments

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run the ``fastgamp`` command, and return its exit code."""
    parser = argparse.ArgumentParser(prog="fastgamp", description=fastgamp.__doc__)
    parser.add_argument("--version", action="version", version=f"fastgamp {fastgamp.__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for command in (_demo, _experiments):
        command.register(commands)
    arguments = parser.parse_args(argv)
    try:
        return arguments.run(arguments)
    except (ImportError, OSError, ValueError) as error:
        parser.exit(2, f"fastgamp: {error}\n")
    except KeyboardInterrupt:
        return 130
