"""CSV and its kin, as people, spreadsheets and programs save them."""

import csv
import re
from dataclasses import replace

import numpy as np

from fastgamp.files.tables import grid
from fastgamp.files.tables.column import Origin
from fastgamp.files.tables.dialect import SPACES, find_decimal_mark, find_delimiter, rows_of, split
from fastgamp.files.tables.grid import Grid
from fastgamp.files.tables.outline import Outline
from fastgamp.files.tables.rows import Row, sample_of
from fastgamp.files.tables.table import Table

# Excel lets a first line like sep=; declare the delimiter.
_DELIMITER_DECLARATION = re.compile(rb'\s*"?sep=([^\n"\x80-\xff])"?[;,\t]*(?=\n)')


def read(text: bytes, origin: Origin) -> Table:
    """Return the table in a text that `as_utf8` gave."""
    declaration = _DELIMITER_DECLARATION.match(text)
    if declaration:
        # The line ends stay, so that the rows keep their numbers.
        text = b"\n" * declaration[0].count(b"\n") + text[declaration.end() :]
        delimiter = declaration[1].decode().replace(" ", SPACES)
    else:
        delimiter = find_delimiter(text, origin.decimal)
    try:
        return _read_with_delimiter(text, delimiter, origin)
    except csv.Error as error:
        raise ValueError(str(error)) from None


def _read_with_delimiter(text: bytes, delimiter: str, origin: Origin) -> Table:
    sample = sample_of(rows_of(text, delimiter))
    outline = Outline(sample, origin, lambda comment: split(comment, delimiter))
    if not origin.decimal:
        data = [row for row in sample if row.line >= outline.first_line]
        origin = replace(origin, decimal=find_decimal_mark(text, delimiter, data))
    if outline.width == 1 and origin.decimal == ",":
        origin.notes.add("it is read as one column, with decimal commas")
    unchanged = _grid_of_unchanged_text(text, delimiter, outline)
    if unchanged:
        table = grid.read(unchanged, outline, origin)
        if table:
            return table
    # In a single column, a spreadsheet writes a blank cell as an empty line.
    rows = outline.data_rows(rows_of(text, delimiter), fill_absent_lines=outline.width == 1)
    return grid.read_rows(rows, outline, origin, is_from_text=True)


def _grid_of_unchanged_text(text: bytes, delimiter: str, outline: Outline) -> Grid | None:
    """Return the data, if each line may be a whole row. Most files are so, and need no tidying."""
    start = 0
    for _ in range(outline.first_line - 1):
        start = text.index(b"\n", start) + 1
    end = len(text)
    while text.endswith(b"\n", start, end):
        end -= 1
    body = text[start:end]

    last_cells = split(body[body.rfind(b"\n") + 1 :].decode(), delimiter)
    if outline.may_be_footer(Row(0, last_cells)) or len(last_cells) != outline.width:
        return None
    may_start_blank = outline.start_line < outline.first_line
    # The tests with `in` are much faster than the searches that they spare.
    has_comments = b"#" in body and re.search(rb'\n[ \t"]*#', body)
    has_padded_quotes = b'"' in body and delimiter[0] != " " and re.search(rb'[\n,;|\t] +"', body)
    has_tabs_among_spaces = delimiter == SPACES and b"\t" in body
    if may_start_blank or has_comments or has_padded_quotes or has_tabs_among_spaces:
        return None
    height = np.count_nonzero(np.frombuffer(body, np.uint8) == ord("\n")) + 1
    return Grid(body, delimiter[0], outline.width, lines=outline.first_line + np.arange(height))
