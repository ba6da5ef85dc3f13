"""Excel workbooks, which openpyxl reads."""

import datetime
import itertools
from collections.abc import Iterator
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

Values = tuple[int, tuple[object, ...]]  # a row's number, and its cells


def sheets(content: Content, notes: Notes) -> tuple[list[str], list[str]]:
    """The names of all, and of those that seem to hold a table."""
    with opened(content) as file:
        each = _book(file).worksheets
        heads = {own.title: sample_of(_row(row, ".") for row in _values(own)) for own in each}
        filled = [own.title for own in each if own.sheet_state == "visible" and heads[own.title]]
    tables = [name for name in filled if sum(map(_has_number, heads[name])) > 1]
    if len(likely := tables or filled or list(heads)) == 1:
        for name in (name for name in heads if heads[name] and name not in likely):
            notes.add("sheets that hold no table, or are hidden, are skipped", quoted(name))
    return list(heads), likely


def read(content: Content, sheet: str, origin: Origin) -> Table:
    """The table on a sheet. Of a formula, it takes the value that was saved."""
    origin, values, size, packed = replace(origin, unit="row"), [], 0, size_of(content)
    with opened(content) as file:
        for row in _values(_book(file)[sheet]):
            values.append(row)
            limits.check_expansion(size := size + 8 * len(row[1]), packed)  # blanks are not stored
            if not len(values) % 256:
                limits.check_table(len(values), size // 8 // len(values))
        if any(None in row for _, row in values[:_SEEN]):
            _note_formulas(_book(file, data_only=False)[sheet], dict(values[:_SEEN]), origin.notes)
    texts = ((line, [own for own in row if isinstance(own, str)]) for line, row in values)
    origin = replace(origin, decimal=origin.decimal or cells.decimal_mark(texts, "row") or ".")

    def rows() -> Iterator[Row]:
        return (_row(own, origin.decimal) for own in values)

    head = sample_of(rows())
    width = max((row.extent for row in head), default=0)
    padded = [Row(row.line, (row.cells + [""] * width)[:width]) for row in head]
    outline = Outline(padded, origin, str.split)
    return grid.tidied(outline.body(rows()), outline, origin, is_cut=False)


def _note_formulas(sheet: Any, saved: dict[int, tuple[object, ...]], notes: Notes) -> None:  # noqa: ANN401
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
