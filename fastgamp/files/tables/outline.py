"""The outline of a table: its header, and the titles, comments and footnotes around its data."""

import itertools
import re
import statistics
from collections.abc import Callable, Iterable, Iterator, Sequence

from fastgamp.files.messages import quoted
from fastgamp.files.tables.cells import is_missing, is_numeric
from fastgamp.files.tables.column import ID_NAME, Origin
from fastgamp.files.tables.header import ColumnSample, is_header, may_name_rows
from fastgamp.files.tables.rows import EDGE_COLUMNS, Row, likely_data, usual_length

# A cell that starts or ends so is a comment or a title, and not a column's name.
_PROSE = re.compile(r"^[#%/*!]|[,:]$")

Splitter = Callable[[str], list[str]]


class Outline:
    """Where a table starts, as a sample of its first rows shows. What is skipped is noted.

    Parameters
    ----------
    split : callable
        It cuts a comment into cells, since a comment may hold the header.

    Attributes
    ----------
    names : list of str or None
        The header, if there is one.
    header_is_comment : bool
        Whether the names stood in a comment.
    first_line : int
        The line of the first row of data that is not blank.
    start_line : int
        The first line that may hold data. Any lines between this and `first_line` are blank.
    width : int
        The count of columns.
    hint : str
        How the first row was read, as in `Table`.
    """

    width: int

    def __init__(self, sample: list[Row], origin: Origin, split: Splitter) -> None:
        self._origin = origin
        self._learn_usual_row(sample)
        header, start = self._find_header_and_start(sample)
        above = [row for row in sample[:start] if row is not header]

        self.names = None
        self.header_is_comment = False
        if header:
            self.names = self._names_in_header(header)
        elif above and origin.header is not False:
            self.names = self._names_in_comment(above[-1], split)
            if self.names:
                self.header_is_comment = True
                origin.notes.add("a comment is taken as the header", self._describe(above.pop()))
        if start == len(sample):
            raise ValueError("it has a header but no rows")
        for row in above:
            origin.notes.add("skipped above the data", self._describe(row))

        self.first_line = sample[start].line
        self.start_line = sample[start - 1].line + 1 if header else self.first_line
        if self.names:
            self.width = max(self.width, len(self.names))
            if ID_NAME.fullmatch(self.names[0]):
                self._first_column_has_ids = True
        if header:
            self.hint = f"{self._locate(header)} was taken as the header; see --no-header"
        elif above and 1 < above[-1].extent != self.width:
            lengths = f"{above[-1].extent} cells, and the rows have {self.width}"
            self.hint = f"{self._locate(above[-1])} is no header, as it has {lengths}"
            origin.notes.add(self.hint)
        else:
            self.hint = f"{self._locate(sample[start])} was taken as data; see --header"

    def data_rows(self, rows: Iterable[Row], fill_absent_lines: bool) -> Iterator[Row]:
        """Yield those of the file's rows that are data, blank ones too.

        With `fill_absent_lines`, each line that has no row counts as a blank row.
        """
        notes = self._origin.notes
        blank_cells = [""] * self.width
        pending: list[Row] = []  # These rows are data only if more data follow.
        next_line = self.start_line
        for row in itertools.dropwhile(lambda row: row.line < self.start_line, rows):
            if fill_absent_lines:
                pending += (Row(line, blank_cells) for line in range(next_line, row.line))
                next_line = row.line + 1
                if self.width == 1:
                    next_line += row.cells[0].count("\n")
            # The first test is only a shortcut, since this runs for every row.
            if row.cells[0][:1] == "#" and self._is_comment(row):
                notes.add("skipped as comments", self._describe(row))
            elif not self.may_be_footer(row):
                yield from pending
                pending.clear()
                yield row
            elif row.n_filled or len(row.cells) >= self.width:
                pending.append(row)
        # One blank row at the end is data, but several are a spreadsheet's unused rows.
        if len(pending) == 1 and not pending[0].n_filled:
            yield pending.pop()
        for row in pending:
            if row.n_filled:
                notes.add("skipped below the data", self._describe(row))

    def may_be_footer(self, row: Row) -> bool:
        """Return True if a row is blank, or would be a footnote if no data came after it."""
        text = row.first_filled
        if not text:
            return True
        if self.width == 1 or text[0].isdigit() or row.n_filled > 1:
            return False
        if is_numeric(text) or is_missing(text):
            return False
        index = row.cells.index(text)
        if len(row.cells) < self.width or index in self._numeric_columns:
            return True
        is_prose = ": " in text or text.count(" ") > 1
        return is_prose and text not in _column(self._usual_rows, index)

    def _learn_usual_row(self, sample: list[Row]) -> None:
        """Record what a row of data is like, since all other rows are judged against that."""
        rows = likely_data(sample)
        if not rows:
            raise ValueError("it has no rows")
        self._usual_rows = rows
        self.width = usual_length(rows)
        self._usual_n_filled = statistics.median_low(row.n_filled for row in rows)
        self._max_extent = max(row.extent for row in rows)
        indices = range(self.width)
        self._sampled_columns = sorted({*indices[:EDGE_COLUMNS], *indices[-EDGE_COLUMNS:]})
        self._numeric_columns = {
            index for index in self._sampled_columns if _holds_numbers(_column(rows, index))
        }
        n_like_ids = sum(row.starts_with_hash and not row.is_clear_comment for row in sample)
        self._first_column_has_ids = 2 * n_like_ids > len(sample)

    def _find_header_and_start(self, sample: list[Row]) -> tuple[Row | None, int]:
        """Return the header if there is one, and the index of the first row of data."""
        start = next((k for k, row in enumerate(sample) if self._is_data(row)), len(sample) - 1)
        candidates = []
        if self._origin.header is not False:
            candidates = [k for k in range(start) if self._may_be_header(sample, k)]
            if not candidates and (self._origin.header or self._may_be_header(sample, start)):
                candidates = [start]
        if not candidates:
            while start and not self._is_title(sample[start - 1]):
                start -= 1
            return None, start

        def score(index: int) -> tuple[object, ...]:
            row = sample[index]
            has_full_width = len(row.cells) == self.width
            n_names = len({cell for cell in row.cells if not is_missing(cell)})
            has_no_blank_line_below = sample[start].line - row.line == start - index
            # Of two such rows the second is often units, but over one column the first is a title.
            tie_break = index if self._usual_n_filled == 1 else -index
            is_plain = not row.starts_with_hash
            return is_plain, has_full_width, n_names, has_no_blank_line_below, tie_break

        best = max(candidates, key=score)
        start = best + 1
        while start < len(sample) - 1 and self._is_subheader(sample[start]):
            start += 1
        return sample[best], start

    def _may_be_header(self, sample: list[Row], index: int) -> bool:
        row = sample[index]
        if row.is_clear_comment or not row.n_filled:
            return False
        if row.starts_with_hash:
            n_numbers, _ = self._count_numbers_and_words(row)
            if row.extent != self._max_extent or n_numbers:
                return False
        if self._lacks_corner(row):
            is_title = _PROSE.search(row.cells[0]) or (self.width == 2 and " " in row.cells[0])
            stands_apart = index + 1 == len(sample) or sample[index + 1].line > row.line + 1
            if is_title or stands_apart or not may_name_rows(_column(self._usual_rows, 0)):
                return False
            row = Row(row.line, ["", *row.cells])
        elif not self._is_well_filled(row) or len(row.cells) < self._max_extent:
            return False

        below = [other for other in sample[index + 1 :] if not other.is_clear_comment]
        tops = row.cells + [""] * self.width
        columns = [
            ColumnSample(tops[k], _column(below, k), is_numeric=k in self._numeric_columns)
            for k in self._sampled_columns
        ]
        if not is_header([column for column in columns if column.top or any(column.below)]):
            return False
        if any(is_numeric(column.top) for column in columns):
            self._origin.notes.add("its header holds numbers; see --no-header", self._describe(row))
        return True

    def _names_in_header(self, header: Row) -> list[str]:
        names = header.cells[: header.extent]
        return ["", *names] if self._lacks_corner(header) else names

    def _names_in_comment(self, row: Row, split: Splitter) -> list[str] | None:
        """Return the names in a comment that is a header, as ``numpy.savetxt`` writes one."""
        if not row.is_clear_comment:
            return None
        text = row.cells[0].lstrip("# ")
        for names in (split(text), text.split(), [name.strip() for name in text.split(",")]):
            if len(names) == self.width and any(names) and not is_numeric(names[-1]):
                return names
        return None

    def _lacks_corner(self, row: Row) -> bool:
        """Return True if a row is one cell short, as R writes a header beside the rows' names."""
        return len(row.cells) + 1 == self.width == self._max_extent

    def _is_well_filled(self, row: Row) -> bool:
        """Return True if a row fills over half as many cells as the data, or all but a corner."""
        n_filled = row.n_filled
        if 2 * n_filled > self._usual_n_filled:
            return True
        if n_filled == 0 or row.extent < self._max_extent:
            return False
        return n_filled == self._usual_n_filled - 1 or all(row.cells[-n_filled:])

    def _count_numbers_and_words(self, row: Row) -> tuple[int, int]:
        """Return the counts of a row's numbers and of its words, in the columns of numbers."""
        cells = [row.cells[index] for index in self._numeric_columns if index < len(row.cells)]
        given = [cell for cell in cells if not is_missing(cell)]
        n_numbers = sum(map(is_numeric, given))
        return n_numbers, len(given) - n_numbers

    def _is_data(self, row: Row) -> bool:
        if row.is_clear_comment or self._is_comment(row) or not self._is_well_filled(row):
            return False
        n_numbers, n_words = self._count_numbers_and_words(row)
        return n_numbers > n_words or not self._numeric_columns

    def _is_title(self, row: Row) -> bool:
        if row.is_clear_comment or self._is_comment(row):
            return True
        n_numbers, n_words = self._count_numbers_and_words(row)
        if len(row.cells) != self.width:
            return n_words > 0 or n_numbers == 0
        has_words = n_words > 0 or (row.n_filled == 1 and not is_missing(row.first_filled))
        return has_words and n_numbers == 0 and not self._is_well_filled(row)

    def _is_subheader(self, row: Row) -> bool:
        """Return True if a row under the header is a comment, or holds units or further names."""
        if row.is_clear_comment:
            return True
        n_numbers, n_words = self._count_numbers_and_words(row)
        if n_numbers or not self._numeric_columns or not row.n_filled:
            return False
        is_dashes = self.width > 1 and set(row.cells) <= {"", "-"}
        if is_dashes or n_words > 1:
            return True
        text_columns = (k for k in self._sampled_columns if k not in self._numeric_columns)
        texts = (row.cells[k] for k in text_columns if k < len(row.cells))
        return n_words == 1 and all(map(is_missing, texts))

    def _is_comment(self, row: Row) -> bool:
        """Return True if a row starts with #, and either it or its first cell does not fit."""
        if not row.starts_with_hash:
            return False
        if row.is_clear_comment or row.extent > self.width or len(row.cells) < self.width:
            return True
        first, *rest = row.cells
        is_prose = row.extent == 1 < self.width and " " in first
        _, n_words = self._count_numbers_and_words(Row(row.line, ["", *rest]))
        if is_prose or n_words:
            return True
        is_id = self._first_column_has_ids and first[1:].isdigit()
        return 0 in self._numeric_columns and not is_id

    def _locate(self, row: Row) -> str:
        return f"{self._origin.unit} {row.line}"

    def _describe(self, row: Row) -> str:
        """Return where a row is and how it starts, for a note."""
        text = " ".join(filter(None, row.cells[:60]))
        return f"{self._locate(row)} ({quoted(text)})"


def _column(rows: Sequence[Row], index: int) -> list[str]:
    return [row.cells[index] if index < len(row.cells) else "" for row in rows]


def _holds_numbers(column: list[str]) -> bool:
    """Return True if at least half of the cells that are not missing are numbers."""
    given = [cell for cell in column if not is_missing(cell)]
    return 2 * sum(map(is_numeric, given)) >= len(given) > 0
