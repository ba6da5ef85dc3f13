"""Rows of cells, and the sample of them that shows a table's form."""

import re
import statistics
from collections.abc import Iterable
from typing import NamedTuple

from fastgamp.files.tables.cells import is_missing, is_numeric

# A line that starts so is certainly a comment. One that starts like #1001 may hold an id.
CLEAR_COMMENT = re.compile(r"#+ |##\w|#$")
# This many columns at either end of a row are enough to show what the row is.
EDGE_COLUMNS = 100

# A sample ends at this many rows that are no comments. In a wide table it ends at this many cells,
# once it has the least count of rows.
_SAMPLE_ROWS = 120
_SAMPLE_CELLS = 1 << 18
_MIN_SAMPLE_ROWS = 12
# Past this many rows, a sample keeps no more comments, so that its memory is bounded.
_MAX_SAMPLE_COMMENTS = 1000


class Row(NamedTuple):
    """A row's number in the file, and its cells without the spaces around them."""

    line: int
    cells: list[str]

    @property
    def extent(self) -> int:
        """The count of its cells, up to the last that is not blank."""
        count = len(self.cells)
        while count and not self.cells[count - 1]:
            count -= 1
        return count

    @property
    def n_filled(self) -> int:
        """The count of its cells that are not blank."""
        return len(self.cells) - self.cells.count("")

    @property
    def first_filled(self) -> str:
        """The first cell that is not blank, or "" if there is none."""
        return next(filter(None, self.cells), "")

    @property
    def starts_with_hash(self) -> bool:
        """Whether it starts with a #, but not as a column named # or a word like #N/A does."""
        first = self.cells[0]
        is_column_name = first == "#" and self.extent > 1
        return first[:1] == "#" and not (is_column_name or is_missing(first))

    @property
    def is_clear_comment(self) -> bool:
        """Whether it is a comment, whatever the table around it is like."""
        return bool(CLEAR_COMMENT.match(self.cells[0])) and self.extent == 1


def sample_of(rows: Iterable[Row]) -> list[Row]:
    """Return the first rows that are not blank, which are enough to show a table's outline."""
    sample: list[Row] = []
    n_rows = 0
    n_cells = 0
    for row in rows:
        if not any(row.cells) and row.cells != [""]:
            continue
        if len(sample) > _MAX_SAMPLE_COMMENTS and sample[-1].is_clear_comment:
            sample.pop()
        sample.append(row)
        n_cells += len(row.cells)
        if not row.is_clear_comment:
            n_rows += 1
        if n_rows == _SAMPLE_ROWS or (n_cells > _SAMPLE_CELLS and n_rows >= _MIN_SAMPLE_ROWS):
            break
    return sample


def without_comments(sample: list[Row]) -> list[Row]:
    """Return the rows that do not start with #, and those too if they seem to be all the data."""
    rows = [row for row in sample if row.n_filled and not row.is_clear_comment]
    with_numbers = [row for row in rows if any(map(is_numeric, row.cells[-EDGE_COLUMNS:]))]
    n_without_hash = sum(not row.starts_with_hash for row in with_numbers)
    if n_without_hash == 0 or (n_without_hash == 1 and len(with_numbers) > 2):
        return rows
    return [row for row in rows if not row.starts_with_hash]


def likely_data(sample: list[Row]) -> list[Row]:
    """Return rows from the later half of a sample, which are the most likely to be data."""
    rows = without_comments(sample)
    return rows[len(rows) // 2 :][-30:]


def usual_length(rows: list[Row]) -> int:
    """Return the commonest count of cells in a row, or the largest of those that tie."""
    return max(statistics.multimode(len(row.cells) for row in rows))
