"""From rows of one length to a table. pyarrow or pandas parses them."""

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

_BLOCK_ROWS = 2048  # enough to repay what pyarrow spends on each column of a block
_SWAPPED_MARKS = bytes.maketrans(b".,", b",.")


class Grid(NamedTuple):
    """CSV that holds only data, and where its rows were in the file."""

    text: bytes
    delimiter: str
    width: int
    lines: np.ndarray
    shortest: Row | None = None  # if a row ended before the last column


def tidied(rows: Iterable[Row], outline: Outline, origin: Origin, is_cut: bool) -> Table:
    """Return the table of any rows. If they were cut from text, a short one may lack any cell."""
    buffer, lines, width = io.BytesIO(), array("q"), outline.width
    text = io.TextIOWrapper(buffer, "utf-8", newline="")
    write, shortest, spare = csv.writer(text, delimiter="\t").writerow, None, 1 << 20
    for row in rows:
        if (lacking := width - len(row.cells)) and row.extent > width:
            raise ValueError(_misfit(row, row.extent, width, origin))
        if is_cut and lacking > 0 and (shortest is None or len(row.cells) < len(shortest.cells)):
            shortest = row
        if (spare := spare + 16 * len(row.cells) - width) < 0:  # padding would dwarf the content
            raise ValueError(_misfit(row, len(row.cells), width, origin))
        if not len(lines) % _BLOCK_ROWS:
            limits.check_table(len(lines), width)
        write(row.cells[:width] + [""] * lacking if lacking else row.cells)
        lines.append(row.line)
    if not lines:
        raise ValueError("it has a header but no rows")
    text.flush()
    grid = Grid(buffer.getvalue(), "\t", width, np.array(lines), shortest)
    if (table := read(grid, outline, origin, is_tidy=True)) is None:
        raise ValueError("its rows cannot be told apart")
    return table


def read(grid: Grid, outline: Outline, origin: Origin, is_tidy: bool = False) -> Table | None:
    """Return the table, unless the rows turn out to need tidying."""
    limits.check_table(len(grid.lines), grid.width)
    try:
        numbers = _parse(grid, origin.decimal or ".", is_tidy=is_tidy)
    except ValueError:
        return None
    if len(numbers) != grid.width or len(numbers[0]) != len(grid.lines):
        return None
    names, short = (outline.names or []) + [""] * grid.width, grid.shortest
    parsed = [values if values.dtype.kind in "iuf" else None for values in numbers]
    unread = {k for k, values in enumerate(parsed) if values is None or np.isnan(values[0])}
    together = functools.cache(lambda: _texts(grid, sorted(unread)))  # since each takes a pass

    def texts(k: int) -> Texts:
        return (together() if k in unread else _texts(grid, [k]))[k]

    columns = []
    for k, values in enumerate(parsed):
        if names[k] or k not in unread or any(texts(k).levels):
            defect = ""
            if short and k >= len(short.cells):
                defect = _misfit(short, len(short.cells), grid.width, origin)
            read_texts = functools.partial(texts, k)
            columns.append(Column(names[k], values, read_texts, grid.lines, origin, defect))
    table = Table.of(columns, origin, outline.names is not None)
    return replace(
        table, header_is_comment=outline.header_is_comment, doubt=table.doubt or outline.doubt
    )


def _misfit(row: Row, count: int, width: int, origin: Origin) -> str:
    return f"{origin.unit} {row.line} has {count:,} cells, but the table has {width:,} columns"


def _texts(grid: Grid, places: list[int]) -> dict[int, Texts]:
    return dict(zip(places, map(Texts.of, _parse(grid, as_text=places)), strict=True))


def _parse(
    grid: Grid, decimal: str = ".", as_text: list[int] | None = None, is_tidy: bool = True
) -> list[np.ndarray]:
    """Return all columns, as numbers where they are plain ones, or only some `as_text`.

    A row of another length than the rest raises a ValueError.
    """
    # pyarrow is the faster on long columns, but spends much time and memory on each.
    if grid.width > len(grid.lines) or not find_spec("pyarrow"):
        return _parse_by_pandas(grid, decimal, as_text, is_tidy)
    import pyarrow.csv

    text = grid.text
    if b"x" in text and not as_text:
        text = text.replace(b"0x", b"_x")  # a code like 0x1F is no number
    chosen = [f"f{k}" for k in as_text or ()]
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
            include_columns=chosen,
            column_types=dict.fromkeys(chosen, pyarrow.string()),
        ),
        memory_pool=pyarrow.system_memory_pool(),  # the default one reserves gigabytes
    )
    return [column.to_numpy() for column in table.columns]


def _parse_by_pandas(
    grid: Grid, decimal: str, as_text: list[int] | None, is_tidy: bool
) -> list[np.ndarray]:
    import pandas

    text, delimiter = grid.text, grid.delimiter
    options: dict[str, Any] = {"usecols": as_text, "dtype": object, "na_filter": False}
    if not as_text:
        options = {"na_values": cells.MISSING}
    if tuple(map(int, pandas.__version__.split(".")[:2])) < (3, 1):  # whose default loses digits
        options["float_precision"] = "round_trip"
    if decimal == ",":  # pandas' own option would let some points through
        text, delimiter = text.translate(_SWAPPED_MARKS), delimiter.translate(_SWAPPED_MARKS)
    options |= {"header": None, "keep_default_na": False, "low_memory": False}
    frame = pandas.read_csv(io.BytesIO(text), sep=delimiter, **options)
    is_full = text.count(delimiter.encode()) == len(frame) * (grid.width - 1) and b'"' not in text
    if not (is_tidy or is_full) and frame.iloc[:, -1].isna().any():
        raise ValueError("a short row may have been padded")
    return [column.to_numpy() for _, column in frame.items()]
