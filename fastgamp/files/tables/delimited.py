"""CSV and its kin, as people, spreadsheets and programs save them."""

import csv
import re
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
        # In a single column, a spreadsheet writes a blank cell as an empty line.
        rows = outline.body(rows_of(text, delimiter), has_gaps=outline.width == 1)
        return grid.tidied(rows, outline, origin, is_cut=True)
    except csv.Error as error:
        raise ValueError(str(error)) from None


def _as_it_is(text: bytes, delimiter: str, outline: Outline) -> Grid | None:
    """Return the data, if each line may be a whole row. Most files are so, and need no tidying."""
    start, end = 0, len(text)
    for _ in range(outline.first_line - 1):
        start = text.index(b"\n", start) + 1
    while text.endswith(b"\n", start, end):
        end -= 1
    body = text[start:end]
    last = split(body[body.rfind(b"\n") + 1 :].decode(), delimiter)
    is_framed = outline.may_close(Row(0, last)) or outline.start_line < outline.first_line
    if is_framed or len(last) != outline.width:
        return None
    has_comments = b"#" in body and re.search(rb'\n[ \t"]*#', body)
    has_padded_quotes = b'"' in body and delimiter[0] != " " and re.search(rb'[\n,;|\t] +"', body)
    if has_comments or has_padded_quotes or (delimiter == SPACES and b"\t" in body):
        return None
    height = np.count_nonzero(np.frombuffer(body, np.uint8) == ord("\n")) + 1
    lines = outline.first_line + np.arange(height)
    return Grid(body, delimiter[0], outline.width, lines)
