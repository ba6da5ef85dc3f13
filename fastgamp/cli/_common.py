"""The flags, input and output that the commands on files share."""

import argparse
import json
import math
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from fastgamp.common import load_pyplot
from fastgamp.files.tables import dates
from fastgamp.files.writing import replacing, write_table

CONVERGED, NOT_CONVERGED, BAD_INPUT = range(3)

Command = Callable[[argparse.Namespace], int]
Commands: TypeAlias = "argparse._SubParsersAction[argparse.ArgumentParser]"  # noqa: SLF001

FILE_HELP = (
    "a table, Matrix Market, LIBSVM, .npy, .npz, .mat or HDF5;"
    " FILE:NAME picks an array, a column or a sheet"
)


def add_command(commands: Commands, name: str, about: str, run: Command) -> argparse.ArgumentParser:
    """A command that reads files and prints a summary."""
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


def write_columns(
    path: Path,
    columns: Mapping[str, ArrayLike],
    classes: list[str] | None = None,
    **extra: ArrayLike,
) -> None:
    """Write CSV, or an ``.npz`` with the `extra` arrays. `classes` name a wide array's columns."""
    if path.suffix.lower() == ".npz":
        extra |= {"classes": classes} if classes else {}
        with replacing(path) as file:
            np.savez(file, **columns, **extra)  # type: ignore[arg-type]
        return
    real: dict[str, ArrayLike] = {}
    for name, values in columns.items():
        each = {name: np.asarray(values)}
        if np.ndim(values) > 1:
            each = {f"{name}_{classes[c] if classes else c}": v for c, v in enumerate(each[name].T)}
        for own, array in each.items():
            parts = {f"{own}_real": array.real, f"{own}_imag": array.imag}
            real |= parts if array.dtype.kind == "c" else {own: array}
    write_table(path, real)


def write_plot(path: Path, *drawings: Callable[..., object]) -> None:
    """Write a picture with a panel for each function of an ``ax``."""
    pyplot, size = load_pyplot(), (8, 4 * len(drawings))
    figure, axes = pyplot.subplots(len(drawings), figsize=size, layout="constrained", squeeze=False)
    try:
        for draw, ax in zip(drawings, axes.flat, strict=True):
            draw(ax=ax)
        with replacing(path) as file:
            figure.savefig(file, format=path.suffix[1:].lower())
    finally:
        pyplot.close(figure)


def report(summary: Mapping[str, object], as_json: bool) -> None:
    if as_json:
        print(json.dumps(_plain(summary)))
        return
    width = max(map(len, summary)) + 2
    for name, value in summary.items():
        print(f"{name.replace('_', ' ') + ':':{width}}{_shown(_plain(value))}")


def is_watched() -> bool:
    """Whether a person could see a progress bar."""
    return sys.stderr.isatty()


def _plain(value: object) -> object:
    """`value` in JSON's types."""
    value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    if isinstance(value, Mapping):
        return {name: _plain(member) for name, member in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    if isinstance(value, complex):
        return [value.real, value.imag]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _shown(value: object) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{name}={_shown(member)}" for name, member in value.items())
    if isinstance(value, list):
        return " ".join(map(_shown, value)) or "none"
    return f"{value:.6g}" if isinstance(value, float) else str(value)
