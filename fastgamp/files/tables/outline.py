"""Finds a table among rows of cells: its header, and the titles, comments and notes around it."""

import itertools
import re
import statistics
from collections.abc import Callable, Iterable, Iterator, Sequence

from fastgamp.files.messages import quoted
from fastgamp.files.tables.cells import is_missing, is_numeric
from fastgamp.files.tables.column import ID_NAME, Origin
from fastgamp.files.tables.header import Probe, is_header, names_rows
from fastgamp.files.tables.rows import PROBED, Row, later_half, usual_length

_PROSE = re.compile(r"^[#%/*!]|[,:]$")


class Outline:
    """Where a table starts, as its first rows show. What is skipped is noted.

    Parameters
    ----------
    split : callable
        Cuts a comment into cells, since it may hold the header.

    Attributes
    ----------
    names : list of str or None
    header_is_comment : bool
        Whether they stood in a comment.
    first_line, start_line : int
        Of the first row of data that is not blank, and of the first that may be.
    width : int
    doubt : str
        See `Table`.
    """

    def __init__(
        self, sample: list[Row], origin: Origin, split: Callable[[str], list[str]]
    ) -> None:
        if not (body := later_half(sample)):
            raise ValueError("it has no rows")
        self._origin, self._body, self.width = origin, body, usual_length(body)
        self._filled = statistics.median_low(row.filled for row in body)
        self._extent = max(row.extent for row in body)
        probed = {*range(self.width)[:PROBED], *range(self.width)[-PROBED:]}
        self._numeric = {k for k in probed if _holds_numbers(_column(body, k))}
        self._probed, self.header_is_comment = sorted(probed), False
        self._has_ids = 2 * sum(row.is_hashed and not row.is_remark for row in sample) > len(sample)

        header, start = self._header_and_start(sample)
        above = [row for row in sample[:start] if row is not header]
        self.names = header and self._names(header)
        if self.names is None and above and origin.header is not False:
            self.names = self._names_in_remark(above, split)
        if start == len(sample):
            raise ValueError("it has a header but no rows")
        for row in above:
            origin.notes.add("skipped above the data", self._shown(row))
        self.first_line, self.width = sample[start].line, max(self.width, len(self.names or ()))
        self.start_line = sample[start - 1].line + 1 if header else self.first_line
        self._has_ids |= bool(self.names and ID_NAME.fullmatch(self.names[0]))
        if header:
            self.doubt = f"{self._place(header)} was taken as the header; see --no-header"
        elif above and 1 < above[-1].extent != self.width:
            found = f"{above[-1].extent} cells, and the rows have {self.width}"
            self.doubt = f"{self._place(above[-1])} is no header, as it has {found}"
            origin.notes.add(self.doubt)
        else:
            self.doubt = f"{self._place(sample[start])} was taken as data; see --header"

    def body(self, rows: Iterable[Row], has_gaps: bool) -> Iterator[Row]:
        """Yield the rows of data, blank ones too. If it `has_gaps`, each absent line is one."""
        notes, blank = self._origin.notes, [""] * self.width
        held: list[Row] = []  # rows that are data only if more data follow
        next_line = self.start_line
        for row in itertools.dropwhile(lambda row: row.line < self.start_line, rows):
            if has_gaps:
                held += (Row(line, blank) for line in range(next_line, row.line))
                next_line = row.line + 1 + (self.width == 1) * row.cells[0].count("\n")
            if row.cells[0][:1] == "#" and self._is_comment(row):
                notes.add("skipped as comments", self._shown(row))
            elif not self.may_close(row):
                yield from held
                held.clear()
                yield row
            elif row.filled or len(row.cells) >= self.width:
                held.append(row)
        if len(held) == 1 and not held[0].filled:  # several are a spreadsheet's unused rows
            yield held.pop()
        for row in held:
            if row.filled:
                notes.add("skipped below the data", self._shown(row))

    def may_close(self, row: Row) -> bool:
        """Return whether it is blank, or would be a footnote if no data came after it."""
        if not (first := row.first):
            return True
        if self.width == 1 or first[0].isdigit() or row.filled > 1:
            return False
        is_word = not (is_numeric(first) or is_missing(first))
        is_prose = ": " in first or first.count(" ") > 1
        place = row.cells.index(first)
        is_astray = len(row.cells) < self.width or place in self._numeric
        return is_word and (is_astray or (is_prose and first not in _column(self._body, place)))

    def _header_and_start(self, sample: list[Row]) -> tuple[Row | None, int]:
        """The header if there is one, and the place of the first row of data."""
        start = next((k for k, row in enumerate(sample) if self._is_data(row)), len(sample) - 1)
        asked, places = self._origin.header, list[int]()
        if asked is not False:
            places = [k for k in range(start) if self._may_name(sample, k)]
            if not places and (asked or self._may_name(sample, start)):
                places = [start]
        if not places:
            while start and not self._is_title(sample[start - 1]):
                start -= 1
            return None, start

        def merit(k: int) -> tuple[object, ...]:
            row = sample[k]
            is_joined = sample[start].line - row.line == start - k  # by no blank line
            names = {cell for cell in row.cells if not is_missing(cell)}
            last = k if self._filled == 1 else -k  # a second row of names is most often of units
            return not row.is_hashed, len(row.cells) == self.width, len(names), is_joined, last

        place = max(places, key=merit)
        start = place + 1
        while start < len(sample) - 1 and self._is_subheader(sample[start]):
            start += 1
        return sample[place], start

    def _may_name(self, sample: list[Row], place: int) -> bool:
        row = sample[place]
        if row.is_remark or not row.filled:
            return False
        if row.is_hashed and (row.extent != self._extent or self._counts(row)[0] > 0):
            return False
        if self._lacks_corner(row):
            is_title = _PROSE.search(row.cells[0]) or (self.width == 2 and " " in row.cells[0])
            is_apart = place + 1 == len(sample) or sample[place + 1].line > row.line + 1
            if is_title or is_apart or not names_rows(_column(self._body, 0)):
                return False
            row = Row(row.line, ["", *row.cells])
        elif not self._is_wide(row) or len(row.cells) < self._extent:
            return False
        below = [own for own in sample[place + 1 :] if not own.is_remark]
        tops = row.cells + [""] * self.width
        probes = [Probe(tops[k], _column(below, k), k in self._numeric) for k in self._probed]
        if not is_header([probe for probe in probes if probe.top or any(probe.below)]):
            return False
        if any(is_numeric(tops[k]) for k in self._probed):
            self._origin.notes.add("its header holds numbers; see --no-header", self._shown(row))
        return True

    def _names(self, header: Row) -> list[str]:
        return [""] * self._lacks_corner(header) + header.cells[: header.extent]

    def _names_in_remark(
        self, above: list[Row], split: Callable[[str], list[str]]
    ) -> list[str] | None:
        """As ``numpy.savetxt`` writes them. That row leaves the list."""
        text = above[-1].cells[0].lstrip("# ") * above[-1].is_remark
        for names in (split(text), text.split(), [name.strip() for name in text.split(",")]):
            if len(names) == self.width and any(names) and not is_numeric(names[-1]):
                self.header_is_comment = True
                self._origin.notes.add("a comment is taken as the header", self._shown(above.pop()))
                return names
        return None

    def _lacks_corner(self, row: Row) -> bool:
        """Whether it is one cell short, as R writes a header beside the rows' names."""
        return len(row.cells) + 1 == self.width == self._extent

    def _is_wide(self, row: Row) -> bool:
        is_whole = row.filled == self._filled - 1 or all(row.cells[-row.filled :])
        is_beside_corner = is_whole and row.filled > 0 and row.extent >= self._extent
        return 2 * row.filled > self._filled or is_beside_corner

    def _counts(self, row: Row) -> tuple[int, int]:
        """The numbers and the words that it has in columns of numbers."""
        own = [row.cells[k] for k in self._numeric if k < len(row.cells)]
        given = [cell for cell in own if not is_missing(cell)]
        numbers = sum(map(is_numeric, given))
        return numbers, len(given) - numbers

    def _is_data(self, row: Row) -> bool:
        numbers, words = self._counts(row)
        is_full = self._is_wide(row) and (numbers > words or not self._numeric)
        return is_full and not (row.is_remark or self._is_comment(row))

    def _is_title(self, row: Row) -> bool:
        numbers, words = self._counts(row)
        if row.is_remark or self._is_comment(row):
            return True
        if len(row.cells) != self.width:
            return bool(words) or not numbers
        is_wordy = words > 0 or (row.filled == 1 and not is_missing(row.first))
        return is_wordy and not (numbers or self._is_wide(row))

    def _is_subheader(self, row: Row) -> bool:
        """Whether a row under the header holds units or further names."""
        numbers, words = self._counts(row)
        if numbers or not self._numeric or row.is_remark or not row.filled:
            return row.is_remark
        texts = (
            row.cells[k] for k in self._probed if k < len(row.cells) and k not in self._numeric
        )
        is_dashes = self.width > 1 and set(row.cells) <= {"", "-"}
        return is_dashes or words > 1 or (words == 1 and all(map(is_missing, texts)))

    def _is_comment(self, row: Row) -> bool:
        """A row that starts with # is data if it fits the table, and its first cell the column."""
        if not row.is_hashed:
            return False
        if row.is_remark or row.extent > self.width or len(row.cells) < self.width:
            return True
        is_prose = row.extent == 1 < self.width and " " in row.cells[0]
        if is_prose or self._counts(Row(0, ["", *row.cells[1:]]))[1]:
            return True
        return 0 in self._numeric and not (self._has_ids and row.cells[0][1:].isdigit())

    def _place(self, row: Row) -> str:
        return f"{self._origin.unit} {row.line}"

    def _shown(self, row: Row) -> str:
        return f"{self._place(row)} ({quoted(' '.join(filter(None, row.cells[:60])))})"


def _column(rows: Sequence[Row], k: int) -> list[str]:
    return [row.cells[k] if k < len(row.cells) else "" for row in rows]


def _holds_numbers(column: list[str]) -> bool:
    given = [cell for cell in column if not is_missing(cell)]
    return 2 * sum(map(is_numeric, given)) >= len(given) > 0
