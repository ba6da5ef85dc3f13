"""What the commands put out: summaries, warnings, tables of results and pictures."""

import json
import math
import sys
from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from fastgamp.common import load_pyplot
from fastgamp.files.writing import replacing, write_table

TABLE_SUFFIXES = (".npz", ".csv")

Drawing = Callable[..., object]  # a function that draws on the axes in its argument `ax`


def write_columns(
    path: Path,
    columns: Mapping[str, ArrayLike],
    classes: list[str] | None = None,
    **extra: ArrayLike,
) -> None:
    """Write some columns as ``.npz`` or as CSV, according to the suffix of `path`.

    In CSV a two-dimensional array becomes several columns, which are named after the `classes` or
    else numbered, and a complex column becomes two. Only an ``.npz`` holds the `extra` arrays.
    """
    if path.suffix.lower() == ".npz":
        if classes:
            extra["classes"] = classes
        with replacing(path) as file:
            np.savez(file, **columns, **extra)  # type: ignore[arg-type]
        return
    real_columns = {}
    for name, vector in _as_vectors(columns, classes).items():
        if vector.dtype.kind == "c":
            real_columns[f"{name}_real"] = vector.real
            real_columns[f"{name}_imag"] = vector.imag
        else:
            real_columns[name] = vector
    write_table(path, real_columns)


def _as_vectors(
    arrays: Mapping[str, ArrayLike], classes: list[str] | None
) -> dict[str, np.ndarray]:
    """Return the arrays, with each two-dimensional one split into its columns."""
    vectors = {}
    for name, values in arrays.items():
        array = np.asarray(values)
        if array.ndim <= 1:
            vectors[name] = array
            continue
        for index, vector in enumerate(array.T):
            suffix = classes[index] if classes else index
            vectors[f"{name}_{suffix}"] = vector
    return vectors


def write_plot(path: Path, *drawings: Drawing) -> None:
    """Write a picture that has one panel for each of the `drawings`."""
    pyplot = load_pyplot()
    size = (8, 4 * len(drawings))
    figure, axes = pyplot.subplots(len(drawings), figsize=size, layout="constrained", squeeze=False)
    try:
        for draw, ax in zip(drawings, axes.flat, strict=True):
            draw(ax=ax)
        with replacing(path) as file:
            figure.savefig(file, format=path.suffix[1:].lower())
    finally:
        pyplot.close(figure)


def print_warning(message: object) -> None:
    """Print a line on standard error, after the program's name."""
    print(f"fastgamp: {message}", file=sys.stderr)


def print_summary(summary: Mapping[str, object], as_json: bool) -> None:
    """Print a command's summary, as JSON or as aligned lines of a name and a value."""
    if as_json:
        print(json.dumps(_to_json_types(summary)))
        return
    width = max(map(len, summary)) + 2
    for name, value in summary.items():
        label = name.replace("_", " ") + ":"
        print(label.ljust(width) + _to_text(_to_json_types(value)))


def _to_json_types(value: object) -> object:
    """Return `value` in the types that JSON has. A number that is not finite becomes None."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {name: _to_json_types(member) for name, member in value.items()}
    if isinstance(value, list | tuple):
        return [_to_json_types(member) for member in value]
    if isinstance(value, complex):
        return [value.real, value.imag]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


def _to_text(value: object) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{name}={_to_text(member)}" for name, member in value.items())
    if isinstance(value, list):
        return " ".join(map(_to_text, value)) or "none"
    if isinstance(value, float):
        return f"{value:.6g}"
    return str(value)
