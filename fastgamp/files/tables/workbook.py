"""Excel workbooks, which openpyxl reads."""

import datetime
import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import IO, Any

from fastgamp.common import require
from fastgamp.files import limits
from fastgamp.files.content import Content, opened, size_of
from fastgamp.files.messages import Notes, damage, quoted
from fastgamp.files.tables import cells, grid
from fastgamp.files.tables.column import Origin
from fastgamp.files.tables.outline import Outline
from fastgamp.files.tables.rows import Row, sample_of
from fastgamp.files.tables.table import Table

_MAX_ROWS = 1 << 20  # of the format
_SEEN = 100  # the rows in which formulas are sought

_MERGED = re.compile(rb"<(?:\w+:)?mergeCell\s[^>]*?ref=[\"']([A-Z]+\d+:[A-Z]+\d+)")

Values = tuple[int, Sequence[object]]  # a row's number, and its cells


def sheets(content: Content, notes: Notes) -> tuple[list[str], list[str]]:
    """The names of all, and of those that seem to hold a table."""
    with opened(content) as file:
        if not (each := _book(file).worksheets):
            raise ValueError(
                "no sheet is found; if it is Strict Open XML, save it as a usual .xlsx"
            )
        heads = {own.title: sample_of(_row(row, ".") for row in _values(own)) for own in each}
        filled = [own.title for own in each if own.sheet_state == "visible" and heads[own.title]]
    tables = [name for name in filled if sum(map(_has_number, heads[name])) > 1]
    if len(likely := tables or filled or list(heads)) == 1:
        for name in (name for name in heads if heads[name] and name not in likely):
            notes.add("sheets that hold no table, or are hidden, are skipped", quoted(name))
    return list(heads), likely


def read(content: Content, name: str, origin: Origin) -> Table:
    """Return the table on a sheet. Of a formula, it takes the value that was saved."""
    origin, size, packed = replace(origin, unit="row"), 0, size_of(content)
    values: dict[int, list[object]] = {}
    with opened(content) as file:
        sheet = _book(file)[name]
        for line, row in _values(sheet):
            values[line] = list(row)
            limits.check_expansion(size := size + 8 * len(row), packed)  # blanks are not stored
            if not len(values) % 256:
                limits.check_table(len(values), size // 8 // len(values))
        merged = _merged_ranges(sheet)
        if any(None in row for row in itertools.islice(values.values(), _SEEN)):
            _note_formulas(_book(file, data_only=False)[name], values, origin.notes)
    texts = ((line, [own for own in row if isinstance(own, str)]) for line, row in values.items())
    origin = replace(origin, decimal=origin.decimal or cells.decimal_mark(texts, "row") or ".")

    def rows() -> Iterator[Row]:
        return (_row(own, origin.decimal) for own in values.items())

    for lines, columns in merged:
        _fill(values, lines, columns[:1])
    head = sample_of(rows())
    width = max((row.extent for row in head), default=0)
    padded = [Row(row.line, (row.cells + [""] * width)[:width]) for row in head]
    outline = Outline(padded, origin, str.split)
    for lines, columns in merged:  # titles and footnotes are merged sideways too, but are one cell
        if outline.first_line <= lines.start and len(columns) < outline.width:
            _fill(values, lines, columns)
    body = outline.body(rows(), has_gaps=True)
    return grid.tidied(body, outline, origin, is_cut=False)


def _merged_ranges(sheet: Any) -> list[tuple[range, range]]:  # noqa: ANN401
    """Return the lines and the columns of each. openpyxl keeps them only if it holds every cell."""
    from openpyxl.utils import range_boundaries

    with damage(), sheet._get_source() as source:  # noqa: SLF001
        bounds = [range_boundaries(own.decode()) for own in _MERGED.findall(source.read())]
    return [(range(top, low + 1), range(left - 1, right)) for left, top, right, low in bounds]


def _fill(values: dict[int, list[object]], lines: range, columns: range) -> None:
    """Give the value of a range's first cell to all of its cells, in the rows that have others."""
    first = values.get(lines.start, [])[columns.start : columns.start + 1]
    for row in (values[line] for line in lines[:_MAX_ROWS] if first and line in values):
        row += [None] * (columns.stop - len(row))
        row[columns.start : columns.stop] = first * len(columns)


def _note_formulas(sheet: Any, saved: dict[int, list[object]], notes: Notes) -> None:  # noqa: ANN401
    """A program that writes a formula may leave its value for a spreadsheet to find."""
    for line, row in itertools.islice(_values(sheet), _SEEN):
        pairs = itertools.zip_longest(row, saved.get(line, ()))
        if any(formula and value is None for formula, value in pairs):
            what = "formulas with no saved value are blank; a spreadsheet saves their values"
            notes.add(what, f"row {line}")


def _book(file: IO[bytes], data_only: bool = True) -> Any:  # noqa: ANN401
    openpyxl = require("openpyxl", "formats", "reading a workbook")
    with damage():
        return openpyxl.load_workbook(file, read_only=True, data_only=data_only, keep_links=False)


def _values(sheet: Any) -> Iterator[Values]:  # noqa: ANN401
    sheet.reset_dimensions()  # which some programs get wrong, so that rows would be lost
    rows = enumerate(sheet.iter_rows(values_only=True), 1)
    while True:
        with damage():
            batch = list(itertools.islice(rows, 256))
        if not batch:
            return
        if batch[0][0] > _MAX_ROWS:
            raise ValueError(f"the file is damaged: a sheet has at most {_MAX_ROWS:,} rows")
        yield from (row for row in batch if row[1].count(None) < len(row[1]))


def _row(values: Values, decimal: str | None) -> Row:
    def text(value: object) -> str:
        if isinstance(value, float):
            return repr(value).replace(".", decimal or ".")
        if isinstance(value, bool):
            return str(value).upper()
        if isinstance(value, datetime.datetime):
            return str(value).removesuffix(" 00:00:00")
        return "" if value is None else str(value).strip()

    return Row(values[0], list(map(text, values[1])))


def _has_number(row: Row) -> bool:
    return any(map(cells.is_numeric, row.cells))
