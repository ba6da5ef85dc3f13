"""The parsing of rows of one length into a table, by pyarrow or pandas."""

import csv
import functools
import io
from array import array
from collections.abc import Iterable
from dataclasses import replace
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np

from fastgamp.files import limits
from fastgamp.files.tables import cells
from fastgamp.files.tables.column import Column, Origin, Texts
from fastgamp.files.tables.outline import Outline
from fastgamp.files.tables.rows import Row
from fastgamp.files.tables.table import Table
from fastgamp.kernels.pool import default_threads

# A block of this many rows repays what pyarrow spends on each of its columns.
_BLOCK_ROWS = 2048
# Short rows are padded only while the table has at most so many cells, and so many more for each
# cell of the file. Else one long row could make a small file fill the memory.
_FREE_CELLS = 1 << 20
_CELLS_PER_GIVEN_CELL = 16

_SWAP_POINT_AND_COMMA = bytes.maketrans(b".,", b",.")


class Grid(NamedTuple):
    """CSV that holds only data.

    Attributes
    ----------
    lines : ndarray
        Where each row was in the file.
    shortest : Row or None
        The shortest row, if any ended before the last column and was padded.
    """

    text: bytes
    delimiter: str
    width: int
    lines: np.ndarray
    shortest: Row | None = None


def read_rows(rows: Iterable[Row], outline: Outline, origin: Origin, is_from_text: bool) -> Table:
    """Return the table of rows of any lengths.

    A short row of a sheet ends in blanks. If it `is_from_text`, it may have lost any of its cells,
    so the columns past its end cannot be used.
    """
    table = read(_tidy(rows, outline.width, origin, is_from_text), outline, origin, is_tidy=True)
    if table is None:
        raise ValueError("its rows cannot be told apart")
    return table


def _tidy(rows: Iterable[Row], width: int, origin: Origin, is_from_text: bool) -> Grid:
    """Write the rows as CSV, with `width` cells in each."""
    buffer = io.BytesIO()
    text = io.TextIOWrapper(buffer, "utf-8", newline="")
    writer = csv.writer(text, delimiter="\t")
    lines = array("q")
    shortest = None
    cell_budget = _FREE_CELLS
    for row in rows:
        length = len(row.cells)
        if length > width and row.extent > width:
            raise ValueError(_wrong_length(row, row.extent, width, origin))
        if is_from_text and length < width and (shortest is None or length < len(shortest.cells)):
            shortest = row
        cell_budget += _CELLS_PER_GIVEN_CELL * length - width
        if cell_budget < 0:
            raise ValueError(_wrong_length(row, length, width, origin))
        if len(lines) % _BLOCK_ROWS == 0:
            limits.check_table(len(lines), width)
        if length == width:
            writer.writerow(row.cells)
        else:
            writer.writerow(row.cells[:width] + [""] * (width - length))
        lines.append(row.line)
    if not lines:
        raise ValueError("it has a header but no rows")
    text.flush()
    return Grid(buffer.getvalue(), "\t", width, np.array(lines), shortest)


def _wrong_length(row: Row, length: int, width: int, origin: Origin) -> str:
    return f"{origin.unit} {row.line} has {length:,} cells, but the table has {width:,} columns"


def read(grid: Grid, outline: Outline, origin: Origin, is_tidy: bool = False) -> Table | None:
    """Return the table, or None if the rows turn out to differ in length."""
    limits.check_table(len(grid.lines), grid.width)
    try:
        arrays = _parse(grid, origin.decimal or ".", is_tidy=is_tidy)
    except ValueError:
        return None
    if len(arrays) != grid.width or len(arrays[0]) != len(grid.lines):
        return None
    columns = _to_columns(grid, arrays, outline.names or [], origin)
    table = Table.from_columns(columns, origin, has_header=outline.names is not None)
    hint = table.hint or outline.hint
    return replace(table, header_is_comment=outline.header_is_comment, hint=hint)


def _to_columns(
    grid: Grid, arrays: list[np.ndarray], names: list[str], origin: Origin
) -> list[Column]:
    """Return the parsed `arrays` as columns, but for those that have neither a name nor a cell."""
    parsed = [values if values.dtype.kind in "iuf" else None for values in arrays]
    # Reading texts takes a pass over the grid, so the columns that will need theirs share one.
    need_texts = {k for k, values in enumerate(parsed) if values is None or np.isnan(values[0])}
    shared_pass = functools.cache(lambda: _read_texts(grid, sorted(need_texts)))

    def texts_of(index: int) -> Texts:
        texts = shared_pass() if index in need_texts else _read_texts(grid, [index])
        return texts[index]

    columns = []
    for index, values in enumerate(parsed):
        name = names[index] if index < len(names) else ""
        if not name and index in need_texts and not any(texts_of(index).levels):
            continue
        defect = ""
        if grid.shortest and index >= len(grid.shortest.cells):
            defect = _wrong_length(grid.shortest, len(grid.shortest.cells), grid.width, origin)
        read_texts = functools.partial(texts_of, index)
        columns.append(Column(name, values, read_texts, grid.lines, origin, defect))
    return columns


def _read_texts(grid: Grid, indices: list[int]) -> dict[int, Texts]:
    arrays = _parse(grid, as_text=indices)
    return {index: Texts.of(values) for index, values in zip(indices, arrays, strict=True)}


def _parse(
    grid: Grid, decimal: str = ".", as_text: list[int] | None = None, is_tidy: bool = True
) -> list[np.ndarray]:
    """Return all columns, as numbers where they are plain ones, or only some `as_text`.

    A row of another length than the rest raises a ValueError.
    """
    # pyarrow is the faster on long columns, but spends much time and memory on each.
    if grid.width > len(grid.lines) or not find_spec("pyarrow"):
        return _parse_with_pandas(grid, decimal, as_text, is_tidy)
    return _parse_with_pyarrow(grid, decimal, as_text)


def _parse_with_pyarrow(grid: Grid, decimal: str, as_text: list[int] | None) -> list[np.ndarray]:
    import pyarrow.csv

    text = grid.text
    if b"x" in text and not as_text:
        text = text.replace(b"0x", b"_x")  # pyarrow would read a code like 0x1F as a number.
    text_names = [f"f{index}" for index in as_text or ()]
    block_size = int(np.clip(_BLOCK_ROWS * len(text) // len(grid.lines), 1 << 20, 1 << 30))
    table = pyarrow.csv.read_csv(
        pyarrow.py_buffer(text),
        pyarrow.csv.ReadOptions(
            use_threads=default_threads() > 1, block_size=block_size, autogenerate_column_names=True
        ),
        pyarrow.csv.ParseOptions(delimiter=grid.delimiter, newlines_in_values=b'"' in text),
        pyarrow.csv.ConvertOptions(
            null_values=list(cells.MISSING),
            decimal_point=decimal,
            include_columns=text_names,
            column_types=dict.fromkeys(text_names, pyarrow.string()),
        ),
        memory_pool=pyarrow.system_memory_pool(),  # The default pool reserves gigabytes.
    )
    return [column.to_numpy() for column in table.columns]


def _parse_with_pandas(
    grid: Grid, decimal: str, as_text: list[int] | None, is_tidy: bool
) -> list[np.ndarray]:
    import pandas

    options: dict[str, Any] = {"header": None, "keep_default_na": False, "low_memory": False}
    if as_text:
        options |= {"usecols": as_text, "dtype": object, "na_filter": False}
    else:
        options["na_values"] = cells.MISSING
    # Before version 3.1, the default parser of numbers loses digits.
    if tuple(map(int, pandas.__version__.split(".")[:2])) < (3, 1):
        options["float_precision"] = "round_trip"
    text = grid.text
    delimiter = grid.delimiter
    if decimal == ",":
        # With its option decimal=",", pandas would still accept a point in some cells.
        text = text.translate(_SWAP_POINT_AND_COMMA)
        delimiter = delimiter.translate(_SWAP_POINT_AND_COMMA)
    frame = pandas.read_csv(io.BytesIO(text), sep=delimiter, **options)

    n_delimiters = len(frame) * (grid.width - 1)
    are_rows_whole = is_tidy or (
        text.count(delimiter.encode()) == n_delimiters and b'"' not in text
    )
    if not are_rows_whole and frame.iloc[:, -1].isna().any():
        raise ValueError("a short row may have been padded")
    return [column.to_numpy() for _, column in frame.items()]
