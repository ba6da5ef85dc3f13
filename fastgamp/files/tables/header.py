"""The test of whether a row names the columns under it, or is their first row of data."""

import itertools
from typing import NamedTuple

from fastgamp.files.tables import cells

# It takes this many rows to show what is usual in a column.
_MIN_ROWS = 8


class ColumnSample(NamedTuple):
    """A cell of the row in question, some that are below it, and whether those are numbers."""

    top: str
    below: list[str]
    is_numeric: bool


def is_header(columns: list[ColumnSample]) -> bool:
    """Return True if the top cells are a header. A row with a bad cell is data, and is not lost."""
    numeric = [column for column in columns if column.is_numeric and column.top]
    textual = [column for column in columns if not column.is_numeric and column.top]
    # These are the columns of numbers whose top cell is a number too.
    numbered = [column for column in numeric if cells.is_numeric(column.top)]
    has_words = any(
        not (cells.is_numeric(column.top) or cells.is_missing(column.top)) for column in numeric
    )
    if not numbered:
        if numeric:
            return has_words
        has_any_name = any(not cells.is_missing(column.top) for column in columns)
        return has_any_name and not any(column.top in column.below for column in textual)
    if any(column.top in column.below and len(set(column.below)) > 1 for column in textual):
        return False

    # Numbers in a header are pandas' 0, 1, 2, or years or wavelengths, which are in order.
    tops = [column.top for column in numbered]
    is_ordered = _is_strictly_monotone([_value(top) for top in tops])
    are_whole = all(top.isdecimal() for top in tops)
    is_from_pandas = all(top == str(index) for index, top in enumerate(tops[:50]))
    are_many = len(tops) > 2
    if has_words:
        are_minority = 2 * len(tops) < len(numeric)
        return (are_whole and are_minority) or (is_ordered and (are_many or is_from_pandas))
    only_corner_is_blank = not columns[0].top and len(columns) == len(numeric) + len(textual) + 1
    if only_corner_is_blank:
        return may_name_rows(columns[0].below) and (are_whole or is_ordered)
    if len(numbered) < len(numeric) or not is_ordered:
        return False
    heads_categories = any(len(set(column.below)) < len(column.below) / 4 for column in textual)
    if are_many and (is_from_pandas or (heads_categories and are_whole)):
        return True
    return (are_many or is_from_pandas or bool(textual)) and all(map(_top_stands_apart, numbered))


def may_name_rows(column: list[str]) -> bool:
    """Return True if a column's cells all differ, and are words or whole numbers."""
    if not all(column) or len(set(column)) < len(column):
        return False
    return all(cell.isdecimal() or not cells.is_numeric(cell) for cell in column)


def _is_strictly_monotone(values: list[float]) -> bool:
    """Return True if there are two values or more, which only rise or only fall."""
    pairs = list(itertools.pairwise(values))
    return bool(pairs) and (all(a < b for a, b in pairs) or all(a > b for a, b in pairs))


def _top_stands_apart(column: ColumnSample) -> bool:
    """Return True if the top is the only whole number, or is far from the numbers below it.

    It is far if it lies outside their range by more than twice that range.
    """
    below = [cell for cell in column.below if cells.is_numeric(cell)]
    if len(below) < _MIN_ROWS:
        return False
    if column.top.isdecimal() and not any(cell.lstrip("+-").isdecimal() for cell in below):
        return True
    values = [_value(cell) for cell in below]
    low, high = min(values), max(values)
    return high > low and not 3 * low - 2 * high <= _value(column.top) <= 3 * high - 2 * low


def _value(cell: str) -> float:
    number = cells.number(cell, ".") or cells.number(cell, ",")
    assert number
    return number.value
