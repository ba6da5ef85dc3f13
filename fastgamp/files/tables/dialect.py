"""The delimiter and the decimal mark of a text, and the cutting of it into rows of cells."""

import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress

from fastgamp.files import limits
from fastgamp.files.tables import cells
from fastgamp.files.tables.rows import (
    CLEAR_COMMENT,
    Row,
    likely_data,
    sample_of,
    usual_length,
    without_comments,
)

SPACES = " +"  # This delimiter is any run of spaces.
_NO_DELIMITER = "\x1f"  # No table has this character, so it leaves one column.
# The earlier of these wins a tie, because a comma may be a decimal mark.
_DELIMITERS = ("\t", ";", "|", ",", SPACES, " ")
_ANY_DELIMITER = re.compile("[\t;|,]")


def rows_of(text: bytes, delimiter: str) -> Iterator[Row]:
    """Yield each row that is not an empty line. A comment is one cell, whatever it holds."""
    row_lines: list[str] = []  # The reader has taken these for the row that it is reading.
    first_line = 1
    padding = " \n" if delimiter == "\t" else " \t\n"

    def prepared_lines() -> Iterator[str]:
        nonlocal first_line
        for number, line in enumerate(io.TextIOWrapper(io.BytesIO(text), "utf-8", newline="\n"), 1):
            starts_row = not row_lines
            if starts_row:
                if line == "\n":
                    continue
                first_line = number
            if len(line) > limits.MAX_WIDTH:
                limits.check_table(0, line.count(delimiter[0]) - line.count("  "))
            if delimiter == SPACES:
                # A line of spaces is a row of blank cells, which only quotes can show to csv.
                is_blank_row = starts_row and not line.strip(" \n")
                line = '"" ' * len(line) if is_blank_row else line.replace("\t", " ")
            if delimiter != " ":
                line = line.strip(padding) + "\n"
            if starts_row and line[0] == "#" and CLEAR_COMMENT.match(line):
                line = '"{}"\n'.format(line[:-1].replace('"', '""'))
            row_lines.append(line)
            yield line

    try:
        for row_cells in _csv_reader(prepared_lines(), delimiter):
            if len(row_lines) > 1 or (row_cells and row_cells[-1].endswith("\n")):
                _check_quotes(row_lines, delimiter)
            if row_cells:
                yield Row(first_line, list(map(str.strip, row_cells)))
            row_lines.clear()
    except csv.Error as error:
        cause = str(error).replace(
            "field larger than field limit", "a quote is not closed, or a cell is past the limit"
        )
        raise csv.Error(f"line {first_line}: {cause}") from None


def _csv_reader(lines: Iterable[str], delimiter: str, strict: bool = False) -> Iterator[list[str]]:
    # If the delimiter is a single space, two spaces have a blank cell between them.
    skips_spaces = delimiter != " "
    return csv.reader(lines, delimiter=delimiter[0], skipinitialspace=skips_spaces, strict=strict)


def _check_quotes(lines: list[str], delimiter: str) -> None:
    """Refuse a stray quote, which would make one cell of all the rows up to the next quote."""
    try:
        next(_csv_reader(lines, delimiter, strict=True))
    except csv.Error:
        raise csv.Error("a quote is not closed") from None


def _rows_before_any_error(text: bytes, delimiter: str) -> Iterator[Row]:
    with suppress(csv.Error):
        yield from rows_of(text, delimiter)


def split(line: str, delimiter: str) -> list[str]:
    """Return the cells of one line, or none if it is empty or cannot be read."""
    row = next(_rows_before_any_error(line.encode(), delimiter), None)
    return row.cells if row else []


def find_delimiter(text: bytes, decimal: str | None) -> str:
    """Return the delimiter that best gives a header, and rows of one length with clean cells."""
    scores = {}
    for delimiter in _DELIMITERS:
        if delimiter[0].encode() not in text:
            continue
        rows = without_comments(sample_of(_rows_before_any_error(text, delimiter)))
        data = likely_data(rows)
        if not (data and _separates_columns(delimiter, rows, text, decimal)):
            continue
        width = usual_length(data)
        scores[delimiter] = _score(rows, data, width)
        is_even = all(len(row.cells) == width for row in rows[len(rows) // 8 + 1 :])
        if delimiter == SPACES and is_even:
            break  # No space stands for a blank cell, so a single space need not be tried.
    return max(scores, key=scores.__getitem__, default=_NO_DELIMITER)


def _score(rows: list[Row], data: list[Row], width: int) -> float:
    """Return how much some `rows`, among which are the `data`, look like a table of this width."""
    some_cells = [cell for row in data[-10:] for cell in row.cells[:100] if cell]
    cleanness = sum(map(_cleanness, some_cells)) / len(some_cells)
    evenness = sum(len(row.cells) == width for row in rows) / len(rows)
    has_header = any(
        max(width - 1, 2) <= len(row.cells) <= width and all(map(_is_word, row.cells[:20]))
        for row in rows[:10]
    )
    header_bonus = 0.25 if has_header else 0
    return round(cleanness + evenness + header_bonus, 6)


def _is_word(cell: str) -> bool:
    return not (cells.is_numeric(cell) or _ANY_DELIMITER.search(cell))


def _cleanness(cell: str) -> float:
    """Return 1 for a number, 0 for a cell that holds another delimiter, and else a half."""
    if cells.is_numeric(cell):
        return 1
    return 0 if _ANY_DELIMITER.search(cell) else 0.5


def _separates_columns(delimiter: str, rows: list[Row], text: bytes, decimal: str | None) -> bool:
    """Return False if the delimiter is only a decimal comma or a space within a single column."""
    data = likely_data(rows)
    if max(row.n_filled if delimiter == "\t" else len(row.cells) for row in data) == 1:
        return rows[0].n_filled > 1 and delimiter in "\t;|" and len(data) < 3
    has_single_cell = any(len(row.cells) == 1 for row in rows)
    if delimiter == ",":
        return not ((has_single_cell or decimal == ",") and _is_one_column_of_numbers(rows))
    if delimiter[0] == " ":
        is_number = [cells.is_numeric(cell) for row in data[-5:] for cell in row.cells[:100]]
        if all(is_number):
            return True
        n_distinct = len({tuple(row.cells) for row in data})
        are_labels = has_single_cell and 2 * n_distinct <= len(data)
        return not are_labels and (any(is_number) or b'" "' in text[:4096])
    return True


def _is_one_column_of_numbers(rows: list[Row]) -> bool:
    """Return True if rows that were cut at commas are numbers when they are joined again."""
    joined = (",".join(row.cells) for row in rows)
    lines = list(itertools.dropwhile(lambda line: "," not in line, joined))
    return any(
        all(cells.number(line, mark) or cells.is_missing(line) for line in lines) for mark in ",."
    )


def find_decimal_mark(text: bytes, delimiter: str, sample: list[Row]) -> str:
    """Return the decimal mark that the `sample` shows or, if need be, the rest of the text.

    Where semicolons part the columns, 1.234 may be thousands.
    """
    is_point_usual = delimiter != ";"
    with suppress(ValueError):
        mark = cells.decimal_mark(sample, is_point_usual=is_point_usual)
        if mark:
            return mark
        # Between commas, a decimal comma can stand only in quotes.
        sign_of_comma = b'"' if delimiter == "," else b","
        if is_point_usual and sign_of_comma not in text:
            return "."
    rows = (row for row in rows_of(text, delimiter) if row.line >= sample[0].line)
    return cells.decimal_mark(rows, is_point_usual=is_point_usual) or "."
