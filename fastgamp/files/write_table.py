"""Writes CSV that is safe to open in a spreadsheet."""

import csv
import io
import itertools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fastgamp.files.safety import replacing


def write_table(path: Path, columns: Mapping[str, Sequence[Any] | np.ndarray]) -> None:
    """Write columns as CSV, atomically. Text that a spreadsheet would run is quoted with ``'``."""
    with replacing(path) as file:
        text = io.TextIOWrapper(file, "utf-8", newline="")
        rows = zip(*(np.asarray(cells).tolist() for cells in columns.values()), strict=True)
        csv.writer(text).writerows(map(_inert, row) for row in itertools.chain([columns], rows))
        text.detach()


def _inert(cell: Any) -> Any:
    runs = isinstance(cell, str) and (
        cell.lstrip()[:1] in tuple("=+-@") or cell[:1] in ("\t", "\r")
    )
    return f"'{cell}" if runs else cell
