"""Rows of one length, as pandas parses them."""

import csv
import functools
import io
import warnings
from array import array
from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fastgamp.files import limits
from fastgamp.files.tables import cells
from fastgamp.files.tables.column import Column, Origin, Texts
from fastgamp.files.tables.outline import Outline, Row
from fastgamp.files.tables.table import Table

if TYPE_CHECKING:
    from pandas import DataFrame

_SWAPPED_MARKS = bytes.maketrans(b".,", b",.")
_WIDE = 1000  # beyond it pandas' blocks have few rows, and each costs as much as a whole column


class Grid(NamedTuple):
    """CSV that holds only data, and where its rows were in the file."""

    text: bytes
    delimiter: str
    lines: np.ndarray
    width: int
    is_tidy: bool = False
    shortest: Row | None = None  # if a row ended before the last column


def tidied(rows: Iterable[Row], outline: Outline, origin: Origin, is_cut: bool) -> Table:
    """The table of any rows. If they were cut from text, a short one may have lost any cell."""
    text, lines, width = io.StringIO(), array("q"), outline.width
    write, shortest, spare = csv.writer(text, delimiter="\t").writerow, None, 1 << 20
    for row in rows:
        if (lacking := width - len(row.cells)) and row.extent > width:
            raise ValueError(_misfit(row, row.extent, width, origin))
        if lacking > 0 and (shortest is None or len(row.cells) < len(shortest.cells)):
            shortest = row
        if (spare := spare + 16 * len(row.cells) - width) < 0:  # padding would dwarf the content
            raise ValueError(_misfit(row, len(row.cells), width, origin))
        write(row.cells[:width] + [""] * lacking if lacking else row.cells)
        lines.append(row.line)
        if not len(lines) % 1024:
            limits.check_table(len(lines), width)
    if not lines:
        raise ValueError("it has a header but no rows")
    shortest = shortest if is_cut else None
    grid = Grid(text.getvalue().encode(), "\t", np.array(lines), width, True, shortest)
    text.close()
    if (table := read(grid, outline, origin)) is None:
        raise ValueError("its rows cannot be told apart")
    return table


def read(grid: Grid, outline: Outline, origin: Origin) -> Table | None:
    """The table, unless the rows turn out to need tidying."""
    limits.check_table(len(grid.lines), outline.width)
    if (numbers := _numbers(grid, origin.decimal)) is None:
        return None
    names, short = (outline.names or []) + [""] * outline.width, grid.shortest
    unread = {k for k, own in enumerate(numbers) if own is None or np.isnan(own[0])}
    together = functools.cache(lambda: _texts(grid, sorted(unread)))  # since each takes a pass

    def texts(k: int) -> Texts:
        return (together() if k in unread else _texts(grid, [k]))[k]

    columns = []
    for k, parsed in enumerate(numbers):
        if names[k] or k not in unread or any(texts(k).levels):
            defect = ""
            if short and k >= len(short.cells):
                defect = _misfit(short, len(short.cells), outline.width, origin)
            read_texts = functools.partial(texts, k)
            columns.append(Column(names[k], parsed, read_texts, grid.lines, origin, defect))
    table = Table.of(columns, origin, outline.names is not None)
    return replace(table, is_remark=outline.is_remark, doubt=outline.doubt)


def _misfit(row: Row, count: int, width: int, origin: Origin) -> str:
    return f"{origin.unit} {row.line} has {count:,} cells, but the table has {width:,} columns"


def _numbers(grid: Grid, decimal: str | None) -> list[np.ndarray | None] | None:
    """Each column's, if it holds only plain ones."""
    import pandas

    if decimal == ",":  # pandas' own option would let some points through
        delimiter = grid.delimiter.encode().translate(_SWAPPED_MARKS).decode()
        grid = grid._replace(text=grid.text.translate(_SWAPPED_MARKS), delimiter=delimiter)
    is_exact = tuple(map(int, pandas.__version__.split(".")[:2])) >= (3, 1)
    options = {} if is_exact else {"float_precision": "round_trip"}
    try:
        frame = _parsed(grid, na_values=cells.MISSING, **options)
    except (pandas.errors.ParserError, pandas.errors.EmptyDataError) as error:
        if "out of memory" in str(error):
            raise MemoryError from None
        return None
    if frame.shape != (len(grid.lines), grid.width):
        return None
    return [own.to_numpy() if own.dtype.kind in "iuf" else None for _, own in frame.items()]


def _texts(grid: Grid, places: list[int]) -> dict[int, Texts]:
    import pandas

    if not places:
        return {}
    frame, found = _parsed(grid, usecols=places, dtype=object, na_filter=False), {}
    for k, column in frame.items():
        codes, levels = pandas.factorize(column.to_numpy())
        found[k] = Texts([level.strip() for level in levels], codes)
    return found


def _parsed(grid: Grid, **options: object) -> "DataFrame":
    import pandas

    with warnings.catch_warnings(action="ignore", category=pandas.errors.DtypeWarning):
        return pandas.read_csv(
            io.BytesIO(grid.text),
            sep=grid.delimiter,
            header=None,
            keep_default_na=False,
            skipinitialspace=not grid.is_tidy and grid.delimiter != " ",
            skip_blank_lines=not grid.is_tidy,
            low_memory=grid.width < _WIDE,
            **options,
        )
