"""CSV files, as people and spreadsheets save them."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fastgamp.files.safety import replacing

_DELIMITERS = "\t;|, "  # in a tie the earlier wins, since a comma may be a decimal mark
_SAMPLE = 50  # the lines that show the delimiter
_NUMERIC = re.compile(r"[-+]?(?:[.,]?\d[\d.,]*(?:[eE][-+]?\d+)?|nan|inf(?:inity)?)", re.I)
_MARKS = {".": ",", ",": "."}
_COMMENT = re.compile(r"\s*#(?!N/A|[A-Z/0]+[!?]|#*(?:[,;\t|]|$))")  # not a spreadsheet's #DIV/0!
_SPACED_THOUSANDS = re.compile(r"(?<=\d)[ '](?=\d{3}\b)")


def _spelling(decimal: str) -> re.Pattern[str]:
    """Numbers with this decimal mark. The other mark may group thousands."""
    point, group = re.escape(decimal), re.escape(_MARKS[decimal])
    return re.compile(
        rf"[-+]?(?:[1-9]\d{{0,2}}(?:{group}\d{{3}})+|\d*)(?:{point}\d*)?(?:[eE][-+]?\d+)?"
    )


_SPELLINGS = {decimal: _spelling(decimal) for decimal in _MARKS}


class Table:
    """The cells of a CSV text. Titles above it, blank rows and blank columns are left out.

    Attributes
    ----------
    names : list of str or None
        The header, if the first row is not numbers.
    """

    def __init__(self, text: str, decimal: str | None = None) -> None:
        delimiter, rows = _split(text)
        rows = _without_titles(rows)
        width = max(len(cells) for _, cells in rows)
        self._lines = [line for line, _ in rows]
        columns = [
            list(cells) for cells in itertools.zip_longest(*(r for _, r in rows), fillvalue="")
        ]
        columns = [cells for cells in columns if any(cells)]
        self.names = [cells[0] for cells in columns] if _has_header(columns) else None
        if self.names is not None:
            unnamed_index = width > 1 and not self.names[0]  # as pandas and R write row names
            columns = [cells[1:] for cells in columns[unnamed_index:]]
            self.names, self._lines = self.names[unnamed_index:], self._lines[1:]
        if not self._lines:
            raise ValueError("it has a header but no rows of numbers")
        self._columns, self.width = columns, len(columns)
        self._decimal = decimal or self._find_decimal(delimiter)

    def index(self, name: str) -> int:
        """The column of this name or, failing that, of this number from 1."""
        names = self.names or []
        for spelling in (str, str.casefold):
            found = [k for k, own in enumerate(names) if spelling(own) == spelling(name)]
            if len(found) > 1:
                raise ValueError(f"it has {len(found)} columns named {name!r}")
            if found:
                return found[0]
        if name.isdecimal() and 1 <= int(name) <= self.width:
            return int(name) - 1
        shown = ", ".join(names[:8]) + ", ..." * (len(names) > 8) or f"1 to {self.width}"
        raise ValueError(f"it has no column {name!r}; its columns are {shown}")

    def numbers(self, columns: Iterable[int]) -> np.ndarray:
        """Some columns as a matrix."""
        parsed = [
            list(map(self._number, self._columns[k], self._lines, itertools.repeat(k)))
            for k in columns
        ]
        return np.array(parsed, float).reshape(-1, len(self._lines)).T.copy()

    def labels(self, column: int) -> np.ndarray:
        """A column as numbers if any of it is, and else as text."""
        cells = self._columns[column]
        if any(map(_NUMERIC.fullmatch, cells)) or not all(cells):
            return self.numbers([column])[:, 0]
        return np.array(cells)

    def _number(self, cell: str, line: int, column: int) -> float:
        decimal = self._decimal
        try:
            if _MARKS[decimal] not in cell and "_" not in cell:
                return float(cell.replace(decimal, "."))
            if _SPELLINGS[decimal].fullmatch(cell):
                return float(cell.replace(_MARKS[decimal], "").replace(decimal, "."))
        except ValueError:
            pass
        name = repr(self.names[column]) if self.names else column + 1
        found = f"{cell[:40]!r} is not a number" if cell else "the value is missing"
        raise ValueError(f"line {line}, column {name}: {found}")

    def _find_decimal(self, delimiter: str) -> str:
        doubtful = None
        for cells in self._columns:
            for line, cell in zip(self._lines, cells, strict=True):
                fits = [mark for mark, spelling in _SPELLINGS.items() if spelling.fullmatch(cell)]
                if len(fits) == 1 and _NUMERIC.fullmatch(cell):
                    return fits[0]
                # Outside the semicolon's regions, a point is a decimal point.
                if fits and ("," in cell or ("." in cell and delimiter == ";")):
                    doubtful = doubtful or f"line {line}: {cell!r}"
        if doubtful:
            raise ValueError(
                f"{doubtful} may hold a decimal or a thousands mark; say with --decimal"
            )
        return "."


Row = tuple[int, list[str]]  # the line's number, and its cells up to the last that is not blank


def _split(text: str) -> tuple[str, list[Row]]:
    declared = re.match(r'\s*"?sep=(.)"?\n', text)
    lines = text.split("\n")
    if declared:
        lines[text.count("\n", 0, declared.end()) - 1] = ""

    def regularity(delimiter: str) -> tuple[float, bool]:
        """The share of numbers among the cells, which a wrong delimiter lowers."""
        try:
            rows = [cells for _, cells in itertools.islice(_rows(lines, delimiter), _SAMPLE)]
        except ValueError:
            return -1, False
        cells = [cell for row in rows[len(rows) // 2 :] for cell in row]
        numbers = sum(_NUMERIC.fullmatch(cell) is not None for cell in cells)
        splits = any(len(row) > 1 for row in rows[len(rows) // 2 :])
        splits &= not (delimiter == "," and _is_one_column(lines))
        return splits * numbers / (len(cells) or 1), splits

    delimiter = declared.group(1) if declared else max(_DELIMITERS, key=regularity)
    rows = list(_rows(lines, delimiter))
    if delimiter in ";\t|," and _SPACED_THOUSANDS.search(text) and regularity(delimiter)[1]:
        rows = [(line, list(map(_ungrouped, cells))) for line, cells in rows]
    if not rows:
        raise ValueError("it has no rows")
    return delimiter, rows


def _rows(lines: list[str], delimiter: str) -> Iterable[Row]:
    prepared = (("" if _COMMENT.match(line) else line.strip(" ")) + "\n" for line in lines)
    reader = csv.reader(prepared, delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            cells = [cell.strip() for cell in cells]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield reader.line_num, cells
    except csv.Error as error:
        raise ValueError(f"line {reader.line_num}: {error}") from None


def _is_one_column(lines: list[str]) -> bool:
    """Whether the lines are like "1,5", and some line without a comma shows it to be decimal."""
    filled = [line for line in map(str.strip, lines[: 2 * _SAMPLE]) if line]
    numbers = itertools.dropwhile(lambda line: "," not in line, filled)
    plain = any("," not in line for line in filled)
    return plain and all(re.fullmatch(r"[-+]?\d+(,\d+)?([eE][-+]?\d+)?", line) for line in numbers)


def _ungrouped(cell: str) -> str:
    joined = _SPACED_THOUSANDS.sub("", cell)
    return joined if _NUMERIC.fullmatch(joined) else cell


def _without_titles(rows: list[Row]) -> list[Row]:
    """Drop the leading rows without numbers that are narrower than the table, or above a header."""
    ((width, _),) = Counter(len(cells) for _, cells in reversed(rows)).most_common(1)
    wordy = itertools.takewhile(lambda row: not any(map(_NUMERIC.fullmatch, row[1])), rows)
    leading = [len(cells) for _, cells in wordy]
    if width == 1 and 1 < len(leading) < len(rows):  # any but the last may be a title
        return rows[len(leading) - 1 :]
    return rows[len(list(itertools.takewhile(lambda own: own < width, leading))) :]


def _has_header(columns: list[list[str]]) -> bool:
    """Whether some column has a word on top of numbers."""
    over_numbers = [cells[0] for cells in columns if _NUMERIC.fullmatch(cells[-1])]
    words = [top for top in over_numbers or [cells[0] for cells in columns] if top]
    missing = ("na", "n/a", "#n/a", "null", "none", "?", "-")
    is_named = any(not _NUMERIC.fullmatch(top) and top.lower() not in missing for top in words)
    counted = [cells[0] for cells in columns if cells[0]]  # pandas' default names
    return is_named or (len(counted) > 2 and counted == list(map(str, range(len(counted)))))


def write_table(path: Path, columns: Mapping[str, Sequence[Any] | np.ndarray]) -> None:
    """Write columns as CSV, atomically. Text that a spreadsheet would run is quoted with ``'``."""
    with replacing(path) as file:
        text = io.TextIOWrapper(file, "utf-8", newline="")
        rows = zip(*(np.asarray(cells).tolist() for cells in columns.values()), strict=True)
        csv.writer(text).writerows(map(_inert, row) for row in itertools.chain([columns], rows))
        text.detach()


def _inert(cell: Any) -> Any:
    runs = isinstance(cell, str) and (
        cell.lstrip()[:1] in tuple("=+-@") or cell[:1] in ("\t", "\r")
    )
    return f"'{cell}" if runs else cell
