"""The exit codes and the flags that the commands share."""

import argparse
from collections.abc import Callable
from typing import TypeAlias

from fastgamp.files.tables import dates

SUCCESS = 0
NOT_CONVERGED = 1
BAD_INPUT = 2
INTERRUPTED = 130

Command = Callable[[argparse.Namespace], int]
Commands: TypeAlias = "argparse._SubParsersAction[argparse.ArgumentParser]"  # noqa: SLF001

FILE_HELP = (
    "a table, Matrix Market, LIBSVM, .npy, .npz, .mat or HDF5;"
    " FILE:NAME picks an array, a column or a sheet"
)
VECTOR_HELP = "a column or array of DATA, or another file"


def add_command(commands: Commands, name: str, about: str, run: Command) -> argparse.ArgumentParser:
    """Add a command that reads files and prints a summary, and return its parser."""
    parser = commands.add_parser(name, help=about, description=about)
    parser.add_argument("--json", action="store_true", help="print the summary as JSON")
    add = parser.add_argument_group("tables").add_argument
    add("--decimal", choices=[".", ","], metavar="MARK", help="in CSV: . or ,")
    add("--dates", choices=dates.ORDERS, help="the order of day, month and year, as in 01/02/2024")
    add("--header", action=argparse.BooleanOptionalAction, help="whether the first row is names")
    add("--ignore", action="append", default=[], metavar="COLUMN", help="leave it out")
    add("--missing", action="append", default=[], metavar="WORD", help="marks a missing cell")
    parser.set_defaults(run=run)
    return parser
