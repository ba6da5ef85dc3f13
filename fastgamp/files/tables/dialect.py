"""Finds the delimiter and the decimal mark of a text, and cuts it into rows of cells."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress

from fastgamp.files import limits
from fastgamp.files.tables import cells
from fastgamp.files.tables.rows import REMARK, Row, later_half, sample_of, uncommented, usual_length

SPACES, _ONE_COLUMN = " +", "\x1f"  # a run of spaces, and a delimiter that no table has
_DELIMITERS = "\t", ";", "|", ",", SPACES, " "  # the earlier wins a tie, as a comma may be decimal
_TOO_LONG = "field larger than field limit", "a quote is not closed, or a cell is past the limit"
_HAS_DELIMITER = re.compile("[\t;|,]")


def rows_of(text: bytes, delimiter: str) -> Iterator[Row]:
    """Each row that is not an empty line. A comment is one cell, whatever it holds."""
    taken: list[str] = []  # the lines of the row in hand
    first, padding = 1, " \n" if delimiter == "\t" else " \t\n"

    def lines() -> Iterator[str]:
        nonlocal first
        for number, line in enumerate(io.TextIOWrapper(io.BytesIO(text), "utf-8", newline="\n"), 1):
            if not taken:
                if line == "\n":
                    continue
                first = number
            if len(line) > limits.MAX_WIDTH:
                limits.check_table(0, line.count(delimiter[0]) - line.count("  "))
            if delimiter == SPACES:
                is_blank_row = not (taken or line.strip(" \n"))  # whose spaces part its cells
                line = '"" ' * len(line) if is_blank_row else line.replace("\t", " ")
            line = line if delimiter == " " else line.strip(padding) + "\n"
            is_remark = line[0] == "#" and not taken and REMARK.match(line)
            taken.append('"{}"\n'.format(line[:-1].replace('"', '""')) if is_remark else line)
            yield taken[-1]

    try:
        for found in _reader(lines(), delimiter):
            if len(taken) > 1 or (found and found[-1].endswith("\n")):
                _check_quotes(taken, delimiter)
            if found:
                yield Row(first, list(map(str.strip, found)))
            taken.clear()
    except csv.Error as error:
        raise csv.Error(f"line {first}: {str(error).replace(*_TOO_LONG)}") from None


def _reader(lines: Iterable[str], delimiter: str, strict: bool = False) -> Iterator[list[str]]:
    is_padded = delimiter != " "  # else two spaces have a blank cell between them
    return csv.reader(lines, delimiter=delimiter[0], skipinitialspace=is_padded, strict=strict)


def _check_quotes(lines: list[str], delimiter: str) -> None:
    """A stray quote would make one cell of all the rows up to the next."""
    try:
        next(_reader(lines, delimiter, strict=True))
    except csv.Error:
        raise csv.Error("a quote is not closed") from None


def split(line: str, delimiter: str) -> list[str]:
    return next(_up_to_an_error(rows_of(line.encode(), delimiter)), Row(0, [])).cells


def delimiter_of(text: bytes, decimal: str | None) -> str:
    """The one that makes a header and rows of one length, of numbers or at least of plain words."""
    merits = {}
    for delimiter in (own for own in _DELIMITERS if own[0].encode() in text):
        rows = uncommented(sample_of(_up_to_an_error(rows_of(text, delimiter))))
        if not ((body := later_half(rows)) and _splits(delimiter, rows, text, decimal)):
            continue
        length, lengths = usual_length(body), Counter(len(row.cells) for row in rows)
        some = [cell for row in body[-10:] for cell in row.cells[:100] if cell]
        heads = (row.cells for row in rows[:10] if max(length - 1, 2) <= len(row.cells) <= length)
        has_header = any(all(_plainness(cell) == 0.5 for cell in own[:20]) for own in heads)
        plainness = sum(map(_plainness, some)) / len(some)
        merits[delimiter] = round(plainness + lengths[length] / len(rows) + has_header / 4, 6)
        is_even = all(len(row.cells) == length for row in rows[len(rows) // 8 + 1 :])
        if delimiter == SPACES and is_even:  # so no space stands for a blank cell
            break
    return max(merits, key=merits.__getitem__, default=_ONE_COLUMN)


def _up_to_an_error(rows: Iterator[Row]) -> Iterator[Row]:
    with suppress(csv.Error):
        yield from rows


def _plainness(cell: str) -> float:
    return 1 if cells.is_numeric(cell) else 0 if _HAS_DELIMITER.search(cell) else 0.5


def _splits(delimiter: str, rows: list[Row], text: bytes, decimal: str | None) -> bool:
    """Whether it parts columns, and is not a decimal comma or a space in the only one."""
    body = later_half(rows)
    if max(row.filled if delimiter == "\t" else len(row.cells) for row in body) == 1:
        return rows[0].filled > 1 and delimiter in "\t;|" and len(body) < 3
    has_lone = any(len(row.cells) == 1 for row in rows)
    if delimiter == ",":
        lines = (",".join(row.cells) for row in rows)
        data = list(itertools.dropwhile(lambda line: "," not in line, lines))
        is_one = (
            all(cells.number(own, mark) or cells.is_missing(own) for own in data) for mark in ",."
        )
        return not ((has_lone or decimal == ",") and any(is_one))
    if delimiter[0] == " ":
        is_numeric = [cells.is_numeric(cell) for row in body[-5:] for cell in row.cells[:100]]
        are_labels = has_lone and 2 * len({tuple(row.cells) for row in body}) <= len(body)
        return all(is_numeric) or (not are_labels and (any(is_numeric) or b'" "' in text[:4096]))
    return True


def decimal_of(text: bytes, delimiter: str, sample: list[Row]) -> str:
    """From the first rows if they show it. Where semicolons are used, 1.234 may be thousands."""
    with suppress(ValueError):
        mark = cells.decimal_mark(sample, is_point_usual=delimiter != ";")
        may_come = delimiter == ";" or (b'"' if delimiter == "," else b",") in text
        if mark or not may_come:
            return mark or "."
    rows = (row for row in rows_of(text, delimiter) if row.line >= sample[0].line)
    return cells.decimal_mark(rows, is_point_usual=delimiter != ";") or "."
