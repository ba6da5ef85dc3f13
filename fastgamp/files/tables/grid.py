"""Rows of one length, as pandas parses them."""

import csv
import functools
import io
from array import array
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fastgamp.files import limits
from fastgamp.files.tables import cells
from fastgamp.files.tables.column import Column, Origin, Texts
from fastgamp.files.tables.outline import Outline
from fastgamp.files.tables.rows import Row
from fastgamp.files.tables.table import Table
from fastgamp.kernels.pool import default_threads

if TYPE_CHECKING:
    from pandas import DataFrame

# A block is worth a thread, and has rows enough to repay what pandas spends on each column.
BLOCK_BYTES, BLOCK_ROWS = 1 << 22, 2048
_MOST_THREADS = 4

_SWAPPED_MARKS = bytes.maketrans(b".,", b",.")


class Grid(NamedTuple):
    """Blocks of CSV that hold only data, and where their rows were in the file."""

    blocks: list[memoryview]
    delimiter: str
    lines: np.ndarray
    has_spaces: bool = False  # which may stand before a quote, but are slow to skip
    is_tidy: bool = False
    shortest: Row | None = None  # if a row ended before the last column


def tidied(rows: Iterable[Row], outline: Outline, origin: Origin, is_cut: bool) -> Table:
    """The table of any rows. If they were cut from text, a short one may have lost any cell."""
    text, blocks, lines, width = io.StringIO(), [], array("q"), outline.width
    write, shortest, spare = csv.writer(text, delimiter="\t").writerow, None, 1 << 20
    for row in rows:
        if (lacking := width - len(row.cells)) and row.extent > width:
            raise ValueError(_misfit(row, row.extent, width, origin))
        if lacking > 0 and (shortest is None or len(row.cells) < len(shortest.cells)):
            shortest = row
        if (spare := spare + 16 * len(row.cells) - width) < 0:  # padding would dwarf the content
            raise ValueError(_misfit(row, len(row.cells), width, origin))
        if not len(lines) % BLOCK_ROWS and text.tell() > BLOCK_BYTES:
            limits.check_table(len(lines), width)
            blocks.append(memoryview(text.getvalue().encode()))
            text.truncate(text.seek(0))
        write(row.cells[:width] + [""] * lacking if lacking else row.cells)
        lines.append(row.line)
    if not lines:
        raise ValueError("it has a header but no rows")
    blocks.append(memoryview(text.getvalue().encode()))
    text.close()
    grid = Grid(blocks, "\t", np.array(lines), is_tidy=True, shortest=shortest if is_cut else None)
    if (table := read(grid, outline, origin)) is None:
        raise ValueError("its rows cannot be told apart")
    return table


def read(grid: Grid, outline: Outline, origin: Origin) -> Table | None:
    """The table, unless the rows turn out to need tidying."""
    limits.check_table(len(grid.lines), outline.width)
    if (numbers := _numbers(grid, outline.width, origin.decimal)) is None:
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


def _numbers(grid: Grid, width: int, decimal: str | None) -> list[np.ndarray | None] | None:
    """Each column's, if it holds only plain ones."""
    import pandas

    if decimal == ",":  # pandas' own option would let some points through
        blocks = [memoryview(bytes(block).translate(_SWAPPED_MARKS)) for block in grid.blocks]
        grid = grid._replace(blocks=blocks, delimiter=grid.delimiter.translate(_SWAPPED_MARKS))
    is_exact = tuple(map(int, pandas.__version__.split(".")[:2])) >= (3, 1)
    options = {} if is_exact else {"float_precision": "round_trip"}
    try:
        frames = _parsed(grid, na_values=cells.MISSING, **options)
    except (pandas.errors.ParserError, pandas.errors.EmptyDataError) as error:
        if "out of memory" in str(error):
            raise MemoryError from None
        return None
    if sum(map(len, frames)) != len(grid.lines) or any(own.shape[1] != width for own in frames):
        return None
    found: list[np.ndarray | None] = []
    room = np.empty((width, len(grid.lines)))  # one large array is far quicker to get than many
    for parts, row in zip(_columns(frames), room, strict=True):
        if all(part.dtype.kind in "iuf" for part in parts):
            found.append(np.concatenate(parts, out=row.view(np.result_type(*parts))))
        else:
            found.append(None)
    return found


def _texts(grid: Grid, places: list[int]) -> dict[int, Texts]:
    import pandas

    columns = _columns(_parsed(grid, usecols=places, dtype=object, na_filter=False))
    pairs = zip(places, (pandas.factorize(np.concatenate(own)) for own in columns), strict=True)
    return {k: Texts([own.strip() for own in levels], codes) for k, (codes, levels) in pairs}


class _Stream(io.IOBase):
    """Gives pandas a block a piece at a time. `io.BytesIO` would copy it all."""

    def __init__(self, block: memoryview) -> None:
        self._rest = block

    def read(self, size: int = -1) -> bytes:
        size = len(self._rest) if size < 0 else size
        piece, self._rest = self._rest[:size], self._rest[size:]
        return bytes(piece)


def _parsed(grid: Grid, **options: object) -> "list[DataFrame]":
    import pandas

    def parse(block: memoryview) -> "DataFrame":
        return pandas.read_csv(
            _Stream(block),
            sep=grid.delimiter,
            header=None,
            keep_default_na=False,
            skipinitialspace=grid.has_spaces and grid.delimiter != " ",
            skip_blank_lines=not grid.is_tidy,
            low_memory=False,
            **options,
        )

    if len(grid.blocks) == 1:
        return [parse(grid.blocks[0])]
    with ThreadPoolExecutor(min(default_threads(), _MOST_THREADS)) as pool:
        return list(pool.map(parse, grid.blocks))


def _columns(frames: "list[DataFrame]") -> Iterator[list[np.ndarray]]:
    """Each one's parts."""
    for parts in zip(*(frame.items() for frame in frames), strict=True):
        yield [part.to_numpy() for _, part in parts]
