"""Rows of cells, and the sample of them that shows a table's form."""

import re
import statistics
from collections.abc import Iterable
from typing import NamedTuple

from fastgamp.files.tables.cells import is_missing, is_numeric

REMARK = re.compile(r"#+ |##\w|#$")  # unlike #1001, which may be an id
PROBED = 100  # the columns at either end that show what a row is
_SAMPLE_ROWS, _SAMPLE_CELLS, _MOST_REMARKS = 120, 1 << 18, 1000


class Row(NamedTuple):
    """Its number in the file, and its cells without the spaces around them."""

    line: int
    cells: list[str]

    @property
    def extent(self) -> int:
        """How many cells it has, up to the last that is not blank."""
        count = len(self.cells)
        while count and not self.cells[count - 1]:
            count -= 1
        return count

    @property
    def filled(self) -> int:
        return len(self.cells) - self.cells.count("")

    @property
    def first(self) -> str:
        """The first cell that is not blank, if any."""
        return next(filter(None, self.cells), "")

    @property
    def is_hashed(self) -> bool:
        """Whether it starts with a #, and not one that is a whole cell's meaning, as in #N/A."""
        first = self.cells[0]
        is_name = first == "#" and self.extent > 1
        return first[:1] == "#" and not (is_name or is_missing(first))

    @property
    def is_remark(self) -> bool:
        return bool(REMARK.match(self.cells[0])) and self.extent == 1


def sample_of(rows: Iterable[Row]) -> list[Row]:
    """The first rows that are not blank. They are enough to show the outline."""
    found, count, size = list[Row](), 0, 0
    for row in rows:
        if any(row.cells) or row.cells == [""]:
            if len(found) > _MOST_REMARKS and found[-1].is_remark:
                found.pop()
            found.append(row)
            count, size = count + (not row.is_remark), size + len(row.cells)
        if count == _SAMPLE_ROWS or (size > _SAMPLE_CELLS and count > 11):
            break
    return found


def uncommented(sample: list[Row]) -> list[Row]:
    """Without the rows that start with #, unless they seem to be all the data."""
    rows = [row for row in sample if row.filled and not row.is_remark]
    with_numbers = [row for row in rows if any(map(is_numeric, row.cells[-PROBED:]))]
    plain = sum(not row.is_hashed for row in with_numbers)
    are_data = plain < 2 and (not plain or len(with_numbers) > 2)
    return rows if are_data else [row for row in rows if not row.is_hashed]


def later_half(sample: list[Row]) -> list[Row]:
    """Rows that are most likely data."""
    rows = uncommented(sample)
    return rows[len(rows) // 2 :][-30:]


def usual_length(rows: list[Row]) -> int:
    return max(statistics.multimode(len(row.cells) for row in rows))
