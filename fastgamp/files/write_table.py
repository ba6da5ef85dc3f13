"""Writes CSV that is safe to open in a spreadsheet."""

import csv
import io
import itertools
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from fastgamp.files.safety import replacing


def write_table(path: Path, columns: Mapping[str, ArrayLike]) -> None:
    """Write columns as CSV, atomically. Text that a spreadsheet would run is quoted with ``'``."""
    with replacing(path) as file:
        text = io.TextIOWrapper(file, "utf-8", newline="")
        rows = zip(*(np.asarray(cells).tolist() for cells in columns.values()), strict=True)
        csv.writer(text).writerows(map(_inert, row) for row in itertools.chain([columns], rows))
        text.detach()


def _inert(cell: object) -> object:
    text = cell if isinstance(cell, str) else ""
    return f"'{text}" if text.lstrip()[:1] in tuple("=+-@") or text[:1] in ("\t", "\r") else cell
