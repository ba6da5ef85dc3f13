"""The flags, input and output that the commands on files share."""

import argparse
import json
import math
import sys
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from fastgamp.common import checks, load_pyplot
from fastgamp.files.libsvm import Layout
from fastgamp.files.safety import check_destination, replacing
from fastgamp.files.source import Source, split_name
from fastgamp.files.write_table import write_table

CONVERGED, NOT_CONVERGED, BAD_INPUT = range(3)

Command = Callable[[argparse.Namespace], int]
Commands: TypeAlias = "argparse._SubParsersAction[argparse.ArgumentParser]"  # noqa: SLF001

FILE_HELP = (
    "Matrix Market, LIBSVM, CSV, .npy, .npz, .mat or .bed; FILE:NAME picks an array or a column"
)


def add_command(commands: Commands, name: str, about: str, run: Command) -> argparse.ArgumentParser:
    """A command that reads files and prints a summary."""
    parser = commands.add_parser(name, help=about, description=about)
    parser.add_argument("--json", action="store_true", help="print the summary as JSON")
    parser.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="in CSV: . or ,")
    parser.add_argument("--ignore", action="append", default=[], metavar="COLUMN", help="of a CSV")
    parser.set_defaults(run=run)
    return parser


class Files:
    """Reads each input once, and sees that no output replaces one, or another output."""

    def __init__(self, arguments: argparse.Namespace) -> None:
        self._decimal = arguments.decimal
        self._sources: dict[Path, Source] = {}
        self._outputs: set[Path] = set()

    def will_write(self, path: Path | None, suffixes: Iterable[str] = ()) -> None:
        """Check an output before any work is done."""
        if path is None:
            return
        if suffixes:
            checks.choice(f"the suffix of {path}", path.suffix.lower(), list(suffixes))
        check_destination(path)
        self.keep(path)
        self._outputs.add(path.resolve())

    def will_plot(self, path: Path | None) -> None:
        """Check a picture's file, and that it can be drawn."""
        if path is not None:
            load_pyplot()
            self.will_write(path, (".png", ".pdf", ".svg", ".jpg"))

    def keep(self, path: Path) -> None:
        """Raise if `path` is to be written."""
        if path.resolve() in self._outputs:
            raise ValueError(f"{path}: an output would replace it; choose another name")

    def open(self, argument: str, layout: Layout | None = None) -> tuple[Source, str | None]:
        """The file of a ``FILE`` or ``FILE:NAME``, and the name."""
        path, name = split_name(argument)
        self.keep(path)
        if path.resolve() not in self._sources:
            self._sources[path.resolve()] = Source(path, self._decimal, layout)
        source = self._sources[path.resolve()]
        for companion in source.paths:
            self.keep(companion)
        return source, name

    def vector(self, argument: str) -> np.ndarray:
        """The vector that an argument names."""
        source, name = self.open(argument)
        return source.vector(name)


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
