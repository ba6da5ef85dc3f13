"""Cuts a CSV text into cells, whatever its delimiter."""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterable

_DELIMITERS = "\t;|, "  # in a tie the earlier wins, since a comma may be a decimal mark
_SAMPLE = 50  # the lines that show the delimiter
NUMERIC = re.compile(r"[-+]?(?:[.,]?\d[\d.,]*(?:[eE][-+]?\d+)?|nan|inf(?:inity)?)", re.I)
_COMMENT = re.compile(r"\s*#(?!N/A|[A-Z/0]+[!?]|#*(?:[,;\t|]|$))")  # not a spreadsheet's #DIV/0!
_SPACED_THOUSANDS = re.compile(r"(?<=\d)[ '](?=\d{3}\b)")

Row = tuple[int, list[str]]  # the line's number, and its cells up to the last that is not blank


def split(text: str) -> tuple[str, list[Row]]:
    """The delimiter, and the rows that are neither blank nor comments."""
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
        numbers = sum(NUMERIC.fullmatch(cell) is not None for cell in cells)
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
    return joined if NUMERIC.fullmatch(joined) else cell


def without_titles(rows: list[Row]) -> list[Row]:
    """Drop the leading rows without numbers that are narrower than the table, or above a header."""
    ((width, _),) = Counter(len(cells) for _, cells in reversed(rows)).most_common(1)
    wordy = itertools.takewhile(lambda row: not any(map(NUMERIC.fullmatch, row[1])), rows)
    leading = [len(cells) for _, cells in wordy]
    if width == 1 and 1 < len(leading) < len(rows):  # any but the last may be a title
        return rows[len(leading) - 1 :]
    return rows[len(list(itertools.takewhile(lambda own: own < width, leading))) :]
