"""Whether a row names the columns under it, or is their first row of data."""

import itertools
from typing import NamedTuple

from fastgamp.files.tables import cells

_ENOUGH = 8  # rows that show what is usual in a column


class Probe(NamedTuple):
    """A cell of that row, some that are below it, and whether those are numbers."""

    top: str
    below: list[str]
    is_numeric: bool


def is_header(columns: list[Probe]) -> bool:
    """A row with a bad cell is data, which must not be lost."""
    tops = [own.top for own in columns if own.is_numeric and own.top]
    words = [top for top in tops if not (cells.is_numeric(top) or cells.is_missing(top))]
    numbers = [own for own in columns if own.is_numeric and cells.is_numeric(own.top)]
    texts = [own for own in columns if not own.is_numeric and own.top]
    if not numbers and (words or not tops):
        is_given = any(not cells.is_missing(own.top) for own in columns)
        return bool(words) or (is_given and not any(own.top in own.below for own in texts))
    if not numbers or any(own.top in own.below for own in texts if len(set(own.below)) > 1):
        return False

    # Numbers in a header are pandas' 0, 1, 2, or years or wavelengths, which are in order.
    values = [_value(own.top) for own in numbers]
    steps = {(b > a) - (b < a) for a, b in itertools.pairwise(values)}
    is_ordered, are_whole = steps in ({1}, {-1}), all(own.top.isdecimal() for own in numbers)
    is_default = [own.top for own in numbers[:50]] == list(map(str, range(len(numbers))))[:50]
    if words:
        is_few = are_whole and 2 * len(numbers) < len(tops)
        return is_few or (is_ordered and (len(numbers) > 2 or is_default))
    if not columns[0].top and len(columns) == len(tops) + len(texts) + 1:
        return names_rows(columns[0].below) and (are_whole or is_ordered)
    if len(numbers) < len(tops) or not is_ordered:
        return False
    is_titled = any(len(set(own.below)) < len(own.below) / 4 for own in texts)
    return (len(numbers) > 2 and (is_default or (is_titled and are_whole))) or (
        (len(numbers) > 2 or is_default or bool(texts)) and all(map(_stands_apart, numbers))
    )


def names_rows(column: list[str]) -> bool:
    """Whether its cells all differ, and are words or whole numbers."""
    is_name = (cell.isdecimal() or not cells.is_numeric(cell) for cell in column)
    return all(column) and len(set(column)) == len(column) and all(is_name)


def _stands_apart(column: Probe) -> bool:
    """Whether the top is far from the numbers below, or is the only one without a fraction."""
    below = list(filter(cells.is_numeric, column.below))
    if len(below) < _ENOUGH:
        return False
    if column.top.isdecimal() and not any(cell.lstrip("+-").isdecimal() for cell in below):
        return True
    low, high = min(map(_value, below)), max(map(_value, below))
    return high > low and not 3 * low - 2 * high <= _value(column.top) <= 3 * high - 2 * low


def _value(cell: str) -> float:
    found = cells.number(cell, ".") or cells.number(cell, ",")
    assert found
    return found.value
