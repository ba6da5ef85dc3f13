"""CSV and its kin, as people, spreadsheets and programs save them."""

import csv
import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fastgamp.files.tables import grid
from fastgamp.files.tables.column import Origin
from fastgamp.files.tables.dialect import SPACES, decimal_of, delimiter_of, rows_of, split
from fastgamp.files.tables.grid import Grid
from fastgamp.files.tables.outline import Outline
from fastgamp.files.tables.rows import Row, sample_of
from fastgamp.files.tables.table import Table

_DECLARED = re.compile(rb'\s*"?sep=([^\n"\x80-\xff])"?[;,\t]*(?=\n)')
_CACHED = 1 << 18  # the bytes that are examined at a time


def read(text: bytes, origin: Origin) -> Table:
    """The table in a text from `as_utf8`."""
    if declared := _DECLARED.match(text):
        text = b"\n" * declared[0].count(b"\n") + text[declared.end() :]
        delimiter = declared[1].decode().replace(" ", SPACES)
    else:
        delimiter = delimiter_of(text, origin.decimal)
    try:
        sample = sample_of(rows_of(text, delimiter))
        outline = Outline(sample, origin, lambda remark: split(remark, delimiter))
        data = [row for row in sample if row.line >= outline.first_line]
        origin = replace(origin, decimal=origin.decimal or decimal_of(text, delimiter, data))
        if outline.width == 1 and origin.decimal == ",":
            origin.notes.add("it is read as one column, with decimal commas")
        found = _as_it_is(text, delimiter, outline)
        if table := found and grid.read(found, outline, origin):
            return table
        return grid.tidied(outline.body(rows_of(text, delimiter)), outline, origin, is_cut=True)
    except csv.Error as error:
        raise ValueError(str(error)) from None


def _as_it_is(text: bytes, delimiter: str, outline: Outline) -> Grid | None:
    """The data, if each of its lines is a whole row. Most files are so, and need no tidying."""
    start, end = 0, len(text)
    for _ in range(outline.first_line - 1):
        start = text.index(b"\n", start) + 1
    while text.endswith(b"\n", start, end):
        end -= 1
    last = split(text[text.rfind(b"\n", 0, end) + 1 : end].decode(), delimiter)
    blank = f"\n{delimiter[0] * (outline.width - 1)}\n".encode()
    if not last or outline.may_close(Row(0, last)) or text.find(blank, start, end) >= 0:
        return None
    runs = _runs(text, start, end, (end - start) // _CACHED)
    heights = [_height(text[run], delimiter[0].encode(), outline.width) for run in runs]
    if not all(heights):
        return None
    pairs = min((end - start) / grid.BLOCK_BYTES, sum(heights) / grid.BLOCK_ROWS) / 2
    blocks = [memoryview(text)[run] for run in _runs(text, start, end, 2 * round(pairs))]
    return Grid(blocks, delimiter[0], outline.first_line + np.arange(sum(heights)), b" " in text)


def _runs(text: bytes, start: int, end: int, count: int) -> Iterator[slice]:
    """About `count` equal runs of lines, or one, each without its last line end."""
    for left in range(count, 1, -1):
        if (cut := text.find(b"\n", start + (end - start) // left, end)) > 0:
            yield slice(start, cut)
            start = cut + 1
    yield slice(start, end)


def _height(block: bytes, separator: bytes, width: int) -> int:
    """Its count of lines, if they have `width` cells on average; pandas refuses any with more."""
    if b'"' in block:
        block = block.translate(None, bytes(set(range(256)) - set(separator + b'\t\n"#')))
        block = re.sub(rb'"[^"\n]*"', b"", block.replace(b'""', b""))
    if any(odd in block for odd in {b'"', b"#", b"\t"} - {separator}):
        return 0
    codes = np.frombuffer(block, np.uint8)
    height = int(np.count_nonzero(codes == ord("\n"))) + 1
    return height if np.count_nonzero(codes == ord(separator)) == height * (width - 1) else 0
